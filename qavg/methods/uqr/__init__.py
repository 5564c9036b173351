"""Unconditional quantile regression (Firpo, Fortin and Lemieux 2009).

- `api`: the function `uqr`.
- `algorithm`: least squares of the recentred influence function.
- `result`: `UQRResult`.
"""
