"""Small loops that kernels share, on numba's own one-dimensional arrays.

They stand in for numpy's functions and array expressions, which take numba longer to compile.
`lean.loops` has the counterparts for padded arrays. The weighted `quickselect` here serves both
kinds of array. For kernels, and the decorators `inner` and `hot`, see `compile`.
"""

import numpy as np

from qavg.core.arrays import Floats, Ints
from qavg.solver.jit.compile import hot, inner


@inner
def filled(n: int, value: float) -> Floats:
    """``np.full(n, value)``."""
    values = np.empty(n)
    for i in range(n):
        values[i] = value
    return values


@hot
def add(into: Floats, source: Floats, factor: float) -> None:
    """``into += factor * source``."""
    for i in range(len(into)):
        into[i] += factor * source[i]


@hot
def copy(into: Floats, source: Floats) -> None:
    for i in range(len(into)):
        into[i] = source[i]


@hot
def divide(into: Floats, divisor: float) -> None:
    for i in range(len(into)):
        into[i] /= divisor


@hot
def dot(one: Floats, other: Floats) -> float:
    total = 0.0
    for i in range(len(one)):
        total += one[i] * other[i]
    return total


@hot
def bits(value: float) -> int:
    """A float's bits as an integer. Positive floats sort alike, and integer maxima vectorise."""
    return np.float64(value).view(np.int64)  # type: ignore[return-value]


@hot
def quickselect(key: Floats, mass: Floats, order: Ints, start: int, stop: int, need: float) -> int:
    """Weighted quickselect: find where `mass`, summed by descending `key`, first reaches `need`.

    `key` and `mass` are (n,), and ``order[start:stop]`` holds the indices to select among. Returns
    a position in `order`, or `stop` if the whole mass falls short. `order` is rearranged so that
    the larger keys stand before that position. Of equal keys, the lower index comes first.
    """
    while start < stop:
        middle = (start + stop) >> 1
        chosen = order[middle]
        order[middle] = order[stop - 1]
        pivot_key = key[chosen]
        split = start
        above = 0.0
        for position in range(start, stop - 1):
            i = order[position]
            ahead = (key[i] > pivot_key) | ((key[i] == pivot_key) & (i < chosen))
            order[position] = order[split]
            order[split] = i
            split += ahead
            above += mass[i] * ahead
        order[stop - 1] = order[split]
        order[split] = chosen
        if above >= need:
            stop = split
        elif above + mass[chosen] >= need:
            return split
        else:
            start = split + 1
            need = need - above - mass[chosen]
    return start
