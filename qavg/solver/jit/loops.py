"""The few loops that kernels on numba's own arrays share. `lean.loops` has those on padded ones."""

import numpy as np

from qavg.core.arrays import Floats, Ints
from qavg.solver.jit.compile import hot, inner


@inner
def filled(n: int, value: float) -> Floats:
    values = np.empty(n)
    for i in range(n):
        values[i] = value
    return values


@hot
def add(into: Floats, source: Floats, factor: float) -> None:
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
    """Positive floats sort as their bits do, and a maximum over integers vectorises."""
    return np.float64(value).view(np.int64)  # type: ignore[return-value]


@hot
def select(key: Floats, mass: Floats, order: Ints, start: int, stop: int, need: float) -> int:
    """Weighted quickselect: the place at which `mass`, summed by falling `key`, reaches `need`.

    `key` and `mass` are (n,), and `order` holds places in them.
    ``order[start:stop]`` is rearranged so that the larger keys stand before that place. The
    answer is `stop` if the whole mass falls short.
    """
    while start < stop:
        middle = (start + stop) >> 1
        chosen = order[middle]
        order[middle] = order[stop - 1]
        cut = key[chosen]
        split = start
        above = 0.0
        for place in range(start, stop - 1):
            i = order[place]
            ahead = (key[i] > cut) | ((key[i] == cut) & (i < chosen))
            order[place] = order[split]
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
