"""Standard errors, confidence intervals and tests for quantile regressions. All are internal.

`qavg.methods.rq.standard_errors` combines these parts for a fit. The manual's page "Inference" has
the formulas.

- `regression`: the inputs, which are the user's options and a solved regression.
- `covariance`: the output, a covariance matrix held as a square root.
- `sandwich`: covariances that estimate the density of the errors.
- `bootstrap`, `schemes`: covariances from resampling, and the ways to resample.
- `sampling`: which rows are independent of each other; the length of blocks and lags.
- `clusters`: sums of scores by cluster and stratum.
- `sums`: the covariance of a sum over the rows, under any way of sampling.
- `inversion`: intervals from a test at many trial values, for weak instruments.
- `intervals`, `wald`, `joint`: t intervals, Wald tests, and bands across quantiles.
- `rank`: rank tests, and the intervals that invert them.
- `collinearity`: the coefficients that the data do not identify.
- `forgetting`: what the option `half_life`, which discounts old rows, changes.
- `diagnostics`: checks of the assumptions behind a standard error.

A row's score is its term in the fit's first-order condition, ``w x (tau - (r < 0))``, for a weight
w, regressors x and a residual r.
"""
