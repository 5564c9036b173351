"""The public function `crq`, and the readers of its options `event`, `left`, `right` and `grid`.

`event` selects `PengHuang`, and a limit, `left` or `right`, selects `Powell`. The readers return a
value for each row of the user's data, and `design.rows` has the positions of the rows in use.
"""

import math
from dataclasses import replace
from numbers import Real
from typing import TYPE_CHECKING, Literal, TypeGuard, get_args, overload

import numpy as np

from qavg.core import checks
from qavg.core.arrays import Floats, Mask
from qavg.core.types import (
    Engine,
    FormulaOrResponse,
    Frequency,
    Missing,
    ModelKeywords,
    NameOrValues,
    Names,
    Quantile,
    Quantiles,
    ReplicateScale,
    ReweightingKind,
    ShowProgress,
    Table,
    TimeKey,
)
from qavg.data.building.sample import column_of
from qavg.data.design.design import Design
from qavg.data.entry_point import entry_point
from qavg.exceptions import ArgumentError, DataError, DataWarning, RankWarning, _warn
from qavg.frames.columns import as_numbers
from qavg.frames.frame import Frame
from qavg.inference import collinearity
from qavg.inference.forgetting import require_effective_rows
from qavg.inference.regression import DEFAULT_DRAWS, RESAMPLED_KINDS, CovarianceOptions
from qavg.methods.common import CommonOptions, gather
from qavg.methods.crq.base import CensoredRegression
from qavg.methods.crq.peng_huang import PERCENTS, PengHuang, default_grid
from qavg.methods.crq.powell import Powell
from qavg.methods.crq.result import CRQResult, warn_of_unidentified
from qavg.methods.rq.algorithm import require_rows
from qavg.methods.rq.survey import SurveyOptions, check_replicates
from qavg.model.model import Model
from qavg.results.by_quantile import SAME_TAU
from qavg.results.many import MultiResult

if TYPE_CHECKING:
    from typing_extensions import Unpack


# A response this near its limit is at it. The tolerance is the lesser of two:
_ROUNDING = 2e-7  # a share of the limit, which allows for data that were stored as float32
_ROUNDING_OF_RANGE = 1e-5  # a share of the response's range, which matters for timestamps
_HEAP = 5  # so many rows at the response's extreme value suggest a limit there


class _CRQKeywords(ModelKeywords, total=False):
    event: NameOrValues | None
    left: NameOrValues | float | None
    right: NameOrValues | float | None
    grid: Quantile | Quantiles | None
    se: Literal["auto", "boot"]
    cluster: NameOrValues | None
    strata: NameOrValues | None
    replicates: Names | Table | None
    replicate_scale: ReplicateScale | None
    boot: ReweightingKind | None
    draws: int


