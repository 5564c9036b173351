"""`AutoResult`: the result of `auto` on a table."""

from dataclasses import dataclass

from qavg.methods.hinges.result import FROM_MEDIAN_NOTE, NonlinearResult


@dataclass(frozen=True, eq=False, repr=False)
class AutoResult(NonlinearResult):
    """A weighted average of the forecasts that suit the data."""

    def _notes(self) -> list[str]:
        fit = self._model.fit
        # The centre is the fitted median, an average of the methods' own medians (`hinges.blend`).
        # The last two names are forecasts made from the centre, so they have no weight in it.
        each = zip(fit.blend.centre_weights, fit.names, strict=False)
        centre = " + ".join(f"{weight:.2f} {name}" for weight, name in each if weight)
        return [
            f"The last two methods borrow from the centre: {FROM_MEDIAN_NOTE}",
            f"The fitted median is {centre}.",
            *super()._notes(),
        ]
