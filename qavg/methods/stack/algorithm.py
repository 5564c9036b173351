"""Stacking (Wolpert 1992; Breiman 1996), under the check loss.

`stack_methods` is the algorithm, and `Stacked` the weighted average that it returns. The weights
minimise the check loss of the methods' left-out predictions, so that loss would flatter the stack
itself. `Stack.left_out` therefore cross-validates the choice of the weights too.

A "member" is one of the stacked methods, and a `Forecaster` is a fitted member (see `members`).
Left-out predictions have an "entry" for each test row of each fold, so a row may have several, or
none; `folds.rows` has the row of each entry.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qavg.core.arrays import Floats, Ints
from qavg.core.parallel.tasks import checkpoint
from qavg.core.stored import stored
from qavg.data.design.design import Design
from qavg.data.matrix import Reader, Rows
from qavg.ensemble.folds import FEW_FOLDS, FoldRows, Folds, LeftOut, Scheme, make_folds
from qavg.ensemble.learners import blaming
from qavg.ensemble.shuffle import block_splits, shuffle
from qavg.ensemble.weights import stack_weights
from qavg.exceptions import DataError
from qavg.methods.stack.members import Forecaster, StackMember, TableReader, some_rows
from qavg.methods.stack.saving import as_plain_data, revealed_by
from qavg.model.joint import JointComponent, nearest_planes
from qavg.model.method import JointFit, Method

_FOLDS = 5  # by default


def stack_methods(design: Design, tau: float, stack: "Stack") -> "StackFit":
    """Average the methods, with the weights under which their left-out predictions do best."""
    # Each method is fitted to all the rows, and again without each fold.
    folds = stack.folds(design)
    fitted = stack.fit_all(design, tau)
    left_out = np.hstack(stack.predict_splits(design, tau, _fold_rows(folds)))

    # The weights on the unit simplex with the least left-out loss, shrunk toward equal ones.
    weights = _weights(design, tau, folds.rows, left_out)

    # The predictor averages the fits to all rows. It has no coefficients of its own, so it reports
    # those of a least squares regression of its fitted values on the design.
    stacked = Stacked(forecasters=fitted, weights=weights)
    (coef,) = nearest_planes(design, stacked.apply_all(design))
    rule = JointComponent(joint=stacked, place=0, coef=coef)
    return StackFit(tau=tau, rule=rule, stacked=stacked, folds=folds, left_out=left_out)


def _weights(design: Design, tau: float, rows: Ints, left_out: Floats) -> Floats:
    """The (methods,) weights, from the (methods, entries) left-out predictions of `rows`.

    A row that was left out several times counts once, with the mean of its predictions.
    """
    if not len(rows):
        return np.full(len(left_out), 1 / len(left_out))
    distinct, place, times = np.unique(rows, return_inverse=True, return_counts=True)
    means = np.array([np.bincount(place, predictions) / times for predictions in left_out])
    return stack_weights(design.y[distinct], means, tau, design.weights[distinct])


def _fold_rows(folds: Folds) -> list[FoldRows]:
    """Each fold's training and test rows. A training row is repeated as often as it is used."""
    splits = map(folds.fold, range(len(folds)))
    return [
        FoldRows(np.repeat(np.arange(folds.n), used.astype(int)), test) for used, test in splits
    ]


def _checked_predictions(name: str, forecaster: Forecaster, rows: Rows, where: str) -> Floats:
    """One member's (n,) predictions, without the offset. `name` and `where` are for errors."""
    with blaming(name, where):
        values = np.asarray(forecaster.predict(rows), float).reshape(-1)
        if len(values) != len(rows):
            raise DataError(f"it gave {len(values)} predictions for {len(rows)} rows.")
        if isinstance(rows, Design) and not np.isfinite(values).all():
            raise DataError(
                f"{np.sum(~np.isfinite(values))} of its predictions are not finite. Drop the rows "
                "that have a missing value in any column that it uses."
            )
    return values - rows.offset if forecaster.adds_offset else values


@stored("stacked", shared=True)
@dataclass(frozen=True, kw_only=True)
class Stacked:
    """The weighted average of the fitted members: a `JointRule` with a single quantile."""

    forecasters: dict[str, Forecaster]  # the members fitted to all rows, by name
    weights: Floats  # (methods,), in the same order

    @property
    def nbytes(self) -> int:
        """The size of the weights alone, since another package's fit cannot report its own."""
        return self.weights.nbytes

    def for_saving(self) -> "Stacked":
        """The same average, with each member reduced to data that a file can hold."""
        each = zip(self.forecasters.items(), self.weights, strict=True)
        plain = {name: as_plain_data(name, member, weight) for (name, member), weight in each}
        return Stacked(forecasters=plain, weights=self.weights)

    def apply_all(self, rows: Rows) -> Floats:
        """The (1, n) predictions, without the offset; NaN for a row with a missing value."""
        values = np.full((1, len(rows)), np.nan)
        complete = np.flatnonzero(~rows.matrix.incomplete() & ~np.isnan(rows.offset))
        if len(complete):
            usable = rows if len(complete) == len(rows) else some_rows(rows, complete)
            values[0, complete] = self.weights @ self.each(usable)
        return values

    def each(self, rows: Rows) -> list[Floats]:
        """Each member's (n,) predictions of complete rows."""
        members = self.forecasters.items()
        return [_checked_predictions(name, member, rows, "predicting") for name, member in members]


