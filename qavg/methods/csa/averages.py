"""The equally weighted average of each size, summed piece by piece, so that no fit is kept."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qavg.core.arrays import Floats, Ints
from qavg.core.loss import mean_loss
from qavg.core.parallel.runner import Runner
from qavg.data.design import Design
from qavg.ensemble.cost import check_leaving_out
from qavg.ensemble.fits import CandidateFits, fit_piece, pieces
from qavg.ensemble.folds import Folds
from qavg.methods.csa.subsets import Subsets


class SubsetBatch(NamedTuple):
    """Some subsets of one size."""

    place: int  # of the size, among the sizes
    terms: Ints  # (subsets, k)


def average_by_size(
    design: Design, tau: float, subsets: Subsets, folds: Folds | None, runner: Runner
) -> tuple[Floats, Floats]:
    """The (sizes, p) mean coefficients, and the (sizes, entries) mean left-out predictions."""
    sizes = len(subsets.by_size)
    coef = np.zeros((sizes, design.width))
    left_out = np.zeros((sizes, 0 if folds is None else len(folds.rows)))
    for piece, fits in fit_pieces(design, tau, subsets, folds, runner):
        coef[piece.place] += fits.coef.sum(axis=0)
        left_out[piece.place] += fits.left_out.sum(axis=0)
    # Divide by the number drawn: the M in line 22 of Algorithm 1 is read as M_max.
    drawn = np.array([[len(terms)] for terms in subsets.by_size.values()])
    return coef / drawn, left_out / drawn


def cv_loss(design: Design, tau: float, folds: Folds, left_out: Floats) -> Floats:
    """Equation (6): the mean check loss of left-out predictions, along their last axis."""
    return mean_loss(design.y[folds.rows] - left_out, tau, design.weights[folds.rows])


def fit_pieces(
    design: Design, tau: float, subsets: Subsets, folds: Folds | None, runner: Runner
) -> Iterator[tuple[SubsetBatch, CandidateFits]]:
    work = []
    widths = []
    for place, drawn in enumerate(subsets.by_size.values()):
        width = len(design.columns([*subsets.kept, *drawn[0]]))
        work += [SubsetBatch(place, drawn[part]) for part in pieces(len(drawn), len(design), width)]
        widths += [width] * len(drawn)
    check_leaving_out(design, folds, widths)

    def fit(piece: SubsetBatch) -> tuple[SubsetBatch, CandidateFits]:
        columns = [design.columns(subsets.kept + terms) for terms in piece.terms.tolist()]
        return piece, fit_piece(design, tau, columns, folds)

    return runner.map(fit, work, "subsets")
