"""The simulation designs of the five papers whose methods qavg implements.

- `make_lee_shin`: Lee and Shin, "Complete subset averaging for quantile regressions".
- `make_lu_su`: Lu and Su (2015), "Jackknife model averaging for quantile regressions".
- `make_chen_lee`: Chen and Lee (2024), "Predictive quantile regression with high-dimensional
  predictors".
- `make_xu`: Xu, Zhang and Chiou, "Optimal averaging for functional linear quantile regression
  models".
- `make_gao` and `make_gao_tar`: Gao et al. (2018), "Frequentist model averaging for threshold
  models".

Each function is followed by its own helpers, and the shared ones come last. Where a paper sums many
regressors that no model sees, their sum is drawn directly from its exact distribution.

Every design is ``y = location + scale * error``, with errors of mean 0 and variance 1. A "signal"
is the location before it is multiplied by the constant (the papers' theta or c) that gives the
population R-squared `r2`. Where the regressors start at `x2`, x1 is the constant.
"""

from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np
import pandas as pd

from qavg.core import checks
from qavg.core.arrays import Floats
from qavg.core.lazy_scipy import special
from qavg.datasets.simulation import Simulation, SlopeFunctions, assemble, cosines
from qavg.exceptions import ArgumentError

_REGRESSORS = 1000  # the number of terms in a long sum, counting the constant

# Lu and Su
_NODES = 60  # of the Gauss-Laguerre rule that gives the variance of the logistic signal

# Chen and Lee
_RELEVANT = 4  # the number of predictors that matter; they come first

# Xu, Zhang and Chiou
_XU_DESIGNS = {1: (20, 20), 2: (8, 3)}  # the numbers of components, and of those that matter
_FEWEST_TIMES = 10  # at which a curve is observed
_MOST_TIMES = 12
_MEASUREMENT_VARIANCE = 0.8

# Gao et al.'s threshold autoregression
_ORDER = 6
_DELAY = 3
_BURN_IN = 200  # steps that are dropped, so that the series forgets its start
_INTERCEPTS = (0.5, -0.5)  # of the low regime, where y[t - _DELAY] <= 0, and of the high one


class _Signal(NamedTuple):
    """A design's conditional mean, before it is scaled to give an R-squared."""

    X: Floats  # (n, k): the regressors that a model may use
    values: Floats  # (n,)
    variance: float  # of the values, in the population


def make_lee_shin(
    n: int = 50, *, r2: float = 0.5, rho: float = 0.9, k: int = 20, seed: int = 0
) -> Simulation:
    """Lee and Shin's design: 1,000 regressors with correlation `rho`, weighted ``theta / j``.

    Regressor j has the coefficient ``theta / j``, where theta is set so that the population
    R-squared is `r2`. The data has the first `k` regressors besides the constant, from `x2` on. The
    paper's K = 20 counts the constant, so it is ``k=19``.

    Examples
    --------
    >>> make_lee_shin(50).data.shape
    (50, 21)
    """
    random = _generator(n, seed)
    k = min(checks.count("k", k), _REGRESSORS - 1)
    rho = _check_below_one("rho", rho)
    signal = _harmonic_signal(n, k, rho, random)
    location = _signal_factor(r2, signal.variance, noise_variance=1) * signal.values
    return assemble(signal.X, location, random, first=2)


class _LuSuSignal(NamedTuple):
    """A design's signal, and the scale of its heteroskedastic errors."""

    signal: _Signal
    scale: Floats  # (n,)
    noise_variance: float  # the population mean of the squared scale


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
    random = _generator(n, seed)
    k = checks.count("k", k)
    draw = _LU_SU_DESIGNS[_check_design(design, tuple(_LU_SU_DESIGNS))]
    signal, scale, noise_variance = draw(n, k, random)
    if not checks.flag("heteroskedastic", heteroskedastic):
        scale = np.ones(n)
        noise_variance = 1.0
    location = _signal_factor(r2, signal.variance, noise_variance) * signal.values
    first = 1 if design == 2 else 2  # elsewhere, x1 is the constant
    return assemble(signal.X[:, :k], location, random, first=first, scale=scale, skewed=design == 3)


def _linear(n: int, k: int, random: np.random.Generator) -> _LuSuSignal:
    """Design 1: independent normal regressors, of which five set the scale."""
    signal = _harmonic_signal(n, max(k, 5), 0.0, random)
    scale = (signal.X[:, :5] ** 2).sum(axis=1)  # chi-squared, with mean 5 and variance 10
    return _LuSuSignal(signal, scale, noise_variance=10.0 + 5**2)


