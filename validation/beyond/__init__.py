"""Experiments on what the package adds to the papers."""
