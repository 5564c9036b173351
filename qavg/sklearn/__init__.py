"""scikit-learn estimators. Each wraps the function of the same name, and takes its options.

`score` is the negative mean check loss, so that larger is better. After `fit`, `result_` holds
the full result, with columns named x1, x2 and so on, or with `keep_names=True` as in X. `coef_` and
`intercept_` hold the linear coefficients, in all but `AutoRegressor`, which has none.

With a sequence as `tau`, `predict` has a column for each quantile, and `coef_` a row.

The module `estimators` has the classes, and `base` what they share.

Examples
--------
>>> import numpy as np
>>> X = np.random.default_rng(0).normal(size=(60, 3))
>>> RQRegressor(tau=0.9).fit(X, X @ [1, 2, 3]).coef_.round(6).tolist()
[1.0, 2.0, 3.0]
"""

from qavg.exceptions import DependencyError

try:
    from qavg.sklearn.estimators import (
        AutoRegressor,
        CSARegressor,
        JMARegressor,
        LassoRegressor,
        RQRegressor,
        ScreenRegressor,
    )
except ImportError as error:
    raise DependencyError(
        "qavg.sklearn needs scikit-learn 1.6 or later: pip install -U scikit-learn"
    ) from error
from qavg.sklearn.base import without_rows

__all__ = [
    "AutoRegressor",
    "CSARegressor",
    "JMARegressor",
    "LassoRegressor",
    "RQRegressor",
    "ScreenRegressor",
    "without_rows",
]
