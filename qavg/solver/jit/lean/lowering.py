"""Helpers that tell numba how to compile a function, through its interface for extensions.

numba needs two things for each operation: the type of its result, and its *lowering*, the LLVM
instructions that compute it. Here a lowering is a `Build` function, which takes a `LoweredCall`.
`compiled_as` attaches both to a function of this package, and `declare` to a builtin or operator.
"""

import inspect
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, TypeAlias, TypeVar

from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, models, register_model, type_callable

Function = TypeVar("Function", bound=Callable[..., object])
# The type of a call's result, from those of its arguments; None if it does not take them.
ResultType: TypeAlias = Callable[..., types.Type | None]


class ScalarType(types.Type):
    """A numba type that LLVM holds in one value of `value_type`, which is quickest to compile."""

    def __init__(self, name: str, value_type: ir.Type) -> None:
        super().__init__(f"qavg_{name}")
        self.value_type = value_type


@register_model(ScalarType)
class ScalarModel(models.PrimitiveModel):
    """Tells numba to represent a `ScalarType` by its `value_type`."""

    def __init__(self, manager: object, numba_type: ScalarType) -> None:
        super().__init__(manager, numba_type, numba_type.value_type)


class LoweredCall(NamedTuple):
    """One call, as it is being compiled."""

    context: Any  # numba's target context
    builder: ir.IRBuilder
    arg_types: Sequence[types.Type]
    values: Sequence[ir.Value]  # the arguments
    returns: types.Type  # the type of the result

    def cast(self, arg: int, wanted: types.Type) -> ir.Value:
        """The argument at a position, converted to the `wanted` type."""
        return self.context.cast(self.builder, self.values[arg], self.arg_types[arg], wanted)


# Emits the instructions of a call, and returns their result.
Build: TypeAlias = Callable[[LoweredCall], ir.Value | None]
Operands: TypeAlias = Iterable[tuple[object, ...]]  # for each signature, the classes of its types


def emit(operation: object, build: Build, operands: Operands) -> None:
    """Register `build` as the lowering of an operation, for each signature in `operands`."""

    def lower(
        context: Any, builder: ir.IRBuilder, signature: Any, args: Sequence[ir.Value]
    ) -> ir.Value:
        value = build(LoweredCall(context, builder, signature.args, args, signature.return_type))
        return context.get_dummy_value() if value is None else value

    for classes in operands:
        lower_builtin(operation, *classes)(lower)


def declare(
    function: Callable[..., object], result: ResultType, build: Build, operands: Operands
) -> None:
    """Register both the `result` type and the lowering of a function."""
    type_callable(function)(lambda context: result)
    emit(function, build, operands)


def compiled_as(returns: types.Type | ResultType, build: Build) -> Callable[[Function], Function]:
    """Decorate a function so that kernels compile calls of it to what `build` emits.

    `returns` is the result's type, or a function that derives it from the arguments' types. The
    decorated function's own body runs only under NUMBA_DISABLE_JIT.
    """

    def result(*args: types.Type) -> types.Type | None:
        return returns if isinstance(returns, types.Type) else returns(*args)

    def decorate(function: Function) -> Function:
        # numba binds the arguments to this signature.
        vars(result)["__signature__"] = inspect.signature(function)
        declare(function, result, build, [(types.VarArg(types.Any),)])
        return function

    return decorate
