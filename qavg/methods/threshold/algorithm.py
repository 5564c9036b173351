"""Gao, Zhang, Wang, Chong and Zou, Frequentist Model Averaging for Threshold Models.

Sections 2 and 3. The paper is about the mean. For a quantile, the check loss replaces the squared
error, and Lu and Su's criteria replace (5). `autoregression` has section 3.1.2.

Threshold autoregressions (Gao et al., section 3.1.2), and their forecasts.

The candidates are the orders. Each delay is one threshold variable, so the search finds a
candidate's delay together with its threshold.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from qavg.core import limits
from qavg.core.arrays import Floats, Ints
from qavg.core.parallel.tasks import checkpoint
from qavg.core.types import Criterion
from qavg.data.design.design import Design
from qavg.data.matrix import Reader
from qavg.data.series.autoregression import LaggedSeries
from qavg.ensemble.candidates import CandidateOptions, Terms, describe
from qavg.ensemble.criteria import CROSS_VALIDATED, CriterionInputs, ModelWeights
from qavg.ensemble.fits import refit_without_each
from qavg.ensemble.folds import LeftOut
from qavg.exceptions import DataError
from qavg.methods.threshold.grid import ThresholdGrid
from qavg.methods.threshold.regimes import Regimes, ThresholdReader, threshold_variables
from qavg.methods.threshold.search import (
    NO_OUTLIERS,
    ChosenThresholds,
    GrossOutliers,
    search,
    search_all,
    search_avoiding,
)
from qavg.model.method import Fit, Method
from qavg.model.series import SeriesMethod

_NO_WEIGHT = 1e-14  # a smaller weight is what rounding left of none

PATHS = 5000
_PATH_COPIES = 4  # of the simulated lags, while a step is taken


def threshold_average(design: Design, tau: float | None, method: "Threshold") -> "ThresholdFit":
    """Average two-regime models (1) over their regressors, and perhaps over their thresholds."""
    is_validated = method.criterion in CROSS_VALIDATED

    # Each candidate (3) and its estimator (4): at the threshold that minimises its loss (2), as in
    # section 3.1, or at every threshold, as in section 3.2.
    outliers = GrossOutliers.of(design, tau)
    models, found, outliers = search_all(
        design, tau, method.models(design), method.grid, is_validated, method.runner, outliers
    )
    regimes = found.regimes()
    entries = slice(None) if is_validated else slice(0)
    evidence = CriterionInputs(
        tau=tau,
        counts=design.counts,
        loss=found.splits.loss,
        size=found.splits.size,  # tr P in (5): the coefficients of both regimes
        resid=lambda some: design.y - regimes.each(design, some),
        left_out=design.y[entries] - found.splits.left_out,
        left_out_counts=design.counts[entries],
        design_effect=design.design_effect,
    )

    # The weights that minimise the adjusted Mallows criterion (5), in `ensemble.mallows`, or one
    # of its rivals.
    weighing = ModelWeights.by(method.criterion, evidence)

    # The averaged estimator is a mean of predictions, since the candidates' regimes differ.
    regimes = replace(regimes, weights=weighing.weights)
    return ThresholdFit(
        tau=tau,
        rule=regimes.with_weight(),
        regimes=regimes,
        models=models,
        low_rows=found.cut,
        weighing=weighing,
        outliers=outliers,
    )


@dataclass(frozen=True, kw_only=True)
class ThresholdFit(Fit):
    """m candidates, each a set of terms at one threshold."""

    rule: Regimes  # of those that have weight
    regimes: Regimes  # of all
    models: list[Terms]
    low_rows: Ints  # (m,): the rows at or below each threshold
    weighing: ModelWeights
    outliers: GrossOutliers  # which no candidate's fit follows

    @property
    def revealed_rows(self) -> int:
        return self.rows_between(np.flatnonzero(self.weighing.weights))

    def rows_between(self, among: Ints) -> int:
        """How many rows are all that parts one of these candidates from the one before it."""
        is_next = np.diff(self.low_rows[among]) == 1
        return int(np.count_nonzero(is_next & (np.diff(among) == 1)))


@dataclass(frozen=True, kw_only=True)
class Threshold(Method[ThresholdFit]):
    candidates: CandidateOptions
    grid: ThresholdGrid
    criterion: Criterion
    variables: list[str | None]  # the names of the threshold variables; None for an array
    title = "Threshold Regression"

    def models(self, design: Design) -> list[Terms]:
        return self.candidates.terms(design)

    def describe(self, design: Design, terms: Terms) -> str:
        return describe(design, terms)

    def fit(self, design: Design, tau: float) -> ThresholdFit:
        return threshold_average(design, tau, self)

    def fit_mean(self, design: Design) -> ThresholdFit:
        return threshold_average(design, None, self)

    def reader(self, design: Design) -> Reader:
        return ThresholdReader(design.recipe, self.variables[0])

    def left_out(self, design: Design, fit: ThresholdFit) -> LeftOut:
        """The weights are held, and each candidate's threshold is found again without each row."""
        used = np.flatnonzero(fit.regimes.weights > _NO_WEIGHT).tolist()
        heaviest_row = float(design.counts.max())
        is_avoiding = len(fit.outliers.rows) > 0 and self.grid.gamma == "estimate"

        def predict(train: Design, test: Design) -> Floats:
            outliers = GrossOutliers.of(train, fit.tau) if is_avoiding else NO_OUTLIERS
            found = ChosenThresholds.join(
                [self._again(train, fit, m, heaviest_row, outliers) for m in used]
            )
            return replace(found.regimes(), weights=fit.regimes.weights[used]).apply(test)

        return refit_without_each(design, self.runner, predict)

    def _again(
        self, train: Design, fit: ThresholdFit, m: int, heaviest_row: float, outliers: GrossOutliers
    ) -> ChosenThresholds:
        """Candidate m on one row fewer. A split that was admissible stays so."""
        columns = train.columns(fit.models[m])
        sorts = self.grid.sort_each(train)
        if self.grid.gamma == "average":  # its threshold is a part of the candidate
            variable = fit.regimes.variable[m]
            fixed = replace(self.grid, gamma=fit.regimes.gamma[m])
            sorts = [each.leaving(np.inf) for each in sorts]
            sorts[variable] = fixed.sort(threshold_variables(train)[:, variable], train.counts)
        # A regime may fall short of its rows: not at all, else by one row, else by any number.
        for slack in (0, heaviest_row, np.inf):
            allowed = [each.leaving(self.grid.needed(columns) - slack) for each in sorts]
            found = search_avoiding(outliers, train, fit.tau, columns, allowed, every=False)
            found = found or search(train, fit.tau, columns, allowed, every=False)
            if found is not None:
                return found
        raise DataError("A regime has a single row, which cannot be left out.")


