"""The sample quantile partial correlation of every term, as the chosen set grows.

With r the residuals of the quantile regression on the conditioning columns, and e those of a term's
least squares regression on them (Chen and Lee 2024, section 2):

    qpcor = mean(psi(r) * e) / sqrt(tau * (1 - tau) * mean(e ** 2)),  psi(r) = tau - (r < 0)

Start at `ForwardSelection`. It keeps r, and its `ColumnResiduals` keeps e for every column, so that
a step of forward regression needs only one quantile regression. `confounders` finds the further
columns that each term is conditioned on in QPCS, their quantile partial correlation screening.
"""

from collections.abc import Iterator, Sequence
from itertools import chain
from typing import NamedTuple, Protocol

import numpy as np

from qavg.core.arrays import LEAST_POSITIVE, Floats, Ints
from qavg.core.lazy_scipy import special
from qavg.core.loss import row_loss
from qavg.core.parallel.runner import Runner
from qavg.core.parallel.tasks import checkpoint
from qavg.data.design.design import Design
from qavg.data.sparse_matrix import non_zeros
from qavg.ensemble.fits import batch_slices
from qavg.methods.screen.residuals import (
    DenseCorrelations,
    DenseResiduals,
    SparseCorrelations,
    SparseResiduals,
)
from qavg.solver.jit.compile import floats, ints
from qavg.solver.simplex.solve import NO_HINT

_MOST_CORRELATIONS = 2_000_000  # held in memory at a time: never a whole p x p matrix
_DIGITS = 11  # correlations that agree to so many digits are a tie
_LEAST_LOG_TAIL = -690  # a smaller probability has underflowed to LEAST_POSITIVE
_COPY_CORRELATION = 1 - 1e-10  # a column with a higher correlation is the same column
_UNCORRELATED = 1e-12  # a lower correlation is rounding


class ScreeningStep(NamedTuple):
    """The entry of one term into the model."""

    term: int  # its position among the design's terms
    correlation: float  # the qpcor with which it entered
    loss: float  # the total check loss once it is in, with the design's `counts` as weights
    columns: int  # the number of linearly independent columns that it adds


class PartialCorrelations(NamedTuple):
    """Each term's quantile partial correlation with the response."""

    values: Floats  # (terms,); for a term of several columns, the multiple correlation
    rank: Ints  # (terms,): the number of linearly independent columns that each would add


class ColumnResiduals(Protocol):
    """Each column's weighted least squares residuals on the intercept and the chosen columns."""

    def partial_out(self, terms: list[range]) -> int:
        """Add these ranges of columns to the chosen ones; return by how much the rank grows."""

    def project(self, columns: Ints, edges: Ints, given: Ints, psi: Floats) -> tuple[Floats, Ints]:
        """Project the scores psi on the residuals of each of m candidate terms.

        Candidate j has the columns ``columns[edges[j]:edges[j + 1]]``. The first ``given[j]`` of
        them are further conditioning columns, and the rest are the term's own. `psi` is (m, n), or
        (1, n) if all candidates share it, and is not yet weighted.

        Returns the (m,) lengths of the projections, each with the sign of its first coordinate, and
        their (m,) dimensions.
        """


