"""Model averaging and selection criteria: from the fits of m candidates to their weights.

Start at `weigh`, which takes the `CriterionInputs` and returns weights on the unit simplex:

- "jma", "qric": the jackknife and the quantile regression information criterion of Lu and Su
  (2015), each a linear programme.
- "mma": the Mallows criterion of Hansen (2007), for least squares, a quadratic programme.
- "amma": the adjusted Mallows criterion of Gao et al. (2018), a search over such programmes.
- "saic", "sbic": smoothed AIC and BIC, with weights in proportion to ``exp(-score / 2)``.
- "aic", "bic", "cv": all the weight on the best candidate.

`extended_bic` is the criterion of Chen and Lee (2024), for screening and the lasso. The solver of
the Mallows problems comes last in the file.

The loss is the check loss at the quantile tau, or the squared error if tau is None. A candidate's
"size" is its number of coefficients, and w is the vector of the m weights. Left-out residuals have
an "entry" for each prediction of a left-out row (see `folds`).

A "gross excess" is the part of a far outlying residual that lies beyond a fence (see
`core.loss.gross_excess`). It adds the same to every candidate's check loss and would hide their
differences, so the criteria for quantiles remove it first.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import get_args

import numpy as np

from qavg.core.arrays import LEAST_POSITIVE, Floats, Ints
from qavg.core.loss import (
    first_argmin,
    gross_loss,
    inner_bandwidth,
    mean_loss,
    quantile,
    without_gross_excess,
)
from qavg.core.types import Criterion, MeanCriterion, Penalty, QuantileCriterion
from qavg.exceptions import ArgumentError, SolverError
from qavg.solver.programmes.mixture import best_mixture

FOR_QUANTILES: tuple[Criterion, ...] = get_args(QuantileCriterion)
FOR_MEAN: tuple[Criterion, ...] = get_args(MeanCriterion)
CROSS_VALIDATED = ("jma", "cv")

_EXACT_FIT = 1e-20  # a loss below this share of the largest is rounding
_SAME_MODEL = 1e-9  # candidates of one size whose losses are this close are taken as one model

# The solver of the Mallows problems. Its limit on steps grows with the rows, which bound how many
# candidates an optimum needs.
_BASE_STEPS = 1000
_STEPS_PER_ROW = 20
_OPTIMAL = 1e-12  # a gap to the optimum, relative to the criterion, that is only rounding
_RIDGE = 1e-14  # relative to the system's size: just above rounding
_CROSSED = 1e-9  # the ends of a range of penalties may cross by this share through rounding
_POINT = 1e-8  # a range that is this narrow, relative to its top, counts as one penalty
_NEAR_ZERO = 1e-20  # times the highest penalty: a range this narrow counts as a point too


@dataclass(frozen=True, kw_only=True)
class CriterionInputs:
    """What is known of m candidates, fitted to n rows."""

    tau: float | None  # None for least squares
    counts: Floats  # (n,): the rows' weights, as numbers of observations
    loss: Floats  # (m,): the weighted sum of check losses, or of squares
    size: Ints  # (m,): the number of coefficients
    # Computes the (k, n) residuals of k candidates on demand.
    resid: Callable[[Ints | slice], Floats]
    left_out: Floats  # (m, entries): left-out residuals, for a cross-validated criterion
    left_out_counts: Floats  # (entries,)
    design_effect: float = 1.0  # Kish's: unequal sampling weights divide the sample size by this

    @property
    def n(self) -> float:
        """The number of observations, which may differ from the number of rows."""
        return float(self.counts.sum())

    def cv_loss(self) -> Floats:
        """The (m,) mean left-out losses."""
        return mean_loss(self.left_out, self.tau, self.left_out_counts)


@dataclass(frozen=True, kw_only=True)
class ModelWeights:
    """The weights of m candidates, and what a table shows beside them."""

    criterion: Criterion
    weights: Floats  # (m,)
    size: Ints  # (m,): the number of coefficients
    mean_loss: Floats  # (m,): in sample
    cv_loss: Floats | None  # (m,), under a cross-validated criterion

    @staticmethod
    def by(criterion: Criterion, inputs: CriterionInputs) -> "ModelWeights":
        """Weigh the candidates by a criterion."""
        return ModelWeights(
            criterion=criterion,
            weights=weigh(criterion, inputs),
            size=inputs.size,
            mean_loss=inputs.loss / inputs.n,
            cv_loss=inputs.cv_loss() if inputs.left_out.size else None,
        )


def weigh(criterion: Criterion, inputs: CriterionInputs) -> Floats:
    """The (m,) weights that a criterion gives to the candidates. They are on the unit simplex."""
    tau = inputs.tau
    if criterion == "amma":
        return adjusted_mallows_weights(_scaled_resid(inputs), inputs.size, inputs.n)
    if criterion == "mma":
        return _mallows_weights(inputs)
    if criterion == "jma" and tau is not None:
        return jackknife_weights(inputs.left_out, tau, inputs.left_out_counts)
    if criterion == "qric" and tau is not None:
        return _qric_weights(inputs, tau)
    if criterion == "cv":
        return cv_selection_weights(inputs.left_out, tau, inputs.left_out_counts)
    loss = inputs.loss
    if tau is not None:
        best = inputs.resid(np.array([loss.argmin()]))[0]
        loss = loss - gross_loss(best, tau, inputs.counts)
    scores = information_criterion(
        criterion, loss, inputs.size, inputs.n / inputs.design_effect, tau
    )
    if criterion in ("saic", "sbic"):
        likelihood: Floats = np.exp(-(scores - scores.min()) / 2)
        return likelihood / float(likelihood.sum())
    return selection_weights(scores)


def selection_weights(scores: Floats) -> Floats:
    """A weight of 1 for the first candidate with the least score."""
    weights = np.zeros(len(scores))
    weights[first_argmin(scores)] = 1.0
    return weights


def cv_selection_weights(resid: Floats, tau: float | None, counts: Floats) -> Floats:
    """A weight of 1 for the first candidate whose (m, entries) residuals have the least loss."""
    if tau is not None:
        resid = without_gross_excess(resid, tau, counts)
    return selection_weights(mean_loss(resid, tau, counts))


def jackknife_weights(left_out_resid: Floats, tau: float, counts: Floats) -> Floats:
    """Lu and Su's (2.11): the weights that minimise the left-out check loss (2.10)."""
    resid = without_gross_excess(left_out_resid, tau, counts)
    return best_mixture(resid, tau, counts, np.zeros(len(resid)))


