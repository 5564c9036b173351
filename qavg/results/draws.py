"""`Draws`: bootstrap draws of some estimates, with their percentile intervals.

It makes no predictions; its subclass `Bootstrap` does. For a survey with replicate weights, each
draw is the fit with one set of those weights, and `_rescaled` corrects their spread.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from qavg.core import checks
from qavg.core.arrays import Floats
from qavg.core.threads import OnOneThread
from qavg.results.inference import DEFAULT_ALPHA, interval_headings
from qavg.results.summary import Summary


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Draws(OnOneThread):
    """B bootstrap draws of k estimates. `Bootstrap` adds the bands of a model's predictions."""

    _estimates: pd.Series  # (k,): from the whole sample
    _values: Floats  # (B, k): NaN where a draw lacks the rows to estimate one
    _scales: Floats | None  # (B,): the variance factors of a survey's replicates
    _name: str  # the repr of what was resampled
    _heading: Summary  # the summary's title, facts and notes, without its table

    @property
    def params(self) -> pd.DataFrame:
        """The coefficients, with a row a draw; NaN where a draw lacks the rows to estimate one."""
        values = np.where(self._estimates.notna(), self._values, np.nan)
        return pd.DataFrame(values, columns=self._estimates.index)

    def conf_int(self, alpha: float = DEFAULT_ALPHA) -> pd.DataFrame:
        """Percentile intervals for the coefficients: `lower` and `upper`."""
        return self._percentiles(self.params.to_numpy(), alpha, self._estimates.index)

    def summary(self, alpha: float = DEFAULT_ALPHA) -> Summary:
        """The coefficients with their spread over the draws."""
        table = self.conf_int(alpha).rename(columns=interval_headings(alpha))
        deviations = pd.DataFrame(self._rescaled(self.params.to_numpy())).std()
        table.insert(0, "coef", self._estimates)
        table.insert(1, "std dev", deviations.to_numpy())
        return replace(self._heading, tables=[("", table)])

    def __repr__(self) -> str:
        return f"<Bootstrap of {self._name}, {len(self._values)} draws>"

    def _rescaled(self, draws: Floats) -> Floats:
        """Spread out (B, m) survey replicates, so that they vary as much as the estimate does.

        Draw b moves away from the mean by the factor ``sqrt(scales[b] * (B - 1))``. Ordinary
        bootstrap draws stay as they are.
        """
        if self._scales is None:
            return draws
        means = pd.DataFrame(draws).mean().to_numpy()
        factors = np.sqrt(self._scales * (len(draws) - 1))
        return np.asarray(means + (draws - means) * factors[:, None])

    def _percentiles(self, draws: Floats, alpha: float, index: pd.Index) -> pd.DataFrame:
        """The `lower` and `upper` percentiles of each column of (B, m) draws, without their NaN."""
        half = checks.tail_probability(alpha)
        draws = self._rescaled(draws)
        ends = np.quantile(draws, [half, 1 - half], axis=0).T
        known = ~np.isnan(draws)
        for column in np.flatnonzero(known.any(axis=0) & ~known.all(axis=0)):
            ends[column] = np.quantile(draws[known[:, column], column], [half, 1 - half])
        return pd.DataFrame(ends, index, ["lower", "upper"])
