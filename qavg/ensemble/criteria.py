"""The criteria that turn candidates' fits into weights."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from qavg.core.arrays import Floats, Ints
from qavg.core.loss import first_least, inner_bandwidth, mean_loss, quantile
from qavg.ensemble import mallows
from qavg.exceptions import ArgumentError
from qavg.solver.mixture import best_mixture

FOR_QUANTILES = ("jma", "qric", "saic", "sbic", "cv", "aic", "bic")
FOR_MEAN = ("amma", "mma", "saic", "sbic", "aic", "bic")
CROSS_VALIDATED = ("jma", "cv")


@dataclass(frozen=True)
class Evidence:
    """What is known of m candidates, fitted to n rows."""

    tau: float | None  # None for least squares
    counts: Floats  # (n,): the rows' weights
    loss: Floats  # (m,)
    size: Ints  # (m,): coefficients
    resid: Callable[[], Floats]  # (m, n)
    left_out: Floats  # (m, entries): left-out residuals, for a cross-validated criterion
    left_out_counts: Floats  # (entries,)

    def columns(self) -> dict[str, Floats | Ints]:
        """What a table of the candidates shows."""
        shown: dict[str, Floats | Ints] = {"size": self.size, "loss": self.loss / self.counts.sum()}
        if self.left_out.size:
            shown["cv_loss"] = mean_loss(self.left_out, self.tau, self.left_out_counts)
        return shown


def information(kind: str, loss: Floats, size: Ints, n: float, tau: float | None) -> Floats:
    """AIC or BIC. Exact fits count as equally good, so the smallest of them wins."""
    misfit = np.log(np.maximum(loss, 1e-20 * loss.max() + 1e-300) / n)
    return np.asarray(
        (1 if tau is None else 2) * n * misfit + size * (2 if kind == "aic" else np.log(n))
    )


def extended_bic(loss: Floats, size: Ints, n: float, p: int, penalty: str) -> Floats:
    """Chen and Lee's EBIC; `size` counts the selected columns among p."""
    complexity = np.log(np.maximum(size if penalty == "size" else p, 1))
    return np.asarray(
        np.log(np.maximum(loss / n, 1e-300)) + size * np.log(n) / (2 * n) * complexity
    )


def weigh(criterion: str, evidence: Evidence) -> Floats:
    """Weights on the unit simplex."""
    tau, size = evidence.tau, evidence.size
    if criterion in ("amma", "mma"):
        return _least_squares_weights(criterion, evidence)
    if tau is not None and criterion == "jma":
        return best_mixture(evidence.left_out, tau, evidence.left_out_counts, np.zeros(len(size)))
    if tau is not None and criterion == "qric":
        resid = evidence.resid()
        largest = resid[np.lexsort([evidence.loss, -size])[0]]
        cost = tau * (1 - tau) * sparsity(largest, tau, evidence.counts)
        return best_mixture(resid, tau, evidence.counts, cost * size.astype(float))
    if criterion == "cv":
        scores = mean_loss(evidence.left_out, tau, evidence.left_out_counts)
    else:
        scores = information(criterion[-3:], evidence.loss, size, evidence.counts.sum(), tau)
    if criterion in ("saic", "sbic"):
        odds = np.exp(-(scores - scores.min()) / 2)
        return np.asarray(odds / odds.sum())
    return (np.arange(len(size)) == first_least(scores)).astype(float)


def sparsity(resid: Floats, tau: float, counts: Floats) -> float:
    """One over the residuals' density at their tau-quantile."""
    h = inner_bandwidth(tau, counts.sum(), "bofinger")
    return (quantile(resid, tau + h, counts) - quantile(resid, tau - h, counts)) / (2 * h)


def _least_squares_weights(criterion: str, evidence: Evidence) -> Floats:
    resid, size, n = (
        evidence.resid() * np.sqrt(evidence.counts),
        evidence.size,
        evidence.counts.sum(),
    )
    if criterion == "amma":
        return mallows.adjusted(resid, size, n)
    largest = np.flatnonzero(size == size.max())
    losses = evidence.loss[largest]
    if np.ptp(losses) > 1e-9 * losses.max() or size.max() >= n:
        raise ArgumentError(
            "Mallows' criterion takes the error variance from the largest candidate, but "
            + (f"{len(largest)} differ at that size" if size.max() < n else "it fits exactly")
            + ". Use criterion='amma', which needs no such model."
        )
    return mallows.least_squares_mixture(resid, 2 * losses[0] / (n - size.max()) * size)
