"""`ThresholdResult` and `TARResult`, the results of `threshold` and `tar`.

A threshold regression has two "regimes", each with its own coefficients: the low one is the rows
whose threshold variable is at most the threshold gamma, and the high one is the other rows. A
candidate is a set of terms at one threshold, and the "heaviest" is the one with the most weight.
TAR stands for threshold autoregression.
"""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from qavg.core import checks
from qavg.ensemble.criteria import ModelWeights
from qavg.methods.threshold.algorithm import PATHS, TAR, Threshold, ThresholdFit
from qavg.methods.threshold.regimes import REGIMES, Regimes
from qavg.methods.threshold.search import ThresholdSearch
from qavg.model import series
from qavg.model.model import Facts, Model
from qavg.results.fitted.averages import WeightedResult
from qavg.results.fitted.series import checked_steps
from qavg.results.plots import canvas
from qavg.results.saving import disclosure
from qavg.results.saving.records import ResultRecord, SavedOutcome, SaveOptions

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BY_CANDIDATE = ("candidates", "model_weights", "thresholds")  # tables with a row per candidate


@dataclass(frozen=True, eq=False, repr=False)
class ThresholdResult(WeightedResult):
    """An average of two-regime models.

    Candidates with different thresholds do not reduce to two coefficient vectors, so `predict`
    averages their predictions. `params` holds the averaged coefficients that apply below every
    threshold, "x (low)", and above every threshold, "x (high)".
    """

    _model: Model[Threshold, ThresholdFit]
    _attributes_to_save = ["gamma", "regime_params", "regime_sizes", "thresholds"]
    _attributes_for_r = ["gamma", "regime_params"]

    @property
    def regime_params(self) -> pd.DataFrame:
        """`params` with a column for each regime: `low` and `high`."""
        by_regime = self._model.coef.reshape(len(REGIMES), -1).T
        return pd.DataFrame(by_regime, self._design.given_names, list(REGIMES))

    @property
    def gamma(self) -> float:
        """The threshold of the candidate with most weight; the low regime includes it."""
        return float(self._regimes.gamma[self._heaviest])

    @property
    def thresholds(self) -> pd.Series:
        """Each candidate's threshold."""
        return self._table["gamma"].copy()

    @property
    def regime_sizes(self) -> pd.Series:
        """The rows in each regime, at `gamma`."""
        low = int(self._model.fit.low_rows[self._heaviest])
        return pd.Series([low, self.nobs - low], list(REGIMES))

    @property
    def loss_profile(self) -> pd.Series:
        """The mean loss at each threshold tried, for the terms of the heaviest candidate."""
        design = self._design
        grid = self._model.method.grid
        columns = design.columns(self._model.fit.models[self._heaviest])
        variable = self._regimes.variable[self._heaviest]
        # As in the fit, skip the thresholds that leave a regime too few rows, and those at which a
        # regime's fit would follow a gross outlier.
        tried = grid.sort_each(design)[variable].admissible(grid.min_rows(columns))
        search = ThresholdSearch(design, self.tau, columns)
        tried = search.avoiding(self._model.fit.outliers, tried)
        loss = search.sweep(tried).fits(tried.cuts, "coefficients").loss / design.size
        return pd.Series(loss, pd.Index(tried.gammas, name=self._split_on), name="loss")

    @property
    def _regimes(self) -> Regimes:
        return self._model.fit.regimes

    @property
    def _weighing(self) -> ModelWeights:
        return self._model.fit.weighing

    @property
    def _heaviest(self) -> int:
        """The index of the candidate with the most weight."""
        return int(self._regimes.weights.argmax())

    @property
    def _split_on(self) -> str:
        return self._variable_of(self._heaviest)

    def _variable_of(self, candidate: int) -> str:
        """The name of the variable that a candidate splits on; "by" if it came as an array."""
        return self._model.method.variables[int(self._regimes.variable[candidate])] or "by"

    def _described(self) -> pd.DataFrame:
        fit = self._model.fit
        method = self._model.method
        names = [method.describe(self._design, terms) for terms in fit.models]
        if method.grid.gamma == "average":
            for m, gamma in enumerate(fit.regimes.gamma.tolist()):
                names[m] += f" | {self._variable_of(m)} <= {gamma!r}"
        columns = {
            "gamma": fit.regimes.gamma,
            "n_low": fit.low_rows,
            "n_high": self.nobs - fit.low_rows,
        }
        return pd.DataFrame(columns, pd.Index(names, name="model"))

    def _coefficient_table(self) -> pd.DataFrame:
        return self.regime_params

    def _facts(self) -> Facts:
        return [
            ("Split on", self._split_on),
            ("Threshold", self.gamma),
            ("Rows low, high", ", ".join(map(str, self.regime_sizes))),
            *self._weighing_facts(),
            *super()._facts(),
        ]

    def _notes(self) -> list[str]:
        notes = []
        if len(np.unique(self._regimes.gamma[self._regimes.weights > 0])) > 1:
            notes.append(
                "The threshold is the heaviest candidate's. The coefficients apply below and above "
                "all the candidates' thresholds; predictions average the candidates."
            )
        if count := self._model.fit.outliers.count_among(self._model.resid):
            notes.append(
                f"Gross outliers among the responses: {count}. A threshold at which a regime's fit "
                "would follow one was ruled out."
            )
        return notes + super()._notes()

    def _to_record(self, options: SaveOptions) -> ResultRecord:
        """The record to save, without the candidates of no weight if they would reveal rows.

        Two candidates whose regimes differ by one row give that row away, even by their losses.
        """
        fit = self._model.fit
        every = np.arange(len(fit.models))
        saved = super()._to_record(options)
        if options.reveal_rows or fit.exposed_rows(every) <= disclosure.FEW_ROWS:
            return saved
        used = np.flatnonzero(fit.weighing.weights)
        tables = {
            name: SavedOutcome(value=getattr(self, name).iloc[used]) for name in _BY_CANDIDATE
        }
        return replace(saved, attributes=saved.attributes | tables)

    def _plot(self, ax: "Axes | None") -> "Axes":
        loss = "mean squared error" if self.tau is None else "mean check loss"
        ax = canvas.axes(ax, f"threshold on {self._split_on}", loss, self._heading())
        profile = self.loss_profile
        label = f"threshold {self.gamma:.4g}"
        return canvas.curve_with_choice(ax, profile.index, profile, self.gamma, label)


