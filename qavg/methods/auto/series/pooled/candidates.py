"""The candidate forecasts from some origins, and the size of their errors.

An "origin" is a period from which a series is forecast, and a `Target` is the period that is
forecast. `Candidates.of` extends each family of smoothers to the target, adds season and
predictors, and sets some simple forecasts beside them, such as the last value and that of a cycle
ago. Their "centre" is the families' weighted mean. Candidates can be added up, for the sum over
several steps.

`Standardised` expresses all of them relative to the centre, in units of its expected error, which
is its `scale`. That makes the rows of different series comparable, for `regressions`.

There are n origins, and f families on each of levels and logs, which `SCALES` counts.
"""

from typing import NamedTuple

import numpy as np

from qavg.core.arrays import LEAST_POSITIVE, Floats, Ints
from qavg.data.series.long import LongSeries
from qavg.methods.auto.series.local.model import LocalModel
from qavg.methods.auto.series.local.scales import on_levels, relative_level
from qavg.methods.auto.series.local.seasons import Seasons
from qavg.methods.auto.series.local.smoothers import ABSOLUTE_PER_ROOT, FAMILIES, Origins
from qavg.methods.auto.series.local.support import has_opened
from qavg.solver.filters import smoothing
from qavg.solver.filters.smoothing import LEAST_RATIO, LEVELS, LOGS

_RECENT_VALUES = 4  # each of the last so many values is a candidate
FARTHEST = 4.0  # a candidate counts as at most so many expected errors from the centre
# The shares in the scale of the moving averages of absolute errors, and then of squared ones, by
# decay. A series goes from the first set to the second as it grows, and is halfway at so many rows.
_SHARES_IF_SHORT = np.array([[0.25, 0.2, 0.1, 0.1, 0.02], [0.08, 0.1, 0.1, 0.05, 0.0]])
_SHARES_IF_LONG = np.array([[0.0, 0.0, 0.3, 0.3, 0.2], [0.0, 0.0, 0.2, 0.0, 0.0]])
_HALFWAY_ROWS = 300
_LONGEST_FADING = 100  # steps; beyond these, the shares change no more
_PRIOR_ROWS = 4  # a short series' drift is shrunk, and so is as sure as if it had these rows more
_NO_SPREAD = 1e-10  # in typical changes; an expected error this small is rounding
_LONGEST_GROWTH = 2000  # steps; over a longer gap, errors grow as the root of the steps


class Target(NamedTuple):
    """The period to be forecast from each of n origins."""

    ticks: Ints  # (n,)
    clock: Ints  # (n,)
    X: Floats  # (n, p): the predictors

    @staticmethod
    def of(long: LongSeries, rows: Ints) -> "Target":
        return Target(long.ticks[rows], long.clock[rows], long.X[rows])


class Candidates(NamedTuple):
    """Point forecasts of n targets. Those of a series that is closed at the target are all 0.

    `families`, `others` and `parts` are in typical changes of their series.
    """

    centre: Floats  # (n,): in the units of the response
    families: Floats  # (n, SCALES * f): each family's forecast less the centre
    others: Floats  # (n, k): each simple forecast less the centre
    parts: Floats  # (n, 3): what drift, season and predictors add to a forecast
    predictors: Floats  # (n, p): in standard deviations from their means
    size: Floats  # (n,): the factor of the errors' size that the centre and the season imply
    level: Floats  # (n,): the centre over the median, for a series of one sign; otherwise 1
    open_periods: Floats  # (n,): 1, or for a sum the number of its periods that are not closed
    exposure: Floats  # (n,): for intermittent demand, the expected demand over an average period's

    @staticmethod
    def of(local: LocalModel, seasons: Seasons, origins: Origins, target: Target) -> "Candidates":
        series = origins.series
        unit = local.unit[series]
        curvature = local.curvature[series]
        ahead = target.ticks - origins.tick
        season = local.season(seasons, series, target.clock)
        added, factor = local.effects.at(series, target.X)

        families = _extended(origins.families, ahead) + np.column_stack(season)[..., None]
        families[:, LOGS] = on_levels(families[:, LOGS], curvature[:, None])
        centre = np.einsum("nsf,nsf->n", origins.weights, families)
        others = _simple_forecasts(origins.lags, ahead, seasons) + season[LOGS][:, None]

        phase = seasons.shortest_phase(target.clock)
        is_open = ~local.trading.is_idle(series, target.ticks, phase) | has_opened(origins.breaches)
        level = relative_level(centre, curvature)
        own_centre = local.median[series] + unit * centre
        effect = (own_centre * (factor - 1) + added) / unit
        families_from_centre = np.hstack([families[:, LEVELS], families[:, LOGS]]) - centre[:, None]
        others_from_centre = on_levels(others, curvature[:, None]) - centre[:, None]
        fields = Candidates(
            centre=own_centre * factor + added,
            families=factor[:, None] * families_from_centre,
            others=factor[:, None] * others_from_centre,
            parts=np.column_stack([ahead * local.drift[series, LEVELS], season[LEVELS], effect]),
            predictors=(target.X - local.effects.means[series]) / local.effects.deviations[series],
            size=factor * local.errors.size(series, level, phase),
            level=factor * level,
            open_periods=np.ones(len(series)),
            exposure=local.demand.exposure(series, season[LEVELS] + effect),
        )
        return fields if is_open.all() else Candidates(*((each.T * is_open).T for each in fields))

    def plus(self, other: "Candidates") -> "Candidates":
        """The candidates for the sum of both targets."""
        return Candidates(*(own + added for own, added in zip(self, other, strict=True)))


