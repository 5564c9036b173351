"""Arrays as the simplex kernels hold them: an address and a shape, and nothing else.

numba's own arrays carry an owner, strides and more, and allow negative places. For kernels that
pass dozens of arrays around, compiling all that takes longer than compiling what they do.

A span has one or two dimensions, in C's order. It takes `len`, and is indexed by a place or a block
of `lanes`, after the row if it has rows. Its first dimension can be sliced. Nothing counts from the
end, and NUMBA_BOUNDSCHECK checks every index.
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
_DATA = 0
_LENGTH = 1
_WIDTH = 2


class _ArrayType(ScalarType):
    def __init__(self, dtype: types.Type, ndim: int) -> None:
        entry = ir.DoubleType() if dtype == types.float64 else ir.IntType(64)
        fields = [entry.as_pointer()] + [cgutils.intp_t] * ndim
        super().__init__(f"{dtype}_{ndim}d", ir.LiteralStructType(fields))
        self.dtype = dtype
        self.ndim = ndim


register_model(_ArrayType)(ScalarModel)


def _lean_type(given: types.Type) -> types.Type | None:
    if isinstance(given, types.Array):
        return _ArrayType(given.dtype, given.ndim) if given.layout == "C" else None
    if isinstance(given, types.BaseTuple):
        named = given.instance_class if isinstance(given, types.BaseNamedTuple) else None
        return types.BaseTuple.from_types(list(map(_lean_type, given)), named)
    return given


def _as_spans(call: LoweredCall) -> ir.Value:
    builder = call.builder

    def convert(given: types.Type, value: ir.Value) -> ir.Value:
        if isinstance(given, types.Array):
            array = call.context.make_array(given)(call.context, builder, value)
            shape = cgutils.unpack_tuple(builder, array.shape)
            return cgutils.pack_struct(builder, [array.data, *shape])
        if isinstance(given, types.BaseTuple):
            fields = map(convert, given, cgutils.unpack_tuple(builder, value, len(given)))
            return call.context.make_tuple(builder, _lean_type(given), list(fields))
        return value

    return convert(call.kinds[0], call.values[0])


@compiled_as(_lean_type, _as_spans)
def as_spans(arrays: T) -> T:
    """An array, or a tuple with arrays in it, as a kernel got it from Python."""
    return arrays


def _field(call: LoweredCall, place: int, field: int) -> ir.Value:
    return call.builder.extract_value(call.values[place], field)


def _check(call: LoweredCall, index: ir.Value, field: int, beyond: int = 0) -> None:
    """That the place so far `beyond` the index is within the span's length or width."""
    if call.context.enable_boundscheck:
        last = call.builder.add(index, index.type(beyond))
        cgutils.do_boundscheck(call.context, call.builder, last, _field(call, 0, field))


def _row(call: LoweredCall, row: ir.Value) -> ir.Value:
    """The address of a row, or of an entry if there is one dimension."""
    builder = call.builder
    offset = row if call.kinds[0].ndim == 1 else builder.mul(row, _field(call, 0, _WIDTH))
    return builder.gep(_field(call, 0, _DATA), [offset], inbounds=True)


def _address(call: LoweredCall) -> ir.Value:
    """Of the entry, block or row that the second argument names."""
    builder = call.builder
    index_type = call.kinds[1]
    index = call.values[1]
    field = _LENGTH
    if isinstance(index_type, types.BaseTuple):
        row = builder.extract_value(index, 0)
        _check(call, row, _LENGTH)
        index_type = index_type[1]
        index = builder.extract_value(index, 1)
        field = _WIDTH
        address = builder.gep(_row(call, row), [index], inbounds=True)
    else:
        address = _row(call, index)
    if index_type != BLOCK:
        _check(call, index, field)
        return address
    _check(call, index, field, LANES - 1)
    return builder.bitcast(address, NUMBERS.value_type.as_pointer())


def _is_place(index: types.Type) -> bool:
    return bool(types.unliteral(index) == types.intp)


def _item_type(span: types.Type, index: types.Type) -> types.Type | None:
    if not isinstance(span, _ArrayType):
        return None
    if index == types.slice2_type:
        return span
    if span.ndim == 2:
        if _is_place(index):
            return _ArrayType(span.dtype, 1)
        if not isinstance(index, types.BaseTuple) or not _is_place(index[0]):
            return None
        index = index[1]
    if index == BLOCK:
        return NUMBERS
    return span.dtype if _is_place(index) else None