class ForwardSelection:
    """A growing set of chosen terms, with the residuals of the response and of every column.

    The set begins as the terms in `start`. The response's residuals are those of a quantile
    regression, which is warm-started from the basis of the last one.
    """

    def __init__(self, design: Design, tau: float, start: Sequence[int] = ()) -> None:
        self.design = design
        self._tau = tau
        values = non_zeros(design.matrix)
        self._column_resid: ColumnResiduals = (
            DenseResiduals(design) if values is None else SparseResiduals(design, values)
        )
        self._edges = _term_edges(design)
        self._chosen = list(start)
        self._resid = design.y
        self._basis = NO_HINT
        self._column_resid.partial_out([design.terms[term].columns for term in start])
        self._refit()

    def correlations(self) -> PartialCorrelations:
        """Each term's qpcor, given the chosen terms."""
        return self._project(
            columns=np.arange(self.design.width),
            edges=self._edges,
            given=np.zeros(len(self.design.terms), np.int64),
            resid=self._resid[None],
        )

    def correlations_given(
        self, confounding: list[list[int]], runner: Runner
    ) -> PartialCorrelations:
        """Each term's qpcor, given the chosen terms and, for term t, ``confounding[t]`` too.

        Each term then needs a quantile regression of its own, so they run in parallel batches.
        """
        design = self.design
        chosen = design.columns(self._chosen)
        is_chosen = set(chosen)

        def batch(part: slice) -> PartialCorrelations:
            extra = [[c for c in columns if c not in is_chosen] for columns in confounding[part]]
            resid = self._resid_given([sorted(chosen + columns) for columns in extra])
            terms = design.terms[part]
            sets = [[*given, *term.columns] for given, term in zip(extra, terms, strict=True)]
            return self._project(
                columns=np.fromiter(chain.from_iterable(sets), np.int64),
                edges=np.cumsum([0, *map(len, sets)]),
                given=ints([len(columns) for columns in extra]),
                resid=resid,
            )

        parts = batch_slices(len(confounding), len(design), len(chosen) + len(confounding[0]))
        values, ranks = zip(*runner.map(batch, parts, "candidates"), strict=True)
        return PartialCorrelations(np.concatenate(values), np.concatenate(ranks))

    def add_in_order(self, correlations: PartialCorrelations) -> Iterator[ScreeningStep]:
        """Add terms, the strongest first, and yield a step for each.

        A term is added only when its step is asked for. One that the chosen terms already span is
        skipped, and an exact fit ends the steps.
        """
        for term in _ranking(correlations, self.design.size):
            if not self._resid.any():
                return
            checkpoint()
            added = self._column_resid.partial_out([self.design.terms[term].columns])
            if not added:
                continue
            self._chosen.append(term)
            self._refit()
            loss = float(row_loss(self._resid, self._tau) @ self.design.counts)
            yield ScreeningStep(
                term=term, correlation=correlations.values[term], loss=loss, columns=added
            )

    def _refit(self) -> None:
        """Update the residuals of the quantile regression on the chosen terms."""
        design = self.design
        columns = design.columns(self._chosen)
        if columns:
            solution = design.fit(self._tau, columns, weights=design.counts, hint=self._basis)
            self._resid = solution.resid
            self._basis = solution.basis

    def _resid_given(self, sets: list[list[int]]) -> Floats:
        """The (sets, n) residuals of the regressions on sets of columns; y for an empty set."""
        design = self.design
        # An empty set is fitted on column 0 as a placeholder, and its result is overwritten.
        solvable = [columns or [0] for columns in sets]
        resid = design.matrix.fit_subsets(
            design.y, self._tau, design.counts, solvable, "residuals", hint=self._basis
        ).rows
        resid[[not columns for columns in sets]] = design.y
        return resid

    def _project(
        self, *, columns: Ints, edges: Ints, given: Ints, resid: Floats
    ) -> PartialCorrelations:
        """Compute qpcor from the arguments of `ColumnResiduals.project`, with r in place of psi."""
        tau = self._tau
        psi = floats(tau - (resid < 0))
        lengths, rank = self._column_resid.project(columns, edges, given, psi)
        return PartialCorrelations(lengths / np.sqrt(self.design.size * tau * (1 - tau)), rank)


def confounders(design: Design, count: int) -> list[list[int]]:
    """For each term, up to `count` columns of other terms that are most correlated with it."""
    if not count:
        return [[] for _ in design.terms]
    values = non_zeros(design.matrix)
    strengths = DenseCorrelations(design) if values is None else SparseCorrelations(design, values)
    all_edges = _term_edges(design)
    p = design.width
    count = min(count, p - 1)
    step = max(_MOST_CORRELATIONS // p, 1)
    by_term = []
    for first in range(0, len(design.terms), step):
        checkpoint()
        strength = strengths.of_terms(all_edges[first : first + step + 1])
        # This drops the term itself and its copies, which would leave it nothing to explain.
        strength[strength > _COPY_CORRELATION] = 0.0
        order = np.rint(strength * 10**_DIGITS) - np.arange(p) / p  # ties: the earlier column
        strongest = np.argpartition(order, -max(count, 1))[:, p - count :]
        useful = np.take_along_axis(strength, strongest, 1) > _UNCORRELATED
        by_term += [columns[use].tolist() for columns, use in zip(strongest, useful, strict=True)]
    return by_term


def _ranking(correlations: PartialCorrelations, n: float) -> Iterator[int]:
    """Yield the terms that would add a column, the strongest first; ties go to the earlier."""
    rank = correlations.rank
    strength = np.abs(correlations.values)
    wide = rank > 1
    if wide.any():
        # More columns correlate more by chance. So a term of several gets the correlation that
        # would give a single column the same chi-squared tail probability.
        tail = special.chdtrc(rank[wide], n * strength[wide] ** 2)
        log_tail = np.log(np.maximum(tail, LEAST_POSITIVE))
        as_one_column = -special.ndtri_exp(log_tail - np.log(2)) / np.sqrt(n)
        strength[wide] = np.where(log_tail > _LEAST_LOG_TAIL, as_one_column, strength[wide])
    strength = np.where(rank > 0, strength.round(_DIGITS), -1.0)
    for _ in range(np.count_nonzero(rank)):  # mostly only the first is needed, so there is no sort
        term = int(strength.argmax())
        strength[term] = -1.0
        yield term


def _term_edges(design: Design) -> Ints:
    """The (terms + 1,) positions at which each term's columns begin, and the last one's end."""
    return ints([*(term.columns.start for term in design.terms), design.width])
