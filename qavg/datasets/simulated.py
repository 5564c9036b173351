"""The simulation designs of the five papers.

Where a paper sums many regressors that no model sees, their sum is drawn directly from its
exact distribution.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, gammaincinv, ndtr, ndtri

from qavg.core import checks
from qavg.core.arrays import Floats
from qavg.exceptions import ArgumentError


@dataclass(frozen=True, eq=False)
class Simulation:
    """Simulated data with its truth: ``y = location + scale * error``.

    Attributes
    ----------
    data : DataFrame
        The response `y` and the regressors that a model may use.
    location, scale : Series
        The true conditional mean and standard deviation of each row.
    curves : DataFrame, optional
        For `make_xu`: `id`, `time` and `value`, where `id` is the index of `data`.
    """

    data: pd.DataFrame
    location: pd.Series
    scale: pd.Series
    curves: pd.DataFrame | None = None
    _skewed: bool = False
    _slopes: Floats | None = None  # of the location and of the scale, on the cosine basis

    def quantile(self, tau: float) -> pd.Series:
        """The true conditional quantile of each row."""
        tau = checks.fraction("tau", tau)
        error = (2 * gammaincinv(1.5, tau) - 3) / np.sqrt(6) if self._skewed else ndtri(tau)
        return self.location + self.scale * error

    def slope(self, times: Any, tau: float) -> Floats:
        """For `make_xu`: the true slope function at these times."""
        if self._slopes is None:
            raise ArgumentError("Only a simulation from make_xu has a slope function.")
        coef = self._slopes[0] + ndtri(checks.fraction("tau", tau)) * self._slopes[1]
        return _cosines(np.asarray(times, float), len(coef)) @ coef


def _assemble(
    X: Floats, first: int, location: Floats, scale: Any, random: np.random.Generator, **more: Any
) -> Simulation:
    n = len(location)
    error = (
        (random.chisquare(3, n) - 3) / np.sqrt(6) if more.get("_skewed") else random.normal(size=n)
    )
    names = ["y", *(f"x{first + j}" for j in range(X.shape[1]))]
    data = pd.DataFrame(np.column_stack([location + scale * error, X]), columns=names)
    return Simulation(data, pd.Series(location), pd.Series(scale * np.ones(n)), **more)


def _start(n: int, seed: int) -> np.random.Generator:
    checks.count("n", n)
    return np.random.default_rng(checks.count("seed", seed, 0))


def _theta(r2: float, signal: float, noise: float) -> float:
    """The factor on a signal of this variance that gives the population R-squared."""
    return float(np.sqrt(checks.fraction("r2", r2) / (1 - r2) * noise / signal))


def _below_one(name: str, value: float) -> float:
    return 0.0 if value == 0 else checks.fraction(name, value)


def _design(value: Any, allowed: tuple[Any, ...]) -> Any:
    if value not in allowed:
        raise ArgumentError(f"design must be one of {allowed}, not {value!r}.")
    return value


def _harmonic(
    n: int, shown: int, rho: float, random: np.random.Generator
) -> tuple[Floats, Floats, float]:
    """Equicorrelated x2, x3, ...: the first few, the sum of x_j / j to 1,000, and its variance."""
    weights = 1 / np.arange(2, 1001)
    common, own = np.sqrt(rho) * random.normal(size=n), random.normal(size=(n, shown + 1))
    own *= np.sqrt(1 - rho)
    total = (
        1
        + common * weights.sum()
        + own @ np.append(weights[:shown], np.linalg.norm(weights[shown:]))
    )
    variance = rho * weights.sum() ** 2 + (1 - rho) * weights @ weights
    return common[:, None] + own[:, :shown], total, variance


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
    random = _start(n, seed)
    X, total, variance = _harmonic(
        n, min(checks.count("k", k), 999), _below_one("rho", rho), random
    )
    return _assemble(X, 2, _theta(r2, variance, 1) * total, 1.0, random)


def make_lu_su(
    n: int = 50,
    *,
    design: int = 1,
    r2: float = 0.5,
    heteroskedastic: bool = True,
    k: int = 19,
    seed: int = 0,
) -> Simulation:
    """Lu and Su's four designs, with `k` regressors besides the constant, from `x2` on.

    Design 1 is linear in normal regressors, 3 in chi-squared ones with skewed errors, and 4 is
    nonlinear. Design 2 is logistic in one variable; its data has `k` Hermite terms, from `x1` on,
    and its models take no intercept.

    Examples
    --------
    >>> make_lu_su(50, design=3).data.shape
    (50, 20)
    """
    random, k = _start(n, seed), checks.count("k", k)
    noise, j = 1.0, np.arange(2, 31)
    if _design(design, (1, 2, 3, 4)) == 1:
        X, signal, variance = _harmonic(n, max(k, 5), 0.0, random)
        scale, noise = (X[:, :5] ** 2).sum(axis=1), 35.0
    elif design == 2:
        x, (nodes, mass) = random.exponential(size=n), np.polynomial.laguerre.laggauss(60)
        signal, variance = expit(x), mass @ expit(nodes) ** 2 - (mass @ expit(nodes)) ** 2
        gap = (x - x.mean())[:, None]
        X = gap ** np.arange(k) * np.exp(-(gap**2) / (2 * x.var(ddof=1)))
        scale, noise = 0.01 + x, 1 + 1.01**2
    elif design == 3:
        X, variance = random.chisquare(1, (n, max(k, 29))), 2 * np.sum(1 / j**2)
        scale, noise = X[:, :29] @ (1 / j), variance + np.sum(1 / j) ** 2
        signal = 1 + scale
    else:
        X, variance = random.normal(size=(n, max(k, 24))), np.sum(1 / j[:24] ** 2) / 12
        signal = 1 + ndtr(X[:, :24]) @ (1 / j[:24])
        scale, noise = 0.01 + (X[:, :10] ** 2).sum(axis=1), 20 + 10.01**2
    if not checks.flag("heteroskedastic", heteroskedastic):
        scale, noise = np.ones(n), 1.0
    location = _theta(r2, variance, noise) * signal
    return _assemble(X[:, :k], 2 - (design == 2), location, scale, random, _skewed=design == 3)


def make_chen_lee(
    n: int = 200, *, design: int = 1, p: int = 1000, rho: float = 0.5, phi: float = 0.2,
    tau: float = 0.5, seed: int = 0,
) -> Simulation:  # fmt: skip
    """Chen and Lee's two designs: `p` autoregressive predictors, of which `x1` to `x4` matter.

    In design 1 (their section 4.1) the predictors are equicorrelated and `x4` is nearly
    uncorrelated with y. In design 2 (section 4.2) correlations fall as ``rho ** distance``. `phi`
    is the persistence, and the error's `tau`-quantile is 0.

    Examples
    --------
    >>> make_chen_lee(200, p=1000).data.shape
    (200, 1001)
    """
    random, rho, phi = _start(n, seed), _below_one("rho", rho), _below_one("phi", phi)
    X, coef = random.normal(size=(n, checks.count("p", p, 4))), np.ones(4)
    if _design(design, (1, 2)) == 1:
        loading = np.full(p, np.sqrt(rho * (1 - phi**2)))
        loading[3] = np.sqrt(1 - phi**2)
        X = random.normal(size=(n, 1)) * loading + X * np.sqrt(1 - loading**2)
        coef = 2.5 * (1 + abs(tau - 0.5)) * np.array([1, 1, 1, -3 * np.sqrt(rho)])
    else:
        for column in range(1, p):
            X[:, column] = rho * X[:, column - 1] + np.sqrt(1 - rho**2) * X[:, column]
    X[0] /= np.sqrt(1 - phi**2)  # a stationary start
    for t in range(1, n):
        X[t] += phi * X[t - 1]
    return _assemble(X, 1, X[:, :4] @ coef - ndtri(checks.fraction("tau", tau)), 1.0, random)


def _cosines(times: Floats, count: int) -> Floats:
    return np.sqrt(2) * np.cos(np.pi * times[:, None] * np.arange(1, count + 1))


def make_xu(n: int = 200, *, design: int = 1, r2: float = 0.5, seed: int = 0) -> Simulation:
    """Xu, Zhang and Chiou's two designs: noisy curves, each seen at 10 to 12 times in [0, 1].

    The eigenfunctions are ``sqrt(2) cos(j pi t)``. In design 1 all 20 components matter, and in
    design 2 the first 3 of 8. The errors are heteroskedastic.

    Examples
    --------
    >>> list(make_xu(100).curves.columns)
    ['id', 'time', 'value']
    """
    random = _start(n, seed)
    j = np.arange(1, 21 if _design(design, (1, 2)) == 1 else 9)
    variances, matter = j**-1.2, j <= (20 if design == 1 else 3)
    scores = random.uniform(-np.sqrt(3), np.sqrt(3), (n, len(j))) * np.sqrt(variances)
    owner = np.repeat(np.arange(n), random.integers(10, 13, n))
    times = random.random(len(owner))
    values = (_cosines(times, len(j)) * scores[owner]).sum(axis=1)
    values += random.normal(0, np.sqrt(0.8), len(owner))
    for_mean, for_scale = matter / j, matter * j**-1.5
    level = 2 * for_scale @ np.sqrt(variances)
    for_mean *= _theta(r2, float(for_mean**2 @ variances), level**2 + for_scale**2 @ variances)
    return _assemble(
        np.empty((n, 0)), 1, scores @ for_mean, level + scores @ for_scale, random,
        curves=pd.DataFrame({"id": owner, "time": times, "value": values}),
        _slopes=np.array([for_mean, for_scale]),
    )  # fmt: skip


def make_gao(
    n: int = 100, *, r2: float = 0.5, zeta: float = 0.25, ratio: float = 1.5, k: int | None = None,
    seed: int = 0,
) -> Simulation:  # fmt: skip
    """Gao et al.'s simulations I and II: coefficients ``c * j ** -zeta``, times `ratio` if x3 > 0.

    The paper's infinite sum is cut at 1,000 regressors. The data has `k` of them besides the
    constant, from `x2` on; by default enough for its ``3 n ** (1/3)`` nested candidates.

    Examples
    --------
    >>> make_gao(400).data.shape
    (400, 24)
    """
    random = _start(n, seed)
    k = int(3 * np.cbrt(n)) + 1 if k is None else min(checks.count("k", k, 2), 999)
    coef, X = np.arange(2, 1001.0) ** -zeta, random.normal(size=(n, k))
    total = 1 + X @ coef[:k] + np.linalg.norm(coef[k:]) * random.normal(size=n)
    half = coef[1] * np.sqrt(2 / np.pi)  # the mean of the term in x3, given its sign
    square = (1 + coef @ coef) * (1 + ratio**2) / 2 + half * (ratio**2 - 1)
    variance = square - ((1 - half + ratio * (1 + half)) / 2) ** 2
    location = _theta(r2, variance, 1) * total * np.where(X[:, 1] > 0, ratio, 1.0)
    return _assemble(X, 2, location, 1.0, random)


def make_gao_tar(
    n: int = 100, *, phi: float = 0.6, variance: float = 1.0, seed: int = 0
) -> Simulation:
    """Gao et al.'s simulation III: a threshold autoregression of order 6, delay 3 and threshold 0.

    Examples
    --------
    >>> make_gao_tar(100).data.shape
    (100, 1)
    """
    random, j, burn = _start(n, seed), np.arange(1, 7), 200
    sizes = (1.0 + j) ** np.array([[0.1], [0.3]]) * checks.fraction("phi", phi) ** j
    coef = 5 / 6 * sizes * (-1.0) ** j / sizes.sum(axis=1, keepdims=True)
    y, mean = np.sqrt(variance) * random.normal(size=n + burn), np.zeros(n + burn)
    for t in range(6, n + burn):
        high = int(y[t - 3] > 0)
        mean[t] = 0.5 - high + coef[high] @ y[t - 6 : t][::-1]
        y[t] += mean[t]
    scale = pd.Series(np.full(n, np.sqrt(variance)))
    return Simulation(pd.DataFrame({"y": y[burn:]}), pd.Series(mean[burn:]), scale)
