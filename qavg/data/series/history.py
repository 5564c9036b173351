"""The rows that a recursion runs through, and how new data joins those of its fit."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from qavg.core import checks
from qavg.core.arrays import Floats, Ints, Mask
from qavg.core.stored import stored
from qavg.core.types import Table
from qavg.data.building import specification
from qavg.data.design.design import Design
from qavg.data.design.recipe import Recipe, ResponseRecipe, refuse_infinite
from qavg.data.matrix import DenseMatrix, Rows
from qavg.data.series.placement import FOLLOWS, Placement, SeriesEnd
from qavg.exceptions import ArgumentError, DataError
from qavg.formula.scope import text_of
from qavg.frames.columns import as_numbers
from qavg.frames.frame import Frame
from qavg.frames.tables import has_names

_RUN = 5  # responses of an array; if the fit has them in a row too, the array may be a part of it
_SAME = 1e-9  # responses that differ by this share went through a text file


class History(NamedTuple):
    """m rows in time order."""

    X: Floats  # (m, p)
    y: Floats  # (m,): NaN for a row that the recursion passes over
    resumes: bool = False  # whether they follow the fit's last row; if not, it starts anew


@dataclass(frozen=True, eq=False, kw_only=True)
class SeriesRows(Rows):
    """Rows in the order that they were given in, with the `history` that leads through them."""

    history: History
    places: Ints  # each row's in the course


def history_of(rows: Rows) -> History:
    if isinstance(rows, SeriesRows):
        return rows.history
    assert isinstance(rows, Design)
    return History(rows.matrix.dense(), rows.y)


def at_rows(values: Floats, rows: Rows) -> Floats:
    """Of values along a course, those of the rows that were asked for."""
    return values[..., rows.places] if isinstance(rows, SeriesRows) else values


def series_as_frame(formula: object, data: Table) -> Table:
    """A Series may stand for the data of a formula."""
    if isinstance(data, pd.Series) and text_of(formula) is not None:
        return data.to_frame()
    return data


def as_one_series(design: Design, user: str) -> Design:
    """The design with its rows in time order. A panel is refused."""
    if design.effects is not None:
        raise DataError(f"{user} follows one series, and takes no '|'; fit each unit in turn.")
    design.time_axis().require_one_series(user)
    return design.in_time_order()


def in_order_given(design: Design) -> Rows:
    """The rows of a design that is in time order, in the order of its data."""
    own = design.in_data_order()
    if own is design:
        return design
    places = np.argsort(design.rows)
    history = history_of(design)
    return SeriesRows(
        matrix=own.matrix, offset=own.offset, index=own.index, history=history, places=places
    )


@stored("series reader")
@dataclass(frozen=True, kw_only=True)
class SeriesReader:
    """Reads the predictors and the responses of new rows."""

    recipe: Recipe
    response: ResponseRecipe | None  # None if the fit was given y apart
    response_name: str

    @staticmethod
    def of(design: Design) -> "SeriesReader":
        return SeriesReader(
            recipe=design.recipe,
            response=design.response_recipe,
            response_name=design.response_name,
        )

    @property
    def has_predictors(self) -> bool:
        return bool(self.recipe.plain or self.recipe.built or self.recipe.offsets)

    @property
    def response_columns(self) -> list[str]:
        return [] if self.response is None else self.response.columns

    def frame_of(self, newdata: object) -> Frame:
        if isinstance(newdata, pd.Series) and str(newdata.name) in self.response_columns:
            newdata = newdata.to_frame()
        return self.recipe.frame_of(pd.DataFrame() if newdata is None else newdata)

    def responses(self, frame: Frame, given: object) -> Floats:
        """NaN where they are not known. `given` is the option `y`."""
        values = np.full(len(frame), np.nan)
        if self.response is not None and self.response.is_in(frame):
            values = self.response.read(frame)
        elif given is not None:
            values = as_numbers(specification.per_row(given, "y", frame), self.response_name)
        refuse_infinite(values[:, None], [self.response_name], {}, slice(None))
        return values

    def following(self, frame: Frame, response: Floats) -> SeriesRows:
        """Rows that are known to follow the fit's, in time order."""
        rows = self.recipe.rows_of(frame)
        y = np.where(rows.matrix.incomplete(), np.nan, response - rows.offset)
        history = History(rows.matrix.dense(), y, resumes=True)
        places = np.arange(len(rows))
        return SeriesRows(
            matrix=rows.matrix, offset=rows.offset, index=rows.index, history=history, places=places
        )


