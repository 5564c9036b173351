"""The result of `auto`."""

from dataclasses import dataclass

from qavg.methods.hinges.result import BORROWED_NOTE, BentResult


@dataclass(frozen=True, eq=False, repr=False)
class AutoResult(BentResult):
    """A stack of the forecasts that suit the data."""

    def _notes(self) -> list[str]:
        return [f"The last two methods borrow from the centre: {BORROWED_NOTE}", *super()._notes()]
