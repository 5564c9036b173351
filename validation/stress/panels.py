"""Hard panels and sparse designs. The sparse solver must end on the dense solver's vertex."""

import numpy as np
import pandas as pd
from scipy import sparse

from qavg.core.arrays import Floats
from qavg.exceptions import SolverError
from qavg.solver.simplex.solve import simplex
from qavg.solver.sparse.fit import leave_each_out, solve_sparse
from validation.report import Report
from validation.stress.solver import Problem, is_optimal, rank_is_unclear, slope_column

BORDERLINE = "another column is dropped, where the dense solver keeps nearly dependent ones"


def _ids(random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Each row's unit and period, in a balanced panel or in one with gaps and singletons."""
    units = int(np.exp(random.uniform(0.5, 3.7)))
    periods = random.integers(2, 9)
    unit = np.repeat(np.arange(units), periods)
    period = np.tile(np.arange(periods), units)
    kept = random.random(len(unit)) < random.choice([1, 1, 0.8, 0.4])
    kept[:2] = True
    rows = random.permutation(np.flatnonzero(kept))
    return unit[rows], period[rows]


def _dummies(random: np.random.Generator, codes: np.ndarray) -> Floats:
    every = codes[:, None] == np.unique(codes)
    return every[:, int(random.random() < 0.8) :] * 1.0


def _effects(random: np.random.Generator, unit: np.ndarray, period: np.ndarray) -> list[Floats]:
    own = _dummies(random, unit)
    n = len(unit)
    employer = np.where(random.random(n) < 0.2, random.integers(8, size=n), unit % 8)
    kinds = (
        lambda: [own],
        lambda: [own, _dummies(random, period)],
        lambda: [_dummies(random, period), own],
        lambda: [own, _dummies(random, employer)],  # often in several connected sets
        lambda: [own, _dummies(random, unit // 3), _dummies(random, period)],  # nested
        lambda: [own, own * period[:, None]],  # a trend for each unit
        lambda: [random.normal(size=own.shape).round(1) * (random.random(own.shape) < 0.1)],
    )
    return kinds[random.integers(len(kinds))]()


def problem(seed: int) -> tuple[Problem, Floats, float]:
    """A problem at unit scale, and the scales of its columns and of its response."""
    random = np.random.default_rng(seed)
    unit, period = _ids(random)
    n = len(unit)
    slopes = np.ones((n, random.integers(1, 6)))
    for j in range(int(random.random() < 0.85), slopes.shape[1]):
        slopes[:, j] = slope_column(random, slopes, j)
        if random.random() < 0.1:  # constant within each unit
            slopes[:, j] = slopes[unit % n, j]
    X = np.hstack([slopes, *_effects(random, unit, period)])
    noise = (
        random.normal(size=n),
        random.standard_cauchy(n),
        random.integers(0, 3, n),
        random.normal(size=n).round(1) + 100,
        random.exponential(size=n) * (random.random(n) < 0.2),
        np.zeros(n),
    )[random.integers(6)]
    y = noise + X @ random.integers(-2, 3, X.shape[1]) * random.integers(2)
    weights = (np.ones(n), np.ones(n), random.integers(0, 4, n), 10 ** random.uniform(-3, 3, n))[
        random.integers(4)
    ] * 1.0
    weights[0] = weights[0] or 1.0
    tau = random.choice([1e-4, 0.05, 0.25, 0.5, 0.5, 0.5, 0.75, 0.9, 0.999, random.random()])
    across = np.ones(X.shape[1])
    scales = 10.0 ** (random.integers(-10, 13, slopes.shape[1] + 1) * random.integers(2))
    across[: slopes.shape[1]] = scales[1:]
    return (X, y, tau, weights), across, scales[0]


def _is_nearly_dependent(X: Floats) -> bool:
    """Whether some column has less than the share of 1e-7 that names a dependence's columns."""
    return bool(np.linalg.cond(X / np.abs(X).max(axis=0)) > 1e7)


def failures(seed: int) -> list[str]:
    """What goes wrong on one problem."""
    case, across, up = problem(seed)
    X, y, tau, w = case
    scaled = sparse.csc_array(X * across)
    solved = solve_sparse(scaled, y * up, lower=(tau - 1) * w, upper=tau * w, tie=w)
    coef = solved.solution.coef * across / up
    found = []
    if not is_optimal(case, coef, solved.solution, ask_highs=seed % 10 == 0):
        found.append("optimum")
    if rank_is_unclear(X[w > 0]):
        return found

    def differs(fitted: Floats, dense: Floats, rows: object) -> bool:
        terms = 1 + np.abs(X[rows]) @ np.abs(dense)
        return bool((np.abs(fitted - X[rows] @ dense) > 1e-7 * terms).any())

    dense = simplex(X, y, tau, w)
    if not np.array_equal(dense.kept, solved.solution.kept):
        is_same_rank = dense.kept.sum() == solved.solution.kept.sum()
        is_close = is_same_rank and _is_nearly_dependent(X[w > 0][:, dense.kept])
        return [*found, BORDERLINE if is_close else "dependent columns"]
    if differs(X @ coef, dense.coef, slice(None)):
        found.append("rule for ties")
    only = np.isin(np.arange(len(y)), [*solved.solution.basis[-1:], seed % len(y)]) & (w > 0)

    def cold(row: int) -> float:
        rest = w * (np.arange(len(y)) != row)
        refit = solve_sparse(scaled, y * up, lower=(tau - 1) * rest, upper=tau * rest, tie=rest)
        return float((scaled @ refit.solution.coef)[row])

    left_out = leave_each_out(solved, X @ coef * up, only, cold) / up
    for i in np.flatnonzero(only):
        rest = w * (np.arange(len(y)) != i)
        expected = simplex(X, y, tau, rest)
        if differs(left_out[i], expected.coef, i) and not rank_is_unclear(X[rest > 0]):
            is_close = _is_nearly_dependent(X[rest > 0][:, expected.kept])
            found.append(BORDERLINE if is_close and not expected.kept.all() else "leave-one-out")
    return found


def run(report: Report, quick: bool) -> None:
    total = 500 if quick else 20_000
    failed = []
    for seed in range(total):
        try:
            failed += [(seed, kind) for kind in failures(seed)]
        except SolverError:
            failed.append((seed, "gave up"))
    report.heading(f"{total:,} seeded panels and sparse designs")
    if failed:
        report.table(pd.DataFrame(failed[:20], columns=["seed", "failure"]))
    real = [seed for seed, kind in failed if kind != BORDERLINE]
    report.check(not real, f"{len(real)} failures, of the optimum, its rule or its refits")
