"""The public function `fpca`, and `FPCAResult`. The computation is in `components`.

FPCA is functional principal component analysis: a curve is the mean curve plus a sum of
eigenfunctions, each times the curve's "score" on it.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from qavg.core import checks, limits
from qavg.core.arrays import Floats
from qavg.core.threads import OnOneThread
from qavg.core.types import Bandwidths, Smooth, Table, Vector
from qavg.data.curves import reading
from qavg.data.curves.reading import Curves, LongCurves
from qavg.data.entry_point import entry_point
from qavg.exceptions import DataError
from qavg.methods.flqr.components import CurveBasis, decompose
from qavg.model.model import Facts
from qavg.results.plots import canvas
from qavg.results.summary import Summary

_SHOWN = 0.99  # the fraction of variance that a summary's components explain
_FUNCTIONS_DRAWN = 3
_FEWEST_DRAWN = 5  # components, in the picture of the variance explained


@entry_point
def fpca(
    curves: Table | LongCurves,
    grid: Vector | None = None,
    *,
    smooth: Smooth = "auto",
    bandwidth: Bandwidths | None = None,
) -> "FPCAResult":
    """Find the principal components of a set of curves.

    Complete curves on one grid use the sample covariance, with trapezoid weights. Others use
    PACE (principal analysis by conditional expectation): local linear smoothing of the mean and
    covariance, and scores by conditional expectation.

    Parameters
    ----------
    curves : array, DataFrame or LongCurves
        Wide, with a row for each curve and NaN for a gap; or long, with a row for each point. A
        frame with the columns `id`, `time` and `value` is taken as long.
    grid : array, optional
        The times of wide curves. By default the column labels if they are numbers, dates or
        durations, the last two in days; and otherwise even steps from 0 to 1.
    smooth : "auto" or bool
        True uses PACE for complete curves too, which suits noisy ones.
    bandwidth : float or pair of float, optional
        The Gaussian kernels' widths for the mean and the covariance, in units of time. By default
        from generalised cross-validation.

    Notes
    -----
    In R: ``fdapace::FPCA(Ly, Lt)``.

    References
    ----------
    Yao, F., Müller, H.-G. and Wang, J.-L. (2005). Functional data analysis for sparse
    longitudinal data. Journal of the American Statistical Association 100.

    Examples
    --------
    >>> from qavg import datasets
    >>> fpca(datasets.load_tecator().filter(like="nm")).n_components(0.99)
    2
    """
    read = reading.read(curves, grid)
    is_empty = read.sizes == 0
    if is_empty.any():
        raise DataError(
            f"These curves have no points: {reading.listed(read.ids[is_empty])}. Drop them."
        )
    return weighted_fpca(read, np.ones(len(read.ids)), smooth, bandwidth)


def weighted_fpca(
    curves: Curves, weights: Floats, smooth: Smooth, bandwidth: Bandwidths | None
) -> "FPCAResult":
    """`fpca` of curves that have been read and all have points, with a weight for each curve."""
    components = decompose(curves, weights, smooth, bandwidth)
    basis = CurveBasis(
        components=components,
        grid=curves.grid,
        columns=curves.columns,
        labelled=curves.labelled,
        origin=curves.origin,
    )
    return FPCAResult(_basis=basis, _scores=components.score(curves), _ids=curves.ids)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FPCAResult(OnOneThread):
    """The principal components of a set of curves."""

    _basis: CurveBasis
    _scores: Floats  # (curves, components)
    _ids: pd.Index

    @property
    def mean(self) -> pd.Series:
        """The mean curve."""
        return pd.Series(self._basis.components.mean, self._times, name="mean", copy=True)

    @property
    def eigenvalues(self) -> pd.Series:
        """The variance of each component."""
        return pd.Series(self._basis.components.values, self._names, name="eigenvalue", copy=True)

    @property
    def eigenfunctions(self) -> pd.DataFrame:
        """A column for each component, over the grid, with unit L² norm."""
        return pd.DataFrame(self._basis.components.functions, self._times, self._names, copy=True)

    @property
    def covariance(self) -> pd.DataFrame:
        """The covariance on the grid, from the positive components and without the noise."""
        functions = self._basis.components.functions
        points = len(functions)
        limits.require_memory(
            points**2 * limits.FLOAT, f"The covariance of {points:,} points", "Use eigenfunctions."
        )
        values = functions * self._basis.components.values @ functions.T
        return pd.DataFrame(values, self._times, self._times)

    @property
    def noise_variance(self) -> float:
        """The variance of the measurement error; 0 for curves that are not smoothed."""
        return self._basis.components.noise

    @property
    def rough_variance(self) -> float:
        """The curves' own variance that smoothing removed. The scores treat it as more noise."""
        return self._basis.components.roughness if self.bandwidth else 0.0

    @property
    def bandwidth(self) -> tuple[float, float] | None:
        """The bandwidths for the mean and for the covariance; None without smoothing."""
        return self._basis.components.bandwidths

    @property
    def scores(self) -> pd.DataFrame:
        """A row for each curve, and a column for each component."""
        return pd.DataFrame(self._scores, self._ids, self._names, copy=True)

    @property
    def fve(self) -> pd.Series:
        """The fraction of variance that the components up to each one explain."""
        values = self._basis.components.values
        return pd.Series(values.cumsum() / values.sum(), self._names, name="fve")

    def n_components(self, fve: float = 0.9) -> int:
        """The fewest components that explain this fraction of the variance."""
        return self._basis.components.count_for_fve(
            1.0 if fve == 1 else checks.fraction("fve", fve)
        )

    def transform(self, curves: Table | LongCurves, grid: Vector | None = None) -> pd.DataFrame:
        """The scores of new curves; NaN for one with no points."""
        new = self._basis.read(curves, grid)
        return pd.DataFrame(self._basis.components.score(new), new.ids, self._names)

    def reconstruct(
        self,
        curves: Table | LongCurves | None = None,
        grid: Vector | None = None,
        *,
        components: int | None = None,
    ) -> pd.DataFrame:
        """The fitted curves, or new ones, on the whole grid, from the first `components`."""
        scores = self.scores if curves is None else self.transform(curves, grid)
        used = slice(checks.optional_count("components", components, 0))
        fitted = self._basis.components
        values = scores.to_numpy()[:, used] @ fitted.functions[:, used].T
        return pd.DataFrame(values + fitted.mean, scores.index, self._times)

    def summary(self) -> Summary:
        """The components that explain 99% of the variance."""
        facts: Facts = [("Curves", len(self._ids)), ("Grid points", len(self._times))]
        method = "sample covariance"
        if self.bandwidth:
            facts.append(("Bandwidths", "{:.3g}, {:.3g}".format(*self.bandwidth)))
            facts.append(("Noise variance", self.noise_variance))
            method = "smoothing and conditional expectation"
        table = pd.concat([self.eigenvalues, self.fve], axis=1).head(self.n_components(_SHOWN))
        return Summary(
            title="Functional Principal Components",
            subtitle=f"By {method}",
            facts=facts,
            tables=[("", table)],
        )

    def plot(self, ax: "canvas.Panels | None" = None) -> canvas.Grid:
        """The mean, the first eigenfunctions and the variance explained; returns three Axes."""
        panels = canvas.panels(3, ax)
        canvas.axes(panels[0], "time", title="Mean").plot(self.mean)

        middle = canvas.axes(panels[1], "time", title="Eigenfunctions")
        for name, values in self.eigenfunctions.iloc[:, :_FUNCTIONS_DRAWN].items():
            middle.plot(values, label=name)
        canvas.legend(middle)

        last = canvas.axes(panels[2], "components", title="Variance explained")
        shown = self.fve.head(max(self.n_components(_SHOWN), _FEWEST_DRAWN))
        canvas.curve_with_choice(last, np.arange(len(shown)) + 1, shown, self.n_components(), "90%")
        return panels

    def __repr__(self) -> str:
        return f"<FPCAResult, {len(self._ids)} curves, {len(self._names)} components>"

    @property
    def _times(self) -> pd.Index:
        return pd.Index(self._basis.components.grid, name="time")

    @property
    def _names(self) -> list[str]:
        return [f"PC{j + 1}" for j in range(len(self._basis.components.values))]
