"""The limits of a prediction, and responses that pile up at one.

The rule of a mixture of direct forecasts with two that borrow from the centre.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from qavg.core.arrays import Floats, Ints, Mask
from qavg.core.loss import predictive_quantile
from qavg.core.stored import stored
from qavg.data.matrix import Matrix, Rows
from qavg.ensemble.weights import mix, stack_weights, trust, without_slivers
from qavg.methods.hinges.basis import BaggedSurface

_MARGIN = 0.5  # of the response's range: how far beyond it a prediction may go
_ATOM_ROWS = 3  # with so many responses at an end of the range, and this share, it is a limit
_ATOM_SHARE = 0.02


BORROWED = ["location-scale", "location"]


@stored("bounds")
class ResponseBounds(NamedTuple):
    """No prediction lies outside."""

    low: float
    high: float

    @staticmethod
    def of(y: Floats) -> "ResponseBounds":
        """Beyond the range; or at its end, if responses pile up there as counts do at 0."""
        margin = _MARGIN * np.ptp(y)
        atom = max(_ATOM_ROWS, _ATOM_SHARE * len(y))
        low = y.min() - (0.0 if np.sum(y == y.min()) >= atom else margin)
        high = y.max() + (0.0 if np.sum(y == y.max()) >= atom else margin)
        return ResponseBounds(float(low), float(high))

    def clip(self, values: Floats) -> Floats:
        return np.clip(values, self.low, self.high)

    def censors(self, y: Floats, tau: float) -> Mask:
        """The responses at the limit of this quantile's own tail. The median has no such tail."""
        if tau == 0.5:
            return np.zeros(len(y), bool)
        return np.asarray(y == (self.low if tau < 0.5 else self.high))


def latent_quantile(resid: Floats, is_censored: Mask, tau: float, weights: Floats) -> float:
    """The quantile of residuals, of which those at a limit might have gone further without it.

    Each of those passes its weight on to the residuals beyond it, as in Kaplan and Meier (1958).
    """
    if not is_censored.any():
        return predictive_quantile(resid, tau, weights)
    if tau > 0.5:
        return -latent_quantile(-resid, is_censored, 1 - tau, weights)
    order = np.lexsort((~is_censored, resid))
    hazard = ~is_censored[order] * weights[order] / np.cumsum(weights[order])
    below = np.cumprod(1 - hazard[::-1])[::-1]
    masses = np.diff(below, prepend=0.0, append=1.0)  # the first is beyond all that were seen
    values = np.append(resid.min() - np.ptp(resid), resid[order])
    has_mass = masses > 0
    return predictive_quantile(values[has_mass], tau, masses[has_mass])


class ForecastParts(NamedTuple):
    """What the forecast at one quantile is made of, on n rows."""

    direct: Floats  # (methods, n)
    centre: Floats  # (n,)
    scale: Floats  # (n,)

    def take(self, rows: Ints) -> "ForecastParts":
        return ForecastParts(self.direct[:, rows], self.centre[rows], self.scale[rows])


class ValidationData(NamedTuple):
    """What forecasts of one quantile are judged on."""

    tau: float
    y: Floats  # (n,)
    weights: Floats  # (n,)
    prior_weight: Floats  # of each forecast, before any row is seen

    def take(self, rows: Ints) -> "ValidationData":
        return self._replace(y=self.y[rows], weights=self.weights[rows])

    def shares(self, left_out: Floats) -> Floats:
        """The weights of the first so many forecasts."""
        prior_weight = self.prior_weight[: len(left_out)]
        return without_slivers(
            stack_weights(self.y, left_out, self.tau, self.weights, prior_weight)
        )

    def shift(self, left_out: Floats) -> float:
        """Toward the quantile of the residuals of one forecast, or of several together."""
        resid = np.atleast_2d(self.y - left_out)
        weights = np.tile(self.weights, len(resid))
        return trust(self.tau, self.weights) * predictive_quantile(resid.ravel(), self.tau, weights)


