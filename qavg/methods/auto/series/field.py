"""Which forecasts of a series compete, their odds beforehand, and how each is fitted."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from qavg.core.arrays import Floats
from qavg.core.loss import quantile
from qavg.core.parallel.runner import Runner
from qavg.data.course import course_of
from qavg.data.design import Design
from qavg.data.forgetting import faded
from qavg.ensemble.fits import fit_all
from qavg.ensemble.origins import first_origin
from qavg.exceptions import DataError
from qavg.methods.auto.series import scales
from qavg.methods.auto.series.members import (
    Centre,
    LinearForecast,
    LocationScaleForecast,
    MovingLevel,
    SeriesForecast,
)
from qavg.methods.auto.series.scales import CentredSeries
from qavg.methods.csa.subsets import draw

VOLATILITY = "volatility"
LEVEL = "level"
SUBSETS = "subsets"
SCALED_SUBSETS = "scaled subsets"

# The volatility: its fitted scales, by power and level, and the shares of those and RiskMetrics'.
_POWERS = (1, 2)
_SCALE_TAUS = (0.7, 0.85)
_SHARES = np.array([1, 1, 1, 1, 2]) / 6
_VOLATILITY_ODDS = 3.0
_ROWS_FOR_HALF = 500  # it has much to estimate, so with these rows it gets half of those odds

_LEVEL_ODDS = {0.0: 0.1, 0.4: 0.2, 0.7: 0.4, 0.9: 0.4, 0.97: 0.4}  # by decay

# The subsets. Their weights fall by 2% a row, unless a tail or many columns need more rows.
_HALF_LIFE = 34
_IN_TAIL = 1.7  # rows beyond the quantile, in a half-life
_PER_COLUMN = 4
_LONGER = 4  # the long half-life is so many times the short one, or else half the rows
_SUBSET_ODDS = {False: 2.5, True: 0.5}  # by whether the half-life is the long one
_SCALED_ODDS = {False: 1.0, True: 0.5}
_ALONE_ODDS = 0.5  # of the intercept alone, if there is no predictor
_MOST_SUBSETS = 30  # of one size
_FEWEST_SUBSETS = 3
_MOST_ALONE = 500  # of size 1, which are cheap, and give each term a say
_WORK = 5e5  # rows times squared columns, in the subsets of one size
_WIDEST = 60  # columns


class Candidate(NamedTuple):
    family: str
    odds: float
    member: SeriesForecast


@dataclass(frozen=True, kw_only=True)
class CandidateSet:
    """It is settled by the whole sample's shape, so that each earlier part gets the same field."""

    subsets: list[list[list[int]]]  # by rising size, the columns of each subset
    horizon: int
    runner: Runner

    @staticmethod
    def of(design: Design, horizon: int, runner: Runner) -> "CandidateSet":
        terms = len(design.terms)
        subsets = []
        for size in _sizes(design):
            mean_width = 1 + size * (design.width - 1) / terms
            affordable = math.floor(_WORK / (len(design) * mean_width**2))
            count = min(max(affordable, _FEWEST_SUBSETS), _MOST_SUBSETS)
            drawn = draw(terms, size, _MOST_ALONE if size == 1 else count, runner.random(size))
            subsets.append([design.columns(each) for each in drawn.tolist()])
        return CandidateSet(subsets=subsets, horizon=horizon, runner=runner)

    def fit(self, design: Design, taus: list[float]) -> list[Candidate]:
        """Each at all the quantiles, which include the median."""
        return [
            self._volatility(design, taus),
            *self._levels(design, taus),
            *self._subsets(design, taus),
        ]

    def _volatility(self, design: Design, taus: list[float]) -> Candidate:
        coef = np.zeros(design.width)
        one = design.matrix.dense([0])[0, 0]
        coef[0] = _median(design.y, design.weights) / one
        centre = LinearForecast(coef)
        errors = self._errors(design, centre)
        each = [own for power in _POWERS for own in scales.fitted(errors, power, _SCALE_TAUS)]
        member = LocationScaleForecast.of(
            centre, errors, [*each, scales.riskmetrics(errors)], _SHARES, taus
        )
        rows = design.size
        return Candidate(VOLATILITY, _VOLATILITY_ODDS * rows / (rows + _ROWS_FOR_HALF), member)

    def _levels(self, design: Design, taus: list[float]) -> Iterator[Candidate]:
        for decay, odds in _LEVEL_ODDS.items():
            level = MovingLevel.of(design.y, decay, self.horizon)
            yield Candidate(LEVEL, odds, self._around(level, design, taus))

    def _subsets(self, design: Design, taus: list[float]) -> Iterator[Candidate]:
        """The k-th size has odds that fall with the square of k."""
        if not self.subsets:
            yield Candidate(SUBSETS, _ALONE_ODDS, self._planes(design, [[0]], taus, is_long=False))
        shares = 1 / np.arange(1, len(self.subsets) + 1) ** 2
        for subsets, share in zip(self.subsets, shares / shares.sum(), strict=True):
            for is_long in (False, True):
                planes = self._planes(design, subsets, taus, is_long)
                yield Candidate(SUBSETS, share * _SUBSET_ODDS[is_long], planes)
                scaled = self._around(LinearForecast(planes.coef[taus.index(0.5)]), design, taus)
                yield Candidate(SCALED_SUBSETS, share * _SCALED_ODDS[is_long], scaled)

    def _planes(
        self, design: Design, subsets: list[list[int]], taus: list[float], is_long: bool
    ) -> LinearForecast:
        coef = []
        for tau in taus:
            needed = max(_IN_TAIL / min(tau, 1 - tau), _PER_COLUMN * max(map(len, subsets)))
            half_life = max(_HALF_LIFE, needed)
            if is_long:
                half_life = max(_LONGER * half_life, len(design) / 2)
            coef.append(_average(design, tau, subsets, half_life, self.runner))
        return LinearForecast(np.array(coef))

    def _around(self, centre: Centre, design: Design, taus: list[float]) -> LocationScaleForecast:
        errors = self._errors(design, centre)
        return LocationScaleForecast.of(centre, errors, [scales.filtered(errors)], np.ones(1), taus)

    def _errors(self, design: Design, centre: Centre) -> CentredSeries:
        resid = design.y - centre.along(course_of(design))
        return CentredSeries.of(resid, design.counts, self.horizon)


