"""Finds the independent units of a sample: clusters, blocks of dates, or single rows.

`Sampling.of` reads them from a design. The bootstrap resamples these units, and se="auto" sums its
scores over them. The functions measure dependence over time from the scores, which are the rows'
terms in the first-order condition, ``w x (tau - (r < 0))``, for a weight w, regressors x and a
residual r. `block_length` follows Andrews (1991), and `share_shocks` detects shocks that the units
of a panel have in common. "A panel's units" always means its firms, people or the like, which may
serve as the clusters.
"""

import math
from dataclasses import dataclass, replace
from typing import TypeVar, cast

import numpy as np
import scipy

from qavg.core.arrays import LEAST_POSITIVE, Floats, Ints, Sparse
from qavg.core.lazy_scipy import special
from qavg.data.design.design import Design
from qavg.data.design.groups import Groups, first_factor, renumbered
from qavg.data.panel import places_in_time
from qavg.data.sparse_matrix import non_zeros
from qavg.exceptions import ArgumentError

M = TypeVar("M", bound="Floats | Sparse")

ENOUGH_UNITS = 20  # clusters or dates; with fewer, errors that rest on them tend to be too small
_MAX_AUTOCORRELATION = 0.97  # a cap, since the number of lags explodes near 1
_BARTLETT = 1.1447  # Andrews' constant for the optimal bandwidth of Bartlett's kernel
# Andrews' bandwidth suits the variance itself. An interval covers better with a longer one.
_LONGER_BLOCKS = 1.5
_FEWEST_BLOCKS = 4  # a block is at most the number of dates over this
_FEWEST_DATES = 8  # a panel needs so many dates to show shocks that its units share
_SHOCK_VARIANCE_RATIO = 2.0  # the variance of sums by date, over that under independence
_SIGNIFICANCE = 1e-3  # the level of the test for shared shocks


