"""Whether new rows of a series follow those of a fit, or go over some of them again.

Dates settle it. Row numbers do not, since they often start again at 0, so the responses have to.
"""

import numpy as np
import pandas as pd

from qavg.core.arrays import Floats, Ints
from qavg.data.design import Design
from qavg.frames.clock import Clock

_TELLING = 5  # so many different values are not repeated by chance


def rows_before(design: Design, table: pd.DataFrame, response: Floats) -> int | None:
    """The number of the fit's rows that come before the table's; None if the table follows all.

    `response` is the table's, and NaN in a row that a fit would drop.
    """
    own = Clock.of(design.used_data)
    new = Clock.of(table)
    if own.is_like(new):
        if new.times[0] > own.times[-1]:
            return None
        if own.is_dated:
            return int(np.searchsorted(own.times, new.times[0]))

    known = np.flatnonzero(~np.isnan(response))
    if not len(known):
        return None
    if design.index.is_unique:
        places = design.index.get_indexer(table.index[known])
        if _agree(design.response, places[places >= 0], response[known][places >= 0]):
            return max(int(places[0]), 0)
    if _start_within(response[known], design.response) is not None:
        return 0
    return _start_within(design.response, response[known])


def _agree(fitted: Floats, places: Ints, values: Floats) -> bool:
    """Whether the values begin like those at these places of the fit's, and not by chance."""
    is_same = fitted[places] == values
    run = values[: len(values) if is_same.all() else is_same.argmin()]
    if len(np.unique(run)) >= _TELLING or len(run) == len(fitted):
        return True
    if not len(run) or not is_same.all():
        return False
    may_start_again = places[0] == 0
    return not may_start_again or any((fitted == value).sum() == 1 for value in np.unique(run))


def _start_within(whole: Floats, part: Floats) -> int | None:
    """Where the part starts within the whole, if they agree from there to the end of either."""
    for place in np.flatnonzero(whole == part[0]).tolist():
        length = min(len(whole) - place, len(part))
        if np.array_equal(whole[place : place + length], part[:length]):
            return place if len(np.unique(part[:length])) >= _TELLING else None
    return None
