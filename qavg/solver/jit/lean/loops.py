"""The loops on padded arrays that the simplex kernels share.

`combine` and `add_terms` form linear combinations of the rows of a two-dimensional array, or table,
four rows in a pass. `argmax` finds a maximum. Their building blocks, `four_terms` and `RunningMax`,
are public so that `pivot` can do both in a single pass.

A *padded* array has a whole number of *blocks* of eight numbers, and a *lane* is one position in a
block; see `qavg.solver.jit.lean`.
"""

from typing import NamedTuple

from qavg.core.arrays import LEAST_POSITIVE, Floats, Ints
from qavg.solver.jit.compile import INT64_ZERO, inline, lean
from qavg.solver.jit.lean.lanes import broadcast, indices, largest, total, where
from qavg.solver.jit.lean.ranges import blocks

FOUR = 4  # rows of a table that are added in one pass, which saves most writes to memory
_BELOW_ANY = -1e300


class LinearCombination(NamedTuple):
    """The sum over t of ``factors[t] * table[rows[t]]``, for a table that is given separately."""

    rows: Ints
    factors: Floats


class FourTerms(NamedTuple):
    """Four terms of a linear combination, with the table's rows looked up."""

    factors: tuple[float, float, float, float]
    rows: tuple[Floats, Floats, Floats, Floats]


@inline
def _term(table: Floats, terms: LinearCombination, t: int, count: int) -> tuple[float, Floats]:
    """The factor and the row of term t. From `count` on, the factor is 0."""
    is_beyond = t >= count
    t = count - 1 if is_beyond else t
    return 0.0 if is_beyond else terms.factors[t], table[terms.rows[t]]


@inline
def four_terms(table: Floats, terms: LinearCombination, t: int, count: int) -> FourTerms:
    """Look up the terms t to t + 3. Those from `count` on get a factor of 0."""
    a, first = _term(table, terms, t, count)
    b, second = _term(table, terms, t + 1, count)
    c, third = _term(table, terms, t + 2, count)
    d, fourth = _term(table, terms, t + 3, count)
    return FourTerms(factors=(a, b, c, d), rows=(first, second, third, fourth))


@inline
def plus_four(start: Floats, terms: FourTerms, block: slice) -> Floats:
    """One block of `start` plus the four terms."""
    a, b, c, d = terms.factors
    first, second, third, fourth = terms.rows
    return (
        start[block] + a * first[block] + b * second[block] + c * third[block] + d * fourth[block]
    )


@inline
def combine(
    into: Floats, start: Floats, table: Floats, terms: LinearCombination, count: int
) -> None:
    """Set `into` to `start` plus the first `count` terms, added in their order.

    Without any terms, nothing is set.
    """
    t = INT64_ZERO
    while t < count:
        four = four_terms(table, terms, t, count)
        for block in blocks(len(into)):
            into[block] = plus_four(start, four, block)
        start = into
        t += FOUR


@lean
def add_terms(table: Floats, target: int, terms: LinearCombination, count: int) -> None:
    """Add the first `count` terms to one row of their table."""
    combine(table[target], table[target], table, terms, count)


@inline
def divide(values: Floats, divisor: float) -> None:
    for block in blocks(len(values)):
        values[block] /= divisor


@inline
def dot(one: Floats, other: Floats) -> float:
    sums = broadcast(0.0)
    for block in blocks(len(one)):
        sums += one[block] * other[block]
    return total(sums)


class RunningMax(NamedTuple):
    """For each lane, the largest value in the blocks so far, and the last index that had it."""

    values: Floats
    indices: Floats


@inline
def start_max() -> RunningMax:
    """A running maximum that any positive value exceeds."""
    return RunningMax(values=broadcast(LEAST_POSITIVE), indices=broadcast(-1.0))


@inline
def update_max(running: RunningMax, values: Floats, block: slice) -> RunningMax:
    """Take one more block, which holds these values, into a running maximum."""
    return RunningMax(
        values=where(values > running.values, values, running.values),
        indices=where(values >= running.values, indices(block), running.indices),
    )


@inline
def index_of_max(running: RunningMax) -> int:
    """The last index of the largest value in any lane, or -1 if none was positive."""
    is_largest = running.values == largest(running.values)
    return int(largest(where(is_largest, running.indices, _BELOW_ANY)))


@inline
def argmax(values: Floats) -> int:
    """The last index of the largest value, or -1 if none is positive."""
    running = start_max()
    for block in blocks(len(values)):
        running = update_max(running, values[block], block)
    return index_of_max(running)
