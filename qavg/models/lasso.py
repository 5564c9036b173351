"""L1-penalised quantile regression."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from qavg.core import checks
from qavg.core.arrays import Floats
from qavg.core.loss import first_least, mean_loss, row_loss
from qavg.core.parallel.piece import checkpoint
from qavg.core.parallel.runner import Runner
from qavg.data.build import Reading, build
from qavg.data.calls import entry_point
from qavg.data.design import Design
from qavg.ensemble.criteria import extended_bic
from qavg.ensemble.folds import Folds, check_cv, make_folds
from qavg.exceptions import ArgumentError
from qavg.models.common import run
from qavg.models.screen import path_length
from qavg.results.rules import Plane
from qavg.results.selection import LassoResult
from qavg.solver.compile import ints
from qavg.solver.lasso import Lasso

_COPIES = 3  # of the model matrix: shifted, as the solver takes it, and centred
_STEPS = np.geomspace(1, 1e-3, 100)  # the path, as shares of the least alpha that selects nothing


@entry_point
def lasso(
    formula: Any, data: Any, tau: Any = 0.5, *, alpha: float | str = "ebic",
    standardize: bool = True, penalty: str = "size", max_size: int | None = None, keep: Any = (),
    cv: Any = None, calibrate: bool = False, weights: Any = None, intercept: bool = True,
    missing: str = "drop", engine: str = "formulaic", seed: int = 0, n_jobs: int = -1,
    progress: bool | str = "auto",
) -> Any:  # fmt: skip
    """Fit an L1-penalised quantile regression, exactly, also with far more columns than rows.

    Minimises ``mean check loss + alpha * sum(s * |b|)``, where s is a column's standard
    deviation, or 1 without `standardize`. The intercept is free.

    Parameters
    ----------
    formula, data, tau
        As in `rq`. Each column is penalised by itself, a factor's dummies too.
    alpha : float, "ebic" or "cv"
        The penalty, or how to choose it along a falling path.
    standardize : bool
        Penalise columns as if they had unit variance. `params` is in the data's units either way.
    penalty : {"size", "predictors"}
        The form of the EBIC, as in `screen`.
    max_size : int, optional
        The path stops before it selects more columns. By default n / log(n) for the EBIC, and
        n / 2 for cross-validation.
    keep : str or sequence of str
        Terms that are not penalised.
    cv : optional
        As in `csa`. By default 5 folds choose alpha, and `cv_predictions` leaves one out.
    calibrate
        As in `csa`.
    weights, intercept, missing, engine, seed, n_jobs, progress
        As in `rq`.

    Returns
    -------
    LassoResult, or MultiResult for a sequence of quantiles

    Notes
    -----
    With ``standardize=False`` this is scikit-learn's ``QuantileRegressor(alpha=alpha)``, and R's
    ``quantreg::rq.fit.lasso(x, y, tau, lambda = 2 * n * alpha)``.

    Examples
    --------
    >>> X = np.random.default_rng(0).normal(size=(100, 500))
    >>> y = 2 * X[:, 7] + np.random.default_rng(1).normal(size=100)
    >>> lasso(y, X, penalty="predictors").selected
    ['x8']
    """
    if not isinstance(alpha, str) or alpha not in ("ebic", "cv"):
        if not checks.is_number(alpha) or float(alpha) < 0:
            raise ArgumentError(f"alpha must be 'ebic', 'cv' or a number from 0, not {alpha!r}.")
        checks.unused("when alpha is a number", max_size=max_size is not None)
    method = Penalised(
        alpha,
        checks.flag("standardize", standardize),
        checks.choice("penalty", penalty, ("size", "predictors")),
        None if max_size is None else checks.count("max_size", max_size),
        checks.names(keep),
        None if cv is None else check_cv(cv),
        Runner(seed, n_jobs, progress),
    )
    design = build(formula, data, Reading(weights, missing, engine, intercept))
    if alpha == "ebic":
        design.question_counts("the EBIC")
    return run(method, design, tau, calibrate)


class _Path:
    """Solves one design's lasso at any alpha and row weights, each from the answer before."""

    def __init__(self, design: Design, tau: float, free: list[int], standardize: bool) -> None:
        design.require_copies(_COPIES, "The lasso")
        # Measuring from one row changes only the intercept, and spares digits.
        self.origin = np.append(0.0, design.X[0, 1:]) * design.intercept
        self.X, self.design, self.standardize = design.X - self.origin, design, standardize
        self.solver, self.free = Lasso(self.X, design.y, tau, ints(free)), free
        self.use(design.counts)

    def use(self, weights: Floats) -> None:
        """Take these weights, and the columns' scales under them."""
        self.weights, self.scale = weights, np.full(self.X.shape[1], weights.sum())
        if self.standardize:
            shifted = self.X - self.X[weights.argmax()]
            shifted -= weights @ shifted / weights.sum()
            spread = np.sqrt(np.einsum("i,ij,ij->j", weights, shifted, shifted) / weights.sum())
            self.scale *= np.where(spread > 0, spread, np.inf)

    def top(self) -> float:
        """An alpha that selects nothing."""
        ratio = np.delete(self.solver.gradient(self.weights) / self.scale, self.free)
        return float(ratio.max(initial=0.0)) * (1 + 1e-6)

    def at(self, alpha: float) -> Floats:
        checkpoint()
        penalties = np.multiply(alpha, self.scale, out=self.scale.copy(), where=self.scale < np.inf)
        coef = self.solver.solve(penalties, self.weights)
        if self.design.intercept:
            coef[0] -= coef @ self.origin / self.design.X[0, 0]
        return coef


