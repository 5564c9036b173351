"""The scores and tests of a backtest, for forecasts that were made elsewhere."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, TypedDict, overload

import numpy as np
import pandas as pd

from qavg.core import checks, violations
from qavg.core.arrays import Mask
from qavg.core.loss import constant_fit
from qavg.core.types import Frequency, Missing, Quantile, Quantiles, Table, TimeKey, Vector
from qavg.data.calls import entry_point
from qavg.evaluation import ready_made
from qavg.evaluation.backtest_result import BacktestResult
from qavg.evaluation.many import MultiEvaluation, at_each
from qavg.evaluation.panel_result import PanelBacktestResult
from qavg.exceptions import ArgumentError, DataError, DataWarning, _warn
from qavg.frames.time_axis import TimeAxis
from qavg.frames.time_guard import ColumnRoles
from qavg.frames.timing import TimeKeys, time_axis
from qavg.results.model import Facts

if TYPE_CHECKING:
    from typing_extensions import Unpack

_TAIL = 0.25  # a quantile beyond this is one of risk, which some report with its sign reversed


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
    checks.unused("for a mean", shortfall=shortfall is not None and tau is None)
    response = ready_made.read_actual(actual, ready_made.at_level(forecasts, levels[0]))
    predictions = _read(forecasts, "forecasts", response, levels)
    shortfalls = _read(shortfall, "shortfall", response, levels)
    benchmarks = _read(benchmark, "benchmark", response, levels)

    frames = [*predictions.values(), *shortfalls.values(), *benchmarks.values()]
    is_complete = _complete(response, frames, missing)
    rows = np.flatnonzero(is_complete)
    dates = _time_axis(response.index, TimeKeys(time, by, freq)).take(rows)
    if not dates.is_panel:
        rows = rows[dates.order]
    response = response.iloc[rows]
    facts: Facts = [("Horizon", horizon), ("Forecasts", len(response))]
    result: Callable[..., BacktestResult] = BacktestResult
    if dates.is_panel:
        result = partial(PanelBacktestResult, _dates=dates)
    if dates.is_panel and dates.has_times:
        facts += [("Dates from", dates.source), ("Dates forecast", len(dates.periods))]
    facts.append(("Rows dropped", int((~is_complete).sum())))

    def evaluate(level: float | None) -> BacktestResult:
        own = predictions[level].iloc[rows]
        beyond = None
        if level is not None:
            _warn_of_sign(response, own, level)
            if shortfalls:
                beyond = _checked_shortfall(shortfalls[level].iloc[rows], own, level)
        if benchmarks:
            rival = _only_column(benchmarks[level].iloc[rows])
            note = "The benchmark is the one given."
        else:
            rival = pd.Series(constant_fit(response.to_numpy(), level), response.index)
            note = "The benchmark is the best constant for these rows, in hindsight."
        return result(
            tau=level,
            horizon=horizon,
            actual=response,
            predictions=own,
            shortfall=beyond,
            benchmark=rival,
            _benchmark_note=note,
            _subtitle=f"Response: {response.name}",
            _facts=facts,
        )

    return at_each(evaluate, tau)


def _read(
    given: object, option: str, response: pd.Series, levels: list[float | None]
) -> dict[float | None, pd.DataFrame]:
    """A frame for each quantile; none if nothing is given."""
    if given is None and option != "forecasts":
        return {}
    found = {}
    for level in levels:
        columns = ready_made.at_level(given, level)
        if len(levels) > 1 and not all(column.is_by_level for column in columns):
            raise ArgumentError(
                f"At several quantiles, `{option}` must say which is which, as in "
                f"{{{levels[0]}: ..., {levels[1]}: ...}}, or by a level of its columns."
            )
        if option != "forecasts" and len(columns) == 1:  # it needs no name
            columns = [columns[0]._replace(name=f"the {option}")]
        found[level] = ready_made.beside(response, columns)
    return found


def _complete(response: pd.Series, frames: list[pd.DataFrame], missing: Missing) -> Mask:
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
    """A panel whose dates are not known has its scores. As one date, it has no errors or tests."""
    table = pd.DataFrame(index=index)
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
    """If forecasts of a tail are mostly violated, and would not be with the other sign."""
    if min(tau, 1 - tau) > _TAIL:
        return
    for name, own in predictions.items():
        miss = abs((response < own).mean() - tau)
        if miss > 0.5 > abs((response < -own).mean() - tau):
            _warn(
                f"{(response < own).mean():.0%} of the responses are below the forecasts {name!r}, "
                f"where tau is {tau:g}. If those are losses, reverse their sign; or give "
                f"tau={1 - tau:g}, if that is their quantile.",
                DataWarning,
            )


def _checked_shortfall(given: pd.DataFrame, predictions: pd.DataFrame, tau: float) -> pd.DataFrame:
    if given.shape[1] == predictions.shape[1] == 1:
        given = given.set_axis(predictions.columns, axis=1)
    if set(given.columns) != set(predictions.columns):
        raise ArgumentError(
            f"`shortfall` needs a column for each of {list(predictions.columns)}, under that name."
        )
    given = given[predictions.columns]
    sides = violations.sides(given.to_numpy(), predictions.to_numpy())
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
