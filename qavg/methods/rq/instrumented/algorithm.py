"""`InverseQuantileRegression`: the estimator of Chernozhukov and Hansen (2006), and its sandwich.

`equation` defines D, X and the auxiliary regression, and `roots` finds the effects of D. The other
coefficients are those of ``y - D a`` on X.

The sandwich is ``J^-1 S J^-T``, with ``J = sum(w f psi r')``. Here r is a row of X and D, psi the
same row of the auxiliary regression, and f the density of its residual at 0. Write J as H M, where
H is the auxiliary regression's Hessian, and M has the density-weighted least squares coefficients
of r on psi. The sandwich is then that regression's own, of whichever kind, transformed by ``M^-1``.

`qavg.methods.rq.regression` documents the methods that are overridden.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np

from qavg.core import checks
from qavg.core.arrays import Floats, Ints
from qavg.core.types import ErrorKind
from qavg.data.design.design import Design
from qavg.data.least_squares import LeastSquares
from qavg.ensemble.folds import FEW_FOLDS, LeftOut, make_folds
from qavg.exceptions import ArgumentError, DataError
from qavg.inference import collinearity
from qavg.inference.bootstrap import Statistic
from qavg.inference.covariance import Covariance
from qavg.inference.diagnostics.groups import small_groups
from qavg.inference.diagnostics.leverage import Leverage
from qavg.inference.diagnostics.short_panels import IncidentalBias, ShortPanel, long_tail_bias
from qavg.inference.sandwich import estimators, kernels
from qavg.methods.rq.algorithm import RQFit
from qavg.methods.rq.instrumented.equation import Equation
from qavg.methods.rq.instrumented.roots import RootSearch
from qavg.methods.rq.panel import QuantileEffects, short_panel_doubt
from qavg.methods.rq.regression import RegressionEstimator, RegressionFit, refit_folds
from qavg.model.predictor import LinearPredictor

_DENSITY_FLOOR = 1e-6  # this share of the mean density is added to each row's, to keep M defined
_MOST_LISTED = 20  # names in a message


@dataclass(frozen=True, kw_only=True)
class InstrumentedFit(RegressionFit):
    """A fit with the equation that it solves."""

    equation: Equation
    is_root: bool  # False if the equation has none, and the fit only comes closest

    @property
    def effects(self) -> Floats:
        """The (k,) coefficients of the endogenous columns."""
        return self.rule.coef[self.equation.endogenous]


@dataclass(frozen=True, kw_only=True)
class InverseQuantileRegression(RegressionEstimator[InstrumentedFit]):
    """The estimator for a design with instruments, with or without fixed effects."""

    title = "Quantile Regression with Instruments"
    kinds: ClassVar[tuple[ErrorKind, ...]] = ("auto", "ker", "cluster", "hac", "boot")
    prefers_sandwich = True  # it covers as well, and a draw would solve a dozen regressions

    def __post_init__(self) -> None:
        cov_options = self.cov_options
        if cov_options.kind not in self.kinds:
            kinds = ", ".join(map(repr, self.kinds))
            raise ArgumentError(
                f"se={cov_options.kind!r} does not hold with instruments. Use one of {kinds}."
            )
        if cov_options.boot == "wild":
            raise ArgumentError("boot='wild' does not go with instruments; leave it out.")
        checks.refuse_unused(
            "with instruments and `kernel`, whose bandwidth is Silverman's",
            bandwidth=cov_options.kernel is not None and cov_options.sets_density,
        )

    def fit(self, design: Design, tau: float) -> InstrumentedFit:
        return _solve(Equation.of(design, self.route), tau)

    def fit_each(self, design: Design, taus: Sequence[float]) -> list[InstrumentedFit]:
        solve = partial(_solve, Equation.of(design, self.route))
        return list(self.runner.map(solve, taus, "quantiles"))

    def left_out(self, design: Design, fit: InstrumentedFit) -> LeftOut:
        return refit_folds(self, design, fit.tau, make_folds(FEW_FOLDS, design))

    def notes(self, design: Design, fit: InstrumentedFit) -> list[str]:
        return [*dropped_notes(design, fit), *cautions(design, fit)]

    def leverage(self, design: Design, fit: InstrumentedFit) -> Leverage:
        """That of the auxiliary regression, since the instruments carry the information."""
        return Leverage(fit.equation.auxiliary, fit.kept)

    def statistic(self, design: Design, fit: InstrumentedFit) -> Statistic:
        return partial(self._coef_of_draw, design, fit)

    def sandwich(self, design: Design, fit: InstrumentedFit, leverage: Leverage) -> Covariance:
        equation = fit.equation
        cov_options = self.cov_options
        auxiliary = replace(equation.auxiliary, response=design.response - equation.D @ fit.effects)
        auxiliary_fit = RQFit.of(fit.tau, equation.fit_auxiliary(fit.effects, fit.tau))
        if not np.array_equal(auxiliary_fit.kept, fit.kept):
            raise estimators.singular_hessian(cov_options.kind)
        density = self.density(design, auxiliary_fit)
        if design.effects is not None:
            cov = self.panel_estimator().sandwich(auxiliary, auxiliary_fit, leverage)
        else:
            problem = auxiliary_fit.problem(auxiliary, leverage.orthonormal)
            times = design.places_in_time() if cov_options.kind == "hac" else None
            cov = estimators.with_density(problem, density, cov_options, times)

        columns = design.shown_of(fit.kept)
        weights = density_weights(design, density)
        of_D = LeastSquares(auxiliary.matrix, fit.kept).coef(equation.D, weights)
        transposed = np.eye(len(columns))  # M'
        transposed[np.searchsorted(columns, equation.endogenous)] = of_D[:, columns]
        try:
            return cov.of_combinations(np.asarray(np.linalg.inv(transposed), float))
        except np.linalg.LinAlgError:
            raise estimators.singular_hessian(cov_options.kind) from None

    def density(self, design: Design, fit: RegressionFit) -> Floats:
        """The (n,) kernel densities of a fit's residuals at 0, by the kind of standard error."""
        cov_options = self.cov_options
        weights = design.weights
        if cov_options.kernel is not None:
            width = kernels.silverman_width(fit.resid, weights, len(design))
            return kernels.named_kernel(cov_options.kernel, fit.resid, width)
        if cov_options.kind == "auto":
            return estimators.adaptive_density(fit.resid, weights, fit.tau, cov_options)
        return estimators.kernel_density(fit.resid, fit.tau, cov_options, weights)

    def panel_estimator(self) -> QuantileEffects:
        """The estimator of the auxiliary regression with fixed effects. It checks the options."""
        return QuantileEffects(route=self.route, cov_options=self.cov_options, runner=self.runner)

    def bias(
        self, design: Design, fit: InstrumentedFit, panel_times: Ints | None
    ) -> IncidentalBias | None:
        groups = small_groups(design) if design.effects is None else design.effects.finest
        if groups is None:
            return None
        law = partial(long_tail_bias, fit.tau)
        panel = ShortPanel(design=design, groups=groups, times=panel_times, law=law)
        coef = fit.rule.coef[design.shown_of(fit.kept)]
        return panel.bias(self.statistic(design, fit), coef, fit.tau, self.runner)

    def _coef_of_draw(self, design: Design, fit: InstrumentedFit, multipliers: Floats) -> Floats:
        """The coefficients in a draw, first stage included; NaN unless it identifies them all."""
        columns = design.shown_of(fit.kept)
        unknown = np.full(len(columns), np.nan)
        try:
            drawn = self.fit(design.drawn(multipliers), fit.tau)
        except DataError:
            return unknown
        return drawn.rule.coef[columns] if drawn.kept[columns].all() else unknown


