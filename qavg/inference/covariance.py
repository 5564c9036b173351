"""The covariance matrix of a fit's coefficients, held as a square root R with ``V = R' R``.

Start at `Covariance`, which adds degrees of freedom, a label and warnings to a `CovarianceRoot`. A
root has a column for each coefficient, and its rows are, for example, bootstrap draws or sums of
scores by cluster. Roots at different quantiles have matching rows, so `joint` can put them side by
side to get the covariance across quantiles.

Two-way clustering adds the two one-way covariances, and subtracts that of the clusters'
intersections. Then ``V = R' diag(signs) R``.

There are p coefficients, and a contrast is a linear combination of them. "any" in a shape is a
root's number of rows. A score is a row's term in the fit's first-order condition.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol, cast

import numpy as np

from qavg.core.arrays import LEAST_POSITIVE, Floats, Mask
from qavg.core.stored import stored
from qavg.data.matrix import DenseMatrix, Matrix
from qavg.exceptions import InferenceError, InferenceWarning, _warn
from qavg.inference.intervals import IntervalAdjustment, Uncertainty, join_adjustments

WEAK_INTERVALS = "weak-IV intervals"
_ROUNDING = 1e-14  # a standard error within this share of those of its terms is 0
_SINGULAR = 1e-10  # a root's singular value counts as 0 at this share of its largest
# Where a two-way variance is not positive, the mean of the two one-way variances replaces it. The
# root's rows with a sign of 1 give their sum, so this factor on them gives their mean.
_MEAN_OF_TWO = 0.5


class CovarianceRoot(Protocol):
    """An (r, p) matrix R with the covariance ``R' R``. A `lacking` coefficient gives NaN."""

    @property
    def lacking(self) -> Mask:
        """The (p,) mask of the coefficients that have no standard error."""

    def without(self, lacking: Mask) -> "CovarianceRoot":
        """The same root, in which the marked coefficients have no standard errors either."""

    def along(self, contrasts: Floats) -> Floats:
        """The (r, k) product ``R @ contrasts``, for (p, k) combinations of coefficients."""

    def squares(self, contrasts: Matrix | None, weights: Floats | None) -> Floats:
        """The (k,) diagonal of ``C R' diag(weights) R C'``, for the (k, p) contrasts C.

        By default C is the identity, and the weights of the rows of R are 1.
        """

    def products(self, weights: Floats | None) -> Floats:
        """The (p, p) matrix ``R' diag(weights) R``. By default the weights are 1."""


@stored("root")
@dataclass(frozen=True)
class DenseRoot:
    """A `CovarianceRoot` as an array, with a column of NaN for a coefficient that has no error."""

    values: Floats  # (r, p)

    @property
    def lacking(self) -> Mask:
        return np.asarray(np.isnan(self.values).any(axis=0))

    def without(self, lacking: Mask) -> CovarianceRoot:
        """The same root, in which the coefficients of a (p,) mask have no errors either."""
        return DenseRoot(np.where(lacking, np.nan, self.values))

    def along(self, contrasts: Floats) -> Floats:
        """The (r, k) product ``R @ contrasts``, for (p, k) combinations of the coefficients."""
        lacking = self.lacking
        values = np.where(lacking, 0.0, self.values)
        root = values @ contrasts
        # Equality constraints make some combinations exact, but for rounding.
        terms = np.sqrt(weighted_squares(values, None)) @ np.abs(contrasts)
        root *= np.sqrt(weighted_squares(root, None)) > _ROUNDING * terms
        return np.where((contrasts[lacking] != 0).any(axis=0), np.nan, root)

    def squares(self, contrasts: Matrix | None, weights: Floats | None) -> Floats:
        """The (k,) variances of (k, p) contrasts, with (r,) `weights` on the rows of R."""
        if contrasts is None:
            return weighted_squares(self.values, weights)
        if weights is not None:
            return self._signed_squares(contrasts, weights)
        compact = self
        if not self.lacking.any():  # a (p, p) root is quicker for many contrasts
            compact = DenseRoot(np.asarray(np.linalg.qr(self.values, mode="r")))
        return weighted_squares(compact.along(contrasts.dense().T), None)

    def _signed_squares(self, contrasts: Matrix, weights: Floats) -> Floats:
        """`squares` for weights of either sign, as the difference of two unweighted sums."""
        scaled = self.values * np.sqrt(np.abs(weights))[:, None]
        added = DenseRoot(scaled[weights > 0]).squares(contrasts, None)
        if (weights >= 0).all():
            return added
        return added - DenseRoot(scaled[weights < 0]).squares(contrasts, None)

    def products(self, weights: Floats | None) -> Floats:
        """The (p, p) covariance ``R' diag(weights) R``, with (r,) `weights` on the rows of R."""
        weighted = self.values if weights is None else self.values * weights[:, None]
        return self.values.T @ weighted


