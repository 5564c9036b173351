"""The forecasts that are mixed: a centre plus a scale times a quantile, or planes."""

import pickle
from dataclasses import dataclass
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np

from qavg.core.arrays import Floats
from qavg.core.filters import ExponentialFilter
from qavg.core.loss import predictive_quantiles
from qavg.core.stored import stored
from qavg.data.course import History, at_rows, course_of
from qavg.data.rows import Rows
from qavg.ensemble.stacking import mix
from qavg.methods.auto.series.scales import CentredSeries, VolatilityModel


@stored("planes")
class LinearForecast(NamedTuple):
    """A plane for each quantile; or one alone, as a centre."""

    coef: Floats  # (quantiles, p) or (p,)

    def along(self, course: History) -> Floats:
        return self.coef @ course.X.T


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

    def along(self, course: History) -> Floats:
        values = (1 - self.sums.decays[:, None]) * (course.y - self.origin)
        return np.asarray(self.origin + self.sums.sums(values, course.resumes)[0])


Centre: TypeAlias = LinearForecast | MovingLevel


class SeriesForecast(Protocol):
    def along(self, course: History) -> Floats:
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

    def along(self, course: History) -> Floats:
        centre = self.centre.along(course)
        scales = [scale.along(course.y - centre, course.resumes) for scale in self.scales]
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
        course = course_of(rows)
        each = np.array([member.along(course) for member in self.members])
        return at_rows(mix(self.weights, each), rows)
