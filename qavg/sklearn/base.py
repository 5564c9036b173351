"""The base classes of the estimators, and `without_rows`.

`BaseRegressor` implements scikit-learn's protocol: it validates X and y, builds a `Design`, fits
it, and keeps the result. `LinearRegressor` adds `coef_` and `intercept_`. `without_rows` copies a
fitted pipeline without the training rows that qavg's results hold.

"Without rows" means as `qavg.load` gives a result: it predicts, but holds no training data.
`levels` are the coverages of the prediction intervals that such a result can still give.
"""

import copy
import io
import pickle
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, TypeAlias, TypeVar, cast

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from qavg.core import checks
from qavg.core.arrays import Floats, SparseRows
from qavg.core.threads import one_thread
from qavg.core.types import Quantile, Quantiles, Table, Vector
from qavg.data.building.build import DataOptions, build, build_compressed, stays_compressed
from qavg.data.design.design import Design
from qavg.data.design.recipe import default_names
from qavg.evaluation.check_loss import check_loss
from qavg.exceptions import DataError
from qavg.frames.tables import densify, is_sparse
from qavg.frames.values import quote
from qavg.methods.rq.process import ProcessResult
from qavg.model.joint import sort_quantiles
from qavg.results.fitted.base import Result
from qavg.results.loaded import as_loaded
from qavg.results.many import MultiResult
from qavg.results.saving import disclosure
from qavg.results.saving.records import DEFAULT_LEVEL, Levels
from qavg.storage.archive import File

T = TypeVar("T")
_Same = TypeVar("_Same", bound="BaseRegressor")
_Linear = TypeVar("_Linear", bound="LinearRegressor")
Fitted: TypeAlias = Result | MultiResult[Result]
_Columns: TypeAlias = "Floats | SparseRows"