@stored("mixture")
class BlendWeights(NamedTuple):
    """How the parts are put together at one quantile."""

    scaled_step: float  # from the centre to the quantile, in scales
    step: float  # the same, in the response's units
    weights: Floats  # of the direct forecasts, and then of the `BORROWED`
    shift: float = 0.0  # a mean of forecasts errs less than they do, and so is crossed too seldom

    @staticmethod
    def of(
        left_out: ForecastParts, contest: ValidationData, bounds: ResponseBounds
    ) -> "BlendWeights":
        resid = contest.y - left_out.centre
        is_censored = bounds.censors(contest.y, contest.tau)
        unweighted = BlendWeights(
            scaled_step=latent_quantile(
                resid / left_out.scale, is_censored, contest.tau, contest.weights
            ),
            step=latent_quantile(resid, is_censored, contest.tau, contest.weights),
            weights=np.empty(0),
        )
        mixture = unweighted._replace(
            weights=contest.shares(unweighted.forecasts(left_out, bounds))
        )
        return mixture._replace(shift=contest.shift(mixture.apply(left_out, bounds)))

    def forecasts(self, parts: ForecastParts, bounds: ResponseBounds) -> Floats:
        """A row for each of the `weights`."""
        location_scale = parts.centre + self.scaled_step * parts.scale
        return bounds.clip(np.vstack([parts.direct, location_scale, parts.centre + self.step]))

    def apply(self, parts: ForecastParts, bounds: ResponseBounds) -> Floats:
        """Where all forecasts with a weight are at a bound, so is this, to the last bit."""
        mixed = mix(self.weights, self.forecasts(parts, bounds))
        return np.where(np.isin(mixed, bounds), mixed, bounds.clip(mixed + self.shift))


class OutOfBag(NamedTuple):
    """For each bag and each of some training rows, whether the bag left the row out."""

    by_direct: Mask
    by_scale: Mask

    def half(self, parity: int) -> "OutOfBag":
        """Of each row's bags, every other one."""
        return OutOfBag._make(mask & (mask.cumsum(axis=0) % 2 == parity) for mask in self)


@stored("blend", shared=True)
@dataclass(frozen=True, kw_only=True)
class Blend:
    """A `JointRule` at k quantiles. The direct forecasts have those, and then the median."""

    surface: BaggedSurface
    planes: Floats  # (other methods, k + 1, p)
    centre_weights: Floats  # of the direct medians
    scale: BaggedSurface  # on the columns, and then the centre
    least_scale: float
    mixtures: list[BlendWeights]  # by quantile
    bounds: ResponseBounds

    @property
    def nbytes(self) -> int:
        return self.surface.nbytes + self.planes.nbytes + self.scale.nbytes

    def apply_all(self, rows: Rows) -> Floats:
        each = zip(self.mixtures, self.parts(rows.matrix), strict=True)
        return np.array([mixture.apply(parts, self.bounds) for mixture, parts in each])

    def parts(self, matrix: Matrix, unseen: OutOfBag | None = None) -> list[ForecastParts]:
        """By quantile. With `unseen`, a row gets only the bags that left it out."""
        by_direct, by_scale = unseen or (None, None)
        bent = self.surface.apply(matrix, by_direct)
        direct = self.bounds.clip(np.array([bent, *map(matrix.times, self.planes)]))
        centre = self.centre_weights @ direct[:, -1]
        scale = self.scale.apply(matrix.beside(centre[:, None]), by_scale)[0]
        scale = np.maximum(scale, self.least_scale)
        return [
            ForecastParts(direct[:, place], centre, scale) for place in range(len(self.mixtures))
        ]

    def narrowed(self) -> "Narrowed":
        """The same on only the columns that it depends on, of perhaps thousands."""
        p = self.planes.shape[2]
        in_planes = np.flatnonzero(self.planes.any(axis=(0, 1)))
        used = np.unique(np.concatenate([self.surface.columns, self.scale.columns, in_planes]))
        columns = used[used < p]  # the scale has the centre too
        blend = replace(
            self,
            surface=self.surface.among(columns),
            planes=self.planes[:, :, columns],
            scale=self.scale.among(np.append(columns, p)),
        )
        return Narrowed(blend, columns)


class Narrowed(NamedTuple):
    blend: Blend
    columns: Ints
