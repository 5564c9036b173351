"""What every fitted model offers."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar, Protocol, TypeVar

import numpy as np
import pandas as pd

from qavg.core import checks, violations
from qavg.core.arrays import Floats, Ints
from qavg.core.lazy import lazy
from qavg.core.limits import memory_guard
from qavg.core.loss import constant_fit, mean_loss, row_loss, skill
from qavg.core.parallel.runner import Runner
from qavg.data.design import Design
from qavg.ensemble.calibration import conformal_shift
from qavg.exceptions import ArgumentError
from qavg.results import hints, plots
from qavg.results.bootstrap import Bootstrap, resample
from qavg.results.rules import Plane, Regimes, Rows
from qavg.results.summary import Summary
from qavg.results.unseen import by_term

if TYPE_CHECKING:
    from scipy import sparse

R = TypeVar("R", bound="Result")
Facts = list[tuple[str, Any]]


def refuse_keywords(given: dict[str, Any]) -> None:
    for name in given:
        raise ArgumentError(
            f"`{name}` is not an argument of this prediction. For a new response's interval, use "
            "predict_interval(level=); for a confidence band, predict_band(alpha=); and to "
            "continue a series, forecast(steps)."
        )


class Method(Protocol):
    """A method with its options settled."""

    @property
    def runner(self) -> Runner: ...

    def fit(self, design: Design, tau: Any) -> "Result": ...

    def left_out(self, fit: Any) -> Floats:
        """Each row's prediction of the design's y, from a fit without that row."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(ABC):
    """A fitted model at one quantile.

    Attributes
    ----------
    tau : float or None
        The quantile; None for a model of the mean.
    shift : float
        What calibration adds to every prediction; 0 without it. It is not part of `params` or of
        `cv_predictions`.
    """

    tau: Any
    shift: float = 0.0
    _design: Design
    _method: Method
    _rule: Plane | Regimes
    _calibrated: bool = False
    _title: ClassVar[str]

    @property
    def params(self) -> pd.Series:
        """The coefficients by column name; for an average, the averaged coefficients."""
        return pd.Series(self._rule.coef, self._names, name="coef", copy=True)

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return len(self._design)

    @property
    def fittedvalues(self) -> pd.Series:
        """The predictions for the rows used."""
        return self.predict()

    @property
    def resid(self) -> pd.Series:
        """The response less `fittedvalues`."""
        return self._series(self._resid, self._design)

    @property
    def objective(self) -> float:
        """The weighted sum of check losses; for a mean, of squared errors."""
        return float(row_loss(self._resid, self.tau) @ self._design.weights)

    @property
    def cv_predictions(self) -> pd.Series:
        """Each row's prediction from coefficients fitted without it.

        The chosen size, penalty or weights are held. A screening path or a threshold is found
        again. A row that a splitter in `cv` never leaves out has NaN.
        """
        return self._series(self._left_out + self._design.offset, self._design)

    def predict(self, newdata: Any = None, *, monotone: bool = False, **more: Any) -> pd.Series:
        """Predict each row of `newdata`, or the rows used in the fit.

        The response is not needed, and a row with a missing value gives NaN. `monotone` sorts
        each row's quantiles, so at one quantile it changes nothing. `more` is `curves=` for
        `flqr`, or `by=` for a `threshold` model whose `by` was an array.
        """
        checks.flag("monotone", monotone)
        rows = self._rows(newdata, **more)
        return self._series(self._predict(rows), rows)

    def predict_interval(
        self, newdata: Any = None, level: float = 0.9, **more: Any
    ) -> pd.DataFrame:
        """Limits between which a new response falls with probability `level`.

        The model is fitted again at both tails, with the same options and data, and calibrated
        on its left-out residuals. Returns a frame with `lower` and `upper`, which never cross.
        """
        if self.tau is None:
            raise ArgumentError("predict_interval needs a quantile model; fit it with tau=0.5.")
        tail, rows = (1 - checks.fraction("level", level)) / 2, self._rows(newdata, **more)
        ends = [self._tail(round(tau, 12))._predict(rows) for tau in (tail, 1 - tail)]
        return pd.DataFrame(np.sort(ends, axis=0).T, rows.index, ["lower", "upper"])

    def bootstrap(
        self, draws: int = 200, *, block: int | None = None, seed: int | None = None,
        n_jobs: int | None = None, progress: bool | str | None = None,
    ) -> Bootstrap:  # fmt: skip
        """Fit the model again to resampled rows, making every choice anew in each draw.

        An `rq` fit with clusters resamples whole clusters. A draw that lacks the rows behind a
        coefficient, such as a rare level's, has NaN for it.

        Parameters
        ----------
        draws : int
        block : int, optional
            Resample runs of this many consecutive rows, for a time series.
        seed, n_jobs, progress : optional
            By default those of the fit.
        """
        given = {"seed": seed, "n_jobs": n_jobs, "progress": progress}
        changes: dict[str, Any] = {key: value for key, value in given.items() if value is not None}
        with memory_guard():
            return resample(self, draws, block, replace(self._method.runner, **changes))

    def tidy(self) -> pd.DataFrame:
        """A plain frame with a row a coefficient: `term`, `tau` and `estimate`."""
        return pd.DataFrame(
            {"term": self._names, "tau": self.tau, "estimate": self.params.to_numpy()}
        )

    def summary(self) -> Summary:
        """The fit in tables. It prints as text, shows as HTML, and has `as_latex()`."""
        facts = [*self._common_facts(), *self._facts()]
        tables = [("", self._coefficient_table()), *self._tables()]
        return Summary(
            self._title, f"Formula: {self._design.formula}", facts, tables, self._notes()
        )

    def plot(self, ax: Any = None) -> Any:
        """The picture that suits the method; returns its matplotlib Axes."""
        return self._plot(ax)

    def to_r(self) -> Any:
        """The result as an R object: an `rq` fit as R's own, any other as a named list."""
        from qavg import r

        return r.to_r(self)

    def __repr__(self) -> str:
        formula = self._design.formula
        shown = formula if len(formula) < 60 else formula[:56] + " ..."
        return f"<{type(self).__name__} {shown!r}, tau={self.tau}, nobs={self.nobs}>"

    if not TYPE_CHECKING:  # a type checker would take any name as valid

        def __getattr__(self, name):
            hints.explain(self, name)
            return object.__getattribute__(self, name)

    def _detach(self: R) -> R:
        """Without what the caller has already, for the way back from a worker."""
        return self._changed(_design=None, _method=None)

    def _attach(self: R, design: Design, method: Method) -> R:
        return self._changed(_design=design, _method=method)

    def _changed(self: R, **changes: object) -> R:
        """A copy that keeps what was computed lazily."""
        changed = replace(self, **changes)  # type: ignore[arg-type]
        vars(changed).update({k: v for k, v in vars(self).items() if k not in vars(changed)})
        return changed

    def _null_directions(self) -> "Floats | sparse.csc_array":
        """Changes of the design's coefficients that change no fitted value, a column each."""
        return by_term(self._design)

    @property
    def _names(self) -> list[str]:
        return self._design.names

    @property
    def _clusters(self) -> Ints | None:
        """Each row's group, from 0, if the rows are not independent."""
        return None

    def _rows(self, newdata: Any, **more: Any) -> Rows:
        refuse_keywords(more)
        with memory_guard():
            return self._design if newdata is None else self._design.recipe.apply(newdata)

    def _predict(self, rows: Rows) -> Floats:
        values = self._rule(rows) + rows.offset + self.shift
        return values if rows is self._design else np.where(np.isnan(rows.X).any(1), np.nan, values)

    def _series(self, values: Floats, rows: Rows) -> pd.Series:
        return pd.Series(values, rows.index, name=self._design.response_name, copy=True)

    @lazy
    def _resid(self) -> Floats:
        return self._design.y - self._rule(self._design) - self.shift

    @lazy
    def _left_out(self) -> Floats:
        with self._working("leaving out rows"):
            return self._method.left_out(self)

    @contextmanager
    def _working(self, label: str) -> Iterator[None]:
        """For work after the fit: announce it if it is slow, and explain a lack of memory."""
        with memory_guard(), self._method.runner.if_slow(label):
            yield

    @property
    def _left_out_for_intervals(self) -> Floats:
        return self._left_out

    def _calibrate(self: R, left_out: Floats | None = None) -> R:
        self._design.question_counts("calibration")
        resid = self._design.y - (self._left_out if left_out is None else left_out)
        shift = conformal_shift(resid, self.tau, self._design.counts)
        calibrated = self._changed(shift=shift, _calibrated=True)
        vars(calibrated).pop("_resid", None)
        return calibrated

    @lazy
    def _tails(self) -> "dict[float, Result]":
        return {}

    def _tail(self, tau: float) -> "Result":
        if tau not in self._tails:
            with self._working("interval"):
                fit = self._method.fit(self._design, tau)
                self._tails[tau] = fit._calibrate(fit._left_out_for_intervals)
        return self._tails[tau]

    def _common_facts(self) -> Facts:
        design = self._design
        facts: Facts = [("Quantile", "mean" if self.tau is None else f"{self.tau:g}")]
        facts += [("Rows used", self.nobs), ("Rows dropped", design.dropped)]
        facts += [("Sum of weights", f"{design.weights.sum():g}")] * bool(
            (design.weights != 1).any()
        )
        return facts + [("Calibration shift", self.shift)] * self._calibrated

    def _left_out_facts(self) -> Facts:
        """How the left-out predictions fare against the response's own quantile."""
        design, known = self._design, ~np.isnan(self._left_out)
        y, w, predicted = design.y[known], design.weights[known], self._left_out[known]
        loss = mean_loss(y - predicted, self.tau, w)
        plain = mean_loss(y - constant_fit(design.y, self.tau, design.weights), self.tau, w)
        side = violations.sides(y, predicted, violations.typical(y))
        crossed = np.average(violations.hits(side, self.tau, w), weights=w)
        return [
            ("CV loss", loss),
            ("CV R-squared", skill(loss, plain)),
            ("CV violation rate", crossed),
        ]

    def _coefficient_table(self) -> pd.DataFrame:
        return self.params.to_frame()

    @abstractmethod
    def _facts(self) -> Facts: ...

    def _tables(self) -> Sequence[tuple[str, pd.DataFrame]]:
        return []

    def _notes(self) -> list[str]:
        return []

    @abstractmethod
    def _plot(self, ax: Any) -> Any: ...

    def _heading(self) -> str:
        return plots.heading(self._design.response_name, self.tau)
