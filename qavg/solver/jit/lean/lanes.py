"""Arithmetic on a block of numbers at a time.

The body of each function is its meaning in numpy. Its `compiled_as` gives numba the same in LLVM's
vector instructions. A single number stands for a block full of it.
"""

import operator
from collections.abc import Callable
from functools import partial

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from qavg.core.arrays import Floats, Mask
from qavg.solver.jit.lean.lowering import LoweredCall, ScalarType, compiled_as, declare

LANES = 8  # numbers in a block: a line of the cache, and one to four registers
_PLACES = ir.VectorType(ir.IntType(32), LANES)
_SIGN_BIT = -(2**63)
_TAG = 2**20 - 1  # the bits for a place, which leave nine digits; no tableau has so many columns


BLOCK = ScalarType("block", cgutils.intp_t)  # the place of its first number
NUMBERS = ScalarType("numbers", ir.VectorType(ir.DoubleType(), LANES))
TRUTHS = ScalarType("truths", ir.VectorType(ir.IntType(1), LANES))
_BITS = ir.VectorType(ir.IntType(64), LANES)


def as_numbers(call: LoweredCall, place: int) -> ir.Value:
    """An argument that is a block of numbers, or a single one."""
    if call.kinds[place] == NUMBERS:
        return call.values[place]
    number = call.cast(place, types.float64)
    if isinstance(number, ir.Constant):
        return NUMBERS.value_type([number] * LANES)
    return _repeated(call.builder, number)


