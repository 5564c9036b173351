"""`CensoredRegression`, the base of Powell's estimator and of Peng and Huang's.

It drops collinear columns, turns a subclass's estimates into fits, and runs the bootstrap, which is
their only source of standard errors. Censoring can leave a quantile unidentified, in the sample or
in a draw; its coefficients are then NaN.

The methods without a docstring implement those of `qavg.methods.rq.regression` and
`qavg.model.method`. The design has n rows, and p counts its independent columns.
"""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias

import numpy as np

from qavg.core.arrays import Floats, Mask
from qavg.core.lazy import lazy
from qavg.data.design.design import Design
from qavg.ensemble.folds import LeftOut, interleaved_folds
from qavg.exceptions import InferenceError
from qavg.inference import bootstrap, collinearity
from qavg.inference.covariance import Covariance
from qavg.inference.diagnostics.leverage import Leverage
from qavg.inference.schemes import BlockScheme, BootstrapScheme
from qavg.methods.rq.regression import RegressionEstimator, RegressionFit, refit_folds
from qavg.model.model import Facts
from qavg.model.predictor import LinearPredictor

Estimate: TypeAlias = Floats | None  # the coefficients; None if the data do not identify them

# Shares of the bootstrap draws that do not identify the quantile.
_MANY_FAILED = 0.05  # above it, the other draws may vary too little, and the user is warned
_MOST_FAILED = 0.5  # above it, there are no standard errors


@dataclass(frozen=True, eq=False, kw_only=True)
class CensoredRegression(RegressionEstimator[RegressionFit]):
    """A linear quantile regression of a censored response. An unidentified fit is all NaN."""

    # The fits that `crq` returned. One bootstrap pass makes the draws of all of them.
    requested_fits: tuple[RegressionFit, ...] = ()
    predicts_recorded = False  # it predicts the response before censoring
    has_sandwich = False

    @abstractmethod
    def estimates(self, design: Design, X: Floats, taus: Sequence[float]) -> list[Estimate]:
        """The (p,) coefficients at each tau, for the design's (n, p) independent columns X.

        An estimate does not depend on which other quantiles are asked for.
        """

    @abstractmethod
    def draw_estimates(
        self, design: Design, X: Floats, taus: Sequence[float], starts: Floats
    ) -> list[Estimate]:
        """`estimates` for a bootstrap draw. `starts` is the whole sample's (len(taus), p)."""

    @abstractmethod
    def identified_range(self, design: Design, X: Floats, taus: Sequence[float]) -> str:
        """A sentence on which quantiles the data identify, given some `taus` that they do not."""

    @abstractmethod
    def is_censored(self, design: Design) -> Mask:
        """An (n,) mask of the design's censored rows."""

    def fit(self, design: Design, tau: float) -> RegressionFit:
        return self.fit_each(design, [tau])[0]

    def fit_each(self, design: Design, taus: Sequence[float]) -> list[RegressionFit]:
        """A fit at each quantile. A column that depends on others gets the coefficient 0."""
        kept = collinearity.independent_columns(design)
        X = design.matrix.dense(np.flatnonzero(kept))
        fits = []
        for tau, estimate in zip(taus, self.estimates(design, X, taus), strict=True):
            coef = np.full(design.width, np.nan if estimate is None else 0.0)
            if estimate is not None:
                coef[kept] = estimate
            resid = design.y - design.matrix.times(coef)
            fits.append(RegressionFit(tau=tau, rule=LinearPredictor(coef), kept=kept, resid=resid))
        return fits

    def left_out(self, design: Design, fit: RegressionFit) -> LeftOut:
        return refit_folds(self, design, fit.tau, interleaved_folds(design))

    def facts(self, design: Design, fit: RegressionFit) -> Facts:
        return [("Rows censored", int(self.is_censored(design).sum()))]

    def notes(self, design: Design, fit: RegressionFit) -> list[str]:
        return [collinearity.dropped_note(design, fit.kept)] if not fit.kept.all() else []

    def statistic(self, design: Design, fit: RegressionFit) -> bootstrap.Statistic:
        return partial(self._draw, design, [fit])

    def sandwich(self, design: Design, fit: RegressionFit, leverage: Leverage) -> Covariance:
        raise InferenceError("A censored fit has only the bootstrap's standard errors.")

    def draws(
        self, design: Design, fit: RegressionFit, scheme: BootstrapScheme, completes: bool = False
    ) -> Floats:
        """The (draws, p) bootstrap coefficients, made in one pass for all the `requested_fits`.

        `completes` asks to repair a draw that misses a rare level of a factor. It is ignored, since
        the default exponential weights drop no row.
        """
        fits = list(filter(is_identified, self.requested_fits))
        # A block bootstrap cannot be shared, since each quantile has its own block length.
        if isinstance(scheme, BlockScheme) or not any(fit is other for other in fits):
            return super().draws(design, fit, scheme)
        if fit.tau not in self._draws_by_tau:
            shape = (len(design), len(fits) * int(fit.kept.sum()))
            statistic = partial(self._draw, design, fits)
            drawn = bootstrap.coefficients(statistic, scheme, self.runner, shape)
            for other, part in zip(fits, np.split(drawn, len(fits), axis=1), strict=True):
                self._draws_by_tau[other.tau] = part
        return self._draws_by_tau[fit.tau]

    def covariance_of(
        self, drawn: Floats, scheme: BootstrapScheme, design: Design, fit: RegressionFit
    ) -> Covariance:
        """The covariance of the draws that identify the quantile, with a note on the others."""
        failed = np.isnan(drawn).any(axis=1)
        lost = f"{failed.sum()} of {len(drawn)} bootstrap draws do not identify this quantile"
        if failed.mean() > _MOST_FAILED:
            raise InferenceError(
                f"{lost}, so it has no standard errors. Fit one that is further from the censoring."
            )
        cov = replace(super().covariance_of(drawn, scheme, design, fit), notes=())
        if failed.mean() > _MANY_FAILED:
            return cov.with_doubt(f"{lost}, and are left out, so its errors may be too small.")
        return cov.with_note(f"{lost}, and are left out.") if failed.any() else cov

    @lazy
    def _draws_by_tau(self) -> dict[float, Floats]:
        """The cache of `draws`."""
        return {}

    def _draw(self, design: Design, fits: list[RegressionFit], multipliers: Floats) -> Floats:
        """One draw's coefficients at the `fits`' quantiles, end to end; NaN if unidentified.

        `multipliers` is the draw's (n,) factors for the rows' weights.
        """
        sample = design.drawn(multipliers)
        columns = np.flatnonzero(fits[0].kept)
        coef = np.array([fit.rule.coef[columns] for fit in fits])
        unidentified = np.full(len(columns), np.nan)
        # Without the rows that were not drawn, the columns may be collinear. Any fit shows that.
        if len(sample) < len(design) and not sample.fit(0.5, columns).kept.all():
            return np.tile(unidentified, len(fits))
        X = sample.matrix.dense(columns)
        each = self.draw_estimates(sample, X, [fit.tau for fit in fits], coef)
        return np.concatenate([unidentified if estimate is None else estimate for estimate in each])


def is_identified(fit: RegressionFit) -> bool:
    return not np.isnan(fit.rule.coef).any()
