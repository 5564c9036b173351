"""Functional predictors: curves that are observed at some points in time.

- `reading`: converts wide and long tables to `Curves`, and matches those with the data's rows.
- `source`: remembers where a regression's curves came from, to find those of new rows.
"""
