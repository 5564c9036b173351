"""Populations in which each kind of effect is known, and ways to sample them.

A population makes its columns from `noise`, which gives standard normal numbers. In a clustered
sample those are correlated within the clusters, and their distribution stays the same. So a truth
holds under every way of sampling. Where it has no formula, it is read off a large population in
which each row's outcomes under both regimes are known.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr, ndtri

from qavg import decompose, qte, rq, uqr

CLUSTER_SIZE = 15
CORRELATION = 0.3  # within a cluster
STRATA = 5
REPLICATES = 100
PERIODS = 10  # of a panel
ENDOGENEITY = 0.7  # the correlation of an endogenous regressor's noise with the error
_POPULATION = 4_000_000

Noise = Callable[[], np.ndarray]
Population = Callable[[Noise], pd.DataFrame]


def instrumented(noise: Noise, strength: float = 0.7, instruments: int = 1) -> pd.DataFrame:
    """d has the effect 1. `strength` is the first stage's slope on the instruments' scaled sum."""
    x, error = noise(), noise()
    z = {f"z{place}": noise() for place in range(1, instruments + 1)}
    own = ENDOGENEITY * error + np.sqrt(1 - ENDOGENEITY**2) * noise()
    d = strength * sum(z.values()) / np.sqrt(instruments) + x / 2 + own
    return pd.DataFrame({"y": x + d + error, "x": x, "d": d, **z})


def two_instrumented(noise: Noise, strength: float = 0.7) -> pd.DataFrame:
    """The endogenous d and e have the effects 1 and -1. The instrument of e is strong."""
    data = instrumented(noise, strength)
    z = noise()
    e = z + (data["y"] - data["x"] - data["d"]) / 2 + noise()
    return data.assign(y=data["y"] - e, e=e, z2=z)


def instrumented_dummy(noise: Noise) -> pd.DataFrame:
    """A treatment that people choose by their rank, with the effect ``1 + z(tau) / 2``."""
    x, rank, z = noise(), noise(), 1.0 * (noise() > 0)
    d = 1.0 * (2 * z - 1 + rank / 2 + noise() > 0)
    return pd.DataFrame({"y": x + d + (1 + d / 2) * rank, "x": x, "d": d, "z1": z})


def with_effects(population: Population, noise: Noise) -> pd.DataFrame:
    """Add an effect for each unit of a panel to y, x and d, where the population has d."""
    data = population(noise)
    unit = np.arange(len(data)) // PERIODS
    effect = noise()[::PERIODS][unit]
    moved = [name for name in ("x", "d") if name in data]
    data[moved] += effect[:, None] / 2
    return data.assign(y=data["y"] + effect * (1 + len(moved) / 2), unit=unit)


def skewed(noise: Noise) -> pd.DataFrame:
    """A normal x that shifts y by 1. By Stein's lemma, that is its slope in `uqr` too."""
    x, other = noise(), 1.0 * (noise() > 0)
    return pd.DataFrame({"y": x + other + np.exp(0.6 * noise()), "x": x, "other": other})


def treated(noise: Noise) -> pd.DataFrame:
    """A treatment that is random given x."""
    x = noise()
    d = 1.0 * (ndtr(noise()) < expit(0.7 * x - 0.3))
    return _with_outcomes(noise, x, d).assign(is_target=d == 1)


def encouraged(noise: Noise, compliers: float = 0.6) -> pd.DataFrame:
    """An instrument that is random given x. Those who always take the treatment earn more."""
    x, kind = noise(), ndtr(noise())
    z = 1.0 * (ndtr(noise()) < expit(0.5 * x))
    is_complier = np.abs(kind - 0.5) < compliers / 2
    d = np.where(is_complier, z, kind > 0.5)
    return _with_outcomes(noise, x + kind, d).assign(x=x, z=z, is_target=is_complier)


def _with_outcomes(noise: Noise, x: np.ndarray, d: np.ndarray) -> pd.DataFrame:
    y0 = x + noise()
    y1 = 1 + 1.5 * x + noise()
    return pd.DataFrame({"y": np.where(d, y1, y0), "x": x, "d": d, "y0": y0, "y1": y1})


