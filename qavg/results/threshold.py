"""The results of the threshold models."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from qavg.core import checks
from qavg.data.build import column_of
from qavg.data.series import LaggedSeries
from qavg.exceptions import ArgumentError
from qavg.frames.columns import as_numbers
from qavg.results import plots
from qavg.results.base import Facts, refuse_keywords
from qavg.results.rules import Regimes, Rows
from qavg.results.weighted import WeightedResult

REGIMES = ("low", "high")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ThresholdResult(WeightedResult):
    """An average of two-regime models.

    Candidates with different thresholds do not reduce to two coefficient vectors, so `predict`
    averages their predictions. `params` holds the averaged coefficients that apply below every
    threshold, "x (low)", and above every threshold, "x (high)".
    """

    _rule: Regimes
    _sets: list[tuple[int, ...]]  # each candidate's terms
    _method: Any
    _title = "Threshold Regression"

    @property
    def regime_params(self) -> pd.DataFrame:
        """`params` with a column a regime: `low` and `high`."""
        return pd.DataFrame(self._rule.coef.reshape(2, -1).T, self._design.names, list(REGIMES))

    @property
    def gamma(self) -> float:
        """The threshold of the candidate with most weight; the low regime includes it."""
        return float(self._heaviest["gamma"])

    @property
    def thresholds(self) -> pd.Series:
        """Each candidate's threshold."""
        return self._table["gamma"].copy()

    @property
    def regime_sizes(self) -> pd.Series:
        """The rows in each regime, at `gamma`."""
        return pd.Series([int(self._heaviest[f"n_{name}"]) for name in REGIMES], list(REGIMES))

    @property
    def loss_profile(self) -> pd.Series:
        """The mean loss at each threshold tried, for the terms of the heaviest candidate."""
        gammas, losses = self._method.profile(self, int(self._rule.weights.argmax()))
        return pd.Series(losses, pd.Index(gammas, name=self._split_on), name="loss")

    @property
    def _split_on(self) -> str:
        return self._method.variables[self._rule.variable[self._rule.weights.argmax()]] or "by"

    @property
    def _heaviest(self) -> pd.Series:
        return self._table.iloc[int(self._rule.weights.argmax())]

    @property
    def _names(self) -> list[str]:
        return [f"{name} ({regime})" for regime in REGIMES for name in self._design.names]

    def _rows(self, newdata: Any, **more: Any) -> Rows:
        by = None if newdata is None else more.pop("by", self._method.variables[0])
        rows = super()._rows(newdata, **more)
        if newdata is None:
            return rows
        if by is None:
            raise ArgumentError("`by` was an array, so new rows need theirs: predict(new, by=...).")
        return replace(
            rows,
            by=as_numbers(column_of(by, "by", self._design.recipe.frame_of(newdata)), "by")[
                :, None
            ],
        )

    def _coefficient_table(self) -> pd.DataFrame:
        return self.regime_params

    def _facts(self) -> Facts:
        return [
            ("Split on", self._split_on),
            ("Threshold", self.gamma),
            ("Rows low, high", ", ".join(map(str, self.regime_sizes))),
            *super()._facts(),
            ("Squared error" if self.tau is None else "Check loss", self.objective),
        ]

    def _notes(self) -> list[str]:
        used = self._table[self._rule.weights > 0]
        note = (
            "The threshold is the heaviest candidate's. The coefficients apply below and above "
            "all the candidates' thresholds; predictions average the candidates."
        )
        return [note] * (used["gamma"].nunique() > 1) + super()._notes()

    def _plot(self, ax: Any) -> Any:
        loss = "mean squared error" if self.tau is None else "mean check loss"
        ax = plots.axes(ax, f"threshold on {self._split_on}", loss, self._heading())
        label = f"threshold {self.gamma:.4g}"
        profile = self.loss_profile
        return plots.curve_with_choice(ax, profile.index, profile, self.gamma, label)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TARResult(ThresholdResult):
    """An average of threshold autoregressions.

    `predict(newdata)` takes a series, and gives each date's prediction from the values before it.
    """

    _lagged: LaggedSeries
    _title = "Threshold Autoregression"

    @property
    def delay(self) -> int:
        """The lag that the heaviest candidate splits on."""
        return int(self._heaviest["delay"])

    def forecast(self, steps: int = 1, *, paths: int = 5000) -> pd.Series:
        """The next `steps` values, indexed by the dates that follow the series.

        Beyond one step, a mean is simulated along `paths` paths with resampled residuals, and a
        quantile is fitted directly for each horizon.
        """
        steps = checks.repeats("steps", steps)
        paths = checks.repeats("paths", paths)
        checks.unused("for a quantile", paths=paths != 5000 and self.tau is not None)
        with self._working("forecast"):
            values = self._method.forecast(self, steps, paths)
        return pd.Series(np.array(values), self._lagged.future(steps), name=self._lagged.name)

    def _rows(self, newdata: Any, **more: Any) -> Rows:
        refuse_keywords(more)
        design = self._design
        return design if newdata is None else self._lagged.new_rows(newdata, design.intercept)
