"""Tells numba how to compile a call of a function, through its interface for extensions."""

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
    """A type that LLVM holds in one value, which is the quickest to compile."""

    def __init__(self, name: str, value_type: ir.Type) -> None:
        super().__init__(f"qavg_{name}")
        self.value_type = value_type


@register_model(ScalarType)
class ScalarModel(models.PrimitiveModel):
    def __init__(self, manager: object, plain: ScalarType) -> None:
        super().__init__(manager, plain, plain.value_type)


class LoweredCall(NamedTuple):
    """One call, as it is being compiled."""

    context: Any  # numba's target context
    builder: ir.IRBuilder
    kinds: Sequence[types.Type]  # the arguments' types
    values: Sequence[ir.Value]
    returns: types.Type

    def cast(self, place: int, wanted: types.Type) -> ir.Value:
        """An argument, as another type."""
        return self.context.cast(self.builder, self.values[place], self.kinds[place], wanted)


Build: TypeAlias = Callable[[LoweredCall], ir.Value | None]
Operands: TypeAlias = Iterable[tuple[object, ...]]


def emit(operation: object, build: Build, operands: Operands) -> None:
    """Compile an operation, on any of these classes of types, to what `build` emits."""

    def lower(
        context: Any, builder: ir.IRBuilder, known: Any, args: Sequence[ir.Value]
    ) -> ir.Value:
        value = build(LoweredCall(context, builder, known.args, args, known.return_type))
        return context.get_dummy_value() if value is None else value

    for classes in operands:
        lower_builtin(operation, *classes)(lower)


def declare(
    function: Callable[..., object], result: ResultType, build: Build, operands: Operands
) -> None:
    """`emit` for a function, which needs the type of its result too."""
    type_callable(function)(lambda context: result)
    emit(function, build, operands)


def compiled_as(returns: types.Type | ResultType, build: Build) -> Callable[[Function], Function]:
    """Declare a function of this package. Its body is then run only under NUMBA_DISABLE_JIT."""

    def result(*args: types.Type) -> types.Type | None:
        return returns if isinstance(returns, types.Type) else returns(*args)

    def decorate(function: Function) -> Function:
        vars(result)["__signature__"] = inspect.signature(
            function
        )  # numba binds the arguments to it
        declare(function, result, build, [(types.VarArg(types.Any),)])
        return function

    return decorate
