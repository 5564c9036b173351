"""The one time axis: what tells the order of a table's rows, and whether they have gaps."""

import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property

import numpy as np
import pandas as pd

from qavg.core.arrays import Ints, Mask
from qavg.exceptions import DataError, DataWarning, _warn
from qavg.frames import calendar
from qavg.frames.dates import as_dates, as_whole, in_sequence, is_dated, is_timed

_TIME_NAME = re.compile(
    r"(obs|observation|trade|sas|cal|data)?[ _.]?"
    r"(date|time|datetime|timestamp|period|year|quarter|month|week|day|ds|dt|yyyymm(dd)?)",
    re.IGNORECASE,
)
_TIME_WORD = re.compile(r"date|(^|[ _.])(day|month|dt)($|[ _.])", re.IGNORECASE)
_DIGIT = re.compile(r"\d")
_STRAYS = 0.2  # the share of a date column that may be blank, or hold a word such as "Total"


class Evidence(Enum):
    """How surely some labels are the rows' times."""

    CERTAIN = auto()  # the index, or the only column of a date type
    LIKELY = auto()  # dates in a column with a name such as "date"
    POSSIBLE = auto()  # other dates, which may be birthdays; or numbers named like a time


@dataclass(frozen=True, eq=False)
class Timeline:
    """The times of rows, with those of each unit of a panel brought together."""

    labels: pd.Index  # dates, elapsed times or numbers; anything else has no order
    linked: Mask  # for each pair of neighbours, whether they are of one unit
    column: str | None = None  # None for the index
    evidence: Evidence = Evidence.CERTAIN
    digits: bool = False  # whether the dates came as numbers, such as 202003

    @staticmethod
    def of(table: pd.DataFrame, units: Ints | None = None, by: Collection[str] = ()) -> "Timeline":
        """The index if it holds dates; or else the best column of them; or else the index.

        `units` numbers each row's series, with -1 for none, and `by` names their columns.
        """
        units = np.zeros(len(table), np.int64) if units is None else units
        rows = np.argsort(units, kind="stable")[(units < 0).sum() :]
        linked = np.diff(units[rows]) == 0

        def along(values: pd.Index, column: str | None, evidence: Evidence) -> Timeline:
            labels = _as_times(values)
            digits = values.dtype.kind in "iuf" and is_dated(labels)
            return Timeline(labels[rows] if by else labels, linked, column, evidence, digits)

        index = along(table.index, None, Evidence.CERTAIN)
        if is_timed(index.labels):
            return index
        columns = [along(*found) for found in _candidates(table, by)]
        columns = [each for each in columns if each._is_informative]
        best = min(columns, key=Timeline._doubt, default=index)
        if best.evidence is Evidence.POSSIBLE and best._in_order and not index._in_order:
            return best if best._moves.all() and is_timed(best.labels) else index
        return best

    @property
    def is_timed(self) -> bool:
        """Whether the labels are surely times, and not just the rows' numbers."""
        return is_timed(self.labels) or bool(_TIME_NAME.fullmatch(str(self.labels.name)))

    @property
    def is_unsorted(self) -> bool:
        """Whether the rows have dates, and do not run forwards through them."""
        dated = is_timed(self.labels) and self.evidence is not Evidence.POSSIBLE
        return dated and not self._in_order

    @property
    def is_shuffled(self) -> bool:
        """Whether the rows have dates, and run through them neither forwards nor backwards."""
        return self.is_unsorted and bool((self._moves > 0).any())

    def check_order(self) -> None:
        """Refuse rows that are unsorted or repeated, since they are taken as consecutive."""
        if isinstance(self.labels, pd.MultiIndex):
            raise DataError(
                "The index has several levels, as a panel does, but one series is needed. Select "
                "one unit; for lags within units, use add_lags(..., by='unit')."
            )
        self._check_known()
        self._check_repeats()
        if self._in_order:
            return
        later, earlier = self._pair(self._moves < 0)
        problem = f"The rows are not in order: {earlier} follows {later}{self._where}."
        newest_first = not (self._moves > 0).any()
        if self.evidence is Evidence.POSSIBLE and not (newest_first and is_timed(self.labels)):
            _warn(f"{problem} If that is their time, sort them by it.", DataWarning)
        else:
            raise DataError(f"{problem} {self._remedy('Sort the rows by date')}.")

    def gaps(self, holidays: bool = True) -> list[object]:
        """The first missing label of each gap; without `holidays`, not of a few working days."""
        if self._steps is None:
            return []
        breaks = self._steps.breaks if holidays else self._steps.breaks[~self._steps.holidays]
        known = self._known.labels
        return [self._steps.after(known[place]) for place in breaks]

    def following(self, count: int) -> pd.Index:
        """The labels that come after the last."""
        if self._steps is None:
            return pd.RangeIndex(len(self.labels), len(self.labels) + count)
        last = self._known.labels[-1]
        labels = [self._steps.after(last, ahead) for ahead in range(1, count + 1)]
        index = pd.Index(labels, name=self.labels.name)
        if self.digits:
            form = "%Y%m" if isinstance(index, pd.PeriodIndex) else "%Y%m%d"
            return index.strftime(form).astype(np.int64)
        return index

    @cached_property
    def _known(self) -> "Timeline":
        """Without the rows that have no time."""
        if isinstance(self.labels, pd.MultiIndex) or not self.labels.hasnans:
            return self
        known = np.asarray(self.labels.notna())
        units = np.append(0, np.cumsum(~self.linked))[known]
        return replace(self, labels=self.labels[known], linked=np.diff(units) == 0)

    @property
    def _has_order(self) -> bool:
        return _is_ranked(self.labels) or is_timed(self.labels) or self.labels.dtype.kind in "iuf"

    @cached_property
    def _moves(self) -> Ints:
        """Between linked neighbours that have a time: 1 for later, -1 for earlier, 0 for equal."""
        labels, linked = self._known.labels, self._known.linked
        if not self._has_order:
            return np.ones(linked.sum(), np.int64)
        later = np.asarray(labels[1:] > labels[:-1], np.int64)
        return (later - np.asarray(labels[1:] < labels[:-1], np.int64))[linked]

    @property
    def _in_order(self) -> bool:
        return not (self._moves < 0).any()

    @property
    def _is_informative(self) -> bool:
        """A column with one date, such as that of a download, says nothing of the order."""
        return self.evidence is not Evidence.POSSIBLE or bool(self._moves.any())

    def _doubt(self) -> tuple[int, bool, bool, bool, bool]:
        """Smaller for the better time axis."""
        return (
            self.evidence.value,
            not self._in_order,
            not is_timed(self.labels),
            not self._moves.all(),
            self.labels.hasnans,
        )

    @cached_property
    def _steps(self) -> calendar.Steps | None:
        return calendar.fit(self._known.labels, self._known.linked) if self._has_order else None

    @property
    def _where(self) -> str:
        return "" if self.column is None else f" in the column {self.column!r}"

    def _pair(self, marked: Mask) -> pd.Index:
        """The first of the marked pairs of neighbours."""
        place = np.flatnonzero(self._known.linked)[marked.argmax()]
        return self._known.labels[place : place + 2]

    def _remedy(self, for_dates: str) -> str:
        if self.column is not None:
            return f"{for_dates}; if that column is not their time, make their dates the index"
        if is_timed(self.labels):
            return for_dates
        return "If the rows are in time order, use reset_index(drop=True); otherwise sort them"

    def _check_known(self) -> None:
        if self.evidence is Evidence.CERTAIN and self._known is not self and self._has_order:
            raise DataError(
                f"{self.labels.isna().sum()} rows have no date{self._where}, so their order is "
                "not known. Fill in their dates, or drop them."
            )

    def _check_repeats(self) -> None:
        if self.evidence is Evidence.POSSIBLE:
            return
        labels = self._known.labels
        units = np.append(0, np.cumsum(~self._known.linked))[: len(labels)]
        twice = pd.DataFrame({"unit": units, "time": pd.factorize(labels)[0]}).duplicated()
        if not twice.any():
            return
        remedy = self._remedy("Aggregate the repeats, or for a panel use add_lags(..., by='unit')")
        problem = (
            f"The rows have {labels[twice.argmax()]} more than once{self._where}, but a series "
            f"needs one row a date. {remedy}."
        )
        if self.evidence is Evidence.CERTAIN:
            raise DataError(problem)
        if self._in_order:  # they may be the trades of one day
            _warn(problem, DataWarning)


