"""Plots of coefficients with their confidence intervals.

`at_one_tau` draws one fit at one quantile, `along_tau` one model against the quantile, and
`compared` several models. If there are too many coefficients, `_names_to_draw` chooses among them.

Each fit comes as an `EstimateTable` (see `qavg.results.description`). Its `table` has a row for
each coefficient, with the columns `lower` and `upper` only if there are intervals, and its `about`
describes the model. Its `tau` is None for a fit of the mean.
"""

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
# If there are too many coefficients to draw, a factor with more dummies than this is left out.
_FEW_DUMMIES = 5


def at_one_tau(ax: "Axes | None", fit: EstimateTable, terms: TermSelector | None = None) -> "Axes":
    """A point for each slope, with its 95% interval if it has one."""
    known = _estimated_names([fit])
    slopes = [name for name in known if name != fit.about.intercept] or known
    names = _names_to_draw(slopes, [fit], terms, canvas.MOST_ROWS)
    table = fit.table.loc[names]
    label = "coefficient, with its 95% interval" if "lower" in table else "coefficient"
    title = canvas.heading(fit.about.response, fit.tau)
    ax = canvas.axes(ax, label, title=title, rows=len(names))
    places = canvas.label_y_ticks(ax, names)
    ax.plot(table["estimate"].to_numpy(), places, "o", color="C0", markersize=4)
    if "lower" in table:
        ax.hlines(places, *canvas.within_view(ax, table["lower"], table["upper"], "x"), color="C0")
    ax.axvline(0, color="grey", linewidth=0.8)
    if terms is None and len(names) < len(slopes):
        canvas.remark(ax, _omission_remark(names, slopes, "terms"))
    return ax


def along_tau(
    axes: "canvas.Panels | None",
    fits: Sequence[EstimateTable],
    terms: TermSelector | None,
    least_squares: pd.Series | None,
    band_label: str = "95% band",
) -> canvas.Grid:
    """Draw each coefficient against tau in a panel, with its band and any least squares value."""
    grid, names = panels_for(axes, fits, terms)
    for name, ax in zip(names, grid, strict=False):
        _line(ax, fits, name, "C0", band_label=band_label)
        mean_line(ax, least_squares, name)
        _zero_line(ax)
    canvas.shared_legend(grid)
    return grid


def compared(
    axes: "canvas.Panels | None", groups: Mapping[str, Sequence[EstimateTable]], level: float
) -> canvas.Grid:
    """Draw a panel for each coefficient, in which several models are compared.

    `groups` has each model's fits, by its name. If any model has several quantiles, the x axis is
    tau; otherwise each model is a point. `level` is the intervals' coverage, for the label.
    """
    fits = [fit for members in groups.values() for fit in members]
    grid, names = panels_for(axes, fits, None, option="keep")
    has_lines = len(fits) > len(groups)
    for name, ax in zip(names, grid, strict=False):
        for place, (group, members) in enumerate(groups.items()):
            if not any(name in fit.table.index for fit in members):
                continue
            colour = f"C{place}"
            label = canvas.text(canvas.abridge(group))
            if not has_lines:
                _points(ax, [place], members[0].table.loc[[name]], colour)
            elif members[0].tau is None:
                value = members[0].table["estimate"][name]
                ax.axhline(value, color=colour, linestyle="--", linewidth=1, label=label)
            else:
                _line(ax, members, name, colour, label)
        if not has_lines:
            canvas.label_x_ticks(ax, list(groups))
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
    rows = pd.concat([fit.table.reindex([name]) for fit in rising])
    is_selected = [name in fit.table.index for fit in rising]
    rows["estimate"] = np.where(is_selected, rows["estimate"], 0.0)
    if len(rows) == 1:
        _points(ax, taus, rows, colour, label)
        return
    marker = "o" if len(rows) <= _MOST_MARKED else None
    ax.plot(
        taus, rows["estimate"].to_numpy(), color=colour, marker=marker, markersize=3, label=label
    )
    if "lower" in rows:
        ends = canvas.within_view(ax, rows["lower"], rows["upper"])
        ax.fill_between(taus, *ends, color=colour, alpha=0.2, linewidth=0, label=band_label)


