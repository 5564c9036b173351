"""What each term does in a bent fit: how much the forecast needs it, and how it moves with it."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from qavg.core.arrays import Floats, Ints
from qavg.core.loss import mean_loss
from qavg.core.parallel.runner import Runner
from qavg.data.design import Design, Term
from qavg.data.matrix import DenseMatrix
from qavg.data.rows import Rows
from qavg.exceptions import ArgumentError
from qavg.frames.frame import Frame
from qavg.methods.hinges.algorithm import HingesFit
from qavg.methods.hinges.blend import Parts, Unseen
from qavg.results.weighted import importance_table

_JUDGED = 2000  # rows for an importance; of fewer, each is taken several times
_MOST_TURNS = 10
_AVERAGED = 200  # rows for a partial effect
_POINTS = 40  # along a term


def importance(design: Design, fit: HingesFit, runner: Runner) -> pd.DataFrame:
    """The left-out loss when a term's values are those of other rows (Breiman, 2001)."""
    n = min(len(fit.rows), _JUDGED)
    turns = min(_JUDGED // n, _MOST_TURNS, n - 1)
    places = np.tile(np.arange(n), turns)
    others = (places + np.repeat(np.arange(1, turns + 1), n)) % n  # the rows are in random order
    narrow = fit.blend.narrowed()
    sample = design.take(fit.rows[places])
    X = sample.matrix.dense(narrow.columns)
    unseen = Unseen._make(mask[:, places] for mask in fit.unseen)

    def parts_at(values: Floats) -> Parts:
        return narrow.blend.parts(DenseMatrix(values), unseen)[fit.rule.place]

    # A linear method has left-out predictions only of the rows as they are; this carries them over.
    left_out = fit.left_out.take(places)
    gaps = [own - again for own, again in zip(left_out, parts_at(X), strict=True)]

    def loss_of(parts: Parts) -> float:
        predictions = fit.mixture.apply(parts, fit.blend.bounds)
        return float(mean_loss(sample.y - predictions, fit.tau, sample.weights))

    def loss_without(term: Term) -> float:
        own = np.flatnonzero(np.isin(narrow.columns, term.columns))
        if not len(own):
            return loss_of(left_out)
        swapped = X.copy(order="F")
        swapped[:, own] = X[np.ix_(others, own)]
        moved = zip(parts_at(swapped), gaps, strict=True)
        return loss_of(Parts._make(part + gap for part, gap in moved))

    without = np.array(list(runner.map(loss_without, design.terms, "terms")))
    names = [term.name for term in design.terms]
    return importance_table(names, np.full(len(names), loss_of(left_out)), without)


class _Axis(NamedTuple):
    """Values of a term, each with a row of the design that has it."""

    values: pd.Index
    rows: Ints


def partial_effect(design: Design, fit: HingesFit, term: Term) -> pd.Series:
    """The mean prediction, when all rows get one value of the term (Friedman, 2001)."""
    axis = _axis(design, term)
    narrow = fit.blend.narrowed()
    own = np.flatnonzero(np.isin(narrow.columns, term.columns))
    sample = design.take(fit.rows[:_AVERAGED])
    X = sample.matrix.dense(narrow.columns).copy(order="F")
    rows = Rows(matrix=DenseMatrix(X), offset=sample.offset, index=sample.index)
    means = []
    for values in design.matrix.take(axis.rows).dense(narrow.columns[own]):
        X[:, own] = values
        predictions = narrow.blend.apply_all(rows)[fit.rule.place] + sample.offset
        means.append(np.average(predictions, weights=sample.weights))
    return pd.Series(means, axis.values, name=design.response_name)


def _axis(design: Design, term: Term) -> _Axis:
    """Every value of a factor or of a term with few; else values evenly spaced in rank."""
    values = _values(design, term)
    codes, distinct = pd.factorize(values, sort=True)
    _, first_rows = np.unique(codes, return_index=True)
    index = pd.Index(distinct, name=values.name)
    if len(index) <= _POINTS or not pd.api.types.is_numeric_dtype(index):
        return _Axis(index, first_rows)
    ranks = np.linspace(0, len(codes) - 1, _POINTS).round().astype(int)
    shown = np.unique(np.sort(codes)[ranks])
    return _Axis(index[shown], first_rows[shown])


def _variables(design: Design, term: Term) -> list[str]:
    """The columns of the data that a term is computed from; none if it is one as it stands."""
    built = [own for own in design.recipe.built if own.start == term.columns.start]
    names = {name for own in built for part in own.parts for name in part.node.names()}
    return [name for name in Frame(design.data).names if name in names] if names else []


def _values(design: Design, term: Term) -> pd.Series:
    """What to show a term against: the one variable that it is made of, or else its own values."""
    names = _variables(design, term)
    if len(names) == 1:
        return Frame(design.used_data).series(names[0]).rename(names[0])
    if len(term.columns) == 1:
        return pd.Series(design.matrix.dense(term.columns)[:, 0], name=term.name)
    raise ArgumentError(
        f"The term {term.name!r} has several columns and several variables, so it has no one axis. "
        "Give its variables as terms of their own: products of them are found anyway."
    )


def has_axis(design: Design, term: Term) -> bool:
    return len(term.columns) == 1 or len(_variables(design, term)) == 1