def _as_times(values: pd.Index, ranks: bool = True) -> pd.Index:
    """Dates, also as floats or beside a stray cell; with `ranks`, labels with only an order."""
    if is_timed(values) or isinstance(values, pd.MultiIndex) or values.dtype.kind in "biucmM":
        return as_dates(values)
    tidied = as_whole(values) if values.dtype.kind == "f" else _without_strays(values)
    if is_timed(dates := as_dates(tidied)):
        return dates
    ranked = in_sequence(tidied) if ranks else None
    return values if ranked is None else ranked


def _without_strays(labels: pd.Index) -> pd.Index:
    """With a few texts that have no digit taken as missing."""
    words = [text for text in labels.unique() if isinstance(text, str) and not _DIGIT.search(text)]
    stray = labels.isin(words)
    if not words or stray.mean() > _STRAYS:
        return labels
    return labels.astype(object).where(~stray, None)


def _candidates(
    table: pd.DataFrame, by: Collection[str]
) -> Iterator[tuple[pd.Index, str, Evidence]]:
    """The columns that may hold the rows' times."""
    kinds = table.dtypes.tolist()
    typed = [kind.kind == "M" or isinstance(kind, pd.PeriodDtype) for kind in kinds]
    for place, label in enumerate(table.columns):
        name = str(label)
        named = bool(_TIME_NAME.fullmatch(name))
        may_be_digits = kinds[place].kind in "iuf" and _TIME_WORD.search(name)
        if name in by or (kinds[place].kind in "biufcm" and not named and not may_be_digits):
            continue
        values = pd.Index(table.iloc[:, place].array, name=label)
        dates = _as_times(values, ranks=named)
        if typed[place] and sum(typed) == 1:
            yield dates, name, Evidence.CERTAIN
        elif named and (is_dated(dates) or (dates.dtype.kind not in "iuf" and _is_running(dates))):
            yield dates, name, Evidence.LIKELY
        elif is_dated(dates) or (named and _is_running(dates)):
            yield dates, name, Evidence.POSSIBLE


