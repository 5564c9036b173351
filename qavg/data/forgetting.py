"""The option `half_life`: weights that fall with the age of a row."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from qavg.core import checks
from qavg.core.arrays import Floats, Ints
from qavg.exceptions import ArgumentError, DataError
from qavg.frames.frame import TIME
from qavg.frames.panel import dates_beside, evident_panel, warn_of_units
from qavg.frames.panel_dates import Dates, named_dates
from qavg.frames.timeline import Timeline

# Thirty half-lives. Older rows keep this weight, since the solver cannot take a much wider range.
_FAINTEST = 2.0**-30
_NAME_THE_DATES = "name the column or index level of its dates 'date' or 'period'"


class Forgetting(NamedTuple):
    half_life: float
    unit: str  # "rows", or a panel's "dates"
    fading: Floats  # (n,): what is left of each row's weight

    @staticmethod
    def of(
        half_life: float, table: pd.DataFrame, rows: Ints, effects: Mapping[str, Ints]
    ) -> "Forgetting":
        """For some `rows` of a table. `effects` are the groups of all its rows, by factor."""
        dates = _panel_dates(table, effects)
        if dates is None:
            timeline = Timeline.of(table)
            timeline.check_order(for_panel=_NAME_THE_DATES)
            warn_of_units(table, timeline, "half_life", _NAME_THE_DATES)
            return Forgetting(half_life, "rows", faded(rows, half_life))
        dates.require_known(rows)
        return Forgetting(half_life, "dates", faded(dates.ranks[rows], half_life))

    def take(self, rows: Ints) -> "Forgetting":
        return self._replace(fading=self.fading[rows])


class EffectiveCounts(np.ndarray[tuple[int], np.dtype[np.float64]]):
    """Weights that one method hands to another, and that sum to the effective number of rows."""


def check_half_life(half_life: object) -> float | None:
    """None for no forgetting."""
    if half_life is None or (isinstance(half_life, float) and half_life == np.inf):
        return None
    if not checks.is_number(half_life) or half_life < 1:
        raise ArgumentError(
            f"half_life must be a number of rows of at least 1, not {half_life!r}. For weights "
            "that fall by a factor d a row, it is log(0.5) / log(d)."
        )
    return float(half_life)


def faded(times: Ints, half_life: float) -> Floats:
    """1 at the latest of the times, and half as much for each half-life before it."""
    ages = (times.max() - times) / half_life
    return np.asarray(np.maximum(0.5**ages, _FAINTEST))


def effective_counts(counts: Floats, fading: Floats) -> Floats:
    """In proportion to both, and summing to Kish's effective number of observations."""
    kept = counts * fading
    return np.asarray(kept * kept.sum() / (kept @ fading))


def _panel_dates(table: pd.DataFrame, effects: Mapping[str, Ints]) -> Dates | None:
    """None for one series."""
    if TIME in table.attrs:
        return named_dates(table, table.attrs[TIME])
    if not effects:
        panel = None if Timeline.of(table).is_series else evident_panel(table)
        return None if panel is None else panel.dates
    dates = dates_beside(table, effects)
    if dates is None:
        raise DataError(
            "With '|' in the formula, half_life counts dates, but no index level or column was "
            f"found to hold them; {_NAME_THE_DATES}."
        )
    return dates
