"""From the state of each series to its quantiles, by regressions over all series. Start at `pool`.

- `pool`: earlier forecasts of the series, with their outcomes.
- `candidates`: the point forecasts at a horizon, and the size of their errors.
- `regressions`: the pooled quantile regressions.
- `shapes`: the distributions that those regressions are shrunk towards.
- `subsets`: regressions of one short series on each of its predictors.
- `horizon`: all of these together, at one number of steps ahead.
"""