def _points(
    ax: "Axes", x: Sequence[float], rows: pd.DataFrame, colour: str, label: str = ""
) -> None:
    """Draw the estimates in `rows` at x, with a vertical line for each interval."""
    ax.plot(x, rows["estimate"].to_numpy(), "o", color=colour, markersize=4, label=label)
    if "lower" in rows:
        canvas.vertical_intervals(ax, x, rows["lower"], rows["upper"], colour)


def _zero_line(ax: "Axes") -> None:
    """Mark 0, if it is in view."""
    low, high = ax.get_ylim()
    if low < 0 < high:
        ax.axhline(0, color="grey", linewidth=0.6, zorder=0)


def panels_for(
    axes: "canvas.Panels | None",
    fits: Sequence[EstimateTable],
    terms: TermSelector | None,
    option: str = "terms",
) -> tuple[canvas.Grid, list[str]]:
    """Make a labelled panel for each coefficient to draw, and return them with the names.

    `option` is the argument that a remark on omitted coefficients tells the user to give.
    """
    known = _estimated_names(fits)
    if not known:
        raise ArgumentError("The model has no slopes to plot; see fixed_effects.")
    names = _names_to_draw(known, fits, terms, canvas.most_panels(axes))
    grid = canvas.panels(len(names), axes)
    for name, panel in zip(names, grid, strict=False):
        canvas.axes(panel, "τ", title=canvas.abridge(name))
    if terms is None and len(names) < len(known):
        canvas.remark_on_all(grid, _omission_remark(names, known, option))
    return grid, names


def mean_line(ax: "Axes", least_squares: pd.Series | None, name: str) -> None:
    """Mark the least squares estimate of the coefficient `name`, if there is one."""
    if least_squares is not None and name in least_squares:
        value = least_squares[name]
        ax.axhline(value, color="C3", linestyle="--", linewidth=1, label="least squares")


def _estimated_names(fits: Sequence[EstimateTable]) -> list[str]:
    """The coefficients that are not NaN in at least one fit."""
    has_value = {name for fit in fits for name in fit.table["estimate"].dropna().index}
    return [name for name in all_names(fits) if name in has_value]


def _names_to_draw(
    names: list[str], fits: Sequence[EstimateTable], terms: TermSelector | None, most: int
) -> list[str]:
    """The coefficients that `terms` picks, or else at most `most` of `names`.

    Of too many, the dummies of large factors are dropped first. Of the rest, those with the largest
    absolute t statistic stay, or with the largest absolute estimate if there are no t statistics.
    """
    if terms is not None:
        chosen = chosen_names("terms", terms, fits)
        if not chosen:
            raise ArgumentError("`terms` is empty; name at least one.")
        return chosen
    if len(names) <= most:
        return names
    term_of = pd.Series(terms_by_name(fits), dtype=object)
    is_dummy = term_of.isin([term for fit in fits for term in fit.about.factors])
    is_of_many = term_of.map(term_of.value_counts()) > _FEW_DUMMIES
    dummies = set(term_of.index[is_dummy & is_of_many])
    others = [name for name in names if name not in dummies]
    if set(others) - {fits[0].about.intercept}:
        names = others
    magnitudes = [fit.table.get("statistic", fit.table["estimate"]).abs() for fit in fits]
    largest = pd.concat(magnitudes, axis=1).max(axis=1)[names].fillna(0).nlargest(most)
    return [name for name in names if name in largest]


def _omission_remark(drawn: list[str], known: list[str], option: str) -> str:
    return f"{len(drawn)} of {len(known):,} coefficients; choose others with {option}="
