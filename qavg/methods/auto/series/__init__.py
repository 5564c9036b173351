"""`auto` for one time series."""
