"""The results of the methods for curves."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from qavg.core import checks, limits
from qavg.core.arrays import Floats
from qavg.data.curves import labels, reading
from qavg.data.curves.reading import Curves
from qavg.data.curves.source import Source
from qavg.exceptions import ArgumentError
from qavg.frames.frame import Frame
from qavg.methods.flqr.components import Components
from qavg.results import plots
from qavg.results.base import Facts
from qavg.results.rules import Rows
from qavg.results.summary import Summary
from qavg.results.weighted import JMAResult


@dataclass(frozen=True, eq=False, repr=False)
class FPCAResult:
    """The principal components of a set of curves."""

    _components: Components
    _scores: Floats
    _ids: pd.Index
    _grid: Floats | None  # of the curves as given, if they were wide
    _columns: list[str] | None
    _labelled: bool  # whether their times came with them
    _origin: pd.Timestamp | None  # if the times are days since a date

    @property
    def mean(self) -> pd.Series:
        """The mean curve."""
        return pd.Series(self._components.mean, self._times, name="mean", copy=True)

    @property
    def eigenvalues(self) -> pd.Series:
        """The variance of each component."""
        return pd.Series(self._components.values, self._names, name="eigenvalue", copy=True)

    @property
    def eigenfunctions(self) -> pd.DataFrame:
        """A column a component, over the grid, with unit L² norm."""
        return pd.DataFrame(self._components.functions, self._times, self._names, copy=True)

    @property
    def covariance(self) -> pd.DataFrame:
        """The covariance on the grid, from the positive components and without the noise."""
        functions = self._components.functions
        points = len(functions)
        limits.require_memory(
            points**2 * limits.FLOAT, f"The covariance of {points:,} points", "Use eigenfunctions."
        )
        values = functions * self._components.values @ functions.T
        return pd.DataFrame(values, self._times, self._times)

    @property
    def noise_variance(self) -> float:
        """The variance of the measurement error; 0 for curves that are not smoothed."""
        return self._components.noise

    @property
    def bandwidth(self) -> tuple[float, float] | None:
        """The bandwidths for the mean and for the covariance; None without smoothing."""
        return self._components.bandwidths

    @property
    def scores(self) -> pd.DataFrame:
        """A row a curve, and a column a component."""
        return pd.DataFrame(self._scores, self._ids, self._names, copy=True)

    @property
    def fve(self) -> pd.Series:
        """The fraction of variance that the components up to each one explain."""
        return (self.eigenvalues.cumsum() / self.eigenvalues.sum()).rename("fve")

    def n_components(self, fve: float = 0.9) -> int:
        """The fewest components that explain this fraction of the variance."""
        return self._components.needed(1.0 if fve == 1 else checks.fraction("fve", fve))

    def transform(self, curves: Any, grid: Any = None) -> pd.DataFrame:
        """The scores of new curves; NaN for one with no points."""
        new = read_like(self, curves, grid)
        return pd.DataFrame(self._components.score(new), new.ids, self._names)

    def reconstruct(
        self, curves: Any = None, grid: Any = None, *, components: int | None = None
    ) -> pd.DataFrame:
        """The fitted curves, or new ones, on the whole grid, from the first `components`."""
        scores = self.scores if curves is None else self.transform(curves, grid)
        used = slice(None if components is None else checks.count("components", components, 0))
        values = scores.to_numpy()[:, used] @ self._components.functions[:, used].T
        return pd.DataFrame(values + self._components.mean, scores.index, self._times)

    def summary(self) -> Summary:
        """The components that explain 99% of the variance."""
        facts: Facts = [("Curves", len(self._ids)), ("Grid points", len(self._times))]
        if self.bandwidth:
            widths = "{:.3g}, {:.3g}".format(*self.bandwidth)
            facts += [("Bandwidths", widths), ("Noise variance", self.noise_variance)]
        table = pd.concat([self.eigenvalues, self.fve], axis=1).head(self.n_components(0.99))
        method = "smoothing and conditional expectation" if self.bandwidth else "sample covariance"
        return Summary("Functional Principal Components", f"By {method}", facts, [("", table)])

    def plot(self, ax: Any = None) -> Any:
        """The mean, the first eigenfunctions and the variance explained; returns three Axes."""
        panels = plots.panels(3, ax)
        plots.axes(panels[0], "time", title="Mean").plot(self.mean)
        for name, values in self.eigenfunctions.iloc[:, :3].items():
            plots.axes(panels[1], "time", title="Eigenfunctions").plot(values, label=name)
        panels[1].legend(frameon=False)
        shown, needed = self.fve.head(max(self.n_components(0.99), 5)), self.n_components()
        last = plots.axes(panels[2], "components", title="Variance explained")
        plots.curve_with_choice(last, np.arange(len(shown)) + 1, shown, needed, "90%")
        return panels

    def __repr__(self) -> str:
        return f"<FPCAResult, {len(self._ids)} curves, {len(self._names)} components>"

    @property
    def _times(self) -> pd.Index:
        return pd.Index(self._components.grid, name="time")

    @property
    def _names(self) -> list[str]:
        return [f"PC{j + 1}" for j in range(len(self._components.values))]


def read_like(fpca: FPCAResult, curves: Any, grid: Any = None) -> Curves:
    """New curves. Wide ones are on the fitted curves' grid, unless they have times of their own."""
    if grid is not None or reading.as_long(curves) is not None:
        return reading.read(curves, grid).since(fpca._origin)
    names = [str(label) for label in reading.column_labels(curves)]
    if fpca._columns and names and set(fpca._columns) <= set(names):
        return reading.read_wide(Frame(curves, "curves"), fpca._columns, fpca._grid)
    if _has_own_times(fpca, names):
        return reading.read(curves).since(fpca._origin)
    if fpca._grid is None:
        raise ArgumentError("The fitted curves were in long form; give these so, or pass grid=.")
    if fpca._columns and names:
        return reading.read_wide(Frame(curves, "curves"), fpca._columns, fpca._grid)
    return reading.read(curves, fpca._grid)


