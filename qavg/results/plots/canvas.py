"""Axes, labels and legends for all pictures. matplotlib is imported when first needed."""

import math
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Protocol, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from qavg.exceptions import ArgumentError, DependencyError
from qavg.frames.dates import as_dates

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Grid: TypeAlias = NDArray[np.object_]  # of Axes
Panels: TypeAlias = "Axes | Sequence[Axes] | Grid"
Colour: TypeAlias = str | tuple[float, float, float]

# In inches.
_WIDTH = 6.4
_HEIGHT = 4.0
_PANEL_WIDTH = 4.0
_PANEL_HEIGHT = 2.9
_ROW_HEIGHT = 0.2  # of a named bar or point
_MARGINS = 1.0  # above and below those rows

# In units of a legend's font size.
_CHARACTER = 0.6
_HANDLE = 3.2  # with the gaps beside it
_LEGEND_LINE = 1.6
_TITLE_GAP = 0.3
_POINTS_PER_INCH = 72

MOST_ROWS = 30  # of named bars or points
MOST_DOTS = 2000  # of the rows
_MOST_PANELS = 12
_MOST_ACROSS = 3  # panels
_MOST_SIDE_BY_SIDE = 4  # entries of a legend under them
_MOST_MARKERS = 60  # on a longer curve they would run together
_MOST_COLOURS = 6  # more quantiles get shades, and only the outermost are named
_MOST_NAMED = 12  # places along the bottom; of more, some go unnamed
_MOST_UPRIGHT = 30  # characters in all of those names together; longer ones are slanted
_LONGEST_LABEL = 32  # characters
_LONGEST_SLANTED = 20
_DATE_TICKS = (3, 7)  # the fewest and the most
_BULK = (0.01, 0.99)  # the quantiles between which most points lie
_FAR = 2  # a point is left outside the picture if it is so many of the bulk's ranges beyond it


class Plottable(Protocol):
    def plot(self, ax: "Axes | None" = None) -> "Axes": ...


def text(label: object) -> str:
    """A label that matplotlib will not read as mathematics, or hide from a legend."""
    shown = str(label).replace("$", r"\$")
    return " " + shown if shown.startswith("_") else shown


def heading(response: object, tau: float | None) -> str:
    name = abridge(response)
    return f"{name}, mean" if tau is None else f"{name}, τ = {tau:g}"


def abridge(label: object, longest: int = _LONGEST_LABEL) -> str:
    """Both ends of a long label."""
    name = " ".join(str(label).split())
    if len(name) <= longest:
        return name
    half = longest // 2
    return f"{name[: half - 1]}…{name[-half:]}"


def shorten(name: str) -> str:
    """The end of a long label, which is where nested candidates differ."""
    if len(name) <= _LONGEST_LABEL:
        return name
    end = name[len("... ") - _LONGEST_LABEL :]
    return "... " + end[max(end.find("+ "), 0) :]


def axes(
    ax: "Axes | None", x: object = "", y: object = "", title: object = "", rows: int = 0
) -> "Axes":
    """The given Axes, or new ones with room for so many named `rows`, labelled."""
    if ax is None:
        ax = _figure(_WIDTH, max(_HEIGHT, _MARGINS + _ROW_HEIGHT * rows)).subplots()
    ax.spines[["top", "right"]].set_visible(False)
    ax.set(xlabel=text(x), ylabel=text(y), title=text(title))
    return ax


def room_in(given: "Panels | None") -> int:
    """The most panels to draw, unless more are asked for by name."""
    return max(_MOST_PANELS, 0 if given is None else np.size(np.asarray(given, object)))


def panels(count: int, given: "Panels | None") -> Grid:
    """A flat array of `count` Axes."""
    if given is not None:
        flat = np.ravel(np.asarray(given, object))
        if len(flat) < count:
            raise ArgumentError(f"This plot has {count} panels; give that many Axes in `ax`.")
        return flat
    across = 2 if count == 4 else min(count, _MOST_ACROSS)  # four make a square
    down = math.ceil(count / across)
    figure = _figure(max(_WIDTH, _PANEL_WIDTH * across), max(_HEIGHT, _PANEL_HEIGHT * down))
    grid: Grid = figure.subplots(down, across, squeeze=False).ravel()
    for spare in grid[count:]:
        spare.remove()
    return grid[:count]


