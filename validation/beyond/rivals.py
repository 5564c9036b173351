"""Other packages' quantile methods, in the form that `compare` takes.

They use every column but the first, which is the response. Their settings are the same for all
data sets.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from qavg.core.arrays import Floats
from validation.report import Unavailable

try:
    from quantile_forest import RandomForestQuantileRegressor
    from sklearn.ensemble import GradientBoostingRegressor
    from sklearn.linear_model import QuantileRegressor
    from sklearn.metrics import make_scorer, mean_pinball_loss
    from sklearn.model_selection import GridSearchCV, KFold
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler
    from statsmodels.regression.quantile_regression import QuantReg
except ImportError as error:
    raise Unavailable(f"{error}. The benchmark needs `pip install -e '.[dev]'`.") from error

Predictor = Callable[[Floats], Floats]


def _quantreg(X: Floats, y: Floats, tau: float) -> Predictor:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of its iteration limit
        coef = QuantReg(y, np.insert(X, 0, 1.0, axis=1)).fit(tau).params
    return lambda new: coef[0] + new @ coef[1:]


def _tuned_lasso(X: Floats, y: Floats, tau: float) -> Predictor:
    # Noise in the gradient of the loss, which the penalty has to outweigh, is of this size.
    noise = np.sqrt(tau * (1 - tau) / len(y))
    search = GridSearchCV(
        QuantileRegressor(quantile=tau),
        {"alpha": noise * np.array([0.1, 0.3, 0.7, 1.5, 3])},
        scoring=make_scorer(mean_pinball_loss, alpha=tau, greater_is_better=False),
        cv=KFold(3, shuffle=True, random_state=0),
    )
    return make_pipeline(StandardScaler(), search).fit(X, y).predict


def _boosting(X: Floats, y: Floats, tau: float) -> Predictor:
    model = GradientBoostingRegressor(
        loss="quantile", alpha=tau, max_depth=2, min_samples_leaf=10, random_state=0
    )
    return model.fit(X, y).predict


def _forest(X: Floats, y: Floats, tau: float) -> Predictor:
    model = RandomForestQuantileRegressor(
        default_quantiles=tau,
        min_samples_leaf=10,
        max_features=0.5,
        max_samples_leaf=None,
        random_state=0,
    )
    return model.fit(X, y).predict


@dataclass(frozen=True)
class _Fitted:
    predictor: Predictor

    def predict(self, newdata: pd.DataFrame) -> Floats:
        return self.predictor(newdata.to_numpy()[:, 1:])


def _as_method(fit: Callable[[Floats, Floats, float], Predictor]) -> Callable[..., Any]:
    def method(formula: str, data: pd.DataFrame, tau: float) -> _Fitted:
        values = data.to_numpy()
        return _Fitted(fit(values[:, 1:], values[:, 0], tau))

    return method


RIVALS = {
    "statsmodels QuantReg": _as_method(_quantreg),
    "tuned QuantileRegressor": _as_method(_tuned_lasso),
    "gradient boosting": _as_method(_boosting),
    "quantile forest": _as_method(_forest),
}
