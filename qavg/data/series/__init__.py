"""The data of time series models.

- `lags`: the public `add_lags`, which adds lagged columns to a table.
- `autoregression`: the design of a series on its own lags, for `tar`.
- `history`: the rows that a recursive model, such as `caviar`, runs through.
- `placement`: where new rows lie in time, relative to the training sample.

For ``auto(series=True)``, which follows the calendar of one series or of many:

- `long`: their rows as flat arrays, and new rows to predict.
- `design`: their training sample.
- `timeline`: where each ends, and the periods that follow.
- `units`: their labels.
- `readers`: how new rows are read.
"""