def _qric_weights(inputs: CriterionInputs, tau: float) -> Floats:
    """Lu and Su's (3.6), with the sparsity from the largest candidate's residuals.

    That is their (3.9), which as printed lacks the factor n on the loss.
    """
    resid = without_gross_excess(inputs.resid(slice(None)), tau, inputs.counts)
    largest = np.lexsort([inputs.loss, -inputs.size])[0]
    penalty = inputs.design_effect * tau * (1 - tau) * _sparsity(resid[largest], tau, inputs.counts)
    return best_mixture(resid, tau, inputs.counts, penalty * inputs.size.astype(float))


def _sparsity(resid: Floats, tau: float, counts: Floats) -> float:
    """One over the residuals' density at their tau-quantile."""
    h = inner_bandwidth(tau, counts.sum(), "bofinger")
    return (quantile(resid, tau + h, counts) - quantile(resid, tau - h, counts)) / (2 * h)


def information_criterion(
    kind: Criterion, loss: Floats, size: Ints, n: float, tau: float | None
) -> Floats:
    """The (m,) AIC or BIC: ``2 n log(loss / n) + penalty * size``, with a penalty of 2 or log(n).

    For least squares, where `tau` is None, the first term is halved. Exact fits count as equally
    good, so the smallest of them wins.
    """
    misfit = np.log(np.maximum(loss, _EXACT_FIT * loss.max() + LEAST_POSITIVE) / n)
    deviance = n * misfit if tau is None else 2 * n * misfit
    penalty = 2 if kind in ("aic", "saic") else np.log(n)
    return np.asarray(deviance + size * penalty)


def extended_bic(loss: Floats, size: Ints, n: float, p: int, penalty: Penalty) -> Floats:
    """Chen and Lee's EBIC (their section 4): ``log(loss / n) + size log(n) / (2 n) * C``.

    `size` counts each candidate's selected columns among p. C is log(size) if `penalty` is "size",
    and log(p) otherwise.
    """
    misfit = np.log(np.maximum(loss / n, LEAST_POSITIVE))
    complexity = np.log(np.maximum(size if penalty == "size" else p, 1))
    return np.asarray(misfit + size * np.log(n) / (2 * n) * complexity)


def path_length(n: float) -> int:
    """The most columns that the EBIC chooses among: the screening literature's n / log(n)."""
    return int(n / max(math.log(n), 1.0))


def _scaled_resid(inputs: CriterionInputs) -> Floats:
    """The (m, n) residuals times the roots of the weights, whose squares sum to the loss."""
    return inputs.resid(slice(None)) * np.sqrt(inputs.counts)


def _mallows_weights(inputs: CriterionInputs) -> Floats:
    """Hansen's (2007) weights, which minimise ``|w @ resid|^2 + 2 variance size @ w``.

    The error variance is estimated from the largest candidate.
    """
    size = inputs.size
    losses = inputs.loss[size == size.max()]
    is_exact = size.max() >= inputs.n
    if is_exact or np.ptp(losses) > _SAME_MODEL * losses.max():
        cause = "it fits exactly" if is_exact else f"{len(losses)} differ at that size"
        raise ArgumentError(
            f"Mallows' criterion takes the error variance from the largest candidate, but {cause}. "
            "Use criterion='amma', which needs no such model."
        )
    variance = losses[0] / (inputs.n - size.max())
    return _least_squares_mixture(_scaled_resid(inputs), 2 * variance * size)


