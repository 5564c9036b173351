"""The average of direct forecasts of a quantile with two forecasts made from the median.

    location-scale = centre + scaled_step * scale
    location       = centre + step
    forecast       = weights @ [direct forecasts, location-scale, location] + shift

`Blend` is the fitted model, which is saved and predicts. It computes each row's `ForecastParts`:
the direct forecasts, the centre (a fitted median) and the scale. At each quantile, `BlendWeights`
holds the steps, the weights and the shift, which it estimates from out-of-bag parts and
`ValidationData`. `ResponseBounds` keeps every forecast near the range of the response.

A "direct" forecast is fitted at the quantile itself: by regressions on hinges that are averaged
over subsamples, or "bags" (see `bagging`), or by a linear method. The scale is a fit to the
absolute errors around the centre. A row's "out-of-bag" parts come from the bags that do not hold
it.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from qavg.core.arrays import Floats, Ints, Mask
from qavg.core.loss import predictive_quantile
from qavg.core.stored import stored
from qavg.data.matrix import Matrix, Rows
from qavg.ensemble.weights import credibility, mix, stack_weights, without_tiny_weights
from qavg.methods.hinges.basis import BaggedSurface

_MARGIN = 0.5  # of the response's range: how far beyond it a prediction may go
_ATOM_ROWS = 3  # an end of the range is a limit if this many responses, and this share, are at it
_ATOM_SHARE = 0.02

FROM_MEDIAN = ["location-scale", "location"]  # the names of the forecasts that are not direct


@stored("bounds")
class ResponseBounds(NamedTuple):
    """The interval to which every prediction is clipped."""

    low: float
    high: float

    @staticmethod
    def of(y: Floats) -> "ResponseBounds":
        """The range of y and a margin; with none at an end where y piles up, as counts do at 0."""
        margin = _MARGIN * np.ptp(y)
        atom = max(_ATOM_ROWS, _ATOM_SHARE * len(y))
        low = y.min() - (0.0 if np.sum(y == y.min()) >= atom else margin)
        high = y.max() + (0.0 if np.sum(y == y.max()) >= atom else margin)
        return ResponseBounds(float(low), float(high))

    def clip(self, values: Floats) -> Floats:
        return np.clip(values, self.low, self.high)

    def censors(self, y: Floats, tau: float) -> Mask:
        """Mark the responses at the bound in this quantile's tail; none for the median."""
        if tau == 0.5:
            return np.zeros(len(y), bool)
        return np.asarray(y == (self.low if tau < 0.5 else self.high))


def latent_quantile(resid: Floats, is_censored: Mask, tau: float, weights: Floats) -> float:
    """The tau-quantile of (n,) residuals, some of which are censored at a bound in that tail.

    A censored residual passes its weight on to the residuals beyond it, as in Kaplan and Meier
    (1958).
    """
    if not is_censored.any():
        return predictive_quantile(resid, tau, weights)
    if tau > 0.5:
        return -latent_quantile(-resid, is_censored, 1 - tau, weights)
    # The lower tail: `below` is the product-limit estimate of the probability below each residual.
    order = np.lexsort((~is_censored, resid))
    hazard = ~is_censored[order] * weights[order] / np.cumsum(weights[order])
    below = np.cumprod(1 - hazard[::-1])[::-1]
    masses = np.diff(below, prepend=0.0, append=1.0)  # the first lies beyond every residual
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
    """The responses on which left-out forecasts of one quantile are scored."""

    tau: float
    y: Floats  # (n,)
    weights: Floats  # (n,)
    prior_weight: Floats  # (forecasts,): each one's weight before any row is seen

    def take(self, rows: Ints) -> "ValidationData":
        return self._replace(y=self.y[rows], weights=self.weights[rows])

    def stacking_weights(self, left_out: Floats) -> Floats:
        """The weights of the first k forecasts, from their (k, n) left-out predictions."""
        prior_weight = self.prior_weight[: len(left_out)]
        return without_tiny_weights(
            stack_weights(self.y, left_out, self.tau, self.weights, prior_weight)
        )

    def shift(self, left_out: Floats) -> float:
        """The tau-quantile of the residuals, shrunk toward 0 if the tail has few rows.

        `left_out` is one (n,) forecast, or (k, n) forecasts whose residuals are pooled.
        """
        resid = np.atleast_2d(self.y - left_out)
        weights = np.tile(self.weights, len(resid))
        return credibility(self.tau, self.weights) * predictive_quantile(
            resid.ravel(), self.tau, weights
        )


