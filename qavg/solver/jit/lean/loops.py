"""The loops that the simplex kernels share. Their arrays are padded."""

from typing import NamedTuple

from qavg.core.arrays import LEAST_POSITIVE, Floats, Ints
from qavg.solver.jit.compile import NIL, inline, lean
from qavg.solver.jit.lean.lanes import each, largest, places, total, where
from qavg.solver.jit.lean.ranges import blocks

FOUR = 4  # rows of a table in one pass, which saves most of the stores
_BELOW_ANY = -1e300


class LinearCombination(NamedTuple):
    """Some rows of a table, each with a factor."""

    rows: Ints
    factors: Floats


class FourTerms(NamedTuple):
    """What one pass adds up."""

    factors: tuple[float, float, float, float]
    rows: tuple[Floats, Floats, Floats, Floats]


@inline
def _term(table: Floats, terms: LinearCombination, t: int, count: int) -> tuple[float, Floats]:
    is_beyond = t >= count
    t = count - 1 if is_beyond else t
    return 0.0 if is_beyond else terms.factors[t], table[terms.rows[t]]


@inline
def four_terms(table: Floats, terms: LinearCombination, t: int, count: int) -> FourTerms:
    """From the t-th on. Any beyond the first `count` add nothing."""
    a, first = _term(table, terms, t, count)
    b, second = _term(table, terms, t + 1, count)
    c, third = _term(table, terms, t + 2, count)
    d, fourth = _term(table, terms, t + 3, count)
    return FourTerms(factors=(a, b, c, d), rows=(first, second, third, fourth))


@inline
def plus_four(start: Floats, terms: FourTerms, block: slice) -> Floats:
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
    t = NIL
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
    sums = each(0.0)
    for block in blocks(len(one)):
        sums += one[block] * other[block]
    return total(sums)


@inline
def place_of_largest(values: Floats, their_places: Floats) -> float:
    """In one block. Of equal values, the one with the highest place."""
    return largest(where(values == largest(values), their_places, _BELOW_ANY))


class RunningMax(NamedTuple):
    """In each lane, the largest value of the blocks so far, and its last place."""

    values: Floats
    places: Floats


@inline
def no_leader() -> RunningMax:
    return RunningMax(values=each(LEAST_POSITIVE), places=each(-1.0))


@inline
def challenged(leader: RunningMax, values: Floats, block: slice) -> RunningMax:
    """With one more block, which holds these values."""
    return RunningMax(
        values=where(values > leader.values, values, leader.values),
        places=where(values >= leader.values, places(block), leader.places),
    )


@inline
def winner(leader: RunningMax) -> int:
    """The last place of the largest value, or -1 if none was positive."""
    return int(place_of_largest(leader.values, leader.places))


@inline
def argmax(values: Floats) -> int:
    """The last place of the largest value, or -1 if none is positive."""
    leader = no_leader()
    for block in blocks(len(values)):
        leader = challenged(leader, values[block], block)
    return winner(leader)
