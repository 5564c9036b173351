"""What `uqr`, `qte` and `decompose` share: each estimates effects on a whole distribution.

- `estimator`: `EffectEstimator`, the estimates as a function of the rows' weights.
- `inference`: their covariance, from the bootstrap of that function.
- `result`: the results, at one quantile and at several.
"""
