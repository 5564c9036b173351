"""Quantile regression with fixed effects: the base of its estimators, and the plain one.

    minimise  sum(w * rho(y - X b - a[firm] - c[year]))

`QuantileEffects` solves that problem, in which rho is the check loss, w has the rows' weights, b
the slopes, and a and c the effects of two factors; there may be any number of factors. The effects
are dummies in a sparse matrix, so `qavg.solver.sparse` is the algorithm. `PanelEstimator` has the
standard errors, bias and warnings that it shares with `location_scale` and `jackknife`.

A group is one level of a factor, and `design.effects.finest` has each row's group in the factor
with the most groups. Of the p columns on n rows, `design.shown` selects the slopes, and k of those
are kept, that is, not dropped as collinear. `regression` documents the overridden methods. The
functions at the end handle dropped columns, and warn of short groups.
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
from qavg.ensemble.fits import fit_batch, quick_folds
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
from qavg.inference.sandwich.estimators import long_run
from qavg.methods.rq.regression import RegressionEstimator, RegressionFit, refit_folds
from qavg.model.predictor import LinearPredictor
from qavg.solver.sparse.rank import IndependentColumns

F = TypeVar("F", bound=RegressionFit)

PLAIN = "quantile effects"  # the name of the estimator that makes no correction for short panels
_FEW_TO_REFIT = 200  # up to so many rows, cross-validation refits without each one in turn
# At a quantile in the tails, the slopes' bias is about as large as their standard error if a group
# has fewer rows than this beyond the quantile.
_FEW_BEYOND = 2.5
_TAIL = 0.3  # a quantile is in the tails if it is this close to 0 or 1
_SAME_SLOPES = 1e-9  # of the largest residual: fits that differ by less differ by rounding


@dataclass(frozen=True, kw_only=True)
class PanelEstimator(RegressionEstimator[F]):
    """An estimator for a design with fixed effects. Its sandwich sums the rows' `influence`."""

    title = "Quantile Regression with Fixed Effects"
    kinds: ClassVar[tuple[ErrorKind, ...]] = ("auto", "cluster", "boot", "ker", "hac")
    # The effective rows times tau (1 - tau), and the effective clusters, that se="auto" requires to
    # trust the sandwich. They are lower than without effects, since `qavg.inference.sandwich.panel`
    # rescales the Hessian to the measured curvature of the loss.
    sandwich_thresholds = (15, 12)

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
        """The number of rows that the longest group must have."""
        return 1

    def check_groups(self, design: Design) -> None:
        """Raise a `DataError` if all the groups are too short for this estimator."""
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
        """The (n, k) terms whose sum approximates the estimation error of the kept slopes."""

    def bias_law(self, tau: float) -> short_panels.BiasLaw:
        """How this estimator's bias depends on the sizes of the groups."""
        return short_panels.inverse_size_bias

    @abstractmethod
    def with_slopes(self, design: Design, fit: F, slopes: Floats) -> Floats:
        """All (p,) coefficients: the given `slopes`, and the effects refitted to suit them."""

    def cautions(self, design: Design, fit: F) -> list[str]:
        """Why the estimate should not be trusted, for warnings."""
        return [bias] if (bias := short_panel_doubt(design, fit.tau)) else []

    def notes(self, design: Design, fit: F) -> list[str]:
        return [*dropped_notes(design, fit), *self.cautions(design, fit)]

    def left_out(self, design: Design, fit: F) -> LeftOut:
        """Cross-validated predictions, each from a fit without its row."""
        folds = make_folds("loo" if len(design) <= _FEW_TO_REFIT else FEW_FOLDS, design)
        return refit_folds(self, design, fit.tau, folds)

    def statistic(self, design: Design, fit: F) -> Statistic:
        return partial(self._slopes_of_draw, design, fit)

    def sandwich(self, design: Design, fit: F, leverage: Leverage) -> Covariance:
        """The covariance of the kind that `cov_options` names, unless that is a bootstrap."""
        cov_options = self.cov_options
        influence = self.influence(design, fit)
        if cov_options.kind == "hac":
            norms = np.linalg.norm(influence, axis=0)  # so that the units do not choose the lags
            times = places_in_time(design)
            n = design.effective_rows
            return long_run(influence / norms, np.diag(norms), times, cov_options.lags, n)
        if cov_options.clusters is not None or cov_options.strata is not None:
            sums = ClusterSums.by(cov_options.clusters, cov_options.strata)
            return sums.cov(DenseRoot(sums.of(influence)))
        df_resid = design.df_resid(fit.rank)
        root = DenseRoot(influence * np.sqrt(design.effective_rows / df_resid))
        return Covariance(root=root, df=df_resid, label="ker")

    def bias(self, design: Design, fit: F, panel_times: Ints | None) -> IncidentalBias | None:
        """The incidental parameter bias of the slopes; None if it is negligible."""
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

    def _slopes_of_draw(self, design: Design, fit: F, multipliers: Floats) -> Floats:
        """The (k,) slopes in a bootstrap draw with these (n,) multipliers of the weights.

        A group that is drawn twice has twice the weight. That gives the same slopes as two copies
        with an effect each, since the copies' effects would be equal.
        """
        drawn = design.drawn(multipliers)
        return estimable(drawn, self.fit(drawn, fit.tau), fit)[design.shown_of(fit.kept)]


