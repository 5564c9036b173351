"""Transforms of numbers that learn from the data: scale(), poly(), cut() and their relatives.

Each function takes the training column, with R's arguments, and returns the `Transform` to apply to
any column. `NUMERIC_TRANSFORMS` lists them by name, together with those of `splines`. The
protocol `Transform` is in `base`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Literal

import numpy as np

from qavg.core.arrays import Floats
from qavg.core.stored import stored
from qavg.formula.functions import splines
from qavg.formula.functions.base import Transform
from qavg.formula.functions.splines import checked_size, observed_values
from qavg.frames.values import BasisColumns, Contrast, Factor, Level, Variable

_MARGIN = 1000  # R's cut() moves the outer breaks out by one part in so many of the range


@stored("scale")
@dataclass(frozen=True)
class _Affine:
    """The transform ``(x - centre) / spread``."""

    centre: float
    spread: float

    def apply(self, x: Floats) -> Floats:
        return (x - self.centre) / self.spread


def scale(
    x: Floats, center: bool | float = True, scale: bool | float = True, ddof: int = 1
) -> _Affine:
    """R's scale(). `center` and `scale` are each TRUE to estimate it, FALSE or a number.

    The estimated scale is the root mean square about the centre, with the divisor n - ddof.
    """
    x = observed_values(x)
    if scale is not False and scale is not True and not scale > 0:
        raise ValueError("scale must be TRUE, FALSE or a positive number")
    centre = x.mean() if center is True else float(center)
    rms = np.sqrt(((x - centre) ** 2).sum() / max(len(x) - ddof, 1))
    divisor = rms if scale is True else float(scale)
    # A constant column stays constant, to be dropped like any other.
    return _Affine(centre, divisor or 1.0)


def center(x: Floats) -> _Affine:
    return scale(x, scale=False)


def standardize(x: Floats, center: bool = True, rescale: bool = True, ddof: int = 0) -> _Affine:
    """patsy's standardize(), whose standard deviation is about the mean even if not centred."""
    full = scale(x, center=True, scale=rescale, ddof=ddof)
    return _Affine(full.centre * center, full.spread)


@stored("polynomial")
@dataclass(frozen=True)
class _Polynomial:
    """A polynomial basis, by a three-term recurrence from P[-1] = 0 and P[0] = 1.

        P[d + 1](x) = (x - shifts[d]) * P[d](x) - drags[d] * P[d - 1](x)

    Column d is ``P[d + 1] / norms[d]``. Each field is (degree,). With zero shifts and drags, the
    columns are plain powers.
    """

    shifts: Floats
    drags: Floats
    norms: Floats

    def apply(self, x: Floats) -> BasisColumns:
        columns = [np.zeros(len(x)), np.ones(len(x))]
        for shift, drag in zip(self.shifts, self.drags, strict=True):
            columns.append((x - shift) * columns[-1] - drag * columns[-2])
        return BasisColumns(np.column_stack(columns[2:]) / self.norms)


def poly(x: Floats, degree: int = 1, raw: bool = False) -> _Polynomial:
    """R's poly(): polynomials of degree 1 to `degree`, orthonormal on x unless `raw`."""
    degree = checked_size("degree", degree, 1)
    x = observed_values(x)
    if raw:
        return _Polynomial(shifts=np.zeros(degree), drags=np.zeros(degree), norms=np.ones(degree))
    distinct = len(np.unique(x))
    if degree >= distinct:
        raise ValueError(f"degree must be below the number of distinct values, {distinct}")
    return _orthogonal(x, degree)


def _orthogonal(x: Floats, degree: int) -> _Polynomial:
    """The polynomials that are orthonormal on these values, by the Stieltjes procedure."""
    shifts = np.zeros(degree)
    drags = np.zeros(degree)
    norms = np.ones(degree)
    previous = np.zeros(len(x))
    current = np.ones(len(x))
    for d in range(degree):
        shifts[d] = x @ current**2 / (current @ current)
        if d:
            drags[d] = current @ current / (previous @ previous)
        previous, current = current, (x - shifts[d]) * current - drags[d] * previous
        norms[d] = np.sqrt(current @ current)
    return _Polynomial(shifts=shifts, drags=drags, norms=norms)


