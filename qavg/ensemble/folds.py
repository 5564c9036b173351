"""Which rows are left out together."""

from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Integral
from typing import Any, Literal, NamedTuple, TypeAlias, TypeGuard

import numpy as np

from qavg.core import checks, limits
from qavg.core.arrays import Floats, Ints
from qavg.core.random import own_random
from qavg.core.types import CrossValidation, Splitter
from qavg.data.design.design import Design
from qavg.data.design.groups import Groups
from qavg.data.panel import WithinTransform
from qavg.data.sparse_matrix import non_zeros
from qavg.exceptions import ArgumentError, DataError

FEW_FOLDS = 10  # in place of leaving out each row of a large panel
IN_TIME_ORDER = "in time order"
_ALONE = 1e-7  # the residual of random numbers in a row that its effects fit exactly


class FoldRows(NamedTuple):
    train: Ints
    test: Ints


class _Fold(NamedTuple):
    """A split as a fit keeps it. Its training rows alone would take rows times folds of memory."""

    train: Ints | range | None  # None for all the other rows
    test: Ints

    @staticmethod
    def of(split: FoldRows, n: int) -> "_Fold":
        train, test = split
        if np.array_equal(train, np.delete(np.arange(n), test)):
            return _Fold(None, test)
        if (np.diff(train) == 1).all():
            return _Fold(range(train[0], train[-1] + 1), test)
        return _Fold(train, test)


Scheme: TypeAlias = Literal["loo"] | int | Splitter | list[FoldRows]  # the option `cv`, checked


@dataclass(frozen=True, kw_only=True)
class Folds:
    """Left-out predictions have an entry for each of `rows`: the test sets, end to end."""

    n: int
    rows: Ints
    splits: list[_Fold] | None  # None: each row is left out alone
    fewest: int  # the observations in the smallest training set
    label: str = ""  # for a scheme that is neither splits nor leaving out each row alone

    @staticmethod
    def each_alone(design: Design) -> "Folds":
        n = len(design)
        rows = np.arange(n) if design.effects is None else _told_by_others(design)
        return Folds(n=n, rows=rows, splits=None, fewest=round(design.size) - 1)

    @property
    def name(self) -> str:
        if self.label:
            return self.label
        return "leave-one-out" if self.splits is None else f"{len(self.splits)} folds"

    @property
    def is_forward(self) -> bool:
        """Whether each row is predicted from earlier ones alone."""
        return self.label == IN_TIME_ORDER

    def __len__(self) -> int:
        return len(self.rows) if self.splits is None else len(self.splits)

    def fold(self, i: int) -> tuple[Floats, Ints]:
        """A fold's multiplier for the rows' weights, and its test rows."""
        train, test = _Fold(None, self.rows[[i]]) if self.splits is None else self.splits[i]
        if train is not None:
            return np.bincount(train, minlength=self.n).astype(float), test
        used = np.ones(self.n)
        used[test] = 0.0
        return used, test


class LeftOut(NamedTuple):
    """Predictions of a design's y, each from a fit without its row."""

    folds: Folds
    predictions: Floats  # one for each of `folds.rows`

    def by_row(self) -> Floats:
        """One value a row: the mean of its entries, or NaN if it was never left out."""
        times = np.bincount(self.folds.rows, minlength=self.folds.n)
        sums = np.bincount(self.folds.rows, self.predictions, self.folds.n)
        return sums / np.where(times, times, np.nan)


def check_cv(cv: CrossValidation) -> Scheme:
    """The option `cv`, in a form that can be used more than once."""
    if isinstance(cv, int | Integral):
        return checks.count("cv", cv, 2)
    if isinstance(cv, str) and cv == "loo":
        return "loo"
    if _is_splitter(cv):
        return cv
    try:
        splits = _as_splits(cv) if isinstance(cv, Iterable) else []
    except (TypeError, ValueError):
        splits = []
    if not splits:
        raise ArgumentError(
            "cv must be 'loo', a number of folds, a splitter such as scikit-learn's KFold, or a "
            f"list of (train, test) positions, not {cv!r}."
        )
    return splits


def make_folds(cv: Scheme, design: Design) -> Folds:
    n = len(design)
    needed = cv if isinstance(cv, int) else 2
    if n < needed:
        raise DataError(f"cv={cv!r} needs at least {needed} rows, but there are {n}.")
    if isinstance(cv, str):
        return Folds.each_alone(design)
    if isinstance(cv, int):
        limits.require_memory(cv * n * limits.FLOAT, f"{cv:,} folds", "Use fewer, or cv='loo'.")
        blocks = _blocks(design, cv)
        splits = [FoldRows(np.delete(np.arange(n), block), block) for block in blocks]
    elif isinstance(cv, list):  # positions in the data, which may have had more rows
        splits = _in_design(cv, design.rows, len(design.data))
    else:
        splits = _in_design(_ask(cv, design), np.arange(n), n)
    if not splits or any(not len(train) or np.isin(test, train).any() for train, test in splits):
        raise ArgumentError("Each split in `cv` needs training rows, and test rows outside them.")
    if len(splits) > 1 and all(train.max() < test.min() for train, test in splits):
        splits = _forward_in_time(splits, design, are_positions=isinstance(cv, list))
    if design.effects is not None:
        known = [
            FoldRows(train, test[design.effects.known_from(train, test)]) for train, test in splits
        ]
        splits = [split for split in known if len(split.test)]
        _require_rows(len(splits))
    return Folds(
        n=n,
        rows=np.concatenate([split.test for split in splits]),
        splits=[_Fold.of(split, n) for split in splits],
        fewest=round(min(_observations(design, split.train) for split in splits)),
    )


