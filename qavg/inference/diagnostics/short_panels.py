"""The incidental parameter bias: what an effect for each of many short groups does to the slopes.

Let ``y = a[group] + x'b + (1 + x'g) u``, with effects a, regressors x and an error u. The slopes at
tau are ``b + g Q(tau)``, where Q is the quantile function of u. With T rows a group, the fit has a
weighted mean of Q in place of Q(tau). A group's loss has a kink where its rows of ranks k and k + 1
change places, for the two k next to T tau. That happens at the quantile p with a density in
proportion to ``f(Q(p)) * beta(p; k, T - k)``, where f is the density of u, and beta that of the
beta distribution.

So the bias at T rows is known up to g (`quantile_bias`), and a fit to half of each group tells g
(`ShortPanel.bias`, where to start). Where the bias is in proportion to 1 / T, that is the
half-panel jackknife of Dhaene and Jochmans (2015).

The rest of the file has the laws by which the bias depends on T (`BiasLaw`), the search for a
lagged response, which decides how groups are halved, and `jackknife_overshoots`.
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

# Maps the sizes of the groups to the bias, up to a factor that does not depend on them.
BiasLaw: TypeAlias = Callable[[Ints], float]

FEWEST_IN_HALF = 2  # rows in half a group; a single row tells nothing of the slopes
_MEDIAN = 0.5
_ONE_END = 0.8  # a factor on the widening; see `ShortPanel.bias`
_POINTS = 2000  # grid points in an integral over the quantiles
_MOST_SIZES = 25  # `quantile_bias` averages over so many quantiles of the group sizes
_LONG_TAIL = 0.8  # the shape of a lognormal whose upper tail is about as long as a t's with 3 df
_L_SKEWNESS = 0.48  # the L-skewness of a lognormal, for each unit of its shape
_NEGLIGIBLE = 0.02  # a difference of this size between values of `quantile_bias` is ignored
_MAX_EXTRAPOLATION = 6.0  # the largest bias, as a multiple of the gap between halves and whole
# In the search for a lag of the response.
_SAMPLED_ROWS = 500  # rows that are compared
_MOST_COLUMNS = 100  # columns that are checked
_LONGEST_LAG = 4
_MOSTLY = 0.5  # at least this share of the responses must be distinct
# A column is a lag if over this share of its values are responses. That is not all of them, since
# the lag in each group's first row comes from before the sample.
_OFTEN = 0.4
# Without times, the gap is averaged over so many random splits into halves.
_RANDOM_SPLITS = 4
_MANY_ROWS = 50_000  # on more rows, there is only one split


class IncidentalBias(NamedTuple):
    """The estimated bias of a fit's k coefficients."""

    estimate: Floats  # (k,): the amount to subtract from the coefficients
    widening: float  # the corrected coefficients' standard errors, over the plain ones