def _repeated(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
    unset = ir.VectorType(value.type, LANES)(ir.Undefined)
    first = builder.insert_element(unset, value, cgutils.int32_t(0))
    return builder.shuffle_vector(first, unset, _PLACES(None))


@compiled_as(NUMBERS, partial(as_numbers, place=0))
def each(value: float) -> Floats:
    """A block full of one value."""
    return np.full(LANES, value, float)


def _places(call: LoweredCall) -> ir.Value:
    start = call.builder.sitofp(call.values[0], ir.DoubleType())
    offsets = NUMBERS.value_type([float(lane) for lane in range(LANES)])
    return call.builder.fadd(_repeated(call.builder, start), offsets)


@compiled_as(NUMBERS, _places)
def places(block: slice) -> Floats:
    """Where each number of a block stands in its array."""
    return np.arange(block.start, block.stop, dtype=float)


def _where(call: LoweredCall) -> ir.Value:
    return call.builder.select(call.values[0], as_numbers(call, 1), as_numbers(call, 2))


@compiled_as(NUMBERS, _where)
def where(condition: Mask, if_true: Floats | float, if_false: Floats | float) -> Floats:
    return np.where(condition, if_true, if_false)


def _masked(builder: ir.IRBuilder, numbers: ir.Value, mask: int) -> ir.Value:
    return builder.and_(builder.bitcast(numbers, _BITS), _BITS([mask] * LANES))


def _copysign(call: LoweredCall) -> ir.Value:
    size = _masked(call.builder, as_numbers(call, 0), ~_SIGN_BIT)
    sign = _masked(call.builder, as_numbers(call, 1), _SIGN_BIT)
    return call.builder.bitcast(call.builder.or_(size, sign), NUMBERS.value_type)


@compiled_as(NUMBERS, _copysign)
def copysign(size: Floats, sign: Floats) -> Floats:
    return np.asarray(np.copysign(size, sign))


def _tagged(call: LoweredCall) -> ir.Value:
    builder = call.builder
    tags = builder.add(_repeated(builder, call.values[1]), _BITS(list(range(LANES))))
    cleared = builder.or_(builder.bitcast(call.values[0], _BITS), _BITS([_TAG] * LANES))
    return builder.bitcast(builder.xor(cleared, tags), NUMBERS.value_type)


@compiled_as(NUMBERS, _tagged)
def tagged(numbers: Floats, block: slice) -> Floats:
    """With each one's place in its last digits, so that `largest` finds the place too.

    Of equal positive numbers, the earliest is then the largest.
    """
    bits = (numbers.view(np.int64) | _TAG) ^ np.arange(block.start, block.stop)
    return np.asarray(bits.view(np.float64))


def _tag_of(call: LoweredCall) -> ir.Value:
    bits = call.builder.bitcast(call.values[0], cgutils.intp_t)
    return call.builder.and_(call.builder.not_(bits), bits.type(_TAG))


@compiled_as(types.intp, _tag_of)
def tag_of(number: float) -> int:
    """The place that a `tagged` number came from."""
    return int(~np.float64(number).view(np.int64) & _TAG)


def _folded(
    call: LoweredCall, join: Callable[[ir.IRBuilder, ir.Value, ir.Value], ir.Value]
) -> ir.Value:
    """Join the halves of a block, until one number is left."""
    builder = call.builder
    numbers = call.values[0]
    count = LANES
    while count > 1:
        count //= 2
        half = ir.VectorType(cgutils.int32_t, count)
        first = builder.shuffle_vector(numbers, numbers, half(list(range(count))))
        second = builder.shuffle_vector(numbers, numbers, half(list(range(count, 2 * count))))
        numbers = join(builder, first, second)
    return builder.extract_element(numbers, cgutils.int32_t(0))


def _larger(builder: ir.IRBuilder, one: ir.Value, other: ir.Value) -> ir.Value:
    return builder.select(builder.fcmp_ordered(">", one, other), one, other)


@compiled_as(types.float64, partial(_folded, join=ir.IRBuilder.fadd))
def total(numbers: Floats) -> float:
    return float(numbers.sum())


@compiled_as(types.float64, partial(_folded, join=_larger))
def largest(numbers: Floats) -> float:
    return float(numbers.max())


# Python's own operators.


def _absolute(call: LoweredCall) -> ir.Value:
    size = _masked(call.builder, call.values[0], ~_SIGN_BIT)
    return call.builder.bitcast(size, NUMBERS.value_type)


def _arithmetic(instruction: str, call: LoweredCall) -> ir.Value:
    return getattr(call.builder, instruction)(as_numbers(call, 0), as_numbers(call, 1))


def _comparison(symbol: str, call: LoweredCall) -> ir.Value:
    return call.builder.fcmp_ordered(symbol, as_numbers(call, 0), as_numbers(call, 1))


def _either(call: LoweredCall) -> ir.Value:
    return call.builder.or_(*call.values)


def _declare_binary(
    function: Callable[..., object], returns: types.Type, build: Callable[[LoweredCall], ir.Value]
) -> None:
    def result(one: types.Type, other: types.Type) -> types.Type | None:
        return returns if NUMBERS in (one, other) else None

    operands = [(ScalarType, ScalarType), (ScalarType, types.Number), (types.Number, ScalarType)]
    declare(function, result, build, operands)


_ARITHMETIC = {
    operator.add: "fadd",
    operator.iadd: "fadd",
    operator.sub: "fsub",
    operator.isub: "fsub",
    operator.mul: "fmul",
    operator.truediv: "fdiv",
    operator.itruediv: "fdiv",
}
_COMPARISONS = {operator.lt: "<", operator.gt: ">", operator.ge: ">=", operator.eq: "=="}

for _function, _instruction in _ARITHMETIC.items():
    _declare_binary(_function, NUMBERS, partial(_arithmetic, _instruction))
for _function, _symbol in _COMPARISONS.items():
    _declare_binary(_function, TRUTHS, partial(_comparison, _symbol))
declare(abs, lambda one: NUMBERS if one == NUMBERS else None, _absolute, [(ScalarType,)])
declare(
    operator.or_,
    lambda one, other: TRUTHS if one == other == TRUTHS else None,
    _either,
    [(ScalarType, ScalarType)],
)
