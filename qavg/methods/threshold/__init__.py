"""Model averaging for threshold models (Gao, Zhang, Wang, Chong and Zou, 2018).

- `api`: the public functions `threshold` and `tar`.
- `algorithm`: the averaged estimator, and the threshold autoregression.
- `grid`: the thresholds that are tried.
- `search`: the search for each candidate's threshold, and its guard against outliers.
- `sweeps`: the fits of both regimes at many thresholds.
- `regimes`: the fitted average, which is saved and predicts.
- `result`: `ThresholdResult` and `TARResult`.
"""
