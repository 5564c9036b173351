"""The subsets of each size, and the equally weighted average of their regressions.

`supported_sizes` and `draw_subsets` choose the subsets. `average_by_size` fits them in batches and
keeps only running sums, so that memory does not grow with the number of fits.

A subset of size k has k of the formula's terms. "Algorithm 1" and the equation numbers are those of
Lee and Shin, Complete Subset Averaging for Quantile Regressions.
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
from qavg.ensemble.fits import CandidateFits, batch_slices, check_leaving_out, fit_batch
from qavg.ensemble.folds import Folds
from qavg.exceptions import ArgumentError, DataError

_UNCOUNTABLE = 10**100  # counting subsets beyond this takes long, and tells nobody more
# If there are at most this many subsets for each one wanted, independent draws would often repeat.
# So all are listed, and some are picked from the list.
_LISTING_RATIO = 3
_RANDOM_BATCH = 1 << 20  # random numbers drawn at a time


@dataclass(frozen=True)
class Subsets:
    """The subsets that are averaged. A term is given by its position in `design.terms`."""

    by_size: dict[int, Ints]  # for each size k, rising: the (subsets, k) terms
    kept: list[int]  # the terms of `keep`, which are added to every subset


def free_terms(design: Design, kept: list[int]) -> Ints:
    """The terms that subsets are drawn from: all but the `kept` ones."""
    return np.delete(np.arange(len(design.terms)), kept)


def supported_sizes(
    design: Design, kept: list[int], requested: list[int] | None, rows: int
) -> list[int]:
    """The sizes at which no subset has more columns than there are training `rows`.

    If the user has `requested` some sizes, those are returned, or refused if one is too large.
    """
    widths = [len(design.terms[term].columns) for term in free_terms(design, kept)]
    needed = requested[-1] if requested else 1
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
    return requested or list(range(1, int((widest <= rows).sum()) + 1))


def draw_subsets(
    design: Design, kept: list[int], sizes: list[int], max_models: int | None, runner: Runner
) -> Subsets:
    """For each of `sizes`, list all the subsets of the free terms, or draw `max_models` of them.

    Each size has its own random stream, so its subsets do not depend on the other sizes.
    """
    free = free_terms(design, kept)
    _refuse_too_many(design, len(free), sizes, max_models)
    by_size = {}
    for k in sizes:
        checkpoint()
        by_size[k] = free[draw(len(free), k, max_models, runner.random(k))]
    return Subsets(by_size, kept)


def draw(total: int, k: int, max_models: int | None, random: np.random.Generator) -> Ints:
    """All the subsets of k of range(total), or `max_models` distinct ones drawn uniformly.

    Returns a (subsets, k) array whose rows are sorted.
    """
    if max_models is None:
        return _all_subsets(total, k)
    count = _count(total, k, _LISTING_RATIO * max_models)
    if count <= max_models:
        return _all_subsets(total, k)
    if count <= _LISTING_RATIO * max_models:
        return _all_subsets(total, k)[np.sort(random.permutation(count)[:max_models])]
    drawn: set[Terms] = set()
    while len(drawn) < max_models:
        at_once = min(max_models - len(drawn), max(_RANDOM_BATCH // total, 1))
        # The positions of the k smallest of `total` uniform numbers are a uniform subset.
        keys = random.random((at_once, total))
        chosen = np.sort(np.argpartition(keys, k - 1)[:, :k])
        drawn.update(map(tuple, chosen.tolist()))
    return np.array(sorted(drawn))


def _all_subsets(total: int, k: int) -> Ints:
    return np.array(list(combinations(range(total), k)))


def _count(total: int, k: int, cap: int | None) -> int:
    """The binomial coefficient C(total, k). Once it passes `cap`, counting stops, to save time."""
    if cap is None:
        return math.comb(total, k)
    count = 1
    for taken in range(min(k, total - k)):
        count = count * (total - taken) // (taken + 1)
        if count > cap:
            break
    return count


def _refuse_too_many(design: Design, free: int, sizes: list[int], max_models: int | None) -> None:
    """Refuse too many subsets before any is listed."""
    subsets = 0
    members = 0
    for k in sizes:
        count = _count(free, k, max_models)
        if max_models is not None:
            count = min(count, max_models)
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
    """Some subsets of one size, which one task fits."""

    place: int  # the position of the size among all the sizes
    terms: Ints  # (subsets, k)


def average_by_size(
    design: Design, tau: float, subsets: Subsets, folds: Folds | None, runner: Runner
) -> tuple[Floats, Floats]:
    """Fit every subset, and average the regressions of each size.

    Returns the (sizes, p) mean coefficients, and the (sizes, len(folds.rows)) mean left-out
    predictions, which have no columns if `folds` is None.
    """
    sizes = len(subsets.by_size)
    coef = np.zeros((sizes, design.width))
    left_out = np.zeros((sizes, 0 if folds is None else len(folds.rows)))
    for batch, fits in fit_batches(design, tau, subsets, folds, runner):
        coef[batch.place] += fits.coef.sum(axis=0)
        left_out[batch.place] += fits.left_out.sum(axis=0)
    # Divide by the number drawn. Line 22 of Algorithm 1 has M, the number of all subsets, which is
    # read as M_max, the limit on the draws.
    drawn = np.array([[len(terms)] for terms in subsets.by_size.values()])
    return coef / drawn, left_out / drawn


def cv_loss(design: Design, tau: float, folds: Folds, left_out: Floats) -> Floats:
    """Equation (6): the mean check loss of left-out predictions, along their last axis."""
    return mean_loss(design.y[folds.rows] - left_out, tau, design.weights[folds.rows])


def fit_batches(
    design: Design, tau: float, subsets: Subsets, folds: Folds | None, runner: Runner
) -> Iterator[tuple[SubsetBatch, CandidateFits]]:
    """Fit the subsets on threads, and yield each batch with its fits, in a fixed order."""
    batches = []
    widths = []
    for place, drawn in enumerate(subsets.by_size.values()):
        width = len(design.columns([*subsets.kept, *drawn[0]]))
        parts = batch_slices(len(drawn), len(design), width)
        batches += [SubsetBatch(place, drawn[part]) for part in parts]
        widths += [width] * len(drawn)
    check_leaving_out(design, folds, widths)

    def fit(batch: SubsetBatch) -> tuple[SubsetBatch, CandidateFits]:
        columns = [design.columns(subsets.kept + terms) for terms in batch.terms.tolist()]
        return batch, fit_batch(design, tau, columns, folds)

    return runner.map(fit, batches, "subsets")
