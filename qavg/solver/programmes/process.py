"""The solution at every quantile, by parametric programming (Koenker and d'Orey 1987)."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qavg.core import limits
from qavg.core.arrays import Floats, Ints, Mask
from qavg.core.parallel.tasks import checkpoint
from qavg.exceptions import LimitError, SolverError
from qavg.solver.jit.compile import NIL, floats, inline, ints, lean_kernel
from qavg.solver.jit.lean.arrays import as_spans, copy
from qavg.solver.jit.lean.ranges import below
from qavg.solver.jit.lean.workspace import Workspace, filled
from qavg.solver.large.geometry import Geometry
from qavg.solver.large.preprocessing import ProblemReducer, nearest
from qavg.solver.simplex.optimise import FLAT, ROUNDS, StartingPoint, optimise, workspace_size
from qavg.solver.simplex.solve import FAILURE, NO_HINT
from qavg.solver.simplex.tableau import (
    FAR,
    TINY,
    Costs,
    RegressionData,
    Vertex,
    coefficients,
    make_perturbation,
)

# Seconds for one piece, as measured on Gaussian data. They are fixed, so that any machine decides
# alike.
_BY_ROW = 6e-10
_BY_CUBE = 5e-9  # of the columns
_TOO_LONG = 120.0
_ARRAYS = 9  # of a value for each column in each piece: three, in runs, joined and thinned

FAILED = -1

_MARGIN = 1.1  # on a bound, for its rounding
# These affect only speed.
_RUN = 48  # pieces
_FEWEST_NEAR = 128  # rows
_NEAR_PER_COLUMN = 8
_SHRINKING = 0.9  # of the near rows, after a run that was kept whole
_GROWTH = 1.5  # after one that lost more than half


def require_walkable(n: int, p: int, what: str, remedy: str) -> None:
    pieces = n * (1 + np.sqrt(p)) / 2  # on Gaussian data; ties make them fewer
    seconds = pieces * (_BY_ROW * n + _BY_CUBE * p**3)
    problem = f"{what} on {n:,} rows and {p:,} columns has about {pieces:,.0f} breakpoints, which"
    if seconds > _TOO_LONG:
        raise LimitError(f"{problem} would take about {seconds / 60:,.0f} minutes. {remedy}")
    limits.require_memory(_ARRAYS * pieces * p * limits.FLOAT, problem, remedy)


class ProcessProblem(NamedTuple):
    """A regression on n rows and p independent columns."""

    Xt: Floats  # (p, n): X, transposed
    y: Floats  # (n,)
    weights: Floats  # (n,)
    columns: Ints  # (p,): all of them, in order


class ProcessPieces(NamedTuple):
    """m stretches of tau, on each of which one basis is optimal."""

    edges: Floats  # (m + 1,): where each begins, and where the last ends
    coef: Floats  # (m, p)
    basis: Ints  # (m, p)
    crossing: Floats  # (m, p): how fast each basis row's weight passes below the plane, by tau


@lean_kernel
def walk(
    problem: ProcessProblem,
    start: StartingPoint,
    pieces: ProcessPieces,
    signs: Floats,
    workspace: Workspace,
) -> int:
    """Fill in `pieces` from ``edges[0]`` on; return how many, or FAILED.

    Their coefficients come in as zeros. The (m, n) `signs` get each piece's `Vertex.resid`, from
    which a later walk can go on. The walk ends early at tau = 1.
    """
    problem, start, pieces, signs, workspace = as_spans((problem, start, pieces, signs, workspace))
    n = len(problem.y)
    p = len(problem.columns)
    data = RegressionData(Xt=problem.Xt, columns=problem.columns, y=problem.y)
    costs = Costs(
        lower=filled(workspace, n, 0.0),
        upper=filled(workspace, n, 0.0),
        tie=filled(workspace, n, 0.0),
        perturbation=make_perturbation(workspace, n),
    )
    used = workspace.used[0]
    for m in below(len(pieces.coef)):
        workspace.used[0] = used
        tau = pieces.edges[m]
        for i in below(n):
            costs.lower[i] = (tau - 1) * problem.weights[i]
            costs.upper[i] = tau * problem.weights[i]
            costs.tie[i] = -problem.weights[i]
        vertex, optimal = optimise(data, costs, start, NIL + ROUNDS, workspace)
        if not optimal or len(vertex.basis) < p:
            return FAILED

        coefficients(vertex, data, pieces.coef[m])
        copy(signs[m], vertex.resid)
        for j in below(p):
            pieces.basis[m, j] = vertex.basis[j]
            pieces.crossing[m, j] = -vertex.tie_slope[j]
        pieces.edges[m + 1] = _next_breakpoint(vertex, costs, tau)
        if pieces.edges[m + 1] == 1.0:
            return m + 1
        start = StartingPoint(round=NIL + 1, basis=pieces.basis[m], kept=start.kept, signs=signs[m])
    return len(pieces.coef)


@inline
def _next_breakpoint(vertex: Vertex, costs: Costs, tau: float) -> float:
    """The first tau at which an edge becomes flat, or 1 if none is downhill even there."""
    nearest = 1.0
    for j in below(len(vertex.basis)):
        row = vertex.basis[j]
        rate = abs(vertex.tie_slope[j])  # at which one of the row's two reduced costs falls
        if vertex.tie_slope[j] < 0.0:
            cost = vertex.dual[j] - costs.lower[row]
        else:
            cost = costs.upper[row] - vertex.dual[j]
        rounding = FLAT * vertex.dual_scale[j]
        cost = max(cost, rounding)
        if cost - (1.0 - tau) * rate < -rounding:
            nearest = min(nearest, tau + cost / rate)
    return nearest


def whole_process(X: Floats, y: Floats, weights: Floats) -> ProcessPieces:
    """From tau = 0 to 1. The (n, p) columns must be independent, and the `weights` positive."""
    geometry = Geometry(X)
    process = _ProcessWalk(X - geometry.level, y, weights)
    runs = [process.first()]
    while runs[-1].edges[-1] < 1:
        checkpoint()
        runs.append(process.after(runs[-1]))
    starts = np.concatenate([run.edges[:-1] for run in runs])
    coef = np.vstack([run.coef for run in runs])
    basis = np.vstack([run.basis for run in runs])
    crossing = np.vstack([run.crossing for run in runs])
    # Rounding can end a run just short of a breakpoint, so that the next begins on the same basis.
    is_new = np.diff(np.sort(basis, axis=1), axis=0, prepend=-1).any(axis=1)
    return ProcessPieces(
        edges=np.append(starts[is_new], 1.0),
        coef=geometry.at_level(coef[is_new]),
        basis=basis[is_new],
        crossing=crossing[is_new],
    )


def rank_scores(
    pieces: ProcessPieces, weights: Floats, integral: Callable[[Floats], Floats]
) -> Floats:
    """Each row's mean of a score function over the quantiles at which it passes below the plane.

    `integral` is the function's antiderivative. The columns must span a constant, so that every row
    passes (Gutenbrunner and Jureckova 1992).
    """
    shares = pieces.crossing * np.diff(integral(pieces.edges))[:, None]
    return np.asarray(np.bincount(pieces.basis.ravel(), shares.ravel(), len(weights)) / weights)


class _ProcessWalk:
    """What passes from one run to the next."""

    def __init__(self, X: Floats, y: Floats, weights: Floats) -> None:
        geometry = Geometry(X)
        self._X = X
        self._y = y
        self._weights = weights
        self._merger = ProblemReducer(geometry, y, weights)
        self._whiten = geometry.whiten
        self._leverage = geometry.root_leverage
        self._fewest = max(_FEWEST_NEAR, _NEAR_PER_COLUMN * X.shape[1])
        self._count = self._fewest
        self._signs = np.full(len(y), FAR)  # each row's side; below TINY, it is on the plane too

    def first(self) -> ProcessPieces:
        problem = _problem(self._X, self._y, self._weights)
        run, signs = _walk(problem, 0.0, NO_HINT, self._signs, 1)
        if signs is None:
            raise SolverError(FAILURE)
        self._signs = signs[0]
        return run

    def after(self, last: ProcessPieces) -> ProcessPieces:
        resid = self._merger.resid(last.coef[-1])
        is_on_plane = (resid == 0) | (np.abs(self._signs) < TINY)
        is_on_plane[last.basis[-1]] = True
        distance = np.abs(resid) / self._leverage
        distance[is_on_plane] = 0.0
        while True:
            near = nearest(distance, self._count + int(is_on_plane.sum()) - 1)
            run = self._run(last, near, resid, distance)
            kept = len(run.coef)
            if kept == _RUN:
                self._count = max(int(_SHRINKING * self._count), self._fewest)
            elif 2 * kept < _RUN:
                self._count = int(_GROWTH * self._count)
            if kept:
                return run
            if near.all():
                raise SolverError(FAILURE)

    def _run(
        self, last: ProcessPieces, near: Mask, resid: Floats, distance: Floats
    ) -> ProcessPieces:
        """The pieces after the `last`, for as long as the far rows keep their sides."""
        rows = np.flatnonzero(near)
        problem = _problem(*self._merger.small(near, resid > 0))
        basis = np.searchsorted(rows, last.basis[-1])
        known_signs = np.append(self._signs[rows], [FAR, -FAR])
        run, signs = _walk(problem, last.edges[-1], basis, known_signs, _RUN)
        if signs is None:
            return run

        moves = run.coef - last.coef[-1]
        doubtful = np.flatnonzero(~near & (distance <= self._reach(moves)))
        has_crossed = (moves @ self._X[doubtful].T) / resid[doubtful] >= 1
        is_wrong = has_crossed.any(axis=1) | (run.basis >= len(rows)).any(axis=1)
        kept = int(np.argmax(np.append(is_wrong, True)))
        if kept:
            self._signs[rows] = signs[kept - 1, :-2]
        run = _head(run, kept)
        return run._replace(basis=rows[run.basis])

    def _reach(self, moves: Floats) -> float:
        """The distance that no row's fit covers in any of the (m, p) moves, by Cauchy-Schwarz."""
        lengths = np.linalg.norm(np.linalg.solve(self._whiten, moves.T), axis=0)
        return _MARGIN * float(lengths.max())


