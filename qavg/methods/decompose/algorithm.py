"""The decomposition of Chernozhukov, Fernández-Val and Melly (2013), by quantile regression.

1. In each of the two groups, fit the quantile regressions at the G levels ``(i - 0.5) / G``.
2. Make three distributions (see `mixture`): each group's coefficients with its own rows, and the
   counterfactual, which is the reference group's coefficients with the other group's rows.
3. Take their quantiles. The total is the second group's less the first's. The counterfactual lies
   between them, and splits the total in two. Composition is the step in which only the rows change,
   and structure the step in which only the coefficients do.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from qavg.core import limits
from qavg.core.arrays import Floats, Ints, Mask
from qavg.core.lazy import lazy
from qavg.core.loss import effective_sample_size
from qavg.core.parallel.runner import Runner
from qavg.data.design.design import Design
from qavg.data.least_squares import LeastSquares
from qavg.inference.bootstrap import TINY_MULTIPLIER
from qavg.inference.sampling import Sampling
from qavg.methods.decompose import influence
from qavg.methods.decompose.mixture import DistinctRows, Mixture
from qavg.methods.decompose.process import GridFit, fit_grid
from qavg.methods.distributional.estimator import EffectEstimator, Support

_USUAL_GRID = 100
# With c distinct rows among n, the grid moves a quantile's level by about 1 / (G sqrt(c)), and
# sampling by about 1 / sqrt(n). G is at least this times sqrt(n / c), so that sampling dominates.
_GRID_FACTOR = 4
_MOST_ROWS = 1_000_000  # n counts as no more, which bounds G at 4,000
_INFLUENCE_COPIES = 3  # of the rows' influence, while its covariance is formed
_ROWS_PER_COLUMN = 50  # that each group needs, in effect, for the influence function to be trusted
# The (3, 3) matrices that turn the quantiles of the first group, the counterfactual and the second
# group into the total, composition and structure; for each choice of the reference group.
_GAPS = (
    np.array([[-1.0, -1, 0], [0, 1, -1], [1, 0, 1]]),
    np.array([[-1.0, 0, -1], [0, -1, 1], [1, 1, 0]]),
)


@dataclass(frozen=True, eq=False, kw_only=True)
class Decomposition(EffectEstimator):
    """The gap between the rows with the higher and with the lower value of the design's `by`."""

    group_names: tuple[str, str]
    reference: int  # 0 or 1: the group whose coefficients make the counterfactual
    grid: int  # G
    runner: Runner
    title = "Decomposition of a Gap in Quantiles"
    name = "decompose"

    @property
    def names(self) -> list[str]:
        return ["total", "composition", "structure"]

    @property
    def pairs(self) -> list[tuple[int, int]]:
        """For each distribution, the group of its coefficients and that of its rows."""
        return [(0, 0), (self.reference, 1 - self.reference), (1, 1)]

    @lazy
    def rows(self) -> list[Ints]:
        """Each group's rows."""
        is_second = _is_second(self.design)
        return [np.flatnonzero(~is_second), np.flatnonzero(is_second)]

    @lazy
    def groups(self) -> list[Design]:
        return [self.design.take(rows) for rows in self.rows]

    @lazy
    def mixtures(self) -> list[Mixture]:
        """The distributions of the first group, the counterfactual, and the second group."""
        return self._mixtures(self._fits, [group.weights for group in self.groups])

    @lazy
    def quantiles(self) -> Floats:
        """The (m, 3) quantiles of the `mixtures`."""
        return np.column_stack([mixture.quantiles(self.taus) for mixture in self.mixtures])

    def estimates(self, multipliers: Floats) -> Floats:
        if (multipliers == 1).all():
            return np.asarray(self.quantiles @ _GAPS[self.reference])
        by_group = [multipliers[rows] for rows in self.rows]
        if not all(each.any() for each in by_group):
            return np.full((len(self.taus), len(self.names)), np.nan)
        fits = [self._refit(place, each) for place, each in enumerate(by_group)]
        weights = [group.weights * each for group, each in zip(self.groups, by_group, strict=True)]
        quantiles = [mixture.quantiles(self.taus) for mixture in self._mixtures(fits, weights)]
        return np.asarray(np.column_stack(quantiles) @ _GAPS[self.reference])

    def influence(self) -> Floats | None:
        """The rows' influence; None if a group is small, or a quantile is a mass point."""
        for group, fit in zip(self.groups, self._fits, strict=True):
            if effective_sample_size(group.weights) < _ROWS_PER_COLUMN * fit.kept.sum():
                return None
        size = min(effective_sample_size(group.weights) for group in self.groups)
        slopes = [influence.QuantileSlopes.of(each, self.taus, size) for each in self.mixtures]
        if any(each.is_tied for each in slopes):
            return None
        limits.require_memory(
            _INFLUENCE_COPIES * len(self.design) * self.quantiles.size * limits.FLOAT,
            f"Standard errors at {len(self.taus)} quantiles",
            "Use fewer quantiles.",
        )
        terms = np.zeros((len(self.design), len(self.taus), len(self.pairs)))
        for place, (_, of_rows) in enumerate(self.pairs):
            weights = self.groups[of_rows].weights
            by_row = slopes[place].by_row[self._distinct[of_rows].places]
            terms[self.rows[of_rows], :, place] = by_row * (weights / weights.sum())[:, None]
        for place, (of_coef, _) in enumerate(self.pairs):
            terms[self.rows[of_coef], :, place] += influence.through_coefficients(
                self.groups[of_coef], self._fits[of_coef], slopes[place].by_coef
            )
        return np.asarray(terms @ _GAPS[self.reference])

    def support(self, sampling: Sampling) -> Support:
        design = self.design
        return Support.of_gaps(
            design, _is_second(design), design.weights, sampling, len(self.names)
        )

    def at_the_mean(self) -> Floats:
        """The decomposition of Oaxaca (1973) and Blinder (1973)."""
        coef = [
            LeastSquares(group.matrix, fit.kept).coef(group.y[:, None], group.weights)[0]
            for group, fit in zip(self.groups, self._fits, strict=True)
        ]
        pairs = zip(self.mixtures, self.pairs, strict=True)
        means = [mixture.shares @ mixture.X @ coef[of_coef] for mixture, (of_coef, _) in pairs]
        return np.asarray(np.array(means) @ _GAPS[self.reference])

    @lazy
    def _fits(self) -> list[GridFit]:
        return [fit_grid(group, self.grid, self.runner) for group in self.groups]

    @lazy
    def _distinct(self) -> list[DistinctRows]:
        return [DistinctRows.of(group.matrix.dense()) for group in self.groups]

    def _refit(self, place: int, multipliers: Floats) -> GridFit:
        """A group's regressions in a draw. A rare level that it lacks gets a tiny weight."""
        group = self.groups[place]
        silent = replace(self.runner, progress=False)
        fit = fit_grid(group.drawn(multipliers), self.grid, silent)
        if fit.kept.sum() < self._fits[place].kept.sum():
            fit = fit_grid(group.drawn(np.maximum(multipliers, TINY_MULTIPLIER)), self.grid, silent)
        return fit

    def _mixtures(self, fits: list[GridFit], weights: list[Floats]) -> list[Mixture]:
        """The three distributions, from each group's regressions and its rows' weights."""
        distinct = self._distinct
        return [
            Mixture(
                distinct[of_rows].X, distinct[of_rows].shares(weights[of_rows]), fits[of_coef].coef
            )
            for of_coef, of_rows in self.pairs
        ]


def default_grid(design: Design) -> int:
    """The number of quantiles in the grid: 100, or more if many rows share few distinct values."""
    is_second = _is_second(design)
    needed = [_USUAL_GRID]
    for rows in (~is_second, is_second):
        group = design.take(np.flatnonzero(rows))
        distinct = effective_sample_size(
            DistinctRows.of(group.matrix.dense()).shares(group.weights)
        )
        needed.append(
            math.ceil(_GRID_FACTOR * math.sqrt(min(group.observations, _MOST_ROWS) / distinct))
        )
    return max(needed)


def _is_second(design: Design) -> Mask:
    assert design.by is not None
    return np.asarray(design.by[:, 0] == design.by.max())
