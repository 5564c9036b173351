"""What each term does in a bent fit: how much the forecast needs it, and how it moves with it.

A panel for each term's partial effect.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from qavg.core.arrays import Floats, Ints
from qavg.core.loss import mean_loss
from qavg.core.parallel.runner import Runner
from qavg.data.design.design import Design, Term
from qavg.data.matrix import DenseMatrix, Rows
from qavg.exceptions import ArgumentError
from qavg.formula.syntax import Node
from qavg.frames.frame import Frame
from qavg.methods.hinges.algorithm import HingesFit
from qavg.methods.hinges.blend import ForecastParts, OutOfBag
from qavg.results.fitted.averages import importance_table
from qavg.results.plots import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_JUDGED = 2000  # rows for an importance; of fewer, each is taken several times
_MOST_TURNS = 10
_AVERAGED = 200  # rows for a partial effect
_POINTS = 40  # along a term

_MOST_DOTTED = 10  # values; a term with more is drawn as a plain line


def importance(design: Design, fit: HingesFit, runner: Runner) -> pd.DataFrame:
    """The left-out loss when a term's values are those of other rows (Breiman, 2001)."""
    drawn = _drawn(fit, _JUDGED)
    n = len(drawn)
    turns = min(_JUDGED // n, _MOST_TURNS, n - 1)
    places = np.tile(drawn, turns)
    steps = np.arange(1, turns + 1) * n // (turns + 1)  # far, since a cluster's rows are together
    others = (np.arange(n) + steps[:, None]).ravel() % n
    contest = fit.contest.take(places)
    narrow = fit.blend.narrowed()
    X = design.matrix.take(fit.judged.rows[places]).dense(narrow.columns)
    unseen = OutOfBag._make(mask[:, places] for mask in fit.judged.unseen)

    def parts_at(values: Floats) -> ForecastParts:
        return narrow.blend.parts(DenseMatrix(values), unseen)[fit.place]

    # A linear method has left-out predictions only of the rows as they are; this carries them over.
    left_out = fit.left_out.take(places)
    gaps = [own - again for own, again in zip(left_out, parts_at(X), strict=True)]

    def loss_of(parts: ForecastParts) -> float:
        predictions = fit.mixture.apply(parts, fit.blend.bounds)
        return float(mean_loss(contest.y - predictions, fit.tau, contest.weights))

    def loss_without(term: Term) -> float:
        own = np.flatnonzero(np.isin(narrow.columns, term.columns))
        if not len(own):
            return loss_of(left_out)
        swapped = X.copy(order="F")
        swapped[:, own] = X[np.ix_(others, own)]
        moved = zip(parts_at(swapped), gaps, strict=True)
        return loss_of(ForecastParts._make(part + gap for part, gap in moved))

    without = np.array(list(runner.map(loss_without, design.terms, "terms")))
    names = [term.name for term in design.terms]
    return importance_table(names, np.full(len(names), loss_of(left_out)), without)


def _drawn(fit: HingesFit, most: int) -> Ints:
    """Places among the judged rows, spread over all their clusters."""
    n = len(fit.judged.rows)
    count = min(n, most)
    return np.arange(count) * n // count


class _TermGrid(NamedTuple):
    """Values of a term, each with a row of the design that has it."""

    values: pd.Index
    rows: Ints


def partial_effect(design: Design, fit: HingesFit, term: Term) -> pd.Series:
    """The mean prediction, when all rows get one value of the term (Friedman, 2001).

    A term of one variable moves that, and so any other term that has it.
    """
    axis = _axis(design, term)
    narrow = fit.blend.narrowed()
    drawn = _drawn(fit, _AVERAGED)
    sample = design.take(fit.judged.rows[drawn])
    variable = str(axis.values.name)
    is_computed_from = variable in _computed_from(design)
    means = []
    for row in axis.rows:
        if is_computed_from:
            rows = _with_variable_of(design, row, variable, sample)
            X = rows.matrix.dense(narrow.columns)
        else:
            rows = sample
            own = np.isin(narrow.columns, term.columns)
            X = sample.matrix.dense(narrow.columns).copy(order="F")
            X[:, own] = design.matrix.take([row]).dense(narrow.columns[own])
        parts = narrow.blend.parts(DenseMatrix(X))[fit.place]
        predictions = fit.mixture.apply(parts, fit.blend.bounds) + rows.offset
        means.append(np.average(predictions, weights=fit.contest.weights[drawn]))
    return pd.Series(means, axis.values, name=design.response_name)


def _with_variable_of(design: Design, row: int, variable: str, sample: Design) -> Rows:
    """The sample, with one variable at its value in a row of the design."""
    frame = Frame(design.data)
    table = sample.used_data.copy()
    value = frame.series(variable).array[np.full(len(sample), design.rows[row])]
    table.isetitem(frame.place[variable], value)
    return design.recipe.apply(table)


def _axis(design: Design, term: Term) -> _TermGrid:
    """Every value of a factor or of a term with few; else values evenly spaced in rank."""
    values = _values(design, term)
    codes, distinct = pd.factorize(values, sort=True)
    known = np.flatnonzero(codes >= 0)  # a term such as is.na(x) keeps a missing x
    codes = codes[known]
    first_rows = known[np.unique(codes, return_index=True)[1]]
    index = pd.Index(distinct, name=values.name)
    if len(index) <= _POINTS or not pd.api.types.is_numeric_dtype(index):
        return _TermGrid(index, first_rows)
    ranks = np.linspace(0, len(codes) - 1, _POINTS).round().astype(int)
    shown = np.unique(np.sort(codes)[ranks])
    return _TermGrid(index[shown], first_rows[shown])


def axis_name(design: Design, term: Term) -> str | None:
    """What a term is shown against: its one variable, or else its one column; None for neither."""
    built = [own for own in design.recipe.built if own.start == term.columns.start]
    variables = _variables(design, (part.node for own in built for part in own.parts))
    plain = [name for name, place in design.recipe.plain.items() if place in term.columns]
    if len(variables or plain) == 1:
        return (variables or plain)[0]
    return term.name if len(term.columns) == 1 else None


def _computed_from(design: Design) -> list[str]:
    """The variables that the model does more with than to take them as columns."""
    recipe = design.recipe
    in_terms = [part.node for own in recipe.built for part in own.parts]
    return _variables(design, [*in_terms, *recipe.offsets])


def _variables(design: Design, nodes: Iterable[Node]) -> list[str]:
    names = {name for node in nodes for name in node.names()}
    return [name for name in Frame(design.data).names if name in names] if names else []


def _values(design: Design, term: Term) -> pd.Series:
    name = axis_name(design, term)
    if name is None:
        raise ArgumentError(
            f"The term {term.name!r} has several columns and several variables, so it has no one "
            "axis. Give its variables as terms of their own: products of them are found anyway."
        )
    if name in _computed_from(design):
        return Frame(design.used_data).series(name).rename(name)
    return pd.Series(design.matrix.dense(term.columns)[:, 0], name=name)


def plot_effects(
    curves: Sequence[Mapping[float, pd.Series]], response: str, given: "canvas.Panels | None"
) -> canvas.Grid:
    """`curves` has, for each term, its partial effect by quantile. All share one vertical scale."""
    taus = list(curves[0])
    response = canvas.heading(response, taus[0]) if len(taus) == 1 else canvas.abridge(response)
    grid = canvas.panels(len(curves), given)[: len(curves)]
    for by_quantile, panel in zip(curves, grid, strict=True):
        _draw(panel, by_quantile, response)
    limits = np.array([panel.get_ylim() for panel in grid])
    for panel in grid:
        panel.set_ylim(limits.min(), limits.max())
    if len(taus) > 1:
        canvas.shared_legend(grid)
    return grid


def _draw(ax: "Axes", by_quantile: Mapping[float, pd.Series], response: str) -> None:
    values = next(iter(by_quantile.values())).index
    canvas.axes(ax, canvas.abridge(values.name), response)
    is_number = pd.api.types.is_numeric_dtype(values) and not pd.api.types.is_bool_dtype(values)
    x = values.to_numpy(float) if is_number else np.arange(len(values))
    is_joined = is_number and len(values) > 2
    style = "o"
    if is_joined:
        style = "o-" if len(values) <= _MOST_DOTTED else "-"
    for tau, (colour, label) in canvas.styles(by_quantile).items():
        ax.plot(x, by_quantile[tau].to_numpy(), style, color=colour, markersize=4, label=label)
    if not is_number:
        canvas.name_columns(ax, values)
    elif not is_joined:
        ax.set_xticks(x)
    if not is_joined:
        ax.margins(x=0.5 / len(values))
