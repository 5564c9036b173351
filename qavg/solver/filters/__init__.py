"""Kernels that run recursive filters through many time series, for ``auto(series=True)``.

- `smoothing`: a bank of exponential smoothers, with moving averages of their errors.
- `regression`: Kalman filters for the effects of predictors.
"""
