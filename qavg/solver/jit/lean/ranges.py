"""The iterators of the kernels' loops: `below` for indices, and `blocks` for blocks of them.

Both replace numba's `range`, which takes several times as long to compile.

A *block* is `LANES` (eight) consecutive entries of an array whose length is padded to a multiple of
that. `lowering` defines `compiled_as`, `emit` and `LoweredCall`, by which numba compiles them.
"""

from collections.abc import Iterator

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import models, register_model

from qavg.solver.jit.lean.lanes import BLOCK, LANES
from qavg.solver.jit.lean.lowering import LoweredCall, compiled_as, emit


class _Counter(types.SimpleIteratorType):
    """The numba type of an iterator that counts from 0 by a fixed `step`."""

    def __init__(self, yields: types.Type, step: int) -> None:
        super().__init__(f"qavg_counter_{step}", yields)
        self.step = step


@register_model(_Counter)
class _CounterModel(models.StructModel):
    """Represents a `_Counter` by a pointer to its next value, and its stop."""

    def __init__(self, manager: object, counter: _Counter) -> None:
        members = [("upcoming", types.EphemeralPointer(types.intp)), ("stop", types.intp)]
        super().__init__(manager, counter, members)


def _begin(call: LoweredCall) -> ir.Value:
    """Emit a new counter, at 0, whose stop is the call's argument."""
    upcoming = cgutils.alloca_once_value(call.builder, cgutils.intp_t(0))
    return cgutils.pack_struct(call.builder, [upcoming, call.cast(0, types.intp)])


def _next(call: LoweredCall) -> ir.Value:
    """Emit one step of a counter, which gives the count and whether that is below the stop."""
    builder = call.builder
    upcoming = builder.extract_value(call.values[0], 0)
    count = builder.load(upcoming)
    builder.store(builder.add(count, count.type(call.arg_types[0].step), flags=["nsw"]), upcoming)
    goes_on = builder.icmp_signed("<", count, builder.extract_value(call.values[0], 1))
    return cgutils.pack_struct(builder, [count, goes_on])


emit("iternext", _next, [(_Counter,)])


@compiled_as(_Counter(types.intp, 1), _begin)
def below(stop: int) -> Iterator[int]:
    """``range(stop)``."""
    return iter(range(stop))


@compiled_as(_Counter(BLOCK, LANES), _begin)
def blocks(length: int) -> Iterator[slice]:
    """The slices of `LANES` entries that cover the first `length` entries of a padded array."""
    return (slice(start, start + LANES) for start in range(0, length, LANES))
