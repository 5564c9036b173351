"""The covariance of a fit's coefficients, held as a root: ``root.T @ root``.

Roots at different quantiles have matching rows, which gives their joint covariance.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol, cast

import numpy as np

from qavg.core.arrays import LEAST_POSITIVE, Floats, Mask
from qavg.core.stored import stored
from qavg.data.matrix import DenseMatrix, Matrix
from qavg.inference.intervals import IntervalAdjustment, Uncertainty, joined

_SINGULAR = 1e-10  # a root's singular value counts as 0 at this share of its largest
# A two-way variance that is not positive gives way to the mean of the two one-way variances.
_MEAN_OF_TWO = 0.5


class CovarianceRoot(Protocol):
    """An (any, p) matrix. What involves a coefficient without a standard error is NaN."""

    @property
    def lacking(self) -> Mask:
        """Those coefficients."""

    def without(self, lacking: Mask) -> "CovarianceRoot":
        """With no standard errors for some more."""

    def along(self, contrasts: Floats) -> Floats:
        """Its product with (p, k) combinations of coefficients."""

    def squares(self, contrasts: Matrix | None, weights: Floats | None) -> Floats:
        """The weighted sums of squares for (k, p) combinations; by default for each coefficient."""

    def products(self, weights: Floats | None) -> Floats:
        """The (p, p) weighted sums of products."""


@stored("root")
@dataclass(frozen=True)
class DenseRoot:
    """A `CovarianceRoot` as an array, with a column of NaN for a coefficient that has no error."""

    values: Floats

    @property
    def lacking(self) -> Mask:
        return np.asarray(np.isnan(self.values).any(axis=0))

    def without(self, lacking: Mask) -> CovarianceRoot:
        return DenseRoot(np.where(lacking, np.nan, self.values))

    def along(self, contrasts: Floats) -> Floats:
        lacking = self.lacking
        root = np.where(lacking, 0.0, self.values) @ contrasts
        return np.where((contrasts[lacking] != 0).any(axis=0), np.nan, root)

    def squares(self, contrasts: Matrix | None, weights: Floats | None) -> Floats:
        if contrasts is None:
            return weighted_squares(self.values, weights)
        if weights is not None:
            return self._signed_squares(contrasts, weights)
        short = self
        if not self.lacking.any():  # a square root is quicker on many rows
            short = DenseRoot(np.asarray(np.linalg.qr(self.values, mode="r")))
        return weighted_squares(short.along(contrasts.dense().T), None)

    def _signed_squares(self, contrasts: Matrix, weights: Floats) -> Floats:
        sizes = self.values * np.sqrt(np.abs(weights))[:, None]
        added = DenseRoot(sizes[weights > 0]).squares(contrasts, None)
        if (weights >= 0).all():
            return added
        return added - DenseRoot(sizes[weights < 0]).squares(contrasts, None)

    def products(self, weights: Floats | None) -> Floats:
        weighted = self.values if weights is None else self.values * weights[:, None]
        return self.values.T @ weighted


def weighted_squares(root: Floats, weights: Floats | None) -> Floats:
    return np.asarray((root * root).sum(axis=0) if weights is None else weights @ root**2)


@stored("covariance")
@dataclass(frozen=True)
class Covariance:
    """A covariance matrix, and what a summary says of it."""

    root: CovarianceRoot
    df: int
    label: str
    signs: Floats | None = None  # of the root's rows, where the squares of some are subtracted
    bridge: bool = False  # whether scores at two quantiles correlate as a Brownian bridge
    notes: tuple[str, ...] = ()
    lags: int | None = None
    doubts: tuple[str, ...] = ()  # why the errors should not be trusted, for warnings
    adjustment: IntervalAdjustment | None = None

    @staticmethod
    def unknown(count: int) -> "Covariance":
        """That of so many coefficients without standard errors."""
        return Covariance(root=DenseRoot(np.full((1, count), np.nan)), df=1, label="none")

    @property
    def kind(self) -> str:
        """The label, without its details."""
        return self.label.partition(" (")[0]

    def facts(self) -> list[tuple[str, object]]:
        """A summary's lines: the kind, and any degrees of freedom of each coefficient's own."""
        facts: list[tuple[str, object]] = [("Standard errors", self.label)]
        if self.adjustment is not None and len(df := self.adjustment.df[~self.root.lacking]):
            ends = dict.fromkeys(f"{end:.0f}" for end in (df.min(), df.max()))
            facts.append(("Degrees of freedom", " to ".join(ends)))
        return facts

    def errors(self, contrasts: Matrix | None = None) -> Floats:
        """The standard errors of the coefficients, or of (k, p) combinations of them."""
        variances = self.root.squares(contrasts, self.signs)
        if self.signs is not None and (variances <= 0).any():
            one_way = self.root.squares(contrasts, np.where(self.signs > 0, _MEAN_OF_TWO, 0.0))
            variances = np.where(variances <= 0, one_way, variances)
        return np.sqrt(variances)

    def uncertainty(self, contrasts: Matrix | None = None) -> Uncertainty:
        """Of the coefficients, or of (k, p) combinations of them."""
        adjustment = self.adjustment
        if adjustment is not None and contrasts is not None:
            adjustment = adjustment.along(contrasts, self.errors())
        return Uncertainty(self.errors(contrasts), self.df, adjustment)

    def of_combinations(self, contrasts: Floats) -> "Covariance":
        """That of the (p, k) combinations of coefficients."""
        adjustment = self.adjustment and self.uncertainty(DenseMatrix(contrasts.T)).adjustment
        return replace(self, root=DenseRoot(self.root.along(contrasts)), adjustment=adjustment)

    def matrix(self) -> Floats:
        covariance = self.root.products(self.signs)
        failed = covariance.diagonal() <= 0
        if self.signs is not None and failed.any():
            one_way = self.root.products(np.where(self.signs > 0, _MEAN_OF_TWO, 0.0))
            covariance = np.where(failed | failed[:, None], one_way, covariance)
        return covariance

    def along(self, contrasts: Floats) -> Floats:
        """A root for the (p, k) combinations of coefficients; NaN where one has no error."""
        root = self.root.along(contrasts)
        if self.signs is None or np.isnan(root).any():
            return root
        return _difference(root[self.signs > 0], root[self.signs < 0])

    def compact(self) -> "Covariance":
        """The same covariance, from a square root that holds nothing of the single rows."""
        if self.signs is None:
            return replace(self, root=DenseRoot(_square(self.root, None)))
        added, subtracted = (_square(self.root, self.signs == sign) for sign in (1, -1))
        signs = np.repeat([1.0, -1.0], [len(added), len(subtracted)])
        return replace(self, root=DenseRoot(np.vstack([added, subtracted])), signs=signs)

    def doubting(self, doubt: str) -> "Covariance":
        """With one more doubt, unless that is empty."""
        return replace(self, doubts=(*self.doubts, doubt)) if doubt else self

    def noting(self, note: str) -> "Covariance":
        return replace(self, notes=(*self.notes, note))


def _square(root: CovarianceRoot, among: Mask | None) -> Floats:
    """At most p rows with the sums of products of a root's rows, or of some of them."""
    lacking = root.lacking
    if isinstance(root, DenseRoot):
        rows = root.values if among is None else root.values[among]
        square = np.linalg.qr(np.where(lacking, 0.0, rows), mode="r")
    else:
        products = np.nan_to_num(root.products(None if among is None else among.astype(float)))
        scale = np.sqrt(np.maximum(products.diagonal(), LEAST_POSITIVE))
        values, vectors = np.linalg.eigh(products / scale / scale[:, None])
        square = (vectors * np.sqrt(np.maximum(values, 0))).T * scale
    return np.where(lacking, np.nan, square)


