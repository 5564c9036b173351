"""The scale of a series' next error, from the sizes of its earlier ones.

The forecasts that are mixed: a centre plus a scale times a quantile, or planes.
"""

import pickle
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np

from qavg.core.arrays import Floats
from qavg.core.filters import ExponentialFilter
from qavg.core.loss import predictive_quantiles, row_loss
from qavg.core.parallel.tasks import checkpoint
from qavg.core.stored import stored
from qavg.data.matrix import Rows
from qavg.data.series.history import History, at_rows, history_of
from qavg.ensemble.weights import mix, weights_by_loss
from qavg.solver.fit import fit

_START_ROWS = 50  # a filter starts from their mean
_LEAST_FITTED = 0.2  # of the usual size of an error
_LEAST_FILTERED = 0.02  # of that too; only a long run of zeros reaches it

# A short memory follows a shock, and the long one keeps a calm spell from being trusted too far.
_FILTERED_DECAYS = np.array([0.5, 0.7, 0.9, 0.98])
_FILTERED_SHARES = np.array([0.2, 0.2, 0.2, 0.4])
_RISKMETRICS_DECAY = 0.94
_FITTED_DECAYS = np.array([0.8, 0.88, 0.92, 0.95, 0.97, 0.985])
_TEMPERING = 8  # a decay's odds are its loss to the power of minus the rows over this


class CentredSeries(NamedTuple):
    """A sample's responses less their centre."""

    values: Floats  # (n,), in units of `unit`
    unit: float  # their usual size
    counts: Floats
    horizon: int

    @staticmethod
    def of(resid: Floats, counts: Floats, horizon: int) -> "CentredSeries":
        unit = float(np.average(np.abs(resid), weights=counts)) or 1.0
        return CentredSeries(values=resid / unit, unit=unit, counts=counts, horizon=horizon)


@stored("volatility")
@dataclass(frozen=True, kw_only=True)
class VolatilityModel:
    """The root of a constant plus discounted sums of the powers of rises and of falls."""

    power: int
    constant: float
    slopes: Floats  # (decays, 2): for the rises and the falls
    sums: ExponentialFilter
    least: float
    unit: float

    @staticmethod
    def through(
        errors: CentredSeries, power: int, decays: Floats, coef: Floats, least: float
    ) -> tuple["VolatilityModel", Floats]:
        """With its values in the sample. `coef` is (decays, 3), as of `_regressors`."""
        parts = _parts(errors.values, power)
        slopes = coef[:, 1:] * (1 - decays)[:, None]
        start = coef[:, 1:] @ _start(parts)
        sums, own = ExponentialFilter.through(slopes @ parts, decays, start, errors.horizon)
        scale = VolatilityModel(
            power=power,
            constant=float(coef[:, 0].sum()),
            slopes=slopes,
            sums=sums,
            least=least,
            unit=errors.unit,
        )
        return scale, scale._of_sums(own)

    def along(self, resid: Floats, resumes: bool) -> Floats:
        parts = _parts(resid / self.unit, self.power)
        return self._of_sums(self.sums.sums(self.slopes @ parts, resumes))

    def _of_sums(self, sums: Floats) -> Floats:
        powers = np.maximum(self.constant + sums.sum(axis=0), self.least**self.power)
        return np.asarray(self.unit * powers ** (1 / self.power))


def filtered(errors: CentredSeries) -> tuple[VolatilityModel, Floats]:
    """A weighted mean of the earlier sizes, with nothing to estimate."""
    coef = np.outer(_FILTERED_SHARES, [0, 1, 1])
    return VolatilityModel.through(errors, 1, _FILTERED_DECAYS, coef, _LEAST_FILTERED)


def riskmetrics(errors: CentredSeries) -> tuple[VolatilityModel, Floats]:
    coef = np.array([[0.0, 1.0, 1.0]])
    return VolatilityModel.through(errors, 2, np.array([_RISKMETRICS_DECAY]), coef, _LEAST_FITTED)


