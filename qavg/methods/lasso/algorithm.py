"""L1-penalised quantile regression, which Chen and Lee set beside screening.

    minimise  mean(rho(y - X b)) + alpha * sum(s * |b|)

The linear programme at one alpha is in `qavg.solver.lasso`.
"""

from dataclasses import dataclass

import numpy as np

from qavg.core.arrays import Floats, Ints
from qavg.core.loss import first_least, gross_loss, mean_loss, row_loss
from qavg.core.types import Alpha, Penalty
from qavg.data.design import Design
from qavg.data.optional import SelectionReader
from qavg.ensemble.cost import check_refits, quick_folds, seconds_to_refit
from qavg.ensemble.criteria import extended_bic, least_left_out_loss, path_length
from qavg.ensemble.folds import Folds, LeftOut, Scheme, make_folds
from qavg.methods.lasso.path import LassoPath
from qavg.results.method import Method
from qavg.results.predictor import LinearPredictor
from qavg.results.selection import SelectionFit

_SHARES = np.geomspace(1, 1e-3, 100)  # the path, as shares of the least alpha that selects nothing
_STRIDE = 4  # on the way to a given alpha, every so many of those are enough for warm starts
_MOST_SELECTED = 0.5  # columns a row, by default; nearer to 1, the folds' fits interpolate
_FOLDS = 5  # that choose alpha, by default
_FOLDS_A_PIECE = 25  # at one alpha, a fold is too little work to have a piece of its own


def lasso_path(design: Design, tau: float, lasso: "Lasso") -> "LassoFit":
    """Lower alpha step by step, and take the step with the least EBIC or left-out loss."""
    path = lasso.start(design, tau)
    alphas, coefs = _descend(design, path, lasso)

    # Chen and Lee's EBIC (section 4), with D the number of coefficients that are not zero.
    sizes = np.count_nonzero(np.delete(coefs, path.free, axis=1), axis=1)
    resid = design.y - design.matrix.times(coefs)
    loss = row_loss(resid, tau) @ design.counts
    misfit = loss - gross_loss(resid[loss.argmin()], tau, design.counts)
    columns = len(design.names) - design.intercept
    ebic = extended_bic(misfit, sizes, design.criterion_size, columns, lasso.penalty)

    cv_loss = None
    if lasso.alpha == "ebic":
        best = first_least(ebic)
    elif lasso.alpha == "cv":
        folds = make_folds(lasso.cv or _FOLDS, design)
        check_refits(design, folds, len(alphas))
        resid = design.y[folds.rows] - lasso.predict_folds(design, tau, alphas, folds)
        cv_loss = mean_loss(resid, tau, design.weights[folds.rows])
        best = int(least_left_out_loss(resid, tau, design.weights[folds.rows]).argmax())
    else:
        best = len(alphas) - 1

    in_model = coefs != 0
    in_model[:, path.free] = True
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


def _descend(design: Design, path: LassoPath, lasso: "Lasso") -> tuple[Floats, Floats]:
    """The falling alphas of the path, and their (alphas, p) coefficients."""
    alphas = np.unique(path.top() * _SHARES)[::-1]
    most: float
    if lasso.alpha == "ebic":
        most = lasso.max_size or path_length(design.size)
    elif lasso.alpha == "cv":
        most = lasso.max_size or _MOST_SELECTED * design.size
    else:
        most = np.inf
        on_the_way = alphas[::_STRIDE]
        alphas = np.append(on_the_way[on_the_way > lasso.alpha], lasso.alpha)
    coefs: list[Floats] = []
    for alpha in lasso.runner.track(alphas, len(alphas), "path"):
        coef = path.at(alpha)
        if coefs and np.count_nonzero(np.delete(coef, path.free)) > most:
            break
        coefs.append(coef)
    return alphas[: len(coefs)], np.array(coefs)


@dataclass(frozen=True, kw_only=True)
class LassoFit(SelectionFit):
    alpha: float
    # An entry for each step of the path.
    alphas: Floats
    sizes: Ints
    mean_loss: Floats
    ebic: Floats
    cv_loss: Floats | None
    entered: Ints  # the columns that are in the model at some step
    coefs: Floats  # (steps, entered)


@dataclass(frozen=True, kw_only=True)
class Lasso(Method[LassoFit]):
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
        if self.cv is None and design.effects is not None:
            folds = quick_folds(design, seconds_to_refit(len(design)))
        else:
            folds = make_folds(self.cv or "loo", design)
        check_refits(design, folds, 1)
        return LeftOut(folds, self.predict_folds(design, fit.tau, np.array([fit.alpha]), folds)[0])

    def start(self, design: Design, tau: float) -> LassoPath:
        free = design.columns(design.find_terms("keep", self.keep))
        return LassoPath(design, tau, free, self.standardize)

    def predict_folds(self, design: Design, tau: float, alphas: Floats, folds: Folds) -> Floats:
        """The (alphas, entries) left-out predictions."""
        step = 1 if len(alphas) > 1 else _FOLDS_A_PIECE

        def piece(first: int) -> Floats:
            path = self.start(design, tau)
            predictions = []
            for fold in range(first, min(first + step, len(folds))):
                used, test = folds.fold(fold)
                path.use(design.counts * used)
                coefs = np.array([path.at(alpha) for alpha in alphas])
                predictions.append(design.matrix.take(test).times(coefs))
            return np.hstack(predictions)

        return np.hstack(list(self.runner.map(piece, range(0, len(folds), step), "folds")))