@dataclass(frozen=True, kw_only=True)
class Sampling:
    """The independent units of a sample: its clusters, or blocks of dates, or else its rows."""

    clusters: Groups | None = None
    times: Ints | None = None  # (n,): each row's rank in time, from 0, if the units are blocks
    block: int = 1  # the number of consecutive times in a block

    @staticmethod
    def of(
        design: Design, resid: Floats, tau: float | None, block: int | None = None
    ) -> "Sampling":
        """The design's units, with a block length from the (n,) residuals of its fit at `tau`.

        `tau` is None for a fit of the mean. A given `block` forces blocks of that length.
        """
        if block is not None:
            return Sampling.in_blocks(design, block)
        sampling = Sampling.declared(design)
        if sampling.times is None:
            return sampling
        return replace(sampling, block=block_length(design, resid, tau, sampling.times))

    @staticmethod
    def declared(design: Design) -> "Sampling":
        """The units that the design's clusters, panel or dates imply. Blocks have length 1."""
        if design.replicates is not None:  # a survey's replicate weights already hold its design
            return Sampling()
        if design.clusters is not None or design.strata is not None:
            return Sampling(clusters=design.clusters)
        dates = design.dates()
        periods = 0 if dates is None else int(dates.ranks.max()) + 1
        units = _panel_units(design)
        # Cluster a panel by its units if they are many, or at least as many as its dates.
        if units is not None and (units.counts[0] >= min(periods, ENOUGH_UNITS)):
            return Sampling(clusters=units)
        # A few dates that many rows share are the waves of a survey, and no series.
        are_waves = units is None and periods < min(len(design), ENOUGH_UNITS)
        if dates is None or are_waves:
            return Sampling()
        return Sampling(times=dates.ranks)

    @staticmethod
    def in_blocks(design: Design, block: int) -> "Sampling":
        """Blocks of `block` consecutive times; without dates, of so many consecutive rows."""
        if design.clusters or design.strata or design.replicates:
            raise ArgumentError(
                "Blocks of dates do not go with clusters, strata or replicates, which the "
                "bootstrap follows; leave out `block` or `lags`. For a panel, use se='hac'."
            )
        times = places_in_time(design)
        half = (times.max() + 1) // 2
        if block > half:
            raise ArgumentError(f"A block may be at most half the times, {half}, not {block}.")
        return Sampling(times=times, block=block)

    @property
    def lags(self) -> int | None:
        """The longest lag within a block; None unless the units are blocks."""
        return None if self.times is None else self.block - 1

    @property
    def groups(self) -> Groups | None:
        """The clusters, or disjoint blocks of which the last may be short; None for rows."""
        if self.times is None:
            return self.clusters
        return Groups.of({"blocks of dates": self.times // self.block})


def _panel_units(design: Design) -> Groups | None:
    """A panel's units, from `by` or from an index of units and dates; None unless several."""
    timing = design.timing
    # `declared` is the time axis from `time` or an index of dates, if any. `axis` falls back on the
    # order of the rows. Either has each row's unit, or -1 for a row without one.
    axis = timing.declared if timing.keys.by is None else timing.axis
    if axis is None or not np.ptp(axis.units[design.rows]):
        return None
    name = ", ".join(axis.unit_names) or "by"
    return Groups((name,), renumbered(axis.units[design.rows] + 1)[None])


def panel_dates(design: Design, clusters: Groups | None, panel_times: Ints | None) -> Ints | None:
    """Each row's rank in time, if the `clusters` are a panel's units and it has enough dates.

    With fixed effects, the first factor is the units, and `panel_times` has each row's rank in time
    if that is known (`qavg.data.panel.known_times`). Otherwise it is None.
    """
    implied = _panel_units(design) if design.effects is None else first_factor(design.effects)
    if clusters is None or implied is None or not clusters.is_like(implied) or design.strata:
        return None
    times = panel_times
    if design.effects is None and (dates := design.dates()) is not None:
        times = dates.ranks
    return times if times is not None and times.max() + 1 >= _FEWEST_DATES else None


def share_shocks(scores: Floats, times: Ints) -> bool:
    """Whether the (n, k) scores of rows with the same time are clearly correlated.

    For some column, the sums by time must vary far more than under independence, and significantly
    so by a chi-squared test with Bonferroni's correction.
    """
    sums = centred_sums(scores, times)
    ratio = float(np.max((sums**2).sum(axis=0) / (scores**2).sum(axis=0)))
    pvalue = special.chdtrc(len(sums) - 1, len(sums) * ratio) * scores.shape[1]
    return bool(ratio > _SHOCK_VARIANCE_RATIO and pvalue < _SIGNIFICANCE)


def block_length(design: Design, resid: Floats, tau: float | None, times: Ints) -> int:
    """The length of a block of times that holds most of the serial correlation of the scores."""
    scores = scores_by_time(design, resid, tau, times)
    lags = andrews_lags(scores, design.effective_rows * len(scores) / design.observations)
    return max(min(math.ceil(_LONGER_BLOCKS * lags), len(scores) // _FEWEST_BLOCKS), 1)


def scores_by_time(design: Design, resid: Floats, tau: float | None, times: Ints) -> Floats:
    """The centred sums of the scores at each time, as a (times, any) array.

    The scores are those of a constant, and of each standardised column unless the design is sparse.
    If `tau` is None, they are the scores of least squares.
    """
    psi = design.weights * np.nan_to_num(resid if tau is None else tau - (resid < 0))
    columns = np.ones((len(design), 1))
    if non_zeros(design.matrix) is None:
        X = design.matrix.dense()
        X = X[:, np.ptp(X, axis=0) > 0]
        columns = np.hstack([columns, (X - X.mean(axis=0)) / X.std(axis=0)])
    return centred_sums(columns * psi[:, None], times)


def centred_sums(scores: Floats, times: Ints) -> Floats:
    """The (n, k) scores added up by time, less their mean over the times."""
    sums = sum_by_group(times, scores)
    return np.asarray(sums - sums.mean(axis=0))


def sum_by_group(codes: Ints, values: M) -> M:
    """Add up the rows of dense or sparse (n, k) values by their (n,) codes, to (groups, k)."""
    n = len(codes)
    indicators = scipy.sparse.csc_array((np.ones(n), codes, np.arange(n + 1)))
    summing = indicators if isinstance(values, np.ndarray) else indicators.tocsr()
    return cast(M, summing @ values)


def autocorrelations(scores: Floats) -> Floats:
    """The first-order autocorrelation of each column of centred (times, k) scores."""
    squares = np.einsum("ij,ij->j", scores, scores) + LEAST_POSITIVE
    return np.asarray(np.einsum("ij,ij->j", scores[1:], scores[:-1]) / squares)


def andrews_lags(scores: Floats, periods: float) -> float:
    """Andrews' (1991) bandwidth for Bartlett's kernel, from an AR(1) model of each score.

    `scores` is (times, k) and centred, and `periods` is the effective number of times.
    """
    rho = np.clip(autocorrelations(scores), -_MAX_AUTOCORRELATION, _MAX_AUTOCORRELATION)
    squares = np.einsum("ij,ij->j", scores, scores)
    long_run = squares / (squares.max() + LEAST_POSITIVE) * (1 + rho) / (1 - rho)
    # Andrews' alpha(1): a mean over the scores, weighted by their squared long-run variances.
    alpha = np.average((2 * rho / (1 - rho**2)) ** 2, weights=long_run**2 + LEAST_POSITIVE)
    return float(_BARTLETT * (alpha * periods) ** (1 / 3))
