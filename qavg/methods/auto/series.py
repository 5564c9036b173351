"""`auto` on a time series: an average of models of its level, volatility and predictors.

The candidates come in four families. A "centre" is a forecast of the middle of y, and a "scale" a
forecast of the size of the errors around it.

- "volatility": a constant median, plus a multiple of a scale that is mostly fitted.
- "level": a moving average of y, plus a multiple of a "filtered" scale, which is a fixed mixture
  of moving averages of the absolute errors.
- "subsets": the mean of regressions on subsets of the terms, with old rows discounted.
- "scaled subsets": the median of such a model, plus a multiple of the filtered scale.

Start at `follow_series`. `CandidateSet` fits the candidates, from the models in `series_forecasts`,
and gives each a prior weight. `_log_weights` updates those by the loss of forecasts made in time
order: the later rows are cut into blocks, and each is forecast from the rows before it.

A tail has too few rows to rank forecasts reliably. So the loss is summed over three fixed
quantiles, and all quantiles share the weights, which leave the prior only on clear evidence. The
equations are in vignettes/methods/auto-series.md.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from qavg.core.arrays import LEAST_POSITIVE, Floats, Mask
from qavg.core.lazy_scipy import special
from qavg.core.loss import effective_sample_size, mean_loss, mid_median, without_outliers
from qavg.core.parallel.runner import Runner
from qavg.data.design.design import Design
from qavg.data.design.forgetting import age_weights_of
from qavg.data.series.history import history_of
from qavg.ensemble.fits import fit_all
from qavg.ensemble.folds import LeftOut
from qavg.ensemble.rolling_origin import first_origin, origin_folds, origins
from qavg.ensemble.weights import mix, without_tiny_weights
from qavg.exceptions import DataError
from qavg.methods.auto.series_forecasts import (
    Centre,
    CentredSeries,
    CombinedForecast,
    LinearForecast,
    LocationScaleForecast,
    MovingLevel,
    SeriesForecast,
    filtered_scale,
    fitted_scales,
    riskmetrics,
)
from qavg.methods.csa.subsets import draw
from qavg.model.joint import JointComponent, nearest_planes
from qavg.model.method import JointFit, JointMethod
from qavg.model.series import RecursiveMethod

# The families of candidates, as the result names them.
_VOLATILITY = "volatility"
_LEVEL = "level"
_SUBSETS = "subsets"
_SCALED_SUBSETS = "scaled subsets"

# The volatility model has five scales. Four are quantile regressions of abs(error) ** power, for
# each of these powers and quantiles. The last is RiskMetrics' moving average of squared errors.
_POWERS = (1, 2)
_SCALE_TAUS = (0.7, 0.85)
_SHARES = np.array([1, 1, 1, 1, 2]) / 6  # of those five scales
_VOLATILITY_PRIOR = 3.0
_ROWS_FOR_HALF = 500  # the model has much to estimate, so on this many rows its prior is halved

_LEVEL_PRIOR = {0.0: 0.1, 0.4: 0.2, 0.7: 0.4, 0.9: 0.4, 0.97: 0.4}  # by the average's decay

# The subset models. A row's weight falls by 2% a period, unless a far tail or wide subsets need a
# longer half-life.
_HALF_LIFE = 34
_IN_TAIL = 1.7  # the fewest rows beyond the quantile that a half-life may hold
_PER_COLUMN = 4  # the fewest rows in a half-life for each column of a subset
_LONGER = 4  # the long half-life is this many short ones, or half the rows if that is more
_SUBSET_PRIOR = {False: 2.5, True: 0.5}  # by whether the half-life is the long one
_SCALED_PRIOR = {False: 1.0, True: 0.5}
_INTERCEPT_PRIOR = 0.5  # of the intercept alone, if there is no predictor
_MOST_SUBSETS = 30  # of one size
_FEWEST_SUBSETS = 3
_MOST_SINGLE_TERMS = 500  # subsets of size 1 are cheap, and give each term a say
_WORK_BUDGET = 5e5  # rows times squared columns, in the subsets of one size
_WIDEST = 60  # columns in a subset

_SCORED_TAUS = (0.1, 0.5, 0.9)  # the quantiles whose losses decide the weights
_SHARPNESS = 0.25  # see `_log_weights`
_EXACT_FIT = 1e-12  # a loss below this share of the largest absolute response is rounding


def follow_series(design: Design, taus: list[float], method: "AutoSeries") -> list["AutoSeriesFit"]:
    """Fit the candidates, and weight them by their forecasts in time order; a fit for each tau."""
    # In this function, `levels` are quantile levels, and not the level of the series.
    levels = sorted({*taus, *_SCORED_TAUS})
    asked = [levels.index(tau) for tau in taus]
    scored = [levels.index(tau) for tau in _SCORED_TAUS]
    candidate_set = CandidateSet.of(design, method.horizon, method.runner)
    folds = origin_folds(design)
    y = design.y[folds.rows]
    weights = design.weights[folds.rows]

    # Each block is forecast from the rows before it, and mixed as the blocks before it suggest.
    forecasts: list[Floats] = []  # (candidates, levels, rows) for each block
    log_weights = []
    for past, ahead in origins(design):
        candidates = candidate_set.fit(past, levels)
        log_weights.append(
            _log_weights(candidates, [block[:, scored] for block in forecasts], y, weights)
        )
        forecasts.append(np.array([candidate.member.along(ahead) for candidate in candidates]))

    # The fit to all rows is mixed as all the blocks suggest.
    candidates = candidate_set.fit(design, levels)
    final = _log_weights(candidates, [block[:, scored] for block in forecasts], y, weights)
    shares = without_tiny_weights(special.softmax(final))
    members = [
        candidate.member for candidate, share in zip(candidates, shares, strict=True) if share
    ]
    joint = CombinedForecast(members=members, weights=shares[shares > 0])

    def mixed_forecasts(among: Mask) -> Floats:
        """The (levels, rows) forecasts of the blocks, by the average of the marked candidates."""
        each = zip(log_weights, forecasts, strict=True)
        return np.hstack([mix(special.softmax(logs[among]), block[among]) for logs, block in each])

    # The out-of-sample forecasts of each family alone, and of all together.
    families = np.array([candidate.family for candidate in candidates])
    names = list(dict.fromkeys(families.tolist()))
    by_family = np.array([mixed_forecasts(families == name) for name in names])
    mixed = mixed_forecasts(np.ones(len(candidates), bool))
    summary_coef = nearest_planes(design, joint.apply_all(design))
    return [
        AutoSeriesFit(
            tau=tau,
            rule=JointComponent(joint=joint, place=place, coef=summary_coef[place]),
            family_weights={name: float(shares[families == name].sum()) for name in names},
            by_family=[LeftOut(folds, family_forecasts[place]) for family_forecasts in by_family],
            mixed=LeftOut(folds, mixed[place]),
        )
        for tau, place in zip(taus, asked, strict=True)
    ]


@dataclass(frozen=True, kw_only=True)
class AutoSeriesFit(JointFit):
    """The average at one quantile, with its forecasts in time order."""

    family_weights: dict[str, float]  # the total weight of each family
    by_family: list[LeftOut]  # the forecasts of each family alone, in the same order
    mixed: LeftOut  # the forecasts of the whole average


@dataclass(frozen=True, kw_only=True)
class AutoSeries(RecursiveMethod[AutoSeriesFit], JointMethod[AutoSeriesFit]):
    """The method behind ``auto(series=True)``."""

    title = "Automatic Quantile Forecast of a Series"
    never_crosses = True

    def fit_together(self, design: Design, taus: list[float]) -> list[AutoSeriesFit]:
        return follow_series(design, taus, self)

    def left_out(self, design: Design, fit: AutoSeriesFit) -> LeftOut:
        return fit.mixed


def _log_weights(
    candidates: list["Candidate"], blocks: list[Floats], y: Floats, weights: Floats
) -> Floats:
    """The candidates' log weights, up to a constant, after some blocks have been forecast.

        log weight = log prior - N / 4 * log(loss / least loss) ** 2

    N is the effective number of rows forecast so far. As with a t statistic, a small ratio of
    losses hardly counts, and a large one is decisive. Each of `blocks` is (candidates, 3, rows), at
    the `_SCORED_TAUS`. `y` and `weights` cover those blocks, and may go on to later ones.
    """
    log_prior = np.log([candidate.prior_weight for candidate in candidates])
    rows = sum(block.shape[-1] for block in blocks)
    if not weights[:rows].any():
        return np.asarray(log_prior)
    forecasts = np.concatenate(blocks, axis=-1)
    loss = np.zeros(len(candidates))
    for place, tau in enumerate(_SCORED_TAUS):
        loss += mean_loss(without_outliers(y[:rows] - forecasts[:, place]), tau, weights[:rows])
    loss = np.maximum(loss, _EXACT_FIT * np.abs(y[:rows]).max() + LEAST_POSITIVE)
    evidence = effective_sample_size(weights[:rows]) * np.log(loss / loss.min()) ** 2
    return np.asarray(log_prior - _SHARPNESS * evidence)


class Candidate(NamedTuple):
    """One fitted model in the average."""

    family: str
    prior_weight: float
    member: SeriesForecast


@dataclass(frozen=True, kw_only=True)
class CandidateSet:
    """The candidates to fit, chosen once from the shape of the whole sample.

    So each earlier part of the series gets the same candidates, in the same order.
    """

    subsets: list[list[list[int]]]  # by rising size, the columns of each subset
    horizon: int
    runner: Runner

    @staticmethod
    def of(design: Design, horizon: int, runner: Runner) -> "CandidateSet":
        """Draw the random subsets of each size, as many as the budget of work allows."""
        terms = len(design.terms)
        subsets = []
        for size in _subset_sizes(design):
            mean_width = 1 + size * (design.width - 1) / terms
            affordable = math.floor(_WORK_BUDGET / (len(design) * mean_width**2))
            count = min(max(affordable, _FEWEST_SUBSETS), _MOST_SUBSETS)
            drawn = draw(
                terms, size, _MOST_SINGLE_TERMS if size == 1 else count, runner.random(size)
            )
            subsets.append([design.columns(each) for each in drawn.tolist()])
        return CandidateSet(subsets=subsets, horizon=horizon, runner=runner)

    def fit(self, design: Design, taus: list[float]) -> list[Candidate]:
        """Fit every candidate to `design` at all of `taus`, which must include 0.5."""
        return [
            self._volatility(design, taus),
            *self._levels(design, taus),
            *self._subsets(design, taus),
        ]

    def _volatility(self, design: Design, taus: list[float]) -> Candidate:
        """A constant median, with a mixture of four fitted scales and that of RiskMetrics."""
        coef = np.zeros(design.width)
        intercept_value = design.matrix.dense([0])[0, 0]
        coef[0] = mid_median(design.y, design.weights) / intercept_value
        centre = LinearForecast(coef)
        errors = self._errors(design, centre)
        scales = [scale for power in _POWERS for scale in fitted_scales(errors, power, _SCALE_TAUS)]
        scales.append(riskmetrics(errors))
        member = LocationScaleForecast.of(centre, errors, scales, _SHARES, taus)
        rows = design.size
        return Candidate(_VOLATILITY, _VOLATILITY_PRIOR * rows / (rows + _ROWS_FOR_HALF), member)

    def _levels(self, design: Design, taus: list[float]) -> Iterator[Candidate]:
        """A moving average of the responses at each decay, with the filtered scale around it."""
        for decay, prior_weight in _LEVEL_PRIOR.items():
            level = MovingLevel.of(design.y, decay, self.horizon)
            yield Candidate(_LEVEL, prior_weight, self._location_scale(level, design, taus))

    def _subsets(self, design: Design, taus: list[float]) -> Iterator[Candidate]:
        """For each size and half-life, the subset average, and a scaled forecast from its median.

        The prior weight of the k-th size is proportional to 1 / k ** 2.
        """
        if not self.subsets:
            constant = self._subset_average(design, [[0]], taus, is_long=False)
            yield Candidate(_SUBSETS, _INTERCEPT_PRIOR, constant)
        shares = 1 / np.arange(1, len(self.subsets) + 1) ** 2
        for subsets, share in zip(self.subsets, shares / shares.sum(), strict=True):
            for is_long in (False, True):
                average = self._subset_average(design, subsets, taus, is_long)
                yield Candidate(_SUBSETS, share * _SUBSET_PRIOR[is_long], average)
                median = LinearForecast(average.coef[taus.index(0.5)])
                scaled = self._location_scale(median, design, taus)
                yield Candidate(_SCALED_SUBSETS, share * _SCALED_PRIOR[is_long], scaled)

    def _subset_average(
        self, design: Design, subsets: list[list[int]], taus: list[float], is_long: bool
    ) -> LinearForecast:
        """The subsets' mean regression at each quantile, with the short or the long half-life."""
        coef = []
        for tau in taus:
            needed = max(_IN_TAIL / min(tau, 1 - tau), _PER_COLUMN * max(map(len, subsets)))
            half_life = max(_HALF_LIFE, needed)
            if is_long:
                half_life = max(_LONGER * half_life, len(design) / 2)
            coef.append(_discounted_average(design, tau, subsets, half_life, self.runner))
        return LinearForecast(np.array(coef))

    def _location_scale(
        self, centre: Centre, design: Design, taus: list[float]
    ) -> LocationScaleForecast:
        """The forecast with this centre, and the filtered scale of its errors."""
        errors = self._errors(design, centre)
        return LocationScaleForecast.of(centre, errors, [filtered_scale(errors)], np.ones(1), taus)

    def _errors(self, design: Design, centre: Centre) -> CentredSeries:
        resid = design.y - centre.along(history_of(design))
        return CentredSeries.of(resid, design.counts, self.horizon)


def _discounted_average(
    design: Design, tau: float, subsets: list[list[int]], half_life: float, runner: Runner
) -> Floats:
    """The (p,) mean coefficients of the subsets' regressions, with old rows discounted.

    If the user gave a half-life too, each row gets whichever of the two discounts is the stronger.
    """
    age_weights = age_weights_of(np.arange(len(design)), half_life)
    if design.age_weights is not None:
        age_weights = np.minimum(age_weights * design.age_weights.max() / design.age_weights, 1.0)
    forgetting = replace(
        design, weights=design.weights * age_weights, counted=True, forgetting=None
    )
    return np.asarray(fit_all(forgetting, tau, subsets, None, runner).coef.mean(axis=0))


def _subset_sizes(design: Design) -> list[int]:
    """The numbers of terms in a subset: the powers of two up to the largest size, and that size.

    At any size but 1, the first fit in time order still has two rows for each column.
    """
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
