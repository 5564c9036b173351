"""The regressors of one bag, which are hinges and their products, and the bags' average.

A bag is a subsample of the rows, and a hinge is max(±(x - knot), 0). `Products` describes
regressors of the form ``parent * max(slope * (x - knot), floor)``, clipped to ±limit, where the
parent is an earlier regressor, or the constant (number 0). A "line" is a column without a kink.

`grow` orders a bag's regressors by forward selection under least squares. It follows Friedman's
(1991) multivariate adaptive regression splines, in which a new regressor is an earlier one times a
hinge. But each step sees only some random candidates, so that the bags differ. The compiled inner
loops are in `solver.hinges`.

The result is a `HingeBasis`. A `BaggedSurface` holds every bag's basis and coefficients, and
predicts their mean.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qavg.core.arrays import Floats, Ints, Mask
from qavg.core.parallel.tasks import checkpoint
from qavg.core.stored import stored
from qavg.data.matrix import Matrix
from qavg.data.sparse_matrix import extremes, non_zeros, weighted_std
from qavg.solver.hinges import CandidatePool, Products, SelectedBasis, multiply, select_forward
from qavg.solver.jit.compile import floats, ints

_BLOCK = 4096  # rows at a time, so that memory does not grow with rows times products

stored("products")(Products)

# The search. The results depend little on these. The manual's benchmark names the data on which
# they were tuned.
_HINGES_DRAWN = 200  # anew for each size of model
_ALONE = 0.35  # the share of them that multiply no earlier regressor
_REVISITED = 0.2  # the share that are on a column which the model already has
_MOST_FACTORS = 3  # in a product
_SEEN = 0.4  # the share of the candidates that one step looks at
_STRAIGHT_MERIT = 2.0  # a hinge is the best of many, so it must gain twice what a column does
_LEAST_SUPPORT = 8  # the fewest rows on which a hinge is not zero
_LEAST_SUPPORT_SHARE = 0.03  # and the least share of the rows
_LEAST_FLAT = 4  # the fewest rows on which it is zero, so that its kink rests on some data
_OUTER = 0.05  # the share of responses at each end that `_winsorised` ignores to find the range
_MOST_COLUMNS = 500  # of more, a bag takes those that correlate most with the response

_MARGIN = 0.25  # a regressor stops growing this share beyond its largest value in the bag
_UNLIMITED = 1e100  # stands for infinity, which the compiled loops do not take
_EXACT_FIT = 1e-16  # a gain below this share of the response's squared length is rounding
_CORRELATION_DIGITS = 8  # so that rounding errors do not break ties between correlations


@stored("bag")
@dataclass(frozen=True)
class HingeBasis:
    """The regressors of one bag: the constant, and k products of hinges."""

    columns: Ints  # the design's columns that are used; `products.column` indexes these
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
        """The basis of the first `count` regressors, the constant included."""
        products = Products._make(field[: count - 1] for field in self.products)
        used, column = np.unique(products.column, return_inverse=True)
        return HingeBasis(self.columns[used], products._replace(column=ints(column)))

    def values(self, matrix: Matrix) -> Floats:
        """The (k + 1, n) regressors. They are meaningless for a row with a missing value."""
        values = np.empty((len(self), matrix.shape[0]))
        values[0] = 1.0
        multiply(floats(matrix.dense(self.columns).T), self.products, values, values[1:])
        return values

    def times(self, coef: Floats, matrix: Matrix) -> Floats:
        """The (m, n) fitted values of (m, k + 1) coefficients."""
        n = matrix.shape[0]
        if n <= _BLOCK:
            return coef @ self.values(matrix)
        used = matrix.select(self.columns)
        narrow = HingeBasis(np.arange(len(self.columns)), self.products)
        fitted = np.empty((len(coef), n))
        for start in range(0, n, _BLOCK):
            checkpoint()
            block = np.arange(start, min(start + _BLOCK, n))
            fitted[:, start : start + _BLOCK] = coef @ narrow.values(used.take(block))
        return fitted


@stored("surface")
@dataclass(frozen=True)
class BaggedSurface:
    """The mean of the bags' regressions, at m quantiles."""

    bases: list[HingeBasis]
    coefs: list[Floats]  # for each basis, (m, k + 1)

    @staticmethod
    def trimmed(bases: list[HingeBasis], coefs: list[Floats]) -> "BaggedSurface":
        """The surface without each bag's last regressors whose coefficients are all 0."""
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
        """The design's columns that any bag uses, in rising order."""
        return np.unique(np.concatenate([basis.columns for basis in self.bases]))

    def among(self, columns: Ints) -> "BaggedSurface":
        """The same surface for a matrix of only these rising columns, which include all it uses."""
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


