"""Functional linear quantile regression with model averaging (Xu, Zhang and Chiou)."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from qavg.core import checks
from qavg.core.arrays import Floats
from qavg.core.loss import first_least
from qavg.core.parallel.runner import Runner
from qavg.data import specify
from qavg.data.build import Reading, build, distinct
from qavg.data.calls import entry_point
from qavg.data.curves import reading
from qavg.data.curves.reading import Curves
from qavg.data.curves.source import Source
from qavg.data.design import Design, Term
from qavg.ensemble.candidates import Terms
from qavg.ensemble.criteria import CROSS_VALIDATED, FOR_QUANTILES, information
from qavg.ensemble.folds import check_cv
from qavg.exceptions import ArgumentError, DataError
from qavg.formula.scope import text_of
from qavg.frames.frame import Frame
from qavg.methods.flqr.components import decompose
from qavg.models.common import run
from qavg.models.jma import Averaging
from qavg.results.functional import FLQRResult, FPCAResult


@entry_point
def fpca(
    curves: Any, grid: Any = None, *, smooth: bool | str = "auto", bandwidth: Any = None
) -> FPCAResult:
    """Find the principal components of a set of curves.

    Complete curves on one grid use the sample covariance, with trapezoid weights. Others use
    PACE: local linear smoothing of the mean and covariance, and scores by conditional expectation.

    Parameters
    ----------
    curves : array, DataFrame or LongCurves
        A row a curve, with NaN for a gap; or a row a point. A frame with the columns `id`, `time`
        and `value` is taken as long.
    grid : array, optional
        The times of wide curves. By default the column labels if they are numbers, dates or
        durations, the last two in days; and otherwise even steps from 0 to 1.
    smooth : "auto" or bool
        True uses PACE for complete curves too, which suits noisy ones.
    bandwidth : float or pair of float, optional
        The Gaussian kernels' widths for the mean and the covariance, in units of time. By default
        from generalised cross-validation.

    Notes
    -----
    In R: ``fdapace::FPCA(Ly, Lt)``.

    References
    ----------
    Yao, F., Müller, H.-G. and Wang, J.-L. (2005). Functional data analysis for sparse
    longitudinal data. Journal of the American Statistical Association 100.

    Examples
    --------
    >>> from qavg import datasets
    >>> fpca(datasets.load_tecator().filter(like="nm")).n_components(0.99)
    2
    """
    read = reading.read(curves, grid)
    _refuse_empty(read)
    return _components(read, np.ones(len(read.ids)), smooth, bandwidth)


def _refuse_empty(curves: Curves) -> None:
    if (empty := curves.sizes == 0).any():
        raise DataError(
            f"These curves have no points: {reading.listed(curves.ids[empty])}. Drop them."
        )


def _components(curves: Curves, weights: Floats, smooth: Any, bandwidth: Any) -> FPCAResult:
    found = decompose(curves, weights, smooth, bandwidth)
    return FPCAResult(
        _components=found,
        _scores=found.score(curves),
        _ids=curves.ids,
        _grid=curves.grid,
        _columns=curves.columns,
        _labelled=curves.labelled,
        _origin=curves.origin,
    )


@entry_point
def flqr(
    formula: Any, data: Any, tau: Any = 0.5, *, curves: Any, grid: Any = None, center: str = "fve",
    fve: float = 0.9, d: int = 4, components: Any = None, criterion: str = "jma", cv: Any = 4,
    max_components: int = 20, smooth: bool | str = "auto", bandwidth: Any = None,
    calibrate: bool = False, weights: Any = None, intercept: bool = True, missing: str = "drop",
    engine: str = "formulaic", seed: int = 0, n_jobs: int = -1, progress: bool | str = "auto",
) -> Any:  # fmt: skip
    """Predict a quantile from curves, averaging over the number of principal components.

    The model is ``a + integral of b(t) (X(t) - mean(t)) dt``. Candidate J regresses on the first
    J scores. The components come from all curves; only the regressions are cross-validated.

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
        What chooses the middle candidate.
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
    weights, intercept, missing, engine, seed, n_jobs, progress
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
    listed = _check_candidates(center, fve, d, components, max_components)
    checks.choice("criterion", criterion, FOR_QUANTILES)
    source, is_formula = Source.of(curves, grid), text_of(formula) is not None
    if not is_formula:
        data = specify.table_of(formula, np.empty((len(formula), 0)) if data is None else data)
    matched = source.for_fit(frame := Frame(data))
    design = build(
        formula, frame.table, Reading(weights, missing, engine, intercept),
        extras={"curves": np.where(matched.sizes > 0, 0.0, np.nan)},
        reserved=source.columns + ([str(source.long.id)] if source.long else []),
    )  # fmt: skip
    found = _components(matched.take(design.rows), design.counts, smooth, bandwidth)
    if criterion not in CROSS_VALIDATED or center != "fve" or found.bandwidth:
        design.question_counts("the choice of components")
    middle = found.n_components(fve) if center == "fve" and listed is None else None
    most = max(listed) if listed else max_components if middle is None else middle + d
    method = FLQR(
        criterion, check_cv(cv), Runner(seed, n_jobs, progress), found, source,
        len(design.terms), listed, center if middle is None else middle, d,
    )  # fmt: skip
    return run(method, _with_scores(design, found.scores.iloc[:, :most]), tau, calibrate)