def _slice(call: LoweredCall) -> ir.Value:
    """Both ends must be given or the start left out, and neither may lie beyond the span."""
    builder = call.builder
    start = _field(call, 1, 0)
    stop = _field(call, 1, 1)
    if call.context.enable_boundscheck:
        past = builder.add(_field(call, 0, _LENGTH), stop.type(1))
        cgutils.do_boundscheck(call.context, builder, stop, past)
    moved = builder.insert_value(call.values[0], _row(call, start), _DATA)
    return builder.insert_value(moved, builder.sub(stop, start), _LENGTH)


def _get(call: LoweredCall) -> ir.Value:
    if call.kinds[1] == types.slice2_type:
        return _slice(call)
    if isinstance(call.returns, _ArrayType):
        return cgutils.pack_struct(call.builder, [_address(call), _field(call, 0, _WIDTH)])
    return call.builder.load(_address(call), align=_BYTES)


def _set_type(span: types.Type, index: types.Type, value: types.Type) -> types.Type | None:
    item = _item_type(span, index)
    return None if item is None or isinstance(item, _ArrayType) else types.none


def _set(call: LoweredCall) -> None:
    item = _item_type(call.kinds[0], call.kinds[1])
    value = as_numbers(call, 2) if item == NUMBERS else call.cast(2, item)
    call.builder.store(value, _address(call), align=_BYTES)


declare(operator.getitem, _item_type, _get, [(_ArrayType, types.Any)])
declare(operator.setitem, _set_type, _set, [(_ArrayType, types.Any, types.Any)])
declare(
    len,
    lambda span: types.intp if isinstance(span, _ArrayType) else None,
    lambda call: _field(call, 0, _LENGTH),
    [(_ArrayType,)],
)


def _column(call: LoweredCall) -> ir.Value:
    builder = call.builder
    _, first, place = call.values
    length = _field(call, 0, _LENGTH)
    _check(call, place, _WIDTH)
    numbers = NUMBERS.value_type(None)
    for lane in range(LANES):
        row = builder.add(first, first.type(lane))
        with_row = builder.icmp_signed("<", row, length)
        before = builder.block
        with builder.if_then(with_row):
            entry = builder.load(builder.gep(_row(call, row), [place], inbounds=True))
            more = builder.insert_element(numbers, entry, cgutils.int32_t(lane))
            inside = builder.block
        joined = builder.phi(numbers.type)
        joined.add_incoming(numbers, before)
        joined.add_incoming(more, inside)
        numbers = joined
    return numbers


@compiled_as(NUMBERS, _column)
def column(table: Floats, rows: slice, place: int) -> Floats:
    """A block of one column, with zeros beyond the last row."""
    entries = table[rows, place]
    return np.pad(entries, (0, LANES - len(entries)))


def _check_place(call: LoweredCall) -> None:
    cgutils.do_boundscheck(call.context, call.builder, call.values[1], _field(call, 0, _LENGTH))


@compiled_as(types.none, _check_place)
def check_place(values: Floats, place: int) -> None:
    """Raise an IndexError unless there is such a place, with or without NUMBA_BOUNDSCHECK."""
    if not 0 <= place < len(values):
        raise IndexError("index is out of bounds")


def _copy(call: LoweredCall) -> None:
    builder = call.builder
    room = _field(call, 0, _LENGTH)
    given = _field(call, 1, _LENGTH)
    count = builder.select(builder.icmp_signed("<", room, given), room, given)
    cgutils.raw_memmove(builder, _field(call, 0, _DATA), _field(call, 1, _DATA), count, _BYTES)


@compiled_as(types.none, _copy)
def copy(into: Array, source: Array) -> None:
    """Copy as many entries as both have. They have one dimension."""
    count = min(len(into), len(source))
    into[:count] = source[:count]


def _as_ints(call: LoweredCall) -> ir.Value:
    data = call.builder.bitcast(_field(call, 0, _DATA), ir.IntType(64).as_pointer())
    return cgutils.pack_struct(call.builder, [data, _field(call, 0, _LENGTH)])


@compiled_as(_ArrayType(types.int64, 1), _as_ints)
def as_ints(values: Floats) -> Ints:
    """The same memory, to hold integers."""
    return values.view(np.int64)


def _as_table(call: LoweredCall) -> ir.Value:
    return cgutils.pack_struct(call.builder, [_field(call, 0, _DATA), *call.values[1:]])


@compiled_as(_ArrayType(types.float64, 2), _as_table)
def as_table(values: Floats, rows: int, width: int) -> Floats:
    """The same memory, or the start of it, in rows."""
    return values[: rows * width].reshape(rows, width)
