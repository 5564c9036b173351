"""The data of time series models.

- `lags`: the public `add_lags`, which adds lagged columns to a table.
- `autoregression`: the design of a series on its own lags, for `tar`.
- `history`: the rows that a recursive model, such as `caviar`, runs through.
- `placement`: where new rows lie in time, relative to the training sample.
"""