def adjusted_mallows_weights(resid: Floats, size: Ints, n: float) -> Floats:
    """The global minimiser of ``|w @ resid|^2 (1 + 2 size @ w / n)`` over the unit simplex.

    This is the adjusted Mallows criterion, Gao et al.'s (5). `resid` is (m, n), and `size` holds
    the m candidates' numbers of coefficients.

    The Mallows problem at a penalty c is to minimise ``|w @ resid|^2 + c size @ w``. A local
    minimum of the adjusted criterion solves it at a c that is a fixed point of the map f, which is
    `_PenaltySearch.implied_by`. As f is increasing, any fixed point in [low, high] lies in [f(low),
    f(high)] too. Ranges of c are narrowed in this way, or halved, until they are points.
    """
    search = _PenaltySearch(resid, size, n)
    highest = 2 * _sums_of_squares(resid).max() / n
    ranges = [(0.0, highest)]
    while ranges:
        low, high = ranges.pop()
        new_low = max(low, search.implied_by(low))
        new_high = min(high, search.implied_by(high))
        is_empty = new_low > new_high * (1 + _CROSSED)
        is_point = high - low <= _POINT * high + _NEAR_ZERO * highest
        if is_empty or is_point:
            continue
        if new_high - new_low > (high - low) / 2:
            middle = (new_low + new_high) / 2
            ranges += [(new_low, middle), (middle, new_high)]
        else:
            ranges.append((new_low, new_high))
    return search.best


class _PenaltySearch:
    """Solves Mallows problems with warm starts, and keeps the `best` by the adjusted criterion."""

    def __init__(self, resid: Floats, size: Ints, n: float) -> None:
        self._resid = resid
        self._size = size
        self._n = n
        self._last: Floats | None = None
        self._least = np.inf
        self.best: Floats = np.empty(0)

    def implied_by(self, penalty: float) -> float:
        """Solve the Mallows problem at this penalty per coefficient, and return the implied one.

        That is ``2 S / (n + 2 size @ w)``, for the solution w and its sum of squares S.
        """
        w = _least_squares_mixture(self._resid, penalty * self._size.astype(float), self._last)
        self._last = w
        used = w > 0
        squares = float(np.sum((w[used] @ self._resid[used]) ** 2))
        factor = 1 + 2 * float(self._size @ w) / self._n
        if squares * factor < self._least:
            self._least = squares * factor
            self.best = w
        return float(2 * squares / (self._n * factor))


def _least_squares_mixture(resid: Floats, costs: Floats, start: Floats | None = None) -> Floats:
    """Minimise ``|w @ resid|^2 + costs @ w`` over the unit simplex, by an active-set method.

    `resid` is (m, n), for m candidates. With costs of twice the error variance for each
    coefficient, this is Mallows' criterion, as in Gao et al.'s section 3.1.1.
    """
    w = _best_alone(resid, costs) if start is None else start.copy()
    active = np.flatnonzero(w)
    previous = np.inf
    for _ in range(_BASE_STEPS + _STEPS_PER_ROW * resid.shape[1]):
        active = _minimise_on(resid, costs, w, active)
        mixed = w[active] @ resid[active]
        value = float(mixed @ mixed + costs @ w)
        gradient = 2 * resid @ mixed + costs
        steepest = gradient.argmin()
        # By convexity, this gap bounds the distance to the optimum.
        gap = gradient @ w - gradient[steepest]
        if gap <= _OPTIMAL * value or value >= previous:
            return w
        previous = value
        active = np.union1d(active, [steepest])
    raise SolverError("The weights did not converge; use fewer thresholds or candidates.")


def _sums_of_squares(resid: Floats) -> Floats:
    """Each candidate's sum of squared residuals."""
    return np.asarray(np.einsum("mi,mi->m", resid, resid))


def _best_alone(resid: Floats, costs: Floats) -> Floats:
    """The weights that put everything on the candidate with the least criterion."""
    w = np.zeros(len(costs))
    w[(_sums_of_squares(resid) + costs).argmin()] = 1.0
    return w


def _minimise_on(resid: Floats, costs: Floats, w: Floats, active: Ints) -> Ints:
    """Optimise the `active` weights of `w` in place, and return those that stay positive."""
    while len(active) > 1:
        step = _newton_step(resid, costs, w, active)
        max_step = np.where(step < 0, w[active] / np.maximum(-step, LEAST_POSITIVE), np.inf)
        blocking = max_step.argmin()
        w[active] = np.maximum(w[active] + min(max_step[blocking], 1.0) * step, 0.0)
        if max_step[blocking] > 1:
            break
        w[active[blocking]] = 0.0
        active = np.delete(active, blocking)
    w /= w.sum()
    return active


def _newton_step(resid: Floats, costs: Floats, w: Floats, active: Ints) -> Floats:
    """The change of the active weights to their optimum, if they could be negative."""
    # The first takes up what the others gain or lose, so the sum stays 1.
    first = active[0]
    others = active[1:]
    differences = resid[others] - resid[first]
    hessian = differences @ differences.T
    gradient = differences @ (w[active] @ resid[active]) + (costs[others] - costs[first]) / 2
    # The ridge turns a flat direction into a step so long that it reaches a bound.
    ridge = _RIDGE * (np.trace(hessian) + np.abs(gradient).max()) + LEAST_POSITIVE
    step = -np.linalg.solve(hessian + ridge * np.eye(len(others)), gradient)
    return np.append(-step.sum(), step)
