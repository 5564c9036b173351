"""Quantile treatment effects by propensity score weighting (Firpo 2007; Frölich and Melly 2013).

The two "arms" are the rows with and without the instrument z. Without an instrument, z is the
treatment d itself.

1. Fit the propensity score p, the chance of z = 1 given the controls, by a logit.
2. Weight each arm so that its controls are distributed as the target's. For all the rows, the
   weights are 1 / p and 1 / (1 - p). For the treated, they are 1 and p / (1 - p). Scale each arm's
   weights to a sum of 1.
3. The distribution of the response with the treatment is that of the treated rows of the arm z = 1,
   less that of the treated rows of the other arm. Those who always take the treatment cancel, and
   the compliers are left. The distribution without the treatment is found likewise.
4. The effect is the difference of the two distributions' quantiles.

Where z is d, each distribution in step 3 is simply one weighted arm.
"""

from dataclasses import dataclass

import numpy as np

from qavg.core.arrays import Floats, Mask
from qavg.core.lazy import lazy
from qavg.core.types import Target
from qavg.data.least_squares import LeastSquares
from qavg.inference.sampling import Sampling
from qavg.methods.distributional.estimator import DistinctValues, EffectEstimator, Support
from qavg.methods.qte import propensity
from qavg.methods.qte.design import Treatment, is_treated

NO_COMPLIERS = 1e-9  # a share of compliers that is only rounding
_LARGEST_LOG_ODDS = 30.0  # in a weight, so that none is 0 or infinite


@dataclass(frozen=True, eq=False, kw_only=True)
class PropensityWeighting(EffectEstimator):
    """The effect of one treatment, on n rows."""

    treatment: Treatment
    target: Target
    title = "Quantile Treatment Effect"
    name = "qte"

    @property
    def names(self) -> list[str]:
        return [self.treatment.name]

    @property
    def has_controls(self) -> bool:
        return len(self.treatment.controls) > 1

    @lazy
    def is_treated(self) -> Mask:
        return is_treated(self.design, self.treatment)

    @property
    def arm(self) -> Mask:
        """The (n,) mask of the arm z = 1, which is the one that is more often treated."""
        return self._arm_and_log_odds[0]

    @property
    def log_odds(self) -> Floats:
        """The (n,) log odds of the propensity score."""
        return self._arm_and_log_odds[1]

    @lazy
    def weights(self) -> Floats:
        """The (n,) weights of step 2."""
        return arm_weights(self.arm, self.log_odds, self.design.weights, self.target)

    @lazy
    def complier_share(self) -> float:
        """The share of the treated in the weighted arm z = 1, less that in the other."""
        return float(signed(self.weights, self.arm) @ self.is_treated)

    def estimates(self, multipliers: Floats) -> Floats:
        weights = self.design.weights * multipliers
        if not (weights[self.arm].any() and weights[~self.arm].any()):
            return np.full((len(self.taus), 1), np.nan)
        log_odds = self._refitted(self.arm, weights, self.log_odds)
        untreated, treated = self.quantiles(arm_weights(self.arm, log_odds, weights, self.target))
        return np.asarray(treated - untreated)[:, None]

    def quantiles(self, weights: Floats) -> Floats:
        """The (2, m) quantiles without and with the treatment, under the weights of step 2."""
        by_arm = signed(weights, self.arm)
        if abs(by_arm @ self.is_treated) < NO_COMPLIERS:
            return np.full((2, len(self.taus)), np.nan)
        groups = zip(self._responses, (~self.is_treated, self.is_treated), strict=True)
        return np.array(
            [values.quantiles(values.shares(by_arm[rows]), self.taus) for values, rows in groups]
        )

    def support(self, sampling: Sampling) -> Support:
        return Support.of_gaps(self.design, self.arm, self.weights, sampling, 1)

    def at_the_mean(self) -> Floats:
        return np.array([signed(self.weights, self.arm) @ self.design.y / self.complier_share])

    @lazy
    def _arm_and_log_odds(self) -> tuple[Mask, Floats]:
        design = self.design
        arm = self.is_treated
        if design.instruments is not None:
            instrument = design.instruments.values[:, 0]
            arm = instrument == instrument.max()
        odds = design.weights[arm].sum() / design.weights[~arm].sum()
        log_odds = self._refitted(arm, design.weights, np.full(len(design), np.log(odds)))
        weights = arm_weights(arm, log_odds, design.weights, "all")
        return (arm, log_odds) if signed(weights, arm) @ self.is_treated >= 0 else (~arm, -log_odds)

    def _refitted(self, arm: Mask, weights: Floats, start: Floats) -> Floats:
        """The log odds under these weights. Without controls any constant serves, as it cancels."""
        return (
            propensity.log_odds(self.controls, arm, weights, start) if self.has_controls else start
        )

    @lazy
    def controls(self) -> LeastSquares:
        """Regressions on the controls and an intercept."""
        design = self.design
        others = [
            at for at, term in enumerate(design.terms) if self.treatment.column not in term.columns
        ]
        controls = design.select(others)
        return LeastSquares(controls.matrix, controls.fit(0.5).kept)

    @lazy
    def _responses(self) -> list[DistinctValues]:
        """The responses of the untreated rows, and those of the treated."""
        return [DistinctValues(self.design.y[rows]) for rows in (~self.is_treated, self.is_treated)]


def arm_weights(arm: Mask, log_odds: Floats, weights: Floats, target: Target) -> Floats:
    """The (n,) weights under which both arms resemble the target. Each arm's add up to 1."""
    odds = np.exp(np.clip(log_odds, -_LARGEST_LOG_ODDS, _LARGEST_LOG_ODDS))
    factors = np.where(arm, 1 + 1 / odds, 1 + odds) if target == "all" else np.where(arm, 1.0, odds)
    weighted = weights * factors
    return np.asarray(weighted / np.where(arm, weighted @ arm, weighted @ ~arm))


def signed(weights: Floats, arm: Mask) -> Floats:
    """The weights, made negative in the arm z = 0."""
    return np.where(arm, weights, -weights)
