"""Quantile regression with fixed effects: what its estimators share, and the plain one.

    minimise  sum(w * rho(y - X b - a[firm] - c[year]))

The effects are dummies in a sparse matrix, so `qavg.solver.sparse` is the algorithm.
"""

from abc import abstractmethod
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, TypeVar

import numpy as np

from qavg.core.arrays import Floats, Ints
from qavg.core.checks import TAU_DIGITS
from qavg.core.types import ErrorKind
from qavg.data.design.design import Design
from qavg.data.panel import WithinTransform, absorbed_note, places_in_time
from qavg.data.sparse_matrix import SparseColumns
from qavg.ensemble.fits import fit_piece, quick_folds
from qavg.ensemble.folds import FEW_FOLDS, LeftOut, make_folds
from qavg.exceptions import ArgumentError, DataError
from qavg.inference import collinearity
from qavg.inference.bootstrap import Statistic
from qavg.inference.clusters import ClusterSums
from qavg.inference.covariance import Covariance, DenseRoot
from qavg.inference.diagnostics import short_panels
from qavg.inference.diagnostics.leverage import Leverage
from qavg.inference.diagnostics.short_panels import IncidentalBias
from qavg.inference.sandwich import panel
from qavg.inference.sandwich.long_run import long_run
from qavg.methods.rq.regression import RegressionEstimator, RegressionFit, refitted
from qavg.model.predictor import LinearPredictor
from qavg.solver.sparse.rank import IndependentColumns

F = TypeVar("F", bound=RegressionFit)

PLAIN = "quantile effects"  # the estimator that has no cure for short panels
_FEW_TO_REFIT = 200  # rows that can each be left out by a whole new fit
# With fewer rows of a group beyond a quantile in the tails, its bias is of the size of its error.
_FEW_BEYOND = 2.5
_TAIL = 0.3
_SAME_SLOPES = 1e-9  # of the largest residual: fits that differ by less differ by rounding


@dataclass(frozen=True, kw_only=True)
class PanelEstimator(RegressionEstimator[F]):
    """An estimator for a design with effects. Its errors come from each row's influence."""

    title = "Quantile Regression with Fixed Effects"
    kinds: ClassVar[tuple[ErrorKind, ...]] = ("auto", "cluster", "boot", "ker", "hac")
    needs = (15, 12)  # fewer than others', since the Hessian is scaled to the loss's own curvature

    def __post_init__(self) -> None:
        cov_options = self.cov_options
        if cov_options.kind not in self.kinds:
            kinds = ", ".join(map(repr, self.kinds))
            raise ArgumentError(
                f"se={cov_options.kind!r} does not hold for this estimator of fixed effects. Use "
                f"one of {kinds}."
            )
        if cov_options.boot == "wild" or cov_options.kernel is not None:
            option = "`kernel`" if cov_options.kernel else "boot='wild'"
            raise ArgumentError(f"{option} does not go with fixed effects; leave it out.")

    @property
    def fewest_rows(self) -> int:
        """That the longest group must have."""
        return 1

    def check_groups(self, design: Design) -> None:
        assert design.effects is not None
        longest = np.bincount(design.effects.finest).max()
        if longest < self.fewest_rows:
            raise DataError(
                f"This estimator ({', '.join(self.estimator)}) needs groups of at least "
                f"{self.fewest_rows} rows, but the longest has {longest}. Leave out `jackknife` "
                "or `effects`."
            )

    def check_fit(self, design: Design, fit: F) -> None:
        """Refuse a fit that would be worse than a simpler one."""

    @abstractmethod
    def influence(self, design: Design, fit: F) -> Floats:
        """The (n, k) terms whose sum is about the error in the slopes that are kept."""

    def bias_law(self, tau: float) -> short_panels.BiasLaw:
        return short_panels.inverse_to_size

    @abstractmethod
    def with_slopes(self, design: Design, fit: F, slopes: Floats) -> Floats:
        """All coefficients, with the effects that suit other `slopes` for the shown columns."""

    def cautions(self, design: Design, fit: F) -> list[str]:
        """Why the estimate should not be trusted, for warnings."""
        return [bias] if (bias := short_panel_bias(design, fit.tau)) else []

    def notes(self, design: Design, fit: F) -> list[str]:
        return [*dropped_notes(design, fit), *self.cautions(design, fit)]

    def left_out(self, design: Design, fit: F) -> LeftOut:
        folds = make_folds("loo" if len(design) <= _FEW_TO_REFIT else FEW_FOLDS, design)
        return refitted(self, design, fit.tau, folds)

    def statistic(self, design: Design, fit: F) -> Statistic:
        return partial(self._drawn, design, fit)

    def sandwich(self, design: Design, fit: F, leverage: Leverage) -> Covariance:
        cov_options = self.cov_options
        rows = self.influence(design, fit)
        if cov_options.kind == "hac":
            sizes = np.linalg.norm(rows, axis=0)  # so that the units do not choose the lags
            times = places_in_time(design)
            size = design.effective_rows
            return long_run(rows / sizes, np.diag(sizes), times, cov_options.lags, size)
        if cov_options.clusters is not None or cov_options.strata is not None:
            sums = ClusterSums.by(cov_options.clusters, cov_options.strata)
            return sums.cov(DenseRoot(sums.of(rows)))
        df_resid = design.freedom(fit.rank)
        root = DenseRoot(rows * np.sqrt(design.effective_rows / df_resid))
        return Covariance(root=root, df=df_resid, label="ker")

    def bias(self, design: Design, fit: F, panel_times: Ints | None) -> IncidentalBias | None:
        assert design.effects is not None
        short = short_panels.ShortPanel(
            design=design,
            groups=design.effects.finest,
            times=panel_times,
            law=self.bias_law(fit.tau),
            fewest=max(self.fewest_rows, short_panels.FEWEST_IN_HALF),
        )
        coef = fit.rule.coef[design.shown_of(fit.kept)]
        return short.bias(self.statistic(design, fit), coef, fit.tau, self.runner)

    def _drawn(self, design: Design, fit: F, multipliers: Floats) -> Floats:
        """The slopes under other weights.

        A group that is drawn twice has twice the weight. That gives the same slopes as two copies
        with an effect each, since the copies' effects would be equal.
        """
        drawn = design.drawn(multipliers)
        return estimable(drawn, self.fit(drawn, fit.tau), fit)[design.shown_of(fit.kept)]


