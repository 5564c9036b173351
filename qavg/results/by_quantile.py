"""Holds one result for each quantile, and sets their attributes side by side."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from numbers import Number
from typing import Any, ClassVar

import pandas as pd

from qavg.core import checks
from qavg.results import plots


@dataclass(frozen=True, eq=False, repr=False)
class ByQuantile:
    _fits: list[Any]
    _shared: ClassVar[tuple[str, ...]] = ()  # attributes that do not depend on the quantile

    @property
    def tau(self) -> list[float]:
        """The quantiles, in the order given."""
        return [fit.tau for fit in self._fits]

    def __getitem__(self, tau: float) -> Any:
        for fit in self._fits:
            if checks.is_number(tau) and abs(fit.tau - checks.as_written(tau)) < 1e-9:
                return fit
        raise KeyError(f"There is no fit at tau={tau!r}; the quantiles are {self.tau}.")

    def __iter__(self) -> Iterator[Any]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        first = getattr(self._fits[0], name)
        if name in self._shared:
            return first
        if not callable(first):
            return self._stack([first, *(getattr(fit, name) for fit in self._fits[1:])])
        return self._each(name)

    def __dir__(self) -> list[str]:
        return sorted({*super().__dir__(), *(n for n in dir(self._fits[0]) if n[0] != "_")})

    def _each(self, name: str) -> Callable[..., Any]:
        def call(*args: Any, **keywords: Any) -> Any:
            return self._stack([getattr(fit, name)(*args, **keywords) for fit in self._fits])

        call.__doc__ = getattr(self._fits[0], name).__doc__
        return call

    def _stack(self, values: list[Any]) -> Any:
        levels = pd.Index(self.tau, name="tau")
        if isinstance(values[0], pd.Series | pd.DataFrame):
            return pd.concat(values, axis=1, keys=levels)
        if isinstance(values[0], type(self._fits[0])):
            return type(self)(values)
        if isinstance(values[0], Number):
            return pd.Series(values, levels)
        return dict(zip(self.tau, values, strict=True))

    def _plot_each(self, ax: Any) -> Any:
        panels = plots.panels(len(self), ax)
        for fit, panel in zip(self._fits, panels, strict=False):
            fit.plot(panel)
        return panels

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {type(self._fits[0]).__name__}, tau={self.tau}>"
