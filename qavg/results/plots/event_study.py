"""The plot of an event study: the coefficients of a term ``i(time, treated, ref=)`` against time.

Each fit comes as an `EstimateTable` (see `qavg.results.description`). The model's `Recipe` has the
term's levels in their order, and its reference.
"""

from collections.abc import Sequence
from numbers import Real
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from qavg.core import checks
from qavg.data.design.recipe import Recipe
from qavg.exceptions import ArgumentError
from qavg.formula.coding import TermVariable
from qavg.formula.functions.indicators import INDICATORS, term_name
from qavg.frames.values import Factor, Level, label
from qavg.results.description import EstimateTable
from qavg.results.plots import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SPREAD = 0.4  # the series at one time are spread over this share of a step


class _EventTerm(NamedTuple):
    """A term with i() in it."""

    name: str
    variable: str  # as in "i(year)"
    levels: list[Level]
    reference: Level | None


def draw(
    ax: "Axes | None", fits: Sequence[EstimateTable], recipe: Recipe | None, term: str | None
) -> "Axes":
    """Draw each fit's estimates and intervals at each time, and the reference as a hollow 0."""
    if recipe is None:
        raise ArgumentError("This result has no event study to draw; plot() draws its estimates.")
    event = _chosen(_event_terms(recipe), term)
    series = [(fit, rest, names) for fit in fits for rest, names in _series(event, fit).items()]
    has_estimate = {level for _, _, names in series for level in names}
    levels = [each for each in event.levels if each in has_estimate or each == event.reference]
    are_numbers = all(isinstance(level, Real) for level in levels)
    places = np.array(levels, float) if are_numbers else np.arange(len(levels), dtype=float)
    place_of = dict(zip(levels, places, strict=True))
    step = np.abs(np.diff(places)).min() if len(places) > 1 else 1.0

    has_intervals = all("lower" in fit.table for fit in fits)
    y_label = "coefficient, with its 95% interval" if has_intervals else "coefficient"
    response = fits[0].about.response
    title = canvas.heading(response, fits[0].tau) if len(fits) == 1 else canvas.abridge(response)
    ax = canvas.axes(ax, canvas.abridge(event.variable[len("i(") : -1]), y_label, title)
    has_several = len({rest for _, rest, _ in series}) > 1
    for number, (fit, rest, names) in enumerate(series):
        shift = _SPREAD * step * (number - (len(series) - 1) / 2) / len(series)
        x = np.array([place_of[level] for level in names]) + shift
        rows = fit.table.loc[list(names.values())]
        words = [f"τ = {fit.tau:g}"] * (len(fits) > 1) + [canvas.abridge(rest)] * has_several
        colour = f"C{number}"
        legend = canvas.text(", ".join(words))
        ax.plot(x, rows["estimate"].to_numpy(), "o", color=colour, markersize=4, label=legend)
        if has_intervals:
            canvas.vertical_intervals(ax, x, rows["lower"], rows["upper"], colour)
    ax.axhline(0, color="grey", linewidth=0.8, zorder=0)
    if event.reference in place_of:
        ax.axvline(place_of[event.reference], color="grey", linewidth=0.8, linestyle=":", zorder=0)
        ax.plot(place_of[event.reference], 0, "o", color="0.3", markerfacecolor="w", markersize=4)
    if not are_numbers:
        canvas.label_x_ticks(ax, [label(level).removesuffix(" 00:00:00") for level in levels])
    elif not (places % 1).any():
        canvas.integer_ticks(ax)
    if len(series) > 1:
        canvas.legend(ax)
    return ax


def _event_terms(recipe: Recipe) -> list[_EventTerm]:
    """The terms that have i() in them, each with its first such variable."""
    terms = []
    for term in recipe.built:
        parts = [
            part for part in term.parts if part.node.kind == INDICATORS and part in recipe.codings
        ]
        if not parts:
            continue
        coding = recipe.codings[parts[0]]
        name = ":".join(part.node.text for part in term.parts)
        terms.append(
            _EventTerm(name, parts[0].node.text, coding.levels, _reference(recipe, parts[0]))
        )
    return terms


def _reference(recipe: Recipe, part: TermVariable) -> Level | None:
    """The first reference that i() was given, or else the one without a dummy, if any."""
    coding = recipe.codings[part]
    # The transform gives its contrast to any rows, and so to none.
    factor = recipe.memory.transforms[part.node].apply(Factor(np.empty(0, np.int64), []))
    assert isinstance(factor, Factor)
    if isinstance(factor.contrast.level, tuple):
        return next(iter(factor.contrast.level), None)
    return None if len(coding.suffixes) == len(coding.levels) else coding.levels[0]


def _chosen(terms: list[_EventTerm], wanted: str | None) -> _EventTerm:
    """The term of this name; by default the first interaction, or else the first term."""
    if not terms:
        raise ArgumentError("iplot draws a term such as i(year, treated, ref=2010); add one.")
    if wanted is None:
        return next((term for term in terms if term.name != term.variable), terms[0])
    names = [term.name for term in terms]
    return terms[names.index(checks.choice("term", term_name(str(wanted)), names))]


def _series(event: _EventTerm, fit: EstimateTable) -> dict[str, dict[Level, str]]:
    """For each column of the term's other variables, the estimated coefficient at each level."""
    known = fit.table["estimate"].dropna().index
    names = [name for name in known if fit.about.terms.get(name, name) == event.name]
    series: dict[str, dict[Level, str]] = {}
    for level in event.levels:
        part = f"{event.variable}[{label(level)}]"
        for name in names:
            if part in name:
                series.setdefault(name.replace(part, "").strip(":"), {})[level] = name
    return series
