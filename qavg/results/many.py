"""One model at several quantiles."""

import contextlib
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from qavg.core import checks
from qavg.exceptions import ArgumentError, DataError
from qavg.frames.dates import as_dates, is_dated
from qavg.frames.frame import Frame
from qavg.frames.values import Column, Factor, is_missing
from qavg.results import plots
from qavg.results.by_quantile import ByQuantile
from qavg.results.rq import RQResult
from qavg.results.summary import Summary, cell
from qavg.results.table import side_by_side


@dataclass(frozen=True, eq=False, repr=False)
class MultiResult(ByQuantile):
    """A model fitted at several quantiles. ``fit[0.05]`` is the result at one of them.

    It has every attribute and method of that result, with the quantiles side by side: a Series
    becomes a frame with a column a quantile, a number becomes a Series, a frame gains `tau` as
    the outer level of its columns, and anything else becomes a dict by quantile.
    """

    _shared = (
        "nobs",
        "fpca",
        "se",
        "criterion",
        "subsets",
        "df_model",
        "df_resid",
        "predict_interval",
    )

    def _sorted(self, frame: pd.DataFrame, monotone: bool) -> pd.DataFrame:
        if not checks.flag("monotone", monotone):
            return frame
        values = np.sort(frame.to_numpy(), axis=1)[:, np.argsort(np.argsort(self.tau))]
        return pd.DataFrame(values, frame.index, frame.columns)

    def predict(self, newdata: Any = None, *, monotone: bool = False, **more: Any) -> pd.DataFrame:
        """A column a quantile. `monotone` sorts each row, so that quantiles do not cross."""
        rows = self._fits[0]._rows(newdata, **more)
        values = np.column_stack([fit._predict(rows) for fit in self._fits])
        return self._sorted(
            pd.DataFrame(values, rows.index, pd.Index(self.tau, name="tau")), monotone
        )

    def forecast(self, steps: int = 1, *, monotone: bool = False) -> pd.DataFrame:
        """For `tar`: the next `steps` values, with a column a quantile."""
        return self._sorted(self._each("forecast")(steps), monotone)

    def expected_shortfall(self, newdata: Any = None, tau: float = 0.05, **more: Any) -> pd.Series:
        """The mean of the response beyond its tau-quantile: below it, or above it if tau > 0.5.

        `tau` and at least one quantile beyond it must have been fitted. Those quantiles are
        sorted, interpolated, and extended past the last one, as those of an exponential tail. Where
        they cross, the result is still at least as severe as the prediction at `tau`.
        """
        tau, frame = checks.fraction("tau", tau), self.predict(newdata, **more)
        tails = np.array(self.tau) if tau <= 0.5 else 1 - np.array(self.tau)
        edge = min(tau, 1 - tau)
        used = np.argsort(tails)[: (tails < edge + 1e-9).sum()]
        if len(used) < 2 or tails[used[-1]] < edge - 1e-9:
            example = [round(abs((tau > 0.5) - edge * share), 10) for share in (0.2, 0.5, 1)]
            raise ArgumentError(f"This needs fits at tau and beyond it, such as tau={example}.")
        side = 1 if tau <= 0.5 else -1  # an upper tail is mirrored
        u, fitted = tails[used], side * frame.to_numpy()[:, used]
        q = np.sort(fitted, axis=1)
        slopes = np.diff(q, axis=1) / np.diff(np.log(u))
        beyond = (q[:, -1] - q[:, 0]) / np.log(u[-1] / u[0])
        mean = q[:, -1] - (slopes @ np.diff(u) + beyond * u[0]) / u[-1]
        return pd.Series(
            side * np.minimum(mean, fitted[:, -1]), frame.index, name="expected_shortfall"
        )

    def tidy(self, *args: Any, **keywords: Any) -> pd.DataFrame:
        """A plain frame with a row for each coefficient at each quantile."""
        return pd.concat([fit.tidy(*args, **keywords) for fit in self._fits], ignore_index=True)

    def summary(self) -> Summary:
        """The quantiles side by side."""
        first, fits = self._fits[0], {f"{fit.tau:g}": fit for fit in self._fits}
        each = {
            label: dict([*fit._common_facts()[1:], *fit._facts()]) for label, fit in fits.items()
        }
        facts = pd.DataFrame({t: {k: cell(v) for k, v in f.items()} for t, f in each.items()})
        same, values = facts.nunique(axis=1) == 1, self.predict().sort_index(axis=1).to_numpy()
        crossing = (np.diff(values, axis=1) < -1e-12 * np.abs(values).max()).any(axis=1).sum()
        notes: dict[str, list[str]] = {}
        for label, fit in fits.items():
            for note in fit._notes():
                notes.setdefault(note, []).append(label)
        table = side_by_side(fits).rename_axis("tau")
        return Summary(
            first._title,
            f"Formula: {first._design.formula}",
            [*facts[same].iloc[:, 0].items(), ("Rows that cross", int(crossing))],
            [("", table)] + [("", facts[~same].rename_axis("tau"))] * (not same.all()),
            ["Standard errors are in parentheses."] * ("" in table.index)
            + [n if len(at) == len(fits) else f"At {', '.join(at)}: {n}" for n, at in notes.items()]
            + ["predict(monotone=True) sorts quantiles that cross."] * bool(crossing),
        )

    def plot(self, ax: Any = None) -> Any:
        """For `rq`, each coefficient against tau, with its 95% band and the least squares line.

        For another method, its own picture at each quantile. Returns an array of Axes.
        """
        return (
            self._plot_process(ax) if isinstance(self._fits[0], RQResult) else self._plot_each(ax)
        )

    def _plot_process(self, ax: Any) -> Any:
        fits: list[Any] = sorted(self._fits, key=lambda fit: fit.tau)
        levels, names, problem = sorted(self.tau), fits[0].params.dropna().index, fits[0]._problem
        root = np.sqrt(problem.weights)
        Q, R = np.linalg.qr(problem.X * root[:, None])
        mean, panels = np.linalg.solve(R, Q.T @ (problem.y * root)), plots.panels(len(names), ax)
        banded = {fit.tau: fit.conf_int() for fit in fits if fit._has_inference}
        for name, line, panel in zip(names, mean, panels, strict=False):
            plots.axes(panel, "τ", title=name)
            ends = [[band.loc[name, end] for band in banded.values()] for end in ("lower", "upper")]
            panel.fill_between(list(banded), *ends, alpha=0.25, linewidth=0, label="95% band")
            panel.plot(levels, [fit.params[name] for fit in fits], marker="o", markersize=3)
            panel.axhline(line, color="C3", linestyle="--", linewidth=1, label="least squares")
        panels[0].legend(frameon=False)
        return panels

    def plot_fan(
        self, newdata: Any = None, *, x: str | None = None, steps: int | None = None,
        ax: Any = None, **more: Any,
    ) -> Any:  # fmt: skip
        """A fan chart of the sorted quantiles; returns its Axes.

        It runs along the index. With the column `x` and no `newdata`, it runs along that, with
        the other columns held at their medians or most frequent values. For `tar`, `steps` draws
        that many forecasts after the end of the series.
        """
        design = self._fits[0]._design
        seen = pd.Series(design.response, design.index)
        if steps is not None:
            checks.unused("with `steps`", newdata=newdata is not None, x=x is not None)
            quantiles, seen = self.forecast(steps, monotone=True), seen.tail(max(5 * steps, 30))
            ax = plots.axes(ax, y=design.response_name)
            if is_dated(quantiles.index):
                seen = seen.set_axis(as_dates(seen.index))
            quantiles.loc[seen.index[-1]] = seen.iloc[-1]
            ax.plot(plots.positions(seen.index), seen, color="black", linewidth=1)
            return plots.fan(
                ax, plots.positions(quantiles.index.sort_values()), quantiles.sort_index()
            )
        ax = plots.axes(ax, x or "", design.response_name)
        if newdata is None and not more:
            used = Frame(design.data.iloc[design.rows])
            along = plots.positions(design.index) if x is None else used.numbers([x])[:, 0]
            ax.plot(along, seen, ".", color="black", markersize=3, zorder=3)
            newdata = None if x is None else _typical(used, x)
        quantiles = self.predict(newdata, monotone=True, **more)
        along = plots.positions(quantiles.index) if x is None else Frame(newdata).numbers([x])[:, 0]
        order = np.argsort(along)
        return plots.fan(ax, along[order], quantiles.iloc[order])

    def to_r(self) -> Any:
        """The result as an R object: `rq` fits as R's own `rqs`, others as a list of lists."""
        from qavg import r

        return r.to_r(self)


def _typical(frame: Frame, x: str) -> pd.DataFrame:
    """Rows that run through the values of x, with every other column at a typical value."""
    along = frame.series(x).dropna()
    if along.dtype == bool:
        along = along.astype(float)
    values = np.unique(along.quantile(np.linspace(0, 1, 200), interpolation="nearest"))
    rows = {}
    for name in frame.names:
        with contextlib.suppress(DataError):  # a column that cannot be read is not in the model
            rows[name] = frame.series(name).array[[_typical_row(frame[name])] * len(values)]
    return pd.DataFrame(rows | {x: values})


def _typical_row(column: Column) -> int:
    """A row with the most frequent level, or with the lower median."""
    known = np.flatnonzero(~is_missing(column))
    if not len(known):
        return 0
    if isinstance(column, Factor):
        return int(np.argmax(column.codes == np.bincount(column.codes[known]).argmax()))
    return int(known[np.argsort(column[known])[(len(known) - 1) // 2]])
