"""How the subsets with a term predict, against those without it."""

import numpy as np
import pandas as pd

from qavg.core.arrays import LEAST_POSITIVE, Ints, Mask
from qavg.data.design import Design
from qavg.methods.csa.algorithm import CSA, CSAFit
from qavg.methods.csa.averages import cv_loss, fit_pieces
from qavg.methods.csa.subsets import draw_subsets, free_terms
from qavg.results.weighted import importance_table


def importance(design: Design, fit: CSAFit, csa: CSA) -> pd.DataFrame:
    kept = fit.subsets.kept
    free = free_terms(design, kept)
    weights = _weights_by_size(fit, len(free))
    subsets = draw_subsets(design, kept, list(weights), csa.max_models, csa.runner)
    # For each size, the share of its subsets that hold each term.
    holding = [_holds(free, drawn).mean(axis=1) for drawn in subsets.by_size.values()]

    # Sums by side (with the term, without it), term, and left-out entry.
    sums = np.zeros((2, len(free), len(fit.folds.rows)))
    mass = np.zeros((2, len(free), 1))
    for piece, fits in fit_pieces(design, fit.tau, subsets, fit.folds, csa.runner):
        size = piece.terms.shape[1]
        holds = _holds(free, piece.terms)
        share = holding[piece.place]
        # Both sides get the same mix of sizes, so that size does not pass for importance.
        has_both_sides = (share > 0) & (share < 1)
        side_shares = np.maximum([share, 1 - share], LEAST_POSITIVE)
        each = np.array([holds, ~holds]) / side_shares[..., None]
        each = each * has_both_sides[:, None] * weights[size] / len(subsets.by_size[size])
        sums += each @ fits.left_out
        mass += each.sum(axis=2, keepdims=True)

    left_out = sums / np.where(mass > 0, mass, np.nan)
    loss_with, loss_without = cv_loss(design, fit.tau, fit.folds, left_out)
    return importance_table([design.terms[term].name for term in free], loss_with, loss_without)


def _weights_by_size(fit: CSAFit, free: int) -> dict[int, float]:
    """The fit's weights, with the size that holds every term counted as the next smaller."""
    weights: dict[int, float] = {}
    for k, weight in zip(fit.subsets.by_size, fit.size_weights, strict=True):
        if weight:
            size = max(min(k, free - 1), 1)
            weights[size] = weights.get(size, 0.0) + weight
    return weights


def _holds(terms: Ints, subsets: Ints) -> Mask:
    """A (terms, subsets) table of which term is in which subset."""
    return np.array([np.isin(terms, subset) for subset in subsets]).T
