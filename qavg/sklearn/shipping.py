"""A fitted pipeline that holds none of its training rows."""

import copy
import io
import pickle
from functools import partial
from typing import Any, TypeVar

from qavg.methods.rq.process.result import ProcessResult
from qavg.results.base import Result
from qavg.results.loaded import as_loaded
from qavg.results.many import MultiResult
from qavg.results.saving import disclosure
from qavg.results.saving.records import DEFAULT_LEVEL, Levels
from qavg.sklearn.base import BaseRegressor

T = TypeVar("T")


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
        Allow even so many quantiles that training rows can be read back from their coefficients.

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
    light: T = pickle.loads(copied.getvalue())
    return light


class _RowlessPickler(pickle.Pickler):
    """Pickling is the one way to reach into whatever holds an estimator."""

    def __init__(self, file: io.BytesIO, levels: Levels, reveal_rows: bool) -> None:
        super().__init__(file)
        self._as_loaded = partial(as_loaded, levels=levels, reveal_rows=reveal_rows)
        self._reveal_rows = reveal_rows

    def reducer_override(self, value: object) -> Any:
        if isinstance(value, BaseRegressor) and hasattr(value, "result_"):
            state = vars(value) | {"result_": self._as_loaded(value.result_)}
            return object.__new__, (type(value),), state
        if isinstance(value, ProcessResult) and not self._reveal_rows:
            disclosure.refuse_process()
        if isinstance(value, Result | MultiResult):
            light = self._as_loaded(value)
            if light is not value:
                return copy.copy, (light,)
        return NotImplemented
