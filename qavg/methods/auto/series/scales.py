"""The scale of a series' next error, from the sizes of its earlier ones."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qavg.core.arrays import Floats
from qavg.core.filters import ExponentialFilter
from qavg.core.loss import row_loss
from qavg.core.parallel.piece import checkpoint
from qavg.core.stored import stored
from qavg.ensemble.stacking import odds_by_loss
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
        odds = odds_by_loss(losses, errors.counts.sum() / _TEMPERING)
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
