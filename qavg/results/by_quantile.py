"""`ByQuantile`: a container with one result for each quantile.

It forwards any public attribute to all its results, and sets the answers side by side. It is the
base of `MultiResult`, and of the results of an evaluation at several quantiles.
"""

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
    """Any result that belongs to one quantile."""

    @property
    def tau(self) -> float | None: ...


T = TypeVar("T", bound=AtQuantile, covariant=True)


@dataclass(frozen=True, eq=False, repr=False)
class ByQuantile(OnOneThread, Generic[T]):
    """Results at several quantiles. Indexing by tau gives one, and iterating gives each in turn."""

    _fits: Sequence[T]
    _shared: ClassVar[tuple[str, ...]] = ()  # attributes that do not depend on the quantile
    # Methods whose frames have a column `tau`, and are stacked by row.
    _tidy: ClassVar[tuple[str, ...]] = ()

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
        """Whether a `_shared` number varies with the quantile, as it may with smooth terms."""
        return isinstance(first, Number) and any(getattr(fit, name) != first for fit in self._fits)

    def _each(self, name: str) -> Callable[..., Any]:
        """A function that calls the method `name` on every result, and combines the answers."""

        def call(*args: object, **keywords: object) -> object:
            each = [getattr(fit, name)(*args, **keywords) for fit in self._fits]
            return pd.concat(each, ignore_index=True) if name in self._tidy else self._stack(each)

        call.__doc__ = getattr(self._fits[0], name).__doc__
        return call

    def _stack(self, values: list[Any]) -> object:
        """Combine one value for each quantile.

        Series and frames are joined under a column level `tau`, results go into a container like
        this one, numbers into a Series, and anything else into a dict.
        """
        levels = pd.Index(self.tau, name="tau")
        if isinstance(values[0], pd.Series | pd.DataFrame):
            return pd.concat(values, axis=1, keys=levels)
        if isinstance(values[0], type(self._fits[0])):
            return type(self)(values)
        if isinstance(values[0], Number):
            return pd.Series(values, levels)
        return dict(zip(self.tau, values, strict=True))
