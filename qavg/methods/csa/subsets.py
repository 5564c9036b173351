"""Which subsets of the terms are averaged.

The equally weighted average of each size, summed piece by piece, so that no fit is kept.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np

from qavg.core import limits
from qavg.core.arrays import Floats, Ints
from qavg.core.loss import mean_loss
from qavg.core.parallel.runner import Runner
from qavg.core.parallel.tasks import checkpoint
from qavg.data.design.design import Design
from qavg.ensemble.candidates import Terms, check_count
from qavg.ensemble.fits import CandidateFits, check_leaving_out, fit_piece, pieces
from qavg.ensemble.folds import Folds
from qavg.exceptions import ArgumentError, DataError

_UNCOUNTABLE = 10**100  # counting subsets beyond this takes long, and tells nobody more
_WORTH_LISTING = 3  # with at most so many subsets for each one wanted, draws would often repeat
_KEYS = 1 << 20  # random numbers drawn at a time


@dataclass(frozen=True)
class Subsets:
    by_size: dict[int, Ints]  # by rising size, a row of terms for each subset
    kept: list[int]  # the terms that come on top of each


def free_terms(design: Design, kept: list[int]) -> Ints:
    return np.delete(np.arange(len(design.terms)), kept)


def supported_sizes(
    design: Design, kept: list[int], asked: list[int] | None, rows: int
) -> list[int]:
    """The sizes at which every subset has no more columns than there are training `rows`."""
    widths = [len(design.terms[term].columns) for term in free_terms(design, kept)]
    needed = asked[-1] if asked else 1
    if needed > len(widths):
        raise ArgumentError(
            f"There are {len(widths)} terms to choose from, outside `keep`; csa needs at "
            "least one, and k cannot be larger. For a single model, use rq."
        )
    widest = len(design.columns(kept)) + np.cumsum(sorted(widths, reverse=True))
    if widest[needed - 1] > rows:
        raise DataError(
            f"A subset of size {needed} has up to {widest[needed - 1]} columns, but only "
            f"{rows} rows are left to fit it on. Use more rows, or smaller subsets."
        )
    return asked or list(range(1, int((widest <= rows).sum()) + 1))


def draw_subsets(
    design: Design, kept: list[int], sizes: list[int], most: int | None, runner: Runner
) -> Subsets:
    """Each size has its own random numbers, so its subsets do not depend on the other sizes."""
    free = free_terms(design, kept)
    _check_room(design, len(free), sizes, most)
    by_size = {}
    for k in sizes:
        checkpoint()
        by_size[k] = free[draw(len(free), k, most, runner.random(k))]
    return Subsets(by_size, kept)


def draw(total: int, k: int, most: int | None, random: np.random.Generator) -> Ints:
    """All subsets of size k, or `most` distinct ones drawn uniformly; a sorted row for each."""
    if most is None:
        return _listed(total, k)
    count = _count(total, k, _WORTH_LISTING * most)
    if count <= most:
        return _listed(total, k)
    if count <= _WORTH_LISTING * most:
        return _listed(total, k)[np.sort(random.permutation(count)[:most])]
    drawn: set[Terms] = set()
    while len(drawn) < most:
        at_once = min(most - len(drawn), max(_KEYS // total, 1))
        keys = random.random((at_once, total))
        chosen = np.sort(np.argpartition(keys, k - 1)[:, :k])
        drawn.update(map(tuple, chosen.tolist()))
    return np.array(sorted(drawn))


def _listed(total: int, k: int) -> Ints:
    return np.array(list(combinations(range(total), k)))


def _count(total: int, k: int, cap: int | None) -> int:
    """The subsets of size k, or any number above `cap` if there are more: that is far quicker."""
    if cap is None:
        return math.comb(total, k)
    count = 1
    for taken in range(min(k, total - k)):
        count = count * (total - taken) // (taken + 1)
        if count > cap:
            break
    return count


def _check_room(design: Design, free: int, sizes: list[int], most: int | None) -> None:
    """Refuse too many subsets before any is listed."""
    subsets = 0
    members = 0
    for k in sizes:
        count = _count(free, k, most)
        if most is not None:
            count = min(count, most)
        subsets += count
        members += count * k
        if subsets > _UNCOUNTABLE:
            break
    check_count(subsets, "Lower max_models, to 100 for example, or give k.")
    averages = 2 * len(sizes) * (len(design) + design.width)  # sums, and means
    limits.require_memory(
        (members + averages) * limits.FLOAT,
        f"{subsets:,} subsets of up to {sizes[-1]:,} terms",
        "Give smaller sizes in k, or use screen(then='csa').",
    )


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
