"""Reads new rows as `TimedRows`, for a model that follows the calendar of one series or of many.

- `base`: `TimedReader`, with what both readers share.
- `one_series`: a lone series, whose new rows may not skip a period.
- `many_series`: many series, whose rows are placed by their units and times.
"""
