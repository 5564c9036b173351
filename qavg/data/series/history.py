"""The rows that a recursive model runs through, and how new data joins its training sample.

In a model such as CAViaR, the prediction for a row depends on all earlier responses. So new data is
read as `SeriesRows`: the rows to predict, with a `History` in time order that leads through them.
`RecursionReader.read` builds it. It uses `placement` to learn whether the new rows follow the
training sample or overlap it, and refuses them if that is uncertain.

A row's "step" is its number of periods after the fit's last row, so steps up to 0 lie within the
training sample or before it. `SeriesEnd` is what a model keeps of that sample. If its `has_times`
is false, the rows had only row numbers, and an overlap must be confirmed by the responses, or in a
loaded model by their checksums.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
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

_RUN = 5  # so many first responses of a new array are searched for in the training sample
_SAME = 1e-9  # responses this close, relatively, are equal: a text file may have rounded them


class History(NamedTuple):
    """The m rows that a recursion runs through, in time order."""

    X: Floats  # (m, p)
    y: Floats  # (m,): the response less the offset; NaN for a row that the recursion skips
    resumes: bool = False  # whether the recursion continues from the fit's end, or starts anew


@dataclass(frozen=True, eq=False, kw_only=True)
class SeriesRows(Rows):
    """Rows in the order that they were given in, with the `history` that leads through them."""

    history: History
    places: Ints  # (n,): each row's position in `history`
    placed: Placement | None = None  # for new rows: where they lie in time


def history_of(rows: Rows) -> History:
    """The history of new `SeriesRows`, or of a `Design` in time order."""
    if isinstance(rows, SeriesRows):
        return rows.history
    assert isinstance(rows, Design)
    return History(rows.matrix.dense(), rows.y)


def at_rows(values: Floats, rows: Rows) -> Floats:
    """From (..., m) values along the history of `rows`, pick the (..., n) at those rows."""
    return values[..., rows.places] if isinstance(rows, SeriesRows) else values


def series_as_frame(formula: object, data: Table) -> Table:
    """Convert a Series that is given as a formula's data to a frame of one column."""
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
    """The rows of a design in time order, put back in the order of its data, with their history."""
    reordered = design.in_data_order()
    if reordered is design:
        return design
    places = np.argsort(design.rows)
    history = history_of(design)
    return SeriesRows(
        matrix=reordered.matrix,
        offset=reordered.offset,
        index=reordered.index,
        history=history,
        places=places,
    )


