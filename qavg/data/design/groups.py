"""Groupings of the rows as integer codes, for clusters, strata and fixed effects.

With several factors of fixed effects, two groups are connected if a row belongs to both. A sum of
effects is identified only if its groups lie in one connected set.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import scipy

from qavg.core.arrays import Ints, Mask


@dataclass(frozen=True, eq=False)
class Groups:
    """One or more factors on n rows."""

    names: tuple[str, ...]
    codes: Ints  # (factors, n): each row's group, from 0

    @staticmethod
    def of(factors: Mapping[str, Ints]) -> "Groups":
        """Stack (n,) codes by name, renumbering each factor's groups from 0 without gaps."""
        return Groups(tuple(factors), np.array([renumbered(codes) for codes in factors.values()]))

    def __len__(self) -> int:
        return len(self.names)

    @property
    def counts(self) -> list[int]:
        """How many groups of each factor have a row."""
        return [int(np.count_nonzero(np.bincount(codes))) for codes in self.codes]

    @property
    def finest(self) -> Ints:
        """The codes of the factor with the most groups."""
        return renumbered(self.codes[int(np.argmax(self.counts))])

    def take(self, rows: Ints) -> "Groups":
        return Groups(self.names, self.codes[:, rows])

    def without_gaps(self) -> "Groups":
        """Renumber the groups from 0, skipping those that have no row."""
        return Groups(self.names, np.array([renumbered(codes) for codes in self.codes]))

    def shared_rows(self) -> Mask:
        """A mask of the rows that remain when singletons are dropped until none is left.

        A singleton is a row that is alone in its group of some factor.
        """
        is_left = np.ones(self.codes.shape[1], bool)
        while True:
            is_alone = np.any([np.bincount(ids, is_left)[ids] == 1 for ids in self.codes], axis=0)
            if not (is_left & is_alone).any():
                return is_left
            is_left &= ~is_alone

    def is_like(self, other: "Groups") -> bool:
        """Whether both put the same rows together, under whatever names and in whatever order."""
        same = np.array([[_same(ours, theirs) for ours in self.codes] for theirs in other.codes])
        return bool(same.any(axis=0).all() and same.any(axis=1).all())

    def connected_sets(self, rows: Ints | slice = slice(None)) -> list[Ints]:
        """For each factor, the label of the connected set that each of its groups is in.

        Only these `rows` connect groups. A group without any of them is in a set of its own.
        """
        from scipy.sparse.csgraph import connected_components

        sizes = self.codes.max(axis=1) + 1
        starts = np.cumsum(sizes) - sizes
        # A graph with a node for each group. Each row links its first factor's group to its others.
        nodes = (self.codes[:, rows] + starts[:, None]).astype(np.int32)  # for older scipy
        ends = (np.tile(nodes[0], len(self)), nodes.ravel())
        count = int(sizes.sum())
        links = scipy.sparse.coo_array((np.ones(nodes.size), ends), (count, count))
        _, sets = connected_components(links, directed=False)
        return np.split(sets.astype(np.int64), starts[1:])

    def known_from(self, train: Ints, test: Ints) -> Mask:
        """A mask of the test rows whose sum of fixed effects the training rows identify."""
        is_seen = np.isin(self.codes[0, test], self.codes[0, train])
        if len(self) == 1:
            return is_seen
        return is_seen & in_one_set(self.connected_sets(train), self.codes[:, test])


def first_factor(effects: Groups | None) -> Groups | None:
    """The clusters that fixed effects imply; None without effects, or with a single group."""
    if effects is None or effects.counts[0] == 1:
        return None
    return Groups.of({effects.names[0]: effects.codes[0]})


def in_one_set(sets: list[Ints], codes: Ints) -> Mask:
    """For each row of the (factors, n) `codes`, whether all its groups are in one connected set."""
    labels = np.array([of_group[group] for of_group, group in zip(sets, codes, strict=True)])
    return np.asarray((labels == labels[0]).all(axis=0))


def renumbered(codes: Ints) -> Ints:
    """Renumber non-negative codes as 0, 1, ... in the same order, without gaps."""
    return np.asarray((np.cumsum(np.bincount(codes) > 0) - 1)[codes])


def crossed(one: Ints, other: Ints) -> Ints:
    """A code from 0 for each pair of codes that occurs."""
    return np.unique(one * (other.max() + 1) + other, return_inverse=True)[1]


def _same(one: Ints, other: Ints) -> bool:
    """Whether two sets of codes partition the rows in the same way."""
    return bool(crossed(one, other).max() == renumbered(one).max() == renumbered(other).max())
