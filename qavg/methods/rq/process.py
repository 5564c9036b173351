"""The quantile process: the result of ``rq(..., tau="all")``.

The coefficients are a step function of tau, which `qavg.solver.programmes.process` traces.
`QuantileProcess` holds the steps, `ProcessResult` is what the user gets, and `SavedProcess` is its
form in a file.

A breakpoint, or edge, is a quantile at which the coefficients change; 0 and 1 count too. A plane is
the fit of one step's coefficients.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NoReturn, overload

import numpy as np
import pandas as pd

from qavg.bridge import session
from qavg.core import checks, limits
from qavg.core.arrays import Floats, Mask
from qavg.core.stored import stored
from qavg.core.threads import OnOneThread
from qavg.core.types import Quantile, Quantiles, Table
from qavg.data.design.design import Design
from qavg.exceptions import ArgumentError
from qavg.methods.rq.result import RQResult
from qavg.model.model import Facts
from qavg.results.description import TermSelector
from qavg.results.distribution.distribution import Distribution
from qavg.results.estimates import MissingAttributeError
from qavg.results.loaded import SavedResult
from qavg.results.many import MultiResult
from qavg.results.plots import canvas, coefficients
from qavg.results.predictive import PredictiveResult
from qavg.results.saving import disclosure, records
from qavg.results.saving.records import DEFAULT_LEVEL, Levels, ResultRecord, SaveOptions
from qavg.results.summary import Summary
from qavg.solver.programmes.process import whole_process
from qavg.storage.archive import File

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_ROUNDING = 1e-10  # a tau within this relative distance above a breakpoint counts as on it

_SHOWN = (0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95)  # the quantiles in a summary and in a fan chart
_DISTRIBUTION = np.arange(1, 200) / 200  # the quantiles that describe a distribution
_PREDICTION_COPIES = 3  # copies of the predictions that are held while they are computed


@stored("steps")
@dataclass(frozen=True, kw_only=True)
class QuantileProcess:
    """m vectors of p coefficients. Vector j is optimal from ``edges[j]`` to ``edges[j + 1]``."""

    edges: Floats  # (m + 1,): from 0 to 1
    coef: Floats  # (m, p): 0 for a column that is not kept

    @staticmethod
    def of(design: Design, kept: Mask) -> "QuantileProcess":
        steps = whole_process(design.matrix.dense(np.flatnonzero(kept)), design.y, design.weights)
        coef = np.zeros((len(steps.coef), design.width))
        coef[:, kept] = steps.coef
        return QuantileProcess(edges=steps.edges, coef=coef)

    def at_edges(self) -> Floats:
        """The (m + 1, p) coefficients that begin at each edge; at 1, the last ones again."""
        return np.vstack([self.coef, self.coef[-1]])

    def at(self, taus: Floats) -> Floats:
        """The (taus, p) coefficients. A breakpoint gets the step below it, as in a single fit."""
        return self.coef[np.searchsorted(self.edges, taus * (1 - _ROUNDING)) - 1]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ProcessResult(OnOneThread):
    """A regression at every quantile. Its coefficients are a step function of tau.

    ``fit[0.37]`` is the `RQResult` at any quantile, with its standard errors, and ``fit[[0.1,
    0.9]]`` the `MultiResult` at several. At a breakpoint, both its planes have the least loss, and
    that result has the lower one.
    """

    _process: QuantileProcess
    _median: PredictiveResult  # the fit at 0.5, which supplies labels and reads new data
    _facts: Facts  # the summary's facts, from that fit
    _fit_at: Callable[[Quantile | Quantiles], RQResult | MultiResult[RQResult]]

    @property
    def tau(self) -> list[float]:
        """The breakpoints, from 0 to 1."""
        breakpoints: list[float] = self._process.edges.tolist()
        return breakpoints

    @property
    def params(self) -> pd.DataFrame:
        """A column for each breakpoint, with the coefficients from there to the next, as in R."""
        return self._coefficients(self._process.at_edges(), self._process.edges)

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._median.nobs

    @overload
    def __getitem__(self, tau: Quantile) -> RQResult: ...
    @overload
    def __getitem__(self, tau: Quantiles) -> MultiResult[RQResult]: ...
    def __getitem__(self, tau: Quantile | Quantiles) -> RQResult | MultiResult[RQResult]:
        return self._fit_at(tau)

    def __iter__(self) -> NoReturn:
        raise TypeError("A process holds no list of fits; take some, as in fit[[0.25, 0.75]].")

    def predict(self, newdata: Table | None = None, *, monotone: bool = False) -> pd.DataFrame:
        """A column for each breakpoint, as in `params`. `monotone` sorts each row."""
        frame = self._predictions(newdata, self._process.at_edges(), self._process.edges)
        if not checks.flag("monotone", monotone):
            return frame
        return _rearranged(frame)

    def predict_interval(self, newdata: Table | None = None, level: float = 0.9) -> pd.DataFrame:
        """Limits between which a new response falls with probability `level`, as in `Result`."""
        return self._median.predict_interval(newdata, level)

    def distribution(self, newdata: Table | None = None) -> Distribution:
        """The distribution of the response in each row, from the process at every half percent."""
        coef = self._process.at(_DISTRIBUTION)
        return Distribution(self._predictions(newdata, coef, _DISTRIBUTION))

    def expected_shortfall(self, newdata: Table | None = None, tau: float = 0.05) -> pd.Series:
        """The response's mean beyond its tau-quantile: below that, or above it if tau > 0.5."""
        return self.distribution(newdata).expected_shortfall(checks.fraction("tau", tau))

    def tidy(self) -> pd.DataFrame:
        """A plain frame with a row for each coefficient at each breakpoint."""
        params = self.params
        columns = {
            "term": np.tile(params.index, params.shape[1]),
            "tau": np.repeat(params.columns, len(params)),
            "estimate": params.to_numpy().ravel(order="F"),
        }
        return pd.DataFrame(columns)

    def summary(self) -> Summary:
        """The coefficients at a few quantiles."""
        levels = np.array(_SHOWN)
        table = self._coefficients(self._process.at(levels), levels)
        facts = [fact for fact in self._facts if fact[0] != "Quantile"]
        return Summary(
            title="Quantile Regression Process",
            subtitle=f"Formula: {self._median._description.formula}",
            facts=[*facts, ("Breakpoints", len(self._process.edges))],
            tables=[("", table.rename(columns="{:g}".format).rename_axis("tau"))],
            notes=["For standard errors, take some quantiles: fit[[0.25, 0.5, 0.75]].summary()."],
        )

    def plot(
        self, ax: "canvas.Panels | None" = None, *, terms: TermSelector | None = None
    ) -> canvas.Grid:
        """Each coefficient against tau, with the least squares line; returns an array of Axes.

        There are at most twelve panels, unless more `terms` are named or more Axes given.
        """
        grid, names = coefficients.panels_for(ax, [self._median._estimates()], terms)
        params = self.params
        means = self._median._least_squares()
        for name, panel in zip(names, grid, strict=False):
            panel.step(params.columns, params.loc[name], where="post", linewidth=1)
            coefficients.mean_line(panel, means, name)
        canvas.shared_legend(grid)
        return grid

    def plot_fan(
        self, newdata: Table | None = None, *, x: str | None = None, ax: "Axes | None" = None
    ) -> "Axes":
        """A fan chart of a few quantiles, as `MultiResult.plot_fan` draws it; returns its Axes."""
        return self[_SHOWN].plot_fan(newdata, x=x, ax=ax)

    def save(
        self, path: File, *, levels: Levels = DEFAULT_LEVEL, reveal_rows: bool = False
    ) -> None:
        """Write the process to one file, as `Result.save` does. Loaded, it has no ``fit[tau]``.

        Its planes meet in the training rows, which can then be read back from the file. So it needs
        ``reveal_rows=True``.
        """
        if not checks.flag("reveal_rows", reveal_rows):
            disclosure.refuse_process()
        median = self._median._to_record(SaveOptions.of(levels, None))
        records.write(path, SavedProcess(process=self._process, median=median, facts=self._facts))

    def to_r(self) -> Any:
        """A named list of R's, with `tau`, `nobs` and `params`."""
        return session.as_list({"tau": self.tau, "nobs": self.nobs, "params": self.params})

    def __repr__(self) -> str:
        formula = self._median._description.formula
        return f"<ProcessResult {formula!r}, {len(self.tau)} breakpoints, nobs={self.nobs}>"

    if not TYPE_CHECKING:  # a type checker would take any name as valid

        def __getattr__(self, name):
            if not name.startswith("_") and hasattr(RQResult, name):
                raise MissingAttributeError(
                    f"A process has no {name!r} of its own. Take a quantile first, as in "
                    f"fit[0.5].{name}, or several, as in fit[[0.25, 0.75]].{name}."
                )
            return object.__getattribute__(self, name)

    def _coefficients(self, coef: Floats, taus: Floats) -> pd.DataFrame:
        """Label (taus, p) coefficients as `params` is, with a column for each quantile."""
        params = self._median.params
        description = self._median._description
        # With fixed effects, `params` leaves out the intercept in column 0.
        first = int(bool(description.effects))
        places = np.arange(first, first + len(params))
        # `intercept` is the intercept's label. `coef` has it first, but `params` has it wherever
        # the user's X had its constant column.
        if description.intercept in params.index:
            places = np.insert(places[1:], list(params.index).index(description.intercept), 0)
        shown = np.where(params.notna(), coef[:, places], np.nan)
        return pd.DataFrame(shown.T, params.index, pd.Index(taus, name="tau"))

    def _predictions(self, newdata: Table | None, coef: Floats, taus: Floats) -> pd.DataFrame:
        """The predictions of (taus, p) coefficients, with a column for each quantile."""
        rows = self._median._read(newdata, {})
        limits.require_memory(
            _PREDICTION_COPIES * len(rows) * len(taus) * limits.FLOAT,
            f"Predictions for {len(rows):,} rows at {len(taus):,} quantiles",
            "Predict fewer rows at a time, or take a grid, as in fit[[0.1, 0.5, 0.9]].",
        )
        # `from_rule_values` adds any offset, and gives NaN for incomplete rows.
        values = self._median._predictor.from_rule_values(rows.matrix.times(coef), rows)
        return pd.DataFrame(values.T, rows.index, pd.Index(taus, name="tau"))


