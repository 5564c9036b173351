"""`EffectEstimator`: k effects at m quantiles, as a function of the weights of n rows.

A bootstrap draw multiplies each row's weight by a number, and calls `estimates` again. So every
estimated step, such as a density or a propensity score, is part of the standard errors.
`DistinctValues` gives the quantiles of one response under many such weights.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np

from qavg.core.arrays import Floats, Ints, Mask
from qavg.core.loss import first_to_reach
from qavg.data.design.design import Design
from qavg.data.matrix import DenseMatrix
from qavg.inference.diagnostics.leverage import Leverage
from qavg.inference.inversion import InvertedTest
from qavg.inference.sampling import Sampling
from qavg.inference.sums import SumOverRows


class Support(NamedTuple):
    """The data behind k effects, in the terms of `qavg.inference.diagnostics.leverage`."""

    rows: Floats  # (k,): the effective rows
    units: Floats  # (k,): the effective clusters, or blocks of dates
    lone: Mask  # (k,): whether the effect rests on a single cluster
    fewest_rows: int  # in any group whose quantile is taken

    @staticmethod
    def of_regression(design: Design, kept: Mask, sampling: Sampling) -> "Support":
        """The support of the coefficients of the design's `kept` columns."""
        leverage = Leverage(design, kept)
        return Support(
            rows=leverage.effective_rows,
            units=leverage.effective_clusters(sampling.groups),
            lone=leverage.lone(sampling.clusters),
            fewest_rows=len(design),
        )

    @staticmethod
    def of_gaps(
        design: Design, is_second: Mask, weights: Floats, sampling: Sampling, k: int
    ) -> "Support":
        """The support of k gaps between two groups of rows, under (n,) weights."""
        dummy = DenseMatrix(np.column_stack([np.ones(len(design)), is_second]))
        regression = replace(design, matrix=dummy, weights=weights, effects=None)
        both = Support.of_regression(regression, np.ones(2, bool), sampling)
        return Support(
            rows=np.full(k, both.rows[-1]),
            units=np.full(k, both.units[-1]),
            lone=np.full(k, both.lone[-1]),
            fewest_rows=int(min(is_second.sum(), (~is_second).sum())),
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class EffectEstimator(ABC):
    """An estimator on a design. What it derives from the design is computed when first needed."""

    design: Design
    taus: Floats  # (m,)
    title: ClassVar[str]  # the heading of the summary
    name: ClassVar[str]  # the public function's
    is_gap: ClassVar[bool] = True  # whether each effect is a difference of two quantiles

    @property
    @abstractmethod
    def names(self) -> list[str]:
        """The names of the k effects."""

    @property
    def labels(self) -> list[str]:
        """The rows of `params`: the `names`, and any effects that cannot be estimated."""
        return self.names

    @abstractmethod
    def estimates(self, multipliers: Floats) -> Floats:
        """The (m, k) effects when each row's weight is multiplied by its entry in (n,) multipliers.

        They are NaN if the rows with a positive multiplier are too few.
        """

    @abstractmethod
    def support(self, sampling: Sampling) -> Support:
        """How many rows and independent units stand behind each effect."""

    @abstractmethod
    def at_the_mean(self) -> Floats:
        """The (k,) effects on the mean, which a plot draws as a line."""

    def influence(self) -> Floats | None:
        """The (n, m, k) terms whose sum approximates the error; None if draws are to be used."""
        return None

    def inverted_tests(self, sums: SumOverRows) -> list[InvertedTest] | None:
        """With a weak instrument, the test that gives each quantile's intervals; else None."""
        return None


class DistinctValues:
    """The distinct values of an (n,) response, in rising order."""

    def __init__(self, y: Floats) -> None:
        self.values, self._places = np.unique(y, return_inverse=True)

    def shares(self, weights: Floats | Ints | None) -> Floats:
        """Each value's share of the (n,) weights; if None, of the rows."""
        sums = np.bincount(self._places, weights, len(self.values))
        return np.asarray(sums / sums.sum())

    def quantiles(self, shares: Floats, taus: Floats) -> Floats:
        """The lowest value at which the cumulative `shares` reach each tau: R's type 1 quantile.

        With negative shares, the cumulative ones may fall. They are then sorted first, which is the
        rearrangement of Chernozhukov, Fernández-Val and Galichon (2010).
        """
        cumulative = np.cumsum(shares)
        if (shares < 0).any():
            cumulative.sort()
        return np.asarray(self.values[first_to_reach(cumulative, taus)])