def _solve(equation: Equation, tau: float) -> InstrumentedFit:
    search = RootSearch(equation, tau)
    effects, is_root = (search.start, True) if search.is_exact else search.solve()
    solution = equation.fit_given(effects, tau)
    return InstrumentedFit(
        tau=tau,
        rule=LinearPredictor(solution.coef),
        kept=equation.kept,
        resid=np.zeros(len(solution.resid)) if search.is_exact else solution.resid,
        equation=equation,
        is_root=is_root,
    )


def density_weights(design: Design, density: Floats) -> Floats:
    """The (n,) weights of least squares among the rows near a fit, from their densities at it."""
    return np.asarray(design.weights * (density + _DENSITY_FLOOR * density.mean()))


def dropped_notes(design: Design, fit: InstrumentedFit) -> list[str]:
    """Messages that name the columns without a coefficient, and the unused instruments."""
    assert design.instruments is not None
    notes = [collinearity.dropped_note(design, fit.kept)]
    pairs = zip(design.instruments.names, fit.equation.is_used, strict=True)
    if unused := [repr(name) for name, is_used in pairs if not is_used]:
        notes.append(
            "These instruments are constant or depend on other columns, and are left out: "
            f"{checks.first_few(unused, _MOST_LISTED)}."
        )
    return list(filter(None, notes))


def cautions(design: Design, fit: InstrumentedFit) -> list[str]:
    """Why the estimate should not be trusted, for warnings."""
    texts = [] if design.effects is None else [short_panel_doubt(design, fit.tau)]
    if not fit.is_root:
        texts.append(
            f"At tau={fit.tau:g}, no root of the estimating equation was found, so the instruments "
            "say little about this quantile. The estimate is the value that comes closest."
        )
    return list(filter(None, texts))
