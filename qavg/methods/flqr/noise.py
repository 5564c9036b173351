"""The variance of the measurement error, from nearby points of one curve.

Half the squared difference of two such points has the mean

    noise + c * gap ** 2 + ...

where c measures how fast the curves move. A local line in gap ** 2 gives the noise at a gap of 0.
Yao, Müller and Wang (2005) likewise fit a quadratic across the covariance's diagonal, but subtract
it from a variance that is smoothed apart. In a difference, the curve's own level cancels first.
"""

from typing import NamedTuple

import numpy as np

from qavg.core.arrays import Floats
from qavg.data.curves.reading import Curves

_LAGS = (1, 2)  # two, because on an even grid all neighbours are equally far apart
_FEWEST_PAIRS = 30  # the estimate must be as precise as a plain mean of so many pairs
_WIDENING = 1.25
_WIDEST = 2  # times the largest gap: the kernel is then all but flat
_WELL_POSED = 1e-10  # the least variance of the squared gaps, as a share of their mean square


class _NearbyPairs(NamedTuple):
    gaps: Floats  # in time
    halves: Floats  # of the squared differences
    weights: Floats


def noise_variance(curves: Curves, centred: Floats, weights: Floats, width: float) -> float | None:
    """The estimate with a Gaussian kernel of this width, or of the least that holds enough pairs.

    `centred` are the points less the mean curve. None means that no width holds enough.
    """
    pairs = _nearby_pairs(curves, centred, weights)
    widest = _WIDEST * pairs.gaps.max(initial=0.0)
    if not widest:
        return None
    while (estimate := _at_no_gap(pairs, width)) is None and width < widest:
        width *= _WIDENING
    return estimate


def _nearby_pairs(curves: Curves, centred: Floats, weights: Floats) -> _NearbyPairs:
    """Each point with the next two of its curve, so that the cost is that of the points."""
    owner = curves.owner
    starts = [np.flatnonzero(owner[:-lag] == owner[lag:]) for lag in _LAGS]
    first = np.concatenate(starts)
    second = np.concatenate([start + lag for start, lag in zip(starts, _LAGS, strict=True)])
    return _NearbyPairs(
        gaps=curves.times[second] - curves.times[first],
        halves=(centred[second] - centred[first]) ** 2 / 2,
        weights=weights[owner[first]],
    )


def _at_no_gap(pairs: _NearbyPairs, width: float) -> float | None:
    """The local line's intercept; None if it rests on too few pairs."""
    kernel = np.exp(-((pairs.gaps / width) ** 2) / 2)
    total = pairs.weights @ kernel
    if not total:
        return None
    kernel /= total
    squares = (pairs.gaps / pairs.gaps.max()) ** 2
    mean = pairs.weights @ (kernel * squares)
    variance = pairs.weights @ (kernel * (squares - mean) ** 2)
    if variance <= _WELL_POSED * (variance + mean**2):
        return None
    shares = kernel * (1 - mean * (squares - mean) / variance)  # of a pair, in the intercept
    if pairs.weights @ shares**2 > 1 / _FEWEST_PAIRS:
        return None
    return float(pairs.weights @ (shares * pairs.halves))