def one_each(results: Sequence[Plottable], given: "Panels | None") -> Grid:
    """A panel with each result's own picture; of very many, some that are evenly spread."""
    places = evenly(len(results), room_in(given))
    grid = panels(len(places), given)
    for place, panel in zip(places, grid, strict=False):
        results[place].plot(panel)
    if len(places) < len(results):
        remark_on_all(grid, f"{len(places)} of {len(results)} quantiles; for another, use [tau]")
    return grid


def evenly(count: int, most: int) -> list[int]:
    """Some of so many places, with the first and the last."""
    places: list[int] = np.linspace(0, count - 1, min(count, most)).round().astype(int).tolist()
    return places


def legend(ax: "Axes") -> None:
    """Between the title and the data, where it covers neither."""
    from matplotlib.font_manager import FontProperties

    handles, labels = ax.get_legend_handles_labels()
    if not labels:
        return
    size = FontProperties(size="small").get_size_in_points()
    width = ax.bbox.width / ax.figure.dpi * _POINTS_PER_INCH / size
    entries = [_HANDLE + _CHARACTER * len(label) for label in labels]
    columns = len(labels) if sum(entries) <= width else max(int(width // max(entries)), 1)
    ax.legend(
        handles,
        labels,
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
        ncols=columns,
        frameon=False,
        fontsize=size,
        borderaxespad=0,
        handlelength=1.5,
        handletextpad=0.5,
        columnspacing=1.2,
    )
    lines = math.ceil(len(labels) / columns)
    _lift_title(ax, size * (_TITLE_GAP + _LEGEND_LINE * lines))


def _lift_title(ax: "Axes", points: float) -> None:
    """By an empty inset, which a title keeps clear of. A pad would be lost with a new title."""
    from matplotlib import transforms

    from_top = transforms.Affine2D().scale(1 / _POINTS_PER_INCH) + ax.figure.dpi_scale_trans
    from_top += transforms.ScaledTranslation(0, 1, ax.transAxes)  # type: ignore[arg-type]
    above = transforms.blended_transform_factory(ax.transAxes, from_top)
    inset = ax.inset_axes((0, 0, 1, points), transform=above)
    inset.set_axis_off()
    inset.set_navigate(False)


def shared_legend(grid: Grid) -> None:
    """One legend for all the panels."""
    entries: dict[str, object] = {}
    for panel in grid:
        handles, labels = panel.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    if len(grid) == 1 or not entries or not _fills_figure(grid):
        legend(grid[0])
        return
    figure = grid[0].figure
    figure.legends.clear()  # of an earlier picture in these panels
    columns = min(len(entries), _MOST_SIDE_BY_SIDE)
    place = "outside lower center"
    figure.legend(entries.values(), list(entries), loc=place, ncols=columns, frameon=False)


def remark(ax: "Axes", words: str) -> None:
    """Say under the picture what it leaves out."""
    ax.set_xlabel(f"{ax.get_xlabel()}\n({words})".lstrip())


def remark_on_all(grid: Grid, words: str) -> None:
    if _fills_figure(grid):
        grid[0].figure.suptitle(words, fontsize="medium")
    else:
        remark(grid[0], words)


def _fills_figure(grid: Grid) -> bool:
    """Whether the panels have a figure to themselves, which makes room for what is put beside."""
    from matplotlib.layout_engine import ConstrainedLayoutEngine

    figure = grid[0].figure
    engine = figure.figure.get_layout_engine()
    return isinstance(engine, ConstrainedLayoutEngine) and len(figure.axes) == len(grid)


def styles(taus: Iterable[float]) -> dict[float, tuple[Colour, str]]:
    """A colour for each of the rising quantiles, and its label, which may be empty."""
    rising = sorted(taus)
    if len(rising) <= _MOST_COLOURS:
        return {tau: (f"C{place}", f"τ = {tau:g}") for place, tau in enumerate(rising)}
    ends = (rising[0], rising[-1])
    return {tau: ((tau, 0.3, 1 - tau), f"τ = {tau:g}" if tau in ends else "") for tau in rising}


def curve_with_choice(ax: "Axes", x: ArrayLike, y: ArrayLike, chosen: float, label: str) -> "Axes":
    """A criterion along a path, with the chosen point marked."""
    x = np.asarray(x)
    ax.plot(x, y, marker="o" if len(x) < _MOST_MARKERS else None, markersize=4)
    ax.axvline(chosen, color="C3", linestyle="--", linewidth=1, label=text(label))
    if x.dtype.kind in "iu":
        whole_ticks(ax)
    legend(ax)
    return ax


def bars(
    ax: "Axes | None", values: pd.Series, x: str, title: str, errors: pd.Series | None = None
) -> "Axes":
    """Horizontal bars, the first on top; of very many, the longest."""
    longest = np.sort(np.argsort(-values.abs().to_numpy(), kind="stable")[:MOST_ROWS])
    shown = values.iloc[longest]
    ax = axes(ax, x, title=title, rows=len(shown))
    places = name_rows(ax, shown.index)
    margins = None if errors is None else errors.iloc[longest]
    ax.barh(places, shown.to_numpy(), xerr=margins, height=0.6)
    if len(shown) < len(values):
        remark(ax, f"the largest {len(shown)} of {len(values):,}")
    return ax


def name_rows(ax: "Axes", names: Iterable[object]) -> NDArray[np.int64]:
    """Their places, from the top."""
    labels = [text(abridge(name)) for name in names]
    places = np.arange(len(labels))
    ax.set_yticks(places, labels)
    ax.set_ylim(max(len(labels), 1) - 0.5, -0.5)
    return places


def name_columns(ax: "Axes", names: Sequence[object] | pd.Index, first: int = 0) -> None:
    """Name the whole numbers along the bottom, from `first` on."""
    places = evenly(len(names), _MOST_NAMED)
    labels = [text(abridge(names[place], _LONGEST_SLANTED)) for place in places]
    ticks = np.add(places, first)
    if sum(map(len, labels)) <= _MOST_UPRIGHT:
        ax.set_xticks(ticks, labels)
    else:
        ax.set_xticks(ticks, labels, rotation=30, horizontalalignment="right")


def dots(ax: "Axes", x: ArrayLike, y: ArrayLike, fitted: ArrayLike) -> None:
    """The rows, behind the lines of the `fitted` values; of very many, some.

    Points so far out that they would flatten the rest are left outside, with a remark.
    """
    heights = np.asarray(y, float)
    shown = evenly(len(heights), MOST_DOTS)
    low, high = np.nanquantile(heights, _BULK)
    low = np.nanmin(np.append(fitted, low))
    high = np.nanmax(np.append(fitted, high))
    reach = _FAR * (high - low) or np.inf
    is_far = (heights < low - reach) | (heights > high + reach)
    near = np.where(is_far, np.nan, heights)[shown]
    ax.plot(np.asarray(x)[shown], near, ".", color="0.2", markersize=2.5, alpha=0.4, zorder=1.5)
    if is_far.any():
        remark(ax, f"far points not shown: {is_far.sum():,}")


def positions(index: pd.Index) -> pd.Index:
    """An index as x values."""
    if index.dtype.kind not in "iuf" and not isinstance(index, pd.MultiIndex):
        index = as_dates(index)
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    usable = index.dtype.kind in "iufM" and index.is_monotonic_increasing
    return index if usable else pd.RangeIndex(len(index))


def on_axis(ax: "Axes", x: pd.Index) -> pd.Index:
    """pandas draws dates as the numbers of their periods, so what joins its picture must too."""
    freq = getattr(ax.xaxis, "freq", None)
    if freq is None or not isinstance(x, pd.DatetimeIndex):
        return x
    return pd.Index(x.tz_localize(None).to_period(freq).astype(np.int64))


def tick_for(ax: "Axes", x: pd.Index) -> None:
    """Short dates, since full ones would run into each other; and no fractions of a row or year."""
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

    if hasattr(ax.xaxis, "freq"):  # pandas has its own
        return
    if isinstance(x, pd.DatetimeIndex):
        locator = AutoDateLocator(x.tz, *_DATE_TICKS)  # type: ignore[no-untyped-call]
        ax.xaxis.set_major_locator(locator)
        formatter = ConciseDateFormatter(locator, tz=x.tz)  # type: ignore[no-untyped-call]
        ax.xaxis.set_major_formatter(formatter)
    elif x.dtype.kind in "iu":
        whole_ticks(ax)


def whole_ticks(ax: "Axes") -> None:
    ax.locator_params("x", integer=True, min_n_ticks=1)
    ax.ticklabel_format(axis="x", useOffset=False)


def _figure(width: float, height: float) -> "Figure":
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise DependencyError("Plots need matplotlib: pip install matplotlib") from error
    return plt.figure(figsize=(width, height), layout="constrained")
