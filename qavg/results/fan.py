"""Fan charts: bands between matching quantiles, darker towards the middle."""

import contextlib
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from qavg.data.design import Design
from qavg.exceptions import DataError
from qavg.frames.dates import as_dates, is_dated
from qavg.frames.frame import Frame
from qavg.frames.values import Column, Factor, is_missing
from qavg.results import plots

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from numpy.typing import ArrayLike

_HISTORY_PER_STEP = 5  # values of a series shown for each one forecast
_LEAST_HISTORY = 30
_POINTS = 200  # along a column
_MOST_BANDS = 9  # more cannot be told apart, and their legend would cover them
_OUTER_SHADE = 0.2
_SHADE_RANGE = 0.5


def after_series(ax: "Axes | None", design: Design, forecasts: pd.DataFrame) -> "Axes":
    """The end of a series, and the fan of its forecasts, which opens from the last value."""
    shown = max(_HISTORY_PER_STEP * len(forecasts), _LEAST_HISTORY)
    seen = pd.Series(design.response, design.index).tail(shown)
    if is_dated(forecasts.index):
        seen = seen.set_axis(as_dates(seen.index))
    forecasts.loc[seen.index[-1]] = seen.iloc[-1]
    forecasts = forecasts.sort_index()
    ax = plots.axes(ax, y=design.response_name)
    ax.plot(plots.positions(seen.index), seen, color="black", linewidth=1)
    plots.shorten_dates(ax, plots.positions(seen.index))
    return _draw(ax, plots.positions(forecasts.index), forecasts)


def along(ax: "Axes", quantiles: pd.DataFrame, data: object, x: str | None) -> "Axes":
    """The fan of some rows' quantiles, along the column `x` of their data, or along their index."""
    places = plots.positions(quantiles.index) if x is None else _column(data, x)
    order = np.argsort(places)
    return _draw(ax, places[order], quantiles.iloc[order])


def scatter_data(ax: "Axes", design: Design, x: str | None) -> None:
    places = plots.positions(design.index) if x is None else _column(design.used_data, x)
    ax.plot(places, design.response, ".", color="black", markersize=3, zorder=3)


def typical_rows(design: Design, x: str) -> pd.DataFrame:
    """Rows that run through the values of x, with every other column at a typical value."""
    frame = Frame(design.used_data)
    column = frame.series(x).dropna()
    if column.dtype == bool:
        column = column.astype(float)
    values = np.unique(column.quantile(np.linspace(0, 1, _POINTS), interpolation="nearest"))
    columns: dict[str, object] = {}
    for name in frame.names:
        with contextlib.suppress(DataError):  # a column that cannot be read is not in the model
            rows = np.full(len(values), _typical_row(frame[name]))
            columns[name] = frame.series(name).array[rows]
    columns[x] = values
    return pd.DataFrame(columns)


def _typical_row(column: Column) -> int:
    """A row with the most frequent level, or with the lower median."""
    known = np.flatnonzero(~is_missing(column))
    if not len(known):
        return 0
    if isinstance(column, Factor):
        most_frequent = np.bincount(column.codes[known]).argmax()
        return int(np.argmax(column.codes == most_frequent))
    rising = known[np.argsort(column[known])]
    return int(rising[(len(known) - 1) // 2])


def _column(data: object, name: str) -> pd.Index:
    return pd.Index(Frame(data).numbers([name])[:, 0])


def _draw(ax: "Axes", x: "ArrayLike", quantiles: pd.DataFrame) -> "Axes":
    levels = sorted(quantiles.columns)
    bands = len(levels) // 2
    depths = np.unique(np.linspace(0, bands - 1, min(bands, _MOST_BANDS)).round().astype(int))
    for shade, depth in enumerate(depths):
        low = levels[depth]
        high = levels[-1 - depth]
        ax.fill_between(
            x,
            quantiles[low],
            quantiles[high],
            color="C0",
            alpha=_OUTER_SHADE + _SHADE_RANGE * shade / max(len(depths), 2),
            linewidth=0,
            label=f"{low:g} to {high:g}",
        )
    if len(levels) % 2:
        middle = levels[bands]
        ax.plot(x, quantiles[middle], color="navy", label=f"{middle:g}")
    ax.legend(frameon=False, title="quantiles")
    return ax
