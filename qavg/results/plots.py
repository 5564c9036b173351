"""The pictures that several results share. matplotlib is imported when first needed."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Protocol, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from qavg.exceptions import ArgumentError, DependencyError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Grid: TypeAlias = NDArray[np.object_]  # of Axes
Panels: TypeAlias = "Axes | Sequence[Axes] | Grid"

# In inches.
_WIDTH = 6.4
_HEIGHT = 4.0
_PANEL_WIDTH = 4.0
_PANEL_HEIGHT = 3.2

_MOST_ACROSS = 3  # panels
_MOST_MARKERS = 60  # on a longer curve they would run together
_LONGEST_LABEL = 32  # characters


class Plottable(Protocol):
    def plot(self, ax: "Axes | None" = None) -> "Axes": ...


def text(label: object) -> str:
    """A label that matplotlib will not read as mathematics, or hide from a legend."""
    shown = str(label).replace("$", r"\$")
    return " " + shown if shown.startswith("_") else shown


def heading(response: object, tau: float | None) -> str:
    return f"{response}, mean" if tau is None else f"{response}, τ = {tau:g}"


def axes(ax: "Axes | None", x: object = "", y: object = "", title: object = "") -> "Axes":
    """The given Axes, or new ones, labelled."""
    if ax is None:
        ax = _figure(_WIDTH, _HEIGHT).subplots()
    ax.spines[["top", "right"]].set_visible(False)
    ax.set(xlabel=text(x), ylabel=text(y), title=text(title))
    return ax


def panels(count: int, given: "Panels | None" = None) -> Grid:
    """A flat array of `count` Axes."""
    if given is not None:
        flat = np.ravel(np.asarray(given, object))
        if len(flat) < count:
            raise ArgumentError(f"This plot has {count} panels; give that many Axes in `ax`.")
        return flat
    across = 2 if count == 4 else min(count, _MOST_ACROSS)  # four make a square
    down = math.ceil(count / across)
    figure = _figure(max(_WIDTH, _PANEL_WIDTH * across), _PANEL_HEIGHT * down)
    grid: Grid = figure.subplots(down, across, squeeze=False).ravel()
    for spare in grid[count:]:
        spare.remove()
    return grid[:count]


def one_each(results: Sequence[Plottable], given: "Panels | None") -> Grid:
    """A panel with each result's own picture."""
    grid = panels(len(results), given)
    for result, panel in zip(results, grid, strict=False):
        result.plot(panel)
    return grid


def curve_with_choice(ax: "Axes", x: ArrayLike, y: ArrayLike, chosen: float, label: str) -> "Axes":
    """A criterion along a path, with the chosen point marked."""
    x = np.asarray(x)
    ax.plot(x, y, marker="o" if len(x) < _MOST_MARKERS else None, markersize=4)
    ax.axvline(chosen, color="C3", linestyle="--", linewidth=1, label=text(label))
    if x.dtype.kind in "iu":
        ax.locator_params("x", integer=True)
    ax.legend(frameon=False)
    return ax


def bars(ax: "Axes", values: pd.Series, errors: pd.Series | None = None) -> "Axes":
    """Horizontal bars, the first on top."""
    places = np.arange(len(values))
    ax.barh(places, values.to_numpy(), xerr=errors, height=0.6)
    ax.set_yticks(places, [text(shorten(str(name))) for name in values.index])
    ax.invert_yaxis()
    return ax


def shorten(name: str) -> str:
    """The end of a long label, which is where nested candidates differ."""
    if len(name) <= _LONGEST_LABEL:
        return name
    end = name[len("... ") - _LONGEST_LABEL :]
    return "... " + end[max(end.find("+ "), 0) :]


def positions(index: pd.Index) -> pd.Index:
    """An index as x values."""
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    usable = index.dtype.kind in "iufM" and index.is_monotonic_increasing
    return index if usable else pd.RangeIndex(len(index))


def shorten_dates(ax: "Axes", x: pd.Index) -> None:
    """Full dates along the bottom would run into each other."""
    from matplotlib.dates import ConciseDateFormatter

    if isinstance(x, pd.DatetimeIndex):
        locator = ax.xaxis.get_major_locator()
        formatter = ConciseDateFormatter(locator, tz=x.tz)  # type: ignore[no-untyped-call]
        ax.xaxis.set_major_formatter(formatter)


def _figure(width: float, height: float) -> "Figure":
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise DependencyError("Plots need matplotlib: pip install matplotlib") from error
    return plt.figure(figsize=(width, height), layout="constrained")
