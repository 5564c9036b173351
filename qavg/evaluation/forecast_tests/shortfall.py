"""How forecasts of a quantile and of the mean beyond it are judged together."""

from typing import NamedTuple

import numpy as np

from qavg.core.arrays import Floats


class TailForecasts(NamedTuple):
    """Forecasts of a lower tail. An upper one is mirrored."""

    actual: Floats  # (n, 1)
    quantile: Floats  # (n, methods)
    shortfall: Floats  # (n, methods)
    tau: float

    @staticmethod
    def of(actual: Floats, quantile: Floats, shortfall: Floats, tau: float) -> "TailForecasts":
        side = -1 if tau > 0.5 else 1
        return TailForecasts(
            side * actual[:, None], side * quantile, side * shortfall, min(tau, 1 - tau)
        )

    def excess(self) -> Floats:
        """How much worse each outcome shows the tail to be than its forecast.

        Its mean is 0 for right forecasts, and a wrong quantile can only raise it (Acerbi and
        Szekely 2019).
        """
        beyond = np.maximum(self.quantile - self.actual, 0)
        return np.asarray(self.shortfall - self.quantile + beyond / self.tau)

    def fissler_ziegel(self) -> Floats:
        """The FZ0 loss of Patton, Ziegel and Chen (2019); NaN where a shortfall is not negative."""
        size = np.where(self.shortfall < 0, -self.shortfall, np.nan)
        return np.asarray(self.excess() / size + np.log(size))

    def jumps(self) -> Floats:
        """How much a usual violation adds to each FZ0 loss: one at the methods' mean shortfall."""
        usual = self.shortfall.mean(axis=1, keepdims=True)
        return np.asarray((self.quantile - usual) / (self.tau * np.abs(self.shortfall)))
