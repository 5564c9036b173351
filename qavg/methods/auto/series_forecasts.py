"""The models from which ``auto(series=True)`` builds its forecasts.

A `CombinedForecast` is the weighted average that is saved and predicts. Each of its members is a
`LinearForecast`, or a `LocationScaleForecast`:

    q[t] = centre[t] + scale[t] * z

`horizon` is the lag of the latest response that a forecast may use. A "decay" is the share of an
exponential moving average that is carried on from one row to the next.

The centre is a `LinearForecast` or a `MovingLevel`. The scale is a `VolatilityModel` of the earlier
errors y - centre, and z is a sample quantile of the standardised errors. `filtered_scale`,
`riskmetrics` and `fitted_scales` make the three kinds of scale.

Every model's method `along` runs it through m rows in time order, and a row's own response never
enters its forecast. The equations are in vignettes/methods/auto-series.md.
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

_START_ROWS = 50  # a moving average starts from the mean of this many first rows
_LEAST_FITTED = 0.2  # the floor of a fitted or RiskMetrics scale, in mean absolute errors
_LEAST_FILTERED = 0.02  # the floor of a filtered scale; only a long run of zeros reaches it

# The low decays react quickly to a shock. The highest keeps the scale from falling too far in a
# calm spell.
_FILTERED_DECAYS = np.array([0.5, 0.7, 0.9, 0.98])
_FILTERED_SHARES = np.array([0.2, 0.2, 0.2, 0.4])
_RISKMETRICS_DECAY = 0.94
_FITTED_DECAYS = np.array([0.8, 0.88, 0.92, 0.95, 0.97, 0.985])
_TEMPERING = 8  # a decay's weight is proportional to loss ** (-n / _TEMPERING)


class CentredSeries(NamedTuple):
    """A sample's errors: its responses less their centre."""

    values: Floats  # (n,), in units of `unit`
    unit: float  # the mean absolute error, or 1 if that is 0
    counts: Floats  # (n,): the rows' weights
    horizon: int  # how many rows ahead the forecasts are

    @staticmethod
    def of(resid: Floats, counts: Floats, horizon: int) -> "CentredSeries":
        unit = float(np.average(np.abs(resid), weights=counts)) or 1.0
        return CentredSeries(values=resid / unit, unit=unit, counts=counts, horizon=horizon)


@stored("volatility")
@dataclass(frozen=True, kw_only=True)
class VolatilityModel:
    """A scale that follows the earlier errors e, measured in units of `unit`.

    scale[t] = unit * max(constant + sum over decays of S[t], least ** power) ** (1 / power)
    S[t] = decay * S[t - 1] + slopes @ [max(e, 0) ** power, max(-e, 0) ** power][t - horizon]
    """

    power: int  # 1 for absolute errors, 2 for squared ones
    constant: float
    slopes: Floats  # (decays, 2): on the positive and the negative part of an error
    sums: ExponentialFilter  # the state of S, for each decay
    least: float  # the floor of the scale, in units of `unit`
    unit: float  # the training sample's mean absolute error

    @staticmethod
    def through(
        errors: CentredSeries, power: int, decays: Floats, coef: Floats, least: float
    ) -> "ScaleFit":
        """The model with these coefficients, and its (n,) scales in the sample.

        `coef` is (decays, 3), on the columns of `_regressors`. The scale's power is the sum of the
        decays' fitted values, so each row must already be multiplied by its decay's weight.
        """
        parts = _signed_parts(errors.values, power)
        slopes = coef[:, 1:] * (1 - decays)[:, None]
        start = coef[:, 1:] @ _initial_means(parts)
        sums, in_sample = ExponentialFilter.from_sample(
            slopes @ parts, decays, start, errors.horizon
        )
        model = VolatilityModel(
            power=power,
            constant=float(coef[:, 0].sum()),
            slopes=slopes,
            sums=sums,
            least=least,
            unit=errors.unit,
        )
        return model, model._scale_from(in_sample)

    def along(self, resid: Floats, resumes: bool) -> Floats:
        """The (m,) scales for (m,) errors, which follow the training sample if `resumes`."""
        parts = _signed_parts(resid / self.unit, self.power)
        return self._scale_from(self.sums.sums(self.slopes @ parts, resumes))

    def _scale_from(self, sums: Floats) -> Floats:
        """The (m,) scales, from the (decays, m) sums S."""
        powers = np.maximum(self.constant + sums.sum(axis=0), self.least**self.power)
        return np.asarray(self.unit * powers ** (1 / self.power))


ScaleFit: TypeAlias = tuple[VolatilityModel, Floats]  # a model, and its (n,) scales in the sample


def filtered_scale(errors: CentredSeries) -> ScaleFit:
    """A fixed mixture of four moving averages of the absolute errors; nothing is estimated."""
    coef = np.outer(_FILTERED_SHARES, [0, 1, 1])
    return VolatilityModel.through(errors, 1, _FILTERED_DECAYS, coef, _LEAST_FILTERED)


