"""Screening by quantile partial correlation (Chen and Lee 2024).

- `api` has the functions `screen` and `qpcor`.
- `algorithm` has the paper's two algorithms, and the choice of the model's size.
- `forward` computes every term's partial correlation as the chosen set grows.
- `residuals` is the least squares algebra behind that, for dense and for sparse designs.
- `result` has `ScreenResult`.
"""