@dataclass(frozen=True, kw_only=True)
class QuantileEffects(PanelEstimator[RegressionFit]):
    """Each group has its own effect at each quantile."""

    estimator = (PLAIN,)

    def fit(self, design: Design, tau: float) -> RegressionFit:
        solution = design.fit(tau, route=self.route)
        rule = LinearPredictor(solution.coef)
        return RegressionFit(tau=tau, rule=rule, kept=solution.kept, resid=solution.resid)

    def left_out(self, design: Design, fit: RegressionFit) -> LeftOut:
        folds = quick_folds(design)
        return LeftOut(folds, fit_piece(design, fit.tau, [range(design.width)], folds).left_out[0])

    def bias_law(self, tau: float) -> short_panels.BiasLaw:
        return partial(short_panels.in_a_long_tail, tau)

    def influence(self, design: Design, fit: RegressionFit) -> Floats:
        return panel.influence(
            design, design.shown_of(fit.kept), fit.resid, fit.tau, self.cov_options
        )

    def with_slopes(self, design: Design, fit: RegressionFit, slopes: Floats) -> Floats:
        coef = np.zeros(design.width)
        coef[design.shown] = slopes
        effects = design.columns([])
        left = design.y - design.matrix.times(coef)
        coef[effects] = design.matrix.select(effects).fit(left, fit.tau, design.weights).coef
        return coef

    def notes(self, design: Design, fit: RegressionFit) -> list[str]:
        notes = super().notes(design, fit)
        # The mirrored problem breaks ties the opposite way. The effects alone often have some.
        mirrored = design.matrix.fit(-design.y, 1 - fit.tau, design.weights)
        change = np.zeros(design.width)
        change[design.shown] = (fit.rule.coef + mirrored.coef)[design.shown]
        if np.ptp(design.matrix.times(change)) > _SAME_SLOPES * np.abs(fit.resid).max(initial=0):
            notes.append("The slopes are not unique; these give the lowest fitted values.")
        return notes


def independent_columns(design: Design) -> IndependentColumns:
    assert isinstance(design.matrix, SparseColumns)
    return design.matrix.independent()


def estimable(part: Design, own: RegressionFit, whole: RegressionFit) -> Floats:
    """The coefficients of a part of the rows; NaN for a slope that only the whole can tell."""
    if np.array_equal(own.kept[part.shown], whole.kept[part.shown]):
        return own.rule.coef
    null = independent_columns(part).null
    newly_dropped = np.flatnonzero(whole.kept[~own.kept])
    return np.where(collinearity.involved(null[:, newly_dropped]), np.nan, own.rule.coef)


def dropped_notes(design: Design, fit: RegressionFit) -> list[str]:
    """Names the slopes without a coefficient."""
    dropped = design.shown_of(~fit.kept)
    if not len(dropped):
        return []
    is_absorbed = WithinTransform(design).absorbs(dropped)
    notes = [absorbed_note(design, dropped[is_absorbed])] if is_absorbed.any() else []
    if not is_absorbed.all():
        others = np.isin(np.arange(design.width), dropped[~is_absorbed])
        directions = independent_columns(design).null[:, np.flatnonzero(others[~fit.kept])]
        notes.append(collinearity.note(design, ~others, directions))
    return notes


def periods(design: Design) -> float:
    """The mean effective rows of the groups that have several, in the finest factor."""
    assert design.effects is not None
    sizes = np.bincount(design.effects.finest)
    rows = float(sizes[sizes > 1].mean()) if sizes.max() > 1 else 1.0
    return rows * (design.effective_rows / len(design))


def short_panel_bias(design: Design, tau: float) -> str:
    """A warning, if the groups have too few rows for this quantile."""
    tail = round(min(tau, 1 - tau), TAU_DIGITS)
    if tail > _TAIL or periods(design) * tail >= _FEW_BEYOND or len(design.names) == 1:
        return ""
    return (
        f"The groups have {periods(design):.3g} rows on average, which is few for a quantile in "
        "the tails. The slopes there are biased toward the median's, which only the intervals of "
        "se='auto' allow for. Unless the groups are very short, jackknife=True corrects them, "
        "alone or with effects='location-scale'."
    )