@dataclass(frozen=True, kw_only=True)
class QuantileEffects(PanelEstimator[RegressionFit]):
    """The default estimator, in which each group has its own effect at each quantile."""

    estimator = (PLAIN,)

    def fit(self, design: Design, tau: float) -> RegressionFit:
        """Minimise the check loss over the slopes and all the effects together."""
        solution = design.fit(tau, route=self.route)
        rule = LinearPredictor(solution.coef)
        return RegressionFit(tau=tau, rule=rule, kept=solution.kept, resid=solution.resid)

    def left_out(self, design: Design, fit: RegressionFit) -> LeftOut:
        """Cross-validated predictions, each from a fit without its row."""
        folds = quick_folds(design)
        return LeftOut(folds, fit_batch(design, fit.tau, [range(design.width)], folds).left_out[0])

    def bias_law(self, tau: float) -> short_panels.BiasLaw:
        return partial(short_panels.long_tail_bias, tau)

    def influence(self, design: Design, fit: RegressionFit) -> Floats:
        """Each row's (n, k) influence on the k slopes, from which the covariance is summed."""
        return panel.influence(
            design, design.shown_of(fit.kept), fit.resid, fit.tau, self.cov_options
        )

    def with_slopes(self, design: Design, fit: RegressionFit, slopes: Floats) -> Floats:
        """All the coefficients, with the effects estimated again for the given (k,) slopes."""
        coef = np.zeros(design.width)
        coef[design.shown] = slopes
        effects = design.columns([])  # the intercept and the effects' dummies
        resid = design.y - design.matrix.times(coef)
        coef[effects] = design.matrix.select(effects).fit(resid, fit.tau, design.weights).coef
        return coef

    def notes(self, design: Design, fit: RegressionFit) -> list[str]:
        """The sentences that the summary adds about this estimate."""
        notes = super().notes(design, fit)
        # The fit of -y at 1 - tau has the same minimisers, up to sign, but picks the opposite one
        # if there are several. Only the slopes are compared, since the effects are often not
        # unique.
        mirrored = design.matrix.fit(-design.y, 1 - fit.tau, design.weights)
        change = np.zeros(design.width)
        change[design.shown] = (fit.rule.coef + mirrored.coef)[design.shown]
        if np.ptp(design.matrix.times(change)) > _SAME_SLOPES * np.abs(fit.resid).max(initial=0):
            notes.append("The slopes are not unique; these give the lowest fitted values.")
        return notes


def independent_columns(design: Design) -> IndependentColumns:
    """The linearly independent columns of a design with effects, and its null space."""
    assert isinstance(design.matrix, SparseColumns)
    return design.matrix.independent()


def estimable(part: Design, part_fit: RegressionFit, whole: RegressionFit) -> Floats:
    """The (p,) coefficients of a fit to a `part` of the rows, with NaN for unidentified ones.

    Those are the ones involved in a dependence that the part has, and the `whole` sample has not.
    """
    if np.array_equal(part_fit.kept[part.shown], whole.kept[part.shown]):
        return part_fit.rule.coef
    null = independent_columns(part).null
    # `null` has a column for each column that the part drops. Take those that the whole keeps.
    newly_dropped = np.flatnonzero(whole.kept[~part_fit.kept])
    return np.where(collinearity.involved(null[:, newly_dropped]), np.nan, part_fit.rule.coef)


def dropped_notes(design: Design, fit: RegressionFit) -> list[str]:
    """Messages that name the slopes without a coefficient: absorbed ones, and collinear ones."""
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


def mean_group_size(design: Design) -> float:
    """The mean effective size of the groups with several rows, in the factor with most groups."""
    assert design.effects is not None
    sizes = np.bincount(design.effects.finest)
    rows = float(sizes[sizes > 1].mean()) if sizes.max() > 1 else 1.0
    return rows * (design.effective_rows / len(design))


def short_panel_doubt(design: Design, tau: float) -> str:
    """The text of a warning if the groups are too short for this quantile; otherwise empty."""
    tail = round(min(tau, 1 - tau), TAU_DIGITS)
    # A design with a single name has only the intercept, and no slopes to be biased.
    if tail > _TAIL or mean_group_size(design) * tail >= _FEW_BEYOND or len(design.names) == 1:
        return ""
    doubt = (
        f"The groups have {mean_group_size(design):.3g} rows on average, which is few for a "
        "quantile in the tails. The slopes there are biased toward the median's, which only the "
        "intervals of se='auto' allow for."
    )
    if design.instruments is not None:  # no correction goes with them
        return doubt
    return (
        f"{doubt} Unless the groups are very short, jackknife=True "
        "corrects them, alone or with effects='location-scale'."
    )
