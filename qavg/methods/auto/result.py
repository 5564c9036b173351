"""The result of `auto`."""

from dataclasses import dataclass

from qavg.methods.hinges.result import BORROWED_NOTE, NonlinearResult


@dataclass(frozen=True, eq=False, repr=False)
class AutoResult(NonlinearResult):
    """A stack of the forecasts that suit the data."""

    def _notes(self) -> list[str]:
        fit = self._model.fit
        each = zip(fit.blend.centre_weights, fit.names, strict=False)
        centre = " + ".join(f"{weight:.2f} {name}" for weight, name in each if weight)
        return [
            f"The last two methods borrow from the centre: {BORROWED_NOTE}",
            f"The fitted median is {centre}.",
            *super()._notes(),
        ]