def _median(y: Floats, weights: Floats) -> float:
    """Midway between the lowest and the highest, so that it treats both tails alike."""
    return (quantile(y, 0.5, weights) - quantile(-y, 0.5, weights)) / 2


def _average(
    design: Design, tau: float, subsets: list[list[int]], half_life: float, runner: Runner
) -> Floats:
    """The mean coefficients of the subsets' regressions. The faster forgetting holds."""
    fading = faded(np.arange(len(design)), half_life)
    if design.fading is not None:
        fading = np.minimum(fading * design.fading.max() / design.fading, 1.0)
    forgetting = replace(design, weights=design.weights * fading, counted=True, forgetting=None)
    return np.asarray(fit_all(forgetting, tau, subsets, None, runner).coef.mean(axis=0))


def _sizes(design: Design) -> list[int]:
    """The powers of two, and the largest size at which the shortest fit has two rows a column."""
    if not design.terms:
        return []
    rows = first_origin(len(design))
    widths = 1 + np.cumsum(sorted((len(term.columns) for term in design.terms), reverse=True))
    if widths[0] > rows:
        raise DataError(
            f"The widest term has {widths[0] - 1} columns, but the first of the fits that judge "
            f"the forecasts has only {rows} rows. Pool its levels, or leave it out."
        )
    largest = max(int(np.sum(widths <= min(rows / 2, _WIDEST))), 1)
    return sorted({*(2**power for power in range(largest.bit_length())), largest})
