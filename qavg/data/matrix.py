"""The model matrix, as methods see it, and its dense form. `sparse_matrix` has the other.

Rows in numbers, ready for a prediction, and what reads users' new data into them.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import pandas as pd

from qavg.core.arrays import Floats, Ints, Mask, Places
from qavg.core.lazy import lazy
from qavg.exceptions import ArgumentError
from qavg.solver.fit import Route, solve
from qavg.solver.large.geometry import Geometry
from qavg.solver.large.preprocessing import LargeRegression
from qavg.solver.simplex.solve import NO_HINT, BatchSolution, Solution, Want, solve_subsets


class Matrix(Protocol):
    """n rows of p columns: what a method may ask of them."""

    @property
    def shape(self) -> tuple[int, int]: ...

    def take(self, rows: Places) -> "Matrix":
        """Some rows, in the order given."""

    def select(self, columns: Places) -> "Matrix":
        """Some columns, in the order given."""

    def beside(self, columns: Floats) -> "Matrix":
        """With (n, k) more columns on the right."""

    def dense(self, columns: Places | None = None) -> Floats:
        """Some columns, or all, as an (n, k) array that the caller must not change."""

    def incomplete(self) -> Mask:
        """The rows that have a missing value."""

    def times(self, coef: Floats) -> Floats:
        """The (n,) fitted values of (p,) coefficients, or the (m, n) of (m, p)."""

    def fit(
        self, y: Floats, tau: float, weights: Floats, hint: Ints = NO_HINT, route: Route = "auto"
    ) -> Solution:
        """The quantile regression on all columns, as `solver.fit.fit` gives it."""

    def fit_subsets(
        self,
        y: Floats,
        tau: float,
        weights: Floats,
        subsets: Sequence[Sequence[int]],
        want: Want = "coefficients",
        *,
        stops: Ints | None = None,
        hint: Ints = NO_HINT,
        only: Mask | None = None,
    ) -> BatchSolution:
        """The regressions on many sets of columns, as `solver.simplex.solve_subsets` gives them."""


@dataclass(frozen=True, eq=False)
class DenseMatrix:
    """A `Matrix` with every value stored, by column, as the solver reads it."""

    _values: Floats  # (n, p)

    @property
    def shape(self) -> tuple[int, int]:
        n, p = self._values.shape
        return n, p

    def take(self, rows: Places) -> Matrix:
        return DenseMatrix(np.take(self._values.T, rows, axis=1).T)

    def select(self, columns: Places) -> Matrix:
        return DenseMatrix(self.dense(columns))

    def beside(self, columns: Floats) -> Matrix:
        return DenseMatrix(np.asfortranarray(np.hstack([self._values, columns])))

    def dense(self, columns: Places | None = None) -> Floats:
        if columns is None:
            return self._values
        return self._values.T[np.asarray(columns, np.int64)].T

    def incomplete(self) -> Mask:
        return np.asarray(np.isnan(self._values).any(axis=1))

    def times(self, coef: Floats) -> Floats:
        return self._values @ coef if coef.ndim == 1 else coef @ self._values.T

    def fit(
        self, y: Floats, tau: float, weights: Floats, hint: Ints = NO_HINT, route: Route = "auto"
    ) -> Solution:
        return solve(LargeRegression(self._geometry, y, tau, weights), hint, route)

    def fit_subsets(
        self,
        y: Floats,
        tau: float,
        weights: Floats,
        subsets: Sequence[Sequence[int]],
        want: Want = "coefficients",
        *,
        stops: Ints | None = None,
        hint: Ints = NO_HINT,
        only: Mask | None = None,
    ) -> BatchSolution:
        return solve_subsets(
            self._values, y, tau, weights, subsets, want, stops=stops, hint=hint, only=only
        )

    @lazy
    def _geometry(self) -> Geometry:
        """Shared by the fits at other quantiles, and by the draws of a bootstrap."""
        return Geometry(self._values)


@dataclass(frozen=True, eq=False, kw_only=True)
class Rows:
    """n rows of a model's p columns. In new data, a row with a missing value holds NaN."""

    matrix: Matrix
    offset: Floats  # (n,)
    index: pd.Index
    by: Floats | None = None  # (n, variables): a threshold model splits on these
    table: pd.DataFrame | None = None  # new data as given, for a rule that hands it on
    absent: Mapping[int, str] | None = None  # by their places, columns that it lacks; they are 0

    def __len__(self) -> int:
        return len(self.offset)

    @property
    def X(self) -> Floats:
        """The whole model matrix as an array, to set beside another package's."""
        return self.matrix.dense()


class Reader(Protocol):
    """Turns new data into a model's rows. It is plain data, and holds no training rows."""

    @property
    def keywords(self) -> tuple[str, ...]:
        """What a prediction may be given besides its data, such as `curves`."""

    def read(self, newdata: object, more: Mapping[str, object]) -> Rows:
        """`more` holds the call's values for some of the `keywords`."""


def refuse_keywords(more: Mapping[str, object], known: tuple[str, ...]) -> None:
    for name in more:
        if name not in known:
            raise ArgumentError(
                f"`{name}` is not an argument of this prediction. For a new response's interval, "
                "use predict_interval(level=); for a confidence band, predict_band(alpha=); and to "
                "continue a series, forecast(steps)."
            )