@stored("bins")
@dataclass(frozen=True)
class _Cut:
    """The transform that assigns each value to a bin; one outside the breaks is missing."""

    breaks: Floats  # (bins + 1,): rising
    labels: list[Level] | None  # None for the bins' numbers
    right: bool  # whether a bin includes its upper break, and not its lower
    closed: bool  # whether both outer breaks are included
    ordered: bool  # whether the result is an ordered factor

    def apply(self, x: Floats) -> Factor | Floats:
        breaks = self.breaks.astype(x.dtype)  # a float32 0.2 is on the break at 0.2
        bins = len(breaks) - 1
        codes = np.searchsorted(breaks, x, "left" if self.right else "right") - 1
        if self.closed:
            codes[x == breaks[0]] = 0
            codes[x == breaks[-1]] = bins - 1
        codes[codes == bins] = -1  # above the last break, or NaN; -1 is a factor's missing code
        if self.labels is None:
            return np.where(codes < 0, np.nan, codes + 1.0)
        contrast = Contrast("poly" if self.ordered else "treatment")
        factor = Factor(codes, self.labels, contrast=contrast, ordered=self.ordered)
        return factor.relabel(self.labels)  # merges bins that have the same label


def cut(
    x: Floats,
    breaks: float | list[float],
    labels: list[Level] | Literal[False] | None = None,
    include_lowest: bool = False,
    right: bool = True,
    dig_lab: int = 3,
    ordered_result: bool = False,
) -> _Cut:
    """R's cut(). With ``labels=FALSE`` it gives the bins' numbers from 1, and not a factor."""
    edges = _edges(x, breaks)
    if labels is None:
        labels = _bin_names(edges, right, checked_size("dig.lab", dig_lab, 1))
    elif labels is not False and (not isinstance(labels, list) or len(labels) != len(edges) - 1):
        raise ValueError(f"labels must be FALSE, or one for each of the {len(edges) - 1} bins")
    return _Cut(
        breaks=edges,
        labels=labels or None,
        right=right,
        closed=include_lowest,
        ordered=bool(ordered_result),
    )


def _edges(x: Floats, breaks: float | list[float]) -> Floats:
    """The breaks in rising order. A single number asks for so many bins of equal width."""
    if np.size(breaks) == 1:
        x = observed_values(x).astype(float)
        bins = checked_size("breaks", np.ravel(breaks)[0].item(), 2)
        requested = np.linspace(x.min(), x.max(), bins + 1)
        requested[[0, -1]] += np.array([-1, 1]) * np.ptp(x) / _MARGIN
    else:
        requested = np.asarray(breaks, float)
    edges = np.unique(requested)
    if len(edges) < max(len(requested), 2) or np.isnan(edges).any():
        raise ValueError("it needs two or more distinct breaks")
    return edges


def _bin_names(edges: Floats, right: bool, digits: int) -> list[Level]:
    """Labels such as "(0,1.5]", with more than `digits` digits if the edges need them to differ."""
    ends = [f"{edge:.{digits}g}" for edge in edges]
    if len(set(ends)) < len(ends):
        return _bin_names(edges, right, digits + 1)
    form = "({},{}]" if right else "[{},{})"
    return [form.format(low, high) for low, high in pairwise(ends)]


NUMERIC_TRANSFORMS: dict[str, Callable[..., Transform[Floats] | Transform[Sequence[Variable]]]] = {
    "scale": scale,
    "center": center,
    "standardize": standardize,
    "poly": poly,
    "cut": cut,
    "bs": splines.bs,
    "ns": splines.ns,
    "cr": partial(splines.cubic, False),
    "cs": partial(splines.cubic, False),
    "cc": partial(splines.cubic, True),
    "te": splines.te,
}
