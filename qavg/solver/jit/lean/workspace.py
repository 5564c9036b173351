"""The memory of a kernel, or compiled function: one array, from which it takes all its own.

So a kernel neither allocates nor counts references. The workspace is a stack: to free arrays, save
``workspace.used[0]`` before taking them, and set it back afterwards. Each array is padded to whole
blocks of `LANES` (eight) numbers, and its `len` includes the padding unless stated otherwise.
"""

from typing import NamedTuple

import numpy as np

from qavg.core.arrays import Floats, Ints
from qavg.solver.jit.compile import inline, lean
from qavg.solver.jit.lean.arrays import as_ints, as_table, check_index
from qavg.solver.jit.lean.lanes import LANES
from qavg.solver.jit.lean.ranges import blocks


class Workspace(NamedTuple):
    values: Floats
    used: Ints  # (1,): the index of the first free entry of `values`


def make_workspace(size: int) -> Workspace:
    """Allocate for `size` numbers. Blocks start on a cache line, where they are read fastest."""
    values = np.empty(size + LANES)
    skipped = -(values.ctypes.data // values.itemsize) % LANES
    return Workspace(values=values, used=np.array([skipped], np.int64))


@inline
def padded(n: int) -> int:
    """Round n up to a multiple of `LANES`."""
    return (n + LANES - 1) & -LANES


@lean
def _take(workspace: Workspace, size: int) -> Floats:
    """Take an uninitialised padded array; raise an IndexError if the workspace is too small."""
    start = workspace.used[0]
    stop = start + padded(size)
    check_index(workspace.values, stop)
    workspace.used[0] = stop
    return workspace.values[start:stop]


@lean
def filled(workspace: Workspace, n: int, value: float) -> Floats:
    """Take an array of n entries, and set them and the padding to `value`."""
    values = _take(workspace, n)
    for block in blocks(len(values)):
        values[block] = value
    return values


@inline
def zero_ints(workspace: Workspace, n: int) -> Ints:
    """Take an array of exactly n integer zeros, whose `len` includes no padding."""
    return as_ints(filled(workspace, n, 0.0))[:n]


@inline
def unset_table(workspace: Workspace, rows: int, width: int) -> Floats:
    """Take an uninitialised (rows, width) array, each of whose rows is padded."""
    return as_table(_take(workspace, rows * padded(width)), rows, padded(width))
