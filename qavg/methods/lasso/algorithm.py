"""L1-penalised quantile regression, with the EBIC of Chen and Lee (2024, section 4).

    minimise  mean(rho(y - X b)) + alpha * sum(s * |b|)

Here rho is the check loss, and s is a column's standard deviation, or 1. `lasso_path` is the
algorithm. `LassoPath` solves the problem at one alpha after another, each time starting from the
last solution. The linear programme itself is in `qavg.solver.programmes.lasso`.

The EBIC is the extended BIC, `ensemble.criteria.extended_bic`. The "path" is the solutions at
falling alphas, and the "free" columns are those without a penalty.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from qavg.core.arrays import Floats, Ints
from qavg.core.loss import first_argmin, gross_loss, mean_loss, row_loss
from qavg.core.parallel.tasks import checkpoint
from qavg.core.types import Alpha, Penalty
from qavg.data.design.design import Design
from qavg.data.sparse_matrix import SparseColumns, weighted_std
from qavg.ensemble.criteria import cv_selection_weights, extended_bic, path_length
from qavg.ensemble.fits import check_refits, quick_folds, seconds_to_refit
from qavg.ensemble.folds import Folds, LeftOut, Scheme, make_folds
from qavg.model.method import Method
from qavg.model.predictor import LinearPredictor
from qavg.results.fitted.selection import SelectionFit, SelectionReader
from qavg.solver.jit.compile import ints
from qavg.solver.programmes.lasso import ActiveSet, DenseLasso, SparseLasso

_ALPHA_GRID = np.geomspace(1, 1e-3, 100)  # as shares of the least alpha that selects nothing
_STRIDE = 4  # on the way to a given alpha, every fourth grid point is enough for warm starts
_MOST_SELECTED = 0.5  # columns per row under alpha="cv"; nearer to 1, the folds' fits interpolate
_FOLDS = 5  # the default number of folds that choose alpha
_FOLDS_PER_TASK = 25  # at one alpha, a fold is too little work to be a parallel task of its own

_COPIES = 3  # of the design matrix: shifted, as the solver takes it, and centred
_CLEARLY_ABOVE = 1 + 1e-6  # a factor on `alpha_max`; without it, a tie could let a column in


def lasso_path(design: Design, tau: float, lasso: "Lasso") -> "LassoFit":
    """Lower alpha step by step, and take the step with the least EBIC or left-out loss."""
    # The solutions at falling penalties, starting from one that selects nothing.
    path = lasso.path(design, tau)
    alphas, coefs = _solve_path(design, path, lasso)

    # Chen and Lee's EBIC (section 4), with D the number of coefficients that are not zero.
    sizes = np.count_nonzero(np.delete(coefs, path.free, axis=1), axis=1)
    resid = design.y - design.matrix.times(coefs)
    loss = row_loss(resid, tau) @ design.counts
    # Gross outliers add the same loss at every step, which would hide the differences.
    misfit = loss - gross_loss(resid[loss.argmin()], tau, design.counts)
    columns = len(design.names) - design.intercept
    ebic = extended_bic(misfit, sizes, design.criterion_size, columns, lasso.penalty)

    # The step with the least EBIC or left-out loss. A given alpha is the path's last.
    cv_loss = None
    if lasso.alpha == "ebic":
        best = first_argmin(ebic)
    elif lasso.alpha == "cv":
        folds = make_folds(lasso.cv or _FOLDS, design)
        check_refits(design, folds, len(alphas))
        resid = design.y[folds.rows] - lasso.predict_folds(design, tau, alphas, folds)
        cv_loss = mean_loss(resid, tau, design.weights[folds.rows])
        best = int(cv_selection_weights(resid, tau, design.weights[folds.rows]).argmax())
    else:
        best = len(alphas) - 1

    in_model = coefs != 0
    in_model[:, path.free] = True
    # `shown_of` keeps only the columns that `params` reports, and so drops any fixed effects.
    entered = design.shown_of(in_model.any(axis=0))
    return LassoFit(
        tau=tau,
        rule=LinearPredictor(coefs[best].copy()),
        chosen=design.terms_of(in_model[best]),
        alpha=float(alphas[best]),
        alphas=alphas,
        sizes=sizes,
        mean_loss=loss / design.size,
        ebic=ebic,
        cv_loss=cv_loss,
        entered=entered,
        coefs=coefs[:, entered],
    )


def _solve_path(design: Design, path: "LassoPath", lasso: "Lasso") -> tuple[Floats, Floats]:
    """Return the (steps,) falling alphas, and the (steps, p) coefficients at them.

    The path ends at a given alpha, or else before it selects more than `max_size` columns.
    """
    alphas = np.unique(path.alpha_max() * _ALPHA_GRID)[::-1]
    max_size: float
    if lasso.alpha == "ebic":
        max_size = lasso.max_size or path_length(design.size)
    elif lasso.alpha == "cv":
        max_size = lasso.max_size or _MOST_SELECTED * design.size
    else:
        max_size = np.inf
        on_the_way = alphas[::_STRIDE]
        alphas = np.append(on_the_way[on_the_way > lasso.alpha], lasso.alpha)
    coefs: list[Floats] = []
    for alpha in lasso.runner.track(alphas, len(alphas), "path"):
        coef = path.solve(alpha)
        if coefs and np.count_nonzero(np.delete(coef, path.free)) > max_size:
            break
        coefs.append(coef)
    return alphas[: len(coefs)], np.array(coefs)


@dataclass(frozen=True, kw_only=True)
class LassoFit(SelectionFit):
    """The fit at the chosen alpha, and the path that it was chosen from."""

    alpha: float
    alphas: Floats  # (steps,), falling
    sizes: Ints  # (steps,): the number of penalised coefficients that are not zero
    mean_loss: Floats  # (steps,): in sample, without the penalty
    ebic: Floats  # (steps,)
    cv_loss: Floats | None  # (steps,), if cross-validation chose alpha
    entered: Ints  # the columns that are in the model at some step
    coefs: Floats  # (steps, entered)


@dataclass(frozen=True, kw_only=True)
class Lasso(Method[LassoFit]):
    """The method, with the options of `lasso` as its fields."""

    alpha: Alpha
    standardize: bool
    penalty: Penalty
    max_size: int | None
    keep: list[str]
    cv: Scheme | None
    title = "L1-Penalised Quantile Regression"

    def reader(self, design: Design) -> SelectionReader:
        return SelectionReader(design.recipe)

    def fit(self, design: Design, tau: float) -> LassoFit:
        return lasso_path(design, tau, self)

    def left_out(self, design: Design, fit: LassoFit) -> LeftOut:
        """Refit without each fold at the fit's alpha, which is not chosen again."""
        # With fixed effects, the default is leave-one-out only if that is quick.
        if self.cv is None and design.effects is not None:
            folds = quick_folds(design, seconds_to_refit(len(design)))
        else:
            folds = make_folds(self.cv or "loo", design)
        check_refits(design, folds, 1)
        return LeftOut(folds, self.predict_folds(design, fit.tau, np.array([fit.alpha]), folds)[0])

    def path(self, design: Design, tau: float) -> "LassoPath":
        """Set up the solver, with no penalty on the intercept, fixed effects and kept terms."""
        free = design.columns(design.find_terms("keep", self.keep))
        return LassoPath(design, tau, free, self.standardize)

    def predict_folds(self, design: Design, tau: float, alphas: Floats, folds: Folds) -> Floats:
        """The (alphas, entries of the folds) predictions, each from a fit without its fold."""
        step = 1 if len(alphas) > 1 else _FOLDS_PER_TASK

        def task(first: int) -> Floats:
            path = self.path(design, tau)
            predictions = []
            for fold in range(first, min(first + step, len(folds))):
                # `used` is how often each row is in the fold's training set.
                used, test = folds.fold(fold)
                path.set_weights(design.counts * used)
                coefs = np.array([path.solve(alpha) for alpha in alphas])
                predictions.append(design.matrix.take(test).times(coefs))
            return np.hstack(predictions)

        return np.hstack(list(self.runner.map(task, range(0, len(folds), step), "folds")))


