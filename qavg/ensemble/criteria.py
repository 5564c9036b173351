"""The criteria that turn candidates' fits into weights."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import get_args

import numpy as np

from qavg.core.arrays import LEAST_POSITIVE, Floats, Ints
from qavg.core.loss import (
    first_least,
    gross_loss,
    inner_bandwidth,
    mean_loss,
    quantile,
    without_gross_excess,
)
from qavg.core.types import Criterion, MeanCriterion, Penalty, QuantileCriterion
from qavg.ensemble import mallows
from qavg.exceptions import ArgumentError
from qavg.solver.mixture import best_mixture

FOR_QUANTILES: tuple[Criterion, ...] = get_args(QuantileCriterion)
FOR_MEAN: tuple[Criterion, ...] = get_args(MeanCriterion)
CROSS_VALIDATED = ("jma", "cv")

_EXACT_FIT = 1e-20  # a loss below this share of the largest is rounding
_SAME_MODEL = 1e-9  # candidates of one size whose losses are this close are taken as one model


@dataclass(frozen=True, kw_only=True)
class CriterionInputs:
    """What is known of m candidates, fitted to n rows."""

    tau: float | None  # None for least squares
    counts: Floats  # (n,): the rows' weights
    loss: Floats  # (m,)
    size: Ints  # (m,): coefficients
    resid: Callable[[Ints | slice], Floats]  # (some candidates, n); few criteria need all
    left_out: Floats  # (m, entries): left-out residuals, for a cross-validated criterion
    left_out_counts: Floats  # (entries,)
    design_effect: float = 1.0  # of unequal sampling weights

    @property
    def n(self) -> float:
        return float(self.counts.sum())

    def cv_loss(self) -> Floats:
        return mean_loss(self.left_out, self.tau, self.left_out_counts)


@dataclass(frozen=True, kw_only=True)
class ModelWeights:
    """The weights of m candidates, and what a table shows beside them."""

    criterion: Criterion
    weights: Floats  # (m,)
    size: Ints  # (m,)
    mean_loss: Floats  # (m,)
    cv_loss: Floats | None  # (m,), under a cross-validated criterion

    @staticmethod
    def by(criterion: Criterion, evidence: CriterionInputs) -> "ModelWeights":
        return ModelWeights(
            criterion=criterion,
            weights=weigh(criterion, evidence),
            size=evidence.size,
            mean_loss=evidence.loss / evidence.n,
            cv_loss=evidence.cv_loss() if evidence.left_out.size else None,
        )


def weigh(criterion: Criterion, evidence: CriterionInputs) -> Floats:
    """Weights on the unit simplex."""
    tau = evidence.tau
    if criterion == "amma":
        return mallows.adjusted(_scaled_resid(evidence), evidence.size, evidence.n)
    if criterion == "mma":
        return _mallows_weights(evidence)
    if criterion == "jma" and tau is not None:
        return jackknife_weights(evidence.left_out, tau, evidence.left_out_counts)
    if criterion == "qric" and tau is not None:
        return _qric_weights(evidence, tau)
    if criterion == "cv":
        return least_left_out_loss(evidence.left_out, tau, evidence.left_out_counts)
    loss = evidence.loss
    if tau is not None:
        best = evidence.resid(np.array([loss.argmin()]))[0]
        loss = loss - gross_loss(best, tau, evidence.counts)
    scores = information(criterion, loss, evidence.size, evidence.n / evidence.design_effect, tau)
    if criterion in ("saic", "sbic"):
        odds: Floats = np.exp(-(scores - scores.min()) / 2)
        return odds / float(odds.sum())
    return all_on_the_least(scores)


def all_on_the_least(scores: Floats) -> Floats:
    """A weight of 1 for the first candidate with the least score."""
    weights = np.zeros(len(scores))
    weights[first_least(scores)] = 1.0
    return weights


def least_left_out_loss(resid: Floats, tau: float | None, counts: Floats) -> Floats:
    """A weight of 1 for the first candidate whose (m, entries) residuals have the least loss."""
    if tau is not None:
        resid = without_gross_excess(resid, tau, counts)
    return all_on_the_least(mean_loss(resid, tau, counts))


def jackknife_weights(left_out_resid: Floats, tau: float, counts: Floats) -> Floats:
    """Lu and Su's (2.11): the weights that minimise the left-out check loss (2.10)."""
    resid = without_gross_excess(left_out_resid, tau, counts)
    return best_mixture(resid, tau, counts, np.zeros(len(resid)))


def _qric_weights(evidence: CriterionInputs, tau: float) -> Floats:
    """Lu and Su's (3.6), with the sparsity from the largest candidate's residuals.

    That is their (3.9), which as printed lacks the factor n on the loss.
    """
    resid = without_gross_excess(evidence.resid(slice(None)), tau, evidence.counts)
    largest = np.lexsort([evidence.loss, -evidence.size])[0]
    price = (
        evidence.design_effect * tau * (1 - tau) * _sparsity(resid[largest], tau, evidence.counts)
    )
    return best_mixture(resid, tau, evidence.counts, price * evidence.size.astype(float))


def _sparsity(resid: Floats, tau: float, counts: Floats) -> float:
    """One over the residuals' density at their tau-quantile."""
    h = inner_bandwidth(tau, counts.sum(), "bofinger")
    return (quantile(resid, tau + h, counts) - quantile(resid, tau - h, counts)) / (2 * h)


def _scaled_resid(evidence: CriterionInputs) -> Floats:
    """The residuals whose plain squares sum to the weighted loss."""
    return evidence.resid(slice(None)) * np.sqrt(evidence.counts)


def _mallows_weights(evidence: CriterionInputs) -> Floats:
    """Hansen (2007), with the error variance from the largest candidate."""
    size = evidence.size
    losses = evidence.loss[size == size.max()]
    is_exact = size.max() >= evidence.n
    if is_exact or np.ptp(losses) > _SAME_MODEL * losses.max():
        cause = "it fits exactly" if is_exact else f"{len(losses)} differ at that size"
        raise ArgumentError(
            f"Mallows' criterion takes the error variance from the largest candidate, but {cause}. "
            "Use criterion='amma', which needs no such model."
        )
    variance = losses[0] / (evidence.n - size.max())
    return mallows.least_squares_mixture(_scaled_resid(evidence), 2 * variance * size)


def information(kind: Criterion, loss: Floats, size: Ints, n: float, tau: float | None) -> Floats:
    """AIC or BIC. Exact fits count as equally good, so the smallest of them wins."""
    misfit = np.log(np.maximum(loss, _EXACT_FIT * loss.max() + LEAST_POSITIVE) / n)
    deviance = n * misfit if tau is None else 2 * n * misfit
    price = 2 if kind in ("aic", "saic") else np.log(n)
    return np.asarray(deviance + size * price)


def extended_bic(loss: Floats, size: Ints, n: float, p: int, penalty: Penalty) -> Floats:
    """Chen and Lee's EBIC (their section 4); `size` counts the selected columns among p."""
    misfit = np.log(np.maximum(loss / n, LEAST_POSITIVE))
    complexity = np.log(np.maximum(size if penalty == "size" else p, 1))
    return np.asarray(misfit + size * np.log(n) / (2 * n) * complexity)


def path_length(n: float) -> int:
    """The most columns that the EBIC chooses among: the screening literature's n / log(n)."""
    return int(n / max(math.log(n), 1.0))