@overload
def crq(
    formula: FormulaOrResponse, data: Table, tau: Quantile = ..., **options: "Unpack[_CRQKeywords]"
) -> CRQResult: ...
@overload
def crq(
    formula: FormulaOrResponse, data: Table, tau: Quantiles, **options: "Unpack[_CRQKeywords]"
) -> MultiResult[CRQResult]: ...
@entry_point
def crq(
    formula: FormulaOrResponse,
    data: Table,
    tau: Quantile | Quantiles = 0.5,
    *,
    event: NameOrValues | None = None,
    left: NameOrValues | float | None = None,
    right: NameOrValues | float | None = None,
    grid: Quantile | Quantiles | None = None,
    weights: NameOrValues | None = None,
    freq_weights: NameOrValues | None = None,
    half_life: float | None = None,
    time: TimeKey | None = None,
    by: TimeKey | None = None,
    freq: Frequency | None = None,
    se: Literal["auto", "boot"] = "auto",
    cluster: NameOrValues | None = None,
    strata: NameOrValues | None = None,
    replicates: Names | Table | None = None,
    replicate_scale: ReplicateScale | None = None,
    boot: ReweightingKind | None = None,
    draws: int = DEFAULT_DRAWS,
    intercept: bool = True,
    missing: Missing = "drop",
    engine: Engine = "formulaic",
    seed: int = 0,
    n_jobs: int | None = -1,
    progress: ShowProgress = "auto",
) -> CRQResult | MultiResult[CRQResult]:
    """Fit a linear quantile regression to a censored response.

    With `event`, this is Peng and Huang's (2008) estimator for right censoring at random, as of
    survival times. It takes every lower quantile to be linear too. With `left` or `right`, it is
    Powell's (1986), which minimises the check loss of ``y - clip(X @ b, left, right)``.

    A quantile that the data cannot identify is NaN, and a warning gives the nearest that they can.

    Parameters
    ----------
    formula, data, tau
        As in `rq`, but without fixed effects or smooths.
    event : str or array, optional
        1 or True where the response was seen; 0 or False where it is only known to be larger.
    left, right : float, str or array, optional
        The limits at which the response is cut off, in the units of the formula's left side: one
        number, or a column with a limit for every row, censored or not. Infinity is no limit.
    grid : float or sequence of float, optional
        With `event`: the step between the quantiles that the estimator passes, or those quantiles.
        By default the step is 0.01, or about ``0.1 / sqrt(n)`` for n rows if that is less.
    weights, freq_weights, half_life, time, by, freq
        As in `rq`.
    se : {"auto", "boot"}
        Both come from the bootstrap, which follows clusters, strata and dates. "auto" also allows
        for ties, and for a coefficient that few rows determine, as in `rq`.
    cluster, strata, replicates, replicate_scale
        As in `rq`.
    boot : {"exponential", "pairs"}, optional
        Whether a draw gives each row or cluster a random weight, as it does by default, or
        resamples them, as it must with strata.
    draws, intercept, missing, engine
        As in `rq`.
    seed : int
        Fixes the bootstrap, and the starts of Powell's search.
    n_jobs, progress
        As in `rq`.

    Returns
    -------
    CRQResult, or MultiResult for a sequence of quantiles

    Notes
    -----
    In R: ``crq(Surv(y, event) ~ x, method = "PengHuang")``, or
    ``crq(Curv(y, limit, "right") ~ x, tau, method = "Powell")``.

    Examples
    --------
    >>> from qavg import datasets
    >>> fit = crq("pmin(foodexp, 800) ~ income", datasets.load_engel(), right=800)
    >>> fit.params.round(3).to_dict()
    {'Intercept': 38.9, 'income': 0.619}
    """
    options = CommonOptions.among(locals())
    taus = checks.quantiles(tau)
    checks.choice("se", se, RESAMPLED_KINDS)
    if boot is None:
        boot = "exponential" if strata is None and replicates is None else "pairs"
    checks.choice("boot", boot, get_args(ReweightingKind))
    limits = {"left": left, "right": right}
    by_row = {name: limit for name, limit in limits.items() if not _is_one_number(limit)}
    survey = SurveyOptions(cluster, strata, replicates, replicate_scale)
    design = survey.build(formula, data, options, extras={"event": event, **by_row})
    _check_censoring_options(event, left, right)  # late, so that Surv() gets its own error first
    checks.refuse_unused("without `event`", grid=grid is not None and event is None)
    design.refuse_effects("crq")
    require_rows(design, "crq")
    require_effective_rows(design, design.width)
    cov_options = CovarianceOptions(kind=se, boot=boot, draws=draws).on(design)
    check_replicates(design, cov_options)

    method: CensoredRegression
    if event is not None:
        points = default_grid(design.size) if grid is None else _read_grid(grid, max(taus))
        method = PengHuang(
            events=_read_events(design, event),
            grid=points,
            grid_of_draws=PERCENTS if grid is None else points,
            route="simplex",
            cov_options=cov_options,
            runner=options.runner,
        )
    else:
        method = Powell(
            left=_read_limit(design, left, side=-1),
            right=_read_limit(design, right, side=1),
            limit_options=(left, right),
            route="simplex",
            cov_options=cov_options,
            runner=options.runner,
        )
        _check_limits(design, method.left, method.right, method.is_censored(design))

    with options.runner.showing("fitting"):
        fits = method.fit_each(design, taus)
        warn_of_unidentified(method, design, fits)
    if note := collinearity.dropped_note(design, fits[0].kept):
        _warn(note, RankWarning)
    method = replace(method, requested_fits=tuple(fits))
    return gather([CRQResult(Model(method=method, design=design, fit=fit)) for fit in fits], tau)


def _check_censoring_options(event: object, left: object, right: object) -> None:
    """Require either `event` or a limit, and not both."""
    has_limit = left is not None or right is not None
    if (event is not None) == has_limit:
        raise ArgumentError(
            "Say how the response is censored, in one way: event= for censoring at random, where 1 "
            "marks a response that was seen; or left=, right= or both, for limits that are known "
            "in every row."
        )


