"""CAViaR: conditional autoregressive value at risk (Engle and Manganelli, 2004).

The quantile q follows ``q[t] = decay * q[t - 1] + x[t] @ g + news[t - 1] @ b``, where the news is
the size of the response.

- `api`: the public function `caviar`.
- `algorithm`: the estimator, a search over the decay with an exact regression at each value.
- `recursion`: the model's recursion, and its unrolled form as a linear regression.
- `constraint`: the constraint that keeps a short sample's quantile in its own tail.
- `covariance`: the standard errors.
- `result`: `CAViaRResult`.
"""
