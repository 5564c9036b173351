"""What each term does in a fit of `hinges` or `auto`.

`importance` is the permutation importance of Breiman (2001), from out-of-bag predictions.
`partial_effect` is the partial dependence of Friedman (2001), and `plot_effects` draws it.

Both recompute the predictions of a `HingesFit` on changed rows, through these of its attributes:

- `blend` is the fitted model at all the quantiles (see the module `blend`), and `place` is the
  index of this fit's quantile in it. `blend.narrowed()` gives the same model for a matrix of only
  the columns that it uses, and those columns.
- `blend.parts` computes what a prediction is made of: the forecasts fitted at the quantile itself,
  a median and a scale. `mixture.apply` combines those parts into the prediction.
- `scored` lists the training rows that have left-out predictions, in a shuffled order that keeps
  each cluster together. `left_out` has their parts, and `validation` their responses and weights.

The model averages fits to subsamples, or bags. A row's out-of-bag prediction uses only the bags
that do not hold it.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING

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


# The most rows that an importance is measured on. A smaller sample is used several times over, with
# a different permutation each time.
_IMPORTANCE_ROWS = 2000
_MOST_REPEATS = 10
_EFFECT_ROWS = 200  # the most rows that a partial effect averages over
_POINTS = 40  # the most values of a numeric term at which it is computed

_MOST_DOTTED = 10  # values; a term with more is drawn as a plain line


def importance(design: Design, fit: HingesFit, runner: Runner) -> pd.DataFrame:
    """Each term's left-out loss as it is, and after its values are swapped among the rows."""
    drawn = _spaced_rows(fit, _IMPORTANCE_ROWS)
    n = len(drawn)
    repeats = min(_IMPORTANCE_ROWS // n, _MOST_REPEATS, n - 1)
    # `places` are positions among the scored rows.
    places = np.tile(drawn, repeats)
    # In each repeat, a row takes the term's values from the row `steps` further on, cyclically. The
    # steps are long, so that the other row is seldom of the same cluster.
    steps = np.arange(1, repeats + 1) * n // (repeats + 1)
    others = (np.arange(n) + steps[:, None]).ravel() % n
    validation = fit.validation.take(places)
    blend, columns = fit.blend.narrowed()
    X = design.matrix.take(fit.scored.rows[places]).dense(columns)
    out_of_bag = OutOfBag._make(mask[:, places] for mask in fit.scored.out_of_bag)

    def parts_at(values: Floats) -> ForecastParts:
        return blend.parts(DenseMatrix(values), out_of_bag)[fit.place]

    # `auto` also averages linear methods. They have no bags, so they have left-out predictions only
    # for the unchanged rows. The gap between the left-out and the recomputed parts of those rows is
    # therefore added to the parts of the swapped rows.
    left_out = fit.left_out.take(places)
    corrections = [part - again for part, again in zip(left_out, parts_at(X), strict=True)]

    def loss_of(parts: ForecastParts) -> float:
        predictions = fit.mixture.apply(parts, fit.blend.bounds)
        return float(mean_loss(validation.y - predictions, fit.tau, validation.weights))

    def loss_without(term: Term) -> float:
        in_term = np.flatnonzero(np.isin(columns, term.columns))
        if not len(in_term):
            return loss_of(left_out)
        swapped = X.copy(order="F")
        swapped[:, in_term] = X[np.ix_(others, in_term)]
        moved = zip(parts_at(swapped), corrections, strict=True)
        return loss_of(ForecastParts._make(part + gap for part, gap in moved))

    without = np.array(list(runner.map(loss_without, design.terms, "terms")))
    names = [term.name for term in design.terms]
    return importance_table(names, np.full(len(names), loss_of(left_out)), without)


def _spaced_rows(fit: HingesFit, most: int) -> Ints:
    """Up to `most` positions among the scored rows, evenly spaced to cover the clusters."""
    n = len(fit.scored.rows)
    count = min(n, most)
    return np.arange(count) * n // count


def partial_effect(design: Design, fit: HingesFit, term: Term) -> pd.Series:
    """The mean prediction at each value of a term, when all rows are given that value.

    A term of one variable moves that variable, and so every other term that uses it.
    """
    grid, grid_rows = _term_grid(design, term)
    blend, columns = fit.blend.narrowed()
    drawn = _spaced_rows(fit, _EFFECT_ROWS)
    sample = design.take(fit.scored.rows[drawn])
    variable = str(grid.name)
    is_computed_from = variable in _computed_from(design)
    means = []
    for row in grid_rows:
        if is_computed_from:  # as for log(x): change x in the table, and build the columns again
            rows = _with_variable_of(design, row, variable, sample)
            X = rows.matrix.dense(columns)
        else:
            rows = sample
            in_term = np.isin(columns, term.columns)
            X = sample.matrix.dense(columns).copy(order="F")
            X[:, in_term] = design.matrix.take([row]).dense(columns[in_term])
        parts = blend.parts(DenseMatrix(X))[fit.place]
        predictions = fit.mixture.apply(parts, fit.blend.bounds) + rows.offset
        means.append(np.average(predictions, weights=fit.validation.weights[drawn]))
    return pd.Series(means, grid, name=design.response_name)


def _with_variable_of(design: Design, row: int, variable: str, sample: Design) -> Rows:
    """The sample, with one variable at its value in a row of the design."""
    frame = Frame(design.data)
    table = sample.used_data.copy()
    value = frame.series(variable).array[np.full(len(sample), design.rows[row])]
    table.isetitem(frame.place[variable], value)
    return design.recipe.apply(table)


def _term_grid(design: Design, term: Term) -> tuple[pd.Index, Ints]:
    """The values at which to show a term, and for each a row of the design that has it.

    They are all the values of a factor or of a term with few, and otherwise evenly spaced in rank.
    """
    values = _values(design, term)
    codes, distinct = pd.factorize(values, sort=True)
    known = np.flatnonzero(codes >= 0)  # a term such as is.na(x) keeps a missing x
    codes = codes[known]
    first_rows = known[np.unique(codes, return_index=True)[1]]
    index = pd.Index(distinct, name=values.name)
    if len(index) <= _POINTS or not pd.api.types.is_numeric_dtype(index):
        return index, first_rows
    ranks = np.linspace(0, len(codes) - 1, _POINTS).round().astype(int)
    shown = np.unique(np.sort(codes)[ranks])
    return index[shown], first_rows[shown]


def axis_name(design: Design, term: Term) -> str | None:
    """What a term is shown against: its one variable, or else its one column; None for neither."""
    # The recipe's `plain` terms are numeric columns used as they are. Its `built` terms are all
    # others: each has the position `start` of its first column, and `parts` that are multiplied.
    built = [own for own in design.recipe.built if own.start == term.columns.start]
    variables = _variables(design, (part.node for own in built for part in own.parts))
    plain = [name for name, place in design.recipe.plain.items() if place in term.columns]
    if len(variables or plain) == 1:
        return (variables or plain)[0]
    return term.name if len(term.columns) == 1 else None


def _computed_from(design: Design) -> list[str]:
    """The variables from which a term or an offset is computed, rather than taken as it is."""
    recipe = design.recipe
    in_terms = [part.node for own in recipe.built for part in own.parts]
    return _variables(design, [*in_terms, *recipe.offsets])


def _variables(design: Design, nodes: Iterable[Node]) -> list[str]:
    """The data's columns that these parts of a formula name, in the data's order."""
    names = {name for node in nodes for name in node.names()}
    return [name for name in Frame(design.data).names if name in names] if names else []


def _values(design: Design, term: Term) -> pd.Series:
    """For each row, the value of the variable or column that `axis_name` gives the term."""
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
    curves: Sequence[Mapping[float, pd.Series]], response: str, ax: "canvas.Panels | None"
) -> canvas.Grid:
    """Draw a panel for each term, on one vertical scale, and return the Axes.

    `curves` has, for each term, its partial effect by quantile.
    """
    taus = list(curves[0])
    response = canvas.heading(response, taus[0]) if len(taus) == 1 else canvas.abridge(response)
    grid = canvas.panels(len(curves), ax)[: len(curves)]
    for by_quantile, panel in zip(curves, grid, strict=True):
        _draw(panel, by_quantile, response)
    limits = np.array([panel.get_ylim() for panel in grid])
    for panel in grid:
        panel.set_ylim(limits.min(), limits.max())
    if len(taus) > 1:
        canvas.shared_legend(grid)
    return grid


def _draw(ax: "Axes", by_quantile: Mapping[float, pd.Series], response: str) -> None:
    """Draw one term's partial effects: lines for a number with over two values, else dots."""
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
        canvas.label_x_ticks(ax, values)
    elif not is_joined:
        ax.set_xticks(x)
    if not is_joined:
        ax.margins(x=0.5 / len(values))
