"""Lags and time series."""
