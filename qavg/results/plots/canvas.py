"""The building blocks of all plots, so that they look alike and stay legible with much data.

In order: the text of labels; Axes and grids of panels; legends and remarks; small charts such as
`bars` and `dots`; and x axes of dates. matplotlib is imported when first needed.
"""

import math
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Literal, Protocol, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from qavg.core.arrays import Floats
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
_CHARACTER = 0.6  # the width of a character
_HANDLE = 3.2  # the width of an entry's symbol, with the gaps beside it
_LEGEND_LINE = 1.6
_TITLE_GAP = 0.3
_POINTS_PER_INCH = 72

MOST_ROWS = 30  # named bars or points in one plot
_MOST_DOTS = 2000  # observations in a scatter plot
_MOST_PANELS = 12
_MOST_ACROSS = 3  # panels side by side
_MOST_SIDE_BY_SIDE = 4  # columns of a legend that the panels share
_MOST_MARKERS = 60  # on a longer curve they would run together
_MOST_COLOURS = 6  # more quantiles get shades, and only the outermost are named
_MOST_NAMED = 12  # labels along the x axis; of more, some are left out
_MOST_UPRIGHT = 30  # characters in all of those names together; longer ones are slanted
_LONGEST_LABEL = 32  # characters
_LONGEST_SLANTED = 20
_DATE_TICKS = (3, 7)  # the fewest and the most
_BULK = (0.01, 0.99)  # the quantiles between which most points lie
# A point is left outside the picture if it lies beyond the bulk and the fitted values by more than
# this many times their range.
_FAR = 2
_BEYOND = 0.25  # an infinite end is drawn this share of the picture's range beyond the rest


class Plottable(Protocol):
    """A result that draws itself on one Axes."""

    def plot(self, ax: "Axes | None" = None) -> "Axes": ...


def text(label: object) -> str:
    """A label that matplotlib will not read as mathematics, or hide from a legend."""
    shown = str(label).replace("$", r"\$")
    return " " + shown if shown.startswith("_") else shown


def heading(response: object, tau: float | None) -> str:
    """A plot's title: the response and the quantile."""
    name = abridge(response)
    return f"{name}, mean" if tau is None else f"{name}, τ = {tau:g}"


def abridge(label: object, longest: int = _LONGEST_LABEL) -> str:
    """Cut the middle out of a label that has more than `longest` characters."""
    name = " ".join(str(label).split())
    if len(name) <= longest:
        return name
    half = longest // 2
    return f"{name[: half - 1]}…{name[-half:]}"


def shorten(name: str) -> str:
    """Cut the start off a long label. Nested models' names, as 'a + b + c', differ at the end."""
    if len(name) <= _LONGEST_LABEL:
        return name
    end = name[len("... ") - _LONGEST_LABEL :]
    return "... " + end[max(end.find("+ "), 0) :]


def axes(
    ax: "Axes | None", x: object = "", y: object = "", title: object = "", rows: int = 0
) -> "Axes":
    """Label `ax`, or else new Axes that are tall enough for so many named `rows`."""
    if ax is None:
        ax = _figure(_WIDTH, max(_HEIGHT, _MARGINS + _ROW_HEIGHT * rows)).subplots()
    ax.spines[["top", "right"]].set_visible(False)
    ax.set(xlabel=text(x), ylabel=text(y), title=text(title))
    return ax


def most_panels(ax: "Panels | None") -> int:
    """The most panels to draw unasked: twelve, or as many as `ax` has if that is more."""
    return max(_MOST_PANELS, 0 if ax is None else np.size(np.asarray(ax, object)))


def panels(count: int, ax: "Panels | None") -> Grid:
    """A flat array of at least `count` Axes: the user's, or else a new figure's."""
    if ax is not None:
        flat = np.ravel(np.asarray(ax, object))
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


