"""The function `score`: the scores and tests of a backtest, for forecasts made elsewhere.

Most of the work is to read the forecasts, which may be a number, an array, a Series, a table, or
nested dicts of these, labelled by method or by quantile. `_columns_at` flattens them into one
`_ForecastColumn` a method, and `_aligned_table` matches those with the rows of the response.

In names such as `levels` and `is_by_level`, a level is a quantile of `tau`, or None for the mean.
Only `_with_levels_of` and pandas' own names mean the levels of a MultiIndex. The "shortfall" is the
mean of the response beyond the quantile.
"""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sized
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, TypedDict, overload

import numpy as np
import pandas as pd

from qavg.core import checks, violations
from qavg.core.arrays import Floats, Mask
from qavg.core.loss import constant_fit
from qavg.core.types import Frequency, Missing, Quantile, Quantiles, Table, TimeKey, Vector
from qavg.data.building import specification
from qavg.data.design.recipe import refuse_infinite
from qavg.data.entry_point import entry_point
from qavg.evaluation.results.backtest import BacktestResult
from qavg.evaluation.results.many import MultiEvaluation, at_each
from qavg.evaluation.results.panel import PanelBacktestResult
from qavg.evaluation.splitting.data import RESERVED
from qavg.exceptions import ArgumentError, DataError, DataWarning, _warn
from qavg.frames.columns import as_numbers
from qavg.frames.frame import Frame
from qavg.frames.tables import to_pandas
from qavg.frames.time_axis import TimeAxis
from qavg.frames.time_guard import ColumnRoles
from qavg.frames.timing import TimeKeys, time_axis
from qavg.model.model import Facts
from qavg.results.by_quantile import SAME_TAU

if TYPE_CHECKING:
    from typing_extensions import Unpack


_UNNAMED = "forecast"  # the name of forecasts that have none
_RISK_TAIL = 0.25  # a quantile further out may be a value at risk, often given with reversed sign


class _ScoreKeywords(TypedDict, total=False):
    horizon: int
    shortfall: Table | float | None
    benchmark: Table | float | None
    time: TimeKey | None
    by: TimeKey | None
    freq: Frequency | None
    missing: Missing


