"""The public function `auto`, and the checks that ``series=True`` makes of its data."""

from dataclasses import replace
from typing import TYPE_CHECKING, Literal, overload

import numpy as np

from qavg.core import checks
from qavg.core.types import (
    Engine,
    FormulaOrResponse,
    Frequency,
    Missing,
    ModelKeywords,
    NameOrValues,
    Quantile,
    Quantiles,
    Season,
    ShowProgress,
    Table,
    TimeKey,
)
from qavg.data.building.build import build
from qavg.data.design.design import Design
from qavg.data.entry_point import entry_point
from qavg.data.panel import with_absorbed
from qavg.data.series.design import SeriesDesign, has_units
from qavg.data.series.history import series_as_frame
from qavg.ensemble.shuffle import check_clusters
from qavg.exceptions import ArgumentError, DataError, DataWarning, FormulaError, _warn
from qavg.frames.time_axis import TimeAxis
from qavg.methods.auto.algorithm import Auto
from qavg.methods.auto.result import AutoResult
from qavg.methods.auto.series.algorithm import AutoSeries
from qavg.methods.auto.series.result import AutoSeriesResult
from qavg.methods.common import CommonOptions, run_together
from qavg.methods.hinges.algorithm import require_intercept
from qavg.results.many import MultiResult

if TYPE_CHECKING:
    from typing_extensions import Unpack


_CALLER = "auto(series=True)"  # how messages name the call
_COPIES = 3  # of the design matrix in memory: dense, its earlier rows, and in the solver
_FEWEST_ROWS = 3  # in the longest series
_MOST_SEASONS = 3
# A series of so many rows has a frequency of its own if no step is this many times its shortest.
_ROWS_FOR_FREQUENCY = 8
_UNEVEN = 1.2


class _AutoKeywords(ModelKeywords, total=False):
    cluster: NameOrValues | None
    calibrate: bool
    season: Season


@overload
def auto(
    formula: FormulaOrResponse,
    data: Table,
    tau: Quantile = ...,
    *,
    series: Literal[False] = ...,
    **options: "Unpack[_AutoKeywords]",
) -> AutoResult: ...


@overload
def auto(
    formula: FormulaOrResponse,
    data: Table,
    tau: Quantiles,
    *,
    series: Literal[False] = ...,
    **options: "Unpack[_AutoKeywords]",
) -> MultiResult[AutoResult]: ...


@overload
def auto(
    formula: FormulaOrResponse,
    data: Table,
    tau: Quantile = ...,
    *,
    series: Literal[True],
    **options: "Unpack[_AutoKeywords]",
) -> AutoSeriesResult: ...


@overload
def auto(
    formula: FormulaOrResponse,
    data: Table,
    tau: Quantiles,
    *,
    series: Literal[True],
    **options: "Unpack[_AutoKeywords]",
) -> MultiResult[AutoSeriesResult]: ...


@entry_point
def auto(
    formula: FormulaOrResponse,
    data: Table,
    tau: Quantile | Quantiles = 0.5,
    *,
    series: bool = False,
    season: Season = "auto",
    cluster: NameOrValues | None = None,
    calibrate: bool = False,
    weights: NameOrValues | None = None,
    freq_weights: NameOrValues | None = None,
    half_life: float | None = None,
    time: TimeKey | None = None,
    by: TimeKey | None = None,
    freq: Frequency | None = None,
    intercept: bool = True,
    missing: Missing = "drop",
    engine: Engine = "formulaic",
    seed: int = 0,
    n_jobs: int | None = -1,
    progress: ShowProgress = "auto",
) -> AutoResult | AutoSeriesResult | MultiResult[AutoResult] | MultiResult[AutoSeriesResult]:
    """The best quantile forecast that this package can make, with nothing to tune.

    On a table, it stacks the forecasts of `hinges` with the linear methods that suit the data's
    shape: `csa`, `rq`, and on many columns `lasso`. The weights come from
    left-out check loss. On series, it follows each one's seasons, trend and volatility with cheap
    forecasts, and weights those by quantile regressions that are pooled over all the series. At
    several quantiles, the predictions never cross.

    Parameters
    ----------
    formula, data, tau
        As in `rq`. There may be more columns than rows, and fixed effects.
    series : bool
        The rows are one series, or with `by` many, and each is to be forecast from those before
        it. Predictors must be known ahead, so lag any that are not; ``"y ~ 1"`` needs none. It
        takes no clusters or fixed effects.
    season : "auto", number, list of numbers, or None
        With `series`: the length of each season in periods, such as 12 or ``[24, 168]``, or None
        for no season. By default they follow from the frequency, or without dates from the data.
    cluster, calibrate
        As in `hinges`.
    weights, freq_weights, half_life, time, by, freq
        As in `rq`. With `series`, only the ratios of the weights matter. They weigh the rows of the
        regressions, and the smoothers follow every row all the same.
    intercept, missing, engine, seed, n_jobs, progress
        As in `hinges`.

    Returns
    -------
    AutoResult or AutoSeriesResult, or MultiResult for a sequence of quantiles

    Notes
    -----
    Without `series`, the predictions are bounded as those of `hinges` are, and dated rows are
    judged in time order. To choose the methods yourself, use `stack`. R has no equivalent.

    Examples
    --------
    >>> from qavg import datasets
    >>> fit = auto("lwage ~ educ + exper + tenure + female", datasets.load_wage(), tau=0.05)
    >>> list(fit.model_weights.index)
    ['hinges', 'csa', 'location-scale', 'location']
    >>> fit = auto("infl ~ 1", datasets.load_macro(), tau=[0.1, 0.9], series=True)
    >>> fit.forecast(2).round().to_numpy().tolist()
    [[-4.0, 7.0], [-4.0, 7.0]]
    """
    options = CommonOptions.among(locals())
    if checks.flag("series", series):
        checks.refuse_unused("with series=True", cluster=cluster is not None)
        method = AutoSeries(runner=options.runner, season=_checked_season(season))
        in_time = _checked_series(build(formula, series_as_frame(formula, data), options))
        checks.refuse_unused(
            "for many series, whose errors differ in size",
            calibrate=checks.flag("calibrate", calibrate) and has_units(in_time),
        )
        return run_together(AutoSeriesResult, method, in_time, tau, options)
    is_default = isinstance(season, str) and season == "auto"
    checks.refuse_unused("without series=True", season=not is_default)
    design = with_absorbed(build(formula, data, options, extras={"cluster": cluster}))
    require_intercept(design, "auto")
    check_clusters(design, cluster)
    return run_together(AutoResult, Auto(runner=options.runner), design, tau, options)


