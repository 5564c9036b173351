"""Lean arrays, as the simplex kernels hold them: an address and a shape, and nothing else.

numba's own arrays carry an owner, strides and more, and allow negative indices. For kernels that
pass dozens of arrays around, compiling all that takes longer than compiling what they do.

A kernel starts by converting its arguments with `as_lean_arrays`. A lean array has one or two
dimensions, in C order, and supports only the following, where a block comes from `ranges.blocks`:

    len(a)    a[i]    a[block]    a[start:stop]    a[row]    a[row, i]    a[row, block]

There are no negative indices, and NUMBA_BOUNDSCHECK checks all but the start of a slice. The
body of a function with `compiled_as` runs only under NUMBA_DISABLE_JIT. Each private function that
takes a `LoweredCall` emits the LLVM code of one operation; see `lowering`.
"""

import operator
from typing import TypeVar

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import register_model

from qavg.core.arrays import Floats, Ints
from qavg.solver.jit.lean.lanes import BLOCK, LANES, NUMBERS, as_numbers
from qavg.solver.jit.lean.lowering import LoweredCall, ScalarModel, ScalarType, compiled_as, declare

T = TypeVar("T")
Array = TypeVar("Array", Floats, Ints)

_BYTES = 8  # of any entry, and so the only alignment that is certain
# The fields of the LLVM struct that holds a lean array.
_DATA = 0
_LENGTH = 1
_WIDTH = 2  # only with two dimensions


class _ArrayType(ScalarType):
    """The numba type of a lean array of float64 or int64."""

    def __init__(self, dtype: types.Type, ndim: int) -> None:
        entry = ir.DoubleType() if dtype == types.float64 else ir.IntType(64)
        fields = [entry.as_pointer()] + [cgutils.intp_t] * ndim
        super().__init__(f"{dtype}_{ndim}d", ir.LiteralStructType(fields))
        self.dtype = dtype
        self.ndim = ndim


register_model(_ArrayType)(ScalarModel)


def _lean_type(original: types.Type) -> types.Type | None:
    """The type with each array in it replaced by a lean one; None for an array not in C order."""
    if isinstance(original, types.Array):
        return _ArrayType(original.dtype, original.ndim) if original.layout == "C" else None
    if isinstance(original, types.BaseTuple):
        named = original.instance_class if isinstance(original, types.BaseNamedTuple) else None
        return types.BaseTuple.from_types(list(map(_lean_type, original)), named)
    return original


def _as_lean_arrays(call: LoweredCall) -> ir.Value:
    builder = call.builder

    def convert(original: types.Type, value: ir.Value) -> ir.Value:
        if isinstance(original, types.Array):
            array = call.context.make_array(original)(call.context, builder, value)
            shape = cgutils.unpack_tuple(builder, array.shape)
            return cgutils.pack_struct(builder, [array.data, *shape])
        if isinstance(original, types.BaseTuple):
            fields = map(convert, original, cgutils.unpack_tuple(builder, value, len(original)))
            return call.context.make_tuple(builder, _lean_type(original), list(fields))
        return value

    return convert(call.arg_types[0], call.values[0])


@compiled_as(_lean_type, _as_lean_arrays)
def as_lean_arrays(arrays: T) -> T:
    """Convert an array, or all the arrays in a nested tuple, to lean arrays on the same memory."""
    return arrays


def _field(call: LoweredCall, arg: int, field: int) -> ir.Value:
    """One field of the struct that is the call's argument number `arg`."""
    return call.builder.extract_value(call.values[arg], field)


def _check_bounds(call: LoweredCall, index: ir.Value, field: int, beyond: int = 0) -> None:
    """Under NUMBA_BOUNDSCHECK, check ``index + beyond`` against the array's length or width."""
    if call.context.enable_boundscheck:
        last = call.builder.add(index, index.type(beyond))
        cgutils.do_boundscheck(call.context, call.builder, last, _field(call, 0, field))


def _row(call: LoweredCall, row: ir.Value) -> ir.Value:
    """The address of a row, or of an entry if there is one dimension."""
    builder = call.builder
    offset = row if call.arg_types[0].ndim == 1 else builder.mul(row, _field(call, 0, _WIDTH))
    return builder.gep(_field(call, 0, _DATA), [offset], inbounds=True)


def _address(call: LoweredCall) -> ir.Value:
    """The address of the entry, block or row that the call's second argument indexes."""
    builder = call.builder
    index_type = call.arg_types[1]
    index = call.values[1]
    field = _LENGTH
    if isinstance(index_type, types.BaseTuple):
        row = builder.extract_value(index, 0)
        _check_bounds(call, row, _LENGTH)
        index_type = index_type[1]
        index = builder.extract_value(index, 1)
        field = _WIDTH
        address = builder.gep(_row(call, row), [index], inbounds=True)
    else:
        address = _row(call, index)
    if index_type != BLOCK:
        _check_bounds(call, index, field)
        return address
    _check_bounds(call, index, field, LANES - 1)
    return builder.bitcast(address, NUMBERS.value_type.as_pointer())


def _is_integer(index: types.Type) -> bool:
    return bool(types.unliteral(index) == types.intp)