@overload
def score(
    actual: Vector,
    forecasts: Table | float,
    tau: Quantile | None,
    **options: "Unpack[_ScoreKeywords]",
) -> BacktestResult: ...
@overload
def score(
    actual: Vector, forecasts: Table | float, tau: Quantiles, **options: "Unpack[_ScoreKeywords]"
) -> MultiEvaluation[BacktestResult]: ...
@entry_point
def score(
    actual: Vector,
    forecasts: Table | float,
    tau: Quantile | Quantiles | None,
    *,
    horizon: int = 1,
    shortfall: Table | float | None = None,
    benchmark: Table | float | None = None,
    time: TimeKey | None = None,
    by: TimeKey | None = None,
    freq: Frequency | None = None,
    missing: Missing = "drop",
) -> BacktestResult | MultiEvaluation[BacktestResult]:
    """Give ready-made forecasts, such as a GARCH model's, the scores and tests of a backtest.

    Parameters
    ----------
    actual : Series or array
        The responses. If several share a date, they are a panel.
    forecasts : Series, array, number, or a DataFrame or dict of them by name
        Quantiles of the response, with its sign: a value at risk of returns is negative. Each is
        labelled by the row that it is *for*. A Series goes by its labels, and an array by position.
        For several quantiles, a level of the columns or of the keys holds those, as in
        `MultiResult.predict` and `MultiEvaluation.predictions`.
    tau : float, sequence of float, or None
        The quantile that they are of; None for forecasts of the mean.
    horizon : int
        The steps ahead that they were made, which the errors and tests allow for.
    shortfall : optional
        Forecasts of the mean beyond the quantile, laid out like `forecasts`.
    benchmark : Series or array, optional
        The forecasts that the R-squared is measured against. By default, the scored responses'
        own quantile: the best constant in hindsight.
    time, by, freq : optional
        As in `rq`: levels of the index of `actual`, or a value for each of its rows.
    missing : {"drop", "raise"}
        What to do about a row that lacks the response or any of the forecasts.

    Returns
    -------
    BacktestResult, or MultiEvaluation for a sequence of quantiles

    Notes
    -----
    In R: ``rugarch::VaRTest``, ``GAS::FZLoss`` and ``MCS::MCSprocedure``.

    Examples
    --------
    >>> from qavg import datasets
    >>> infl = datasets.load_macro()["infl"]
    >>> past = {f"{n} quarters": infl.rolling(n).quantile(0.9).shift() for n in (20, 40)}
    >>> score(infl, past, tau=0.9).predictions.shape
    (163, 2)
    """
    levels: list[float | None] = [None] if tau is None else [*checks.quantiles(tau)]
    horizon = checks.count("horizon", horizon)
    checks.choice("missing", missing, ("drop", "raise"))
    checks.refuse_unused("for a mean", shortfall=shortfall is not None and tau is None)
    response = _read_actual(actual, _columns_at(forecasts, levels[0]))
    predictions = _read_forecasts(forecasts, "forecasts", response, levels)
    shortfalls = _read_forecasts(shortfall, "shortfall", response, levels)
    benchmarks = _read_forecasts(benchmark, "benchmark", response, levels)

    frames = [*predictions.values(), *shortfalls.values(), *benchmarks.values()]
    is_complete = _complete_rows(response, frames, missing)
    rows = np.flatnonzero(is_complete)
    dates = _time_axis(response.index, TimeKeys(time, by, freq)).take(rows)
    if not dates.is_panel:
        rows = rows[dates.order]
    response = response.iloc[rows]
    facts: Facts = [("Horizon", horizon), ("Forecasts", len(response))]
    make_result: Callable[..., BacktestResult] = BacktestResult
    if dates.is_panel:
        make_result = partial(PanelBacktestResult, _dates=dates)
    if dates.is_panel and dates.has_times:
        facts += [("Dates from", dates.source), ("Dates forecast", len(dates.periods))]
    facts.append(("Rows dropped", int((~is_complete).sum())))

    def evaluate(level: float | None) -> BacktestResult:
        predicted = predictions[level].iloc[rows]
        tail_means = None
        if level is not None:
            _warn_of_sign(response, predicted, level)
            if shortfalls:
                tail_means = _checked_shortfall(shortfalls[level].iloc[rows], predicted, level)
        if benchmarks:
            reference = _only_column(benchmarks[level].iloc[rows])
            note = "The benchmark is the one given."
        else:
            reference = pd.Series(constant_fit(response.to_numpy(), level), response.index)
            note = "The benchmark is the best constant for these rows, in hindsight."
        return make_result(
            tau=level,
            horizon=horizon,
            actual=response,
            predictions=predicted,
            shortfall=tail_means,
            benchmark=reference,
            _benchmark_note=note,
            _subtitle=f"Response: {response.name}",
            _facts=facts,
        )

    return at_each(evaluate, tau)


class _ForecastColumn(NamedTuple):
    """One method's forecasts at one quantile, as the user gave them."""

    name: str
    values: object  # a Series, an array or a number
    is_by_level: bool = False  # whether the user labelled them with their quantile


def _read_forecasts(
    given: object, option: str, response: pd.Series, levels: list[float | None]
) -> dict[float | None, pd.DataFrame]:
    """Read the argument named `option` as a (rows, methods) table for each quantile.

    The dict is empty for an optional argument that was not given.
    """
    if given is None and option != "forecasts":
        return {}
    tables = {}
    for level in levels:
        columns = _columns_at(given, level)
        if len(levels) > 1 and not all(column.is_by_level for column in columns):
            raise ArgumentError(
                f"At several quantiles, `{option}` must say which is which, as in "
                f"{{{levels[0]}: ..., {levels[1]}: ...}}, or by a level of its columns."
            )
        if option != "forecasts" and len(columns) == 1:  # it needs no name
            columns = [columns[0]._replace(name=f"the {option}")]
        tables[level] = _aligned_table(response, columns)
    return tables