@dataclass(frozen=True)
class Penalised:
    alpha: float | str
    standardize: bool
    penalty: str
    max_size: int | None
    keep: list[str]
    cv: Any
    runner: Runner

    def _path(self, design: Design, tau: float) -> _Path:
        return _Path(
            design, tau, design.columns(design.find_terms("keep", self.keep)), self.standardize
        )

    def _descend(self, path: _Path) -> tuple[Floats, Floats]:
        """The alphas of the path, and their (alphas, p) coefficients."""
        design, alphas = path.design, np.unique(path.top() * _STEPS)[::-1]
        most = self.max_size or (path_length(design) if self.alpha == "ebic" else design.size / 2)
        if not isinstance(self.alpha, str):
            alphas, most = np.append(alphas[::4][alphas[::4] > self.alpha], self.alpha), np.inf
        coefs: list[Floats] = []
        for alpha in self.runner.track(alphas, len(alphas), "path"):
            coef = path.at(alpha)
            if coefs and np.count_nonzero(np.delete(coef, path.free)) > most:
                break
            coefs.append(coef)
        return alphas[: len(coefs)], np.array(coefs)

    def fit(self, design: Design, tau: float) -> LassoResult:
        path = self._path(design, tau)
        alphas, coefs = self._descend(path)
        sizes = np.count_nonzero(np.delete(coefs, path.free, axis=1), axis=1)
        loss = row_loss(design.y - coefs @ design.X.T, tau) @ design.counts
        ebic = extended_bic(
            loss, sizes, design.size, len(design.names) - design.intercept, self.penalty
        )
        table = pd.DataFrame(
            {"alpha": alphas, "size": sizes, "loss": loss / design.size, "ebic": ebic}
        )
        best = first_least(ebic) if self.alpha == "ebic" else len(alphas) - 1
        if self.alpha == "cv":
            table["cv_loss"] = self._cv_loss(design, tau, alphas)
            best = first_least(table["cv_loss"].to_numpy())
        used, ever = coefs[best] != 0, np.count_nonzero(coefs, axis=0) > 0
        used[path.free], ever[path.free] = True, True
        return LassoResult(
            tau=tau, alpha=float(alphas[best]), _design=design, _method=self,
            _rule=Plane(coefs[best].copy()), _path=table.rename_axis("step"),
            _chosen=[t for t, (_, c) in enumerate(design.terms) if used[c.start : c.stop].any()],
            _coef_path=pd.DataFrame(coefs[:, ever], table["alpha"], np.array(design.names)[ever]),
        )  # fmt: skip

    def _predict_folds(self, design: Design, tau: float, alphas: Floats, folds: Folds) -> Floats:
        """The (alphas, entries) left-out predictions."""
        step = 1 if len(alphas) > 1 else 25

        def piece(start: int) -> Floats:
            path, predictions = self._path(design, tau), []
            for used, test in map(folds.fold, range(start, min(start + step, len(folds)))):
                path.use(design.counts * used)
                predictions.append(
                    np.array([path.at(alpha) for alpha in alphas]) @ design.X[test].T
                )
            return np.hstack(predictions)

        return np.hstack(list(self.runner.map(piece, range(0, len(folds), step), "folds")))

    def _cv_loss(self, design: Design, tau: float, alphas: Floats) -> Floats:
        folds = make_folds(self.cv or 5, design)
        resid = design.y[folds.rows] - self._predict_folds(design, tau, alphas, folds)
        return np.asarray(mean_loss(resid, tau, design.weights[folds.rows]))

    def left_out(self, fit: LassoResult) -> Floats:
        folds, alphas = make_folds(self.cv or "loo", fit._design), np.array([fit.alpha])
        return folds.by_row(self._predict_folds(fit._design, fit.tau, alphas, folds)[0])
