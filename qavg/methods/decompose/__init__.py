"""The decomposition of a gap in quantiles (Chernozhukov, Fernández-Val and Melly 2013).

- `api`: the function `decompose`.
- `algorithm`: the three distributions, and their gaps.
- `process`: the regressions of one group on a grid of quantiles.
- `mixture`: the distribution that those regressions imply for some rows.
- `influence`: each row's influence on a quantile of that distribution.
- `result`: `DecompositionResult`.
"""