def riskmetrics(errors: CentredSeries) -> ScaleFit:
    """The RiskMetrics scale: the root of a moving average of squared errors, with decay 0.94."""
    coef = np.array([[0.0, 1.0, 1.0]])
    return VolatilityModel.through(errors, 2, np.array([_RISKMETRICS_DECAY]), coef, _LEAST_FITTED)


def fitted_scales(errors: CentredSeries, power: int, levels: Sequence[float]) -> Iterator[ScaleFit]:
    """For each quantile level, an estimated scale in which rises and falls may differ.

    At each decay, ``abs(e) ** power`` gets a quantile regression on `_regressors`. The decays' fits
    are averaged with weights from their check losses. The levels lie nearer the middle of the
    distribution than a tail quantile does, so that many more rows inform the fit.
    """
    parts = _signed_parts(errors.values, power)
    magnitudes = parts.sum(axis=0)
    by_decay = [_regressors(parts, decay, errors.horizon) for decay in _FITTED_DECAYS.tolist()]
    for level in levels:
        checkpoint()
        solutions = [fit(X, magnitudes, level, errors.counts) for X in by_decay]
        losses = row_loss(np.array([each.resid for each in solutions]), level) @ errors.counts
        weights = weights_by_loss(losses, errors.counts.sum() / _TEMPERING)
        coef = np.array([each.coef for each in solutions]) * (weights / weights.sum())[:, None]
        yield VolatilityModel.through(errors, power, _FITTED_DECAYS, coef, _LEAST_FITTED)


def _regressors(parts: Floats, decay: float, horizon: int) -> Floats:
    """The (n, 3) columns: a constant, and the moving averages of both `_signed_parts`."""
    _, means = ExponentialFilter.from_sample(
        (1 - decay) * parts, np.full(2, decay), _initial_means(parts), horizon
    )
    return np.vstack([np.ones(parts.shape[1]), means]).T


def _signed_parts(values: Floats, power: int) -> Floats:
    """The (2, n) powers of max(values, 0) and of max(-values, 0)."""
    rises_and_falls = np.array([np.maximum(values, 0), np.maximum(-values, 0)])
    return np.asarray(rises_and_falls**power)


def _initial_means(parts: Floats) -> Floats:
    return np.asarray(parts[:, :_START_ROWS].mean(axis=1))


@stored("planes")
class LinearForecast(NamedTuple):
    """A linear function of the predictors for each quantile; or a single one, as a centre."""

    coef: Floats  # (quantiles, p) or (p,)

    def along(self, history: History) -> Floats:
        return self.coef @ history.X.T


@stored("moving level")
class MovingLevel(NamedTuple):
    """The exponentially weighted moving average of the earlier responses."""

    origin: float  # the first response; subtracting it saves digits, and keeps a constant exact
    sums: ExponentialFilter  # the moving average of y - origin

    @staticmethod
    def of(y: Floats, decay: float, horizon: int) -> "MovingLevel":
        """The level of the (n,) responses, started from the mean of the first few.

        Their number, (1 + decay) / (1 - decay), is the window of a simple moving average with a
        like memory.
        """
        origin = float(y[0])
        start = (y[: round((1 + decay) / (1 - decay))] - origin).mean(keepdims=True)
        values = (1 - decay) * (y - origin)[None]
        return MovingLevel(
            origin, ExponentialFilter.from_sample(values, np.array([decay]), start, horizon)[0]
        )

    def along(self, history: History) -> Floats:
        values = (1 - self.sums.decays[:, None]) * (history.y - self.origin)
        return np.asarray(self.origin + self.sums.sums(values, history.resumes)[0])


Centre: TypeAlias = LinearForecast | MovingLevel


class SeriesForecast(Protocol):
    """A member of the average."""

    def along(self, history: History) -> Floats:
        """The (quantiles, m) forecasts."""


@stored("scaled")
@dataclass(frozen=True, kw_only=True)
class LocationScaleForecast:
    """The forecast ``centre + sum over scales of share * z * scale``.

    z is the sample quantile of the errors divided by that scale.
    """

    centre: Centre
    scales: list[VolatilityModel]
    multiples: Floats  # (quantiles, scales): share * z

    @staticmethod
    def of(
        centre: Centre,
        errors: CentredSeries,
        scales: list[ScaleFit],
        shares: Floats,
        taus: list[float],
    ) -> "LocationScaleForecast":
        """Estimate z for each quantile and scale. `shares` is (scales,), and sums to 1."""
        used = errors.counts > 0
        resid = errors.unit * errors.values[used]
        multiples = [
            predictive_quantiles(resid / in_sample[used], taus, errors.counts[used])
            for _, in_sample in scales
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
    """The `JointRule` of ``auto(series=True)``: a weighted average of the members."""

    members: list[SeriesForecast]
    weights: Floats  # (members,): positive, with a sum of 1

    @property
    def nbytes(self) -> int:
        return len(pickle.dumps(self))

    def apply_all(self, rows: Rows) -> Floats:
        history = history_of(rows)
        each = np.array([member.along(history) for member in self.members])
        return at_rows(mix(self.weights, each), rows)
