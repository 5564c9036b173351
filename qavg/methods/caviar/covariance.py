"""The covariance of CAViaR's coefficients.

The quantile follows ``q[t] = decay * q[t - 1] + x[t] @ g + news[t - 1] @ b``. `recursion` defines
the news, and the "unrolled" columns, which are discounted sums of x and of the news. "The paper" is
Engle and Manganelli (2004).

Near the fit, the recursion is a linear quantile regression on the gradient of the quantile. The
default errors are those that `rq` gives that regression. Engle and Manganelli's (Theorems 2 and 3)
are its sandwich, with a density from a window that holds the residuals nearest to zero.
Start at `estimate_covariance`.
"""

from dataclasses import replace

import numpy as np

from qavg.core.arrays import Floats
from qavg.core.filters import discounted
from qavg.core.loss import quantile
from qavg.core.parallel.runner import Runner
from qavg.data.design.design import Design
from qavg.data.matrix import DenseMatrix
from qavg.exceptions import InferenceError
from qavg.inference.covariance import Covariance, DenseRoot
from qavg.inference.regression import CovarianceOptions, weighted_qr
from qavg.methods.caviar.algorithm import DECAY_GRID, CAViaR, CAViaRFit
from qavg.methods.caviar.recursion import UnrolledRegression
from qavg.methods.rq import standard_errors
from qavg.methods.rq.algorithm import RQ

# The paper takes 40 neighbours at 1% and 60 at 5%, of 2,892 days. These powers give both, and let
# the number grow with the rows as Hall and Sheather's bandwidth does.
_PAPER_NEIGHBOURS = 40
_PAPER_TAIL = 0.01
_PAPER_ROWS = 2892
_TAIL_POWER = 1 / 4
_ROWS_POWER = 2 / 3
_NEIGHBOURS_PER_COEF = 3  # at least, since each coefficient makes one residual exactly 0
_SINGULAR = 1e-10  # a singular value counts as 0 at this share of the largest
_TIED = 1e-9  # a window narrower than this share of the mean absolute residual holds only ties
_REMEDY = "Use bootstrap()."
_SINGULAR_GRADIENT = (
    "Too few rows lie near the quantile in some direction, as with a rare level or news that has "
    f"no effect, so there are no standard errors. {_REMEDY}"
)
_COLUMN_NAME = "gradient"
_NOTE = (
    "se='auto' chose a bootstrap of the recursion's gradient, since a few large moves dominate it."
)


def estimate_covariance(design: Design, caviar: CAViaR, fit: CAViaRFit) -> Covariance:
    """The covariance of the rule's `coef`, with no error for a coefficient not estimated.

    The gradient of q[t] has the unrolled columns for g and b, and the discounted sum of the earlier
    quantiles for the decay. Raises `InferenceError` if there are no standard errors.
    """
    if caviar.decay == "average":
        raise InferenceError(f"An average over decays has no standard errors. {_REMEDY}")
    unrolled = UnrolledRegression.of(design, fit.tau, caviar.model, caviar.horizon)
    decay = float(fit.rule.decays[0])
    fitted = fit.rule.apply(design)
    by_decay = discounted(np.append(0.0, fitted[:-1]), decay)
    gradient = np.insert(unrolled.columns(decay), design.width, by_decay, axis=1)
    # The coefficients are g, the decay, and b. `kept` marks the independent columns of g and b.
    free = np.insert(fit.kept, design.width, is_decay_estimated(caviar, fit))

    resid = design.y - fitted
    if caviar.se == "auto":
        linear = _bootstrap_covariance(design, gradient[:, free], resid, fit.tau, caviar.runner)
    else:
        root = DenseRoot(_sandwich_root(design, gradient[:, free], resid, fit.tau))
        linear = Covariance(
            root=root, df=max(design.df_resid(int(fit.kept.sum()) + 1), 1), label="sandwich"
        )
    # The unrolled inputs are measured from `origin`, which changes the intercept. Undo that, and
    # give the coefficients that were not estimated their places.
    to_coef = np.eye(len(free))[free]
    to_coef[:, 0] -= to_coef @ np.insert(unrolled.origin, design.width, 0.0)
    cov = linear.of_combinations(to_coef)
    return replace(cov, root=cov.root.without(~free))