@dataclass(frozen=True, kw_only=True)
class StackFit(JointFit):
    """A fitted stack, with the left-out predictions that chose its weights."""

    stacked: Stacked
    folds: Folds
    left_out: Floats  # (methods, entries of the folds)

    @property
    def revealed_rows(self) -> int:
        """The most training rows that could be read back from one member, if it were saved."""
        return max(map(revealed_by, self.stacked.forecasters.values()))

    def member_values(self, design: Design) -> list[Floats]:
        return self.stacked.each(design)


class _MemberPredictions(NamedTuple):
    """The members' left-out predictions of some rows, from which weights are chosen."""

    rows: Ints  # (entries,): positions in the design, which may repeat
    left_out: Floats  # (methods, entries)


@dataclass(frozen=True, kw_only=True)
class Stack(Method[StackFit]):
    """The method: the members by name, and the option `cv`."""

    methods: dict[str, StackMember]
    cv: Scheme | None
    title = "Stacked Quantile Forecasts"

    def fit(self, design: Design, tau: float) -> StackFit:
        return stack_methods(design, tau, self)

    def reader(self, design: Design) -> Reader:
        return TableReader(design.recipe)

    def folds(self, design: Design) -> Folds:
        """The folds of `cv`, or by default five.

        Those are drawn at random, with whole clusters. But a series is cut into runs of dates, and
        the groups of fixed effects are spread evenly over the folds.
        """
        if self.cv is not None:
            return make_folds(self.cv, design)
        is_series = design.clusters is None and design.dates() is not None
        if design.effects is not None or is_series or len(design) < _FOLDS:
            return make_folds(_FOLDS, design)
        order, blocks = shuffle(design, self.runner.random())
        rows = design.rows[order]  # positions in the data as given, which is what `cv` takes
        splits = block_splits(blocks, _FOLDS)
        return make_folds(
            [FoldRows(rows[train], np.sort(rows[test])) for train, test in splits], design
        )

    def fit_all(self, design: Design, tau: float) -> dict[str, Forecaster]:
        """Fit each member to all the rows."""

        def fit(name: str) -> Forecaster:
            with blaming(name, "all the rows"):
                return self.methods[name].fit(design, tau, is_part=False)

        names = list(self.methods)
        return dict(zip(names, self.runner.map(fit, names, "methods"), strict=True))

    def predict_splits(self, design: Design, tau: float, splits: list[FoldRows]) -> list[Floats]:
        """Fit the members on each split; return its (methods, test rows) predictions."""

        def predict(split: FoldRows) -> Floats:
            train = design.take(split.train)
            test = design.take(split.test)
            where = f"a fold with {len(train):,} training rows"
            predictions = []
            for name, method in self.methods.items():
                checkpoint()
                with blaming(name, where):
                    forecaster = method.fit(train, tau, is_part=True)
                predictions.append(_checked_predictions(name, forecaster, test, where))
            return np.array(predictions)

        return list(self.runner.map(predict, splits, "folds"))

    def left_out(self, design: Design, fit: StackFit) -> LeftOut:
        """Predict each fold with the weights that its own training rows would choose.

        With few folds, those weights come from nested cross-validation. Otherwise they reuse the
        fit's left-out predictions of the training rows, whose fits did see the fold.
        """
        folds = fit.folds
        splits = _fold_rows(folds)
        nested = self._nested_cv(design, fit.tau, splits) if len(splits) <= FEW_FOLDS else {}
        ends = np.cumsum([len(split.test) for split in splits[:-1]])
        by_fold = np.split(fit.left_out, ends, axis=1)
        predictions = []
        for fold, split in enumerate(splits):
            checkpoint()
            in_training = np.isin(folds.rows, split.train)
            reused = _MemberPredictions(folds.rows[in_training], fit.left_out[:, in_training])
            predictions.append(_weights(design, fit.tau, *nested.get(fold, reused)) @ by_fold[fold])
        return LeftOut(folds, np.concatenate(predictions))

    def _nested_cv(
        self, design: Design, tau: float, splits: list[FoldRows]
    ) -> dict[int, _MemberPredictions]:
        """For each fold, left-out predictions of its training rows by fits that never saw it.

        The inner folds are the other outer folds, so the fit without folds i and j serves both, and
        is made once. A fold that leaves no inner fit is absent from the dict.
        """
        # For each distinct inner training sample, the (outer fold, inner split) pairs that use it.
        wanted: dict[bytes, list[tuple[int, FoldRows]]] = {}
        for fold, outer in enumerate(splits):
            for other in splits:
                inner = _restricted(other, outer.train, design)
                if len(inner.train) and len(inner.test):
                    wanted.setdefault(inner.train.tobytes(), []).append((fold, inner))

        fits = [
            FoldRows(uses[0][1].train, np.unique(np.concatenate([part.test for _, part in uses])))
            for uses in wanted.values()
        ]
        by_fold: dict[int, list[_MemberPredictions]] = {}
        each = zip(wanted.values(), fits, self.predict_splits(design, tau, fits), strict=True)
        for uses, shared, predictions in each:
            for fold, inner in uses:
                part = predictions[:, np.searchsorted(shared.test, inner.test)]
                by_fold.setdefault(fold, []).append(_MemberPredictions(inner.test, part))
        return {
            fold: _MemberPredictions._make(map(np.hstack, zip(*parts, strict=True)))
            for fold, parts in by_fold.items()
        }


def _restricted(split: FoldRows, rows: Ints, design: Design) -> FoldRows:
    """The part of a split within `rows`, less test rows whose fixed effects it cannot estimate."""
    train = split.train[np.isin(split.train, rows)]
    test = split.test[np.isin(split.test, rows)]
    if design.effects is not None and len(train):
        test = test[design.effects.known_from(train, test)]
    return FoldRows(train, test)
