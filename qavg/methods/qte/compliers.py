"""`ComplierWeighting`: the effect on compliers, with intervals that hold for a weak instrument.

The compliers' distribution function is a ratio, whose denominator is their share. If that share is
barely known, the bootstrap of the ratio fails. But at the true tau-quantile q of the treated
compliers, the arms have equal weighted means of ``d (1[y <= q] - tau)``, however few the compliers
are; and likewise for the untreated. Each equality has a t test. The sum of the two squared
statistics tests a pair of trial quantiles, and `qavg.inference.inversion` reads the intervals of
their difference from it. `algorithm` defines the arms and their weights.
"""

from dataclasses import dataclass

import numpy as np

from qavg.core.arrays import LEAST_POSITIVE, Floats, Mask
from qavg.core.lazy_scipy import special
from qavg.inference.covariance import Covariance
from qavg.inference.inversion import InvertedTest
from qavg.inference.sums import SumOverRows
from qavg.methods.qte import propensity
from qavg.methods.qte.algorithm import PropensityWeighting, signed

_STRONG = 10.0  # from this F of the first stage on, the bootstrap covers
_TRIAL_SCORES = np.linspace(-3, 3, 41)  # the trial values are a group's quantiles at these z scores
_FAR = 100  # in ranges of the response: this far beyond the data stands for infinity


@dataclass(frozen=True, eq=False, kw_only=True)
class ComplierWeighting(PropensityWeighting):
    """The estimator for a design with an instrument."""

    def first_stage_f(self, sums: SumOverRows) -> float:
        """The squared t statistic of the share of compliers."""
        share, cov = self.arm_gaps(self.is_treated[:, None], sums)
        with np.errstate(divide="ignore"):
            return float((share[0] / cov.errors()[0]) ** 2)

    def inverted_tests(self, sums: SumOverRows) -> list[InvertedTest] | None:
        if self.first_stage_f(sums) >= _STRONG:
            return None
        untreated = _GroupTest(self, ~self.is_treated, sums)
        treated = _GroupTest(self, self.is_treated, sums)
        differences = treated.values - untreated.values[:, None]
        estimates = np.diff(self.quantiles(self.weights), axis=0)[0]
        tests = []
        for tau, estimate in zip(self.taus, estimates, strict=True):
            statistics = treated.statistics(tau) + untreated.statistics(tau)[:, None]
            # A line varies one trial quantile at a time. A last one keeps the estimate accepted.
            at_estimate = np.zeros((1, len(statistics)))
            distances = np.sqrt(np.vstack([statistics, statistics.T, at_estimate]))
            offsets = np.vstack([differences - estimate, differences.T - estimate, at_estimate])
            tests.append(
                InvertedTest(
                    distances=distances,
                    df=1,
                    offsets=offsets[..., None],
                    root=np.zeros((1, 1)),
                    scales=np.ones(distances.shape),
                )
            )
        return tests

    def arm_gaps(self, values: Mask, sums: SumOverRows) -> tuple[Floats, Covariance]:
        """The weighted means of (n, k) values in the arm z = 1 less those in the other.

        Their covariance is returned with them, and allows for the estimated propensity score.
        """
        arm = self.arm
        second, first = ((self.weights * rows) @ values for rows in (arm, ~arm))
        centred: Floats = values - np.where(arm[:, None], second, first)
        terms = signed(self.weights, arm)[:, None] * centred
        if self.has_controls:
            score = special.expit(self.log_odds)
            # The derivative of each row's log weight with respect to its log odds.
            slopes = score - arm if self.target == "all" else 1.0 * ~arm
            terms += propensity.influence(
                self.controls, arm, self.design.weights, score, terms * slopes[:, None]
            )
        return second - first, sums.covariance(terms)


class _GroupTest:
    """The test of trial quantiles for the compliers among the treated rows, or the untreated."""

    def __init__(self, estimator: ComplierWeighting, rows: Mask, sums: SumOverRows) -> None:
        design = estimator.design
        y = design.y[rows]
        inner = np.quantile(y, special.ndtr(_TRIAL_SCORES), method="inverted_cdf")
        far = _FAR * (np.ptp(design.y) or 1.0)
        lowest = np.nextafter(y.min(), -np.inf)
        self.values = np.concatenate([[lowest - far, lowest], inner, [y.max(), y.max() + far]])
        is_below = rows[:, None] & (design.y[:, None] <= self.values)
        self._gaps, cov = estimator.arm_gaps(is_below, sums)
        self._cov: Covariance = cov.compact()

    def statistics(self, tau: float) -> Floats:
        """The chi-squared statistic at each trial value, less the least of them."""
        contrasts = np.eye(len(self.values))
        contrasts[-1] -= tau  # every row of the group is below the last value
        errors = self._cov.of_combinations(contrasts).errors()
        t = np.abs(self._gaps @ contrasts) / np.maximum(errors, LEAST_POSITIVE)
        tail = np.maximum(special.stdtr(self._cov.df, -t), LEAST_POSITIVE)
        statistics = special.ndtri(tail) ** 2
        return np.asarray(statistics - statistics.min())