def _logistic(n: int, k: int, random: np.random.Generator) -> _LuSuSignal:
    """Design 2: the logistic function of one exponential variable, seen through Hermite terms."""
    x = random.exponential(size=n)
    centred = (x - x.mean())[:, None]
    # Term j is the j-th power of the centred x, from j = 0, times a Gaussian factor.
    hermite = centred ** np.arange(k) * np.exp(-(centred**2) / (2 * x.var(ddof=1)))
    nodes, weights = np.polynomial.laguerre.laggauss(_NODES)
    at_nodes = special.expit(nodes)
    variance = np.dot(weights, at_nodes**2) - np.dot(weights, at_nodes) ** 2
    signal = _Signal(X=hermite, values=special.expit(x), variance=variance)
    scale = 0.01 + x  # with mean 1.01 and variance 1
    return _LuSuSignal(signal, scale, noise_variance=1 + 1.01**2)


def _chi_squared(n: int, k: int, random: np.random.Generator) -> _LuSuSignal:
    """Design 3: linear in chi-squared x2 to x30, whose weighted sum is the scale too."""
    j = np.arange(2, 31)
    X = random.chisquare(1, (n, max(k, len(j))))  # with mean 1 and variance 2
    scale = X[:, : len(j)] @ (1 / j)
    variance = 2 * np.sum(1 / j**2)
    signal = _Signal(X=X, values=1 + scale, variance=variance)
    return _LuSuSignal(signal, scale, noise_variance=variance + np.sum(1 / j) ** 2)


def _nonlinear(n: int, k: int, random: np.random.Generator) -> _LuSuSignal:
    """Design 4: linear in the distribution functions of normal x2 to x25; ten set the scale."""
    j = np.arange(2, 26)
    X = random.normal(size=(n, max(k, len(j))))
    uniform = special.ndtr(X[:, : len(j)])  # with variance 1/12
    signal = _Signal(X=X, values=1 + uniform @ (1 / j), variance=np.sum(1 / j**2) / 12)
    scale = 0.01 + (X[:, :10] ** 2).sum(axis=1)  # with mean 10.01 and variance 20
    return _LuSuSignal(signal, scale, noise_variance=20 + 10.01**2)


_LU_SU_DESIGNS = {1: _linear, 2: _logistic, 3: _chi_squared, 4: _nonlinear}


def make_chen_lee(
    n: int = 200,
    *,
    design: int = 1,
    p: int = 1000,
    rho: float = 0.5,
    phi: float = 0.2,
    tau: float = 0.5,
    seed: int = 0,
) -> Simulation:
    """Chen and Lee's two designs: `p` autoregressive predictors, of which `x1` to `x4` matter.

    In design 1 (their section 4.1) the predictors are equicorrelated and `x4` is nearly
    uncorrelated with y. In design 2 (section 4.2) correlations fall as ``rho ** distance``. `phi`
    is the persistence, and the error's `tau`-quantile is 0.

    Examples
    --------
    >>> make_chen_lee(200, p=1000).data.shape
    (200, 1001)
    """
    random = _generator(n, seed)
    rho = _check_below_one("rho", rho)
    phi = _check_below_one("phi", phi)
    tau = checks.fraction("tau", tau)
    p = checks.count("p", p, _RELEVANT)
    if _check_design(design, (1, 2)) == 1:
        X = _equicorrelated_shocks(n, p, rho, phi, random)
        coef = 2.5 * (1 + abs(tau - 0.5)) * np.array([1, 1, 1, -3 * np.sqrt(rho)])
    else:
        X = _decaying_shocks(n, p, rho, random)
        coef = np.ones(_RELEVANT)
    _make_autoregressive(X, phi)
    location = X[:, :_RELEVANT] @ coef - special.ndtri(tau)
    return assemble(X, location, random)


def _equicorrelated_shocks(
    n: int, p: int, rho: float, phi: float, random: np.random.Generator
) -> Floats:
    """Design 1: one common factor, on which `x4` loads the most."""
    idiosyncratic = random.normal(size=(n, p))
    common = random.normal(size=(n, 1))
    loading = np.full(p, np.sqrt(rho * (1 - phi**2)))
    loading[3] = np.sqrt(1 - phi**2)
    return np.asarray(common * loading + idiosyncratic * np.sqrt(1 - loading**2))


