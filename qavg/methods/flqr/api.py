"""The public function `flqr`, which turns the curves into scores and adds them to the design.

A curve's scores are its coordinates on the principal components of all the curves (see `fpca`).
"""

from collections.abc import Sized
from dataclasses import replace
from typing import TYPE_CHECKING, Literal, cast, get_args, overload

import numpy as np
import pandas as pd

from qavg.core import checks
from qavg.core.types import (
    Bandwidths,
    Center,
    Counts,
    CrossValidation,
    Engine,
    FormulaOrResponse,
    Frequency,
    Missing,
    ModelKeywords,
    NameOrValues,
    Quantile,
    QuantileCriterion,
    Quantiles,
    ShowProgress,
    Smooth,
    Table,
    TimeKey,
    Vector,
)
from qavg.data.building import specification
from qavg.data.building.build import build, unique_names
from qavg.data.curves.reading import Curves, LongCurves
from qavg.data.curves.source import CurveSource
from qavg.data.design.design import Design, Term
from qavg.data.entry_point import entry_point
from qavg.ensemble.criteria import FOR_QUANTILES
from qavg.ensemble.folds import check_cv
from qavg.formula.scope import text_of
from qavg.frames.frame import Frame
from qavg.methods.common import CommonOptions, run
from qavg.methods.flqr.algorithm import FLQR
from qavg.methods.flqr.fpca import weighted_fpca
from qavg.methods.flqr.result import FLQRResult
from qavg.results.many import MultiResult

if TYPE_CHECKING:
    from typing_extensions import Unpack

_FVE = 0.9
_D = 4
_MAX_COMPONENTS = 20


class _FLQRRequired(ModelKeywords):
    curves: Table | LongCurves


class _FLQRKeywords(_FLQRRequired, total=False):
    grid: Vector | None
    center: Center
    fve: float
    d: int
    components: Counts | None
    criterion: QuantileCriterion
    cv: CrossValidation
    max_components: int
    smooth: Smooth
    bandwidth: Bandwidths | None
    calibrate: bool


@overload
def flqr(
    formula: FormulaOrResponse,
    data: Table | None,
    tau: Quantile = ...,
    **options: "Unpack[_FLQRKeywords]",
) -> FLQRResult: ...
@overload
def flqr(
    formula: FormulaOrResponse,
    data: Table | None,
    tau: Quantiles,
    **options: "Unpack[_FLQRKeywords]",
) -> MultiResult[FLQRResult]: ...
@entry_point
def flqr(
    formula: FormulaOrResponse,
    data: Table | None,
    tau: Quantile | Quantiles = 0.5,
    *,
    curves: Table | LongCurves,
    grid: Vector | None = None,
    center: Center = "fve",
    fve: float = _FVE,
    d: int = _D,
    components: Counts | None = None,
    criterion: QuantileCriterion = "jma",
    cv: CrossValidation = 4,
    max_components: int = _MAX_COMPONENTS,
    smooth: Smooth = "auto",
    bandwidth: Bandwidths | None = None,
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
) -> FLQRResult | MultiResult[FLQRResult]:
    """Predict a quantile from curves, averaging over the number of principal components.

    The model is ``a + integral of b(t) (X(t) - mean(t)) dt``, for a row's curve X. Candidate J
    regresses on the curve's scores on the first J components. The components come from all curves;
    only the regressions are cross-validated.

    Parameters
    ----------
    formula, data, tau
        As in `rq`. ``"y ~ 1"`` uses the curves alone; other terms enter every candidate. With
        ``(y, X)``, X may be None.
    curves : list of str, array, DataFrame or LongCurves
        Columns of `data`, or as in `fpca`. An array is matched to the rows by position, a wide
        frame by its index, and long curves by id. A row whose curve has no points is missing.
    grid, smooth, bandwidth
        As in `fpca`.
    center : {"fve", "aic", "bic"}
        What chooses the middle candidate's J: the fraction of variance explained, AIC or BIC.
    fve : float
        The fraction of variance to explain, for ``center="fve"``.
    d : int
        The candidates have up to d components more or fewer than the middle one.
    components : int or sequence of int, optional
        The candidates' numbers of components, in place of `center` and `d`.
    criterion
        As in `jma`.
    max_components : int
        With `center` "aic" or "bic", no candidate has more.
    cv, calibrate
        As in `csa`.
    weights, freq_weights, half_life, time, by, freq
        As in `rq`.
    intercept, missing, engine, seed, n_jobs, progress
        As in `rq`.

    Returns
    -------
    FLQRResult, or MultiResult for a sequence of quantiles

    Notes
    -----
    In R, one candidate is ``quantreg::rq`` on the scores of ``fdapace::FPCA``.

    References
    ----------
    Xu, W., Zhang, X. and Chiou, J.-M. Optimal averaging for functional linear quantile
    regression models.

    Examples
    --------
    >>> from qavg import datasets
    >>> meat = datasets.load_tecator()
    >>> fit = flqr("fat ~ 1", meat, curves=list(meat.filter(like="nm")), components=range(4))
    >>> list(fit.model_weights.index)
    [0, 1, 2, 3]
    """
    options = CommonOptions.among(locals())
    listed = _check_candidates(center, fve, d, components, max_components)
    checks.choice("criterion", criterion, FOR_QUANTILES)
    source = CurveSource.of(curves, grid)
    design, row_curves = _build_with_curves(formula, data, options, source)
    fpca = weighted_fpca(row_curves, design.counts, smooth, bandwidth)

    middle: int | Literal["aic", "bic"]
    if listed is not None:
        middle = most = max(listed)
    elif center == "fve":
        middle = fpca.n_components(fve)
        most = middle + d
    else:
        middle = center
        most = max_components
    method = FLQR(
        fpca=fpca,
        source=source,
        covariates=len(design.terms),
        components=listed,
        center=middle,
        d=d,
        criterion=criterion,
        cv=check_cv(cv),
        runner=options.runner,
    )
    return run(FLQRResult, method, _with_scores(design, fpca.scores.iloc[:, :most]), tau, options)