def candidate_groups(seasons: Seasons) -> list[str]:
    """For each column of `Candidates.families` and then of `others`, the name of its kind."""
    groups = [*FAMILIES] * smoothing.SCALES
    groups += ["recent values"] * (_RECENT_VALUES + 2) + ["median"]
    return groups + ["last cycle"] * 2 * len(seasons.lagged)


def _extended(families: Floats, ahead: Ints) -> Floats:
    """The (n, SCALES, f) forecasts of the average smoothers, so many periods ahead."""
    steps = ahead[:, None, None]
    damping = families[..., smoothing.DAMPING]
    trend = families[..., smoothing.SLOPE] * (1 - damping**steps) / (1 - damping)
    return np.asarray(
        families[..., smoothing.LEVEL] + trend + steps * families[..., smoothing.DRIFT]
    )


def _simple_forecasts(lags: Floats, ahead: Ints, seasons: Seasons) -> Floats:
    """The (n, k) forecasts that need only the last values, in the order of `candidate_groups`."""
    span = lags.shape[1] - 1
    latest = lags[:, 0]
    columns = [
        *lags[:, :_RECENT_VALUES].T,
        lags[:, :span].mean(axis=1),
        latest + ahead * (latest - lags[:, span]) / span,
        np.zeros(len(lags)),
    ]
    for period in seasons.lagged:
        same_phase = lags[np.arange(len(lags)), -ahead % period]
        columns += [same_phase, latest + same_phase - lags[:, period]]
    return np.column_stack(columns)


class ScaleFactors(NamedTuple):
    """The factors of n expected absolute errors, in typical changes. Every field is (n,)."""

    usual: Floats  # the error one step ahead, from the moving averages
    growth: Floats  # with the horizon
    size: Floats  # what the level and the season of the target imply
    optimism: Floats  # makes up for the seasons having been fitted to the same errors

    def product(self) -> Floats:
        scale = self.usual * self.optimism * self.growth * self.size
        return np.where(scale < _NO_SPREAD, 0.0, scale)


class Standardised(NamedTuple):
    """The candidates of n targets, in a form that is comparable between series."""

    centre: Floats  # (n,): in the units of the response
    scale: Floats  # (n,): its expected absolute error, in those units; 0 if it is certain
    least_jump: Floats  # (n,): in those units; no smaller error is an outlier
    deviations: Floats  # (n, k): the candidates and the parts, in scales from the centre
    signals: Floats  # (n, m): of whether `scale` is too large or too small; see `_signals`
    predictors: Floats  # (n, p)

    @staticmethod
    def of(
        local: LocalModel, origins: Origins, candidates: Candidates, ahead: Ints, terms: int
    ) -> "Standardised":
        """The `candidates` are of the sum over the `terms` periods up to `ahead` periods on."""
        series = origins.series
        factors = ScaleFactors(
            usual=_usual_error(origins, np.asarray(ahead - (terms - 1) / 2, float)),
            growth=_growth(origins, ahead, terms),
            size=candidates.size / terms,
            optimism=local.errors.optimism[series],
        )
        scale = factors.product()
        divisor = np.where(scale > 0, scale, np.inf)
        deviations = np.hstack([candidates.families, candidates.others, candidates.parts])
        unit = local.unit[series]
        return Standardised(
            centre=candidates.centre,
            scale=unit * scale,
            least_jump=unit * local.errors.least_jump[series] * factors.growth * factors.size,
            deviations=np.clip(deviations / divisor[:, None], -FARTHEST, FARTHEST),
            signals=_signals(origins, candidates, factors, local.curvature[series], terms),
            predictors=np.clip(candidates.predictors / terms, -FARTHEST, FARTHEST),
        )