@stored("recursion reader")
@dataclass(frozen=True, kw_only=True)
class RecursionReader:
    """The `Reader` of rows that follow a fit's, or that go over some of them again."""

    series: SeriesReader
    end: SeriesEnd

    @staticmethod
    def of(design: Design) -> "RecursionReader":
        end = SeriesEnd.of(design.time_axis(), design.response)
        return RecursionReader(series=SeriesReader.of(design), end=end)

    @property
    def keywords(self) -> tuple[str, ...]:
        return ("ahead", "follows", *(["y"] if self.series.response is None else []))

    def read(
        self, newdata: object, more: Mapping[str, object], fitted: Design | None = None
    ) -> Rows:
        """Rows that start within the fit need its own, `fitted`; without those they get NaN."""
        is_ahead = self._looks_ahead(newdata, more)
        if fitted is not None and newdata is None and not is_ahead:
            return in_order_given(fitted)
        frame = self.series.frame_of(newdata)
        given = self.series.responses(frame, more.get("y"))
        rows = self.series.following(frame, given)
        response = np.where(np.isnan(rows.history.y), np.nan, given)
        follows = checks.flag("follows", more.get("follows", False))
        if not any(name in frame for name in self.end.names):
            follows |= _is_next(frame, given, None if has_names(newdata) else fitted)
        placed = self.end.place(frame.table, follows, self.series.response_columns)
        if placed is None:
            raise DataError(
                "`newdata` lacks the times of the fit's rows, so it is not known where its own "
                f"lie. Give it those, under the same name. {FOLLOWS}"
            )
        self._require_responses(given[placed.order], is_ahead)

        history = History(rows.history.X[placed.order], rows.history.y[placed.order], resumes=True)
        offset = rows.offset.copy()
        repeated = np.count_nonzero(placed.steps <= 0)
        if repeated and fitted is not None:
            history = self._after_own_rows(history, placed, response[placed.order], fitted)
        elif repeated:
            history = self._without_own_rows(history, placed, response[placed.order], is_ahead)
            offset[placed.order[: repeated * history.resumes]] = np.nan
        self.end.refuse_gaps(placed)
        if is_ahead:
            return self._next_row(history, self.end.label_after(placed, frame.table))
        places = np.argsort(placed.order) + len(history.y) - len(rows)
        return SeriesRows(
            matrix=rows.matrix, offset=offset, index=rows.index, history=history, places=places
        )

    def _after_own_rows(
        self, history: History, placed: Placement, response: Floats, fitted: Design
    ) -> History:
        """From the start, through the fit's rows that come before the new ones."""
        assert placed.times is not None
        own = fitted.time_axis().times
        own_steps, new_steps = np.split(self.end.ticks(placed.times, own), [len(own)])
        is_covered = (own_steps >= new_steps[0]) & (own_steps <= new_steps[-1])
        again = pd.Index(new_steps).get_indexer(pd.Index(own_steps[is_covered]))
        if not self.end.has_times:
            _require_same(response[again], fitted.response, is_covered, placed.times[0] == 0)
        if (again < 0).any():
            raise DataError(
                f"`newdata` lacks the row of {own[is_covered][int(again.argmin())]}, which the fit "
                "has. Give every row from its first on."
            )
        is_before = own_steps < new_steps[0]
        X = np.vstack([fitted.matrix.dense()[is_before], history.X])
        return History(X, np.append(fitted.y[is_before], history.y))

    def _without_own_rows(
        self, history: History, placed: Placement, response: Floats, is_ahead: bool
    ) -> History:
        """From the start if the rows have it; or else from the fit's end, if they agree with it."""
        is_repeated = placed.steps <= 0
        has_end = placed.steps[-1] >= 0
        known = response[is_repeated & ~np.isnan(response)]
        agrees = self.end.ends_with(known) if has_end else None
        if not self.end.has_times and not agrees:
            raise _not_the_fits()
        if placed.steps[0] <= placed.start:
            return history._replace(resumes=False)
        if agrees is False:
            raise DataError(
                f"Up to {self.end.span[-1]}, `newdata` has other responses than the fit had. Check "
                "their units. If they were revised, give the series from its start, or fit again."
            )
        if is_ahead and not has_end:
            raise DataError(
                "`newdata` ends within the fit's rows, and a loaded model lacks those before it. "
                "Give later rows, or the series from its start."
            )
        return history._replace(y=np.where(is_repeated, np.nan, history.y))

    def _looks_ahead(self, newdata: object, more: Mapping[str, object]) -> bool:
        if newdata is None and more.get("y") is not None:
            raise ArgumentError("`y` gives the responses of new rows; give their X before it.")
        is_ahead = checks.flag("ahead", more.get("ahead", False))
        if is_ahead and self.series.has_predictors:
            raise ArgumentError(
                "ahead=True does not know the next values of the predictors. Add them to "
                "`newdata`, in a row without a response, as add_lags(extend=True) does."
            )
        return is_ahead

    def _next_row(self, history: History, label: pd.Index) -> SeriesRows:
        """The row after a course, for a model without predictors."""
        X = np.ones((1, self.series.recipe.width))
        longer = history._replace(X=np.vstack([history.X, X]), y=np.append(history.y, np.nan))
        places = np.array([len(history.y)])
        return SeriesRows(
            matrix=DenseMatrix(X), offset=np.zeros(1), index=label, history=longer, places=places
        )

    def _require_responses(self, values: Floats, is_ahead: bool) -> None:
        """A prediction is for one step after the last response."""
        name = self.series.response_name
        unknown = len(values) - 1 - np.flatnonzero(~np.isnan(values)).max(initial=-1)
        if is_ahead and unknown:
            raise DataError(
                f"ahead=True predicts the row after the last of `newdata`, which has no value of "
                f"{name!r}. Give it one under that name, or predict that row itself."
            )
        if unknown > 1:
            source = "y=" if self.series.response is None else "a column of `newdata`"
            further = ", predictors=newdata" if self.series.has_predictors else ""
            raise DataError(
                f"Each prediction rests on the earlier values of {name!r}, which the last "
                f"{unknown} rows lack. Give those as {source}; or predict only the first of these "
                f"rows; or, to look further ahead, use forecast(steps{further})."
            )