def _read_actual(actual: object, fallback: list[_ForecastColumn]) -> pd.Series:
    """The responses as a Series. An array takes the index of the first forecasts of its length."""
    if not isinstance(actual, Sized) or isinstance(actual, str):
        raise ArgumentError("`actual` must hold the responses, as data['y'] does.")
    labelled = [actual, *(each.values for each in fallback)]
    indexes = [
        each.index
        for each in labelled
        if isinstance(each, pd.Series | pd.DataFrame) and len(each) == len(actual)
    ]
    index = indexes[0] if indexes else pd.RangeIndex(len(actual))
    if index.nlevels == 1:
        index = index.get_level_values(0)
    return pd.Series(
        _numbers(actual, "actual", index), index, name=specification.response_name(actual)
    )


def _columns_at(
    forecasts: object, tau: float | None, name: str | None = None
) -> list[_ForecastColumn]:
    """Flatten nested forecasts into a column for each method, at the quantile `tau`.

    At each depth, labels that all look like quantiles select the part for `tau`. Other labels name
    methods, and are appended to `name`, which comes from the depths above.
    """
    parts = list(_labelled_parts(forecasts))
    if not parts:
        if name is None:
            name = str(getattr(forecasts, "name", None) or _UNNAMED)
        return [_ForecastColumn(name, forecasts)]
    # Labels that are only 0 and 1 are taken for column numbers, and not for quantiles.
    if all(_is_level(label) for label, _ in parts) and any(
        label not in (0, 1) for label, _ in parts
    ):
        picked = _columns_at(_part_at(parts, tau), tau, name or _UNNAMED)
        return [each._replace(is_by_level=True) for each in picked]
    # A lone part of a method that has a name already adds nothing to that name.
    if len(parts) == 1 and name not in (None, _UNNAMED):
        return _columns_at(parts[0][1], tau, name)
    prefix = "" if name in (None, _UNNAMED) else f"{name} "
    return [each for label, part in parts for each in _columns_at(part, tau, f"{prefix}{label}")]


def _is_level(label: Hashable) -> bool:
    """Whether a label could be a quantile, counting 0 and 1 for the minimum and the maximum."""
    return checks.is_number(label) and 0 <= label <= 1


def _labels(columns: pd.Index) -> list[Hashable]:
    """The labels as a list. A float32 keeps its type, so that its 0.1 can still match tau=0.1."""
    return list(columns.to_numpy() if columns.dtype.kind == "f" else columns)


def _labelled_parts(value: object) -> Iterator[tuple[Hashable, object]]:
    """Yield the (label, part) pairs of a dict, a table or a matrix; nothing for one column."""
    if isinstance(value, Mapping):
        if not value:
            raise ArgumentError("There are no forecasts; give a Series, or a dict of them by name.")
        yield from value.items()
    elif isinstance(value, pd.DataFrame) and isinstance(value.columns, pd.MultiIndex):
        yield from ((label, value[label]) for label in _labels(value.columns.unique(0)))
    elif isinstance(value, pd.DataFrame):
        yield from zip(_labels(value.columns), (column for _, column in value.items()), strict=True)
    elif hasattr(value, "columns"):
        yield from ((label, column.to_numpy()) for label, column in to_pandas(value).items())
    elif isinstance(value, np.ndarray) and value.ndim == 2 and value.shape[1] > 1:
        yield from ((f"{_UNNAMED} {place}", column) for place, column in enumerate(value.T, 1))


