"""`Distribution`: each row's conditional distribution, from its predicted quantiles.

The class checks arguments and labels results, and `QuantileFunctions` does the arithmetic. The
functions after it serve `MultiResult` and the evaluations: `expected_shortfall` from the quantiles
of one tail, and `without_levels` for a censored fit that does not identify every quantile.

A "level" is the probability of a quantile, such as 0.05. A quantile is "unidentified" if censoring
hides it, so that its fit is NaN. `covers_both_sides` tells whether the levels suffice for a mean,
and `probabilities_below` gives P(Y < y).
"""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, overload

import numpy as np
import pandas as pd

from qavg.core import checks, limits
from qavg.core.arrays import Floats, Mask
from qavg.core.random import independent_rng
from qavg.core.threads import OnOneThread
from qavg.core.types import Quantile, Quantiles, Vector
from qavg.data.building.specification import refuse_reordered
from qavg.exceptions import ArgumentError, DataError, InferenceError
from qavg.results.by_quantile import SAME_TAU
from qavg.results.distribution.quantile_functions import QuantileFunctions, smooth_pdf
from qavg.results.plots import canvas, fan

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_WIDEST_TAIL = 0.25  # with more left beyond the last quantile, a mean is mostly extrapolation
_COPIES = 8  # the arrays of an answer's size that exist at once, for the check of memory
_MOST_PLOTTED = 10  # rows whose densities one plot may show
_PLOTTED = (0.002, 0.998)  # the quantiles between which a density is drawn
_WHOLE = (0.0, 1.0)  # the range of probabilities of a distribution that is identified everywhere
_PLOT_POINTS = 300
_LEAST_LEVEL = 2.0**-53  # in place of a random 0, whose quantile is infinite


