"""Discounted sums of a series' earlier values, which can be carried on where they stopped."""

from typing import NamedTuple

import numpy as np
import scipy

from qavg.core.arrays import Floats, Ints
from qavg.core.stored import stored


def discounted(values: Floats, decay: float) -> Floats:
    """``out[t] = decay * out[t - 1] + values[t]`` along the last axis, from 0."""
    return np.asarray(scipy.signal.lfilter([1.0], [1.0, -decay], values), np.float64)


@stored("filter")
class ExponentialFilter(NamedTuple):
    """k sums, each ``out[t] = decay * out[t - 1] + values[t - h]``, for a horizon h.

    A row's own value never enters its sum. A row whose values are NaN is passed over.
    """

    decays: Floats  # (k,)
    first: Floats  # (k, h): the sums of the sample's first rows
    following: Floats  # (k, h): those of the rows after its last

    @staticmethod
    def through(
        values: Floats, decays: Floats, start: Floats, horizon: int
    ) -> tuple["ExponentialFilter", Floats]:
        """The filter of a sample's (k, n) values from the (k,) `start`, and the sample's sums."""
        first = np.repeat(start[:, None], horizon, axis=1)
        path = _path(values, decays, first)
        following = path[:, -horizon:].copy()
        return ExponentialFilter(decays=decays, first=first, following=following), path[
            :, :-horizon
        ]

    def sums(self, values: Floats, resumes: bool) -> Floats:
        """For (k, n) values that follow the sample if it `resumes`, and else start anew."""
        is_known = ~np.isnan(values).any(axis=0)
        path = _path(values[:, is_known], self.decays, self.following if resumes else self.first)
        known_before: Ints = np.cumsum(is_known) - is_known
        return path[:, known_before]


def _path(values: Floats, decays: Floats, ready: Floats) -> Floats:
    """The (k, h) sums that are `ready`, and one more for each of the values."""
    fed = np.hstack([ready[:, -1:], values])
    later = [discounted(own, decay) for own, decay in zip(fed, decays, strict=True)]
    return np.hstack([ready[:, :-1], later])
