"""Exponentially weighted sums of a time series' past, for recursive models such as CAViaR.

`discounted` is the bare recursion. `ExponentialFilter` keeps its state at both ends of the training
sample, so that a fitted model can continue it on new rows.
"""

from typing import NamedTuple

import numpy as np
import scipy

from qavg.core.arrays import Floats, Ints
from qavg.core.stored import stored


def discounted(values: Floats, decay: float) -> Floats:
    """Compute ``out[t] = decay * out[t - 1] + values[t]`` along the last axis, starting from 0."""
    return np.asarray(scipy.signal.lfilter([1.0], [1.0, -decay], values), np.float64)


@stored("filter")
class ExponentialFilter(NamedTuple):
    """The state of k recursions ``out[t] = decay * out[t - 1] + values[t - h]``, at horizon h.

    `out[t]` is the "sum" of row t. The horizon h >= 1 is how many rows ahead the model forecasts,
    so a row's own value never enters its sum.
    """

    decays: Floats  # (k,)
    first: Floats  # (k, h): the sums at the first h rows of the training sample
    following: Floats  # (k, h): the sums at the h rows that follow the training sample

    @staticmethod
    def from_sample(
        values: Floats, decays: Floats, start: Floats, horizon: int
    ) -> tuple["ExponentialFilter", Floats]:
        """Run the recursions over a sample's (k, n) `values`, from the (k,) sums `start`.

        Returns the filter and the sample's (k, n) sums.
        """
        first = np.repeat(start[:, None], horizon, axis=1)
        path = _path(values, decays, first)
        following = path[:, -horizon:].copy()
        return ExponentialFilter(decays, first, following), path[:, :-horizon]

    def sums(self, values: Floats, resumes: bool) -> Floats:
        """Return the (k, n) sums for new (k, n) `values`.

        If `resumes`, the values follow the training sample, and the recursions go on from
        `following`. Otherwise they start from `first`, as they did on the training sample.

        A row with a NaN in any of its k values still gets its sums, but does not advance the
        recursions: the next row gets the same sums.
        """
        is_known = ~np.isnan(values).any(axis=0)
        path = _path(values[:, is_known], self.decays, self.following if resumes else self.first)
        known_before: Ints = np.cumsum(is_known) - is_known
        return path[:, known_before]


def _path(values: Floats, decays: Floats, initial: Floats) -> Floats:
    """Extend the (k, h) `initial` sums by one step for each of the (k, n) values, to (k, h + n)."""
    inputs = np.hstack([initial[:, -1:], values])
    later = [discounted(series, decay) for series, decay in zip(inputs, decays, strict=True)]
    return np.hstack([initial[:, :-1], later])
