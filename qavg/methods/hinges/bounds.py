"""The limits of a prediction, and responses that pile up at one."""

from typing import NamedTuple

import numpy as np

from qavg.core.arrays import Floats, Mask
from qavg.core.loss import predictive_quantile
from qavg.core.stored import stored

_MARGIN = 0.5  # of the response's range: how far beyond it a prediction may go
_ATOM_ROWS = 3  # with so many responses at an end of the range, and this share, it is a limit
_ATOM_SHARE = 0.02


@stored("bounds")
class ResponseBounds(NamedTuple):
    """No prediction lies outside."""

    low: float
    high: float

    @staticmethod
    def of(y: Floats) -> "ResponseBounds":
        """Beyond the range; or at its end, if responses pile up there as counts do at 0."""
        margin = _MARGIN * np.ptp(y)
        atom = max(_ATOM_ROWS, _ATOM_SHARE * len(y))
        low = y.min() - (0.0 if np.sum(y == y.min()) >= atom else margin)
        high = y.max() + (0.0 if np.sum(y == y.max()) >= atom else margin)
        return ResponseBounds(float(low), float(high))

    def clip(self, values: Floats) -> Floats:
        return np.clip(values, self.low, self.high)

    def censors(self, y: Floats, tau: float) -> Mask:
        """The responses at the limit of this quantile's own tail. The median has no such tail."""
        if tau == 0.5:
            return np.zeros(len(y), bool)
        return np.asarray(y == (self.low if tau < 0.5 else self.high))


def latent_quantile(resid: Floats, is_censored: Mask, tau: float, weights: Floats) -> float:
    """The quantile of residuals, of which those at a limit might have gone further without it.

    Each of those passes its weight on to the residuals beyond it, as in Kaplan and Meier (1958).
    """
    if not is_censored.any():
        return predictive_quantile(resid, tau, weights)
    if tau > 0.5:
        return -latent_quantile(-resid, is_censored, 1 - tau, weights)
    order = np.lexsort((~is_censored, resid))
    hazard = ~is_censored[order] * weights[order] / np.cumsum(weights[order])
    below = np.cumprod(1 - hazard[::-1])[::-1]
    masses = np.diff(below, prepend=0.0, append=1.0)  # the first is beyond all that were seen
    values = np.append(resid.min() - np.ptp(resid), resid[order])
    has_mass = masses > 0
    return predictive_quantile(values[has_mass], tau, masses[has_mass])