def _part_at(parts: list[tuple[Hashable, object]], tau: float | None) -> object:
    """The part whose label is the quantile `tau`."""
    for label, part in parts:
        if (
            tau is not None
            and checks.is_number(label)
            and abs(checks.as_written(label) - tau) < SAME_TAU
        ):
            return part
    raise ArgumentError(
        f"The forecasts are labelled by the quantiles {[label for label, _ in parts]}, and "
        f"tau={tau} is not among them. Give one that is, or name the columns by method."
    )


def _aligned_table(actual: pd.Series, columns: list[_ForecastColumn]) -> pd.DataFrame:
    """A table with a column a method, on the rows of `actual`; NaN where one has no forecast."""
    names = [each.name for each in columns]
    for name in names:
        if names.count(name) > 1 or name in RESERVED:
            raise ArgumentError(f"The name {name!r} is taken; give those forecasts another.")
    values = [_aligned(each, actual.index) for each in columns]
    return pd.DataFrame(np.column_stack(values), actual.index, names)


def _aligned(column: _ForecastColumn, index: pd.Index) -> Floats:
    """A column's values on the rows of `index`: a Series by its labels, an array by position."""
    given = column.values
    if checks.is_number(given):
        return np.full(len(index), float(given))
    if isinstance(given, pd.Series):
        given = _with_levels_of(index, given, column.name)
    if not isinstance(given, pd.Series) or given.index.equals(index):
        return _numbers(given, column.name, index)
    values = pd.Series(_numbers(given, column.name, given.index), given.index)
    problem = _label_mismatch(given.index, index)
    if problem:
        raise DataError(
            f"The forecasts {column.name!r} cannot be matched with `actual` by their labels: "
            f"{problem}. Give both the same index, or pass arrays of one length."
        )
    return np.asarray(values.reindex(index), np.float64)


def _with_levels_of(index: pd.Index, series: pd.Series, name: str) -> pd.Series:
    """Put the levels of a Series' index in the order of those of `index`, by their names.

    It raises if the names disagree in a way that could match the wrong rows.
    """
    if isinstance(series.index, pd.MultiIndex) and series.index.nlevels == index.nlevels == 1:
        return series.set_axis(series.index.get_level_values(0))
    names = list(series.index.names)
    if index.nlevels == 1 or names == list(index.names):
        return series
    if None not in names and len(set(names)) == index.nlevels and set(names) == set(index.names):
        return series.reorder_levels([names.index(each) for each in index.names])
    # Whether a name is in both indexes, but at different positions.
    is_moved = any(
        each in names and each != other
        for each, other in zip(index.names, names, strict=False)
        if each is not None
    )
    has_other_names = None not in (*names, *index.names) and not set(names) & set(index.names)
    fits_either_way = len(names) == index.nlevels and series.swaplevel().index.isin(index).any()
    if is_moved or (has_other_names and fits_either_way):
        raise DataError(
            f"The forecasts {name!r} have the index levels {names}, and `actual` has "
            f"{list(index.names)}. Give both the same."
        )
    return series


def _label_mismatch(labels: pd.Index, index: pd.Index) -> str:
    """Say why forecasts' `labels` cannot safely be matched with `index`; "" if they can."""
    if not labels.is_unique or not index.is_unique:
        return "some repeat"
    is_shared = (
        labels.isin(index) if labels.nlevels == index.nlevels else np.zeros(len(labels), bool)
    )
    if not is_shared.any():
        return "none is in both"
    if labels.dtype.kind not in "iu":
        return ""
    # Labels 0, 1, 2, ... may be a default index, which says nothing of the rows that are meant.
    if labels.equals(pd.RangeIndex(len(labels))) and not index.isin(labels).all():
        return "they just count the forecasts from 0"
    if index.equals(pd.RangeIndex(len(index))) and not is_shared.all():
        return "those of `actual` just count its rows from 0"
    return ""


