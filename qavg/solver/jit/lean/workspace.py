"""The memory of a kernel: one array from Python, which it hands out piece by piece.

So a kernel neither allocates nor counts references. Each piece is padded to whole blocks.
"""

from typing import NamedTuple

import numpy as np

from qavg.core.arrays import Floats, Ints
from qavg.solver.jit.compile import inline, lean
from qavg.solver.jit.lean.arrays import as_ints, as_table, check_place
from qavg.solver.jit.lean.lanes import LANES
from qavg.solver.jit.lean.ranges import blocks


class Workspace(NamedTuple):
    values: Floats
    used: Ints  # (1,): setting it back frees all that was taken since


def make_workspace(size: int) -> Workspace:
    """For so many numbers. Blocks start on a line of the cache, where they are read the fastest."""
    values = np.empty(size + LANES)
    skipped = -(values.ctypes.data // values.itemsize) % LANES
    return Workspace(values=values, used=np.array([skipped], np.int64))


@inline
def padded(n: int) -> int:
    return (n + LANES - 1) & -LANES


@lean
def _take(workspace: Workspace, size: int) -> Floats:
    start = workspace.used[0]
    stop = start + padded(size)
    check_place(workspace.values, stop)
    workspace.used[0] = stop
    return workspace.values[start:stop]


@lean
def filled(workspace: Workspace, n: int, value: float) -> Floats:
    """The padding has the value too."""
    values = _take(workspace, n)
    for block in blocks(len(values)):
        values[block] = value
    return values


@inline
def zero_ints(workspace: Workspace, n: int) -> Ints:
    """Exactly n, without padding."""
    return as_ints(filled(workspace, n, 0.0))[:n]


@inline
def unset_table(workspace: Workspace, rows: int, width: int) -> Floats:
    """Each row is padded."""
    return as_table(_take(workspace, rows * padded(width)), rows, padded(width))
