"""Cross-validation folds: which rows are left out together.

`check_cv` validates the option `cv`, and `make_folds` turns it into the `Folds` of a design.
`LeftOut` pairs those with the left-out predictions.

A number of folds gives contiguous blocks, in time order if the rows have dates. With fixed effects,
each group is spread over the folds instead, and a row is predicted only if the training rows
identify its effects.

A fixed effect's "group" is one level of its factor, such as a firm. `design.rows` has the positions
in the user's data of the rows that the design kept. On a `TimeAxis` (see `frames.time_axis`), a
row's "tick" is the number of its period.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Integral
from typing import Any, Literal, NamedTuple, TypeAlias, TypeGuard

import numpy as np

from qavg.core import checks, limits
from qavg.core.arrays import Floats, Ints
from qavg.core.random import independent_rng
from qavg.core.types import CrossValidation, Splitter
from qavg.data.design.design import Design
from qavg.data.design.groups import Groups
from qavg.data.panel import WithinTransform
from qavg.data.sparse_matrix import non_zeros
from qavg.exceptions import ArgumentError, DataError

FEW_FOLDS = 10  # in place of leaving out each row of a large panel
IN_TIME_ORDER = "in time order"
_EXACT_FIT = 1e-7  # a residual below this means that the fixed effects fit a row exactly


class FoldRows(NamedTuple):
    """The positions of one fold's training rows and test rows."""

    train: Ints
    test: Ints


class _Fold(NamedTuple):
    """A `FoldRows` in compact form, since all the training sets would take n * folds of memory."""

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
    """The folds of a design with n rows.

    Left-out predictions have an "entry" for each of `rows`. A row may have several entries, or
    none.
    """

    n: int
    rows: Ints  # (entries,): the test sets, end to end
    splits: list[_Fold] | None  # None for leave-one-out, and for a scheme with a `label`
    fewest: int  # the observations in the smallest training set
    # The name of a scheme whose method makes its own predictions, such as IN_TIME_ORDER or "out of
    # bag". Such folds only record which rows were predicted.
    label: str = ""

    @staticmethod
    def each_alone(design: Design) -> "Folds":
        """Leave-one-out, over the rows whose fixed effects the other rows identify."""
        n = len(design)
        rows = np.arange(n) if design.effects is None else _identified_without_self(design)
        return Folds(n=n, rows=rows, splits=None, fewest=round(design.size) - 1)

    @property
    def name(self) -> str:
        """The scheme's name in a summary."""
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
        """Fold i's (n,) multipliers of the weights, 0 outside its training set, and test rows."""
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
        entries = np.bincount(self.folds.rows, minlength=self.folds.n)
        sums = np.bincount(self.folds.rows, self.predictions, self.folds.n)
        return sums / np.where(entries, entries, np.nan)


def check_cv(cv: CrossValidation) -> Scheme:
    """The option `cv`, in a form that can be used more than once."""
    if isinstance(cv, int | Integral):
        return checks.count("cv", cv, 2)
    if isinstance(cv, str) and cv == "loo":
        return "loo"
    if _is_splitter(cv):
        return cv
    try:
        pairs = cv if isinstance(cv, Iterable) else []
        splits = [FoldRows(np.asarray(train), np.asarray(test)) for train, test in pairs]
    except (TypeError, ValueError):
        splits = []
    if not splits:
        raise ArgumentError(
            "cv must be 'loo', a number of folds, a splitter such as scikit-learn's KFold, or a "
            f"list of (train, test) positions, not {cv!r}."
        )
    return splits