def weighted_squares(root: Floats, weights: Floats | None) -> Floats:
    """Each column's sum of squares, with optional weights for the rows."""
    return np.asarray((root * root).sum(axis=0) if weights is None else weights @ root**2)


@stored("covariance")
@dataclass(frozen=True)
class Covariance:
    """The covariance of p coefficients, with what intervals and a summary need beside it."""

    root: CovarianceRoot
    df: int  # the degrees of freedom of t and F statistics
    label: str  # the kind of standard error, with details in parentheses
    signs: Floats | None = None  # 1 or -1 for each row of the root; None if all are 1
    bridge: bool = False  # whether scores at two quantiles correlate as a Brownian bridge
    notes: tuple[str, ...] = ()  # sentences for the summary
    lags: int | None = None  # of se="hac", or the length of a block of dates less 1
    doubts: tuple[str, ...] = ()  # why the errors should not be trusted, for warnings
    # Each coefficient's own degrees of freedom and bias. se="auto" sets it, unless it chooses
    # the errors of se="nid"; and so do inequality constraints.
    adjustment: IntervalAdjustment | None = None

    @staticmethod
    def unknown(count: int) -> "Covariance":
        """The covariance of `count` coefficients that have no standard errors: all NaN."""
        return Covariance(root=DenseRoot(np.full((1, count), np.nan)), df=1, label="none")

    @property
    def kind(self) -> str:
        """The label, without its details."""
        return self.label.partition(" (")[0]

    @property
    def kind_for_tables(self) -> str:
        """`kind`; or `WEAK_INTERVALS`, if the intervals do not come from the standard errors."""
        is_weak = self.adjustment is not None and self.adjustment.inverted_test is not None
        return WEAK_INTERVALS if is_weak else self.kind

    def facts(self) -> list[tuple[str, object]]:
        """The summary's lines: the label, and the range of the coefficients' own df if any."""
        facts: list[tuple[str, object]] = [("Standard errors", self.label)]
        if self.adjustment is None or self.adjustment.is_resampled is None:
            return facts
        if len(df := self.adjustment.df[~self.root.lacking]):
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
        """What t intervals need, for the coefficients or for (k, p) combinations of them."""
        adjustment = self.adjustment
        if adjustment is not None and contrasts is not None:
            adjustment = adjustment.along(contrasts, self.errors())
        return Uncertainty(self.errors(contrasts), self.df, adjustment)

    def of_combinations(self, contrasts: Floats) -> "Covariance":
        """The covariance of the k combinations of coefficients in the (p, k) `contrasts`."""
        adjustment = self.adjustment and self.uncertainty(DenseMatrix(contrasts.T)).adjustment
        return replace(self, root=DenseRoot(self.root.along(contrasts)), adjustment=adjustment)

    def matrix(self) -> Floats:
        """The (p, p) covariance matrix.

        Where a two-way variance is not positive, its row and column are the mean of the one-way
        covariances.
        """
        covariance = self.root.products(self.signs)
        failed = covariance.diagonal() <= 0
        if self.signs is not None and failed.any():
            one_way = self.root.products(np.where(self.signs > 0, _MEAN_OF_TWO, 0.0))
            covariance = np.where(failed | failed[:, None], one_way, covariance)
        return covariance

    def along(self, contrasts: Floats) -> Floats:
        """A root S with ``S' S`` for the covariance of the (p, k) combinations of coefficients.

        It needs no signs. A combination that involves a coefficient without an error is NaN.
        """
        root = self.root.along(contrasts)
        if self.signs is None or np.isnan(root).any():
            return root
        return _root_of_difference(root[self.signs > 0], root[self.signs < 0])

    def compact(self) -> "Covariance":
        """The same covariance with a small root, from which no single row's score can be read."""
        if self.signs is None:
            return replace(self, root=DenseRoot(_compact_root(self.root, None)))
        added, subtracted = (_compact_root(self.root, self.signs == sign) for sign in (1, -1))
        signs = np.repeat([1.0, -1.0], [len(added), len(subtracted)])
        return replace(self, root=DenseRoot(np.vstack([added, subtracted])), signs=signs)

    def with_doubt(self, doubt: str) -> "Covariance":
        """A copy with one more text for a warning, unless `doubt` is empty."""
        return replace(self, doubts=(*self.doubts, doubt)) if doubt else self

    def with_note(self, note: str) -> "Covariance":
        """A copy with one more sentence for the summary."""
        return replace(self, notes=(*self.notes, note))