@dataclass(frozen=True, kw_only=True)
class ShortPanel:
    """A design with an effect for each group, whose bias is estimated from halves of the groups."""

    design: Design
    groups: Ints  # (n,): each row's group
    times: Ints | None  # (n,): each row's rank in time; if None, halves are drawn at random
    law: BiasLaw
    fewest: int = FEWEST_IN_HALF  # rows of a group that the estimator needs

    def bias(
        self, statistic: Statistic, coef: Floats, tau: float, runner: Runner
    ) -> IncidentalBias | None:
        """Estimate the bias of the (k,) `coef`; None if it is negligible.

        `statistic` refits the coefficients on half of each group's rows, given as 0/1 multipliers
        of the rows' weights. The gap is the halves' mean estimate less `coef`. With B for the
        `law`, the bias is the gap times a factor, the larger of 1 and ``B(T) / (B(T/2) - B(T))``.
        If halving hardly changes B, the gap cannot reveal the bias. That raises an
        `InferenceError`, except at the median, where the bias is taken as negligible.

        The gap has about half the standard error of `coef`, and is correlated with it. So the
        corrected estimate has up to ``1 + factor / 2`` times that error. The widening is somewhat
        less, since an interval also spans the uncorrected estimate, and the extra noise can make
        only one of its limits miss.
        """
        sizes = self._sizes[self._sizes > 1]
        # With fewer groups than a group has rows beyond the quantile, the error dwarfs the bias.
        if not len(sizes) or len(sizes) * inverse_size_bias(sizes) <= min(tau, 1 - tau):
            return None
        whole = self.law(sizes)
        gap = self.law(self._half_sizes(sizes)) - whole
        if abs(whole) < _MAX_EXTRAPOLATION * abs(gap):
            factor = max(whole / gap, 1.0)
        elif tau == _MEDIAN:
            return None
        else:
            raise InferenceError(
                f"With {sizes.mean():.3g} rows a group, the slopes at this quantile are those of "
                "one nearer the median, and nothing tells how far off that is. Fit a quantile "
                "nearer the median; se='boot' gives errors that ignore the bias."
            )
        of_halves = list(runner.map(statistic, self._half_indicators(runner.random()), "halves"))
        gaps = np.nan_to_num(np.mean(of_halves, axis=0) - coef)  # 0 where a half cannot tell
        return IncidentalBias(estimate=factor * gaps, widening=_ONE_END * (1 + factor / 2))

    @lazy
    def _sizes(self) -> Ints:
        return np.bincount(self.groups)

    def _half_sizes(self, sizes: Ints) -> Ints:
        """The rows in half of each group: rounded up, at least `fewest`, and at most all."""
        return np.asarray(np.minimum(np.maximum((sizes + 1) // 2, self.fewest), sizes))

    def _half_indicators(self, random: np.random.Generator) -> list[Floats]:
        """For each half of each split, (n,) multipliers that are 1 in its rows and otherwise 0.

        Unlike the jackknife's halves, these overlap if a group is short or has a middle row.
        """
        n = len(self.design)
        if self.times is not None:
            orders = [self.times]
        elif _has_lagged_response(self.design, self.groups):
            orders = [np.arange(n)]
        else:
            # Rank the rows by their values, so that shuffling the data changes no split.
            places = np.argsort(self.design.canonical_order())
            splits = _RANDOM_SPLITS if n <= _MANY_ROWS else 1
            orders = [random.permutation(n)[places] for _ in range(splits)]
        sizes = self._sizes[self.groups]
        half = self._half_sizes(sizes)
        ranks = [ranks_within(self.groups, order) for order in orders]
        sides = [side for rank in ranks for side in (rank < half, rank >= sizes - half)]
        return [side.astype(float) for side in sides]


def quantile_bias(sizes: Ints, tau: float, shape: float) -> float:
    """The bias of a slope at `tau`, divided by g, for groups of these `sizes`.

    The error is ``u = (exp(shape * z) - 1) / shape`` for a standard normal z. So it is lognormal
    for a positive shape, normal for 0, and a mirrored lognormal for a negative one.
    """
    # A grid of the quantiles p in the module's formula.
    levels = (np.arange(_POINTS) + 0.5) / _POINTS
    z = special.ndtri(levels)
    log_density = np.log(normal_density(z)) - shape * z

    def quantile(normal: Floats | float) -> Floats:
        return np.asarray(normal * special.exprel(shape * normal))

    def mean_quantile(rows: int) -> float:
        rank = np.clip(rows * tau, 1, rows - 1)
        kink_density = np.zeros(_POINTS)
        for k in {int(np.floor(rank)), int(np.ceil(rank))}:
            log_beta = (k - 1) * np.log(levels) + (rows - k - 1) * np.log1p(-levels)
            log_beta -= special.betaln(k, rows - k)
            kink_density += (1 - abs(rank - k)) * np.exp(log_beta + log_density)
        return float(np.average(quantile(z), weights=kink_density))

    # A group informs the slopes in proportion to its rows less one.
    ordered = np.sort(sizes[sizes > 1])
    shares = np.cumsum(ordered - 1) / np.sum(ordered - 1)
    typical = ordered[np.searchsorted(shares, (np.arange(_MOST_SIZES) + 0.5) / _MOST_SIZES)]
    distinct, counts = np.unique(typical, return_counts=True)
    fitted = np.average([mean_quantile(rows) for rows in distinct], weights=counts)
    return float(fitted - quantile(special.ndtri(tau)))


def long_tail_bias(tau: float, sizes: Ints) -> float:
    """The `BiasLaw` of the plain fit with effects, in a bad case: the long tail of a skewed u."""
    return quantile_bias(sizes, max(tau, 1 - tau), _LONG_TAIL)


def inverse_size_bias(sizes: Ints) -> float:
    """The usual `BiasLaw` of fixed effects: the mean of 1 / T, with weights T - 1."""
    several = sizes[sizes > 1]
    return float(np.average(1 / several, weights=several - 1))


def _has_lagged_response(design: Design, groups: Ints) -> bool:
    """Whether a column is a lag of the response. Only a split by time reveals the bias of a lag.

    Raises an `InferenceError` if there is such a column, but the rows are not in time order.
    """
    responses = np.unique(design.response)
    if len(responses) < _MOSTLY * len(design):  # tied values would match by chance
        return False
    order = np.argsort(groups, kind="stable")
    sampled = np.unique(np.linspace(0, len(design) - 1, _SAMPLED_ROWS).astype(np.int64))
    columns = design.matrix.take(order[sampled]).dense(range(len(design.names))[:_MOST_COLUMNS])
    nearest = responses[np.searchsorted(responses, columns).clip(max=len(responses) - 1)]
    lags = np.flatnonzero((nearest == columns).mean(axis=0) > _OFTEN)
    if not len(lags):
        return False
    earlier = [design.response[order[sampled - step]] for step in range(1, _LONGEST_LAG + 1)]
    if max((lagged[:, None] == columns[:, lags]).mean(axis=0).max() for lagged in earlier) > _OFTEN:
        return True
    raise InferenceError(
        f"{design.listed(lags)} is a lag of the response, which biases fixed effects, and the rows "
        "are not in time order. Name their times with time=, and the units with by=."
    )


def ranks_within(groups: Ints, keys: Ints | Floats) -> Ints:
    """Each row's rank by `keys` within its group, from 0."""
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
    """The residuals' L-skewness (Hosking 1990) within groups, pooled over those of 3 or more."""
    size = np.bincount(groups)[groups]
    is_used = size > 2
    below = ranks_within(groups, resid)[is_used]
    above = size[is_used] - 1 - below
    others = below + above
    l_scale = resid[is_used] @ ((below - above) / others)
    skew = below * (below - 1) - 4 * below * above + above * (above - 1)
    return float(resid[is_used] @ (skew / others / (others - 1)) / l_scale) if l_scale > 0 else 0.0
