"""Stacking (Wolpert, 1992; Breiman, 1996), under the check loss."""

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

_FOLDS = 5


def stack_methods(design: Design, tau: float, stack: "Stack") -> "StackFit":
    # Each method is fitted to all the rows, and again without each fold.
    folds = stack.folds(design)
    fitted = stack.fit_all(design, tau)
    left_out = np.hstack(stack.predict_splits(design, tau, _splits(folds)))

    weights = _weights(design, tau, folds.rows, left_out)
    stacked = Stacked(forecasters=fitted, weights=weights)
    (coef,) = nearest_planes(design, stacked.apply_all(design))
    rule = JointComponent(joint=stacked, place=0, coef=coef)
    return StackFit(tau=tau, rule=rule, stacked=stacked, folds=folds, left_out=left_out)


def _weights(design: Design, tau: float, rows: Ints, left_out: Floats) -> Floats:
    """A row that is left out several times still counts once."""
    if not len(rows):
        return np.full(len(left_out), 1 / len(left_out))
    distinct, place, times = np.unique(rows, return_inverse=True, return_counts=True)
    means = np.array([np.bincount(place, own) / times for own in left_out])
    return stack_weights(design.y[distinct], means, tau, design.weights[distinct])


def _splits(folds: Folds) -> list[FoldRows]:
    splits = map(folds.fold, range(len(folds)))
    return [
        FoldRows(np.repeat(np.arange(folds.n), used.astype(int)), test) for used, test in splits
    ]


def _predictions(name: str, forecaster: Forecaster, rows: Rows, where: str) -> Floats:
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
    """The `JointRule` of a stack, at its one quantile."""

    forecasters: dict[str, Forecaster]
    weights: Floats

    @property
    def nbytes(self) -> int:
        """Without the fitted methods, which cannot all say."""
        return self.weights.nbytes

    def for_saving(self) -> "Stacked":
        each = zip(self.forecasters.items(), self.weights, strict=True)
        plain = {name: as_plain_data(name, own, weight) for (name, own), weight in each}
        return Stacked(forecasters=plain, weights=self.weights)

    def apply_all(self, rows: Rows) -> Floats:
        values = np.full((1, len(rows)), np.nan)
        complete = np.flatnonzero(~rows.matrix.incomplete() & ~np.isnan(rows.offset))
        if len(complete):
            own = rows if len(complete) == len(rows) else some_rows(rows, complete)
            values[0, complete] = self.weights @ self.each(own)
        return values

    def each(self, rows: Rows) -> list[Floats]:
        """Each member's (n,) predictions of complete rows."""
        return [_predictions(*named, rows, "predicting") for named in self.forecasters.items()]


@dataclass(frozen=True, kw_only=True)
class StackFit(JointFit):
    stacked: Stacked
    folds: Folds
    left_out: Floats  # (methods, entries of the folds)

    @property
    def revealed_rows(self) -> int:
        return max(map(revealed_by, self.stacked.forecasters.values()))

    def member_values(self, design: Design) -> list[Floats]:
        return self.stacked.each(design)


class _MemberPredictions(NamedTuple):
    """Left-out predictions to choose weights by."""

    rows: Ints
    left_out: Floats  # (methods, rows)


@dataclass(frozen=True, kw_only=True)
class Stack(Method[StackFit]):
    methods: dict[str, StackMember]
    cv: Scheme | None
    title = "Stacked Quantile Forecasts"

    def fit(self, design: Design, tau: float) -> StackFit:
        return stack_methods(design, tau, self)

    def reader(self, design: Design) -> Reader:
        return TableReader(design.recipe)

    def folds(self, design: Design) -> Folds:
        """By default at random; but runs of dates stay together, and groups are split evenly."""
        if self.cv is not None:
            return make_folds(self.cv, design)
        is_series = design.clusters is None and design.dates() is not None
        if design.effects is not None or is_series or len(design) < _FOLDS:
            return make_folds(_FOLDS, design)
        order, blocks = shuffle(design, self.runner.random())
        rows = design.rows[order]  # as `cv` has them
        splits = block_splits(blocks, _FOLDS)
        return make_folds(
            [FoldRows(rows[train], np.sort(rows[test])) for train, test in splits], design
        )

    def fit_all(self, design: Design, tau: float) -> dict[str, Forecaster]:
        def fit(name: str) -> Forecaster:
            with blaming(name, "all the rows"):
                return self.methods[name].fit(design, tau, is_part=False)

        names = list(self.methods)
        return dict(zip(names, self.runner.map(fit, names, "methods"), strict=True))

    def predict_splits(self, design: Design, tau: float, splits: list[FoldRows]) -> list[Floats]:
        """For each split, the (methods, test rows) predictions."""

        def predict(split: FoldRows) -> Floats:
            train = design.take(split.train)
            test = design.take(split.test)
            where = f"a fold with {len(train):,} training rows"
            predictions = []
            for name, method in self.methods.items():
                checkpoint()
                with blaming(name, where):
                    forecaster = method.fit(train, tau, is_part=True)
                predictions.append(_predictions(name, forecaster, test, where))
            return np.array(predictions)

        return list(self.runner.map(predict, splits, "folds"))

    def left_out(self, design: Design, fit: StackFit) -> LeftOut:
        """Each fold gets the weights that its own training rows would choose."""
        folds = fit.folds
        splits = _splits(folds)
        nested = self._nested(design, fit.tau, splits) if len(splits) <= FEW_FOLDS else {}
        own = np.split(fit.left_out, np.cumsum([len(split.test) for split in splits[:-1]]), axis=1)
        predictions = []
        for fold, split in enumerate(splits):
            checkpoint()
            in_training = np.isin(folds.rows, split.train)
            held = _MemberPredictions(folds.rows[in_training], fit.left_out[:, in_training])
            predictions.append(_weights(design, fit.tau, *nested.get(fold, held)) @ own[fold])
        return LeftOut(folds, np.concatenate(predictions))

    def _nested(
        self, design: Design, tau: float, splits: list[FoldRows]
    ) -> dict[int, _MemberPredictions]:
        """By fold, left-out predictions of its training rows from fits that never saw its others.

        A fit without two folds serves both. A fold that leaves no such fit is absent.
        """
        wanted: dict[bytes, list[tuple[int, FoldRows]]] = {}  # by training rows
        for fold, outer in enumerate(splits):
            for other in splits:
                inner = _within(other, outer.train, design)
                if len(inner.train) and len(inner.test):
                    wanted.setdefault(inner.train.tobytes(), []).append((fold, inner))

        fits = [
            FoldRows(users[0][1].train, np.unique(np.concatenate([own.test for _, own in users])))
            for users in wanted.values()
        ]
        found: dict[int, list[_MemberPredictions]] = {}
        each = zip(wanted.values(), fits, self.predict_splits(design, tau, fits), strict=True)
        for users, shared, predictions in each:
            for fold, inner in users:
                own = predictions[:, np.searchsorted(shared.test, inner.test)]
                found.setdefault(fold, []).append(_MemberPredictions(inner.test, own))
        return {
            fold: _MemberPredictions._make(map(np.hstack, zip(*parts, strict=True)))
            for fold, parts in found.items()
        }


def _within(split: FoldRows, rows: Ints, design: Design) -> FoldRows:
    train = split.train[np.isin(split.train, rows)]
    test = split.test[np.isin(split.test, rows)]
    if design.effects is not None and len(train):
        test = test[design.effects.known_from(train, test)]
    return FoldRows(train, test)