def _check_candidates(
    center: str, fve: float, d: int, components: Any, most: int
) -> list[int] | None:
    checks.choice("center", center, ("fve", "aic", "bic"))
    checks.count("d", d, 0)
    checks.count("max_components", most)
    if components is None:
        checks.unused(f"with center={center!r}", fve=center != "fve" and fve != 0.9)
        checks.unused("with center='fve'", max_components=center == "fve" and most != 20)
        return None
    changed = {
        "center": center != "fve",
        "fve": fve != 0.9,
        "d": d != 4,
        "max_components": most != 20,
    }
    checks.unused("when `components` lists the candidates", **changed)
    return checks.counts("components", components, 0)


def _with_scores(design: Design, scores: pd.DataFrame) -> Design:
    p, names = len(design.names), distinct([*design.names, *scores.columns])
    return replace(
        design,
        matrix=design.matrix.beside(scores.to_numpy()),
        names=names,
        terms=design.terms + [Term(names[c], range(c, c + 1)) for c in range(p, len(names))],
    )


@dataclass(frozen=True)
class FLQR(Averaging):
    fpca: FPCAResult
    source: Source
    covariates: int  # the terms before the scores
    components: list[int] | None
    center: int | str
    d: int

    def _terms(self, j: int) -> Terms:
        return tuple(range(self.covariates + j))

    def fit(self, design: Design, tau: float) -> FLQRResult:
        fixed = len(design.columns(self._terms(0)))
        most = min(len(design.terms) - self.covariates, self.folds(design).fewest - fixed)
        allowed, middle = range(int(fixed == 0), most + 1), None
        if self.components is None and allowed:
            middle = self._middle(design, tau, allowed)
        counts = [
            j
            for j in allowed
            if (j in (self.components or ()) if middle is None else abs(j - middle) <= self.d)
        ]
        if not counts:
            raise ArgumentError(
                f"The curves and rows support at most {max(most, 0)} components, so no candidate "
                "is left. Ask for fewer, or use more rows."
            )
        fields = self.average(
            design, tau, list(map(self._terms, counts)), pd.Index(counts, name="components")
        )
        return FLQRResult(**fields, fpca=self.fpca, center=middle, _source=self.source)

    def _middle(self, design: Design, tau: float, allowed: range) -> int:
        if not isinstance(self.center, str):
            return min(self.center, allowed[-1])
        fits = self._fit(design, tau, list(map(self._terms, allowed)), None)
        return allowed[
            first_least(information(self.center, fits.loss, fits.rank, design.size, tau))
        ]