def fitted(
    errors: CentredSeries, power: int, levels: Sequence[float]
) -> Iterator[tuple[VolatilityModel, Floats]]:
    """Quantile regressions of the sizes on those of earlier rises and falls, at each decay.

    At a level near the centre, every row tells of it, where few would tell of a tail.
    """
    parts = _parts(errors.values, power)
    sizes = parts.sum(axis=0)
    by_decay = [_regressors(parts, decay, errors.horizon) for decay in _FITTED_DECAYS.tolist()]
    for level in levels:
        checkpoint()
        solutions = [fit(X, sizes, level, errors.counts) for X in by_decay]
        losses = row_loss(np.array([each.resid for each in solutions]), level) @ errors.counts
        odds = weights_by_loss(losses, errors.counts.sum() / _TEMPERING)
        coef = np.array([each.coef for each in solutions]) * (odds / odds.sum())[:, None]
        yield VolatilityModel.through(errors, power, _FITTED_DECAYS, coef, _LEAST_FITTED)


def _regressors(parts: Floats, decay: float, horizon: int) -> Floats:
    """A constant, and the weighted means of the earlier rises and of the earlier falls."""
    _, means = ExponentialFilter.through(
        (1 - decay) * parts, np.full(2, decay), _start(parts), horizon
    )
    return np.vstack([np.ones(parts.shape[1]), means]).T


def _parts(values: Floats, power: int) -> Floats:
    rises_and_falls = np.array([np.maximum(values, 0), np.maximum(-values, 0)])
    return np.asarray(rises_and_falls**power)


def _start(parts: Floats) -> Floats:
    return np.asarray(parts[:, :_START_ROWS].mean(axis=1))


@stored("planes")
class LinearForecast(NamedTuple):
    """A plane for each quantile; or one alone, as a centre."""

    coef: Floats  # (quantiles, p) or (p,)

    def along(self, history: History) -> Floats:
        return self.coef @ history.X.T


@stored("moving level")
class MovingLevel(NamedTuple):
    """The exponentially weighted mean of the earlier responses."""

    origin: float  # measuring from it spares digits, and keeps a constant series constant
    sums: ExponentialFilter

    @staticmethod
    def of(y: Floats, decay: float, horizon: int) -> "MovingLevel":
        """It starts from the mean of as many rows as a moving average of like memory has."""
        origin = float(y[0])
        start = (y[: round((1 + decay) / (1 - decay))] - origin).mean(keepdims=True)
        values = (1 - decay) * (y - origin)[None]
        return MovingLevel(
            origin, ExponentialFilter.through(values, np.array([decay]), start, horizon)[0]
        )

    def along(self, history: History) -> Floats:
        values = (1 - self.sums.decays[:, None]) * (history.y - self.origin)
        return np.asarray(self.origin + self.sums.sums(values, history.resumes)[0])


Centre: TypeAlias = LinearForecast | MovingLevel


class SeriesForecast(Protocol):
    def along(self, history: History) -> Floats:
        """The (quantiles, m) forecasts."""


@stored("scaled")
@dataclass(frozen=True, kw_only=True)
class LocationScaleForecast:
    """A centre, plus each of some scales times a quantile of the errors in units of it."""

    centre: Centre
    scales: list[VolatilityModel]
    multiples: Floats  # (quantiles, scales), each times its scale's share

    @staticmethod
    def of(
        centre: Centre,
        errors: CentredSeries,
        scales: list[tuple[VolatilityModel, Floats]],
        shares: Floats,
        taus: list[float],
    ) -> "LocationScaleForecast":
        used = errors.counts > 0
        resid = errors.unit * errors.values[used]
        multiples = [
            predictive_quantiles(resid / own[used], taus, errors.counts[used]) for _, own in scales
        ]
        return LocationScaleForecast(
            centre=centre,
            scales=[scale for scale, _ in scales],
            multiples=np.transpose(multiples) * shares,
        )

    def along(self, history: History) -> Floats:
        centre = self.centre.along(history)
        scales = [scale.along(history.y - centre, history.resumes) for scale in self.scales]
        return np.asarray(centre + self.multiples @ scales)


@stored("mixed", shared=True)
@dataclass(frozen=True, kw_only=True)
class CombinedForecast:
    """The `JointRule`: a weighted average of the members."""

    members: list[SeriesForecast]
    weights: Floats

    @property
    def nbytes(self) -> int:
        return len(pickle.dumps(self))

    def apply_all(self, rows: Rows) -> Floats:
        history = history_of(rows)
        each = np.array([member.along(history) for member in self.members])
        return at_rows(mix(self.weights, each), rows)
