"""The function `auto`: an average of the forecasting methods that suit the data.

- `api`: the public function, and its checks of a series.
- `algorithm`: for a table, the linear methods that are stacked with the forecasts of `hinges`.
- `series`: for a time series, the candidate models and their weights.
- `series_forecasts`: the level, volatility and linear models from which those candidates are built.
- `result`: the two result classes.
"""