class LassoPath:
    """One design's lasso at any alpha and row weights, each solved from the last solution.

    `free` are the positions of the columns that have no penalty.
    """

    def __init__(self, design: Design, tau: float, free: list[int], standardize: bool) -> None:
        self.free = free
        self._standardize = standardize
        self._absorbed = list(design.absorbed)  # the columns that the fixed effects span
        self._solver: ActiveSet
        self._column_std: Callable[[Floats], Floats]
        # Subtracting the first row from all changes only the intercept, and saves precision.
        self._first = design.matrix.take([0]).dense()[0]
        self._origin = np.zeros(design.width)
        if design.intercept:
            self._origin[1:] = self._first[1:]
        if isinstance(design.matrix, SparseColumns):
            columns = design.matrix.values.copy()
            counts = np.diff(columns.indptr)
            self._origin[counts < len(design)] = 0.0  # a column with zeros must stay sparse
            columns.data -= np.repeat(self._origin, counts)
            columns.eliminate_zeros()
            self._solver = SparseLasso(columns, design.y, tau, ints(free), design.matrix.effects)
            self._column_std = partial(weighted_std, columns)
        else:
            design.require_copies(_COPIES, "The lasso")
            X = design.matrix.dense() - self._origin
            self._solver = DenseLasso(X, design.y, tau, ints(free))
            self._column_std = partial(_column_std, X)
        self.set_weights(design.counts)

    def set_weights(self, weights: Floats) -> None:
        """Use these (n,) row weights from now on, and scale each column's penalty under them.

        A scale is the sum of the weights times s. An infinite one keeps its column out.
        """
        self._weights = weights
        self._scale = np.full(len(self._origin), weights.sum())
        if self._standardize:
            std = self._column_std(weights)
            self._scale *= np.where(std > 0, std, np.inf)
        self._scale[self._absorbed] = np.inf

    def alpha_max(self) -> float:
        """An alpha just above the least one at which all penalised coefficients are zero."""
        ratio = np.delete(self._solver.gradient(self._weights) / self._scale, self.free)
        return float(ratio.max(initial=0.0)) * _CLEARLY_ABOVE

    def solve(self, alpha: float) -> Floats:
        """Return the (p,) coefficients at this alpha, for the columns as the design has them."""
        checkpoint()
        penalties = self._scale.copy()
        penalties[penalties < np.inf] *= alpha  # a constant column stays out at an alpha of 0 too
        coef = self._solver.solve(penalties, self._weights)
        if self._origin.any():
            coef[0] -= coef @ self._origin / self._first[0]
        return coef


def _column_std(X: Floats, weights: Floats) -> Floats:
    """The (p,) weighted standard deviations of the columns of X (n, p)."""
    centred = X - X[weights.argmax()]  # a constant column is exactly zero
    centred -= weights @ centred / weights.sum()
    return np.asarray(np.sqrt(np.einsum("i,ij,ij->j", weights, centred, centred) / weights.sum()))
