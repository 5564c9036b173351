"""Which forecasts of a series compete, their odds beforehand, and how each is fitted.

An average of forecasts that follow a series' level, its volatility and its predictors.

Few rows lie in a tail, and they rank forecasts badly. So the weights come from the loss at three
quantiles together, and serve for all. They leave their odds beforehand only on clear evidence.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from qavg.core.arrays import LEAST_POSITIVE, Floats, Mask
from qavg.core.lazy_scipy import special
from qavg.core.loss import effective_rows, mean_loss, quantile, without_outliers
from qavg.core.parallel.runner import Runner
from qavg.data.design.design import Design
from qavg.data.design.forgetting import with_age_weights
from qavg.data.series.history import history_of
from qavg.ensemble.fits import fit_all
from qavg.ensemble.folds import LeftOut
from qavg.ensemble.rolling_origin import first_origin, in_time_order, origins
from qavg.ensemble.weights import mix, without_slivers
from qavg.exceptions import DataError
from qavg.methods.auto import series_forecasts
from qavg.methods.auto.series_forecasts import (
    Centre,
    CentredSeries,
    CombinedForecast,
    LinearForecast,
    LocationScaleForecast,
    MovingLevel,
    SeriesForecast,
)
from qavg.methods.csa.subsets import draw
from qavg.model.joint import JointComponent, nearest_planes
from qavg.model.method import JointFit, JointMethod
from qavg.model.series import RecursiveMethod

VOLATILITY = "volatility"
LEVEL = "level"
SUBSETS = "subsets"
SCALED_SUBSETS = "scaled subsets"

# The volatility: its fitted scales, by power and level, and the shares of those and RiskMetrics'.
_POWERS = (1, 2)
_SCALE_TAUS = (0.7, 0.85)
_SHARES = np.array([1, 1, 1, 1, 2]) / 6
_VOLATILITY_PRIOR = 3.0
_ROWS_FOR_HALF = 500  # it has much to estimate, so with these rows it gets half of those odds

_LEVEL_PRIOR = {0.0: 0.1, 0.4: 0.2, 0.7: 0.4, 0.9: 0.4, 0.97: 0.4}  # by decay

# The subsets. Their weights fall by 2% a row, unless a tail or many columns need more rows.
_HALF_LIFE = 34
_IN_TAIL = 1.7  # rows beyond the quantile, in a half-life
_PER_COLUMN = 4
_LONGER = 4  # the long half-life is so many times the short one, or else half the rows
_SUBSET_PRIOR = {False: 2.5, True: 0.5}  # by whether the half-life is the long one
_SCALED_PRIOR = {False: 1.0, True: 0.5}
_ALONE_PRIOR = 0.5  # of the intercept alone, if there is no predictor
_MOST_SUBSETS = 30  # of one size
_FEWEST_SUBSETS = 3
_MOST_ALONE = 500  # of size 1, which are cheap, and give each term a say
_WORK = 5e5  # rows times squared columns, in the subsets of one size
_WIDEST = 60  # columns

_JUDGED_AT = (0.1, 0.5, 0.9)
_SHARPNESS = 0.25  # log odds fall by this, times the rows, times the squared log of a loss ratio
_EXACT_FIT = 1e-12  # a loss below this share of the responses' size is rounding


class Candidate(NamedTuple):
    family: str
    prior_weight: float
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
        each = [
            own for power in _POWERS for own in series_forecasts.fitted(errors, power, _SCALE_TAUS)
        ]
        member = LocationScaleForecast.of(
            centre, errors, [*each, series_forecasts.riskmetrics(errors)], _SHARES, taus
        )
        rows = design.size
        return Candidate(VOLATILITY, _VOLATILITY_PRIOR * rows / (rows + _ROWS_FOR_HALF), member)

    def _levels(self, design: Design, taus: list[float]) -> Iterator[Candidate]:
        for decay, prior_weight in _LEVEL_PRIOR.items():
            level = MovingLevel.of(design.y, decay, self.horizon)
            yield Candidate(LEVEL, prior_weight, self._around(level, design, taus))

    def _subsets(self, design: Design, taus: list[float]) -> Iterator[Candidate]:
        """The k-th size has odds that fall with the square of k."""
        if not self.subsets:
            yield Candidate(SUBSETS, _ALONE_PRIOR, self._planes(design, [[0]], taus, is_long=False))
        shares = 1 / np.arange(1, len(self.subsets) + 1) ** 2
        for subsets, share in zip(self.subsets, shares / shares.sum(), strict=True):
            for is_long in (False, True):
                planes = self._planes(design, subsets, taus, is_long)
                yield Candidate(SUBSETS, share * _SUBSET_PRIOR[is_long], planes)
                scaled = self._around(LinearForecast(planes.coef[taus.index(0.5)]), design, taus)
                yield Candidate(SCALED_SUBSETS, share * _SCALED_PRIOR[is_long], scaled)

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
        return LocationScaleForecast.of(
            centre, errors, [series_forecasts.filtered(errors)], np.ones(1), taus
        )

    def _errors(self, design: Design, centre: Centre) -> CentredSeries:
        resid = design.y - centre.along(history_of(design))
        return CentredSeries.of(resid, design.counts, self.horizon)


def _median(y: Floats, weights: Floats) -> float:
    """Midway between the lowest and the highest, so that it treats both tails alike."""
    return (quantile(y, 0.5, weights) - quantile(-y, 0.5, weights)) / 2


def _average(
    design: Design, tau: float, subsets: list[list[int]], half_life: float, runner: Runner
) -> Floats:
    """The mean coefficients of the subsets' regressions. The faster forgetting holds."""
    age_weights = with_age_weights(np.arange(len(design)), half_life)
    if design.age_weights is not None:
        age_weights = np.minimum(age_weights * design.age_weights.max() / design.age_weights, 1.0)
    forgetting = replace(
        design, weights=design.weights * age_weights, counted=True, forgetting=None
    )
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


