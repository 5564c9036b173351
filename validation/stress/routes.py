"""The routes for large data, on hard problems. Each must end on the plain simplex method's vertex.

Most are the solver's own small problems, sent down routes that their size would not choose. The
others are large, with the same kinds of columns.
"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from qavg.core.arrays import Floats
from qavg.exceptions import SolverError
from qavg.solver.fit import solve
from qavg.solver.large.geometry import Geometry
from qavg.solver.large.preprocessing import LargeRegression, solve_warm
from qavg.solver.large.wide import solve_wide
from qavg.solver.simplex.solve import NO_HINT, Solution, solve_subsets
from validation.report import Report
from validation.stress.solver import is_optimal, problem, rank_is_unclear

LARGE_EVERY = 20
LARGE_SIZES = [(12_000, 8), (4000, 30), (1500, 60), (900, 170), (30_000, 12)]
BORDERLINE = "the routes drop different columns, of some that are nearly dependent"
PERFECT = "every row is on the plane, and the rounding of the largest shows in the others"


def _routes(
    whole: LargeRegression, seed: int
) -> Iterator[tuple[str, LargeRegression, Solution | None]]:
    """The name of each, the problem that it was given, and its answer if it has one."""
    random = np.random.default_rng(seed)
    n = len(whole.y)
    first = solve(whole)
    yield "chosen", whole, first
    positive = replace(whole, weights=np.where(whole.weights > 0, whole.weights, 1.0))
    yield "wide", positive, solve_wide(positive)
    drawn = whole.weights * np.bincount(random.integers(n, size=n), minlength=n)
    neighbours = {
        "next quantile": replace(whole, tau=whole.tau + 0.02 * (0.4 - whole.tau)),
        "mirrored": replace(whole, y=-whole.y, tau=1 - whole.tau),
        "draw": replace(whole, weights=drawn),
    }
    for name, other in neighbours.items():
        if other.weights.any():
            yield name, other, solve_warm(other, first.basis)


def _prefixes_agree(X: Floats, y: Floats, tau: float, weights: Floats, seed: int) -> bool:
    """The losses of a sweep that keeps its tableau, against fits that each build their own."""
    n, p = X.shape
    stops = np.arange(1, n + 1)[:: 1 + seed % 5][:120]
    subsets = [range(p)] * len(stops)
    kept = solve_subsets(X, y, tau, weights, subsets, "loss_only", stops=stops)
    fresh = solve_subsets(X, y, tau, weights, subsets, stops=stops)
    rounding = 1e-13 * np.cumsum(weights * np.abs(y))[stops - 1]
    differs = np.abs(kept.loss - fresh.loss) > 1e-9 * fresh.loss + rounding
    return all(rank_is_unclear(X[:stop][weights[:stop] > 0]) for stop in stops[differs])


def failures(seed: int, tried: Counter[str]) -> list[str]:
    """What goes wrong on one problem."""
    is_large = seed % LARGE_EVERY == 0
    size = LARGE_SIZES[seed // LARGE_EVERY % len(LARGE_SIZES)] if is_large else None
    (X, y, tau, weights), across, up = problem(seed, size)
    whole = LargeRegression(Geometry(np.asfortranarray(X * across)), y * up, tau, weights)
    found = []
    for name, given, solution in _routes(whole, seed):
        if solution is None:
            continue
        tried[name] += 1
        plain = given.simplex(NO_HINT)
        coef = solution.coef * across / up
        gap = np.abs(X @ (coef - plain.coef * across / up))
        is_same = (gap <= 1e-8 * (1 + np.abs(X) @ np.abs(coef)))[given.weights > 0].all()
        if (solution.kept != plain.kept).any() or not is_same:
            is_unclear = rank_is_unclear(X[given.weights > 0])
            found.append(BORDERLINE if is_unclear else f"{name}: another vertex")
        elif not is_optimal((X, given.y / up, given.tau, given.weights), coef, solution, False):
            found.append(f"{name}: optimum" if plain.resid.any() else PERFECT)
    if not is_large and not _prefixes_agree(whole.X, whole.y, tau, weights, seed):
        found.append("prefixes")
    return found


def run(report: Report, quick: bool) -> None:
    total = 200 if quick else 10_000
    tried: Counter[str] = Counter()
    failed = []
    for seed in range(total):
        try:
            failed += [(seed, kind) for kind in failures(seed, tried)]
        except SolverError:
            failed.append((seed, "gave up"))
    report.heading(f"{total:,} seeded problems, of which {total // LARGE_EVERY:,} are large")
    report.text(f"Answers by route: {dict(tried)}")
    if failed:
        report.text(str(dict(Counter(kind for _, kind in failed))))
        report.table(pd.DataFrame(failed[:20], columns=["seed", "failure"]))
    real = [seed for seed, kind in failed if kind not in (BORDERLINE, PERFECT)]
    report.check(not real, f"{len(real)} failures")