def panel_for_each(results: Sequence[Plottable], ax: "Panels | None") -> Grid:
    """Draw each result's own plot in a panel. Of too many, an evenly spaced choice is drawn."""
    places = evenly_spaced(len(results), most_panels(ax))
    grid = panels(len(places), ax)
    for place, panel in zip(places, grid, strict=False):
        results[place].plot(panel)
    if len(places) < len(results):
        remark_on_all(grid, f"{len(places)} of {len(results)} quantiles; for another, use [tau]")
    return grid


def evenly_spaced(count: int, most: int) -> list[int]:
    """At most `most` evenly spaced positions in range(count), from the first to the last."""
    places: list[int] = np.linspace(0, count - 1, min(count, most)).round().astype(int).tolist()
    return places


def legend(ax: "Axes") -> None:
    """Put the legend between the title and the data, in as many columns as fit."""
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
    """Raise the title by so many points, to make room for the legend.

    matplotlib moves a title clear of an inset, so an empty one is added above the Axes. The title's
    own `pad` would be reset if the user set a new title.
    """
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
    """Add a remark in parentheses under the x axis, such as what the picture leaves out."""
    ax.set_xlabel(f"{ax.get_xlabel()}\n({words})".lstrip())


def remark_on_all(grid: Grid, words: str) -> None:
    """`remark` for a grid: above the figure if the grid fills it, or else under the first panel."""
    if _fills_figure(grid):
        grid[0].figure.suptitle(words, fontsize="medium")
    else:
        remark(grid[0], words)


def _fills_figure(grid: Grid) -> bool:
    """Whether the panels are alone in a figure whose layout makes room for a legend or a title."""
    from matplotlib.layout_engine import ConstrainedLayoutEngine

    figure = grid[0].figure
    engine = figure.figure.get_layout_engine()
    return isinstance(engine, ConstrainedLayoutEngine) and len(figure.axes) == len(grid)


def styles(taus: Iterable[float]) -> dict[float, tuple[Colour, str]]:
    """The colour and the legend's label of each quantile. Of many, only the outer two are named."""
    rising = sorted(taus)
    if len(rising) <= _MOST_COLOURS:
        return {tau: (f"C{place}", f"τ = {tau:g}") for place, tau in enumerate(rising)}
    ends = (rising[0], rising[-1])
    return {tau: ((tau, 0.3, 1 - tau), f"τ = {tau:g}" if tau in ends else "") for tau in rising}


def curve_with_choice(ax: "Axes", x: ArrayLike, y: ArrayLike, chosen: float, label: str) -> "Axes":
    """Draw a criterion y against a tuning parameter x, with a line at the `chosen` value."""
    x = np.asarray(x)
    ax.plot(x, y, marker="o" if len(x) < _MOST_MARKERS else None, markersize=4)
    ax.axvline(chosen, color="C3", linestyle="--", linewidth=1, label=text(label))
    if x.dtype.kind in "iu":
        integer_ticks(ax)
    legend(ax)
    return ax


def bars(
    ax: "Axes | None", values: pd.Series, x: str, title: str, errors: pd.Series | None = None
) -> "Axes":
    """Draw horizontal bars, the first on top; of very many, the longest. `x` labels the axis."""
    longest = np.sort(np.argsort(-values.abs().to_numpy(), kind="stable")[:MOST_ROWS])
    shown = values.iloc[longest]
    ax = axes(ax, x, title=title, rows=len(shown))
    places = label_y_ticks(ax, shown.index)
    margins = None if errors is None else errors.iloc[longest]
    ax.barh(places, shown.to_numpy(), xerr=margins, height=0.6)
    if len(shown) < len(values):
        remark(ax, f"the largest {len(shown)} of {len(values):,}")
    return ax


def label_y_ticks(ax: "Axes", names: Iterable[object]) -> NDArray[np.int64]:
    """Write the names down the y axis, from the top, and return their positions."""
    labels = [text(abridge(name)) for name in names]
    places = np.arange(len(labels))
    ax.set_yticks(places, labels)
    ax.set_ylim(max(len(labels), 1) - 0.5, -0.5)
    return places


