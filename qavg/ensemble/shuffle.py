"""A random order of the rows that depends on their values, and not on where they stand.

Rows that tell of each other must be left out together, or a flexible method is rewarded for
remembering them. Those are the rows of a cluster or of a run of dates, or else a row's copies.
"""

from typing import NamedTuple

import numpy as np

from qavg.core.arrays import Floats, Ints
from qavg.core.loss import effective_rows
from qavg.data.design.design import Design
from qavg.data.matrix import Matrix
from qavg.data.sparse_matrix import extremes, non_zeros
from qavg.ensemble.folds import FoldRows
from qavg.ensemble.rolling_origin import forward_splits
from qavg.exceptions import ArgumentError, DataError

FEWEST_BLOCKS = 5  # to judge forecasts by
_RUNS = 16  # of dates; a bag leaves out a quarter of them
_SYMMETRIC = 1e-9  # a column's mean is at the middle of its range if it is this near, as a share
_OWN_PREDICTORS = 0.8  # equal rows are copies if this share of the distinct rows have their own
_EVEN = 0.4  # and if, with their counts as weights, those are worth this share of their number


class ShuffledRows(NamedTuple):
    rows: Ints  # of the design
    blocks: Ints  # rising from 0: for each of those, the block of rows that is left out with it


def shuffle(design: Design, random: np.random.Generator) -> ShuffledRows:
    """The same rows come at the same places, whatever their order and the columns' units."""
    fingerprints = _fingerprints(design.matrix)
    rows = np.lexsort((design.weights, design.y, fingerprints))[random.permutation(len(design))]
    together = _together(design, fingerprints)
    _, first, block = np.unique(together[rows], return_index=True, return_inverse=True)
    by_first_row = np.argsort(np.argsort(first))[block]
    order = np.argsort(by_first_row, kind="stable")
    return ShuffledRows(rows[order], by_first_row[order])


def _together(design: Design, fingerprints: Floats) -> Ints:
    """A code for each row, which those that are left out with it share."""
    if design.clusters is not None and design.effects is None:  # or they are groups to be seen
        return np.asarray(design.clusters.codes[0])
    if forward_splits(design):
        ranks = design.time_axis().ranks
        return np.asarray(ranks * _RUNS // (ranks.max() + 1))
    return np.arange(len(design)) if design.effects is not None else _copies(fingerprints, design.y)


def without_copies(design: Design) -> tuple[Ints, Ints]:
    """The rows that stand for their copies, and for each row, the place of its own among them."""
    if design.clusters is not None or design.effects is not None or forward_splits(design):
        return np.arange(len(design)), np.arange(len(design))
    codes = _copies(_fingerprints(design.matrix), design.y)
    _, first, place = np.unique(codes, return_index=True, return_inverse=True)
    return first, place


def block_splits(blocks: Ints, count: int) -> list[FoldRows]:
    """Up to so many folds, each of whole blocks."""
    _, place = np.unique(blocks, return_inverse=True)
    count = min(count, place.max() + 1)
    fold = place % count
    return [
        FoldRows(np.flatnonzero(fold != own), np.flatnonzero(fold == own)) for own in range(count)
    ]


def check_clusters(design: Design, cluster: object) -> None:
    """The option `cluster` of a method that leaves out whole clusters."""
    if cluster is None or design.clusters is None:
        return
    if design.effects is not None:
        raise ArgumentError(
            "`cluster` leaves out whole groups, but a fixed effect needs its group's other rows. "
            "To predict new groups, drop the bar; to predict the same groups, drop `cluster`."
        )
    if len(design.clusters) > 1:
        raise ArgumentError("Rows are left out by one way of clustering, not two; choose one.")
    if design.clusters.counts[0] < FEWEST_BLOCKS:
        raise DataError(
            f"Leaving out clusters needs at least {FEWEST_BLOCKS} of them, but there are "
            f"{design.clusters.counts[0]}. Use finer clusters, or none."
        )


def _copies(fingerprints: Floats, y: Floats) -> Ints:
    """A code for each row, which its copies share.

    Equal rows are separate observations, and not copies, in a table of a few discrete values, or
    where one kind of row, such as all zeros, is far more common than the others.
    """
    distinct, codes, times = np.unique(
        fingerprints + 1j * y, return_inverse=True, return_counts=True
    )
    are_copies = (
        len(distinct) >= max(FEWEST_BLOCKS, times.mean())
        and len(np.unique(fingerprints)) >= _OWN_PREDICTORS * len(distinct)
        and effective_rows(times.astype(float)) >= _EVEN * len(distinct)
    )
    return codes if are_copies else np.arange(len(y))


def _fingerprints(matrix: Matrix) -> Floats:
    """A number for each row: the same bits for equal rows, and another for any other."""
    n, p = matrix.shape
    lowest, highest = extremes(matrix)
    spread = np.where(highest > lowest, highest - lowest, np.inf)
    columns = non_zeros(matrix)
    sums = matrix.dense().sum(axis=0) if columns is None else np.ravel(columns.sum(axis=0))
    # Each column is turned so that its longer tail points up, which a change of sign leaves alone.
    leans_down = (sums / n - lowest) / spread > 0.5 + _SYMMETRIC
    factors = np.random.default_rng(0).uniform(1, 2, p) * np.where(leans_down, -1, 1) / spread
    if columns is not None:
        return np.asarray(columns @ factors)
    total = np.zeros(n)
    for column, origin, factor in zip(matrix.dense().T, lowest, factors, strict=True):
        total += (column - origin) * factor  # a matrix product could round equal rows differently
    return total
