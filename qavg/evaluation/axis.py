"""Settles whether a backtest steps through the rows of a series or the dates of a panel."""

import numpy as np
import pandas as pd

from qavg.evaluation.effects import Effects
from qavg.evaluation.job import Prepared
from qavg.exceptions import ArgumentError, DataError
from qavg.frames.panel import Panel, dates_beside, evident_panel, units_of
from qavg.frames.panel_dates import Dates, named_dates
from qavg.frames.timeline import Timeline


def find_panel(prepared: Prepared, time: str | None) -> Panel | None:
    """The dates and units of all rows of the data as given; None for one series."""
    job = prepared.job
    table = prepared.table
    if time is not None:
        if not isinstance(time, str):
            raise ArgumentError(
                f"time must be the name of a column or index level, not a {type(time).__name__}."
            )
        panel = _with_units(table, named_dates(table, time), job.effects)
    elif job.effects is not None:
        panel = _with_units(table, _dates_beside(table, job.effects), job.effects)
    elif Timeline.of(job.data).is_series or (evident := evident_panel(table)) is None:
        return None
    else:
        panel = evident
    panel.dates.require_known(job.rows)
    return panel


def _dates_beside(table: pd.DataFrame, effects: Effects) -> Dates:
    dates = dates_beside(table, dict(zip(effects.names, effects.codes, strict=True)))
    if dates is not None:
        return dates
    raise DataError(
        "A formula with '|' is backtested by date, but no index level or column was found to hold "
        "the rows' dates. Name one with time=, as in time='wave'."
    )


def _with_units(table: pd.DataFrame, dates: Dates, effects: Effects | None) -> Panel:
    factors = [] if effects is None else effects.codes
    for units in (np.zeros(len(table), np.int64), *factors):
        if dates.once_each(units):
            return Panel(dates, units)
    return Panel(dates, units_of(table, dates))
