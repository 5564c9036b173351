"""Random folds that depend on the rows' values, and not on their order in the data.

`shuffle` gives a random order of the rows in blocks, and `block_splits` deals the blocks into
folds. A block holds dependent rows, which must be left out together, or a flexible method is
rewarded for memorising them: a cluster, a run of dates, or else the duplicates of a row.

A row's "fingerprint" is a number that stands for its predictors, by which rows are sorted and
duplicates are found. `without_copies` merges duplicates, and `check_clusters` checks that clusters
can be left out whole.
"""

from typing import NamedTuple

import numpy as np

from qavg.core.arrays import Floats, Ints
from qavg.core.loss import effective_sample_size
from qavg.data.design.design import Design
from qavg.data.matrix import Matrix
from qavg.data.sparse_matrix import extremes, non_zeros
from qavg.ensemble.folds import FoldRows
from qavg.ensemble.rolling_origin import forward_splits
from qavg.exceptions import ArgumentError, DataError

FEWEST_BLOCKS = 5  # the fewest blocks on which left-out predictions can be judged
_RUNS = 16  # the dates are cut into so many blocks of consecutive dates
_SYMMETRIC = 1e-9  # a column's mean is at the middle of its range if it is this near, as a share
# Equal rows count as duplicates only if these two reach their shares of the distinct rows:
_DISTINCT_X = 0.8  # the number of distinct rows of predictors
_EVEN = 0.4  # Kish's effective number of distinct rows, with their frequencies as weights


class ShuffledRows(NamedTuple):
    """A design's n rows in a random order, with the rows of each block next to each other."""

    rows: Ints  # (n,): positions in the design
    blocks: Ints  # (n,): the block of each of `rows`, rising from 0


def shuffle(design: Design, random: np.random.Generator) -> ShuffledRows:
    """Shuffle the rows by blocks. The data's order of rows and its columns' units do not matter."""
    fingerprints = _fingerprints(design.matrix)
    rows = np.lexsort((design.weights, design.y, fingerprints))[random.permutation(len(design))]
    codes = _block_codes(design, fingerprints)
    _, first, block = np.unique(codes[rows], return_index=True, return_inverse=True)
    # Number the blocks in the order in which they first appear among the shuffled rows.
    by_first_row = np.argsort(np.argsort(first))[block]
    order = np.argsort(by_first_row, kind="stable")
    return ShuffledRows(rows[order], by_first_row[order])


def _block_codes(design: Design, fingerprints: Floats) -> Ints:
    """An (n,) code that is equal for rows which must be left out together."""
    # With fixed effects, clusters are not left out whole: each group needs training rows.
    if design.clusters is not None and design.effects is None:
        return np.asarray(design.clusters.codes[0])
    if forward_splits(design):  # there are enough dates to validate forecasts
        ranks = design.time_axis().ranks
        return np.asarray(ranks * _RUNS // (ranks.max() + 1))
    if design.effects is not None:
        return np.arange(len(design))
    return _duplicate_codes(fingerprints, design.y)


def without_copies(design: Design) -> tuple[Ints, Ints]:
    """One row for each set of duplicates, and the (n,) position of each row's among those.

    No rows are merged in a design with clusters, fixed effects or enough dates to forecast.
    """
    if design.clusters is not None or design.effects is not None or forward_splits(design):
        return np.arange(len(design)), np.arange(len(design))
    codes = _duplicate_codes(_fingerprints(design.matrix), design.y)
    _, first, place = np.unique(codes, return_index=True, return_inverse=True)
    return first, place


def block_splits(blocks: Ints, count: int) -> list[FoldRows]:
    """Deal the rows' (n,) `blocks` in turn into at most `count` folds."""
    _, place = np.unique(blocks, return_inverse=True)
    count = min(count, place.max() + 1)
    fold = place % count
    return [FoldRows(np.flatnonzero(fold != k), np.flatnonzero(fold == k)) for k in range(count)]


def check_clusters(design: Design, cluster: object) -> None:
    """Check the option `cluster` of a method that leaves out whole clusters."""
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


def _duplicate_codes(fingerprints: Floats, y: Floats) -> Ints:
    """A code for each row, which its copies share.

    Equal rows are separate observations, and not copies, in a table of a few discrete values, or
    where one kind of row, such as all zeros, is far more common than the others.
    """
    # A complex number pairs each fingerprint with its y, so that `unique` compares both.
    distinct, codes, frequencies = np.unique(
        fingerprints + 1j * y, return_inverse=True, return_counts=True
    )
    are_copies = (
        len(distinct) >= max(FEWEST_BLOCKS, frequencies.mean())
        and len(np.unique(fingerprints)) >= _DISTINCT_X * len(distinct)
        and effective_sample_size(frequencies.astype(float)) >= _EVEN * len(distinct)
    )
    return codes if are_copies else np.arange(len(y))


def _fingerprints(matrix: Matrix) -> Floats:
    """An (n,) hash of the rows: a fixed random combination of the columns, scaled by their ranges.

    Equal rows get the same bits, and different rows almost surely do not.
    """
    n, p = matrix.shape
    lowest, highest = extremes(matrix)
    ranges = np.where(highest > lowest, highest - lowest, np.inf)
    columns = non_zeros(matrix)
    sums = matrix.dense().sum(axis=0) if columns is None else np.ravel(columns.sum(axis=0))
    # Each column is turned so that its longer tail points up, which a change of sign leaves alone.
    leans_down = (sums / n - lowest) / ranges > 0.5 + _SYMMETRIC
    factors = np.random.default_rng(0).uniform(1, 2, p) * np.where(leans_down, -1, 1) / ranges
    if columns is not None:
        return np.asarray(columns @ factors)
    total = np.zeros(n)
    for column, origin, factor in zip(matrix.dense().T, lowest, factors, strict=True):
        total += (column - origin) * factor  # a matrix product could round equal rows differently
    return total
