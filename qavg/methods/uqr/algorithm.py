"""Unconditional quantile regression (Firpo, Fortin and Lemieux 2009), by their RIF-OLS.

1. Take the tau-quantile q of the response y over all the rows.
2. Estimate the density f of y at q, with a Gaussian kernel.
3. Regress the recentred influence function, ``q + (tau - 1[y <= q]) / f``, on the columns by least
   squares. Any fixed effects are among the columns (Borgen 2016).

A slope is the change in q when that regressor rises a little for everyone. Every step uses the
rows' weights. A bootstrap draw repeats all three, with the same bandwidth.
"""

from dataclasses import dataclass

import numpy as np

from qavg.core import checks
from qavg.core.arrays import Floats, Ints, Mask
from qavg.core.lazy import lazy
from qavg.core.loss import normal_density
from qavg.data.design.design import Design
from qavg.data.least_squares import LeastSquares
from qavg.exceptions import DataError
from qavg.inference.sampling import Sampling
from qavg.inference.sandwich.kernels import silverman_width
from qavg.methods.distributional.estimator import DistinctValues, EffectEstimator, Support

_TINY_MULTIPLIER = 1e-8  # of a row that was not drawn, so that a rare level keeps a coefficient
# A value that at least `_FEWEST_TIED` rows share has no density if it is the least or the greatest;
# if it has over `_MASS_POINT` of the weight; or over `_SPIKE`, and far more than the values beside
# it.
_FEWEST_TIED = 10
_MASS_POINT = 0.1
_SPIKE = 0.05
_SPIKE_RATIO = 3
_REACH = 9  # in bandwidths; beyond it, the kernel is 0 to the precision of a float
_MOST_LISTED = 5  # quantiles in a message


@dataclass(frozen=True, eq=False, kw_only=True)
class RIFRegression(EffectEstimator):
    """The slopes of the `kept` columns of the design, and its intercept."""

    kept: Mask  # (p,): the linearly independent columns
    bandwidth: float  # the kernel's standard deviation, in units of the response
    title = "Unconditional Quantile Regression"
    name = "uqr"
    is_gap = False

    @property
    def names(self) -> list[str]:
        return [self.design.names[column] for column in self._columns]

    @property
    def labels(self) -> list[str]:
        return self.design.given_names[self.design.shown]

    def estimates(self, multipliers: Floats) -> Floats:
        design = self.design
        quantiles, densities = self.quantiles_and_densities(design.weights * multipliers)
        is_below = design.y[:, None] <= quantiles
        recentred = quantiles + (self.taus - is_below) / densities
        weights = design.weights * np.maximum(multipliers, _TINY_MULTIPLIER)
        return self._least_squares.coef(recentred, weights)[:, self._columns]

    def quantiles_and_densities(self, weights: Floats) -> tuple[Floats, Floats]:
        """The response's (m,) quantiles under (n,) weights, and its (m,) densities at them."""
        values = self._response.values
        shares = self._response.shares(weights)
        quantiles = self._response.quantiles(shares, self.taus)
        densities = np.empty(len(quantiles))
        reach = _REACH * self.bandwidth
        for place, centre in enumerate(quantiles):
            first = np.searchsorted(values, centre - reach)
            near = slice(first, np.searchsorted(values, centre + reach, side="right"))
            kernel = normal_density((values[near] - centre) / self.bandwidth) / self.bandwidth
            densities[place] = kernel @ shares[near]
        return quantiles, densities

    def support(self, sampling: Sampling) -> Support:
        return Support.of_regression(self.design, self.kept, sampling)

    def at_the_mean(self) -> Floats:
        design = self.design
        coef = self._least_squares.coef(design.y[:, None], design.weights)
        return np.asarray(coef[0, self._columns])

    @lazy
    def _columns(self) -> Ints:
        return self.design.shown_of(self.kept)

    @lazy
    def _response(self) -> DistinctValues:
        return DistinctValues(self.design.y)

    @lazy
    def _least_squares(self) -> LeastSquares:
        return LeastSquares(self.design.matrix, self.kept)


def default_bandwidth(design: Design, taus: Floats) -> float:
    """Silverman's bandwidth, but no less than half the usual step between rounded responses.

    Raises a `DataError` if a quantile is a mass point of the response.
    """
    response = DistinctValues(design.y)
    shares = response.shares(design.weights)
    quantiles = response.quantiles(shares, taus)
    places = np.searchsorted(response.values, quantiles)
    masses = shares[places]
    rows = design.observations
    tied_rows = rows * response.shares(design.copies)[places]
    padded = np.pad(shares, 1)
    neighbours = np.maximum(padded[places], padded[places + 2])
    is_spike = (masses > _SPIKE) & (masses > _SPIKE_RATIO * neighbours)
    is_limit = (places == 0) | (places == len(shares) - 1)
    is_mass_point = (is_spike | is_limit | (masses > _MASS_POINT)) & (
        tied_rows.round() >= _FEWEST_TIED
    )
    if is_mass_point.any():
        first = int(is_mass_point.argmax())
        levels = checks.first_few([f"{tau:g}" for tau in taus[is_mass_point]], _MOST_LISTED)
        raise DataError(
            f"At tau={levels}, {design.response_name!r} has no density: {masses[first]:.0%} of it "
            f"is exactly {quantiles[first]:g}, so a small change would not move that quantile. "
            "Choose other quantiles, or smooth over the ties with bandwidth=."
        )
    half_step = float(np.median(np.diff(response.values))) / 2 if len(shares) > 1 else 0.0
    return max(silverman_width(design.y, design.weights, rows), half_step)
