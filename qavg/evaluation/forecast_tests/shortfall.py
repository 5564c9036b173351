"""Joint scores for the forecasts of a quantile and of its expected shortfall.

The expected shortfall is the mean of the response beyond the quantile. No loss ranks forecasts of
it alone, but the pair has one (Fissler and Ziegel 2016). In the formulas, y is the response, q the
forecast of its tau-quantile, and e that of the shortfall.
"""

from typing import NamedTuple

import numpy as np

from qavg.core.arrays import Floats


class TailForecasts(NamedTuple):
    """The responses and several methods' forecasts, for a lower tail."""

    actual: Floats  # (n, 1)
    quantile: Floats  # (n, methods)
    shortfall: Floats  # (n, methods)
    tau: float

    @staticmethod
    def of(actual: Floats, quantile: Floats, shortfall: Floats, tau: float) -> "TailForecasts":
        """Take (n,) responses and their forecasts. For an upper tail, all signs are reversed."""
        side = -1 if tau > 0.5 else 1
        return TailForecasts(
            side * actual[:, None], side * quantile, side * shortfall, min(tau, 1 - tau)
        )

    def excess(self) -> Floats:
        """The (n, methods) values of e - q + max(q - y, 0) / tau.

        Their mean is 0 for correct forecasts, and positive if the tail is worse than was forecast.
        A wrong quantile can only raise it (Acerbi and Szekely 2019).
        """
        beyond = np.maximum(self.quantile - self.actual, 0)
        return np.asarray(self.shortfall - self.quantile + beyond / self.tau)

    def fissler_ziegel(self) -> Floats:
        """The (n, methods) FZ0 losses of Patton, Ziegel and Chen (2019): excess / -e + log(-e).

        A loss is NaN where e is not negative.
        """
        magnitude = np.where(self.shortfall < 0, -self.shortfall, np.nan)
        return np.asarray(self.excess() / magnitude + np.log(magnitude))

    def jumps(self) -> Floats:
        """What a violation would add to each (n, methods) FZ0 loss, for `accuracy.least_variance`.

        The violating response is taken to lie at the mean of all the methods' shortfalls.
        """
        usual = self.shortfall.mean(axis=1, keepdims=True)
        return np.asarray((self.quantile - usual) / (self.tau * np.abs(self.shortfall)))
