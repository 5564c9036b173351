"""Model averaging for functional linear quantile regression (Xu, Zhang and Chiou).

- `api`: the public function `flqr`, which adds the curves' scores to the formula's design.
- `algorithm`: the average of regressions on different numbers of scores.
- `result`: `FLQRResult`.
- `fpca`: the public function `fpca`, and `FPCAResult`.
- `components`: the principal components of dense or sparse curves, and the scores of new curves.
- `smoothing`: the smoothed mean, covariance and noise variance of sparse curves.
"""
