"""The training windows of a backtest, and the rows that each of them forecasts.

With window w and horizon h, row t is forecast from a fit to the rows t - h - w + 1 to t - h, or
with an expanding window 0 to t - h. In a panel, dates take the place of rows. With
`refit_every` = k, that fit also forecasts the k - 1 rows after t.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from qavg.core import checks
from qavg.core.arrays import Floats, Ints
from qavg.evaluation.splitting.splits import Split
from qavg.exceptions import ArgumentError
from qavg.frames.time_axis import TimeAxis
from qavg.model.model import Facts


@dataclass(frozen=True, kw_only=True)
class Schedule:
    """The options of `backtest` that say what is known when each forecast is made."""

    window: int
    horizon: int
    expanding: bool = False
    adaptive: bool = False
    refit_every: int = 1
    cumulative: bool = False

    def __post_init__(self) -> None:
        checks.flag("expanding", self.expanding)
        checks.flag("adaptive", self.adaptive)
        checks.count("horizon", self.horizon)
        checks.count("window", self.window)
        checks.count("refit_every", self.refit_every)
        if checks.flag("cumulative", self.cumulative):
            checks.refuse_unused("with cumulative=True", adaptive=self.adaptive)

    def sums(self, response: Floats, dates: TimeAxis) -> Floats:
        """The sum of each row's response and its unit's in the `horizon` - 1 periods before.

        It is NaN if one of those has no row.
        """
        if self.window < self.horizon:
            raise ArgumentError(
                f"A window of {self.window} has no sum of {self.horizon}. Use a longer one."
            )
        padded = np.append(response, np.nan)  # for the position -1, of no row
        return np.asarray(sum(padded[dates.lagged_rows(lag)] for lag in range(self.horizon)))

    @property
    def first(self) -> int:
        """The position of the first row, or of a panel's first date, that is forecast."""
        return int(self.window) + int(self.horizon) - 1

    def splits(self, labels: pd.Index, noun: str = "complete rows") -> list[Split]:
        """Make a split for each fit, whose training and test rows are slices of `labels`.

        `labels` are the times of the rows, in order. `noun` says what they are, for the error that
        is raised if they are too few.
        """
        if self.first >= len(labels):
            raise ArgumentError(
                f"window={self.window} and horizon={self.horizon} need at least {self.first + 1} "
                f"{noun}, but there are {len(labels)}. Use a shorter window."
            )
        splits = []
        for row in range(self.first, len(labels), self.refit_every):
            start = 0 if self.expanding else row - self.first
            last = row - int(self.horizon)
            stop = min(row + int(self.refit_every), len(labels))
            tested = f"{labels[row]}" if stop == row + 1 else f"{labels[row]} to {labels[stop - 1]}"
            name = f"the window {labels[start]} to {labels[last]}, for {tested}"
            splits.append(
                Split(
                    name=name,
                    train=slice(start, last + 1),
                    test=slice(row, stop),
                    horizon=int(self.horizon),
                )
            )
        return splits

    def splits_by_date(self, dates: TimeAxis) -> list[Split]:
        """Make the splits of a panel whose rows are in time order. A date's rows stay together."""
        # `ranks` numbers the dates from 0, so the rows of date d begin at starts[d].
        starts = np.append(0, np.cumsum(np.bincount(dates.ranks)))

        def rows(span: Ints | slice) -> Ints:
            return np.arange(starts[:-1][span][0], starts[1:][span][-1])

        splits = self.splits(dates.periods, f"dates in {dates.source} with a complete row")
        return [
            split._replace(train=rows(split.train), test=rows(split.test), by_date=True)
            for split in splits
        ]

    def facts(self, unit: str = "") -> Facts:
        """Describe the schedule for a summary. `unit` follows each length, as in " dates"."""
        kind = "expanding from" if self.expanding else "rolling,"
        horizon = f"{self.horizon}, adaptive" if self.adaptive else str(self.horizon)
        if self.cumulative:
            horizon = f"the sum of {self.horizon}"
        facts: Facts = [("Window", f"{kind} {self.window}{unit}"), ("Horizon", horizon)]
        if self.refit_every > 1:
            facts.append(("Refit every", f"{self.refit_every}{unit}"))
        return facts