@dataclass(frozen=True, eq=False, repr=False)
class TARResult(ThresholdResult):
    """An average of threshold autoregressions.

    `predict(newdata)` takes a series, and gives each date's prediction from the values before it.
    """

    _model: Model[TAR, ThresholdFit]
    _attributes_to_save = ["delay"]
    _attributes_for_r = ["delay"]

    @property
    def delay(self) -> int:
        """The lag that the heaviest candidate splits on."""
        return self._model.method.lagged.lags.delays[int(self._regimes.variable[self._heaviest])]

    def forecast(self, steps: int = 1, *, paths: int = PATHS) -> pd.Series:
        """The next `steps` values, indexed by the dates that follow the series.

        Beyond one step, a mean is simulated along `paths` paths with resampled residuals, and a
        quantile is fitted directly for each horizon.
        """
        steps = checked_steps(steps)
        paths = checks.repeats("paths", paths)
        tar = self._model.method
        latest = tar.lagged.latest
        with self._model.working("forecast"):
            if self.tau is None:
                values = np.array(tar.simulate(self._design, self._model.fit, latest, steps, paths))
            else:
                checks.refuse_unused("for a quantile", paths=paths != PATHS)
                values = series.forecast(self._model, pd.DataFrame(index=range(steps)))
        return pd.Series(values, tar.lagged.axis.following(steps), name=tar.lagged.lags.name)

    def _described(self) -> pd.DataFrame:
        table = super()._described()
        delays = np.array(self._model.method.lagged.lags.delays)
        table.insert(0, "delay", delays[self._regimes.variable])
        return table
