"""Forward selection by quantile partial correlation (Chen and Lee; Ma, Li and Tsai 2017)."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np
from scipy.special import chdtrc, ndtri_exp

from qavg.core.arrays import Floats, Ints
from qavg.core.loss import row_loss
from qavg.core.parallel.piece import checkpoint
from qavg.core.parallel.runner import Runner
from qavg.data.design import Design
from qavg.ensemble.fits import pieces
from qavg.solver import least_squares
from qavg.solver.compile import floats, ints
from qavg.solver.fit import fit
from qavg.solver.simplex import NO_HINT, solve_subsets

_OWN = 1e-8  # a column with less than this share of its length left is already spanned


@dataclass(frozen=True)
class Step:
    term: int
    correlation: float
    loss: float  # of the model so far, with the design's `counts` as weights
    columns: int  # that this term adds to the rank


class Forward:
    """A growing set of terms, with every column kept orthogonal to it."""

    def __init__(self, design: Design, tau: float, start: Sequence[int] = ()) -> None:
        self.design, self.tau, self.root = design, tau, np.sqrt(design.counts)
        design.require_copies(1, "Screening")
        Z = np.array(design.X.T, order="C")
        if design.intercept:
            Z -= Z[:, :1].copy()  # so that a constant column is exactly zero
            Z -= (Z @ design.counts / design.size)[:, None]
        Z *= self.root
        Z /= np.maximum(np.sqrt(np.einsum("ji,ji->j", Z, Z)), 1e-300)[:, None]
        self.Z, self.chosen, self.hint = Z, list(start), NO_HINT
        self.starts = ints([term.columns.start for term in design.terms] + [len(Z)])
        for term in start:
            self._partial_out(term)
        self._refit()

    def _partial_out(self, term: int) -> int:
        added = 0
        for c in self.design.terms[term].columns:
            if (length := np.linalg.norm(self.Z[c])) > _OWN:
                unit, added = self.Z[c] / length, added + 1
                for first in range(0, len(self.Z), 256):  # in blocks that stay in the cache
                    block = self.Z[first : first + 256]
                    block -= np.outer(block @ unit, unit)
        return added

    def _refit(self) -> None:
        design, columns = self.design, self.design.columns(self.chosen)
        self.resid = design.y
        if columns:
            solution = fit(design.X.T[columns].T, design.y, self.tau, design.counts, self.hint)
            self.resid, self.hint = solution.resid, solution.basis

    def add(self, term: int, correlation: float) -> Step | None:
        """Add a term, unless the chosen ones already span it."""
        checkpoint()
        if not (added := self._partial_out(term)):
            return None
        self.chosen.append(term)
        self._refit()
        return Step(term, correlation, row_loss(self.resid, self.tau) @ self.design.counts, added)

    def _project(
        self, columns: Ints, edges: Ints, given: Ints, resid: Floats
    ) -> tuple[Floats, Ints]:
        scores = floats((self.tau - (resid < 0)) * self.root)
        out, rank = np.empty(len(given)), np.empty(len(given), np.int64)
        least_squares.project(self.Z, ints(columns), ints(edges), ints(given), scores, out, rank)
        return out / np.sqrt(self.design.size * self.tau * (1 - self.tau)), rank

    def correlations(self) -> tuple[Floats, Ints]:
        """Each term's partial correlation given the chosen ones, and the columns it would add."""
        none = np.zeros(len(self.starts) - 1, np.int64)
        return self._project(np.arange(len(self.Z)), self.starts, none, self.resid[None])

    def correlations_given(self, others: list[list[int]], runner: Runner) -> tuple[Floats, Ints]:
        """The same, with term t also conditioned on the columns ``others[t]``."""
        design, base = self.design, self.design.columns(self.chosen)
        inside = set(base)

        def piece(part: slice) -> tuple[Floats, Ints]:
            extra = [[c for c in columns if c not in inside] for columns in others[part]]
            subsets = [sorted(base + columns) or [0] for columns in extra]
            resid = solve_subsets(
                design.X, design.y, self.tau, design.counts, subsets, "residuals", hint=self.hint
            ).rows
            resid[[not base and not columns for columns in extra]] = design.y
            sets = [[*e, *term.columns] for e, term in zip(extra, design.terms[part], strict=True)]
            edges, given = np.cumsum([0, *map(len, sets)]), [len(columns) for columns in extra]
            return self._project(np.fromiter(chain(*sets), np.int64), edges, ints(given), resid)

        parts = pieces(len(others), len(design), len(base) + len(others[0]))
        values, ranks = zip(*runner.map(piece, parts, "candidates"), strict=True)
        return np.concatenate(values), np.concatenate(ranks)

    def ranking(self, correlation: Floats, rank: Ints) -> Iterator[int]:
        """The terms that add something, strongest first; ties go to the earlier term."""
        strength = np.abs(correlation)
        if (wide := rank > 1).any():
            # More columns correlate more by chance, so compare tail probabilities.
            n = self.design.size
            tail = np.log(np.maximum(chdtrc(rank[wide], n * strength[wide] ** 2), 1e-300))
            equal = -ndtri_exp(tail - np.log(2)) / np.sqrt(n)
            strength[wide] = np.where(tail > -690, equal, strength[wide])
        strength = np.where(rank > 0, strength.round(11), -1.0)
        while len(strength) and strength[term := int(strength.argmax())] >= 0:
            strength[term] = -1.0
            yield term


def qpcfr(forward: Forward) -> Iterator[Step]:
    """Add the term with the largest partial correlation given those chosen, again and again."""
    while step := next(_steps(forward, *forward.correlations()), None):
        yield step


def qpcs(forward: Forward, neighbours: int, refresh: int, runner: Runner) -> Iterator[Step]:
    """Also condition each term on its most correlated ones; rank anew only `refresh` times."""
    others = _confounders(forward.design, neighbours)
    for _ in range(refresh if others else 0):
        if step := next(_steps(forward, *forward.correlations_given(others, runner)), None):
            yield step
    if others:
        yield from _steps(forward, *forward.correlations_given(others, runner))


def _steps(forward: Forward, correlation: Floats, rank: Ints) -> Iterator[Step]:
    for term in forward.ranking(correlation, rank):
        if forward.resid.any() and (step := forward.add(term, correlation[term])):
            yield step


def _confounders(design: Design, count: int) -> list[list[int]]:
    """For each term, the `count` columns of other terms that are most correlated with it."""
    forward = Forward(design, 0.5)
    Z, starts, found = forward.Z, forward.starts, []
    count, step = min(count, len(Z) - 1), max(2_000_000 // len(Z), 1)
    for first in range(0, len(design.terms), step):  # never a whole p x p matrix
        checkpoint()
        edges = starts[first : first + step + 1]
        near = np.abs(Z[edges[0] : edges[-1]] @ Z.T)
        if len(near) > len(edges) - 1:
            near = np.maximum.reduceat(near, edges[:-1] - edges[0])
        # This drops the term itself and its copies, which would leave it nothing to explain.
        near[near > 1 - 1e-10] = 0.0
        top = np.argpartition(near, -max(count, 1))[:, len(Z) - count :]
        useful = np.take_along_axis(near, top, 1) > 1e-12
        found += [columns[use].tolist() for columns, use in zip(top, useful, strict=True)]
    return found
