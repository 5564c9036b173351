"""Weighted least squares on sparse columns, for the estimators and errors that need it."""

from typing import NamedTuple

import numpy as np
import scipy
from numpy.linalg import LinAlgError

from qavg.core.arrays import Floats, Sparse, SparseRows
from qavg.core.lazy import lazy
from qavg.core.random import own_random
from qavg.solver.sparse.grouped import GroupedMatrix, times
from qavg.solver.sparse.normal_equations import (
    GroupedLeastSquares,
    NormalEquations,
    group_sums,
    scale_rows,
)
from qavg.solver.sparse.rank import independent

_REPRODUCED = 1e-7  # after two passes, so one solve is right to three or four digits


class Contrasts(NamedTuple):
    """k combinations of coefficients, in terms of g groups' mean fits and m other slopes."""

    of_means: SparseRows  # (k, g)
    of_slopes: SparseRows  # (k, m)


class Projection:
    """The normal equations ``H = X' diag(weights) X`` of the independent columns of X."""

    def __init__(self, normal: NormalEquations) -> None:
        self._normal = normal
        self.grouped = normal.grouped

    def resid(self, values: Floats) -> Floats:
        """What the columns leave of (n,) or (n, k) values."""
        if values.ndim == 2:
            each = [self.resid(column) for column in values.T]
            return np.array(each).reshape(-1, len(values)).T
        rows = self.grouped.rows
        left = values[rows]
        for _ in range(2):  # the second pass removes the rounding of the first
            left = left - self._normal.fitted(self._normal.q * left)
        resid = np.empty(len(rows))
        resid[rows] = left
        return resid

    def fitted(self, pull: Floats) -> Floats:
        """``X H^-1 X' pull``, for (n,) values."""
        fitted = np.empty(len(pull))
        fitted[self.grouped.rows] = self._normal.fitted(pull[self.grouped.rows])
        return fitted

    def coef(self, values: Floats) -> Floats:
        """The coefficients of the (n,) values."""
        fitted = (values - self.resid(values))[self.grouped.rows]
        return self.pulled((self._normal.q * fitted)[:, None])[:, 0]

    def pulled(self, pull: Floats) -> Floats:
        """``H^-1 X' pull``, for an (n, k) `pull` in the order of `grouped.rows`."""
        grouped = self.grouped
        sums = grouped.sums(pull)
        slopes = self._normal.solve(times(grouped.rest.T, pull) - times(self._means.T, sums))
        return grouped.coef(
            sums * self._inverse_total[:, None] - times(self._means, slopes), slopes
        )

    def contrasts(self, of_coef: SparseRows) -> Contrasts:
        """The rows of the (k, p) `of_coef`, in coordinates in which H has two blocks."""
        grouped = self.grouped
        direct = of_coef @ grouped.to_coef
        of_means = direct[:, : grouped.groups]
        of_slopes = direct[:, grouped.groups :] - of_means @ (self._means + grouped.origin)
        return Contrasts(of_means=of_means, of_slopes=of_slopes)

    def influence(self, contrasts: Contrasts) -> Floats:
        """``X H^-1`` times the contrasts, as an (n, k) array in the order of `grouped.rows`."""
        grouped = self.grouped
        slopes = self._normal.solve(contrasts.of_slopes.toarray().T)
        effects = contrasts.of_means.toarray().T * self._inverse_total[:, None]
        effects -= times(self._means, slopes)
        influence: Floats = times(grouped.rest, slopes)
        influence[: grouped.edges[-2]] += np.repeat(effects, grouped.sizes[:-1], axis=0)
        return influence

    def mean_influence(self) -> SparseRows:
        """The (n, g) influence on the groups' mean fits."""
        grouped = self.grouped
        n = len(grouped.rows)
        group = grouped.group[: grouped.edges[-2]]
        entries = (self._inverse_total[group], (np.arange(len(group)), group))
        return scipy.sparse.csr_array(entries, (n, grouped.groups))

    @property
    def _inverse_total(self) -> Floats:
        """1 over each group's weight."""
        return self._normal.inverse_total[:-1]

    @lazy
    def _means(self) -> SparseRows:
        """The (g, m) weighted means of the other columns."""
        sums = group_sums(self.grouped, self.grouped.rest, self._normal.q)
        return scale_rows(sums, self._inverse_total)


class SparseLeastSquares:
    """Sparse columns, at least one of them not zero, ready for any positive weights."""

    def __init__(self, X: Sparse) -> None:
        found = independent(X)
        assert found.grouped is not None
        self.kept = found.kept  # the columns that do not depend on earlier ones
        self._grouped: GroupedMatrix = found.grouped
        self._systems = GroupedLeastSquares(found.grouped)

    def weighted(self, weights: Floats) -> Projection:
        return Projection(self._systems(weights[self._grouped.rows]))

    def weighted_if_regular(self, weights: Floats, positive: Floats) -> Projection | None:
        """For weights of which some are 0; None if that leaves the equations nearly singular.

        They must reproduce a random fit under other, `positive` weights.
        """
        if not self._grouped.sums(weights[self._grouped.rows]).all():
            return None
        noise = own_random().normal(size=len(weights))
        try:
            fitted = noise - self.weighted(positive).resid(noise)
            projection = self.weighted(weights)
        except LinAlgError:
            return None
        is_met = np.abs(projection.resid(fitted)).max() <= _REPRODUCED * np.abs(fitted).max()
        return projection if is_met else None
