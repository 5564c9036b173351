"""The option `half_life`: weights that fall with the age of a row."""

from typing import NamedTuple

import numpy as np

from qavg.core import checks
from qavg.core.arrays import Floats, Ints
from qavg.data.design.groups import Groups
from qavg.exceptions import ArgumentError, DataError
from qavg.frames.time_axis import TimeAxis

# Thirty half-lives. Older rows keep this weight, since the solver cannot take a much wider range.
_FAINTEST = 2.0**-30


class Forgetting(NamedTuple):
    half_life: float
    unit: str  # "dates", or "rows" if they have none
    age_weights: Floats  # (n,): what is left of each row's weight

    @staticmethod
    def of(half_life: float, axis: TimeAxis, effects: Groups | None) -> "Forgetting":
        if not axis.has_times and (effects is not None or axis.is_panel):
            raise DataError(
                "In a panel, half_life counts dates. Name their column or index level with time=."
            )
        unit = "dates" if axis.has_times else "rows"
        return Forgetting(half_life, unit, with_age_weights(axis.ticks, half_life))

    def take(self, rows: Ints) -> "Forgetting":
        return self._replace(age_weights=self.age_weights[rows])


class EffectiveCounts(np.ndarray[tuple[int], np.dtype[np.float64]]):
    """Weights that one method hands to another, and that sum to the number of observations."""


def check_half_life(half_life: object) -> float | None:
    """None for no forgetting."""
    if half_life is None or (isinstance(half_life, float) and half_life == np.inf):
        return None
    if not checks.is_number(half_life) or half_life < 1:
        raise ArgumentError(
            f"half_life must be a number of periods of at least 1, not {half_life!r}. For weights "
            "that fall by a factor d a period, it is log(0.5) / log(d)."
        )
    return float(half_life)


def with_age_weights(times: Ints, half_life: float) -> Floats:
    """1 at the latest of the times, and half as much for each half-life before it."""
    ages = (times.max() - times) / half_life
    return np.asarray(np.maximum(0.5**ages, _FAINTEST))


def effective_counts(counts: Floats, age_weights: Floats) -> Floats:
    """In proportion to both, and summing to Kish's effective number of observations."""
    kept = counts * age_weights
    return np.asarray(kept * kept.sum() / (kept @ age_weights))