@dataclass(frozen=True, kw_only=True)
class TAR(Threshold, SeriesMethod[ThresholdFit]):
    lagged: LaggedSeries
    title = "Threshold Autoregression"

    def models(self, design: Design) -> list[Terms]:
        return [tuple(range(order)) for order in range(1, len(design.terms) + 1)]

    def describe(self, design: Design, terms: Terms) -> str:
        return f"AR({len(terms)})"

    def reader(self, design: Design) -> Reader:
        return self.lagged.lags

    def at_horizon(self, design: Design) -> Design:
        return self.lagged.design(self.horizon)

    def forward(
        self, design: Design, fit: ThresholdFit, later: pd.DataFrame, response: Floats, steps: Ints
    ) -> Floats:
        """A mean beyond one step is simulated. A row whose lags have a gap gets NaN."""
        lags = self.lagged.lags
        past = lags.past(response, steps, steps - self.horizon)
        is_known = ~np.isnan(past).any(axis=1) & (steps >= self.horizon)
        values = np.full(len(steps), np.nan)
        if self.horizon == 1 or fit.tau is not None:
            values[is_known] = fit.rule.apply(lags.rows(past[is_known]))
            return values
        for row in np.flatnonzero(is_known):
            values[row] = self.simulate(design, fit, past[[row]], self.horizon, PATHS)[-1]
        return values

    def simulate(
        self, design: Design, fit: ThresholdFit, past: Floats, steps: int, paths: int
    ) -> list[float]:
        """The means along paths from a (1, depth) past, with resampled residuals."""
        lags = self.lagged.lags
        limits.require_memory(
            _PATH_COPIES * paths * lags.depth * limits.FLOAT, f"{paths:,} paths", "Lower paths."
        )
        random = self.runner.random()
        resid = self.resid(design, fit)
        errors = resid - np.average(resid, weights=design.weights)
        chances = design.weights / design.weights.sum()
        means = []
        for _ in self.runner.track(range(steps), steps, "horizons"):
            checkpoint()
            # The mean of the paths' conditional means has less noise than that of their values.
            expected = fit.rule.apply(lags.rows(past))
            means.append(float(expected.mean()))
            drawn = expected + random.choice(errors, paths, p=chances)
            past = np.column_stack([drawn, np.broadcast_to(past, (paths, lags.depth))[:, :-1]])
        return means