def grow(
    matrix: Matrix, y: Floats, weights: Floats, sizes: Ints, random: np.random.Generator
) -> HingeBasis:
    """Select up to ``sizes[-1]`` regressors, the most useful first.

    New candidate hinges are drawn on the way to each of the rising `sizes`. The rows must be in
    random order.
    """
    target = _winsorised(y)
    columns = _screen_columns(matrix, target, weights)
    model = _ForwardRegression(
        _VaryingColumns.of(floats(matrix.dense(columns).T)), target, weights, sizes[-1]
    )
    for size in sizes:
        checkpoint()
        if len(columns) and size > model.size:
            model.extend(size, random)
    return model.basis(columns)


def _winsorised(y: Floats) -> Floats:
    """The response with a range of 1, after clipping outliers that least squares would chase."""
    low, high = np.quantile(y, [_OUTER, 1 - _OUTER])
    margin = high - low or np.inf
    clipped = np.clip(y, low - margin, high + margin)
    return np.asarray((clipped - clipped[0]) / (np.ptp(clipped) or 1.0))


def _screen_columns(matrix: Matrix, y: Floats, weights: Floats) -> Ints:
    """The columns that vary; of too many, those that correlate most with y."""
    lowest, highest = extremes(matrix)
    varying = np.flatnonzero(highest > lowest)
    if len(varying) <= _MOST_COLUMNS:
        return varying
    shares = weights / weights.sum()
    weighted_y = shares * (y - shares @ y)
    candidates = matrix.select(varying)
    compressed = non_zeros(candidates)
    if compressed is None:
        centred = candidates.dense() - shares @ candidates.dense()
        strength = np.abs(weighted_y @ centred) / np.sqrt(shares @ centred**2)
    else:
        strength = np.abs(compressed.T @ weighted_y) / weighted_std(compressed, weights)
    strongest = np.argsort(-strength.round(_CORRELATION_DIGITS), kind="stable")
    return varying[np.sort(strongest[:_MOST_COLUMNS])]


class _VaryingColumns(NamedTuple):
    """p columns on n rows, none of them constant, from which hinges are drawn.

    A hinge's knot and direction are both taken from rows of the data. So the hinge is the same in
    any units, even in those that reverse a column's sign.
    """

    Xt: Floats  # (p, n)
    second: Floats  # (p,): each column's first value that differs from its first row's
    lines: Products  # each column as it is, from 0 at one end of its range to 1 at the other

    @staticmethod
    def of(Xt: Floats) -> "_VaryingColumns":
        p = len(Xt)
        second = Xt[np.arange(p), np.argmax(Xt != Xt[:, :1], axis=1)]
        rises = second > Xt[:, 0]
        lines = Products(
            parent=np.zeros(p, np.int64),
            column=ints(np.arange(p)),
            knot=np.where(rises, Xt.min(axis=1), Xt.max(axis=1)),
            slope=np.where(rises, 1, -1) / np.ptp(Xt, axis=1),
            floor=np.full(p, -_UNLIMITED),
            limit=np.full(p, _UNLIMITED),
        )
        return _VaryingColumns(Xt, second, lines)

    def hinges(self, parent: Ints, column: Ints, random: np.random.Generator) -> Products:
        """A random hinge on each `column`, to multiply the regressor `parent`.

        Its knot is one random row's value, and it rises toward another's. The hinge of a dummy is a
        dummy.
        """
        knot, toward = self.Xt[column, random.integers(self.Xt.shape[1], size=(2, len(column)))]
        # If the two rows have the same value, take one of two values that are known to differ.
        for other in (self.Xt[column, 0], self.second[column]):
            toward = np.where(toward == knot, other, toward)
        return Products(
            parent=parent,
            column=column,
            knot=knot,
            slope=np.copysign(self.lines.slope[column], toward - knot),
            floor=np.zeros(len(column)),
            limit=np.full(len(column), _UNLIMITED),
        )