def or_raise(cov: Covariance | str) -> Covariance:
    """The covariance, after issuing its warnings. A string is raised as the reason for none."""
    if isinstance(cov, str):
        raise InferenceError(cov)
    for doubt in cov.doubts:
        _warn(doubt, InferenceWarning)
    return cov


def or_nan(cov: Covariance | str, count: int) -> Covariance:
    """As `or_raise`, but a string is a warning, and gives NaN for `count` coefficients."""
    if isinstance(cov, Covariance):
        return or_raise(cov)
    _warn(cov, InferenceWarning)
    return Covariance.unknown(count)


def _compact_root(root: CovarianceRoot, among: Mask | None) -> Floats:
    """A root of at most p rows for ``R' R``, where R is the root's rows that `among` marks."""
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


def _root_of_difference(added: Floats, subtracted: Floats) -> Floats:
    """A root of ``A' A - S' S``, for the roots A, `added`, and S, `subtracted`.

    In a direction in which that difference is not positive, half of ``A' A`` takes its place.
    """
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
    """The covariance of the same (p, k) combinations of coefficients at m quantiles.

    The m k estimates are ordered by quantile, and then by combination. A sandwich of independent
    rows gets the correlations of a Brownian bridge, whose covariance is ``min(s, t) - s t``. In any
    other, the rows of the roots correspond across quantiles.
    """
    parts = [cov.of_combinations(contrasts) for cov in covs]
    roots = [cast(DenseRoot, part.root).values for part in parts]
    if covs[0].bridge:
        levels = np.array(taus)
        bridge = np.minimum.outer(levels, levels) - np.outer(levels, levels)
        correlation_factor = np.linalg.cholesky(bridge) / np.sqrt(levels * (1 - levels))[:, None]
        pairs = zip(correlation_factor, roots, strict=True)
        roots = [np.kron(loadings[:, None], root) for loadings, root in pairs]
    # At a quantile with tied responses, se="auto" stacks two roots, so the lengths may differ.
    longest = max(map(len, roots))
    roots = [np.pad(root, ((0, longest - len(root)), (0, 0))) for root in roots]
    adjustment = join_adjustments([part.adjustment for part in parts])
    return replace(covs[0], root=DenseRoot(np.hstack(roots)), adjustment=adjustment)
