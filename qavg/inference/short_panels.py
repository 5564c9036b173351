"""The bias that an effect for each of many short groups gives the slopes.

If ``y = a[group] + x'b + (1 + x'g) u``, the slopes at tau are ``b + g Q(tau)``, where Q is the
quantile function of u. With T rows a group, the fit has a mean of Q in place of Q(tau). A group's
loss bends where its rows of ranks k and k + 1 change places, for the two k next to T tau. That
happens at the quantile p with a density in proportion to ``f(Q(p)) * beta(p; k, T - k)``.

So the bias at T rows is known up to g, and a fit to half of each group tells g. Where the bias is
in proportion to 1 / T, that is the half-panel jackknife.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

import numpy as np

from qavg.core.arrays import Floats, Ints
from qavg.core.deferred import special
from qavg.core.loss import normal_density
from qavg.data.design import Design
from qavg.exceptions import InferenceError

BiasLaw: TypeAlias = Callable[[Ints], float]  # the bias for groups of these sizes, up to a factor

_POINTS = 2000  # in an integral over the quantiles
_MOST_SIZES = 25  # of groups, that stand for all
_LONG_TAIL = 0.8  # the shape of a lognormal whose upper tail is about as long as a t's with 3 df
_L_SKEWNESS = 0.48  # of a lognormal, for each unit of its shape
_NEGLIGIBLE = 0.02  # a bias of so many standard deviations of u, times g
_FURTHEST = 6.0  # times the gap between the halves and the whole; no correction reaches further
_RANDOM_SPLITS = 4
_MANY_ROWS = 50_000  # on more, one split has to do


class Bias(NamedTuple):
    """Of a fit's k coefficients."""

    size: Floats  # (k,)
    widening: float  # of their standard errors, once it is corrected


def quantile_bias(sizes: Ints, tau: float, shape: float) -> float:
    """The bias over g, if u is lognormal. A shape of 0 is the normal; below, mirrored."""
    chances = (np.arange(_POINTS) + 0.5) / _POINTS
    z = special.ndtri(chances)
    log_density = np.log(normal_density(z)) - shape * z

    def quantile(normal: Floats | float) -> Floats:
        return np.asarray(normal * special.exprel(shape * normal))

    def mean_quantile(rows: int) -> float:
        rank = np.clip(rows * tau, 1, rows - 1)
        bends = np.zeros(_POINTS)
        for k in {int(np.floor(rank)), int(np.ceil(rank))}:
            log_beta = (k - 1) * np.log(chances) + (rows - k - 1) * np.log1p(-chances)
            log_beta -= special.betaln(k, rows - k)
            bends += (1 - abs(rank - k)) * np.exp(log_beta + log_density)
        return float(np.average(quantile(z), weights=bends))

    # A group tells of the slopes by all its rows but one.
    ordered = np.sort(sizes[sizes > 1])
    shares = np.cumsum(ordered - 1) / np.sum(ordered - 1)
    typical = ordered[np.searchsorted(shares, (np.arange(_MOST_SIZES) + 0.5) / _MOST_SIZES)]
    distinct, counts = np.unique(typical, return_counts=True)
    fitted = np.average([mean_quantile(rows) for rows in distinct], weights=counts)
    return float(fitted - quantile(special.ndtri(tau)))


def in_a_long_tail(tau: float, sizes: Ints) -> float:
    """The `BiasLaw` of quantile effects at its worst, on the long side of skewed errors."""
    return quantile_bias(sizes, max(tau, 1 - tau), _LONG_TAIL)


def inverse_to_size(sizes: Ints) -> float:
    """The usual `BiasLaw` of fixed effects."""
    several = sizes[sizes > 1]
    return float(np.average(1 / several, weights=several - 1))


def is_negligible(groups: Ints, tau: float) -> bool:
    """With fewer groups than a group has rows beyond the quantile, the error dwarfs the bias."""
    sizes = np.bincount(groups)
    sizes = sizes[sizes > 1]
    return bool(len(sizes) <= min(tau, 1 - tau) / inverse_to_size(sizes))


def reach(groups: Ints, fewest: int, law: BiasLaw) -> float:
    """The bias of the whole, in gaps between the halves' estimate and the whole's; at least 1."""
    sizes = np.bincount(groups)
    whole = law(sizes)
    gap = law(_half_sizes(sizes, fewest)) - whole
    if abs(whole) > _FURTHEST * abs(gap):
        raise InferenceError(
            f"With {sizes[sizes > 1].mean():.3g} rows a group, the slopes at this quantile are "
            "those of one nearer the median, and nothing tells how far off that is. Fit a quantile "
            "nearer the median; se='cluster' gives errors that ignore the bias."
        )
    return max(whole / gap, 1.0)


def _half_sizes(sizes: Ints, fewest: int) -> Ints:
    """Halves share a middle row, and a group that is too short for halves stays whole."""
    return np.asarray(np.minimum(np.maximum((sizes + 1) // 2, fewest), sizes))


def halves(
    design: Design, groups: Ints, times: Ints | None, fewest: int, random: np.random.Generator
) -> Iterator[Ints]:
    """The rows of each group's earlier and later half; without `times`, of some random halves."""
    orders = [times]
    if times is None:
        places = np.argsort(design.own_order())
        splits = _RANDOM_SPLITS if len(design) <= _MANY_ROWS else 1
        orders = [random.permutation(len(design))[places] for _ in range(splits)]
    sizes = np.bincount(groups)
    half = _half_sizes(sizes, fewest)[groups]
    for order in orders:
        assert order is not None
        place = places_within(groups, order)
        yield np.flatnonzero(place < half)
        yield np.flatnonzero(place >= sizes[groups] - half)


def places_within(groups: Ints, keys: Ints | Floats) -> Ints:
    """Each row's rank in its group, from 0."""
    sizes = np.bincount(groups)
    place = np.empty(len(groups), np.int64)
    starts = np.repeat(np.cumsum(sizes) - sizes, sizes)
    place[np.lexsort([keys, groups])] = np.arange(len(groups)) - starts
    return place


def extrapolated(coef: Floats, of_halves: Floats, reach: float) -> Bias:
    """From the (halves, k) coefficients. One that some half cannot estimate is not corrected.

    The gap to the halves has about half the estimate's own error, and moves with it. But only one
    end of an interval can miss for that reason, so three quarters of the sum are enough.
    """
    gap = np.nan_to_num(of_halves.mean(axis=0) - coef)
    return Bias(size=reach * gap, widening=0.75 * (1 + reach / 2))


def jackknife_overshoots(groups: Ints, resid: Floats, tau: float) -> bool:
    """Whether the half-panel jackknife would leave a larger bias than it found."""
    sizes = np.bincount(groups)
    shape = float(np.clip(_l_skewness(groups, resid) / _L_SKEWNESS, -1, 1))
    whole = quantile_bias(sizes, tau, shape)
    of_halves = quantile_bias(np.concatenate([sizes // 2, (sizes + 1) // 2]), tau, shape)
    return abs(2 * whole - of_halves) > abs(whole) + _NEGLIGIBLE


def _l_skewness(groups: Ints, resid: Floats) -> float:
    """Hosking's (1990), pooled over the groups of three rows or more, whatever their levels."""
    size = np.bincount(groups)[groups]
    is_used = size > 2
    below = places_within(groups, resid)[is_used]
    above = size[is_used] - 1 - below
    others = below + above
    spread = resid[is_used] @ ((below - above) / others)
    skew = below * (below - 1) - 4 * below * above + above * (above - 1)
    return float(resid[is_used] @ (skew / others / (others - 1)) / spread) if spread > 0 else 0.0