@stored("process")
@dataclass(frozen=True, kw_only=True)
class SavedProcess:
    """What a file holds of a `ProcessResult`. The fields match those of that class."""

    process: QuantileProcess
    median: ResultRecord
    facts: Facts

    def as_result(self) -> ProcessResult:
        median = SavedResult(self.median)
        return ProcessResult(
            _process=self.process, _median=median, _facts=self.facts, _fit_at=_without_rows
        )


def _without_rows(tau: Quantile | Quantiles) -> NoReturn:
    """Stands in for ``fit[tau]`` in a loaded process, and refuses it."""
    raise ArgumentError(
        "A loaded process has no training rows to fit a quantile to. For predictions, use "
        "distribution(newdata).quantile(tau); for the rest, save fit[tau] itself."
    )


def _rearranged(predictions: pd.DataFrame) -> pd.DataFrame:
    """Rearrange each row's predictions at the breakpoints into a rising quantile function.

    Each column has the probability of the gap to the next breakpoint. Those gaps are uneven, so a
    plain sort would move probability from one value to another.
    """
    edges = predictions.columns.to_numpy(float)
    probabilities = np.diff(edges)
    middles = edges[:-1] + probabilities / 2
    values = predictions.to_numpy(copy=True)
    for row in values:
        order = np.argsort(row[:-1])
        places = np.searchsorted(np.cumsum(probabilities[order]), middles)
        row[:] = row[order[np.append(places, -1)]]
    return pd.DataFrame(values, predictions.index, predictions.columns)
