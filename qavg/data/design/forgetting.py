"""The option `half_life`: exponential forgetting, by weights that fall with a row's age.

A row that is a periods older than the latest has the age weight ``0.5 ** (a / half_life)``.

Periods are counted by `axis.ticks`, the number of each row's date in the calendar, or its position
if the rows have no dates. `effective_counts` rescales the weights for use as a sample size.
"""

from typing import NamedTuple

import numpy as np

from qavg.core import checks
from qavg.core.arrays import Floats, Ints
from qavg.data.design.groups import Groups
from qavg.exceptions import ArgumentError, DataError
from qavg.frames.time_axis import TimeAxis

# Thirty half-lives. Older rows keep this weight, since the solver cannot take a much wider range.
_LEAST_AGE_WEIGHT = 2.0**-30


class Forgetting(NamedTuple):
    """The half-life of a design, and the age weights that it gives to the n rows."""

    half_life: float
    unit: str  # "dates", or "rows" if they have none
    age_weights: Floats  # (n,): 1 for the latest rows

    @staticmethod
    def of(half_life: float, axis: TimeAxis, effects: Groups | None) -> "Forgetting":
        """Count ages along the time axis. A panel must have dates."""
        if not axis.has_times and (effects is not None or axis.is_panel):
            raise DataError(
                "In a panel, half_life counts dates. Name their column or index level with time=."
            )
        unit = "dates" if axis.has_times else "rows"
        return Forgetting(half_life, unit, age_weights_of(axis.ticks, half_life))

    def take(self, rows: Ints) -> "Forgetting":
        return self._replace(age_weights=self.age_weights[rows])


class EffectiveCounts(np.ndarray[tuple[int], np.dtype[np.float64]]):
    """Marks weights that count observations, which `build` would take as sampling weights.

    `qavg.stack` hands its design's `counts` in this type to the methods that it combines.
    """


def check_half_life(half_life: object) -> float | None:
    """Validate the option. Returns None for no forgetting, which infinity also means."""
    if half_life is None or (isinstance(half_life, float) and half_life == np.inf):
        return None
    if not checks.is_number(half_life) or half_life < 1:
        raise ArgumentError(
            f"half_life must be a number of periods of at least 1, not {half_life!r}. For weights "
            "that fall by a factor d a period, it is log(0.5) / log(d)."
        )
    return float(half_life)


def age_weights_of(times: Ints, half_life: float) -> Floats:
    """The age weights of (n,) integer times: 1 at the latest, halving with each half-life."""
    ages = (times.max() - times) / half_life
    return np.asarray(np.maximum(0.5**ages, _LEAST_AGE_WEIGHT))


def effective_counts(counts: Floats, age_weights: Floats) -> Floats:
    """``counts * age_weights``, scaled to sum to Kish's effective number of observations.

    With counts c and age weights a, that number is ``sum(c a)^2 / sum(c a^2)``.
    """
    discounted = counts * age_weights
    return np.asarray(discounted * discounted.sum() / (discounted @ age_weights))