def _is_ranked(labels: pd.Index) -> bool:
    return isinstance(labels, pd.CategoricalIndex) and bool(labels.ordered)


def _is_running(values: pd.Index) -> bool:
    """Whether labels that are no dates could count time. Months of the year repeat, and do not."""
    if _is_ranked(values):
        return values.dropna().is_unique
    if not is_timed(values) and values.dtype.kind not in "iuf":
        return False
    known = values.dropna()
    if known.is_monotonic_increasing or known.is_monotonic_decreasing:
        return True
    return str(values.name).lower() in ("year", "date")


def warn_if_shuffled(table: pd.DataFrame, user: str) -> None:
    """For what takes neighbouring rows as neighbours in time, in either direction."""
    timeline = Timeline.of(table)
    if timeline.is_shuffled:
        _warn(
            f"The rows are not in order of their dates{timeline._where}, but {user} takes them as "
            "consecutive. Sort them by date; for a panel, use cluster=.",
            DataWarning,
        )


def warn_if_unsorted(table: pd.DataFrame, user: str) -> None:
    """For what takes the earlier rows as the past."""
    timeline = Timeline.of(table)
    if timeline.is_unsorted:
        _warn(
            f"The rows are not in order of their dates{timeline._where}, but {user} takes the "
            "earlier rows as the past. Sort them by date.",
            DataWarning,
        )
