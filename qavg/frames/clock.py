"""The times of a series' rows as numbers, so that those of two tables can be compared."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from qavg.core.arrays import Floats
from qavg.frames.timeline import Timeline

_DATES = "<dates>"
# Times the shortest and the longest step, since months and years are not all of one length.
_SHORTEST = 0.9
_LONGEST = 1.5


@dataclass(frozen=True, eq=False, kw_only=True)
class Clock:
    labels: pd.Index
    times: Floats  # empty if the labels are neither dates nor numbers
    kind: str | None  # dates, or the column that has the numbers; None for those of the index

    @staticmethod
    def of(table: pd.DataFrame) -> "Clock":
        timeline = Timeline.of(table)
        labels = timeline.labels
        moments = labels.to_timestamp() if isinstance(labels, pd.PeriodIndex) else labels
        if isinstance(moments, pd.DatetimeIndex | pd.TimedeltaIndex) and timeline.is_series:
            microseconds = moments.as_unit("us").asi8.astype(np.float64)
            return Clock(labels=labels, times=microseconds, kind=_DATES)
        times = labels.to_numpy(float) if labels.dtype.kind in "iuf" else np.empty(0)
        return Clock(labels=labels, times=times, kind=timeline.column)

    @property
    def is_dated(self) -> bool:
        return self.kind == _DATES

    def is_like(self, other: "Clock") -> bool:
        """Whether the times of both are on one scale."""
        return self.kind == other.kind and len(self.times) > 0 and len(other.times) > 0

    def may_step_to(self, time: float) -> bool:
        """Whether the step from the last row to this time is like those before it."""
        steps = np.diff(self.times)
        return bool(_SHORTEST * steps.min() <= time - self.times[-1] <= _LONGEST * steps.max())
