"""Replications of the five papers: `python -m validation papers`."""