def _signals(
    origins: Origins, candidates: Candidates, factors: ScaleFactors, curvature: Floats, terms: int
) -> Floats:
    """The (n, m) regressors from which the pooled regressions correct the scale and the centre.

    Their multipliers give them like standard deviations, and what is added keeps a log finite.
    """
    scale = factors.product()
    absolute = origins.averages[:, smoothing.ABSOLUTE] + LEAST_POSITIVE
    over_usual = absolute / (factors.usual[:, None] + LEAST_POSITIVE)
    falls = origins.averages[:, smoothing.FALL] / absolute
    weights = origins.weights.reshape(candidates.families.shape)
    disagreement = np.sqrt(np.einsum("nk,nk->n", weights, candidates.families**2))
    level = np.maximum(candidates.level / terms, LEAST_RATIO)
    signals = {
        "the latest errors": np.log(over_usual[:, smoothing.QUICK] + 0.05),
        "the recent errors": np.log(over_usual[:, smoothing.RECENT] + 0.05),
        "all errors": np.log(over_usual[:, smoothing.WHOLE] + 0.05),
        "the share of falls": 2 * falls[:, smoothing.RECENT],
        "growth with the horizon": np.log(factors.growth),
        "the level": np.log(level),
        "what level and season imply": np.log(factors.size + 0.01),
        "disagreement": np.log(disagreement / np.where(scale > 0, scale, np.inf) + 0.1),
        "the error over the level": np.log(np.abs(curvature) * scale / (terms * level) + 0.003) / 2,
        "shortness": 5 / np.sqrt(origins.observations + 1),
        "the smoothers' gain": 2 * _mean_alpha(origins),
    }
    return np.column_stack(list(signals.values()))


def _usual_error(origins: Origins, ahead: Floats) -> Floats:
    """The (n,) absolute one-step error to expect so many periods ahead.

    What a moving average knows fades at its own decay, so the slow ones count more further ahead.
    """
    absolute = origins.averages[:, smoothing.ABSOLUTE]
    roots = ABSOLUTE_PER_ROOT * np.sqrt(origins.averages[:, smoothing.SQUARE])
    is_long = (origins.observations / (origins.observations + _HALFWAY_ROWS))[:, None, None]
    shares = _SHARES_IF_SHORT + is_long * (_SHARES_IF_LONG - _SHARES_IF_SHORT)
    shares *= np.array(smoothing.DECAYS) ** np.minimum(ahead - 1, _LONGEST_FADING)[:, None, None]
    total = (shares[:, 0] * absolute + shares[:, 1] * roots).sum(axis=1)
    return np.asarray(total / shares.sum(axis=(1, 2)))


def _growth(origins: Origins, ahead: Ints, terms: int) -> Floats:
    """The (n,) standard deviation of the error, over that of a forecast one step ahead.

    An error moves a smoother's forecast of j periods later by psi[j] times itself (Hyndman,
    Koehler, Ord and Snyder 2008, chapter 6). For the centre, from the families' means,

        psi[j] = alpha + rise * (1 - decay ** j)

    The variance is the sum of the squares of what each error adds to the target. For an error
    before the first term of a sum, which only a gap brings about, that is approximate. The variance
    of the drift's error is added: alpha ** 2 / n for a random walk, and 12 / n ** 3 for a line.
    """
    weights = origins.weights
    damping = origins.families[..., smoothing.DAMPING]
    rises = weights * origins.families[..., smoothing.BETA] / (1 - damping)
    alpha = _mean_alpha(origins)
    rise = rises.sum(axis=(1, 2))
    decay = (np.abs(rises) * damping).sum(axis=(1, 2))
    decay /= np.abs(rises).sum(axis=(1, 2)) + LEAST_POSITIVE

    variance = np.ones(len(ahead))
    carried = np.ones(len(ahead))  # what one error adds to the terms of the sum that follow it
    to_come = rise
    longest = min(int(ahead.max(initial=1)), _LONGEST_GROWTH)
    for step in range(1, longest):
        to_come = to_come * decay
        psi = alpha + rise - to_come
        carried = carried + psi if step < terms else terms * psi
        variance += (step < ahead) * carried**2
    variance *= np.maximum(ahead / longest, 1)

    rows = origins.observations + _PRIOR_ROWS
    mean_ahead = ahead - (terms - 1) / 2
    of_drift = terms**2 * (mean_ahead**2 - 1) * (alpha**2 + 12 / rows**2) / rows
    return np.asarray(np.sqrt(variance + of_drift))


def _mean_alpha(origins: Origins) -> Floats:
    return np.asarray((origins.weights * origins.families[..., smoothing.ALPHA]).sum(axis=(1, 2)))
