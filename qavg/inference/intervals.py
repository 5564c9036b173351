"""Confidence intervals and p-values from standard errors. The two always agree with each other.

`Uncertainty` computes both from the t distribution. With se="auto" it has an `IntervalAdjustment`,
which gives each estimate its own degrees of freedom and allows for a bias, from tied responses or a
short panel. `qavg.methods.rq.automatic` computes it. A constrained fit adds to the adjustment; see
`qavg.methods.rq.constrained.inference`. Weak instruments replace the t intervals; see `inversion`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from qavg.core import checks
from qavg.core.arrays import LEAST_POSITIVE, Floats, Ints
from qavg.core.lazy_scipy import special
from qavg.core.stored import stored
from qavg.data.matrix import Matrix
from qavg.data.sparse_matrix import as_compressed, non_zeros
from qavg.inference.inversion import InvertedTest


@stored("adjustment")
@dataclass(frozen=True, kw_only=True)
class IntervalAdjustment:
    """What se="auto" and constraints change in the t intervals of k estimates.

    An interval spans two t intervals: one around the estimate, and one around the estimate less its
    bias. Correcting a bias adds noise, so the second has `widening` times the standard error.

    If inequalities have displaced an estimate, those two are around the free estimate, and a third
    is around the estimate itself.
    """

    df: Floats  # (k,): each estimate's own degrees of freedom
    bias: Floats  # (k,): each estimate less an equally plausible second estimate
    widening: float  # the second estimate's standard error, over that of the first
    # Whether se="auto" chose draws, and not a sandwich; None if it has changed nothing.
    is_resampled: bool | None
    displacement: Floats | None = None  # (k,): each estimate less the one without inequalities
    room: Floats | None = None  # (k, 2): how far the constraints let each estimate fall and rise
    # With weak instruments, the test that gives the intervals in place of all the above.
    inverted_test: InvertedTest | None = None

    @staticmethod
    def neutral(count: int, df: int) -> "IntervalAdjustment":
        """The adjustment that leaves the intervals of `count` estimates as they are."""
        each_df = np.full(count, float(df))
        return IntervalAdjustment(df=each_df, bias=np.zeros(count), widening=1.0, is_resampled=None)

    def centres(self, estimates: Floats) -> tuple[Floats, Floats]:
        """The (k,) estimates without inequalities, and those less their bias."""
        free = estimates if self.displacement is None else estimates - self.displacement
        return free, free - self.bias

    def along(self, contrasts: Matrix, errors: Floats) -> "IntervalAdjustment":
        """The adjustment for (m, k) combinations of the estimates, given their (k,) `errors`."""
        variances = np.nan_to_num(errors) ** 2
        values = non_zeros(contrasts)
        squares = contrasts.dense() ** 2 if values is None else values.power(2)
        # The harmonic mean of the estimates' degrees of freedom, by their shares of the variance.
        total = np.asarray(squares @ variances) + LEAST_POSITIVE
        df = total / (np.asarray(squares @ (variances / self.df)) + LEAST_POSITIVE)
        return replace(
            self,
            df=np.round(df),
            bias=contrasts.times(self.bias),
            displacement=None if self.displacement is None else contrasts.times(self.displacement),
            room=None if self.room is None else _room_along(self.room, contrasts),
            inverted_test=self.inverted_test and self.inverted_test.along(contrasts),
        )


def _room_along(room: Floats, contrasts: Matrix) -> Floats:
    """The (m, 2) room of (m, k) combinations, if each estimate could use all of its own at once."""
    matrix = as_compressed(contrasts)
    positive = (abs(matrix) + matrix) / 2
    negative = (abs(matrix) - matrix) / 2
    # Sparse sums store no zeros, which an infinite room would turn into NaN.
    return np.asarray(positive @ room + negative @ room[:, ::-1])


def join_adjustments(adjustments: Sequence[IntervalAdjustment | None]) -> IntervalAdjustment | None:
    """The adjustment for several sets of estimates in a row. Either all have one, or none."""
    known = [adjustment for adjustment in adjustments if adjustment is not None]
    if not known:
        return None
    displacements = [each.displacement for each in known if each.displacement is not None]
    return replace(
        known[0],
        displacement=np.concatenate(displacements) if displacements else None,
        room=None,
        inverted_test=None,
        df=np.concatenate([adjustment.df for adjustment in known]),
        bias=np.concatenate([adjustment.bias for adjustment in known]),
        widening=max(adjustment.widening for adjustment in known),
    )


@dataclass(frozen=True)
class Uncertainty:
    """The standard errors and degrees of freedom of k estimates."""

    errors: Floats  # (k,): the standard errors
    df: int  # of the t distribution, unless the adjustment has each estimate's own
    adjustment: IntervalAdjustment | None = None

    @property
    def each_df(self) -> Floats:
        """The (k,) degrees of freedom."""
        return np.full(len(self.errors), self.df) if self.adjustment is None else self.adjustment.df

    @property
    def inverted_test(self) -> InvertedTest | None:
        """With weak instruments, the test that gives the intervals; otherwise None."""
        return None if self.adjustment is None else self.adjustment.inverted_test

    def intervals(self, estimates: Floats, alpha: float | Floats) -> Floats:
        """The (k, 2) lower and upper limits at level 1 - alpha, for one alpha or for (k,)."""
        tail = alpha / 2 if isinstance(alpha, np.ndarray) else checks.tail_probability(alpha)
        margin = self.errors * special.stdtrit(self.each_df, 1 - tail)
        lower = estimates - margin
        upper = estimates + margin
        if (test := self.inverted_test) is not None:
            ends = estimates[:, None] + test.limits(2 * tail)
            if test.is_overidentified:
                ends = np.column_stack(
                    [np.minimum(ends[:, 0], lower), np.maximum(ends[:, 1], upper)]
                )
            return np.where(np.isnan(margin)[:, None], np.nan, ends)
        if (adjustment := self.adjustment) is not None:
            free, corrected = adjustment.centres(estimates)
            lower = np.min([lower, free - margin, corrected - adjustment.widening * margin], axis=0)
            upper = np.max([upper, free + margin, corrected + adjustment.widening * margin], axis=0)
            if adjustment.room is not None:
                lower = np.maximum(lower, estimates - adjustment.room[:, 0])
                upper = np.minimum(upper, estimates + adjustment.room[:, 1])
        return np.column_stack([lower, upper])

    def pvalues(self, gaps: Floats) -> Floats:
        """The (k,) two-sided p-values, where `gaps` are the estimates less their null values.

        Each is the smallest alpha at which `intervals` excludes the null value.
        """
        distance = np.abs(gaps)
        if (adjustment := self.adjustment) is not None:
            free, corrected = adjustment.centres(gaps)
            distance = np.min([distance, abs(free), abs(corrected) / adjustment.widening], axis=0)
            # A null value between two of the estimates is inside every interval.
            distance[(gaps * free < 0) | (gaps * corrected < 0)] = 0.0
            if adjustment.room is not None:  # one that the constraints rule out has no test
                distance[(gaps > adjustment.room[:, 0]) | (-gaps > adjustment.room[:, 1])] = np.nan
        errors = np.where(self.errors > 0, self.errors, np.nan)  # what equalities fix has no test
        pvalues = np.asarray(2 * special.stdtr(self.each_df, -distance / errors))
        if (test := self.inverted_test) is None:
            return pvalues
        of_test = np.where(np.isnan(pvalues), np.nan, test.pvalues(-gaps))
        return np.maximum(of_test, pvalues) if test.is_overidentified else of_test

    def placed(self, places: Ints, count: int) -> "Uncertainty":
        """Put these estimates at `places` among `count`; the others get errors of NaN."""

        def scatter(values: Floats, fill_value: float) -> Floats:
            full = np.full((count, *values.shape[1:]), fill_value, float)
            full[places] = values
            return full

        adjustment = self.adjustment
        if adjustment is not None:
            displacement = adjustment.displacement
            adjustment = replace(
                adjustment,
                df=scatter(adjustment.df, self.df),
                bias=scatter(adjustment.bias, 0.0),
                displacement=None if displacement is None else scatter(displacement, 0.0),
                room=None if adjustment.room is None else scatter(adjustment.room, np.inf),
                inverted_test=self.inverted_test and self.inverted_test.placed(places, count),
            )
        return Uncertainty(scatter(self.errors, np.nan), self.df, adjustment)