class Distribution(OnOneThread):
    """The distribution of the response in each of some rows, from its quantiles.

    Each row's quantiles are sorted, so they never cross. Between them, the quantile function is
    linear in log(p) below the median, and in log(1 - p) above. Beyond the outermost ones it goes on
    in that way, so the tails are exponential. A tail's scale comes from the quantiles in its outer
    5%, or else from the last two. Equal quantiles put a point mass at their value.

    Parameters
    ----------
    quantiles : DataFrame
        A column a quantile, under its level, as from `predict` or `forecast` at several quantiles.
        A fit's own `distribution` passes its predictions.

    Notes
    -----
    In R: ``predict(rq(y ~ x, tau = -1), new, type = "Fhat")``, and ``"Qhat"`` and ``"fhat"``.

    Examples
    --------
    >>> from qavg import datasets, rq
    >>> fits = rq("foodexp ~ income", datasets.load_engel(), tau=np.arange(1, 20) / 20)
    >>> spending = fits.distribution({"income": [500, 1000]})
    >>> spending.cdf(400).round(2).tolist()
    [0.88, 0.02]
    """

    def __init__(self, quantiles: pd.DataFrame) -> None:
        if not isinstance(quantiles, pd.DataFrame) or quantiles.shape[1] < 2:
            raise ArgumentError(
                "A distribution needs predictions at two or more quantiles, in a frame with a "
                "column for each. Fit a grid, such as tau=np.arange(1, 100) / 100."
            )
        levels = np.array(checks.quantiles(quantiles.columns))
        order = np.argsort(levels)
        values = _numbers("quantiles", quantiles)[:, order]
        if np.isinf(values).any():
            raise DataError("Some quantiles are infinite; drop those rows or columns.")
        self._levels: list[float] = levels[order].tolist()
        self._index = quantiles.index
        self._functions = QuantileFunctions.through(levels[order], values)
        self._identified = _WHOLE  # the range of probabilities that the data identify

    @property
    def quantiles(self) -> pd.DataFrame:
        """The sorted quantiles that it passes through, with a column for each."""
        levels = pd.Index(self._levels, name="tau")
        return pd.DataFrame(self._functions.values, self._index, levels, copy=True)

    @overload
    def quantile(self, p: Quantile) -> pd.Series: ...
    @overload
    def quantile(self, p: Quantiles) -> pd.DataFrame: ...
    def quantile(self, p: Quantile | Quantiles) -> pd.Series | pd.DataFrame:
        """Each row's p-quantile; for a sequence, a frame with a column for each."""
        requested = checks.listed("p", p) if checks.is_sequence(p) else [p]
        levels = np.array([checks.fraction("p", level) for level in requested])
        self._require_memory(len(levels))
        values = self._functions.quantile(levels[None])
        values = np.where(self._is_identified(levels), values, np.nan)
        if checks.is_sequence(p):
            return pd.DataFrame(values, self._index, pd.Index(levels, name="tau"))
        return self._by_row(values[:, 0], "quantile")

    def cdf(self, y: Vector | float) -> Any:
        """The chance of a response of at most y.

        `y` is one number, or one for each row, and the answer is a Series by row. For a frame with
        each of some values in every row, give a list within a list: ``cdf([[0, 1, 2]])``.
        """
        return self._evaluate(y, self._functions.cdf, "cdf")

    def pdf(self, y: Vector | float, *, smooth: bool = False) -> Any:
        """The density at y, which is given as for `cdf`.

        It is the slope of `cdf`, so it has a step at each fitted quantile, and leaves out the
        point mass where several are equal. With many quantiles fitted on few rows, those steps
        are mostly noise; `smooth` evens them out with a Gaussian kernel.
        """
        if checks.flag("smooth", smooth):
            return self._evaluate(y, partial(smooth_pdf, self._functions), "pdf")
        return self._evaluate(y, self._functions.pdf, "pdf")

    def mean(self) -> pd.Series:
        """Each row's mean."""
        self._require_whole("The mean")
        return self._by_row(self._functions.mean(), "mean")

    def expected_shortfall(self, p: Quantile = 0.05) -> pd.Series:
        """Each row's mean beyond its p-quantile: below it, or above it if p > 0.5."""
        level = checks.fraction("p", p)
        end = 1.0 if level > 0.5 else 0.0  # of the tail
        if not self._is_identified(np.array([level, end])).all():
            raise _unidentified("The expected shortfall")
        if level > 0.5:
            means = -self._functions.mirrored().lower_mean(1 - level)
        else:
            means = self._functions.lower_mean(level)
        return self._by_row(means, "expected_shortfall")

    def sample(self, n: int = 1, seed: int = 0) -> pd.DataFrame:
        """n independent draws for each row, with a column a draw."""
        count = checks.repeats("n", n)
        self._require_memory(count)
        self._require_whole("A sample")
        levels = independent_rng(checks.count("seed", seed, 0)).random((len(self), count))
        draws = self._functions.quantile(np.maximum(levels, _LEAST_LEVEL))
        return pd.DataFrame(draws, self._index, pd.RangeIndex(count, name="draw"))

    def crps(self, y: Vector | float) -> Any:
        """The continuous ranked probability score of the response y, given as for `cdf`.

        It is twice the mean check loss over all quantiles, in the response's units; lower is
        better.
        """
        self._require_whole("The CRPS")
        return self._evaluate(y, self._functions.crps, "crps")

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """The smooth density of each row, for up to ten rows; returns the Axes."""
        known = self.quantile(np.clip(_PLOTTED, *self._identified)).dropna().to_numpy()
        if not len(known) or len(self) > _MOST_PLOTTED:
            raise ArgumentError(
                f"This draws 1 to {_MOST_PLOTTED} complete rows, and there are {len(self)}, of "
                f"which {len(known)} are complete. Give distribution() a few as `newdata`, or use "
                "plot_fan()."
            )
        y = np.linspace(known.min(), known.max(), _PLOT_POINTS)
        ax = canvas.axes(ax, y="density")
        for row, density in zip(self._index, smooth_pdf(self._functions, y[None]), strict=True):
            ax.plot(y, density, label=canvas.text(_row_label(self._index, row)))
        canvas.legend(ax)
        return ax

    def plot_fan(self, history: pd.Series | None = None, ax: "Axes | None" = None) -> "Axes":
        """A fan chart of the rows' quantiles; returns its Axes.

        With `history`, the series up to these forecasts, the fan opens from its last value.
        """
        if history is None:
            return fan.along(canvas.axes(ax), self.quantiles, None, None, None)
        if not isinstance(history, pd.Series):
            raise ArgumentError("`history` must be a Series of the response, such as data['y'].")
        return fan.after(ax, history, self.quantiles)

    def __len__(self) -> int:
        return len(self._index)

    def __repr__(self) -> str:
        span = f"{self._levels[0]:g} to {self._levels[-1]:g}"
        return f"<Distribution of {len(self)} rows, from {len(self._levels)} quantiles, {span}>"

    def _is_identified(self, probabilities: Floats) -> Mask:
        lowest, highest = self._identified
        return (probabilities >= lowest - SAME_TAU) & (probabilities <= highest + SAME_TAU)

    def _where_identified(self, function: Callable[[Floats], Floats], y: Floats) -> Floats:
        """`function(y)`, with NaN where y lies in a tail that the data do not identify."""
        if self._identified == _WHOLE:
            return function(y)
        return np.where(self._is_identified(self._functions.cdf(y)), function(y), np.nan)

    def _evaluate(
        self, y: Vector | float, function: Callable[[Floats], Floats], name: str
    ) -> pd.Series | pd.DataFrame:
        """Apply a function of (n, k) or (1, k) values to the user's y, and label the answer.

        One number, or one for each row, gives a Series called `name`. A table of them gives a
        frame.
        """
        function = partial(self._where_identified, function)
        refuse_reordered(y, self._index, "y")
        values = _numbers("y", y)
        if values.shape in ((), (len(self),)):
            return self._by_row(function(values.reshape(-1, 1))[:, 0], name)
        if values.ndim == 1 and len(self) == 1:
            values = values[None]
        if values.ndim != 2 or len(values) not in (1, len(self)):
            raise DataError(
                f"y must be one number, or one for each of the {len(self)} rows, but its shape is "
                f"{values.shape}. For the same values in every row, give a list within a list, as "
                f"in {name}([[0, 1, 2]])."
            )
        self._require_memory(values.shape[1])
        columns = pd.Index(values[0], name="y") if len(values) == 1 else None
        return pd.DataFrame(function(values), self._index, columns)

    def _by_row(self, values: Floats, name: str) -> pd.Series:
        return pd.Series(values, self._index, name=name)

    def _require_memory(self, count: int) -> None:
        """Refuse `count` values for each row if they would not fit in memory."""
        limits.require_memory(
            _COPIES * len(self) * count * limits.FLOAT,
            f"{count:,} values for each of {len(self):,} rows",
            "Ask for fewer, or take fewer rows at a time.",
        )

    def _require_whole(self, what: str) -> None:
        """Refuse to compute `what` unless the quantiles reach well into both tails."""
        if self._identified != _WHOLE:
            raise _unidentified(what)
        if not covers_both_sides(self._levels):
            raise InferenceError(
                f"{what} needs the whole distribution, but the quantiles reach only from "
                f"{self._levels[0]:g} to {self._levels[-1]:g}. Fit some in both tails."
            )


