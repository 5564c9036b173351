"""Confidence intervals and p-values from standard errors. The two always agree with each other.

`Uncertainty` computes both from the t distribution. With se="auto" it has an `IntervalAdjustment`,
which gives each estimate its own degrees of freedom and allows for a bias, from tied responses or a
short panel. `qavg.methods.rq.automatic` computes it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from qavg.core import checks
from qavg.core.arrays import LEAST_POSITIVE, Floats, Ints
from qavg.core.lazy_scipy import special
from qavg.core.stored import stored
from qavg.data.matrix import Matrix
from qavg.data.sparse_matrix import non_zeros


@stored("adjustment")
@dataclass(frozen=True, kw_only=True)
class IntervalAdjustment:
    """What se="auto" changes in the t intervals of k estimates.

    An interval spans two t intervals: one around the estimate, and one around the estimate less its
    bias. Correcting a bias adds noise, so the second has `widening` times the standard error.
    """

    df: Floats  # (k,): each estimate's own degrees of freedom
    bias: Floats  # (k,): each estimate less an equally plausible second estimate
    widening: float  # the second estimate's standard error, over that of the first
    is_resampled: bool  # whether the errors come from draws, and not from a sandwich

    def along(self, contrasts: Matrix, errors: Floats) -> "IntervalAdjustment":
        """The adjustment for (m, k) combinations of the estimates, given their (k,) `errors`."""
        variances = np.nan_to_num(errors) ** 2
        values = non_zeros(contrasts)
        squares = contrasts.dense() ** 2 if values is None else values.power(2)
        # The harmonic mean of the estimates' degrees of freedom, by their shares of the variance.
        total = np.asarray(squares @ variances) + LEAST_POSITIVE
        df = total / (np.asarray(squares @ (variances / self.df)) + LEAST_POSITIVE)
        return replace(self, df=np.round(df), bias=contrasts.times(self.bias))


def join_adjustments(adjustments: Sequence[IntervalAdjustment | None]) -> IntervalAdjustment | None:
    """The adjustment for several sets of estimates in a row. Either all have one, or none."""
    known = [adjustment for adjustment in adjustments if adjustment is not None]
    if not known:
        return None
    return replace(
        known[0],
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

    def intervals(self, estimates: Floats, alpha: float | Floats) -> Floats:
        """The (k, 2) lower and upper limits at level 1 - alpha, for one alpha or for (k,)."""
        tail = alpha / 2 if isinstance(alpha, np.ndarray) else checks.tail_probability(alpha)
        margin = self.errors * special.stdtrit(self.each_df, 1 - tail)
        lower = estimates - margin
        upper = estimates + margin
        if self.adjustment is not None:
            corrected = estimates - self.adjustment.bias
            lower = np.minimum(lower, corrected - self.adjustment.widening * margin)
            upper = np.maximum(upper, corrected + self.adjustment.widening * margin)
        return np.column_stack([lower, upper])

    def pvalues(self, gaps: Floats) -> Floats:
        """The (k,) two-sided p-values, where `gaps` are the estimates less their null values.

        Each is the smallest alpha at which `intervals` excludes the null value.
        """
        distance = np.abs(gaps)
        if self.adjustment is not None:
            corrected = gaps - self.adjustment.bias
            distance = np.minimum(distance, np.abs(corrected) / self.adjustment.widening)
            # A null value between the two estimates is inside every interval.
            distance[gaps * corrected < 0] = 0.0
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.asarray(2 * special.stdtr(self.each_df, -distance / self.errors))

    def placed(self, places: Ints, count: int) -> "Uncertainty":
        """Put these estimates at `places` among `count`; the others get errors of NaN."""

        def scatter(values: Floats, fill_value: float) -> Floats:
            full = np.full(count, fill_value, float)
            full[places] = values
            return full

        adjustment = self.adjustment and replace(
            self.adjustment,
            df=scatter(self.adjustment.df, self.df),
            bias=scatter(self.adjustment.bias, 0.0),
        )
        return Uncertainty(scatter(self.errors, np.nan), self.df, adjustment)
