"""Reduces the fitted members of a stack to the plain data that a saved model can hold.

A file holds no code, so `as_plain_data` replaces each member by a stored `Forecaster`: the
predictor of one of qavg's own fits, the coefficients of a linear regressor, or a placeholder for
any other member that has no weight. Any other member that has weight cannot be saved.

A member is one of the stacked methods, and a `Forecaster` is a fitted one (see `members`).
`revealed_by` counts the training rows that saving a member would give away.
"""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from qavg.core.arrays import Floats
from qavg.core.stored import stored
from qavg.data.matrix import Rows
from qavg.exceptions import StorageError
from qavg.methods.stack.members import FittedFunction, Forecaster, predictor_matrix
from qavg.methods.stack.regressors import FittedRegressor
from qavg.model.predictor import Predictor
from qavg.results.fitted.base import Result

# An estimator is known by where its `predict` is defined, since a subclass may have another.
_OUR_PREDICT = ("qavg.sklearn.base", "BaseRegressor.predict")
# For an estimator that has `coef_`, these methods compute ``X @ coef_ + intercept_``.
_LINEAR_PREDICTS = {("sklearn.linear_model._base", "LinearModel.predict"), _OUR_PREDICT}


@stored("linear member")
@dataclass(frozen=True, kw_only=True)
class LinearForecaster:
    """The saved form of a linear regressor in scikit-learn's style."""

    slopes: Floats  # (p - 1,): for the design's columns after the intercept
    intercept: float
    adds_offset = False

    def predict(self, rows: Rows) -> object:
        return cast(Floats, predictor_matrix(rows, first=1)) @ self.slopes + self.intercept


@stored("estimator member")
@dataclass(frozen=True)
class QavgForecaster:
    """The saved form of an estimator of `qavg.sklearn` that is not linear."""

    predictor: Predictor
    adds_offset = False

    def predict(self, rows: Rows) -> object:
        columns = predictor_matrix(rows, first=1)
        return self.predictor.values(self.predictor.reader.read(columns, {}))


@stored("unused member")
@dataclass(frozen=True)
class UnusedMember:
    """Stands in for a member of weight 0, so that the others are summed exactly as before."""

    adds_offset = False

    def predict(self, rows: Rows) -> object:
        return np.zeros(len(rows))


def as_plain_data(name: str, forecaster: Forecaster, weight: float) -> Forecaster:
    """Return a member with this `weight` in a form that can be saved, or raise."""
    if isinstance(forecaster, FittedFunction):
        fitted = forecaster.fitted
        if isinstance(fitted, Result | Predictor):
            predictor = fitted if isinstance(fitted, Predictor) else fitted._predictor
            return replace(forecaster, fitted=predictor)
    elif isinstance(forecaster, FittedRegressor):
        fitted = forecaster.estimator
        origin = _origin_of_predict(fitted)
        if origin in _LINEAR_PREDICTS and hasattr(fitted, "coef_"):
            return LinearForecaster(
                slopes=np.ravel(fitted.coef_), intercept=np.ravel(fitted.intercept_)[0]
            )
        if origin == _OUR_PREDICT:
            return QavgForecaster(fitted.result_._predictor)
    else:  # it was loaded from a file
        return forecaster
    if not weight:
        return UnusedMember()
    raise StorageError(
        f"The stack's member {name!r} is a fitted {type(fitted).__name__}, which needs another "
        "package's code, and a saved model holds none. Stack qavg's own methods and linear "
        "regressors, or use auto; or else pickle the result, for this version alone."
    )


def revealed_by(forecaster: Forecaster) -> int:
    """How many training rows can be read back from a member."""
    if isinstance(forecaster, FittedFunction) and isinstance(forecaster.fitted, Result):
        return forecaster.fitted._model.fit.revealed_rows
    return 0


def _origin_of_predict(estimator: object) -> tuple[str, str]:
    """The module and the qualified name of the estimator's `predict` method."""
    predict = getattr(type(estimator), "predict", None)
    return getattr(predict, "__module__", ""), getattr(predict, "__qualname__", "")