def _forward_in_time(splits: list[FoldRows], design: Design, are_positions: bool) -> list[FoldRows]:
    """Splits that take the earlier rows as the past, with the rows that are earlier in time."""
    axis = design.time_axis()
    if are_positions and (np.diff(axis.ticks) < 0).any():
        raise DataError(
            "The splits in `cv` take the earlier rows as the past, but the rows are not in order "
            f"of {axis.source}. Sort them, or give the splitter itself."
        )
    moved = [FoldRows(axis.order[train], axis.order[test]) for train, test in splits]
    if are_positions:
        moved = splits
    past = [
        FoldRows(train[axis.ticks[train] < axis.ticks[test].min()], test) for train, test in moved
    ]
    if not all(len(split.train) for split in past):
        raise DataError(
            "A split in `cv` has no training rows of an earlier date; use fewer splits."
        )
    return past


def dealt_folds(design: Design) -> Folds:
    """A few folds that take the rows in turn, so that rows sorted by a variable do no harm."""
    if design.effects is not None:
        return make_folds(FEW_FOLDS, design)
    fold = np.arange(len(design)) % FEW_FOLDS
    splits = [
        FoldRows(design.rows[fold != own], design.rows[fold == own]) for own in np.unique(fold)
    ]
    return make_folds(splits, design)


def _told_by_others(design: Design) -> Ints:
    """The rows whose effects are known without them. Those fit any value of another row exactly."""
    n = len(design)
    noise = own_random().normal(size=(n, 2))
    left = np.abs(WithinTransform(design).resid(noise, np.ones(n))).sum(axis=1)
    rows = np.flatnonzero(left > _ALONE)
    _require_rows(len(rows))
    return rows


def _blocks(design: Design, count: int) -> list[Ints]:
    """The test sets of so many folds."""
    if design.effects is not None:
        return _across_groups(design.effects, count)
    dates = design.dates()
    rows = np.arange(len(design)) if dates is None else dates.order
    if design.age_weights is None:
        return np.array_split(rows, count)
    # Runs of equal weight. Of equal length, the last would have it all, and none left to fit on.
    age_weights = design.age_weights[rows]
    middles = (np.cumsum(age_weights) - age_weights / 2) / age_weights.sum()
    fold = (count * middles).astype(np.int64)
    return [rows[fold == number] for number in np.unique(fold)]


def _observations(design: Design, rows: Ints) -> float:
    """Of a training set. With forgetting, its own effective number, however old it is."""
    return (
        float(design.counts[rows].sum()) if design.age_weights is None else design.take(rows).size
    )


def _across_groups(effects: Groups, count: int) -> list[Ints]:
    """Test sets that each take as few rows of a group as they can, and not all of one period."""
    groups = effects.finest
    by_group = np.argsort(groups, kind="stable")
    sizes = np.bincount(groups)
    group = groups[by_group]
    start = (np.cumsum(sizes) - sizes)[group]
    turned = start + (np.arange(len(groups)) - start + group) % sizes[group]
    fold = np.empty(len(groups), np.int64)
    fold[by_group] = turned % count
    return [np.flatnonzero(fold == number) for number in range(count)]


def _require_rows(count: int) -> None:
    if not count:
        raise DataError(
            "No left-out row can be predicted, since the other rows never tell its fixed effects. "
            "The groups need several rows each, and `cv` must split within them, as cv=10 does."
        )


def _is_splitter(cv: object) -> TypeGuard[Splitter]:
    return hasattr(cv, "split") and not isinstance(cv, str)


def _as_splits(pairs: Iterable[Iterable[object]]) -> list[FoldRows]:
    return [FoldRows(np.asarray(train), np.asarray(test)) for train, test in pairs]


def _ask(splitter: Splitter, design: Design) -> list[tuple[Any, Any]]:
    """Its pairs, each of anything that can index an array."""
    try:
        columns = non_zeros(design.matrix)
        X = design.matrix.dense() if columns is None else columns.tocsr()
        return list(splitter.split(X, design.response))
    except ValueError as error:
        raise ArgumentError(
            f"The splitter in `cv` failed: {error} For groups, pass "
            "cv=list(splitter.split(data, groups=...))."
        ) from error


def _in_design(splits: Iterable[tuple[Ints, Ints]], rows: Ints, total: int) -> list[FoldRows]:
    """Positions among `total` rows as positions among those in use, which are `rows`."""
    place = np.full(total, -1)
    place[rows] = np.arange(len(rows))
    try:
        moved = [FoldRows(place[train], place[test]) for train, test in splits]
    except IndexError:
        raise ArgumentError(f"The splits in `cv` must be row positions below {total}.") from None
    kept = [FoldRows(train[train >= 0], test[test >= 0]) for train, test in moved]
    return [split for split in kept if len(split.test)]
