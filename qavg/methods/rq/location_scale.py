"""Machado and Santos Silva (2019), Quantiles via Moments: effects="location-scale".

    y = a[firm] + X b + (d[firm] + X g) U,  with E U = 0 and E |U| = 1

The first two terms are the location, and the factor on U is the scale; a and d are the effects of
each group, and b and g the k slopes. If U has the tau-quantile q, the slopes at that quantile are
``b + q g``. Only q rests on the tail, and all groups estimate it together. The extension to several
factors, and to clustered errors, is that of Rios-Avila, Siles and Canavire-Bacarreza (2024).

`quantiles_via_moments` computes the fit, and `LocationScale` adds its standard errors. The methods
that it overrides are documented in `panel` and `regression`.
"""

from dataclasses import dataclass

import numpy as np

from qavg.core.arrays import Floats, Ints, Mask
from qavg.core.lazy_scipy import linalg
from qavg.core.loss import quantile
from qavg.data.design.design import Design
from qavg.data.panel import WithinTransform
from qavg.exceptions import InferenceError
from qavg.inference.covariance import Covariance, DenseRoot
from qavg.inference.diagnostics.leverage import Leverage
from qavg.inference.diagnostics.short_panels import IncidentalBias
from qavg.inference.regression import require_residuals
from qavg.inference.sandwich.estimators import kernel_density
from qavg.methods.rq.panel import PanelEstimator, independent_columns, mean_group_size
from qavg.methods.rq.regression import RegressionFit
from qavg.model.model import Facts
from qavg.model.predictor import LinearPredictor

# A scale below this share of the mean absolute residual counts as 0, as in a group of one row.
_ROUNDING = 1e-9
# In `_inverse_scale`, a scale is at least this share of its group's mean; less is mostly noise.
_LEAST_SCALE = 0.3
# With T rows a group, simulations show that q g is too small by a share of about _BIAS / T.
_BIAS = 2.0
_MATTERS = 0.75  # a bias of so many standard errors takes a 95% interval's coverage below 90%
_RARELY = 0.01  # a warning is given if a larger share of the fitted scales is negative


def quantiles_via_moments(design: Design, tau: float) -> "MomentFit":
    """Estimate the location, the scale and the quantile q of U, in three steps."""
    kept = independent_columns(design).kept
    least_squares = _WithinLeastSquares(design, kept)

    # The location, by the within estimator; and the scale, from its absolute residuals.
    location, resid = least_squares.fit(design.y)
    scale_coef, unexplained = least_squares.fit(np.abs(resid))
    scale = np.abs(resid) - unexplained

    # The quantile of the standardised residuals.
    has_scale = np.abs(scale) > _ROUNDING * np.abs(resid).mean()
    q = 0.0
    if has_scale.any():
        q = quantile(resid[has_scale] / scale[has_scale], tau, design.weights[has_scale])

    return MomentFit(
        tau=tau,
        rule=LinearPredictor(location + q * scale_coef),
        kept=kept,
        resid=resid - q * scale,
        q=q,
        scale_coef=scale_coef,
        location_resid=resid,
        scale=np.where(has_scale, scale, 0.0),
    )


class _WithinLeastSquares:
    """Weighted least squares on the fixed effects and the `kept` slopes, for any response."""

    def __init__(self, design: Design, kept: Mask) -> None:
        self._design = design
        self._slopes = design.shown_of(kept)
        self._within = WithinTransform(design)
        self._centred = self._within.columns(self._slopes)
        root = np.sqrt(design.weights)[:, None]
        Q, R = np.linalg.qr(self._centred * root)
        # The slopes of any values are their product with these (n, k) weights.
        self.hat: Floats = linalg.solve_triangular(R, (Q * root).T).T if len(R) else Q

    def fit(self, values: Floats) -> tuple[Floats, Floats]:
        """Regress (n,) values, and return the (p,) coefficients and the (n,) residuals."""
        centred = self._within.resid(values)
        slopes = centred @ self.hat
        coef = np.zeros(self._design.width)
        coef[self._slopes] = slopes
        coef += self._within.coef(values - self._design.matrix.times(coef))
        return coef, centred - self._centred @ slopes