def _decaying_shocks(n: int, p: int, rho: float, random: np.random.Generator) -> Floats:
    """Design 2: each column has correlation `rho` with the one before."""
    shocks = random.normal(size=(n, p))
    for column in range(1, p):
        shocks[:, column] = rho * shocks[:, column - 1] + np.sqrt(1 - rho**2) * shocks[:, column]
    return shocks


def _make_autoregressive(X: Floats, phi: float) -> None:
    """Turn columns of shocks into series of persistence `phi`, in place."""
    X[0] /= np.sqrt(1 - phi**2)  # a stationary start
    for t in range(1, len(X)):
        X[t] += phi * X[t - 1]


if TYPE_CHECKING:

    class _WithCurves(Simulation):
        """Tells a type checker that `curves` is not None."""

        curves: pd.DataFrame

else:
    _WithCurves = Simulation


def make_xu(n: int = 200, *, design: int = 1, r2: float = 0.5, seed: int = 0) -> _WithCurves:
    """Xu, Zhang and Chiou's two designs: noisy curves, each seen at 10 to 12 times in [0, 1].

    The eigenfunctions are ``sqrt(2) cos(j pi t)``. In design 1 all 20 components matter, and in
    design 2 the first 3 of 8. The errors are heteroskedastic.

    Examples
    --------
    >>> list(make_xu(100).curves.columns)
    ['id', 'time', 'value']
    """
    random = _generator(n, seed)
    components, relevant = _XU_DESIGNS[_check_design(design, tuple(_XU_DESIGNS))]
    j = np.arange(1, components + 1)
    variances = j**-1.2
    # A curve is the sum of the eigenfunctions times its scores, which have these variances.
    scores = random.uniform(-np.sqrt(3), np.sqrt(3), (n, len(j))) * np.sqrt(variances)
    curves = _observed_curves(scores, random)

    is_relevant = j <= relevant
    scale_coef = is_relevant * j**-1.5
    mean_scale = 2 * scale_coef @ np.sqrt(variances)  # 2 > sqrt(3), so every scale is positive
    noise_variance = mean_scale**2 + scale_coef**2 @ variances
    location_coef = is_relevant / j
    location_coef *= _signal_factor(r2, float(location_coef**2 @ variances), noise_variance)
    simulation = assemble(
        np.empty((n, 0)),
        scores @ location_coef,
        random,
        scale=mean_scale + scores @ scale_coef,
        curves=curves,
        slopes=SlopeFunctions(location=location_coef, scale=scale_coef),
    )
    return cast(_WithCurves, simulation)


def _observed_curves(scores: Floats, random: np.random.Generator) -> pd.DataFrame:
    """Observe the curves with these (n, components) scores, with noise, at a few random times."""
    n, components = scores.shape
    counts = random.integers(_FEWEST_TIMES, _MOST_TIMES + 1, n)
    curve = np.repeat(np.arange(n), counts)
    times = random.random(len(curve))
    values = (cosines(times, components) * scores[curve]).sum(axis=1)
    values += random.normal(0, np.sqrt(_MEASUREMENT_VARIANCE), len(curve))
    return pd.DataFrame({"id": curve, "time": times, "value": values})


def make_gao(
    n: int = 100,
    *,
    r2: float = 0.5,
    zeta: float = 0.25,
    ratio: float = 1.5,
    k: int | None = None,
    seed: int = 0,
) -> Simulation:
    """Gao et al.'s simulations I and II: coefficients ``c * j ** -zeta``, times `ratio` if x3 > 0.

    The constant c is set so that the population R-squared is `r2`. The paper's infinite sum is cut
    at 1,000 regressors. The data has `k` of them besides the constant, from `x2` on; by default
    enough for its ``3 n ** (1/3)`` nested candidates.

    Examples
    --------
    >>> make_gao(400).data.shape
    (400, 24)
    """
    random = _generator(n, seed)
    k = _regressor_count(n, k)
    coef = np.arange(2.0, _REGRESSORS + 1) ** -zeta
    X = random.normal(size=(n, k))
    unseen = np.linalg.norm(coef[k:]) * random.normal(size=n)
    linear = 1 + X @ coef[:k] + unseen
    factor = _signal_factor(r2, _signal_variance(coef, ratio), noise_variance=1)
    location = factor * linear * np.where(X[:, 1] > 0, ratio, 1.0)
    return assemble(X, location, random, first=2)


