"""Inference on each coefficient across several quantiles: bands, differences and sup tests.

All rest on the largest absolute t statistic over the quantiles (Montiel Olea and Plagborg-Møller
2019). Its distribution is simulated from the correlations of the estimates.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from qavg.core import checks
from qavg.core.arrays import Floats
from qavg.core.lazy import lazy
from qavg.core.lazy_scipy import special
from qavg.core.random import own_random
from qavg.data.matrix import DenseMatrix
from qavg.inference.covariance import Covariance, joint
from qavg.inference.intervals import Uncertainty, joined

_SIMULATIONS = 20_000


@dataclass(frozen=True, eq=False, kw_only=True)
class JointInference:
    """k coefficients at m quantiles."""

    taus: list[float]
    names: list[str]
    coef: Floats  # (m, k)
    own: list[Uncertainty]  # at each quantile, as its fit reports it
    covs: list[Covariance]  # at each quantile, made alike for `covariance.joint`
    seed: int

    def band_alphas(self, alpha: float) -> Floats:
        """The (k,) pointwise alphas at which all m intervals hold with a chance of 1 - alpha."""
        level = 1 - 2 * checks.tail_share(alpha)
        critical = [np.quantile(self._maxima(curve), level) for curve in self._curves()]
        # Between a single interval's and Bonferroni's, whatever the simulation's noise.
        return np.asarray(
            np.clip(2 * special.ndtr(-np.array(critical)), alpha / len(self.taus), alpha)
        )

    def difference(self) -> tuple[Floats, Uncertainty]:
        """The (k,) coefficients at the first of two quantiles, less those at the second."""
        change = np.array([[1.0, -1.0]])
        each = [curve.uncertainty(DenseMatrix(change)) for curve in self._curves()]
        adjustment = joined([own.adjustment for own in each])
        errors = np.concatenate([own.errors for own in each])
        return self.coef[0] - self.coef[1], Uncertainty(errors, each[0].df, adjustment)

    def test_zero(self) -> Floats:
        """The (k, 2) statistics and p-values for no effect at any quantile. They match the band."""
        pvalues = np.array(
            [own.pvalues(coef) for own, coef in zip(self.own, self.coef, strict=True)]
        )
        pairs = zip(pvalues.T, self._curves(), strict=True)
        return np.array([self._sup_test(own, curve) for own, curve in pairs])

    def test_constant(self) -> Floats:
        """The same for one effect at all quantiles: each is set against their mean."""
        centring = np.eye(len(self.taus)) - 1 / len(self.taus)
        tests = []
        for coef, curve in zip(self.coef.T, self._curves(), strict=True):
            centred = curve.of_combinations(centring)
            tests.append(self._sup_test(centred.uncertainty().pvalues(coef @ centring), centred))
        return np.array(tests)

    def _curves(self) -> Iterator[Covariance]:
        """For each coefficient, the covariance of its m estimates."""
        k = len(self.names)
        return (joint(self.covs, self.taus, np.eye(k, 1, -column)) for column in range(k))

    def _sup_test(self, pvalues: Floats, curve: Covariance) -> tuple[float, float]:
        """The statistic is the largest t, as the normal score that has the same p-value."""
        least = float(pvalues.min())
        statistic = float(-special.ndtri(least / 2))
        simulated = (np.count_nonzero(self._maxima(curve) >= statistic) + 1) / (_SIMULATIONS + 1)
        return statistic, float(np.clip(simulated, least, least * len(pvalues)))

    @lazy
    def _normal_draws(self) -> Floats:
        return own_random(self.seed).standard_normal(_SIMULATIONS * len(self.taus))

    def _maxima(self, curve: Covariance) -> Floats:
        """Draws of the largest absolute t, with no effect; NaN if the estimates have no errors."""
        if curve.root.lacking.any():
            return np.full(1, np.nan)
        root = np.linalg.qr(curve.along(np.eye(len(self.taus))), mode="r")
        normal = self._normal_draws[: _SIMULATIONS * len(root)].reshape(_SIMULATIONS, -1)
        return np.asarray(np.abs(normal @ (root / np.linalg.norm(root, axis=0))).max(axis=1))