class _ForwardRegression:
    """A weighted least squares fit that gains one regressor at a time.

    Its regressors, candidates and residuals are all held multiplied by the square root of the
    weights.
    """

    def __init__(self, columns: _VaryingColumns, y: Floats, weights: Floats, capacity: int) -> None:
        n = len(y)
        self.size = 0  # without the constant
        self._columns = columns
        self._products = Products._make(np.empty(capacity, field.dtype) for field in columns.lines)
        self._factors = np.zeros(capacity + 1, np.int64)
        self._values = np.empty((capacity + 1, n))
        self._values[0] = root = np.sqrt(weights / weights.sum())
        orthonormal = np.empty((capacity + 1, n))
        orthonormal[0] = root
        resid = root * (y - root**2 @ y)
        self._span = SelectedBasis(orthonormal, resid, least_gain=_EXACT_FIT * float(resid @ resid))
        # The pool has the columns themselves, and then hinges, which each round replaces.
        p = len(columns.Xt)
        self._pool = np.empty((p + _HINGES_DRAWN, n))
        multiply(columns.Xt, columns.lines, self._values, self._pool[:p])

    def extend(self, size: int, random: np.random.Generator) -> None:
        """Draw new hinges, and choose among them and the columns until there are `size`."""
        lines = self._columns.lines
        p = len(lines.column)
        hinges = self._draw(random)
        multiply(self._columns.Xt, hinges, self._values, self._pool[p:])
        support = np.count_nonzero(self._pool[p:] != 0, axis=1)
        least = max(_LEAST_SUPPORT, _LEAST_SUPPORT_SHARE * self._pool.shape[1])
        is_usable = (support >= least) & (support <= self._pool.shape[1] - _LEAST_FLAT)
        coordinates = self._pool @ self._span.orthonormal[: self.size + 1].T
        # `spanned` is the squared length that the model already explains of each candidate. `merit`
        # multiplies a candidate's gain, so 0 rules it out.
        pool = CandidatePool(
            values=self._pool,
            spanned=np.einsum("ij,ij->i", coordinates, coordinates),
            merit=np.append(np.full(p, _STRAIGHT_MERIT), is_usable),
        )
        seen = floats(random.random((size - self.size, len(pool.values))) < _SEEN)
        chosen = np.empty(len(seen), np.int64)
        work = np.empty((3, len(pool.values)))
        chosen = chosen[: select_forward(pool, self._span, self.size + 1, seen, work, chosen)]

        new = np.arange(self.size, self.size + len(chosen))
        for field, of_lines, of_hinges in zip(self._products, lines, hinges, strict=True):
            field[new] = np.concatenate([of_lines, of_hinges])[chosen]
        self._values[new + 1] = self._pool[chosen]
        self._factors[new + 1] = self._factors[self._products.parent[new]] + 1
        self.size += len(chosen)

    def basis(self, places: Ints) -> HingeBasis:
        """The chosen regressors, each limited to a little beyond its range in the bag.

        `places` has the index in the design of each of the varying columns.
        """
        products = Products._make(field[: self.size].copy() for field in self._products)
        largest = (self._values[1 : self.size + 1] / self._values[0]).max(axis=1)
        floor = np.maximum(products.floor, -_MARGIN)
        bounded = products._replace(floor=floor, limit=(1 + _MARGIN) * largest)
        return HingeBasis(places, bounded).first(self.size + 1)

    def _draw(self, random: np.random.Generator) -> Products:
        """Draw candidate hinges, each with a column and an earlier regressor to multiply."""
        column = random.integers(len(self._columns.Xt), size=_HINGES_DRAWN)
        if self.size:
            revisits = round(_REVISITED * _HINGES_DRAWN)
            column[-revisits:] = self._products.column[random.integers(self.size, size=revisits)]
        possible_parents = np.flatnonzero(self._factors[: self.size + 1] < _MOST_FACTORS)
        parent = possible_parents[random.integers(len(possible_parents), size=_HINGES_DRAWN)]
        parent[random.random(_HINGES_DRAWN) < _ALONE] = 0
        return self._columns.hinges(ints(parent), ints(column), random)