def _read_events(design: Design, event: NameOrValues) -> Mask:
    """Whether the response was observed, for each row of the data, dropped ones included."""
    values = _column(design, event, "event")
    invalid = np.setdiff1d(values[design.rows], [0, 1])
    if len(invalid):
        raise DataError(
            f"`event` must be 1 or True where the response was seen, and 0 or False where it was "
            f"censored, but it holds {invalid[0]:g}. Recode it, as in data.status == 2."
        )
    if not values[design.rows].any():
        raise DataError("Every row is censored: `event` must be 1 where the response was seen.")
    return np.asarray(values == 1)


def _read_limit(design: Design, option: NameOrValues | float | None, side: int) -> Floats:
    """The censoring limit of each row of the data, dropped ones included; infinite for none.

    `side` is -1 for the left limit, and 1 for the right. A limit within rounding of its response is
    set to it exactly, and a response beyond its limit is refused.
    """
    name = "left" if side < 0 else "right"
    if option is None:
        option = side * math.inf
    if _is_one_number(option):
        if math.isnan(option) or option == -side * math.inf:
            raise ArgumentError(f"{name}={option} leaves no room for the response; give its limit.")
        in_data = np.full(len(design.data), checks.as_written(option))
    else:
        in_data = np.array(_column(design, option, name))

    limits = in_data[design.rows]
    excess = side * (design.response - limits)
    rounding = np.minimum(_ROUNDING * np.abs(limits), _ROUNDING_OF_RANGE * np.ptp(design.response))
    if (excess > rounding).any():
        function = "pmax" if side < 0 else "pmin"
        raise DataError(
            f"{design.response_name!r} is beyond `{name}` in {(excess > rounding).sum()} rows, by "
            f"up to {excess.max():g}. Give the limit in the response's own units, such as logs; or "
            f"censor the response at it, with {function}() in the formula."
        )
    is_censored = excess >= -rounding
    if not is_censored.any() and np.isfinite(limits).any():
        _warn_of_heap(design, side, name)
    in_data[design.rows] = np.where(is_censored, design.response, limits)
    return in_data


def _warn_of_heap(design: Design, side: int, name: str) -> None:
    """Warn if the response's extreme on this side is its most frequent value, as at a limit."""
    values, counts = np.unique(side * design.response, return_counts=True)
    if counts[-1] >= _HEAP and counts[-1] == counts.max():
        last = side * values[-1]
        _warn(
            f"No row is at `{name}`, but {counts[-1]} have {design.response_name!r} = {last:g}. If "
            f"that is the limit, write {name}={last:.17g}; it is in the units of the formula's "
            "left side, such as logs.",
            DataWarning,
        )


def _check_limits(design: Design, left: Floats, right: Floats, is_censored: Mask) -> None:
    """Refuse limits that cross, or that censor every row."""
    if (left[design.rows] >= right[design.rows]).any():
        raise DataError("`left` must be below `right` in every row; drop those where it is not.")
    if is_censored.all():
        raise DataError("Every row is censored: no response lies strictly within the limits.")


def _read_grid(grid: object, highest: float) -> list[float]:
    """The rising quantiles of Peng and Huang's grid, from a step or from a list of points.

    A list must come within a step of the `highest` tau.
    """
    if checks.is_sequence(grid):
        nonzero = [point for point in checks.listed("grid", grid) if point != 0]
        points = sorted({checks.fraction("grid", point) for point in nonzero})
        if not points or highest > points[-1] + np.diff(points, prepend=0).max() + SAME_TAU:
            raise ArgumentError(
                f"`grid` must reach tau={highest:g}. Extend it, or give its step, such as 0.01."
            )
        return points
    step = checks.fraction("grid", grid)
    count = checks.repeats("1 / grid", math.ceil(1 / step))
    return [step * number for number in range(1, count) if step * number < 1 - SAME_TAU]


def _is_one_number(value: object) -> TypeGuard[float]:
    return isinstance(value, Real) and not isinstance(value, bool)


def _column(design: Design, value: object, option: str) -> Floats:
    """The numbers of an option that names a column or gives one, for each row of the data."""
    return as_numbers(column_of(value, option, Frame(design.data)), option)