def _check_candidates(
    center: Center, fve: float, d: int, components: Counts | None, max_components: int
) -> list[int] | None:
    """Check the options that choose the candidates; return their J if `components` lists them."""
    checks.choice("center", center, get_args(Center))
    checks.count("d", d, 0)
    checks.count("max_components", max_components)
    if components is not None:
        checks.refuse_unused(
            "when `components` lists the candidates",
            center=center != "fve",
            fve=fve != _FVE,
            d=d != _D,
            max_components=max_components != _MAX_COMPONENTS,
        )
        return checks.counts("components", components, 0)
    if center == "fve":
        checks.refuse_unused("with center='fve'", max_components=max_components != _MAX_COMPONENTS)
    else:
        checks.refuse_unused(f"with center={center!r}", fve=fve != _FVE)
    return None


def _build_with_curves(
    formula: FormulaOrResponse, data: Table | None, options: CommonOptions, source: CurveSource
) -> tuple[Design, Curves]:
    """The formula's design, on the rows whose curve has points, and those curves."""
    if text_of(formula) is None:
        X = np.empty((len(cast(Sized, formula)), 0)) if data is None else data
        data = specification.table_of(formula, X)
    frame = Frame(data)
    curves = source.for_fit(frame)
    # `build` treats a row with NaN in an extra column as missing. The `reserved` columns hold the
    # curves or their ids, so a "." in the formula does not take them.
    has_points = np.where(curves.sizes > 0, 0.0, np.nan)
    design = build(
        formula, frame.table, options, extras={"curves": has_points}, reserved=source.reserved
    )
    design.refuse_effects("flqr")
    return design, curves.take(design.rows)


def _with_scores(design: Design, scores: pd.DataFrame) -> Design:
    """The design with a further term for each column of scores."""
    names = unique_names([*design.names, *scores.columns])
    added = [Term(names[c], range(c, c + 1)) for c in range(design.width, len(names))]
    matrix = design.matrix.beside(scores.to_numpy())
    return replace(design, matrix=matrix, names=names, terms=design.terms + added)