def _item_type(array: types.Type, index: types.Type) -> types.Type | None:
    """The type of ``array[index]``; None if that is not an operation on lean arrays."""
    if not isinstance(array, _ArrayType):
        return None
    if index == types.slice2_type:
        return array
    if array.ndim == 2:
        if _is_integer(index):
            return _ArrayType(array.dtype, 1)
        if not isinstance(index, types.BaseTuple) or not _is_integer(index[0]):
            return None
        index = index[1]
    if index == BLOCK:
        return NUMBERS
    return array.dtype if _is_integer(index) else None


def _slice(call: LoweredCall) -> ir.Value:
    """Emit ``array[start:stop]``. Only `start` may be left out, and neither end is clipped."""
    builder = call.builder
    start = _field(call, 1, 0)
    stop = _field(call, 1, 1)
    if call.context.enable_boundscheck:
        past = builder.add(_field(call, 0, _LENGTH), stop.type(1))
        cgutils.do_boundscheck(call.context, builder, stop, past)
    moved = builder.insert_value(call.values[0], _row(call, start), _DATA)
    return builder.insert_value(moved, builder.sub(stop, start), _LENGTH)


def _get(call: LoweredCall) -> ir.Value:
    if call.arg_types[1] == types.slice2_type:
        return _slice(call)
    if isinstance(call.returns, _ArrayType):
        return cgutils.pack_struct(call.builder, [_address(call), _field(call, 0, _WIDTH)])
    return call.builder.load(_address(call), align=_BYTES)


def _set_type(array: types.Type, index: types.Type, value: types.Type) -> types.Type | None:
    """The type of ``array[index] = value``. Only an entry or a block can be assigned."""
    item = _item_type(array, index)
    return None if item is None or isinstance(item, _ArrayType) else types.none


def _set(call: LoweredCall) -> None:
    item = _item_type(call.arg_types[0], call.arg_types[1])
    value = as_numbers(call, 2) if item == NUMBERS else call.cast(2, item)
    call.builder.store(value, _address(call), align=_BYTES)


declare(operator.getitem, _item_type, _get, [(_ArrayType, types.Any)])
declare(operator.setitem, _set_type, _set, [(_ArrayType, types.Any, types.Any)])
declare(
    len,
    lambda array: types.intp if isinstance(array, _ArrayType) else None,
    lambda call: _field(call, 0, _LENGTH),
    [(_ArrayType,)],
)


def _column(call: LoweredCall) -> ir.Value:
    builder = call.builder
    _, first, index = call.values
    length = _field(call, 0, _LENGTH)
    _check_bounds(call, index, _WIDTH)
    numbers = NUMBERS.value_type(None)
    for lane in range(LANES):
        row = builder.add(first, first.type(lane))
        with_row = builder.icmp_signed("<", row, length)
        before = builder.block
        with builder.if_then(with_row):
            entry = builder.load(builder.gep(_row(call, row), [index], inbounds=True))
            more = builder.insert_element(numbers, entry, cgutils.int32_t(lane))
            inside = builder.block
        joined = builder.phi(numbers.type)
        joined.add_incoming(numbers, before)
        joined.add_incoming(more, inside)
        numbers = joined
    return numbers


@compiled_as(NUMBERS, _column)
def column(table: Floats, rows: slice, index: int) -> Floats:
    """``table[rows, index]`` for a block of rows, with zeros beyond the table's last row."""
    entries = table[rows, index]
    return np.pad(entries, (0, LANES - len(entries)))


def _check_index(call: LoweredCall) -> None:
    cgutils.do_boundscheck(call.context, call.builder, call.values[1], _field(call, 0, _LENGTH))


@compiled_as(types.none, _check_index)
def check_index(values: Floats, index: int) -> None:
    """Raise an IndexError if the index is out of bounds, with or without NUMBA_BOUNDSCHECK."""
    if not 0 <= index < len(values):
        raise IndexError("index is out of bounds")


def _copy(call: LoweredCall) -> None:
    builder = call.builder
    capacity = _field(call, 0, _LENGTH)
    available = _field(call, 1, _LENGTH)
    count = builder.select(builder.icmp_signed("<", capacity, available), capacity, available)
    cgutils.raw_memmove(builder, _field(call, 0, _DATA), _field(call, 1, _DATA), count, _BYTES)


@compiled_as(types.none, _copy)
def copy(into: Array, source: Array) -> None:
    """Copy between one-dimensional arrays, as many entries as the shorter one has."""
    count = min(len(into), len(source))
    into[:count] = source[:count]


def _as_ints(call: LoweredCall) -> ir.Value:
    data = call.builder.bitcast(_field(call, 0, _DATA), ir.IntType(64).as_pointer())
    return cgutils.pack_struct(call.builder, [data, _field(call, 0, _LENGTH)])


@compiled_as(_ArrayType(types.int64, 1), _as_ints)
def as_ints(values: Floats) -> Ints:
    """View the same memory as integers."""
    return values.view(np.int64)


def _as_table(call: LoweredCall) -> ir.Value:
    return cgutils.pack_struct(call.builder, [_field(call, 0, _DATA), *call.values[1:]])


@compiled_as(_ArrayType(types.float64, 2), _as_table)
def as_table(values: Floats, rows: int, width: int) -> Floats:
    """View the first ``rows * width`` values as a (rows, width) array."""
    return values[: rows * width].reshape(rows, width)
