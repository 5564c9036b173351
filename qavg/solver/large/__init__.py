"""Exact fits on many rows or many columns."""
