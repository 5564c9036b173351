"""The model matrix, behind a protocol that hides how it is stored.

`Matrix` is the protocol. `DenseMatrix` implements it here, and `SparseColumns` in `sparse_matrix`.
`Rows` adds what else a prediction needs, such as the offset and the row labels, and a `Reader`
turns a user's new data into `Rows`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import pandas as pd

from qavg.core.arrays import Floats, Indices, Ints, Mask
from qavg.core.lazy import lazy
from qavg.exceptions import ArgumentError
from qavg.solver.fit import Route, solve
from qavg.solver.large.geometry import Geometry
from qavg.solver.large.preprocessing import LargeRegression
from qavg.solver.simplex.solve import NO_HINT, BatchSolution, Solution, Want, solve_subsets


class Matrix(Protocol):
    """An (n, p) model matrix, with the operations that methods may use."""

    @property
    def shape(self) -> tuple[int, int]: ...

    def take(self, rows: Indices) -> "Matrix":
        """Some rows, in the order given."""

    def select(self, columns: Indices) -> "Matrix":
        """Some columns, in the order given."""

    def beside(self, columns: Floats) -> "Matrix":
        """The matrix with these (n, k) columns appended on the right."""

    def dense(self, columns: Indices | None = None) -> Floats:
        """Some columns, or all, as an (n, k) array that the caller must not change."""

    def incomplete(self) -> Mask:
        """An (n,) mask of the rows that have a missing value."""

    def times(self, coef: Floats) -> Floats:
        """The (n,) fitted values of (p,) coefficients, or the (m, n) values of m sets of them."""

    def fit(
        self, y: Floats, tau: float, weights: Floats, hint: Ints = NO_HINT, route: Route = "auto"
    ) -> Solution:
        """The quantile regression on all columns, as `solver.fit.fit` gives it.

        `hint` has rows to try first as the basis, for speed, and `route` chooses the algorithm.
        """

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
        """The regressions on many sets of columns; `solve_subsets` explains the arguments."""


@dataclass(frozen=True, eq=False)
class DenseMatrix:
    """A `Matrix` that stores every value, in the column-major order that the solver reads."""

    _values: Floats  # (n, p)

    @property
    def shape(self) -> tuple[int, int]:
        n, p = self._values.shape
        return n, p

    def take(self, rows: Indices) -> Matrix:
        return DenseMatrix(np.take(self._values.T, rows, axis=1).T)

    def select(self, columns: Indices) -> Matrix:
        """The matrix of the given columns."""
        return DenseMatrix(self.dense(columns))

    def beside(self, columns: Floats) -> Matrix:
        """This matrix with further columns on its right."""
        return DenseMatrix(np.asfortranarray(np.hstack([self._values, columns])))

    def dense(self, columns: Indices | None = None) -> Floats:
        """The (n, k) array of the given columns, by default of all."""
        if columns is None:
            return self._values
        return self._values.T[np.asarray(columns, np.int64)].T

    def incomplete(self) -> Mask:
        """The (n,) mask of the rows that have a missing value."""
        return np.asarray(np.isnan(self._values).any(axis=1))

    def times(self, coef: Floats) -> Floats:
        return self._values @ coef if coef.ndim == 1 else coef @ self._values.T

    def fit(
        self, y: Floats, tau: float, weights: Floats, hint: Ints = NO_HINT, route: Route = "auto"
    ) -> Solution:
        """Solve the quantile regression of the (n,) y on all the columns."""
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
        """Solve one quantile regression for each subset of the columns."""
        return solve_subsets(
            self._values, y, tau, weights, subsets, want, stops=stops, hint=hint, only=only
        )

    @lazy
    def _geometry(self) -> Geometry:
        """The columns' scaling and whitening, shared by all quantiles and bootstrap draws."""
        return Geometry(self._values)


@dataclass(frozen=True, eq=False, kw_only=True)
class Rows:
    """n rows of a model's p columns. In new data, a row with a missing value holds NaN."""

    matrix: Matrix
    offset: Floats  # (n,)
    index: pd.Index  # the rows' labels
    by: Floats | None = None  # (n, variables): the threshold variables of a threshold model
    table: pd.DataFrame | None = None  # the new data as given, for a stack's members and messages
    # The names, by position, of columns that the new data lacks; they are filled with 0. Only a
    # model that selects its columns allows this (see `SelectionReader`).
    absent: Mapping[int, str] | None = None

    def __len__(self) -> int:
        return len(self.offset)

    @property
    def X(self) -> Floats:
        """The whole model matrix as a dense (n, p) array."""
        return self.matrix.dense()


class Reader(Protocol):
    """Turns new data into a model's rows. It is plain data, and holds no training rows."""

    @property
    def keywords(self) -> tuple[str, ...]:
        """The keyword arguments that a prediction takes besides its data, such as `curves`."""

    def read(self, newdata: object, more: Mapping[str, object]) -> Rows:
        """The model's rows for `newdata`. `more` has the values given for the `keywords`."""


def refuse_keywords(more: Mapping[str, object], known: tuple[str, ...]) -> None:
    """Raise if a prediction was given a keyword argument that is not `known`."""
    for name in more:
        if name not in known:
            raise ArgumentError(
                f"`{name}` is not an argument of this prediction. For a new response's interval, "
                "use predict_interval(level=); for a confidence band, predict_band(alpha=); and to "
                "continue a series, forecast(steps)."
            )
