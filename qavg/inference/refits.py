"""A linear regression's coefficients in a bootstrap draw, from the whole sample's basis."""

import numpy as np

from qavg.core.arrays import Floats
from qavg.inference.dependence import estimable
from qavg.inference.problem import CovarianceOptions, SolvedRegression
from qavg.inference.sandwich import kernel_density


def reweighted(problem: SolvedRegression, multipliers: Floats) -> Floats:
    return estimable(problem.matrix, problem.refit(weights=problem.weights * multipliers))


def wild(problem: SolvedRegression, sizes: Floats, uniform: Floats) -> Floats:
    """Feng, He and Hu (2011): each residual keeps its size, and gets a new side."""
    is_above = uniform >= problem.tau
    fitted = problem.y - problem.solution.resid
    return estimable(problem.matrix, problem.refit(y=fitted + 2 * (is_above - problem.tau) * sizes))


def wild_sizes(problem: SolvedRegression, request: CovarianceOptions) -> Floats:
    """The residuals' sizes, enlarged for the pull of each row on its own fit."""
    resid = problem.solution.resid
    leverage = (problem.orthonormal().Q ** 2).sum(axis=1)
    density = kernel_density(problem.weighted_resid, problem.tau, request).mean() * problem.weights
    pull = leverage * (problem.tau - (resid < 0)) / density
    return np.asarray(np.abs(resid + pull))