def _has_own_times(fpca: FPCAResult, names: list[str]) -> bool:
    """Whether these labels are times on the fitted scale, and not just the columns' numbers."""
    times = labels.times_of(names) if names else None
    if times is None or (times.origin is None) != (fpca._origin is None):
        return False
    if names == [str(place) for place in range(len(names))]:
        return fpca._labelled and fpca._grid is not None and len(names) != len(fpca._grid)
    low, high = fpca._components.grid[[0, -1]]
    within = low <= times.values.min() and times.values.max() <= high
    return fpca._labelled or (fpca._columns is None and bool(within))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FLQRResult(JMAResult):
    """An average of quantile regressions on the first principal components of curves.

    Attributes
    ----------
    fpca : FPCAResult
        The components, from all training curves.
    center : int or None
        The number of components that the candidates are centred on; None if they were listed.
    """

    fpca: FPCAResult
    center: int | None
    _source: Source
    _title = "Functional Linear Quantile Regression"

    @property
    def slope(self) -> pd.Series:
        """The averaged slope function, over the grid."""
        scores = self._rule.coef[self._design.recipe.width :]
        return (self.fpca.eigenfunctions.iloc[:, : len(scores)] @ scores).rename("slope")

    def _rows(self, newdata: Any, **more: Any) -> Rows:
        given = more.pop("curves", None)
        if newdata is None and given is None:
            return super()._rows(None, **more)
        source = self._source
        if given is not None:
            source = source.replaced(given, read_like(self.fpca, source.like(given)))
            newdata = pd.DataFrame(index=source.ids) if newdata is None else newdata
        rows: Any = super()._rows(newdata, **more)
        found = source.for_rows(self._design.recipe.frame_of(newdata))
        width = len(self._names) - rows.X.shape[1]
        return replace(
            rows, matrix=rows.matrix.beside(self.fpca._components.score(found)[:, :width])
        )

    def _coefficient_table(self) -> pd.DataFrame:
        used = np.flatnonzero(self._table["weight"].to_numpy())[-1]
        return self.params.iloc[self._design.columns(self._sets[used])].to_frame()

    def _facts(self) -> Facts:
        centred = [("Centred on", f"J = {self.center}")] * (self.center is not None)
        return [
            ("Curves", "smoothed" if self.fpca.bandwidth else "dense"),
            *centred,
            *super()._facts(),
        ]

    def _plot(self, ax: Any) -> Any:
        ax = plots.axes(ax, "time", "slope", self._heading())
        ax.plot(self.slope)
        ax.axhline(0, color="grey", linewidth=0.8)
        return ax
