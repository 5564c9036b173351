"""Linear quantile regression (Koenker and Bassett 1978), with fixed effects and smooths.

- `api`: the function `rq`, which checks the options. Start here.
- `call`: picks the estimator that the formula and the options call for.
- `survey`: the options for clusters, strata and replicate weights.
- `regression`: the base classes of the estimators, which `crq` uses too.
- `algorithm`: the plain estimator.
- `panel`, `location_scale`, `jackknife`: the estimators with fixed effects.
- `instrumented`: the estimator with instruments.
- `smooth`: the estimator with smooth terms.
- `constrained`: the estimator with linear constraints.
- `noncrossing`: the base of those two, whose quantiles may be fitted jointly.
- `process`: the solution at every quantile.
- `regression_result`, `result`: the results that the user gets.
- `inference`: computes and caches a result's covariance and intervals.
- `standard_errors`, `automatic`: the covariance of a named kind, and that of se="auto".
- `anova`: tests of nested models, and of equal slopes across quantiles.
"""
