"""The regressors of one bag, and the average of all bags' regressions."""

from dataclasses import dataclass

import numpy as np

from qavg.core.arrays import Floats, Ints, Mask
from qavg.core.parallel.piece import checkpoint
from qavg.core.stored import stored
from qavg.data.matrix import Matrix
from qavg.solver.compile import floats, ints
from qavg.solver.hinges import Products, multiply

_BLOCK = 4096  # rows at a time, so that memory does not grow with rows times products

stored("products")(Products)


@stored("bag")
@dataclass(frozen=True)
class HingeBasis:
    """The constant, and k products of hinges."""

    columns: Ints  # of the model matrix; `products.column` is a place among these
    products: Products

    def __len__(self) -> int:
        return len(self.products.parent) + 1

    @property
    def nbytes(self) -> int:
        return self.columns.nbytes + sum(field.nbytes for field in self.products)

    def is_sound(self) -> bool:
        """Whether each product has all its parts, an earlier parent, and one of the columns."""
        parent = self.products.parent
        column = self.products.column
        count = len(parent)
        if any(field.shape != (count,) for field in self.products) or self.columns.ndim != 1:
            return False
        has_parent = (parent >= 0) & (parent <= np.arange(count))
        has_column = (column >= 0) & (column < len(self.columns))
        return bool((has_parent & has_column).all())

    def first(self, count: int) -> "HingeBasis":
        """With only so many regressors, the constant included."""
        products = Products._make(field[: count - 1] for field in self.products)
        used, column = np.unique(products.column, return_inverse=True)
        return HingeBasis(self.columns[used], products._replace(column=ints(column)))

    def values(self, matrix: Matrix) -> Floats:
        """(k + 1, n). Those of a row with a missing value mean nothing."""
        values = np.empty((len(self), matrix.shape[0]))
        values[0] = 1.0
        multiply(floats(matrix.dense(self.columns).T), self.products, values, values[1:])
        return values

    def times(self, coef: Floats, matrix: Matrix) -> Floats:
        """The (m, n) fitted values of (m, k + 1) coefficients."""
        n = matrix.shape[0]
        if n <= _BLOCK:
            return coef @ self.values(matrix)
        own = matrix.select(self.columns)
        narrow = HingeBasis(np.arange(len(self.columns)), self.products)
        fitted = np.empty((len(coef), n))
        for start in range(0, n, _BLOCK):
            checkpoint()
            block = np.arange(start, min(start + _BLOCK, n))
            fitted[:, start : start + _BLOCK] = coef @ narrow.values(own.take(block))
        return fitted


@stored("surface")
@dataclass(frozen=True)
class BaggedSurface:
    """The mean of the bags' regressions, at m quantiles."""

    bases: list[HingeBasis]
    coefs: list[Floats]  # for each basis, (m, k + 1)

    @staticmethod
    def trimmed(bases: list[HingeBasis], coefs: list[Floats]) -> "BaggedSurface":
        """Without the later regressors, where only sizes of no weight have them."""
        counts = [int(np.flatnonzero(coef.any(axis=0)).max(initial=0)) + 1 for coef in coefs]
        return BaggedSurface(
            [basis.first(count) for basis, count in zip(bases, counts, strict=True)],
            [coef[:, :count].copy() for coef, count in zip(coefs, counts, strict=True)],
        )

    @property
    def nbytes(self) -> int:
        return sum(basis.nbytes for basis in self.bases) + sum(coef.nbytes for coef in self.coefs)

    @property
    def columns(self) -> Ints:
        """Those that it depends on."""
        return np.unique(np.concatenate([basis.columns for basis in self.bases]))

    def among(self, columns: Ints) -> "BaggedSurface":
        """For a matrix of only these rising columns, which include its own."""
        bases = [
            HingeBasis(np.searchsorted(columns, basis.columns), basis.products)
            for basis in self.bases
        ]
        return BaggedSurface(bases, self.coefs)

    def apply(self, matrix: Matrix, counted: Mask | None = None) -> Floats:
        """The (m, n) predictions. `counted` is (bags, n): for each row, the bags to average."""
        total = np.zeros((len(self.coefs[0]), matrix.shape[0]))
        for bag, (basis, coef) in enumerate(zip(self.bases, self.coefs, strict=True)):
            fitted = basis.times(coef, matrix)
            total += fitted if counted is None else fitted * counted[bag]
        return total / (len(self.bases) if counted is None else counted.sum(axis=0))
