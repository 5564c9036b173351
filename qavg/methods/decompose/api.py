"""The function `decompose`, which reads the two groups and checks that they can be compared."""

import math
from collections.abc import Hashable
from typing import TYPE_CHECKING, overload

import numpy as np

from qavg.core import checks
from qavg.core.types import (
    EffectKeywords,
    Engine,
    FormulaOrResponse,
    Frequency,
    Missing,
    NameOrValues,
    Names,
    Quantile,
    Quantiles,
    ReplicateScale,
    ShowProgress,
    Table,
    TimeKey,
)
from qavg.data.building.sample import column_of
from qavg.data.building.specification import table_of
from qavg.data.design.design import Design
from qavg.data.entry_point import entry_point
from qavg.exceptions import ArgumentError, DataError, FormulaError
from qavg.formula.scope import text_of
from qavg.formula.syntax import parse
from qavg.frames.columns import as_groups
from qavg.frames.frame import Frame
from qavg.frames.values import Factor, label
from qavg.inference import collinearity
from qavg.inference.regression import DEFAULT_DRAWS
from qavg.methods.common import CommonOptions
from qavg.methods.decompose.algorithm import Decomposition, default_grid
from qavg.methods.decompose.result import DecompositionResult
from qavg.methods.distributional.result import MultiEffects, estimate
from qavg.methods.rq.survey import SurveyOptions

if TYPE_CHECKING:
    from typing_extensions import Unpack

_FEWEST_QUANTILES = 10  # in a grid
_COPIES = 4  # of the model matrix, made dense
_MOST_LISTED = 5  # levels in a message


class _DecomposeKeywords(EffectKeywords, total=False):
    reference: Hashable | None
    grid: int | None


@overload
def decompose(
    formula: FormulaOrResponse,
    data: Table,
    tau: Quantile = ...,
    *,
    by: NameOrValues,
    **options: "Unpack[_DecomposeKeywords]",
) -> DecompositionResult: ...
@overload
def decompose(
    formula: FormulaOrResponse,
    data: Table,
    tau: Quantiles,
    *,
    by: NameOrValues,
    **options: "Unpack[_DecomposeKeywords]",
) -> MultiEffects[DecompositionResult]: ...
@entry_point
def decompose(
    formula: FormulaOrResponse,
    data: Table,
    tau: Quantile | Quantiles = 0.5,
    *,
    by: NameOrValues,
    reference: Hashable | None = None,
    grid: int | None = None,
    weights: NameOrValues | None = None,
    freq_weights: NameOrValues | None = None,
    cluster: NameOrValues | None = None,
    strata: NameOrValues | None = None,
    replicates: Names | Table | None = None,
    replicate_scale: ReplicateScale | None = None,
    draws: int = DEFAULT_DRAWS,
    time: TimeKey | None = None,
    freq: Frequency | None = None,
    missing: Missing = "drop",
    engine: Engine = "formulaic",
    seed: int = 0,
    n_jobs: int | None = -1,
    progress: ShowProgress = "auto",
) -> DecompositionResult | MultiEffects[DecompositionResult]:
    """Split the gap between two groups' quantiles into composition and structure.

    The gap is the second group's quantile less the first's. Composition is the part that is due to
    their different regressors, and structure the part that is due to their different coefficients.
    Each group's distribution comes from its quantile regressions on a grid of quantiles. The
    counterfactual one joins the reference group's coefficients to the other group's rows
    (Chernozhukov, Fernández-Val and Melly 2013).

    Parameters
    ----------
    formula, data : str and DataFrame, or y and X
        As in `rq`, with an intercept, and without fixed effects after a bar.
    tau : float or sequence of float
    by : str or array
        Each row's group, of which there are two. They are in sorted order, or in that of a
        categorical's levels.
    reference : optional
        The value of `by` whose coefficients make the counterfactual; by default the first.
    grid : int, optional
        The number of regressions in each group, at the quantiles ``(i - 0.5) / grid``. By default
        100, or more if many rows share few values of the regressors.
    weights, freq_weights, cluster, strata, replicates, replicate_scale : optional
        As in `rq`.
    draws : int
        The number of bootstrap draws, each of which fits the whole grid again. They are made for
        small groups or at a mass point, or if `draws` is given. Otherwise the standard errors come
        from the influence function of the same steps.
    time, freq, missing, engine, seed, n_jobs, progress : optional
        As in `rq`.

    Returns
    -------
    DecompositionResult
        Its `params` are "total", "composition" and "structure". For a sequence of quantiles, a
        `MultiEffects` of those.

    Notes
    -----
    In R: ``Counterfactual::counterfactual(formula, data, group = by, decomposition = TRUE,
    treatment = TRUE)``.

    Examples
    --------
    >>> from qavg import datasets
    >>> fit = decompose("lwage ~ educ + exper + tenure", datasets.load_wage(), by="female")
    >>> fit.params.round(3).to_dict()
    {'total': -0.429, 'composition': -0.108, 'structure': -0.321}
    """
    options = CommonOptions.among({**locals(), "by": None})  # this `by` names no panel's units
    taus = np.array(checks.quantiles(tau))
    name = by if isinstance(by, str) else "by"
    text = text_of(formula)
    if text is not None and isinstance(by, str) and by in parse(text)[1].names():
        raise FormulaError(f"{by!r} is constant within each group, so leave it out of the formula.")
    table = table_of(formula, data) if text is None else data
    groups = as_groups(column_of(by, "by", Frame(table)), name)
    survey = SurveyOptions(cluster, strata, replicates, replicate_scale)
    design = survey.build(
        formula,
        data,
        options,
        extras={"by": np.where(groups.codes < 0, np.nan, groups.codes)},
        reserved=[by] if isinstance(by, str) else [],
    )
    _check_design(design)
    levels = _two_levels(design, groups, name)
    estimator = Decomposition(
        design=design,
        taus=taus,
        group_names=(f"{name} = {label(levels[0])}", f"{name} = {label(levels[1])}"),
        reference=_reference_place(reference, levels),
        grid=default_grid(design)
        if grid is None
        else checks.repeats("grid", grid, _FEWEST_QUANTILES),
        runner=options.runner,
    )
    _check_model(estimator)
    return estimate(DecompositionResult, estimator, tau, draws, options)


