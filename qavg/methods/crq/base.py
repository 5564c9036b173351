"""What the estimators for a censored response share: their columns, and their bootstrap."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias

import numpy as np

from qavg.core.arrays import Floats, Mask
from qavg.core.lazy import lazy
from qavg.data.design.design import Design
from qavg.ensemble.folds import LeftOut, dealt_folds
from qavg.exceptions import InferenceError
from qavg.inference import bootstrap, collinearity
from qavg.inference.covariance import Covariance
from qavg.inference.diagnostics.leverage import Leverage
from qavg.inference.schemes import BlockScheme, BootstrapScheme
from qavg.methods.rq.regression import RegressionEstimator, RegressionFit, refitted
from qavg.model.model import Facts
from qavg.model.predictor import LinearPredictor

Estimate: TypeAlias = Floats | None  # the coefficients; None if the data do not identify them

_MANY_FAILED = 0.05  # of the draws: without them, the spread of the others is too small
_MOST_FAILED = 0.5


@dataclass(frozen=True, eq=False, kw_only=True)
class CensoredRegression(RegressionEstimator[RegressionFit]):
    """A fit at a quantile that the data do not identify is NaN throughout."""

    asked: tuple[RegressionFit, ...] = ()  # the call's fits, which share their bootstrap draws
    predicts_recorded = False
    has_sandwich = False

    @abstractmethod
    def estimates(self, design: Design, X: Floats, taus: Sequence[float]) -> list[Estimate]:
        """On the design's independent columns X. Each is as it would be alone."""

    @abstractmethod
    def drawn(
        self, design: Design, X: Floats, taus: Sequence[float], fits: Floats
    ) -> list[Estimate]:
        """The same for a bootstrap draw. `fits` has the whole sample's, with a row for each tau."""

    @abstractmethod
    def limits_of_reach(self, design: Design, X: Floats, taus: Sequence[float]) -> str:
        """For quantiles that the data do not identify, a sentence on those that they do."""

    @abstractmethod
    def is_censored(self, design: Design) -> Mask: ...

    def fit(self, design: Design, tau: float) -> RegressionFit:
        return self.fit_each(design, [tau])[0]

    def fit_each(self, design: Design, taus: Sequence[float]) -> list[RegressionFit]:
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
        return refitted(self, design, fit.tau, dealt_folds(design))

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
        """The call's own fits share theirs. None needs completing, as no default weight is 0."""
        fits = list(filter(is_identified, self.asked))
        # Each quantile has its own length of a block.
        if isinstance(scheme, BlockScheme) or not any(fit is own for own in fits):
            return super().draws(design, fit, scheme)
        if fit.tau not in self._made:
            shape = (len(design), len(fits) * int(fit.kept.sum()))
            statistic = partial(self._draw, design, fits)
            drawn = bootstrap.coefficients(statistic, scheme, self.runner, shape)
            for own, part in zip(fits, np.split(drawn, len(fits), axis=1), strict=True):
                self._made[own.tau] = part
        return self._made[fit.tau]

    def covariance_of(
        self, drawn: Floats, scheme: BootstrapScheme, design: Design, fit: RegressionFit
    ) -> Covariance:
        failed = np.isnan(drawn).any(axis=1)
        lost = f"{failed.sum()} of {len(drawn)} bootstrap draws do not identify this quantile"
        if failed.mean() > _MOST_FAILED:
            raise InferenceError(
                f"{lost}, so it has no standard errors. Fit one that is further from the censoring."
            )
        cov = replace(super().covariance_of(drawn, scheme, design, fit), notes=())
        if failed.mean() > _MANY_FAILED:
            return cov.doubting(f"{lost}, and are left out, so its errors may be too small.")
        return cov.noting(f"{lost}, and are left out.") if failed.any() else cov

    @lazy
    def _made(self) -> dict[float, Floats]:
        """The draws, by quantile."""
        return {}

    def _draw(self, design: Design, fits: list[RegressionFit], multipliers: Floats) -> Floats:
        """The coefficients at each quantile, end to end."""
        drawn = design.drawn(multipliers)
        columns = np.flatnonzero(fits[0].kept)
        coef = np.array([fit.rule.coef[columns] for fit in fits])
        lacking = np.full(len(columns), np.nan)
        if len(drawn) < len(design) and not drawn.fit(0.5, columns).kept.all():
            return np.tile(lacking, len(fits))
        each = self.drawn(drawn, drawn.matrix.dense(columns), [fit.tau for fit in fits], coef)
        return np.concatenate([lacking if own is None else own for own in each])


def is_identified(fit: RegressionFit) -> bool:
    return not np.isnan(fit.rule.coef).any()
