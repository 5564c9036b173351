"""The solution at every quantile, by parametric programming (Koenker and d'Orey 1987).

The coefficients are a step function of tau. While a basis (the p rows that are fitted exactly)
stays the same, each reduced cost is linear in tau, so its *piece* ends where the first of them
reaches 0. There, pivots to the minimiser with the highest weighted sum of fitted values, the
reverse of the usual rule for ties, find the basis that holds just above that breakpoint.

`whole_process` is the entry point. `_ProcessWalk` computes a *run* of a few dozen pieces at a time
from the rows near the fit, with the others merged as in Portnoy and Koenker (1997), and
`_walk_kernel` makes the pivots. `rank_scores` integrates the dual solution over the pieces, and
`require_feasible_process` refuses a problem that is too large.

`large.preprocessing` defines the *near* and the *far* rows, the two *globs* into which the far ones
are merged. `large.geometry` has `whiten` and `root_leverage`. `simplex.tableau` defines the
`Vertex` and the `Costs`. The `signs` are residuals as a `Vertex` holds them: FAR, a huge number,
for a basis row, and a signed value below TINY for any other zero.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qavg.core import limits
from qavg.core.arrays import Floats, Ints, Mask
from qavg.core.parallel.tasks import checkpoint
from qavg.exceptions import LimitError, SolverError
from qavg.solver.jit.compile import INT64_ZERO, floats, inline, ints, lean_kernel
from qavg.solver.jit.lean.arrays import as_lean_arrays, copy
from qavg.solver.jit.lean.ranges import below
from qavg.solver.jit.lean.workspace import Workspace, filled
from qavg.solver.large.geometry import Geometry
from qavg.solver.large.preprocessing import ProblemReducer, nearest
from qavg.solver.simplex.optimise import FLAT, ROUNDS, StartingPoint, allocate_workspace, optimise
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

# The seconds for one piece, as measured on Gaussian data. They are constants, so that every machine
# refuses the same problems.
_SECONDS_PER_ROW = 6e-10
_SECONDS_PER_CUBED_COLUMN = 5e-9
_MAX_SECONDS = 120.0
# The (pieces, p) arrays in memory at once. Each of three fields of `ProcessPieces` is held three
# times: in the runs, concatenated, and without duplicates.
_ARRAYS = 9

_FAILED = -1

_MARGIN = 1.1  # a factor on the Cauchy-Schwarz bound, for its rounding errors
# These affect only speed.
_RUN = 48  # the most pieces that are computed from one set of near rows
_FEWEST_NEAR = 128  # rows
_NEAR_PER_COLUMN = 8
_SHRINKING = 0.9  # the factor on the number of near rows, after a run that was valid throughout
_GROWTH = 1.5  # and after one of which less than half was valid


class ProcessPieces(NamedTuple):
    """m consecutive intervals of tau, on each of which one basis is optimal."""

    edges: Floats  # (m + 1,): the tau at which each begins, and that at which the last ends
    coef: Floats  # (m, p)
    basis: Ints  # (m, p)
    crossing: Floats  # (m, p): the rate in tau at which a basis row's weight passes below the fit


def whole_process(X: Floats, y: Floats, weights: Floats) -> ProcessPieces:
    """Return the pieces from tau = 0 to 1.

    The columns of the (n, p) X must be independent, and the (n,) `weights` positive.
    """
    geometry = Geometry(X)
    # `offset` shifts columns that are far from 0, for precision; `undo_offset` restores the
    # intercept.
    process = _ProcessWalk(X - geometry.offset, y, weights)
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
        coef=geometry.undo_offset(coef[is_new]),
        basis=basis[is_new],
        crossing=crossing[is_new],
    )


def rank_scores(
    pieces: ProcessPieces, weights: Floats, integral: Callable[[Floats], Floats]
) -> Floats:
    """Return the (n,) regression rank scores (Gutenbrunner and Jureckova 1992).

    A row's score is the mean of a score function over the quantiles at which the row passes below
    the fit. `integral` is that function's antiderivative. The columns must span a constant, so that
    every row passes.
    """
    shares = pieces.crossing * np.diff(integral(pieces.edges))[:, None]
    return np.asarray(np.bincount(pieces.basis.ravel(), shares.ravel(), len(weights)) / weights)


def require_feasible_process(n: int, p: int, what: str, remedy: str) -> None:
    """Raise `LimitError` if the process of an (n, p) design needs too much time or memory.

    `what` begins the message, and `remedy` ends it.
    """
    pieces = n * (1 + np.sqrt(p)) / 2  # on Gaussian data; ties make them fewer
    seconds = pieces * (_SECONDS_PER_ROW * n + _SECONDS_PER_CUBED_COLUMN * p**3)
    problem = f"{what} on {n:,} rows and {p:,} columns has about {pieces:,.0f} breakpoints, which"
    if seconds > _MAX_SECONDS:
        raise LimitError(f"{problem} would take about {seconds / 60:,.0f} minutes. {remedy}")
    limits.require_memory(_ARRAYS * pieces * p * limits.FLOAT, problem, remedy)


class _ProcessWalk:
    """Computes one run of pieces after another, and adapts the number of near rows."""

    def __init__(self, X: Floats, y: Floats, weights: Floats) -> None:
        geometry = Geometry(X)
        self._X = X
        self._y = y
        self._weights = weights
        self._reducer = ProblemReducer(geometry, y, weights)
        self._whiten = geometry.whiten
        self._root_leverage = geometry.root_leverage
        self._fewest = max(_FEWEST_NEAR, _NEAR_PER_COLUMN * X.shape[1])
        self._near_count = self._fewest
        self._signs = np.full(len(y), FAR)  # each residual's sign; below TINY, it is a zero

    def first(self) -> ProcessPieces:
        """Return the piece that begins at tau = 0, computed from all the rows."""
        problem = _problem(self._X, self._y, self._weights)
        run, signs = _walk(problem, 0.0, NO_HINT, self._signs, 1)
        if signs is None:
            raise SolverError(FAILURE)
        self._signs = signs[0]
        return run

    def after(self, last: ProcessPieces) -> ProcessPieces:
        """Return the run that follows `last`, taking more near rows until a piece is valid."""
        resid = self._reducer.resid(last.coef[-1])
        is_on_plane = (resid == 0) | (np.abs(self._signs) < TINY)
        is_on_plane[last.basis[-1]] = True
        distance = np.abs(resid) / self._root_leverage
        distance[is_on_plane] = 0.0
        while True:
            near = nearest(distance, self._near_count + int(is_on_plane.sum()) - 1)
            run = self._run(last, near, resid, distance)
            kept = len(run.coef)
            if kept == _RUN:
                self._near_count = max(int(_SHRINKING * self._near_count), self._fewest)
            elif 2 * kept < _RUN:
                self._near_count = int(_GROWTH * self._near_count)
            if kept:
                return run
            if near.all():
                raise SolverError(FAILURE)

    def _run(
        self, last: ProcessPieces, near: Mask, resid: Floats, distance: Floats
    ) -> ProcessPieces:
        """Walk on from `last` with the far rows merged; keep the pieces before one changes sign.

        `resid` has the (n,) residuals at the end of `last`, and `distance` their absolute values
        over the root of the leverage. The result may have no pieces.
        """
        rows = np.flatnonzero(near)
        problem = _problem(*self._reducer.reduce(near, resid > 0))
        basis = np.searchsorted(rows, last.basis[-1])
        known_signs = np.append(self._signs[rows], [FAR, -FAR])  # the globs above and below
        run, signs = _walk(problem, last.edges[-1], basis, known_signs, _RUN)
        if signs is None:
            return run

        moves = run.coef - last.coef[-1]
        doubtful = np.flatnonzero(~near & (distance <= self._largest_move(moves)))
        has_crossed = (moves @ self._X[doubtful].T) / resid[doubtful] >= 1
        # A piece is wrong if a far row has changed sign, or if a glob has entered its basis.
        is_wrong = has_crossed.any(axis=1) | (run.basis >= len(rows)).any(axis=1)
        kept = int(np.argmax(np.append(is_wrong, True)))
        if kept:
            self._signs[rows] = signs[kept - 1, :-2]
        run = _head(run, kept)
        return run._replace(basis=rows[run.basis])

    def _largest_move(self, moves: Floats) -> float:
        """Bound the change of any fitted value, over its root leverage, by Cauchy-Schwarz.

        `moves` has m changes of the coefficients, as (m, p). A row at a greater distance keeps its
        sign.
        """
        lengths = np.linalg.norm(np.linalg.solve(self._whiten, moves.T), axis=0)
        return _MARGIN * float(lengths.max())


class _ProcessProblem(NamedTuple):
    """A regression on n rows and p independent columns."""

    Xt: Floats  # (p, n): X, transposed
    y: Floats  # (n,)
    weights: Floats  # (n,)
    columns: Ints  # (p,): ``arange(p)``, for `RegressionData`


def _problem(X: Floats, y: Floats, weights: Floats) -> _ProcessProblem:
    """Convert a regression to the array types that the kernel takes."""
    columns = ints(np.arange(X.shape[1]))
    return _ProcessProblem(Xt=floats(X.T), y=floats(y), weights=floats(weights), columns=columns)


def _walk(
    problem: _ProcessProblem, tau: float, basis: Ints, signs: Floats, max_pieces: int
) -> tuple[ProcessPieces, Floats | None]:
    """Return up to `max_pieces` pieces from tau on, and the signs of the residuals in each.

    `basis` and the (n,) `signs` are those of the piece before; the basis is empty at tau = 0. If
    the solver fails, there are no pieces and the signs are None.
    """
    p, n = problem.Xt.shape
    pieces = ProcessPieces(
        edges=np.full(max_pieces + 1, tau),
        coef=np.zeros((max_pieces, p)),
        basis=np.empty((max_pieces, p), np.int64),
        crossing=np.empty((max_pieces, p)),
    )
    start = StartingPoint(
        round=1 if len(basis) else 0, basis=ints(basis), kept=np.ones(p, np.int64), signs=signs
    )
    signs_by_piece = np.empty((max_pieces, n))
    count = _walk_kernel(problem, start, pieces, signs_by_piece, allocate_workspace(n, p))
    if count == _FAILED:
        return _head(pieces, 0), None
    return _head(pieces, count), signs_by_piece


def _head(pieces: ProcessPieces, count: int) -> ProcessPieces:
    """Return the first `count` pieces."""
    return ProcessPieces(
        edges=pieces.edges[: count + 1],
        coef=pieces.coef[:count],
        basis=pieces.basis[:count],
        crossing=pieces.crossing[:count],
    )


@lean_kernel
def _walk_kernel(
    problem: _ProcessProblem,
    start: StartingPoint,
    pieces: ProcessPieces,
    signs: Floats,
    workspace: Workspace,
) -> int:
    """Fill in `pieces` from ``edges[0]`` on; return how many, or _FAILED.

    Their coefficients come in as zeros. The (m, n) `signs` get each piece's `Vertex.resid`, from
    which a later walk can go on. The walk ends early at tau = 1.
    """
    problem, start, pieces, signs, workspace = as_lean_arrays(
        (problem, start, pieces, signs, workspace)
    )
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
        vertex, optimal = optimise(data, costs, start, INT64_ZERO + ROUNDS, workspace)
        if not optimal or len(vertex.basis) < p:
            return _FAILED

        coefficients(vertex, data, pieces.coef[m])
        copy(signs[m], vertex.resid)
        for j in below(p):
            pieces.basis[m, j] = vertex.basis[j]
            pieces.crossing[m, j] = -vertex.tie_slope[j]
        pieces.edges[m + 1] = _next_breakpoint(vertex, costs, tau)
        if pieces.edges[m + 1] == 1.0:
            return m + 1
        # Round 1 takes the basis on trust; see `StartingPoint`.
        start = StartingPoint(
            round=INT64_ZERO + 1, basis=pieces.basis[m], kept=start.kept, signs=signs[m]
        )
    return len(pieces.coef)


@inline
def _next_breakpoint(vertex: Vertex, costs: Costs, tau: float) -> float:
    """Return the next tau at which a reduced cost reaches 0; 1 if none turns negative by then."""
    earliest = 1.0
    for j in below(len(vertex.basis)):
        row = vertex.basis[j]
        # As ``tie`` is minus the weights, `tie_slope` is also how a reduced cost moves with tau.
        rate = abs(vertex.tie_slope[j])  # at which one of the row's two reduced costs falls
        if vertex.tie_slope[j] < 0.0:
            cost = vertex.dual[j] - costs.lower[row]
        else:
            cost = costs.upper[row] - vertex.dual[j]
        rounding = FLAT * vertex.dual_scale[j]
        cost = max(cost, rounding)
        if cost - (1.0 - tau) * rate < -rounding:
            earliest = min(earliest, tau + cost / rate)
    return earliest
