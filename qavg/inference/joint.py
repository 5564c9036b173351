"""Inference on each coefficient across several quantiles: bands, differences and sup tests.

All rest on the largest absolute t statistic over the quantiles (Montiel Olea and Plagborg-Møller
2019). Its distribution is simulated from the correlations of the estimates.

Inference is "pointwise" if it is for one quantile at a time. A uniform band holds at all quantiles
together, and a "sup test" is one whose statistic is that largest value.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from qavg.core import checks
from qavg.core.arrays import Floats
from qavg.core.lazy_scipy import special
from qavg.core.random import independent_rng
from qavg.data.matrix import DenseMatrix
from qavg.exceptions import InferenceError
from qavg.inference.covariance import Covariance, joint
from qavg.inference.intervals import Uncertainty, join_adjustments

_SIMULATIONS = 20_000
_BISECTIONS = 20


@dataclass(frozen=True, eq=False, kw_only=True)
class JointInference:
    """The estimates of k coefficients at m quantiles, with their covariances."""

    taus: list[float]
    names: list[str]
    coef: Floats  # (m, k)
    pointwise: list[Uncertainty]  # at each quantile, as its fit reports it
    covs: list[Covariance]  # at each quantile, all by one method, as `covariance.joint` needs
    seed: int  # of the simulation

    def band_alphas(self, alpha: float) -> Floats:
        """The (k,) pointwise alphas at which all m intervals hold with a chance of 1 - alpha."""
        level = 1 - 2 * checks.tail_probability(alpha)
        normal = self._normal_draws()
        critical = [
            np.quantile(self._maxima(cov, normal), level) for cov in self._across_quantiles()
        ]
        # Between a single interval's and Bonferroni's, whatever the simulation's noise.
        return np.asarray(
            np.clip(2 * special.ndtr(-np.array(critical)), alpha / len(self.taus), alpha)
        )

    def difference(self) -> tuple[Floats, Uncertainty]:
        """The (k,) coefficients at the first of two quantiles less those at the second.

        Their uncertainty is returned with them.
        """
        if self._is_weak:
            raise InferenceError(
                "The instruments are weak at one of these quantiles, so their difference has no "
                "reliable standard error. Use sup_test('constant'), or conf_int(uniform=True)."
            )
        change = np.array([[1.0, -1.0]])
        each = [cov.uncertainty(DenseMatrix(change)) for cov in self._across_quantiles()]
        adjustment = join_adjustments([part.adjustment for part in each])
        errors = np.concatenate([part.errors for part in each])
        return self.coef[0] - self.coef[1], Uncertainty(errors, each[0].df, adjustment)

    def test_zero(self) -> Floats:
        """The (k, 2) statistics and p-values for a coefficient being 0 at all quantiles.

        A test rejects when the uniform band from `band_alphas` excludes 0 somewhere.
        """
        return self._sup_tests(self._pointwise_pvalues(0.0))

    def test_constant(self) -> Floats:
        """The (k, 2) statistics and p-values for a coefficient being equal at all quantiles.

        The test is on the deviations of its m estimates from their mean.
        """
        if self._is_weak:
            return self._test_common_value()
        centring = np.eye(len(self.taus)) - 1 / len(self.taus)
        normal = self._normal_draws()
        tests = []
        for coef, cov in zip(self.coef.T, self._across_quantiles(), strict=True):
            centred = cov.of_combinations(centring)
            pvalues = centred.uncertainty().pvalues(coef @ centring)
            tests.append(self._sup_test(pvalues, centred, normal))
        return np.array(tests)

    @property
    def _is_weak(self) -> bool:
        """Whether weak instruments rule out the t distribution at some quantile."""
        tests = [each.inverted_test for each in self.pointwise]
        return any(test is not None and test.rules_out_wald_tests for test in tests)

    def _test_common_value(self) -> Floats:
        """`test_constant` without t statistics: whether some value lies within the uniform band.

        The best such value is found by bisection, since the quantile that fits a value worst shows
        on which side to go on. The test is conservative.
        """
        columns = np.arange(len(self.names))
        lower = self.coef.min(axis=0)
        upper = self.coef.max(axis=0)
        best = np.zeros(self.coef.shape)
        for _ in range(_BISECTIONS):
            middle = (lower + upper) / 2
            pvalues = self._pointwise_pvalues(middle)
            best = np.where(best.min(axis=0) > pvalues.min(axis=0), best, pvalues)
            is_too_low = self.coef[pvalues.argmin(axis=0), columns] > middle
            lower = np.where(is_too_low, middle, lower)
            upper = np.where(is_too_low, upper, middle)
        return self._sup_tests(best)

    def _pointwise_pvalues(self, nulls: Floats | float) -> Floats:
        """The (m, k) p-values of each coefficient against its null value."""
        pairs = zip(self.pointwise, self.coef, strict=True)
        return np.array([each.pvalues(coef - nulls) for each, coef in pairs])

    def _sup_tests(self, pvalues: Floats) -> Floats:
        """The (k, 2) statistics and p-values of the sup tests, from (m, k) pointwise p-values."""
        normal = self._normal_draws()
        pairs = zip(pvalues.T, self._across_quantiles(), strict=True)
        return np.array([self._sup_test(each, cov, normal) for each, cov in pairs])

    def _across_quantiles(self) -> Iterator[Covariance]:
        """For each coefficient, the covariance of its m estimates."""
        k = len(self.names)
        # Each `eye` is the (k, 1) unit vector that picks one coefficient.
        return (joint(self.covs, self.taus, np.eye(k, 1, -column)) for column in range(k))

    def _sup_test(self, pvalues: Floats, cov: Covariance, normal: Floats) -> tuple[float, float]:
        """The statistic and p-value of a sup test, from m pointwise p-values and their covariance.

        The statistic is the absolute normal value that has the smallest of them as its two-sided
        p-value. The simulated p-value is kept between that smallest one and Bonferroni's bound.
        """
        least = float(pvalues.min())
        statistic = float(-special.ndtri(least / 2))
        maxima = self._maxima(cov, normal)
        simulated = (np.count_nonzero(maxima >= statistic) + 1) / (_SIMULATIONS + 1)
        return statistic, float(np.clip(simulated, least, least * len(pvalues)))

    def _normal_draws(self) -> Floats:
        """A flat array of standard normal numbers, which all coefficients share."""
        return independent_rng(self.seed).standard_normal(_SIMULATIONS * len(self.taus))

    def _maxima(self, cov: Covariance, normal: Floats) -> Floats:
        """Simulate the largest absolute t statistic under the null; NaN without standard errors."""
        if cov.root.lacking.any():  # some estimate has no standard error
            return np.full(1, np.nan)
        if not cov.errors().all():  # constraints fix it
            return np.zeros(1)
        root = np.linalg.qr(cov.along(np.eye(len(self.taus))), mode="r")
        draws = normal[: _SIMULATIONS * len(root)].reshape(_SIMULATIONS, -1)
        return np.asarray(np.abs(draws @ (root / np.linalg.norm(root, axis=0))).max(axis=1))
