"""Rules for weighing subset sizes. Each maps (sizes, rows) left-out residuals to weights."""

from functools import partial

import numpy as np
from scipy.special import ndtr, softmax

from qavg.core.arrays import Floats
from qavg.core.loss import first_argmin, mean_loss, row_loss
from qavg.ensemble.weights import size_weights
from qavg.solver.programmes.mixture import best_mixture
from validation.beyond.accuracy.size_fits import Rule


def best(resid: Floats, tau: float, counts: Floats) -> Floats:
    """The paper's rule: all weight on the least loss."""
    return np.eye(len(resid))[first_argmin(mean_loss(resid, tau, counts))]


def equal(resid: Floats, tau: float, counts: Floats) -> Floats:
    return np.full(len(resid), 1 / len(resid))


def power(resid: Floats, tau: float, counts: Floats, share: float) -> Floats:
    """``loss ** (-share * n)``; a share of 1 is the asymmetric Laplace likelihood."""
    return softmax(-share * counts.sum() * np.log(mean_loss(resid, tau, counts)))


def tail_power(resid: Floats, tau: float, counts: Floats, factor: float) -> Floats:
    """As `power`, but flatter in the tails, where fewer rows inform the loss."""
    return power(resid, tau, counts, factor * np.sqrt(tau * (1 - tau)))


def root_power(resid: Floats, tau: float, counts: Floats, factor: float) -> Floats:
    """``loss ** (-factor * sqrt(n))``."""
    return power(resid, tau, counts, factor / np.sqrt(counts.sum()))


def tilted(resid: Floats, tau: float, counts: Floats, share: float) -> Floats:
    """As `power`, with a prior of 1 / k on size k."""
    odds = power(resid, tau, counts, share) / np.arange(1, len(resid) + 1)
    return odds / odds.sum()


def bootstrap(resid: Floats, tau: float, counts: Floats) -> Floats:
    """How often each size has the least loss, in 1,000 Bayesian bootstrap draws of the rows."""
    draws = np.random.default_rng(0).gamma(counts, size=(1000, len(counts)))
    winners = (draws @ row_loss(resid, tau).T).argmin(axis=1)
    return np.bincount(winners, minlength=len(resid)) / len(winners)


def standard_errors(resid: Floats, tau: float, counts: Floats) -> Floats:
    """In proportion to the normal probability that a size's true loss is below the winner's."""
    losses = row_loss(resid, tau)
    gaps = losses - best(resid, tau, counts) @ losses
    mean = gaps @ counts / counts.sum()
    error = np.sqrt((gaps - mean[:, None]) ** 2 @ counts) / counts.sum()
    odds = ndtr(-mean / np.where(error > 0, error, 1))
    return odds / odds.sum()


def jackknife(resid: Floats, tau: float, counts: Floats) -> Floats:
    """The linear programme of `jma`, with the sizes as candidates."""
    return best_mixture(resid, tau, counts, np.zeros(len(resid)))


BEST = "best size"
CHOSEN = "CV^(-n/4) / k"
RULES: dict[str, Rule] = {
    BEST: best,
    CHOSEN: size_weights,
    "equal weights": equal,
    **{f"CV^(-n/{d})": partial(power, share=1 / d) for d in (16, 8, 4, 3, 2, 1)},
    **{f"CV^(-n/{d}) / k": partial(tilted, share=1 / d) for d in (8, 2)},
    **{f"CV^(-{f:g} n √(τ(1-τ)))": partial(tail_power, factor=f) for f in (0.5, 1, 2)},
    **{f"CV^(-{f} √n)": partial(root_power, factor=f) for f in (2, 4)},
    "bootstrap of the losses": bootstrap,
    "standard errors of the gaps": standard_errors,
    "jma programme": jackknife,
}
