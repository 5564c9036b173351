"""Arithmetic on a block of `LANES` numbers at a time. A lane is one position in a block.

The body of each public function is its meaning in numpy. Its `compiled_as` gives numba the same in
LLVM's vector instructions, which the private function before it emits. The end of the file does
that for Python's operators. A scalar operand is broadcast to a whole block.

`lowering` defines `compiled_as`, `declare` and `LoweredCall`. An argument named `block` is the
slice that selects a block of an array, as `ranges.blocks` yields it.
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

LANES = 8  # numbers in a block: one cache line, and one to four registers
_SHUFFLE_MASK = ir.VectorType(ir.IntType(32), LANES)
_SIGN_BIT = -(2**63)
# The low bits that `tagged` overwrites, leaving nine digits. No tableau has so many columns.
_TAG = 2**20 - 1


# The numba types of a block's slice (held as its first index), of its numbers, and of comparisons.
BLOCK = ScalarType("block", cgutils.intp_t)
NUMBERS = ScalarType("numbers", ir.VectorType(ir.DoubleType(), LANES))
_BOOLEANS = ScalarType("truths", ir.VectorType(ir.IntType(1), LANES))
_BITS = ir.VectorType(ir.IntType(64), LANES)


def as_numbers(call: LoweredCall, arg: int) -> ir.Value:
    """The call's argument number `arg` as an LLVM vector; a scalar is broadcast."""
    if call.arg_types[arg] == NUMBERS:
        return call.values[arg]
    number = call.cast(arg, types.float64)
    if isinstance(number, ir.Constant):
        return NUMBERS.value_type([number] * LANES)
    return _repeated(call.builder, number)


def _repeated(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
    """An LLVM vector with the value in every lane."""
    unset = ir.VectorType(value.type, LANES)(ir.Undefined)
    first = builder.insert_element(unset, value, cgutils.int32_t(0))
    return builder.shuffle_vector(first, unset, _SHUFFLE_MASK(None))


@compiled_as(NUMBERS, partial(as_numbers, arg=0))
def broadcast(value: float) -> Floats:
    """A block full of one value."""
    return np.full(LANES, value, float)


def _indices(call: LoweredCall) -> ir.Value:
    start = call.builder.sitofp(call.values[0], ir.DoubleType())
    offsets = NUMBERS.value_type([float(lane) for lane in range(LANES)])
    return call.builder.fadd(_repeated(call.builder, start), offsets)


@compiled_as(NUMBERS, _indices)
def indices(block: slice) -> Floats:
    """The indices that a block covers, as floats."""
    return np.arange(block.start, block.stop, dtype=float)


def _where(call: LoweredCall) -> ir.Value:
    return call.builder.select(call.values[0], as_numbers(call, 1), as_numbers(call, 2))


@compiled_as(NUMBERS, _where)
def where(condition: Mask, if_true: Floats | float, if_false: Floats | float) -> Floats:
    return np.where(condition, if_true, if_false)


def _masked(builder: ir.IRBuilder, numbers: ir.Value, mask: int) -> ir.Value:
    """The bits of each number that are set in `mask`, as integers."""
    return builder.and_(builder.bitcast(numbers, _BITS), _BITS([mask] * LANES))


def _copysign(call: LoweredCall) -> ir.Value:
    magnitude = _masked(call.builder, as_numbers(call, 0), ~_SIGN_BIT)
    sign = _masked(call.builder, as_numbers(call, 1), _SIGN_BIT)
    return call.builder.bitcast(call.builder.or_(magnitude, sign), NUMBERS.value_type)


@compiled_as(NUMBERS, _copysign)
def copysign(magnitude: Floats, sign: Floats) -> Floats:
    return np.asarray(np.copysign(magnitude, sign))


def _tagged(call: LoweredCall) -> ir.Value:
    builder = call.builder
    tags = builder.add(_repeated(builder, call.values[1]), _BITS(list(range(LANES))))
    cleared = builder.or_(builder.bitcast(call.values[0], _BITS), _BITS([_TAG] * LANES))
    return builder.bitcast(builder.xor(cleared, tags), NUMBERS.value_type)


@compiled_as(NUMBERS, _tagged)
def tagged(numbers: Floats, block: slice) -> Floats:
    """Overwrite each number's last bits with its index, so that `largest` finds the index too.

    Of equal positive numbers, the earliest is then the largest.
    """
    bits = (numbers.view(np.int64) | _TAG) ^ np.arange(block.start, block.stop)
    return np.asarray(bits.view(np.float64))


def _tag_of(call: LoweredCall) -> ir.Value:
    bits = call.builder.bitcast(call.values[0], cgutils.intp_t)
    return call.builder.and_(call.builder.not_(bits), bits.type(_TAG))


@compiled_as(types.intp, _tag_of)
def tag_of(number: float) -> int:
    """The index that a `tagged` number came from."""
    return int(~np.float64(number).view(np.int64) & _TAG)


def _folded(
    call: LoweredCall, join: Callable[[ir.IRBuilder, ir.Value, ir.Value], ir.Value]
) -> ir.Value:
    """Reduce a block to one number, by repeatedly joining its two halves."""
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
    magnitude = _masked(call.builder, call.values[0], ~_SIGN_BIT)
    return call.builder.bitcast(magnitude, NUMBERS.value_type)


def _arithmetic(instruction: str, call: LoweredCall) -> ir.Value:
    return getattr(call.builder, instruction)(as_numbers(call, 0), as_numbers(call, 1))


def _comparison(symbol: str, call: LoweredCall) -> ir.Value:
    return call.builder.fcmp_ordered(symbol, as_numbers(call, 0), as_numbers(call, 1))


def _either(call: LoweredCall) -> ir.Value:
    return call.builder.or_(*call.values)


def _declare_binary(
    function: Callable[..., object], returns: types.Type, build: Callable[[LoweredCall], ir.Value]
) -> None:
    """Register a binary operator for operands of which at least one is a block of numbers."""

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
    _declare_binary(_function, _BOOLEANS, partial(_comparison, _symbol))
declare(abs, lambda one: NUMBERS if one == NUMBERS else None, _absolute, [(ScalarType,)])
declare(
    operator.or_,
    lambda one, other: _BOOLEANS if one == other == _BOOLEANS else None,
    _either,
    [(ScalarType, ScalarType)],
)
