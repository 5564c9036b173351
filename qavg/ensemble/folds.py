"""Which rows are left out together."""

from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from qavg.core import checks, limits
from qavg.core.arrays import Floats, Ints
from qavg.data.design import Design
from qavg.exceptions import ArgumentError, DataError
from qavg.frames.timeline import warn_if_unsorted


@dataclass(frozen=True)
class Folds:
    """Left-out predictions have an entry for each of `rows`: the test sets, end to end."""

    n: int
    rows: Ints
    splits: list[tuple[Ints, Ints]] | None  # None: each row is left out alone
    fewest: int  # the observations in the smallest training set

    @property
    def name(self) -> str:
        return "leave-one-out" if self.splits is None else f"{len(self.splits)} folds"

    def __len__(self) -> int:
        return self.n if self.splits is None else len(self.splits)

    def fold(self, i: int) -> tuple[Floats, Ints]:
        """A fold's multiplier for the rows' weights, and its test rows."""
        if self.splits is None:
            return (np.arange(self.n) != i).astype(float), np.array([i])
        train, test = self.splits[i]
        return np.bincount(train, minlength=self.n).astype(float), test

    def by_row(self, values: Floats) -> Floats:
        """One value a row: the mean of its entries, or NaN if it was never left out."""
        times = np.bincount(self.rows, minlength=self.n)
        return np.bincount(self.rows, values, self.n) / np.where(times, times, np.nan)


def check_cv(cv: Any) -> Any:
    """The option `cv`, in a form that can be used more than once."""
    if isinstance(cv, Integral):
        return checks.count("cv", cv, 2)
    if cv == "loo" if isinstance(cv, str) else hasattr(cv, "split"):
        return cv
    try:
        pairs = [(np.asarray(train), np.asarray(test)) for train, test in cv]
    except (TypeError, ValueError):
        pairs = []
    if not pairs:
        raise ArgumentError(
            "cv must be 'loo', a number of folds, a splitter such as scikit-learn's KFold, or a "
            f"list of (train, test) positions, not {cv!r}."
        )
    return pairs


def make_folds(cv: Any, design: Design) -> Folds:
    n = len(design)
    if n < (needed := cv if isinstance(cv, int) else 2):
        raise DataError(f"cv={cv!r} needs at least {needed} rows, but there are {n}.")
    if isinstance(cv, str):
        return Folds(n, np.arange(n), None, round(design.size) - 1)
    if isinstance(cv, int):
        limits.require_memory(cv * n * limits.FLOAT, f"{cv:,} folds", "Use fewer, or cv='loo'.")
        blocks = np.array_split(np.arange(n), cv)
        splits = [(np.delete(np.arange(n), block), block) for block in blocks]
    elif isinstance(cv, list):  # positions in the data, which may have had more rows
        splits = _in_design(cv, design.rows, len(design.data))
    else:
        splits = _in_design(_ask(cv, design), np.arange(n), n)
    if not splits or any(not len(train) or np.isin(test, train).any() for train, test in splits):
        raise ArgumentError("Each split in `cv` needs training rows, and test rows outside them.")
    if len(splits) > 1 and all(train.max() < test.min() for train, test in splits):
        warn_if_unsorted(design.data.iloc[design.rows], "`cv`")
    fewest = round(min(design.counts[train].sum() for train, _ in splits))
    return Folds(n, np.concatenate([test for _, test in splits]), splits, fewest)


def _ask(splitter: Any, design: Design) -> list[Any]:
    try:
        return list(splitter.split(design.X, design.response))
    except ValueError as error:
        raise ArgumentError(
            f"The splitter in `cv` failed: {error} For groups, pass "
            "cv=list(splitter.split(data, groups=...))."
        ) from error


def _in_design(pairs: Iterable[Any], rows: Ints, total: int) -> list[tuple[Ints, Ints]]:
    place = np.full(total, -1)
    place[rows] = np.arange(len(rows))
    try:
        moved = [(place[train], place[test]) for train, test in pairs]
    except IndexError:
        raise ArgumentError(f"The splits in `cv` must be row positions below {total}.") from None
    return [(train[train >= 0], test[test >= 0]) for train, test in moved if (test >= 0).any()]