def label_x_ticks(ax: "Axes", names: Sequence[object] | pd.Index, first: int = 0) -> None:
    """Write the names along the x axis, at the positions first, first + 1, and so on."""
    places = evenly_spaced(len(names), _MOST_NAMED)
    labels = [text(abridge(names[place], _LONGEST_SLANTED)) for place in places]
    ticks = np.add(places, first)
    if sum(map(len, labels)) <= _MOST_UPRIGHT:
        ax.set_xticks(ticks, labels)
    else:
        ax.set_xticks(ticks, labels, rotation=30, horizontalalignment="right")


def vertical_intervals(
    ax: "Axes", x: ArrayLike, lower: ArrayLike, upper: ArrayLike, colour: str
) -> None:
    """Draw a vertical line for each interval. An infinite end runs to the edge of the picture."""
    ax.vlines(x, *within_view(ax, lower, upper), color=colour)


def within_view(
    ax: "Axes", lower: ArrayLike, upper: ArrayLike, axis: Literal["x", "y"] = "y"
) -> tuple[Floats, Floats]:
    """The ends of some intervals, with infinite ones moved beyond all that is drawn so far.

    Matplotlib would leave such an interval out. The axis then ends there, with a remark.
    """
    ends = np.array([lower, upper], float)
    if not np.isinf(ends).any():
        return ends[0], ends[1]
    drawn = ax.dataLim.intervaly if axis == "y" else ax.dataLim.intervalx
    values = np.append(ends, drawn)
    values = values[np.isfinite(values)]
    margin = _BEYOND * (np.ptp(values) or 1.0)
    edges = (values.min() - margin, values.max() + margin)
    (ax.set_ymargin if axis == "y" else ax.set_xmargin)(0)
    remark(ax, "intervals that reach the edge are unbounded")
    return np.clip(ends[0], *edges), np.clip(ends[1], *edges)


def dots(ax: "Axes", x: ArrayLike, y: ArrayLike, fitted: ArrayLike) -> None:
    """Scatter the observations behind the lines of the `fitted` values; of very many, only some.

    Points so far out that they would flatten the rest are left outside, with a remark.
    """
    heights = np.asarray(y, float)
    shown = evenly_spaced(len(heights), _MOST_DOTS)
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
    """The x values of rows: their index if it is rising numbers or dates, or else 0, 1, 2, ..."""
    if index.dtype.kind not in "iuf" and not isinstance(index, pd.MultiIndex):
        index = as_dates(index)
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    usable = index.dtype.kind in "iufM" and index.is_monotonic_increasing
    return index if usable else pd.RangeIndex(len(index))


def in_axis_units(ax: "Axes", x: pd.Index) -> pd.Index:
    """Convert dates to the numbers of their periods, if pandas has drawn on `ax` in that way."""
    freq = getattr(ax.xaxis, "freq", None)
    if freq is None or not isinstance(x, pd.DatetimeIndex):
        return x
    return pd.Index(x.tz_localize(None).to_period(freq).astype(np.int64))


def set_x_ticks(ax: "Axes", x: pd.Index) -> None:
    """Set ticks that suit x: short labels for dates, and no fractions for integers."""
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

    if hasattr(ax.xaxis, "freq"):  # pandas has its own
        return
    if isinstance(x, pd.DatetimeIndex):
        locator = AutoDateLocator(x.tz, *_DATE_TICKS)  # type: ignore[no-untyped-call]
        ax.xaxis.set_major_locator(locator)
        formatter = ConciseDateFormatter(locator, tz=x.tz)  # type: ignore[no-untyped-call]
        ax.xaxis.set_major_formatter(formatter)
    elif x.dtype.kind in "iu":
        integer_ticks(ax)


def integer_ticks(ax: "Axes") -> None:
    """Put the ticks of the x axis at whole numbers."""
    ax.locator_params("x", integer=True, min_n_ticks=1)
    ax.ticklabel_format(axis="x", useOffset=False)


def _figure(width: float, height: float) -> "Figure":
    """A new figure with a constrained layout, and a size in inches."""
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise DependencyError("Plots need matplotlib: pip install matplotlib") from error
    return plt.figure(figsize=(width, height), layout="constrained")
