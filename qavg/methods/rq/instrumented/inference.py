"""`InstrumentedInference`: t intervals where the instruments are strong, and otherwise a test's.

The instruments count as weak at a quantile if the first stage's effective F is low, over all the
rows or over those near the fit, or if the equation has no root or several. se="auto" then takes the
intervals and p-values of `qavg.inference.inversion`. A kind of standard error that the user named
keeps its t intervals, with a warning.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from qavg.core.arrays import Floats
from qavg.core.lazy import lazy
from qavg.exceptions import InferenceError
from qavg.inference.covariance import Covariance
from qavg.inference.inversion import WEAK_NOTE, InvertedTest
from qavg.inference.sums import SumOverRows
from qavg.methods.rq import standard_errors
from qavg.methods.rq.inference import RegressionInference
from qavg.methods.rq.instrumented import weak
from qavg.methods.rq.instrumented.algorithm import (
    InstrumentedFit,
    InverseQuantileRegression,
    density_weights,
)
from qavg.methods.rq.instrumented.roots import RootSearch
from qavg.model.model import Model

# With one instrument, t intervals cover from these F on, by simulation: over all the rows, and over
# those near the fit, on which the sandwich rests.
_STRONG = 100.0
_STRONG_NEAR_FIT = 10.0
_MOST_BIAS = 0.2  # that many instruments may cause, in standard errors


@dataclass(frozen=True, eq=False)
class InstrumentedInference(RegressionInference):
    """The inference of a fit with k endogenous columns."""

    model: Model[InverseQuantileRegression, InstrumentedFit]

    @lazy
    def first_stage(self) -> Floats:
        """The (k, 2) effective F statistics over all the rows, and over those near the fit."""
        method, fit = self._on_observations
        design = fit.equation.design
        overall = weak.effective_f(fit.equation, design.weights, self._sums)
        try:
            density = method.density(design, fit)
        except InferenceError:  # most residuals are 0, and those rows are the near ones
            density = 1.0 * (fit.resid == 0)
        weights = density_weights(design, density)
        return np.column_stack([overall, weak.effective_f(fit.equation, weights, self._sums)])

    @lazy
    def roots(self) -> Floats:
        """The (any, k) distinct roots of the equation, of which the estimate is the first."""
        fit = self.model.fit
        with self.model.working("other roots"):
            others = RootSearch(fit.equation, fit.tau).other_roots(fit.effects)
        return np.vstack([fit.effects, others]) if fit.is_root else others

    @lazy
    def is_weak(self) -> bool:
        equation = self.model.fit.equation
        count = equation.instruments.shape[1] - len(equation.endogenous) + 1
        is_strong = (self.first_stage >= _least_strong(count)).all()
        return not (is_strong and self.model.fit.is_root and len(self.roots) == 1)

    @lazy
    def test(self) -> InvertedTest:
        """The test that holds with weak instruments. May raise an `InferenceError`."""
        with self.model.working("weak-instrument test"):
            _, fit = self._on_observations
            return weak.inverted_test(fit, self.roots, self.coef, self._t_cov, self._sums)

    def least_squares(self) -> pd.Series:
        """The two-stage least squares coefficients."""
        equation = self.model.fit.equation
        design = equation.design
        weighted = equation.combined.T * design.weights
        effects = np.linalg.solve(weighted @ equation.D, weighted @ design.y)
        rest = design.y - equation.D @ effects
        coef = equation.on_exogenous.coef(rest[:, None], design.weights)[0]
        coef[equation.endogenous] = effects
        return pd.Series(coef[self.columns], self.names)

    def _estimate(self) -> Covariance:
        cov = self._t_cov
        if not self.is_weak:
            return cov
        if self.cov_options.kind != "auto":
            return cov.with_doubt(
                "The instruments are weak at this quantile, so t intervals may cover too rarely. "
                "Use se='auto', or read confidence_set()."
            )
        assert cov.adjustment is not None
        no_bias = np.zeros(len(self.coef))
        adjustment = replace(cov.adjustment, bias=no_bias, widening=1.0, inverted_test=self.test)
        notes = [note for note in cov.notes if not note.startswith("Intervals and p-values")]
        notes.append(WEAK_NOTE)
        return replace(cov, adjustment=adjustment, notes=tuple(notes))

    @lazy
    def _t_cov(self) -> Covariance:
        """The covariance as if the instruments were strong."""
        return super()._estimate()

    @lazy
    def _on_observations(self) -> tuple[InverseQuantileRegression, InstrumentedFit]:
        """The method and the fit with `freq_weights` expanded, and without a panel's singletons."""
        model = self.model
        method, _, fit = standard_errors.on_observations(model.method, model.design, model.fit)
        assert isinstance(fit, InstrumentedFit)
        return method, fit

    @lazy
    def _sums(self) -> SumOverRows:
        method, fit = self._on_observations
        # `with_se` changes the clusters of the model's design, and not those of the equation's.
        design = standard_errors.observations(self.model.design).without_singletons()
        return SumOverRows(design, method.sampling(design, fit))


def _least_strong(m: int) -> tuple[float, float]:
    """The least F over all the rows, and near the fit, for m instruments of one effect.

    Their information adds up, so each needs less. But the noise of the first stage biases the
    estimate by up to ``(m - 1) / sqrt(m F)`` standard errors, so very many need more.
    """
    overall = max(_STRONG, ((m - 1) / _MOST_BIAS) ** 2) / m
    return overall, 1 + (_STRONG_NEAR_FIT - 1) / m  # noise alone gives an F of 1
