"""An attribute that is computed when first read."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar, overload

T = TypeVar("T", covariant=True)


class lazy(Generic[T]):
    """A decorator like `functools.cached_property`, but without its lock.

    Before Python 3.12 that lock is shared by all instances, and would stall threads that work on
    different results.
    """

    def __init__(self, compute: Callable[[Any], T]) -> None:
        self.compute = compute
        self.__doc__ = compute.__doc__

    @overload
    def __get__(self, instance: None, owner: type | None = None) -> "lazy[T]": ...

    @overload
    def __get__(self, instance: object, owner: type | None = None) -> T: ...

    def __get__(self, instance: object, owner: type | None = None) -> "T | lazy[T]":
        if instance is None:
            return self
        value = self.compute(instance)
        object.__setattr__(instance, self.compute.__name__, value)  # also on a frozen record
        return value
