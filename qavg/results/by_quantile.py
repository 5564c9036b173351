"""Holds one result for each quantile, and sets their attributes side by side."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from numbers import Number
from typing import Any, ClassVar, Generic, Protocol, TypeVar

import pandas as pd

from qavg.core import checks
from qavg.core.threads import OnOneThread
from qavg.core.types import Quantile

SAME_TAU = 1e-9  # quantiles this close are one, written in two ways


class AtQuantile(Protocol):
    @property
    def tau(self) -> float | None: ...


T = TypeVar("T", bound=AtQuantile, covariant=True)


@dataclass(frozen=True, eq=False, repr=False)
class ByQuantile(OnOneThread, Generic[T]):
    _fits: Sequence[T]
    _shared: ClassVar[tuple[str, ...]] = ()  # attributes that do not depend on the quantile
    _tidy: ClassVar[tuple[str, ...]] = ()  # methods whose frames have a column `tau`

    @property
    def tau(self) -> list[float]:
        """The quantiles, in the order given."""
        return [fit.tau for fit in self._fits if fit.tau is not None]

    def __getitem__(self, tau: Quantile) -> T:
        if checks.is_number(tau):
            for level, fit in zip(self.tau, self._fits, strict=True):
                if abs(level - checks.as_written(tau)) < SAME_TAU:
                    return fit
        raise KeyError(f"There is no fit at tau={tau!r}; the quantiles are {self.tau}.")

    def __iter__(self) -> Iterator[T]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        first = getattr(self._fits[0], name)
        if name in self._shared and not self._differs(name, first):
            return first
        if callable(first):
            return self._each(name)
        return self._stack([first, *(getattr(fit, name) for fit in self._fits[1:])])

    def __dir__(self) -> list[str]:
        public = [name for name in dir(self._fits[0]) if not name.startswith("_")]
        return sorted({*super().__dir__(), *public})

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {type(self._fits[0]).__name__}, tau={self.tau}>"

    def _differs(self, name: str, first: object) -> bool:
        """Whether a number that most models share does not hold here, as a smooth's freedom."""
        return isinstance(first, Number) and any(getattr(fit, name) != first for fit in self._fits)

    def _each(self, name: str) -> Callable[..., Any]:
        """A method of the results, as one that calls it on each."""

        def call(*args: object, **keywords: object) -> object:
            each = [getattr(fit, name)(*args, **keywords) for fit in self._fits]
            return pd.concat(each, ignore_index=True) if name in self._tidy else self._stack(each)

        call.__doc__ = getattr(self._fits[0], name).__doc__
        return call

    def _stack(self, values: list[Any]) -> object:
        levels = pd.Index(self.tau, name="tau")
        if isinstance(values[0], pd.Series | pd.DataFrame):
            return pd.concat(values, axis=1, keys=levels)
        if isinstance(values[0], type(self._fits[0])):
            return type(self)(values)
        if isinstance(values[0], Number):
            return pd.Series(values, levels)
        return dict(zip(self.tau, values, strict=True))
