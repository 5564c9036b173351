"""Reads saved models of earlier file formats. Nothing here is fitted, or written by a new fit.

- `replaced`: the stored classes of format 1 that are converted to today's when they are read.
- `series_average`: the rule of ``auto(series=True)`` in format 1, which predicts as it did.
"""
