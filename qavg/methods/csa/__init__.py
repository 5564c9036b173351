"""Complete subset averaging for quantile regressions (Lee and Shin).

- `algorithm`: the paper's Algorithm 1. Start here.
- `subsets`: lists or draws the subsets of each size, and averages their regressions.
- `api`: the public function `csa`.
- `result`: `CSAResult`, and the importance of each term.
"""