def expected_shortfall(quantiles: pd.DataFrame, tau: float) -> pd.Series:
    """Each row's mean beyond its tau-quantile. `quantiles` has a column for each quantile.

    Only the quantiles at tau and beyond it are used, and all of them set the scale of the tail.
    """
    levels = quantiles.columns.to_numpy(float)
    is_upper = tau > 0.5
    tails = 1 - levels if is_upper else levels
    edge = min(tau, 1 - tau)
    used = np.argsort(tails)[: (tails < edge + SAME_TAU).sum()]
    if len(used) < 2 or tails[used[-1]] < edge - SAME_TAU:
        beyond = [edge * share for share in (0.2, 0.5, 1)]
        example = [round(1 - tail if is_upper else tail, 10) for tail in beyond]
        raise ArgumentError(f"This needs fits at tau and beyond it, such as tau={example}.")

    side = -1 if is_upper else 1  # an upper tail is mirrored
    fitted = side * quantiles.to_numpy()[:, used]
    edge = tails[used[-1]]
    mean = QuantileFunctions.through(tails[used], fitted, tail=edge).lower_mean(edge)
    # If the quantiles cross, keep the shortfall at least as far out as the prediction at tau.
    severe = np.minimum(mean, fitted[:, -1])
    return pd.Series(side * severe, quantiles.index, name="expected_shortfall")


def without_levels(quantiles: pd.DataFrame, unidentified: list[float]) -> Distribution:
    """The `Distribution` through the columns of `quantiles` other than the `unidentified` ones.

    It is not extrapolated into a tail in which some quantiles are unidentified.
    """
    distribution = Distribution(quantiles.drop(columns=unidentified))
    known = np.setdiff1d(quantiles.columns, unidentified)
    lowest = float(known.min())
    highest = float(known.max())
    distribution._identified = (
        lowest if min(unidentified) < lowest else 0.0,
        highest if max(unidentified) > highest else 1.0,
    )
    return distribution


def covers_both_sides(levels: list[float]) -> bool:
    """Whether the quantiles reach 0.25 and 0.75, as a mean, a sample or a CRPS needs."""
    return max(min(levels), 1 - max(levels)) < _WIDEST_TAIL + SAME_TAU


def probabilities_below(distribution: Distribution, y: Floats) -> Floats:
    """The (n,) probabilities P(Y < y), which leave out any mass at each row's y itself."""
    mirrored = distribution._functions.mirrored()
    return 1 - mirrored.cdf(-y[:, None])[:, 0]


def _numbers(name: str, values: object) -> Floats:
    """The argument called `name` as an array of floats."""
    try:
        if isinstance(values, pd.Series | pd.DataFrame):
            return np.asarray(values.to_numpy(float, na_value=np.nan))
        return np.asarray(values, float)
    except (TypeError, ValueError):
        raise DataError(f"`{name}` must hold numbers; convert it.") from None


def _row_label(index: pd.Index, row: object) -> str:
    """A row's name in a legend. A number gets the index's name in front of it."""
    if isinstance(row, pd.Timestamp) and row == row.normalize():
        return str(row.date())
    is_number = index.dtype.kind in "iuf"
    return canvas.abridge(f"{index.name or 'row'} {row}" if is_number else row)


def _unidentified(what: str) -> InferenceError:
    return InferenceError(
        f"{what} needs quantiles that the data do not identify. To assume an exponential tail "
        "beyond the others, use Distribution(fit.distribution(newdata).quantiles)."
    )