@stored("mixture")
class BlendWeights(NamedTuple):
    """How the parts are put together at one quantile."""

    scaled_step: float  # from the centre to the quantile, in units of the scale
    step: float  # the same, in the response's units
    weights: Floats  # of the direct forecasts, and then of those `FROM_MEDIAN`
    shift: float = 0.0  # added to the average, since too few responses fall beyond it otherwise

    @staticmethod
    def of(
        left_out: ForecastParts, validation: ValidationData, bounds: ResponseBounds
    ) -> "BlendWeights":
        """Estimate the steps, then the weights, and then the shift, from left-out parts."""
        tau, y, row_weights, _ = validation
        resid = y - left_out.centre
        is_censored = bounds.censors(y, tau)
        unweighted = BlendWeights(
            scaled_step=latent_quantile(resid / left_out.scale, is_censored, tau, row_weights),
            step=latent_quantile(resid, is_censored, tau, row_weights),
            weights=np.empty(0),
        )
        weights = validation.stacking_weights(unweighted.forecasts(left_out, bounds))
        mixture = unweighted._replace(weights=weights)
        return mixture._replace(shift=validation.shift(mixture.apply(left_out, bounds)))

    def forecasts(self, parts: ForecastParts, bounds: ResponseBounds) -> Floats:
        """The (forecasts, n) predictions that are averaged, in the order of `weights`."""
        location_scale = parts.centre + self.scaled_step * parts.scale
        return bounds.clip(np.vstack([parts.direct, location_scale, parts.centre + self.step]))

    def apply(self, parts: ForecastParts, bounds: ResponseBounds) -> Floats:
        """The (n,) shifted average. It is exactly at a bound if all weighted forecasts are."""
        mixed = mix(self.weights, self.forecasts(parts, bounds))
        return np.where(np.isin(mixed, bounds), mixed, bounds.clip(mixed + self.shift))


class OutOfBag(NamedTuple):
    """For each bag and each of some training rows, whether the bag left the row out."""

    by_direct: Mask  # (bags of the direct forecast, n)
    by_scale: Mask  # (bags of the scale, n)

    def half(self, parity: int) -> "OutOfBag":
        """For each row, every other one of the bags that left it out; `parity` is 0 or 1."""
        return OutOfBag._make(mask & (mask.cumsum(axis=0) % 2 == parity) for mask in self)


@stored("blend", shared=True)
@dataclass(frozen=True, kw_only=True)
class Blend:
    """The `JointRule` of `hinges` and `auto`, at k quantiles.

    The direct forecasts are fitted at k + 1 quantiles: those k, and then the median.
    """

    surface: BaggedSurface  # the direct forecast on hinges
    planes: Floats  # (linear methods, k + 1, p): the coefficients of the other direct forecasts
    centre_weights: Floats  # (1 + linear methods,): the centre averages the direct medians
    scale: BaggedSurface  # its predictors are the p columns, and then the centre
    least_scale: float  # the floor of the scale
    mixtures: list[BlendWeights]  # by quantile
    bounds: ResponseBounds

    @property
    def nbytes(self) -> int:
        return self.surface.nbytes + self.planes.nbytes + self.scale.nbytes

    def apply_all(self, rows: Rows) -> Floats:
        each = zip(self.mixtures, self.parts(rows.matrix), strict=True)
        return np.array([mixture.apply(parts, self.bounds) for mixture, parts in each])

    def parts(self, matrix: Matrix, out_of_bag: OutOfBag | None = None) -> list[ForecastParts]:
        """The rows' parts at each quantile. With `out_of_bag`, from the bags that left each out."""
        by_direct, by_scale = out_of_bag or (None, None)
        on_hinges = self.surface.apply(matrix, by_direct)
        direct = self.bounds.clip(np.array([on_hinges, *map(matrix.times, self.planes)]))
        centre = self.centre_weights @ direct[:, -1]
        scale = self.scale.apply(matrix.beside(centre[:, None]), by_scale)[0]
        scale = np.maximum(scale, self.least_scale)
        return [
            ForecastParts(direct[:, place], centre, scale) for place in range(len(self.mixtures))
        ]

    def narrowed(self) -> tuple["Blend", Ints]:
        """The same model for a matrix of only the columns that it uses, and those columns.

        This saves copying a design that may have thousands.
        """
        p = self.planes.shape[2]
        in_planes = np.flatnonzero(self.planes.any(axis=(0, 1)))
        used = np.unique(np.concatenate([self.surface.columns, self.scale.columns, in_planes]))
        columns = used[used < p]  # column p is the centre, which only the scale uses
        blend = replace(
            self,
            surface=self.surface.among(columns),
            planes=self.planes[:, :, columns],
            scale=self.scale.among(np.append(columns, p)),
        )
        return blend, columns
