"""The bias that an effect for each of many short groups gives the slopes.

If ``y = a[group] + x'b + (1 + x'g) u``, the slopes at tau are ``b + g Q(tau)``, where Q is the
quantile function of u. With T rows a group, the fit has a mean of Q in place of Q(tau). A group's
loss bends where its rows of ranks k and k + 1 change places, for the two k next to T tau. That
happens at the quantile p with a density in proportion to ``f(Q(p)) * beta(p; k, T - k)``.

So the bias at T rows is known up to g, and a fit to half of each group tells g. Where the bias is
in proportion to 1 / T, that is the half-panel jackknife.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from qavg.core.arrays import Floats, Ints
from qavg.core.lazy import lazy
from qavg.core.lazy_scipy import special
from qavg.core.loss import normal_density
from qavg.core.parallel.runner import Runner
from qavg.data.design.design import Design
from qavg.exceptions import InferenceError
from qavg.inference.bootstrap import Statistic

BiasLaw: TypeAlias = Callable[[Ints], float]  # the bias for groups of these sizes, up to a factor

FEWEST_IN_HALF = 2  # rows of a group; a single one tells nothing of the slopes
_MEDIAN = 0.5
_ONE_END = 0.8
_POINTS = 2000  # in an integral over the quantiles
_MOST_SIZES = 25  # of groups, that stand for all
_LONG_TAIL = 0.8  # the shape of a lognormal whose upper tail is about as long as a t's with 3 df
_L_SKEWNESS = 0.48  # of a lognormal, for each unit of its shape
_NEGLIGIBLE = 0.02  # a bias of so many standard deviations of u, times g
_FURTHEST = 6.0  # times the gap between the halves and the whole; no correction reaches further
# In the search for a lag of the response.
_LOOKED_AT = 500  # rows
_MOST_COLUMNS = 100
_LONGEST_LAG = 4
_MOSTLY = 0.5  # of the responses are distinct
_OFTEN = 0.4  # of a lag's values are responses too; the first in each group is not
_RANDOM_SPLITS = 4
_MANY_ROWS = 50_000  # on more, one split has to do


class IncidentalBias(NamedTuple):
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


@dataclass(frozen=True, kw_only=True)
class ShortPanel:
    """The groups of a design that have an effect each."""

    design: Design
    groups: Ints  # (n,)
    times: Ints | None  # (n,): without them, halves are drawn at random
    law: BiasLaw
    fewest: int = FEWEST_IN_HALF  # rows of a group that the estimator needs

    def bias(
        self, statistic: Statistic, coef: Floats, tau: float, runner: Runner
    ) -> IncidentalBias | None:
        """That of the (k,) `coef`, which the statistic gives; None if it is negligible.

        The gap to the halves has about half the estimate's own error, and moves with it. Only one
        end of an interval can miss for that reason, so that end needs less than the whole sum.
        """
        sizes = self._sizes[self._sizes > 1]
        # With fewer groups than a group has rows beyond the quantile, the error dwarfs the bias.
        if not len(sizes) or len(sizes) * inverse_to_size(sizes) <= min(tau, 1 - tau):
            return None
        whole = self.law(sizes)
        gap = self.law(self._half(sizes)) - whole
        if abs(whole) < _FURTHEST * abs(gap):
            reach = max(whole / gap, 1.0)
        elif tau == _MEDIAN:
            return None
        else:
            raise InferenceError(
                f"With {sizes.mean():.3g} rows a group, the slopes at this quantile are those of "
                "one nearer the median, and nothing tells how far off that is. Fit a quantile "
                "nearer the median; se='boot' gives errors that ignore the bias."
            )
        of_halves = list(runner.map(statistic, self._halves(runner.random()), "halves"))
        gaps = np.nan_to_num(np.mean(of_halves, axis=0) - coef)  # 0 where a half cannot tell
        return IncidentalBias(size=reach * gaps, widening=_ONE_END * (1 + reach / 2))

    @lazy
    def _sizes(self) -> Ints:
        return np.bincount(self.groups)

    def _half(self, sizes: Ints) -> Ints:
        """Halves share a middle row, and a group that is too short for halves stays whole."""
        return np.asarray(np.minimum(np.maximum((sizes + 1) // 2, self.fewest), sizes))

    def _halves(self, random: np.random.Generator) -> list[Floats]:
        """For each half, 1 for its rows and 0 for the others."""
        n = len(self.design)
        if self.times is not None:
            orders = [self.times]
        elif _follows_its_lag(self.design, self.groups):
            orders = [np.arange(n)]
        else:
            places = np.argsort(self.design.own_order())
            splits = _RANDOM_SPLITS if n <= _MANY_ROWS else 1
            orders = [random.permutation(n)[places] for _ in range(splits)]
        sizes = self._sizes[self.groups]
        half = self._half(sizes)
        each = [places_within(self.groups, order) for order in orders]
        sides = [side for place in each for side in (place < half, place >= sizes - half)]
        return [side.astype(float) for side in sides]


def _follows_its_lag(design: Design, groups: Ints) -> bool:
    """Whether a column is an earlier row's response. Only halves in time show the bias of that.

    If the rows of a group are not in that order, the bias cannot be found.
    """
    responses = np.unique(design.response)
    if len(responses) < _MOSTLY * len(design):  # tied values would match by chance
        return False
    order = np.argsort(groups, kind="stable")
    looked_at = np.unique(np.linspace(0, len(design) - 1, _LOOKED_AT).astype(np.int64))
    columns = design.matrix.take(order[looked_at]).dense(range(len(design.names))[:_MOST_COLUMNS])
    nearest = responses[np.searchsorted(responses, columns).clip(max=len(responses) - 1)]
    lags = np.flatnonzero((nearest == columns).mean(axis=0) > _OFTEN)
    if not len(lags):
        return False
    earlier = [design.response[order[looked_at - step]] for step in range(1, _LONGEST_LAG + 1)]
    if max((own[:, None] == columns[:, lags]).mean(axis=0).max() for own in earlier) > _OFTEN:
        return True
    raise InferenceError(
        f"{design.listed(lags)} is a lag of the response, which biases fixed effects, and the rows "
        "are not in time order. Name their times with time=, and the units with by=."
    )


def places_within(groups: Ints, keys: Ints | Floats) -> Ints:
    """Each row's rank in its group, from 0."""
    sizes = np.bincount(groups)
    place = np.empty(len(groups), np.int64)
    starts = np.repeat(np.cumsum(sizes) - sizes, sizes)
    place[np.lexsort([keys, groups])] = np.arange(len(groups)) - starts
    return place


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
