"""Hard problems for the solver. Each answer is checked by its dual, and one in ten by HiGHS too.

Set NUMBA_BOUNDSCHECK=1, with an empty NUMBA_CACHE_DIR, to run with array bounds checked.
"""

import os
from collections import Counter

import numpy as np
import pandas as pd
from scipy.optimize import linprog

from qavg.core.arrays import Floats
from qavg.core.loss import row_loss
from qavg.exceptions import SolverError
from qavg.solver.fit import fit
from qavg.solver.simplex.solve import Solution, simplex, solve_subsets
from qavg.solver.simplex.tableau import DEPENDENT
from validation.report import Report

Problem = tuple[Floats, Floats, float, Floats]
BORDERLINE = "a cold fit drops a nearly dependent column that the refit keeps"
_TIGHT = {
    "primal_feasibility_tolerance": 1e-10,
    "dual_feasibility_tolerance": 1e-10,
    "time_limit": 5.0,
}


def slope_column(random: np.random.Generator, X: Floats, j: int) -> Floats:
    n = len(X)
    earlier = X[:, random.integers(max(j, 1))]
    kinds = (
        lambda: random.normal(size=n),
        lambda: random.standard_cauchy(n),
        lambda: random.random(n) < random.choice([0.03, 0.5]),
        lambda: random.integers(0, 4, n),
        lambda: random.normal(size=n).round(1),
        lambda: earlier + 10.0 ** random.integers(-5, -1) * random.normal(size=n),
        lambda: 2 * earlier - X[:, 0],
    )
    return kinds[random.integers(len(kinds))]()


def problem(seed: int, size: tuple[int, int] | None = None) -> tuple[Problem, Floats, float]:
    """A problem at unit scale, and the scales of its columns and of its response."""
    random = np.random.default_rng(seed)
    n = int(np.exp(random.uniform(1, 6.5)))
    p = random.integers(1, 11)
    if size is not None:
        n, p = size
    X = np.ones((n, p))
    for j in range(int(random.random() < 0.85), p):
        X[:, j] = slope_column(random, X, j)
    noise = (
        random.normal(size=n),
        random.standard_cauchy(n),
        random.integers(0, 3, n),
        random.exponential(size=n) * (random.random(n) < 0.2),
        np.zeros(n),
    )[random.integers(5)]
    y = noise + X @ random.integers(-2, 3, p) * random.integers(2)
    rows = random.integers(max(n // 3, 1), size=n) if random.random() < 0.25 else np.arange(n)
    weights = (np.ones(n), random.integers(0, 4, n) * 1.0, 10 ** random.uniform(-3, 3, n))[
        random.integers(3)
    ]
    weights[0] = weights[0] or 1.0
    tau = random.choice([1e-4, 0.01, 0.05, 0.25, 0.5, 0.5, 0.9, 0.999, random.random()])
    scales = 10.0 ** (random.integers(-10, 13, p + 1) * random.integers(2))
    return (X[rows], y[rows], tau, weights), scales[:p], scales[p]


def is_optimal(case: Problem, coef: Floats, solution: Solution, ask_highs: bool) -> bool:
    """By duality: a feasible dual whose value equals the loss proves the optimum."""
    X, y, tau, w = case
    loss = row_loss(y - X @ coef, tau) @ w
    dual = solution.dual
    slack = 1e-9 * loss + 1e-14 * w @ (np.abs(y) + np.abs(X) @ np.abs(coef))  # and its rounding
    inside = np.clip(dual, (tau - 1) * w, tau * w)
    feasible = (np.abs(inside @ X) <= 1e-10 * (w @ np.abs(X))).all()
    if feasible and loss - inside @ y <= slack and not ask_highs:
        return True
    bounds = np.column_stack([(tau - 1) * w, tau * w])
    found = linprog(-y, A_eq=X.T, b_eq=np.zeros(X.shape[1]), bounds=bounds, options=_TIGHT)
    if not found.success:
        return bool(feasible and loss - inside @ y <= slack)
    return bool(loss <= row_loss(y + X @ found.eqlin.marginals, tau) @ w + slack)


def rank_is_unclear(X: Floats) -> bool:
    """Whether a column is about as near to dependent as the solver's cut-off."""
    values = np.linalg.svd(X / np.maximum(np.abs(X).max(axis=0), 1e-300), compute_uv=False)
    return bool(((values > 1e-12 * values[0]) & (values < DEPENDENT * values[0])).any())


def failures(seed: int) -> list[str]:
    """What goes wrong on one problem."""
    case, across, up = problem(seed)
    X, y, tau, w = case
    scaled = X * across
    heights = y * up
    found = []
    solution = fit(scaled, heights, tau, w, method=("simplex", "simplex", "fn", "pfn")[seed % 4])
    coef = solution.coef * across / up
    if not is_optimal(case, coef, solution, ask_highs=seed % 10 == 0):
        found.append("optimum")
    if np.count_nonzero(w) > 1:
        left_out = solve_subsets(scaled, heights, tau, w, [range(len(coef))], "left_out").rows[0]
        for i in {*solution.basis[:2], seed % len(y)}:
            rest = w * (np.arange(len(y)) != i)
            cold = simplex(scaled, heights, tau, rest).coef * across / up
            if abs(left_out[i] / up - X[i] @ cold) > 1e-8 * (1 + np.abs(X[i]) @ np.abs(cold)):
                found.append(BORDERLINE if rank_is_unclear(X[rest > 0]) else "leave-one-out")
    return found


def run(report: Report, quick: bool) -> None:
    total = 2000 if quick else 100_000
    failed = {}
    for seed in range(total):
        try:
            failed |= dict.fromkeys((seed, kind) for kind in failures(seed))
        except SolverError:
            failed[seed, "gave up"] = None
    checked = " with bounds checks" if os.environ.get("NUMBA_BOUNDSCHECK") == "1" else ""
    report.heading(f"{total:,} seeded problems{checked}")
    if failed:
        report.text(str(dict(Counter(kind for _, kind in failed))))
        report.table(pd.DataFrame(list(failed)[:20], columns=["seed", "failure"]))
    real = [seed for seed, kind in failed if kind != BORDERLINE]
    report.check(not real, f"{len(real)} failures, of the optimum or of leave-one-out refits")
