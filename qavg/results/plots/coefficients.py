"""The pictures of coefficients: at one quantile, and against the quantile."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from qavg.exceptions import ArgumentError
from qavg.results.description import (
    EstimateTable,
    TermSelector,
    all_names,
    chosen_names,
    terms_by_name,
)
from qavg.results.plots import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_MARKED = 25  # quantiles; the markers of more would run together
_FEW_DUMMIES = 5  # a factor with more gives way to the other terms, if not all fit


def at_one(ax: "Axes | None", fit: EstimateTable, terms: TermSelector | None = None) -> "Axes":
    """A point for each slope, with its 95% interval if it has one."""
    known = _known([fit])
    slopes = [name for name in known if name != fit.about.intercept] or known
    names = _drawn(slopes, [fit], terms, canvas.MOST_ROWS)
    table = fit.table.loc[names]
    label = "coefficient, with its 95% interval" if "lower" in table else "coefficient"
    title = canvas.heading(fit.about.response, fit.tau)
    ax = canvas.axes(ax, label, title=title, rows=len(names))
    places = canvas.name_rows(ax, names)
    if "lower" in table:
        ax.hlines(places, table["lower"], table["upper"], color="C0")
    ax.plot(table["estimate"].to_numpy(), places, "o", color="C0", markersize=4)
    ax.axvline(0, color="grey", linewidth=0.8)
    if terms is None and len(names) < len(slopes):
        canvas.remark(ax, _left_out(names, slopes, "terms"))
    return ax


def along_tau(
    given: "canvas.Panels | None",
    fits: Sequence[EstimateTable],
    terms: TermSelector | None,
    least_squares: pd.Series | None,
    band_label: str = "95% band",
) -> canvas.Grid:
    """A panel for each coefficient, with its 95% band where it has one."""
    grid, names = panels_for(given, fits, terms)
    for name, ax in zip(names, grid, strict=False):
        _line(ax, fits, name, "C0", band_label=band_label)
        mean_line(ax, least_squares, name)
        _zero_line(ax)
    canvas.shared_legend(grid)
    return grid


def compared(
    given: "canvas.Panels | None", groups: Mapping[str, Sequence[EstimateTable]], level: float
) -> canvas.Grid:
    """A panel for each coefficient, with a line for each named model, or else a point."""
    fits = [fit for own in groups.values() for fit in own]
    grid, names = panels_for(given, fits, None, option="keep")
    has_lines = len(fits) > len(groups)
    for name, ax in zip(names, grid, strict=False):
        for place, (group, own) in enumerate(groups.items()):
            if not any(name in fit.table.index for fit in own):
                continue
            colour = f"C{place}"
            label = canvas.text(canvas.abridge(group))
            if not has_lines:
                _points(ax, [place], own[0].table.loc[[name]], colour)
            elif own[0].tau is None:
                value = own[0].table["estimate"][name]
                ax.axhline(value, color=colour, linestyle="--", linewidth=1, label=label)
            else:
                _line(ax, own, name, colour, label)
        if not has_lines:
            canvas.name_columns(ax, list(groups))
            ax.set(xlabel="", xlim=(-0.5, len(groups) - 0.5))
        _zero_line(ax)
    grid[0].set_ylabel(f"coefficient, with its {100 * level:g}% interval")
    canvas.shared_legend(grid)
    return grid


def _line(
    ax: "Axes",
    fits: Sequence[EstimateTable],
    name: str,
    colour: str,
    label: str = "",
    band_label: str = "",
) -> None:
    """One model's coefficient against tau. It is 0 where the model does not select it."""
    rising = sorted(fits, key=lambda fit: fit.tau or 0)
    taus = [fit.tau or 0 for fit in rising]
    own = pd.concat([fit.table.reindex([name]) for fit in rising])
    is_selected = [name in fit.table.index for fit in rising]
    own["estimate"] = np.where(is_selected, own["estimate"], 0.0)
    if len(own) == 1:
        _points(ax, taus, own, colour, label)
        return
    marker = "o" if len(own) <= _MOST_MARKED else None
    ax.plot(
        taus, own["estimate"].to_numpy(), color=colour, marker=marker, markersize=3, label=label
    )
    if "lower" in own:
        ends = (own["lower"], own["upper"])
        ax.fill_between(taus, *ends, color=colour, alpha=0.2, linewidth=0, label=band_label)


def _points(
    ax: "Axes", x: Sequence[float], rows: pd.DataFrame, colour: str, label: str = ""
) -> None:
    ax.plot(x, rows["estimate"].to_numpy(), "o", color=colour, markersize=4, label=label)
    if "lower" in rows:
        ax.vlines(x, rows["lower"], rows["upper"], color=colour)


def _zero_line(ax: "Axes") -> None:
    low, high = ax.get_ylim()
    if low < 0 < high:
        ax.axhline(0, color="grey", linewidth=0.6, zorder=0)


def panels_for(
    given: "canvas.Panels | None",
    fits: Sequence[EstimateTable],
    terms: TermSelector | None,
    option: str = "terms",
) -> tuple[canvas.Grid, list[str]]:
    """Labelled panels, and the coefficient that each is for."""
    known = _known(fits)
    if not known:
        raise ArgumentError("The model has no slopes to plot; see fixed_effects.")
    names = _drawn(known, fits, terms, canvas.room_in(given))
    grid = canvas.panels(len(names), given)
    for name, panel in zip(names, grid, strict=False):
        canvas.axes(panel, "τ", title=canvas.abridge(name))
    if terms is None and len(names) < len(known):
        canvas.remark_on_all(grid, _left_out(names, known, option))
    return grid, names


def mean_line(ax: "Axes", least_squares: pd.Series | None, name: str) -> None:
    if least_squares is not None and name in least_squares:
        value = least_squares[name]
        ax.axhline(value, color="C3", linestyle="--", linewidth=1, label="least squares")


def _known(fits: Sequence[EstimateTable]) -> list[str]:
    has_value = {name for fit in fits for name in fit.table["estimate"].dropna().index}
    return [name for name in all_names(fits) if name in has_value]


def _drawn(
    names: list[str], fits: Sequence[EstimateTable], terms: TermSelector | None, room: int
) -> list[str]:
    """Those asked for; or all; or all but large factors' dummies; or the most significant."""
    if terms is not None:
        chosen = chosen_names("terms", terms, fits)
        if not chosen:
            raise ArgumentError("`terms` is empty; name at least one.")
        return chosen
    if len(names) <= room:
        return names
    term_of = pd.Series(terms_by_name(fits), dtype=object)
    is_dummy = term_of.isin([term for fit in fits for term in fit.about.factors])
    is_of_many = term_of.map(term_of.value_counts()) > _FEW_DUMMIES
    dummies = set(term_of.index[is_dummy & is_of_many])
    others = [name for name in names if name not in dummies]
    if set(others) - {fits[0].about.intercept}:
        names = others
    sizes = [fit.table.get("statistic", fit.table["estimate"]).abs() for fit in fits]
    largest = pd.concat(sizes, axis=1).max(axis=1)[names].fillna(0).nlargest(room)
    return [name for name in names if name in largest]


def _left_out(drawn: list[str], known: list[str], option: str) -> str:
    return f"{len(drawn)} of {len(known):,} coefficients; choose others with {option}="
