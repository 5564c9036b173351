"""The pictures that several results share. matplotlib is imported when first needed."""

import math
from typing import Any

import numpy as np
import pandas as pd

from qavg.exceptions import ArgumentError, DependencyError


def text(label: Any) -> str:
    """A label that matplotlib will not read as mathematics, or hide from a legend."""
    shown = str(label).replace("$", r"\$")
    return " " + shown if shown.startswith("_") else shown


def heading(response: Any, tau: float | None) -> str:
    return f"{response}, " + ("mean" if tau is None else f"τ = {tau:g}")


def _pyplot() -> Any:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise DependencyError("Plots need matplotlib: pip install matplotlib") from error
    return plt


def axes(ax: Any, x: Any = "", y: Any = "", title: str = "") -> Any:
    """The given Axes, or new ones, labelled."""
    if ax is None:
        ax = _pyplot().subplots(figsize=(6.4, 4), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    ax.set(xlabel=text(x), ylabel=text(y), title=text(title))
    return ax


def panels(count: int, given: Any = None) -> Any:
    """A flat array of `count` Axes."""
    if given is not None:
        if np.size(given) < count:
            raise ArgumentError(f"This plot has {count} panels; give that many Axes in `ax`.")
        return np.ravel(given)
    across = count if count < 4 else 2 if count == 4 else 3
    down = math.ceil(count / across)
    size = (max(6.4, 4 * across), 3.2 * down)
    grid = _pyplot().subplots(down, across, figsize=size, layout="constrained", squeeze=False)[1]
    for spare in grid.flat[count:]:
        spare.remove()
    return grid.ravel()[:count]


def curve_with_choice(ax: Any, x: Any, y: Any, chosen: float, label: str) -> Any:
    """A criterion along a path, with the chosen point marked."""
    ax.plot(x, y, marker="o" if len(x) < 60 else None, markersize=4)
    ax.axvline(chosen, color="C3", linestyle="--", linewidth=1, label=text(label))
    if np.asarray(x).dtype.kind in "iu":
        ax.xaxis.get_major_locator().set_params(integer=True)
    ax.legend(frameon=False)
    return ax


def bars(ax: Any, values: pd.Series, errors: Any = None) -> Any:
    """Horizontal bars, the first on top."""
    places = np.arange(len(values))
    ax.barh(places, values.to_numpy(), xerr=errors, height=0.6)
    ax.set_yticks(places, [text(shorten(str(name))) for name in values.index])
    ax.invert_yaxis()
    return ax


def shorten(name: str, most: int = 32) -> str:
    """The end of a long label, which is where nested candidates differ."""
    if len(name) <= most:
        return name
    end = name[4 - most :]
    return "... " + end[max(end.find("+ "), 0) :]


def positions(index: pd.Index) -> Any:
    """An index as x values."""
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    usable = index.dtype.kind in "iufM" and index.is_monotonic_increasing
    return index if usable else np.arange(len(index))


def fan(ax: Any, x: Any, quantiles: pd.DataFrame) -> Any:
    """Bands between matching quantiles, darker towards the middle."""
    levels = sorted(quantiles.columns)
    for depth in range(len(levels) // 2):
        low, high = levels[depth], levels[-1 - depth]
        shade = 0.2 + 0.5 * depth / max(len(levels) // 2, 2)
        label = f"{low:g} to {high:g}"
        ax.fill_between(
            x, quantiles[low], quantiles[high], color="C0", alpha=shade, lw=0, label=label
        )
    if len(levels) % 2:
        middle = levels[len(levels) // 2]
        ax.plot(x, quantiles[middle], color="navy", label=f"{middle:g}")
    ax.legend(frameon=False, title="quantiles")
    return ax
