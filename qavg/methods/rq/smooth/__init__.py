"""Additive quantile smoothing, for terms ``qss(x)`` (Koenker, Ng and Portnoy 1994; Koenker 2011).

- `algorithm`: the estimator and its predictor.
- `search`: chooses each penalty's lambda by the BIC.
- `inference`: standard errors and bands, from an unpenalised spline.
- `result`: `SmoothResult`, which the user gets.
"""