@dataclass(frozen=True, kw_only=True)
class MomentFit(RegressionFit):
    """A fit of the location-scale model. Its coefficients are b + q g."""

    q: float  # the tau-quantile of the standardised residuals U
    scale_coef: Floats  # (p,): g, with the effects d
    location_resid: Floats  # (n,): the residuals of the location
    scale: Floats  # (n,): the fitted scales; 0 for a row that the effects fit exactly


@dataclass(frozen=True, kw_only=True)
class _MomentConditions:
    """Each row's terms in the estimating equations of b + q g; 0 in a row whose scale is 0.

    V is ``2 U (1{U >= 0} - P(U >= 0))``. It stands in for ``|U|``, and allows for the error in the
    estimated location. f is the density of U. `hat` alone does not depend on the scale.
    """

    hat: Floats  # (n, k): the rows' weights in the least squares slopes
    of_slopes: Floats  # (n,): U + q (V - 1)
    of_quantile: Floats  # (n,): the usual term of a quantile, (tau - 1{U <= q}) / f(q)
    shares: Floats  # (n,): each row's share of the total weight


@dataclass(frozen=True, kw_only=True)
class LocationScale(PanelEstimator[MomentFit]):
    """The estimator of effects="location-scale"."""

    kinds = (*PanelEstimator.kinds, "iid")
    estimator = ("location-scale",)
    fewest_rows = 3  # two residuals from a group's mean have the same magnitude, whatever the scale

    def fit(self, design: Design, tau: float) -> MomentFit:
        return quantiles_via_moments(design, tau)

    def with_slopes(self, design: Design, fit: MomentFit, slopes: Floats) -> Floats:
        """All coefficients for other `slopes`, with effects that keep each group's mean fit."""
        change = np.zeros(design.width)
        change[design.shown] = slopes - fit.rule.coef[design.shown]
        return fit.rule.coef + change - WithinTransform(design).coef(design.matrix.times(change))

    def influence(self, design: Design, fit: MomentFit) -> Floats:
        """Each row's (n, k) influence on the k slopes, from which the covariance is summed."""
        moments = self._moment_conditions(design, fit)
        errors = fit.scale * moments.of_slopes
        # Each row's influence on q, which reaches the slopes multiplied by g.
        on_q = moments.shares * (moments.of_quantile - errors * _inverse_scale(design, fit))
        scale_slopes = fit.scale_coef[design.shown_of(fit.kept)]
        return np.asarray(moments.hat * errors[:, None] + np.outer(on_q, scale_slopes))

    def bias(
        self, design: Design, fit: MomentFit, panel_times: Ints | None
    ) -> IncidentalBias | None:
        """The bias from halves of the groups; if they cannot show it, `_usual_bias`."""
        try:
            return super().bias(design, fit, panel_times)
        except InferenceError:
            return IncidentalBias(_usual_bias(design, fit), 1 + _BIAS / mean_group_size(design))

    def sandwich(self, design: Design, fit: MomentFit, leverage: Leverage) -> Covariance:
        """The covariance of the kind that `cov_options` names, unless that is a bootstrap."""
        kind = self.cov_options.kind
        if kind == "iid":
            cov = self._papers_covariance(design, fit)
        else:
            cov = super().sandwich(design, fit, leverage)
        biased = leverage.columns[np.abs(_usual_bias(design, fit)) > _MATTERS * cov.errors()]
        if kind == "auto" or not len(biased):
            return cov
        return cov.with_doubt(
            f"The groups have {mean_group_size(design):.3g} rows on average, so their scales are "
            "rough. These slopes are biased toward the mean's by about a standard error or more: "
            f"{design.listed(biased)}. Add jackknife=True, or use se='auto'."
        )

    def _papers_covariance(self, design: Design, fit: MomentFit) -> Covariance:
        """The covariance of Machado and Santos Silva, se="iid", in which U is independent of X."""
        slopes = design.shown_of(fit.kept)
        moments = self._moment_conditions(design, fit)
        on_q = moments.shares / (moments.shares @ fit.scale)
        by_row = np.column_stack([moments.hat, on_q]) * fit.scale[:, None]
        loadings = np.asarray(np.linalg.qr(by_row, mode="r"))
        # Since U is independent of X, the covariance averages over all pairs of one row's X and any
        # row's U. So its root is a sum of Kronecker products, of terms in U with `loadings` from X.
        root_shares = np.sqrt(moments.shares)[:, None]
        of_slopes = root_shares * moments.of_slopes[:, None]
        of_quantile = root_shares * moments.of_quantile[:, None] - of_slopes
        root = np.kron(of_slopes, loadings[:, :-1])
        root += np.kron(of_quantile, np.outer(loadings[:, -1], fit.scale_coef[slopes]))
        return Covariance(
            root=DenseRoot(np.asarray(root, np.float64)),
            df=len(design) - fit.rank,
            label="iid",
        )

    def _moment_conditions(self, design: Design, fit: MomentFit) -> _MomentConditions:
        require_residuals(fit.scale)
        rows = np.flatnonzero(fit.scale)
        weights = design.weights[rows] / design.weights[rows].sum()
        U = fit.location_resid[rows] / fit.scale[rows]
        is_above = fit.location_resid[rows] >= 0
        V = 2 * U * (is_above - weights @ is_above)
        age_weights = None if design.age_weights is None else design.age_weights[rows]
        density = weights @ kernel_density(U - fit.q, fit.tau, self.cov_options, age_weights)

        def by_row(values: Floats) -> Floats:
            return np.bincount(rows, values, len(design)).astype(float)

        return _MomentConditions(
            hat=_WithinLeastSquares(design, fit.kept).hat,
            of_slopes=by_row(U + fit.q * (V - 1)),
            of_quantile=by_row((fit.tau - (fit.q >= U)) / density),
            shares=by_row(weights),
        )

    def facts(self, design: Design, fit: MomentFit) -> Facts:
        return [("Effects", "location-scale"), ("Negative scales", int((fit.scale < 0).sum()))]

    def cautions(self, design: Design, fit: MomentFit) -> list[str]:
        return [_negative_scales_note(fit)] if (fit.scale < 0).mean() > _RARELY else []

    def notes(self, design: Design, fit: MomentFit) -> list[str]:
        """The sentences that the summary adds about this estimate."""
        notes = super().notes(design, fit)
        if (fit.scale < 0).any() and not self.cautions(design, fit):
            notes.append(_negative_scales_note(fit))
        return notes


