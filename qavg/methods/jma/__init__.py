"""Jackknife model averaging for quantile regressions (Lu and Su 2015).

- `algorithm`: the estimator, which `flqr` uses too. Start here.
- `api`: the public function `jma`.
- `result`: `JMAResult`.
"""