class BaseRegressor(RegressorMixin, BaseEstimator):
    """A scikit-learn regressor around one of qavg's functions.

    A subclass stores its options in `__init__`, and sets `_function` or overrides `_fit`.
    """

    tau: Quantile | Quantiles
    half_life: float | None
    keep_names: bool
    result_: Result | MultiResult[Result]
    _function: ClassVar[Callable[..., Fitted]]  # the public function that the estimator wraps

    def fit(self: _Same, X: Table, y: Vector, sample_weight: Vector | float | None = None) -> _Same:
        """Fit to a numeric matrix, dense or sparse, without missing values."""
        columns, response = validate_data(
            self, X, y, accept_sparse="csr", dtype=np.float64, y_numeric=True, ensure_min_samples=2
        )
        weights = None if sample_weight is None else _sample_weights(sample_weight, len(response))
        intercept = getattr(self, "fit_intercept", True)
        # In scikit-learn, whole weights are copies of the rows.
        are_frequencies = weights is not None and np.array_equal(weights, np.abs(weights).round())
        data_options = DataOptions(
            weights=None if are_frequencies else weights,
            freq_weights=weights if are_frequencies else None,
            half_life=self.half_life,
            missing="raise",
            intercept=intercept,
        )
        names = self._input_names()
        # `half_life` may need the dates in X's index, and a sparse design has no index or names.
        decays_by_index = self.half_life is not None and isinstance(X, pd.DataFrame)
        if stays_compressed(columns) and not decays_by_index and names == default_names(len(names)):
            design = build_compressed(response, columns, data_options)
        else:
            data = pd.DataFrame(densify(columns) if is_sparse(columns) else columns, columns=names)
            name = self._response_name(y, names)
            data[name] = response
            if decays_by_index:
                data.index = cast(pd.DataFrame, X).index
            design = build(f"{quote(name)} ~ .", data, data_options)
        # So that `result_` takes new data as an array, or as a frame under X's own names.
        aliases = [str(name) for name in getattr(self, "feature_names_in_", [])]
        recipe = replace(design.recipe, inputs=names, aliases=aliases)
        self.result_ = self._fit(replace(design, recipe=recipe))
        return self

    def save(
        self, path: File, *, levels: Levels = DEFAULT_LEVEL, reveal_rows: bool = False
    ) -> None:
        """Write `result_` to a file, without the rows, for `qavg.load`. It takes the same X."""
        check_is_fitted(self)
        self.result_.save(path, levels=levels, reveal_rows=reveal_rows)

    def __getstate__(self) -> dict[str, object]:
        """A pickle holds `result_` as `qavg.load` would give it: without the training rows."""
        state = dict(super().__getstate__())
        if "result_" in state:
            state["result_"] = as_loaded(self.result_, DEFAULT_LEVEL)
        return state

    def __deepcopy__(self: _Same, memo: dict[int, object]) -> _Same:
        """A copy keeps the rows, which pickling would not."""
        copied = type(self).__new__(type(self))
        copied.__dict__.update(copy.deepcopy(vars(self), memo))
        return copied

    def __copy__(self: _Same) -> _Same:
        copied = type(self).__new__(type(self))
        copied.__dict__.update(vars(self))
        return copied

    def predict(self, X: Table, *, monotone: bool = False, interval: float | None = None) -> Floats:
        """The predicted quantiles: (rows,) for one `tau`, and (rows, quantiles) for a sequence.

        `monotone` sorts quantiles that cross. With a level as `interval`, it gives
        `predict_interval` instead, which a pipeline does not pass on.
        """
        if interval is not None:
            return self.predict_interval(X, interval)
        values = self._predict_validated(self._validated(X))
        if checks.flag("monotone", monotone) and isinstance(self.result_, MultiResult):
            return sort_quantiles(self.result_.tau, values.T).T
        return values

    def predict_interval(self, X: Table, level: float = 0.9) -> Floats:
        """The (rows, 2) limits between which a new response falls with probability `level`.

        The model is fitted again at both tails and calibrated, whatever its own `tau`.
        """
        newdata = self._validated(X)
        return np.array(self.result_.predict_interval(newdata, level), float)

    def score(self, X: Table, y: Vector, sample_weight: Vector | float | None = None) -> float:
        """The negative of the mean check loss; of several quantiles, the mean of those."""
        predictions = self.predict(X)
        actual = np.asarray(y).ravel()
        columns = predictions.reshape(len(predictions), -1).T
        losses = [
            check_loss(actual, column, tau, weights=sample_weight)
            for column, tau in zip(columns, checks.quantiles(self.tau), strict=True)
        ]
        return -float(np.mean(losses))

    def _predict_validated(self, columns: _Columns) -> Floats:
        return np.array(self.result_.predict(columns), float)

    def _input_names(self) -> list[str]:
        """Return the names that `result_` gives to the columns of X."""
        if checks.flag("keep_names", self.keep_names) and hasattr(self, "feature_names_in_"):
            return [str(name) for name in self.feature_names_in_]
        return default_names(self.n_features_in_)

    def _response_name(self, y: Vector, taken: list[str]) -> str:
        """Return a name for the response that is not among the `taken` ones."""
        name = str(getattr(y, "name", None) or "y") if self.keep_names else "y"
        while name in taken:
            name += "_"
        return name

    def _results(self) -> list[Result]:
        """The result at each quantile."""
        return list(self.result_) if isinstance(self.result_, MultiResult) else [self.result_]

    def _validated(self, X: Table) -> _Columns:
        """Check that the estimator is fitted and that X matches it; return X as floats."""
        check_is_fitted(self)
        columns: _Columns = validate_data(
            self, X, accept_sparse="csr", dtype=np.float64, reset=False
        )
        return columns

    def __sklearn_tags__(self) -> object:
        tags = super().__sklearn_tags__()
        tags.regressor_tags.poor_score = True  # the score is not an R-squared
        tags.input_tags.sparse = True
        return tags

    def _fit(self, design: Design) -> Fitted:
        """Call `_function` with this estimator's options, and the design in place of a formula."""
        options = self.get_params(deep=False)
        options.pop("fit_intercept", None)
        del options["half_life"], options["keep_names"]  # they are in the design
        return self._function(design, None, **options)