def _usual_bias(design: Design, fit: MomentFit) -> Floats:
    """The (k,) bias that simulations show for groups of T rows, ``-2 q g / T``."""
    return -_BIAS * fit.q * fit.scale_coef[design.shown_of(fit.kept)] / mean_group_size(design)


def _inverse_scale(design: Design, fit: MomentFit) -> Floats:
    """How far an error in each row moves the mean U: the least squares fit of 1 / scale.

    Both papers cited above take 1 over the mean scale, which understates the errors where the scale
    varies.
    """
    assert design.effects is not None
    groups = design.effects.finest
    group_mean = (np.bincount(groups, np.abs(fit.scale)) / np.bincount(groups))[groups]
    floored = np.maximum(fit.scale, _LEAST_SCALE * group_mean)
    inverse = np.divide(1.0, floored, out=np.zeros(len(design)), where=floored > 0)
    _, unexplained = _WithinLeastSquares(design, fit.kept).fit(inverse)
    return inverse - unexplained


def _negative_scales_note(fit: MomentFit) -> str:
    return (
        f"The fitted scale is not positive in {(fit.scale < 0).sum()} of {len(fit.scale)} rows, "
        "so their quantiles cross. If they are many, the scale is not linear in these terms: "
        "transform them, or use effects='quantile'."
    )
