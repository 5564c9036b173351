"""Weighted least squares on sparse columns, for standard errors, diagnostics and screening.

`SparseLeastSquares` analyses the columns once. For any weights it then gives a `Projection`, which
computes residuals, coefficients and products with ``H^-1``, where ``H = X' diag(weights) X``,
without forming that inverse.

X is held as a `GroupedMatrix` (see `grouped`). Of its p independent columns, g are dummies that
share no row. They divide the n rows into *groups*, each with an *effect*, and may leave some rows
ungrouped. The m other columns are `rest`, and their coefficients are the *slopes*. So the fitted
values are ``effects[group] + rest @ slopes``.

The rows have two orders. The *original order* is that of X. The *grouped order* is sorted by group,
with the ungrouped rows last, and ``values[grouped.rows]`` converts to it. `NormalEquations` works
in the grouped order, and its `q` holds the weights in that order.
"""

from typing import NamedTuple

import numpy as np
import scipy
from numpy.linalg import LinAlgError

from qavg.core.arrays import Floats, Sparse, SparseRows
from qavg.core.lazy import lazy
from qavg.core.random import independent_rng
from qavg.solver.sparse.grouped import GroupedMatrix, times
from qavg.solver.sparse.normal_equations import (
    GroupedLeastSquares,
    NormalEquations,
    group_sums,
    scale_rows,
)
from qavg.solver.sparse.rank import independent

# The largest relative residual that `weighted_if_regular` accepts. `Projection.resid` makes two
# passes, so a single solve need only be accurate to three or four digits.
_TOLERANCE = 1e-7


class Contrasts(NamedTuple):
    """k linear combinations of the coefficients, in terms of the groups' means and the slopes.

    In these coordinates H is block diagonal.
    """

    of_means: SparseRows  # (k, g): the factors on the groups' weighted mean fitted values
    of_slopes: SparseRows  # (k, m): the factors on the slopes


class Projection:
    """The normal equations ``H = X' diag(weights) X`` of the p independent columns of X.

    Rows are in the original order, unless a method says that they are in the grouped order.
    """

    def __init__(self, normal: NormalEquations) -> None:
        self._normal = normal
        self.grouped = normal.grouped

    def resid(self, values: Floats) -> Floats:
        """Return the least squares residuals of (n,) or (n, k) values."""
        if values.ndim == 2:
            by_column = [self.resid(column) for column in values.T]
            return np.array(by_column).reshape(-1, len(values)).T
        rows = self.grouped.rows
        remainder = values[rows]
        for _ in range(2):  # the second pass removes the rounding of the first
            remainder = remainder - self._normal.fitted(self._normal.q * remainder)
        resid = np.empty(len(rows))
        resid[rows] = remainder
        return resid

    def fitted(self, v: Floats) -> Floats:
        """Return ``X H^-1 X' v``, for an (n,) v."""
        fitted = np.empty(len(v))
        fitted[self.grouped.rows] = self._normal.fitted(v[self.grouped.rows])
        return fitted

    def coef(self, values: Floats) -> Floats:
        """Return the (p,) least squares coefficients of the (n,) values."""
        fitted = (values - self.resid(values))[self.grouped.rows]
        return self.solve((self._normal.q * fitted)[:, None])[:, 0]

    def solve(self, v: Floats) -> Floats:
        """Return the (p, k) array ``H^-1 X' v``, for an (n, k) v in the grouped order."""
        grouped = self.grouped
        sums = grouped.sums(v)
        slopes = self._normal.solve(times(grouped.rest.T, v) - times(self._means.T, sums))
        return grouped.coef(
            sums * self._inverse_total[:, None] - times(self._means, slopes), slopes
        )

    def contrasts(self, of_coef: SparseRows) -> Contrasts:
        """Rewrite the rows of the (k, p) `of_coef` in terms of the groups' means and the slopes."""
        grouped = self.grouped
        # `to_coef` maps the groups' intercepts and the slopes to the coefficients. A group's
        # intercept is its mean fitted value less ``(_means + origin) @ slopes``, where `origin` is
        # what was subtracted from `rest` in that group.
        direct = of_coef @ grouped.to_coef
        of_means = direct[:, : grouped.groups]
        of_slopes = direct[:, grouped.groups :] - of_means @ (self._means + grouped.origin)
        return Contrasts(of_means=of_means, of_slopes=of_slopes)

    def influence(self, contrasts: Contrasts) -> Floats:
        """Return ``X H^-1 C'`` for the contrasts C, as (n, k) in the grouped order."""
        grouped = self.grouped
        slopes = self._normal.solve(contrasts.of_slopes.toarray().T)
        effects = contrasts.of_means.toarray().T * self._inverse_total[:, None]
        effects -= times(self._means, slopes)
        influence: Floats = times(grouped.rest, slopes)
        # ``edges[-2]`` is the number of rows that are in a group. They come first.
        influence[: grouped.edges[-2]] += np.repeat(effects, grouped.sizes[:-1], axis=0)
        return influence

    def mean_influence(self) -> SparseRows:
        """Return the sparse (n, g) `influence` on the groups' means, in the grouped order."""
        grouped = self.grouped
        n = len(grouped.rows)
        group = grouped.group[: grouped.edges[-2]]
        entries = (self._inverse_total[group], (np.arange(len(group)), group))
        return scipy.sparse.csr_array(entries, (n, grouped.groups))

    @property
    def _inverse_total(self) -> Floats:
        """The (g,) reciprocals of the groups' total weights."""
        return self._normal.inverse_total[:-1]  # the last entry is for the ungrouped rows

    @lazy
    def _means(self) -> SparseRows:
        """The (g, m) weighted means of the columns of `rest` in each group."""
        sums = group_sums(self.grouped, self.grouped.rest, self._normal.q)
        return scale_rows(sums, self._inverse_total)


class SparseLeastSquares:
    """The independent columns of a sparse X, ready for any weights. X must not be all zeros."""

    def __init__(self, X: Sparse) -> None:
        columns = independent(X)
        assert columns.grouped is not None
        self.kept = columns.kept  # the columns that do not depend on earlier ones
        self._grouped: GroupedMatrix = columns.grouped
        self._systems = GroupedLeastSquares(columns.grouped)

    def weighted(self, weights: Floats) -> Projection:
        """Factorise the normal equations under (n,) positive weights."""
        return Projection(self._systems(weights[self._grouped.rows]))

    def weighted_if_regular(self, weights: Floats, positive: Floats) -> Projection | None:
        """As `weighted`, for weights of which some are 0; None if H is then nearly singular.

        `positive` is another set of (n,) weights, none of them 0. The fit of random noise under
        those is a vector in the span of X. The test is whether the projection reproduces it.
        """
        if not self._grouped.sums(weights[self._grouped.rows]).all():  # a group has no weight
            return None
        noise = independent_rng().normal(size=len(weights))
        try:
            fitted = noise - self.weighted(positive).resid(noise)
            projection = self.weighted(weights)
        except LinAlgError:
            return None
        is_regular = np.abs(projection.resid(fitted)).max() <= _TOLERANCE * np.abs(fitted).max()
        return projection if is_regular else None