def two_groups(noise: Noise) -> pd.DataFrame:
    """The second group has larger x, and other coefficients. y0 is under the first's."""
    d = 1.0 * (noise() > 0.2)
    x = 2 * ndtr(noise() + 0.6 * d)
    other = 1.0 * (noise() > 0)
    error = np.exp(0.4 * noise())
    y0 = x + other + (1 + x / 2) * error
    y1 = 0.5 + 1.3 * x + 2 * error
    return pd.DataFrame({"y": np.where(d, y1, y0), "x": x, "other": other, "d": d, "y0": y0})


@cache
def _everyone(population: Population) -> pd.DataFrame:
    return population(partial(np.random.default_rng(0).normal, size=_POPULATION))


def treatment_effect(population: Population, only_target: bool, tau: float) -> float:
    data = _everyone(population)
    rows = data[data["is_target"]] if only_target else data
    return rows["y1"].quantile(tau) - rows["y0"].quantile(tau)


def gap(part: str, tau: float) -> float:
    data = _everyone(two_groups)
    first, second = (data[data["d"] == group] for group in (0, 1))
    counterfactual = second["y0"].quantile(tau)
    if part == "composition":
        return counterfactual - first["y"].quantile(tau)
    return second["y"].quantile(tau) - counterfactual


def sample(
    population: Population, rows: int, sampling: str, random: np.random.Generator
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """A sample of about so many rows, and the options that describe how it was drawn.

    "weights" keeps rows with high outcomes three times as often as those with low ones. "survey"
    does so in clusters within strata, and "replicates" describes that by bootstrap weights.
    """
    is_weighted = sampling in ("weights", "survey", "replicates")
    n = rows * 3 // 2 if is_weighted else rows
    cluster = np.arange(n) // CLUSTER_SIZE
    shared = 0.0 if sampling in ("rows", "weights") else CORRELATION

    def noise() -> np.ndarray:
        of_cluster = random.normal(size=cluster[-1] + 1)[cluster]
        return np.sqrt(shared) * of_cluster + np.sqrt(1 - shared) * random.normal(size=n)

    data = population(noise).assign(cluster=cluster, stratum=cluster % STRATA)
    if not is_weighted:
        return data, {"cluster": "cluster"} if sampling == "clusters" else {}
    chance = np.where(data["y"] > 1, 0.99, 0.33)
    data = data.assign(weight=1 / chance)[random.random(n) < chance]
    if sampling == "weights":
        return data, {"weights": "weight"}
    if sampling == "survey":
        return data, {"weights": "weight", "cluster": "cluster", "strata": "stratum"}
    count = cluster[-1] + 1
    drawn = (
        random.multinomial(count - 1, np.full(count, 1 / count), REPLICATES) * count / (count - 1)
    )
    replicates = (drawn[:, data["cluster"]] * data["weight"].to_numpy()).T
    scale = 1 / (REPLICATES - 1)
    return data, {"weights": "weight", "replicates": replicates, "replicate_scale": scale}


@dataclass(frozen=True)
class Case:
    """One call on samples of a population, and the true value of one of its estimates."""

    name: str
    method: Callable[..., Any]
    formula: str
    population: Population
    term: str
    truth: Callable[[float], float]
    sampling: str = "rows"
    rows: int = 900
    options: dict[str, Any] = field(default_factory=dict)


def _one(tau: float) -> float:
    return 1.0


def _rising(tau: float) -> float:
    return 1 + ndtri(tau) / 2


def _weak(concentration: float, rows: int = 900, **more: int) -> Population:
    """Instruments whose first stage has about an F of ``1 + concentration / instruments``."""
    return partial(instrumented, strength=np.sqrt(concentration / rows), **more)


def _with_instruments(count: int) -> str:
    return "y ~ x | d ~ " + " + ".join(f"z{place}" for place in range(1, count + 1))


_IV = _with_instruments(1)
_FIVE = _with_instruments(5)
_TWO = "y ~ x | d + e ~ z1 + z2"
_WITH_X = {"controls": "x"}
_BY = {"by": "d"}
_ON_ALL = partial(treatment_effect, treated, False)
_ON_TREATED = partial(treatment_effect, treated, True)
_FEW_COMPLIERS = {
    f"qte, weak, F = {f}": partial(encouraged, compliers=share)
    for f, share in ((6, 0.08), (15, 0.125), (50, 0.235))
}
_GAP = "y ~ x + other"
_WAYS = ("rows", "clusters", "weights", "survey", "replicates")

CASES = [
    *(Case("instrument", rq, _IV, instrumented, "d", _one, way) for way in _WAYS),
    Case("instrument", rq, _IV, instrumented, "d", _one, rows=200),
    Case("instrument", rq, _IV, instrumented, "d", _one, rows=10_000),
    Case("instrument, slope of x", rq, _IV, instrumented, "x", _one),
    Case("instrument, a dummy", rq, _IV, instrumented_dummy, "d", _rising),
    Case("five instruments", rq, _FIVE, partial(instrumented, instruments=5), "d", _one),
    Case("two endogenous", rq, _TWO, two_instrumented, "d", _one),
    Case(
        "instrument, fixed effects",
        rq,
        "y ~ x | unit | d ~ z1",
        partial(with_effects, instrumented),
        "d",
        _one,
    ),
    *(Case("weak, F = 5", rq, _IV, _weak(4), "d", _one, way) for way in _WAYS),
    *(Case(f"weak, F = {f}", rq, _IV, _weak(f - 1), "d", _one) for f in (2, 10, 30, 50, 100)),
    Case("weak, F = 10, slope of x", rq, _IV, _weak(9), "x", _one),
    Case("five weak, F = 5", rq, _FIVE, _weak(20, instruments=5), "d", _one),
    Case("two endogenous, one weak", rq, _TWO, partial(two_instrumented, strength=0.1), "d", _one),
    Case(
        "weak, fixed effects",
        rq,
        "y ~ x | unit | d ~ z1",
        partial(with_effects, _weak(9)),
        "d",
        _one,
    ),
    *(Case("uqr", uqr, _GAP, skewed, "x", _one, way) for way in _WAYS),
    Case("uqr", uqr, _GAP, skewed, "x", _one, rows=200),
    Case("uqr", uqr, _GAP, skewed, "x", _one, rows=10_000),
    Case("uqr, fixed effects", uqr, f"{_GAP} | unit", partial(with_effects, skewed), "x", _one),
    *(Case("qte", qte, "y ~ d", treated, "d", _ON_ALL, way, options=_WITH_X) for way in _WAYS),
    Case("qte", qte, "y ~ d", treated, "d", _ON_ALL, rows=200, options=_WITH_X),
    Case(
        "qte, treated",
        qte,
        "y ~ d",
        treated,
        "d",
        _ON_TREATED,
        options={**_WITH_X, "target": "treated"},
    ),
    *(
        Case(
            name,
            qte,
            "y ~ 1 | d ~ z",
            population,
            "d",
            partial(treatment_effect, population, True),
            options=_WITH_X,
        )
        for name, population in (
            ("qte, compliers", encouraged),
            *_FEW_COMPLIERS.items(),
        )
    ),
    *(
        Case(
            "structure",
            decompose,
            _GAP,
            two_groups,
            "structure",
            partial(gap, "structure"),
            way,
            options=_BY,
        )
        for way in _WAYS
    ),
    *(
        Case(
            "composition",
            decompose,
            _GAP,
            two_groups,
            "composition",
            partial(gap, "composition"),
            way,
            options=_BY,
        )
        for way in ("rows", "survey")
    ),
    Case(
        "structure",
        decompose,
        _GAP,
        two_groups,
        "structure",
        partial(gap, "structure"),
        rows=10_000,
        options=_BY,
    ),
    Case(
        "structure",
        decompose,
        _GAP,
        two_groups,
        "structure",
        partial(gap, "structure"),
        rows=200,
        options=_BY,
    ),
    Case("two instruments, F = 55", rq, _with_instruments(2), _weak(108, instruments=2), "d", _one),
    Case("thirty weak, F = 15", rq, _with_instruments(30), _weak(420, instruments=30), "d", _one),
]
