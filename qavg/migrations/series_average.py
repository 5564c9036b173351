"""The rule of ``auto(series=True)`` in files of format 1, so that they predict as they did.

A `CombinedForecast` is a weighted average. Each of its members is a `LinearForecast`, or a
`LocationScaleForecast`:

    q[t] = centre[t] + scale[t] * z

The centre is a `LinearForecast` or a `MovingLevel`. The scale is a `VolatilityModel` of the earlier
errors y - centre, and z is a quantile of the standardised errors. A "decay" is the share of an
exponential moving average that is carried on from one row to the next.

Every model's method `along` runs it through m rows in time order, and a row's own response never
enters its forecast.
"""

import pickle
from dataclasses import dataclass
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np

from qavg.core.arrays import Floats
from qavg.core.filters import ExponentialFilter
from qavg.core.stored import stored
from qavg.data.matrix import Rows
from qavg.data.series.history import History, at_rows, history_of
from qavg.ensemble.weights import mix


@stored("volatility")
@dataclass(frozen=True, kw_only=True)
class VolatilityModel:
    """A scale that follows the earlier errors e, measured in units of `unit`.

    scale[t] = unit * max(constant + sum over decays of S[t], least ** power) ** (1 / power)
    S[t] = decay * S[t - 1] + slopes @ [max(e, 0) ** power, max(-e, 0) ** power][t - 1]
    """

    power: int  # 1 for absolute errors, 2 for squared ones
    constant: float
    slopes: Floats  # (decays, 2): on the positive and the negative part of an error
    sums: ExponentialFilter  # the state of S, for each decay
    least: float  # the floor of the scale, in units of `unit`
    unit: float  # the training sample's mean absolute error

    def along(self, resid: Floats, resumes: bool) -> Floats:
        """The (m,) scales for (m,) errors, which follow the training sample if `resumes`."""
        parts = _signed_parts(resid / self.unit, self.power)
        return self._scale_from(self.sums.sums(self.slopes @ parts, resumes))

    def _scale_from(self, sums: Floats) -> Floats:
        """The (m,) scales, from the (decays, m) sums S."""
        powers = np.maximum(self.constant + sums.sum(axis=0), self.least**self.power)
        return np.asarray(self.unit * powers ** (1 / self.power))


def _signed_parts(values: Floats, power: int) -> Floats:
    """The (2, n) powers of max(values, 0) and of max(-values, 0)."""
    rises_and_falls = np.array([np.maximum(values, 0), np.maximum(-values, 0)])
    return np.asarray(rises_and_falls**power)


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