def _checked_season(season: object) -> tuple[float, ...] | None:
    """The periods that the option `season` gives, from the shortest; None for "auto"."""
    if isinstance(season, str) and season == "auto":
        return None
    if season is None or season is False:
        return ()
    given = checks.listed("season", season) if checks.is_sequence(season) else [season]
    periods = [each for each in given if checks.is_number(each) and (each == 1 or each >= 2)]
    if len(periods) < len(given) or len(periods) > _MOST_SEASONS:
        raise ArgumentError(
            f'season must be "auto", None, or up to {_MOST_SEASONS} numbers of periods of at least '
            f"2, such as 12 or [24, 168]. It is {season!r}."
        )
    # A period of 1 is how other packages say that there is no season.
    return tuple(sorted({float(each) for each in periods if each > 1}))


def _checked_series(design: Design) -> SeriesDesign:
    """The design as series, checked, with weights of which only the ratios matter."""
    if design.effects is not None:
        raise DataError(
            f"{_CALLER} takes no '|'. It follows one series, or many if by= names their units."
        )
    if not design.intercept:
        raise FormulaError(
            f"{_CALLER} follows the level of the series, so it needs an intercept. Leave out "
            "intercept=False, and any '0 +' or '- 1' in the formula."
        )
    axis = design.time_axis()
    if has_units(design):
        _check_units(axis)
        if design.timing.keys.by is None:  # otherwise `build` has checked
            axis.refuse_repeats(_CALLER)
    elif axis.is_panel and np.ptp(axis.units):
        raise DataError(
            f"The data looks like a panel, but {_CALLER} takes its rows for one series. Name the "
            "units with by=, and the times with time=."
        )
    else:
        axis.refuse_repeats(_CALLER)
        design = design.in_time_order()
    if (longest := np.bincount(axis.units).max()) < _FEWEST_ROWS:
        raise DataError(
            f"{_CALLER} needs a series of at least {_FEWEST_ROWS} rows, but the longest has "
            f"{longest}. Give a longer one."
        )
    design.require_copies(_COPIES, _CALLER)
    in_time = SeriesDesign.of(replace(design, counted=False))
    if has_units(design):
        _check_series(in_time)
    return in_time


def _check_units(axis: TimeAxis) -> None:
    """Refuse many series unless each row has a unit, and the times have a frequency."""
    if lacking := np.count_nonzero(axis.units < 0):
        raise DataError(
            f"{lacking:,} rows have no unit in `by`, so their series is not known. Fill it in, or "
            "drop them."
        )
    if axis.has_times:
        axis.require_frequency()


def _check_series(design: SeriesDesign) -> None:
    """Refuse a series of a coarser frequency than others, and warn of any without a usable row."""
    units = design.timeline.units
    assert units is not None
    long = design.timed_rows.observed
    start, stop = long.spans(np.arange(len(units)))
    mean_step = (long.ticks[stop - 1] - long.ticks[start]) / np.maximum(stop - start - 1, 1)
    for series in np.flatnonzero((mean_step >= 2) & (stop - start >= _ROWS_FOR_FREQUENCY)):
        steps = np.diff(long.ticks[start[series] : stop[series]])
        if steps.max() < _UNEVEN * steps.min():
            raise DataError(
                f"The series {units.tolist()[series]!r} has a row only every {steps.min()} periods "
                "or so, and others more often. Fit the series of each frequency apart."
            )
    given = design.timing.axis.units
    if lost := np.count_nonzero(np.bincount(given[given >= 0])) - len(units):
        _warn(
            f"{lost:,} of the series have no complete row with any weight, and get no forecast.",
            DataWarning,
        )