def make_folds(cv: Scheme, design: Design) -> Folds:
    """The folds of a design, for a scheme from `check_cv`."""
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
        splits = _in_design(_run_splitter(cv, design), np.arange(n), n)
    if not splits or any(not len(train) or np.isin(test, train).any() for train, test in splits):
        raise ArgumentError("Each split in `cv` needs training rows, and test rows outside them.")
    # Splits that always train on earlier positions are taken to be meant as forecasts.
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
    """Make splits that train on earlier positions, as TimeSeriesSplit's do, respect the dates.

    A splitter's positions are read as ranks in time. If the user listed them (`are_positions`), the
    rows must be sorted already. Training rows that share the first test date are removed.
    """
    axis = design.time_axis()
    if are_positions and (np.diff(axis.ticks) < 0).any():
        raise DataError(
            "The splits in `cv` take the earlier rows as the past, but the rows are not in order "
            f"of {axis.source}. Sort them, or give the splitter itself."
        )
    if not are_positions:
        splits = [FoldRows(axis.order[train], axis.order[test]) for train, test in splits]
    past = [
        FoldRows(train[axis.ticks[train] < axis.ticks[test].min()], test) for train, test in splits
    ]
    if not all(len(split.train) for split in past):
        raise DataError(
            "A split in `cv` has no training rows of an earlier date; use fewer splits."
        )
    return past


def interleaved_folds(design: Design) -> Folds:
    """Interleaved folds, with row i in fold ``i % FEW_FOLDS``, so that sorted data does no harm."""
    if design.effects is not None:
        return make_folds(FEW_FOLDS, design)
    fold = np.arange(len(design)) % FEW_FOLDS
    splits = [
        FoldRows(design.rows[fold != number], design.rows[fold == number])
        for number in np.unique(fold)
    ]
    return make_folds(splits, design)


def _identified_without_self(design: Design) -> Ints:
    """The rows whose fixed effects are still identified when the row is left out.

    Any other row has a leverage of 1, so it is found by its zero residual when noise is regressed
    on the effects.
    """
    n = len(design)
    noise = independent_rng().normal(size=(n, 2))
    resid = np.abs(WithinTransform(design).resid(noise, np.ones(n))).sum(axis=1)
    rows = np.flatnonzero(resid > _EXACT_FIT)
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
    # Blocks of equal weight: with equal lengths, the last block would hold nearly all the weight.
    age_weights = design.age_weights[rows]
    middles = (np.cumsum(age_weights) - age_weights / 2) / age_weights.sum()
    fold = (count * middles).astype(np.int64)
    return [rows[fold == number] for number in np.unique(fold)]


def _observations(design: Design, rows: Ints) -> float:
    """The number of observations in a training set; under `half_life`, its own effective number."""
    return (
        float(design.counts[rows].sum()) if design.age_weights is None else design.take(rows).size
    )


def _across_groups(effects: Groups, count: int) -> list[Ints]:
    """Test sets that spread each group of the finest factor evenly over `count` folds.

    The finest factor is the one with the most groups. The rows of group g are shifted cyclically by
    g places before they are dealt out, so that no fold takes all the rows of one period.
    """
    groups = effects.finest
    by_group = np.argsort(groups, kind="stable")
    sizes = np.bincount(groups)
    group = groups[by_group]
    start = (np.cumsum(sizes) - sizes)[group]
    rotated = start + (np.arange(len(groups)) - start + group) % sizes[group]
    fold = np.empty(len(groups), np.int64)
    fold[by_group] = rotated % count
    return [np.flatnonzero(fold == number) for number in range(count)]


def _require_rows(count: int) -> None:
    if not count:
        raise DataError(
            "No left-out row can be predicted, since the other rows never tell its fixed effects. "
            "The groups need several rows each, and `cv` must split within them, as cv=10 does."
        )


def _is_splitter(cv: object) -> TypeGuard[Splitter]:
    return hasattr(cv, "split") and not isinstance(cv, str)


def _run_splitter(splitter: Splitter, design: Design) -> list[tuple[Any, Any]]:
    """The (train, test) pairs of a scikit-learn splitter, each anything that can index an array."""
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
    """Translate splits of `total` rows to positions in `rows`, the rows that the design kept.

    Other rows are removed, and so is a split that has no test row left.
    """
    place = np.full(total, -1)
    place[rows] = np.arange(len(rows))
    try:
        moved = [FoldRows(place[train], place[test]) for train, test in splits]
    except IndexError:
        raise ArgumentError(f"The splits in `cv` must be row positions below {total}.") from None
    kept = [FoldRows(train[train >= 0], test[test >= 0]) for train, test in moved]
    return [split for split in kept if len(split.test)]
