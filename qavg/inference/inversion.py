"""Confidence intervals and p-values from a test that was computed at many trial values.

With weak instruments, a t interval does not cover. A test of a trial value of the endogenous
coefficients keeps its level, though, so the values that it does not reject are a confidence set
(Anderson and Rubin 1949; Chernozhukov and Hansen 2008).

Given a trial value, each other coefficient has an ordinary estimate and standard error. A value of
any coefficient is accepted if, at some trial value, the test's statistic plus that coefficient's
squared t statistic is below the critical value. An interval spans all the accepted values.

The trial values lie on L lines, P on each. Everything is interpolated between
neighbours on a line, and its two ends stand for infinity. There are k coefficients.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from qavg.core.arrays import Floats, Ints
from qavg.core.lazy_scipy import special
from qavg.core.limits import FLOAT, require_memory
from qavg.core.stored import stored
from qavg.data.matrix import Matrix

WEAK_NOTE = (
    "The instruments are too weak for t intervals at this quantile, so intervals and p-values "
    "come from a test that holds however weak they are."
)
_CLEAR_REJECTION = 15.0  # of infinite effects, as the statistic over its degrees of freedom
_STEPS = 64  # interpolated points from one trial value to the next
_COPIES = 6  # of the offsets, while intervals are computed


@stored("inverted test")
@dataclass(frozen=True, kw_only=True)
class InvertedTest:
    """A test's statistic at the trial values, with the coefficients there."""

    distances: Floats  # (L, P): the square root of the statistic, which is chi-squared
    df: int  # of that distribution, once all but one coefficient are free
    offsets: Floats  # (L, P, k): the coefficients at each trial value, less their estimates
    root: Floats  # (any, k): of their covariance, given that the trial value is the estimate
    scales: Floats  # (L, P): the factor on that root at each trial value

    @property
    def is_overidentified(self) -> bool:
        """Whether there are more instruments than effects.

        If they disagree, the test accepts few values or none, which would look like precision. So
        the intervals then also span the t intervals.
        """
        return self.df > 1

    @property
    def rules_out_wald_tests(self) -> bool:
        """Whether even infinite effects are not clearly rejected, so that errors mean little."""
        return bool(self.distances[:, [0, -1]].min() ** 2 < _CLEAR_REJECTION * self.df)

    def along(self, contrasts: Matrix) -> "InvertedTest":
        """The same test for (m, k) combinations of the coefficients."""
        lines, points, k = self.offsets.shape
        require_memory(
            _COPIES * lines * points * contrasts.shape[0] * FLOAT,
            f"Weak-instrument intervals for {contrasts.shape[0]:,} rows",
            "Ask for fewer at a time.",
        )
        offsets = contrasts.times(self.offsets.reshape(-1, k)).reshape(lines, points, -1)
        return replace(self, offsets=offsets, root=contrasts.times(self.root))

    def limits(self, alpha: float | Floats) -> Floats:
        """The (k, 2) lowest and highest accepted offsets. If none is, they are inf and -inf."""
        critical = special.chdtri(self.df, alpha)
        lowest = np.full(self.offsets.shape[2], np.inf)
        highest = -lowest
        for statistics, offsets, errors in self._points():
            lower, upper = _accepted(critical - statistics, offsets, errors)
            lowest = np.minimum(lowest, lower.min(axis=(0, 1)))
            highest = np.maximum(highest, upper.max(axis=(0, 1)))
        ends = [0, -1]
        slack = critical - self.distances[:, ends, None] ** 2
        lower, upper = _accepted(slack, self.offsets[:, ends], self._errors[:, ends])
        lowest[(lower < 0).any(axis=(0, 1))] = -np.inf
        highest[(upper > 0).any(axis=(0, 1))] = np.inf
        return np.column_stack([lowest, highest])

    def pvalues(self, nulls: Floats) -> Floats:
        """For each of k null offsets, the smallest alpha at which `limits` leaves it out."""
        # The least statistic of an accepted value at or below the null, and at or above it.
        least = np.full((2, len(nulls)), np.inf)
        for statistics, offsets, errors in self._points():
            for side, sign in enumerate((1, -1)):
                gaps = np.maximum(sign * (offsets - nulls), 0)
                t = np.divide(gaps, errors, out=np.where(gaps > 0, np.inf, 0), where=errors > 0)
                least[side] = np.minimum(least[side], (statistics + t**2).min(axis=(0, 1)))
        return np.asarray(special.chdtrc(self.df, least.max(axis=0)))

    def pieces(self, column: int, alpha: float) -> Floats:
        """The (any, 2) stretches of accepted offsets, for the effect that a lone line varies."""
        (distances,) = self.distances
        offsets = self.offsets[0, :, column]
        excess = distances - np.sqrt(special.chdtri(self.df, alpha))
        ends = [-np.inf] if excess[0] <= 0 else []
        for (before, after), (start, stop) in zip(pairwise(excess), pairwise(offsets), strict=True):
            if (before <= 0) != (after <= 0):
                ends.append(start + (stop - start) * before / (before - after))
        if excess[-1] <= 0:
            ends.append(np.inf)
        return np.reshape(ends, (-1, 2))

    def placed(self, places: Ints, count: int) -> "InvertedTest":
        """Put these coefficients at `places` among `count`. The others never move."""
        offsets = np.zeros((*self.distances.shape, count))
        offsets[..., places] = self.offsets
        root = np.zeros((len(self.root), count))
        root[:, places] = self.root
        return replace(self, offsets=offsets, root=root)

    @property
    def _errors(self) -> Floats:
        """The (L, P, k) standard errors of the coefficients, given each trial value."""
        return np.asarray(self.scales[..., None] * np.linalg.norm(self.root, axis=0))

    def _points(self) -> Iterator[tuple[Floats, Floats, Floats]]:
        """Yield the statistics, offsets and errors at each step between neighbouring values."""
        tables = (self.distances[..., None], self.offsets, self._errors)
        for share in np.linspace(0, 1, _STEPS + 1):
            distances, offsets, errors = (
                (1 - share) * table[:, :-1] + share * table[:, 1:] for table in tables
            )
            yield distances**2, offsets, errors


def _accepted(slack: Floats, offsets: Floats, errors: Floats) -> tuple[Floats, Floats]:
    """The ends of the accepted offsets, where the statistic is `slack` below the critical value."""
    margins = np.where(slack >= 0, np.sqrt(np.maximum(slack, 0)) * errors, -np.inf)
    return offsets - margins, offsets + margins
