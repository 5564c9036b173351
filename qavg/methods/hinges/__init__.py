"""Averages of quantile regressions on hinges, max(±(x - knot), 0), and their products.

- `api`: the public function `hinges`.
- `algorithm`: the estimator, which averages a direct forecast with two made from the median.
- `bagging`: the direct forecast, an average over subsamples and over sizes of model.
- `basis`: the forward selection of one subsample's regressors.
- `blend`: the fitted average, which is saved and predicts.
- `explain`: the terms' importances and partial effects.
- `result`: `HingesResult`, and the base class that it shares with `AutoResult`.
"""
