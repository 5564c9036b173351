"""`auto(series=True)`: quantile forecasts of one series, or of many.

Cheap forecasts from each series' own past are the candidates. Exact quantile regressions, pooled
over the earlier forecasts of all series, then weight them and give their errors' quantiles. The
equations are in vignettes/methods/auto-series.md. Start at `training`.

- `local`: each series alone: its seasons, predictors, bounds and exponential smoothers.
- `pooled`: the candidates at a horizon, and the regressions that turn them into quantiles.
- `fitted`: the local models of all series, run through newer rows and beyond their ends.
- `training`: the work on a sample that all quantiles and horizons share.
- `forecaster`: the plain data that predicts and forecasts, and that a file keeps.
- `algorithm` and `result`: the method and its result; `report` makes the summary's tables.
- `grid`, `records` and `rowwise`: many series as rectangular arrays, and helpers for those.
"""