def _difference(added: Floats, subtracted: Floats) -> Floats:
    """A root of the difference of two covariances, mended where that is not positive."""
    scale = np.maximum(np.linalg.norm(added, axis=0), LEAST_POSITIVE)
    _, values, vectors = np.linalg.svd(added / scale, full_matrices=False)
    known = values > _SINGULAR * values[0]
    values = values[known]
    vectors = vectors[known]
    whitened = (subtracted / scale) @ vectors.T / values
    shares, directions = np.linalg.eigh(np.eye(len(values)) - whitened.T @ whitened)
    shares[shares <= 0] = _MEAN_OF_TWO
    return np.asarray((directions * np.sqrt(shares)).T @ (values[:, None] * vectors) * scale)


def joint(covs: Sequence[Covariance], taus: Sequence[float], contrasts: Floats) -> Covariance:
    """Of the (p, k) combinations of coefficients at several quantiles, end to end."""
    parts = [cov.of_combinations(contrasts) for cov in covs]
    roots = [cast(DenseRoot, part.root).values for part in parts]
    if covs[0].bridge:
        levels = np.array(taus)
        bridge = np.minimum.outer(levels, levels) - np.outer(levels, levels)
        correlation_factor = np.linalg.cholesky(bridge) / np.sqrt(levels * (1 - levels))[:, None]
        pairs = zip(correlation_factor, roots, strict=True)
        roots = [np.kron(loadings[:, None], root) for loadings, root in pairs]
    longest = max(map(len, roots))  # ties add rows to the root at some quantiles
    roots = [np.pad(root, ((0, longest - len(root)), (0, 0))) for root in roots]
    adjustment = joined([part.adjustment for part in parts])
    return replace(covs[0], root=DenseRoot(np.hstack(roots)), adjustment=adjustment)