def _two_levels(design: Design, groups: Factor, name: str) -> list[Hashable]:
    """The two levels that the design's rows have. `design.by` holds their codes."""
    assert design.by is not None
    levels = [groups.levels[int(code)] for code in np.unique(design.by)]
    if len(levels) != 2:
        listed = checks.first_few([label(level) for level in levels], _MOST_LISTED)
        raise DataError(
            f"decompose compares two groups, but in the rows used {name!r} has {len(levels)}: "
            f"{listed}. Keep the rows of two, or make a column with two values."
        )
    return levels


def _reference_place(reference: Hashable | None, levels: list[Hashable]) -> int:
    """0 or 1: the place among the two levels of the option `reference`."""
    if reference is None:
        return 0
    for place, level in enumerate(levels):
        if isinstance(reference, Hashable) and (
            reference == level or str(reference) == label(level)
        ):
            return place
    first, second = map(label, levels)
    raise ArgumentError(f"reference must be {first} or {second}, as in `by`, not {reference!r}.")


def _check_design(design: Design) -> None:
    """Refuse fixed effects, an offset, no intercept, and more columns than fit in memory."""
    if design.effects is not None or design.recipe.offsets:
        raise FormulaError(
            "decompose takes no offset(), and no fixed effects after '|'. Write them as terms, "
            "such as factor(region)."
        )
    if not design.intercept:
        raise FormulaError("decompose needs an intercept to fit a whole distribution; drop '- 1'.")
    design.require_copies(_COPIES, "decompose")


def _check_model(estimator: Decomposition) -> None:
    """Refuse a model that cannot give the counterfactual distribution at these quantiles."""
    design = estimator.design
    tail = min(estimator.taus.min(), 1 - estimator.taus.max())
    if round(tail * estimator.grid, checks.TAU_DIGITS) < 1:
        raise ArgumentError(
            f"A grid of {estimator.grid} quantiles cannot resolve a tail of {tail:g}. Give "
            f"grid={math.ceil(2 / tail)} or more."
        )
    for group, name in zip(estimator.groups, estimator.group_names, strict=True):
        if len(group) <= design.width:
            raise DataError(
                f"The group {name} has {len(group)} rows for {design.width} columns. Use fewer "
                "terms."
            )
    kept = collinearity.independent_columns(design)
    lacking = kept & ~collinearity.independent_columns(estimator.groups[estimator.reference])
    if lacking.any():
        raise DataError(
            f"In the group {estimator.group_names[estimator.reference]}, these columns are "
            f"constant or depend on others: {design.listed(np.flatnonzero(lacking))}. So it does "
            "not show what rows like the other group's would get. Leave out those terms or rows, "
            "or make the other group the `reference`."
        )
