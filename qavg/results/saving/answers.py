"""What a result gave when it was asked something, so that a loaded model can give it again."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar, cast

from qavg import exceptions
from qavg.core.stored import stored
from qavg.exceptions import QavgError, QavgWarning, _warn, _withheld

T = TypeVar("T", covariant=True)


@stored("message")
class SavedMessage(NamedTuple):
    """One of this package's errors or warnings."""

    category: str
    text: str

    @staticmethod
    def of(problem: Exception) -> "SavedMessage":
        public = (cls for cls in type(problem).__mro__ if cls.__name__ in exceptions.__all__)
        return SavedMessage(next(public).__name__, str(problem))

    def is_sound(self) -> bool:
        return self.category in exceptions.__all__


@stored("answer")
@dataclass(frozen=True, kw_only=True)
class SavedOutcome(Generic[T]):
    """A value with its warnings, or else an error."""

    value: T | None = None
    warnings: tuple[SavedMessage, ...] = ()
    error: SavedMessage | None = None

    def given(self) -> T:
        for category, text in self.warnings:
            _warn(text, getattr(exceptions, category))
        if self.error is not None:
            raise getattr(exceptions, self.error.category)(self.error.text)
        return cast(T, self.value)


def outcome_of(ask: Callable[[], T]) -> SavedOutcome[T]:
    """Warnings and errors are kept for whoever asks the loaded model, and not given now."""
    withheld: list[QavgWarning] = []
    token = _withheld.set(withheld)
    try:
        value = ask()
    except QavgError as error:
        return SavedOutcome(error=SavedMessage.of(error))
    finally:
        _withheld.reset(token)
    return SavedOutcome(value=value, warnings=tuple(dict.fromkeys(map(SavedMessage.of, withheld))))