def _regressor_count(n: int, k: int | None) -> int:
    """Return the number of regressors in the data: at least 2, for the threshold variable x3."""
    if k is None:
        return int(3 * np.cbrt(n)) + 1
    return min(checks.count("k", k, 2), _REGRESSORS - 1)


def _signal_variance(coef: Floats, ratio: float) -> float:
    """The variance of ``1 + x @ coef``, times `ratio` where x3 > 0; x is standard normal."""
    shift = coef[1] * np.sqrt(2 / np.pi)  # the mean of the term in x3, given that it is positive
    mean = (1 - shift + ratio * (1 + shift)) / 2
    mean_square = (1 + coef @ coef) * (1 + ratio**2) / 2 + shift * (ratio**2 - 1)
    variance: float = mean_square - mean**2
    return variance


def make_gao_tar(
    n: int = 100, *, phi: float = 0.6, variance: float = 1.0, seed: int = 0
) -> Simulation:
    """Gao et al.'s simulation III: a threshold autoregression of order 6, delay 3 and threshold 0.

    The intercept and the coefficients of the six lags depend on whether ``y[t - 3] > 0``. A smaller
    `phi` makes the coefficients fall faster with the lag. `variance` is that of the normal errors.

    Examples
    --------
    >>> make_gao_tar(100).data.shape
    (100, 1)
    """
    random = _generator(n, seed)
    if not checks.is_number(variance) or variance < 0:
        raise ArgumentError(f"variance must be a number from 0, not {variance!r}.")
    coef = _lag_coefficients(checks.fraction("phi", phi))
    steps = n + _BURN_IN
    y = np.sqrt(variance) * random.normal(size=steps)
    mean = np.zeros(steps)
    for t in range(_ORDER, steps):
        regime = int(y[t - _DELAY] > 0)
        lags = y[t - _ORDER : t][::-1]
        mean[t] = _INTERCEPTS[regime] + coef[regime] @ lags
        y[t] += mean[t]
    return Simulation(
        data=pd.DataFrame({"y": y[_BURN_IN:]}),
        location=pd.Series(mean[_BURN_IN:]),
        scale=pd.Series(np.full(n, np.sqrt(variance))),
    )


def _lag_coefficients(phi: float) -> Floats:
    """Return the (2, 6) lag coefficients of the low and the high regime.

    In each regime the signs alternate, and the absolute values sum to 5/6.
    """
    j = np.arange(1, _ORDER + 1)
    magnitudes = (1.0 + j) ** np.array([[0.1], [0.3]]) * phi**j
    return np.asarray(5 / 6 * magnitudes * (-1.0) ** j / magnitudes.sum(axis=1, keepdims=True))


def _generator(n: int, seed: int) -> np.random.Generator:
    """Check `n` and `seed`, which every design takes, and return the random generator."""
    checks.count("n", n)
    return np.random.default_rng(checks.count("seed", seed, 0))


def _check_below_one(name: str, value: float) -> float:
    """Check that an argument lies in [0, 1)."""
    return 0.0 if value == 0 else checks.fraction(name, value)


def _check_design(value: int, allowed: tuple[int, ...]) -> int:
    for design in allowed:
        if value == design:
            return design
    raise ArgumentError(f"design must be one of {allowed}, not {value!r}.")


def _signal_factor(r2: float, signal_variance: float, noise_variance: float) -> float:
    """Return the factor by which a signal must be multiplied for the population R-squared `r2`."""
    signal_to_noise = checks.fraction("r2", r2) / (1 - r2)
    return float(np.sqrt(signal_to_noise * noise_variance / signal_variance))


def _harmonic_signal(n: int, k: int, rho: float, random: np.random.Generator) -> _Signal:
    """Draw the sum of x_j / j, where x1 is 1 and the rest are normals with correlation `rho`.

    The signal's `X` has the first k regressors, from x2 on.
    """
    weights = 1 / np.arange(2, _REGRESSORS + 1)
    common = np.sqrt(rho) * random.normal(size=n)
    # The last column stands for the sum of the idiosyncratic parts of the omitted regressors.
    idiosyncratic = random.normal(size=(n, k + 1))
    idiosyncratic *= np.sqrt(1 - rho)
    idiosyncratic_weights = np.append(weights[:k], np.linalg.norm(weights[k:]))
    return _Signal(
        X=common[:, None] + idiosyncratic[:, :k],
        values=1 + common * weights.sum() + idiosyncratic @ idiosyncratic_weights,
        variance=rho * weights.sum() ** 2 + (1 - rho) * weights @ weights,
    )