class LinearRegressor(BaseRegressor):
    """A regressor whose predictions are ``X @ coef_.T + intercept_``."""

    fit_intercept: bool

    def fit(
        self: _Linear, X: Table, y: Vector, sample_weight: Vector | float | None = None
    ) -> _Linear:
        """Fit to a numeric matrix, dense or sparse, without missing values."""
        super().fit(X, y, sample_weight)
        models = [fit._model for fit in self._results()]
        coef = np.array([model.fit.rule.coef for model in models])
        intercept = np.array([model.shift for model in models])  # what calibration adds, or 0
        if models[0].design.intercept:
            intercept += coef[:, 0]
            coef = coef[:, 1:]
        is_several = isinstance(self.result_, MultiResult)
        self.coef_: Floats = coef if is_several else coef[0]
        self.intercept_: Floats | float = intercept if is_several else float(intercept[0])
        return self

    def _predict_validated(self, columns: _Columns) -> Floats:
        with one_thread():
            slopes = np.asarray(columns @ self.coef_.T, np.float64)
        return slopes + self.intercept_


def _sample_weights(sample_weight: Vector | float, n: int) -> Floats:
    """Return `sample_weight` as (n,) floats. A single number applies to every row."""
    weights = np.asarray(sample_weight, float)
    if not weights.any():
        raise DataError("Every sample weight is zero; at least one must be positive.")
    return weights if weights.ndim else np.full(n, weights)


def without_rows(fitted: T, *, levels: Levels = DEFAULT_LEVEL, reveal_rows: bool = False) -> T:
    """A copy of a fitted pipeline, search or estimator, in which qavg's results have no rows.

    Each is as `qavg.load` would give it, so the copy predicts as before. Pickling an estimator does
    the same, with the interval at 0.9; this keeps other `levels`, or spares the time of any. Other
    packages' steps stay as they are, with whatever they hold.

    Parameters
    ----------
    fitted : any object that can be pickled
    levels : float, list of float, or None
        Those of the intervals to keep, as in `save`.
    reveal_rows : bool
        Allow a fit at so many quantiles that training rows can be read back from its coefficients.

    Examples
    --------
    >>> from sklearn.pipeline import make_pipeline
    >>> from sklearn.preprocessing import StandardScaler
    >>> from qavg import datasets
    >>> from qavg.sklearn import RQRegressor
    >>> engel = datasets.load_engel()
    >>> pipeline = make_pipeline(StandardScaler(), RQRegressor())
    >>> light = without_rows(pipeline.fit(engel[["income"]], engel["foodexp"]))
    >>> light.predict(engel[["income"]].head(1)).round(1).tolist()
    [316.8]
    """
    copied = io.BytesIO()
    _RowlessPickler(copied, levels, reveal_rows).dump(fitted)
    rowless: T = pickle.loads(copied.getvalue())
    return rowless


class _RowlessPickler(pickle.Pickler):
    """A pickler that replaces each qavg result by its form without rows.

    Pickling is the one way to reach the estimators inside an arbitrary object.
    """

    def __init__(self, file: io.BytesIO, levels: Levels, reveal_rows: bool) -> None:
        super().__init__(file)
        self._as_loaded = partial(as_loaded, levels=levels, reveal_rows=reveal_rows)
        self._reveal_rows = reveal_rows

    def reducer_override(self, value: object) -> Any:
        if isinstance(value, BaseRegressor) and hasattr(value, "result_"):
            state = vars(value) | {"result_": self._as_loaded(value.result_)}
            return object.__new__, (type(value),), state
        # The fits at every quantile, from tau="all", would reveal training rows.
        if isinstance(value, ProcessResult) and not self._reveal_rows:
            disclosure.refuse_process()
        if isinstance(value, Result | MultiResult):
            rowless = self._as_loaded(value)
            if rowless is not value:
                return copy.copy, (rowless,)
        return NotImplemented