@stored("series reader")
@dataclass(frozen=True, kw_only=True)
class SeriesReader:
    """Reads the predictors and the responses of new rows."""

    recipe: Recipe
    response: ResponseRecipe | None  # None for a fit to (y, X)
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
        """New data as a frame. None gives an empty one, and a Series may hold the response."""
        if isinstance(newdata, pd.Series) and str(newdata.name) in self.response_columns:
            newdata = newdata.to_frame()
        return self.recipe.frame_of(pd.DataFrame() if newdata is None else newdata)

    def responses(self, frame: Frame, y: object) -> Floats:
        """The (n,) responses, from the frame or else from the option `y`; NaN where unknown."""
        values = np.full(len(frame), np.nan)
        if self.response is not None and all(name in frame for name in self.response.columns):
            values = self.response.read(frame)
        elif y is not None:
            values = as_numbers(specification.per_row(y, "y", frame), self.response_name)
        refuse_infinite(values[:, None], [self.response_name], {}, slice(None))
        return values

    def following(self, frame: Frame, response: Floats) -> SeriesRows:
        """Read rows that are known to be in time order, and to follow the training sample."""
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
    """The `Reader` of a recursive model, for rows that follow its training sample or overlap it."""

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
        """Read new rows, and the history that leads through them.

        `more` may have `ahead`, to predict the period after the last row; `follows`, to declare
        that the rows come straight after the fit's; and `y`. `fitted` is the training design, which
        a loaded model lacks. Without it, rows within the training sample are predicted as NaN,
        unless the new data goes back to the sample's start.
        """
        is_ahead = self.looks_ahead(newdata, more)
        if fitted is not None and newdata is None and not is_ahead:
            return in_order_given(fitted)
        frame = self.series.frame_of(newdata)
        observed = self.series.responses(frame, more.get("y"))
        rows = self.series.following(frame, observed)
        response = np.where(np.isnan(rows.history.y), np.nan, observed)
        follows = checks.flag("follows", more.get("follows", False))
        # The new rows have no column with the name of the fit's times.
        if not any(name in frame for name in self.end.names):
            follows |= _is_next(frame, observed, None if has_names(newdata) else fitted)
        placed = self.end.place(frame.table, follows, self.series.response_columns)
        if placed is None:
            raise DataError(
                "`newdata` lacks the times of the fit's rows, so it is not known where its own "
                f"lie. Give it those, under the same name. {FOLLOWS}"
            )
        self._require_responses(observed[placed.order], is_ahead)

        history = History(rows.history.X[placed.order], rows.history.y[placed.order], resumes=True)
        offset = rows.offset.copy()
        repeated = np.count_nonzero(placed.steps <= 0)
        if repeated and fitted is not None:
            history = self._with_training_rows(history, placed, response[placed.order], fitted)
        elif repeated:
            history = self._without_training_rows(history, placed, response[placed.order], is_ahead)
            # If the history resumes from the fit's end, the overlapping rows cannot be predicted,
            # and a NaN offset makes their predictions NaN. If it starts anew, the slice is empty.
            offset[placed.order[: repeated * history.resumes]] = np.nan
        self.end.refuse_gaps(placed)
        if is_ahead:
            next_row = self._next_row(history, self.end.label_after(placed, frame.table))
            return replace(next_row, placed=placed)
        # The new rows come last in the history, after any training rows that were put before them.
        places = np.argsort(placed.order) + len(history.y) - len(rows)
        return replace(rows, offset=offset, history=history, places=places, placed=placed)

    def rows_ahead(self, steps: int, predictors: Table | None) -> pd.DataFrame:
        """A row of predictors for each of the next `steps` periods, in time order.

        The frame has no columns if the model has no predictors. Dated rows must follow the fit's
        last period without a gap.
        """
        if not self.series.has_predictors:
            is_given = predictors is not None
            checks.refuse_unused("for a model without predictors", predictors=is_given)
            return pd.DataFrame(index=range(steps))
        table = None if predictors is None else self.series.frame_of(predictors).table
        if table is None or len(table) != steps:
            raise ArgumentError(
                "forecast() does not know the next values of the predictors. Give them as "
                f"`predictors`, in exactly {steps} rows, one for each step."
            )
        # Rows without times are taken in order.
        placed = self.end.place(table, follows=False) if self.end.has_times else None
        if placed is None:
            return table
        if placed.steps[0] <= 0:
            raise ArgumentError(
                f"`predictors` must be those of the periods after {self.end.span[-1]}."
            )
        self.end.refuse_gaps(placed)
        return table.iloc[placed.order]

    def _with_training_rows(
        self, history: History, placed: Placement, response: Floats, fitted: Design
    ) -> History:
        """Prefix the history with the training rows before it, so that it starts anew."""
        assert placed.times is not None
        fit_times = fitted.time_axis().times
        fit_steps, new_steps = np.split(self.end.ticks(placed.times, fit_times), [len(fit_times)])
        is_covered = (fit_steps >= new_steps[0]) & (fit_steps <= new_steps[-1])
        in_new = pd.Index(new_steps).get_indexer(pd.Index(fit_steps[is_covered]))
        if not self.end.has_times:
            _require_same(response[in_new], fitted.response, is_covered, placed.times[0] == 0)
        if (in_new < 0).any():
            lacking = fit_times[is_covered][int(in_new.argmin())]
            raise DataError(
                f"`newdata` lacks the row of {lacking}, which the fit has. Give every row from its "
                "first on."
            )
        is_before = fit_steps < new_steps[0]
        X = np.vstack([fitted.matrix.dense()[is_before], history.X])
        return History(X, np.append(fitted.y[is_before], history.y))

    def _without_training_rows(
        self, history: History, placed: Placement, response: Floats, is_ahead: bool
    ) -> History:
        """The history of rows that overlap a training sample which is not at hand.

        It starts anew if the rows go back to the sample's start. Otherwise it skips the overlap,
        whose responses must not contradict the checksums, and resumes from the fit's end.
        """
        is_repeated = placed.steps <= 0
        has_end = placed.steps[-1] >= 0
        known = response[is_repeated & ~np.isnan(response)]
        agrees = self.end.ends_with(known) if has_end else None
        if not self.end.has_times and not agrees:
            raise _unknown_rows_error()
        if placed.steps[0] <= placed.start:  # `start` is the step of the fit's first row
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

    def looks_ahead(self, newdata: object, more: Mapping[str, object]) -> bool:
        """Check the options `ahead` and `y`, and return `ahead`."""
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
        """The row of the period after a history, for a model without predictors."""
        X = np.ones((1, self.series.recipe.width))
        longer = history._replace(X=np.vstack([history.X, X]), y=np.append(history.y, np.nan))
        places = np.array([len(history.y)])
        return SeriesRows(
            matrix=DenseMatrix(X), offset=np.zeros(1), index=label, history=longer, places=places
        )

    def _require_responses(self, values: Floats, is_ahead: bool) -> None:
        """Refuse to predict more than one step beyond the last known response."""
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
    """Whether rows without labels can only be those that follow the training sample.

    That holds if none has a response. It also holds for arrays after a fit to arrays, `fitted`,
    unless their first responses occur in a run in the training sample.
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
    """Refuse new responses that differ from the training responses with the same row numbers.

    `is_covered` marks those among `fitted`. Rows that are numbered from 0 may agree by chance if
    values repeat, so they must cover the whole sample, or a value that occurs only once in it.
    """
    covered = fitted[is_covered]
    distinct, counts = np.unique(fitted, return_counts=True)
    unique = distinct[counts == 1]
    is_conclusive = not is_from_zero or is_covered.all() or np.isin(covered, unique).any()
    if not (len(covered) and is_conclusive and np.allclose(values, covered, rtol=_SAME, atol=0)):
        raise _unknown_rows_error()


def _unknown_rows_error() -> DataError:
    return DataError(
        "`newdata` has row numbers from before the fit's end, but is not known to hold the fit's "
        f"own rows. Give both dates, as their index or with time=. {FOLLOWS}"
    )