def _numbers(values: object, name: str, index: pd.Index) -> Floats:
    """Convert values to a new array of floats, one for each row of `index` and none infinite."""
    frame = Frame(pd.DataFrame(index=index))
    numbers: Floats = as_numbers(specification.per_row(values, name, frame), name)
    refuse_infinite(numbers[:, None], [name], {}, slice(None))
    return np.array(numbers)


def _complete_rows(response: pd.Series, frames: list[pd.DataFrame], missing: Missing) -> Mask:
    """Mark the rows that have the response, and a value in every column of every frame."""
    has_gap = [frame.isna().any(axis=1).to_numpy() for frame in frames]
    is_complete = ~np.any([response.isna().to_numpy(), *has_gap], axis=0)
    if not is_complete.any():
        raise DataError("No row has both a response and all of the forecasts. Check their labels.")
    if missing == "raise" and not is_complete.all():
        raise DataError(
            f"{(~is_complete).sum()} of {len(response)} rows lack the response or a forecast. "
            "Leave them out, or pass missing='drop'."
        )
    return np.asarray(is_complete)


def _time_axis(index: pd.Index, keys: TimeKeys) -> TimeAxis:
    """Find the rows' dates, from the options or from the index.

    A MultiIndex that shows no dates is taken as a panel on a single date. That has scores, but no
    standard errors or tests.
    """
    table = pd.DataFrame(index=index)
    # Any level of the index may hold a panel's units.
    roles = ColumnRoles(factors=list(map(str, index.names)), takes_panel=True)
    if keys.are_given or index.nlevels == 1:
        axis = time_axis(table, keys, roles)
        if keys.by is not None:
            axis.refuse_repeats("a unit")
        if axis.is_panel and not axis.has_times:
            raise DataError("The forecasts of a panel are tested by date. Give those with time=.")
        return axis
    with suppress(DataError):
        if (axis := time_axis(table, keys, roles)).has_times:
            return axis
    one_date = time_axis(table, TimeKeys(time=np.zeros(len(index))), roles)
    return replace(one_date, has_times=False)


def _warn_of_sign(response: pd.Series, predictions: pd.DataFrame, tau: float) -> None:
    """Warn if the violation rate is more than 0.5 from tau, but not with the sign reversed."""
    if min(tau, 1 - tau) > _RISK_TAIL:
        return
    for name, forecast in predictions.items():
        rate = (response < forecast).mean()
        miss = abs(rate - tau)
        if miss > 0.5 > abs((response < -forecast).mean() - tau):
            _warn(
                f"{rate:.0%} of the responses are below the forecasts {name!r}, "
                f"where tau is {tau:g}. If those are losses, reverse their sign; or give "
                f"tau={1 - tau:g}, if that is their quantile.",
                DataWarning,
            )


def _checked_shortfall(given: pd.DataFrame, predictions: pd.DataFrame, tau: float) -> pd.DataFrame:
    """Give the shortfalls the columns of `predictions`; raise if one lies inside its quantile."""
    if given.shape[1] == predictions.shape[1] == 1:
        given = given.set_axis(predictions.columns, axis=1)
    if set(given.columns) != set(predictions.columns):
        raise ArgumentError(
            f"`shortfall` needs a column for each of {list(predictions.columns)}, under that name."
        )
    given = given[predictions.columns]
    sides = violations.residual_signs(given.to_numpy(), predictions.to_numpy())
    is_inside = sides == (-1 if tau > 0.5 else 1)
    if is_inside.any():
        name = given.columns[is_inside.any(axis=0).argmax()]
        raise DataError(
            f"The shortfall of {name!r} is less extreme than its quantile in some rows. It is the "
            "mean beyond the quantile, with the response's sign; check the sign and tau."
        )
    return given


def _only_column(benchmark: pd.DataFrame) -> pd.Series:
    if benchmark.shape[1] > 1:
        raise ArgumentError(f"`benchmark` must be one column, not {benchmark.shape[1]}.")
    return benchmark.iloc[:, 0].rename(None)
