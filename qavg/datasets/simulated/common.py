"""What several papers' designs share: their arguments, and a signal of many regressors."""

from typing import NamedTuple

import numpy as np

from qavg.core import checks
from qavg.core.arrays import Floats
from qavg.exceptions import ArgumentError

REGRESSORS = 1000  # in a long sum, with the constant


class Signal(NamedTuple):
    """A design's conditional mean, before it is scaled to give an R-squared."""

    X: Floats  # the regressors that a model may see
    values: Floats
    variance: float  # in the population


def start(n: int, seed: int) -> np.random.Generator:
    """Check the arguments that every design has."""
    checks.count("n", n)
    return np.random.default_rng(checks.count("seed", seed, 0))


def check_below_one(name: str, value: float) -> float:
    return 0.0 if value == 0 else checks.fraction(name, value)


def check_design(value: int, allowed: tuple[int, ...]) -> int:
    for design in allowed:
        if value == design:
            return design
    raise ArgumentError(f"design must be one of {allowed}, not {value!r}.")


def signal_factor(r2: float, signal_variance: float, noise_variance: float) -> float:
    """The factor on a signal that gives the population R-squared."""
    odds = checks.fraction("r2", r2) / (1 - r2)
    return float(np.sqrt(odds * noise_variance / signal_variance))


def harmonic_signal(n: int, shown: int, rho: float, random: np.random.Generator) -> Signal:
    """The sum of x_j / j, where x1 is 1 and the rest are equicorrelated normals.

    `X` has `shown` regressors, from x2 on.
    """
    weights = 1 / np.arange(2, REGRESSORS + 1)
    common = np.sqrt(rho) * random.normal(size=n)
    # The last column stands for the sum of the own parts of all regressors that are not shown.
    own = random.normal(size=(n, shown + 1))
    own *= np.sqrt(1 - rho)
    own_weights = np.append(weights[:shown], np.linalg.norm(weights[shown:]))
    return Signal(
        X=common[:, None] + own[:, :shown],
        values=1 + common * weights.sum() + own @ own_weights,
        variance=rho * weights.sum() ** 2 + (1 - rho) * weights @ weights,
    )