def _problem(X: Floats, y: Floats, weights: Floats) -> ProcessProblem:
    columns = ints(np.arange(X.shape[1]))
    return ProcessProblem(Xt=floats(X.T), y=floats(y), weights=floats(weights), columns=columns)


def _walk(
    problem: ProcessProblem, tau: float, basis: Ints, signs: Floats, most: int
) -> tuple[ProcessPieces, Floats | None]:
    """The pieces from tau on, and the signs of each; none of either if the solver fails."""
    p, n = problem.Xt.shape
    pieces = ProcessPieces(
        edges=np.full(most + 1, tau),
        coef=np.zeros((most, p)),
        basis=np.empty((most, p), np.int64),
        crossing=np.empty((most, p)),
    )
    start = StartingPoint(
        round=1 if len(basis) else 0, basis=ints(basis), kept=np.ones(p, np.int64), signs=signs
    )
    each_signs = np.empty((most, n))
    count = walk(problem, start, pieces, each_signs, workspace_size(n, p))
    if count == FAILED:
        return _head(pieces, 0), None
    return _head(pieces, count), each_signs


def _head(pieces: ProcessPieces, count: int) -> ProcessPieces:
    return ProcessPieces(
        edges=pieces.edges[: count + 1],
        coef=pieces.coef[:count],
        basis=pieces.basis[:count],
        crossing=pieces.crossing[:count],
    )