def follow_series(design: Design, taus: list[float], method: "AutoSeries") -> list["AutoSeriesFit"]:
    levels = sorted({*taus, *_JUDGED_AT})
    asked = [levels.index(tau) for tau in taus]
    judged = [levels.index(tau) for tau in _JUDGED_AT]
    candidate_set = CandidateSet.of(design, method.horizon, method.runner)
    folds = in_time_order(design)
    y = design.y[folds.rows]
    weights = design.weights[folds.rows]

    # Each block is forecast from the rows before it, and mixed as the blocks before it suggest.
    forecasts: list[Floats] = []  # (entrants, levels, rows) for each block
    log_weights = []
    for past, ahead in origins(design):
        candidates = candidate_set.fit(past, levels)
        log_weights.append(
            _log_weights(candidates, [block[:, judged] for block in forecasts], y, weights)
        )
        forecasts.append(np.array([candidate.member.along(ahead) for candidate in candidates]))

    # The fit to all rows is mixed as all the blocks suggest.
    candidates = candidate_set.fit(design, levels)
    final = _log_weights(candidates, [block[:, judged] for block in forecasts], y, weights)
    shares = without_slivers(special.softmax(final))
    members = [
        candidate.member for candidate, share in zip(candidates, shares, strict=True) if share
    ]
    joint = CombinedForecast(members=members, weights=shares[shares > 0])

    def left_out(among: Mask) -> Floats:
        """The (levels, rows) forecasts of a mixture of some entrants."""
        each = zip(log_weights, forecasts, strict=True)
        return np.hstack(
            [
                mix(special.softmax(prior_weight[among]), block[among])
                for prior_weight, block in each
            ]
        )

    families = np.array([candidate.family for candidate in candidates])
    names = list(dict.fromkeys(families.tolist()))
    by_family = np.array([left_out(families == name) for name in names])
    mixed = left_out(np.ones(len(candidates), bool))
    nearest = nearest_planes(design, joint.apply_all(design))
    return [
        AutoSeriesFit(
            tau=tau,
            rule=JointComponent(joint=joint, place=place, coef=nearest[place]),
            family_weights={name: float(shares[families == name].sum()) for name in names},
            by_family=[LeftOut(folds, own[place]) for own in by_family],
            mixed=LeftOut(folds, mixed[place]),
        )
        for tau, place in zip(taus, asked, strict=True)
    ]


def _log_weights(
    candidates: list[Candidate], blocks: list[Floats], y: Floats, weights: Floats
) -> Floats:
    """After the (entrants, quantiles, rows) forecasts of the first blocks of y.

    A ratio of losses counts as a t statistic would: a small one hardly, and a large one decisively.
    """
    beforehand = np.log([candidate.prior_weight for candidate in candidates])
    rows = sum(block.shape[-1] for block in blocks)
    if not weights[:rows].any():
        return np.asarray(beforehand)
    forecasts = np.concatenate(blocks, axis=-1)
    loss = np.zeros(len(candidates))
    for place, tau in enumerate(_JUDGED_AT):
        loss += mean_loss(without_outliers(y[:rows] - forecasts[:, place]), tau, weights[:rows])
    loss = np.maximum(loss, _EXACT_FIT * np.abs(y[:rows]).max() + LEAST_POSITIVE)
    evidence = effective_rows(weights[:rows]) * np.log(loss / loss.min()) ** 2
    return np.asarray(beforehand - _SHARPNESS * evidence)


@dataclass(frozen=True, kw_only=True)
class AutoSeriesFit(JointFit):
    family_weights: dict[str, float]
    by_family: list[LeftOut]
    mixed: LeftOut


@dataclass(frozen=True, kw_only=True)
class AutoSeries(RecursiveMethod[AutoSeriesFit], JointMethod[AutoSeriesFit]):
    title = "Automatic Quantile Forecast of a Series"
    never_crosses = True

    def fit_together(self, design: Design, taus: list[float]) -> list[AutoSeriesFit]:
        return follow_series(design, taus, self)

    def left_out(self, design: Design, fit: AutoSeriesFit) -> LeftOut:
        return fit.mixed