def _is_next(frame: Frame, response: Floats, fitted: Design | None) -> bool:
    """Whether rows without labels can only be the next ones.

    So it is for one row without a response; and for arrays after a fit to arrays, `fitted`, unless
    they start with responses of the fit.
    """
    if not frame.index.equals(pd.RangeIndex(len(frame))) or not len(frame):
        return False
    if np.isnan(response).all():
        return True
    if fitted is None or fitted.response_recipe is not None:
        return False
    runs = np.lib.stride_tricks.sliding_window_view(fitted.response, len(response[:_RUN]))
    return not np.isclose(runs, response[:_RUN], rtol=_SAME, atol=0).all(axis=1).any()


def _require_same(values: Floats, fitted: Floats, is_covered: Mask, is_from_zero: bool) -> None:
    """Rows that are numbered from 0 may agree with the fit's by chance, if its values repeat."""
    own = fitted[is_covered]
    distinct, counts = np.unique(fitted, return_counts=True)
    is_telling = not is_from_zero or is_covered.all() or np.isin(own, distinct[counts == 1]).any()
    if not (len(own) and is_telling and np.allclose(values, own, rtol=_SAME, atol=0)):
        raise _not_the_fits()


def _not_the_fits() -> DataError:
    return DataError(
        "`newdata` has row numbers from before the fit's end, but is not known to hold the fit's "
        f"own rows. Give both dates, as their index or with time=. {FOLLOWS}"
    )