def is_decay_estimated(caviar: CAViaR, fit: CAViaRFit) -> bool:
    """Whether the decay is a minimum inside its range, as the theory needs."""
    return caviar.decay == "best" and 0 < fit.rule.decays[0] < DECAY_GRID[-1]


def _bootstrap_covariance(
    design: Design, gradient: Floats, resid: Floats, tau: float, runner: Runner
) -> Covariance:
    """The bootstrap covariance of `rq`, for the (n,) residuals on the (n, k) gradient.

    That regression is unconstrained, so its coefficients are not 0 if the tail constraint binds.
    They go into the bias of the `IntervalAdjustment`, so that an interval spans the unconstrained
    estimate too. The tail constraint is that of the module `constraint`.
    """
    linear = replace(
        design,
        matrix=DenseMatrix(np.asfortranarray(gradient)),
        response=resid + design.offset,
        names=[_COLUMN_NAME] * gradient.shape[1],
        terms=[],
    )
    method = RQ(route="auto", cov_options=CovarianceOptions(resamples=True), runner=runner)
    fit = method.fit(linear, tau)
    if not fit.kept.all():
        raise InferenceError(_SINGULAR_GRADIENT)
    cov = standard_errors.estimate_covariance(method, linear, fit)
    assert cov.adjustment is not None
    adjustment = replace(cov.adjustment, bias=cov.adjustment.bias - fit.rule.coef)
    return replace(cov, adjustment=adjustment, notes=(_NOTE,))


def _sandwich_root(design: Design, gradient: Floats, resid: Floats, tau: float) -> Floats:
    """A (k, k) matrix R for which R'R is the paper's covariance, for the (n, k) gradient G.

        V = tau (1 - tau) inv(D) G'G inv(D)
        D = sum of G[t] G[t]' / (2 c) over abs(resid[t]) <= c

    The bandwidth c is the absolute residual whose rank is `neighbours`.
    """
    n = design.effective_rows
    count = neighbours(n, tau, gradient.shape[1])
    bandwidth = quantile(np.abs(resid), min(count / n, 1.0), design.age_weights)
    if bandwidth <= _TIED * np.abs(resid).mean():
        raise InferenceError(
            f"Many responses equal their quantile, so it has no density to estimate. {_REMEDY}"
        )
    is_near = np.abs(resid) <= bandwidth
    near = gradient[is_near] * np.sqrt(design.weights[is_near] / (2 * bandwidth))[:, None]
    norms = np.linalg.norm(near, axis=0)
    if not norms.all() or np.linalg.cond(near / norms) > 1 / _SINGULAR:
        raise InferenceError(_SINGULAR_GRADIENT)
    inverse = weighted_qr(near, np.ones(len(near))).inverse
    # `copies` are the frequency weights. Each copy is an observation, so they are not squared.
    copies = 1 if design.copies is None else design.copies
    scores = np.linalg.qr(gradient * (design.weights / np.sqrt(copies))[:, None], mode="r")
    return np.asarray(np.sqrt(tau * (1 - tau)) * (scores @ inverse) @ inverse.T)


def neighbours(n: float, tau: float, coefficients: int) -> int:
    """How many of the n residuals the window of the density estimate holds."""
    in_tail = (min(tau, 1 - tau) / _PAPER_TAIL) ** _TAIL_POWER
    count = round(_PAPER_NEIGHBOURS * in_tail * (n / _PAPER_ROWS) ** _ROWS_POWER)
    return int(max(count, _NEIGHBOURS_PER_COEF * coefficients))
