"""The design of Lee and Shin, for complete subset averaging."""

from qavg.core import checks
from qavg.datasets.simulated.common import (
    REGRESSORS,
    check_below_one,
    harmonic_signal,
    signal_factor,
    start,
)
from qavg.datasets.simulated.simulation import Simulation, assemble


def make_lee_shin(
    n: int = 50, *, r2: float = 0.5, rho: float = 0.9, k: int = 20, seed: int = 0
) -> Simulation:
    """Lee and Shin's design: 1,000 regressors with correlation `rho`, weighted ``theta / j``.

    `r2` is the population R-squared. The data has the first `k` regressors besides the constant,
    from `x2` on. The paper's K = 20 counts the constant, so it is ``k=19``.

    Examples
    --------
    >>> make_lee_shin(50).data.shape
    (50, 21)
    """
    random = start(n, seed)
    k = min(checks.count("k", k), REGRESSORS - 1)
    rho = check_below_one("rho", rho)
    signal = harmonic_signal(n, k, rho, random)
    location = signal_factor(r2, signal.variance, noise_variance=1) * signal.values
    return assemble(signal.X, location, random, first=2)
