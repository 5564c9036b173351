"""Gao, Zhang, Wang, Chong and Zou (2018), Frequentist Model Averaging for Threshold Models.

    prediction = x @ low  if by <= gamma,  else x @ high

Here `by` is the threshold variable and gamma the threshold. The rows on either side of it are the
two "regimes". A candidate is a set of terms at one threshold. A threshold is "admissible" if it
leaves each regime enough rows. Numbers in parentheses are the paper's equations.

Start at `threshold_average`, which follows sections 2 and 3. The paper is about the mean. For a
quantile, the check loss replaces the squared error, and the criteria of `jma` replace the paper's
adjusted Mallows criterion (5).

`Threshold` is the method for a regression, and `TAR` that for a threshold autoregression (section
3.1.2). The candidates of `TAR` are the orders, or numbers of lags. Each delay d gives one threshold
variable, y[t - d], so the search finds a candidate's delay together with its threshold.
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
    ThresholdSearch,
    search_all,
)
from qavg.model.method import Fit, Method
from qavg.model.series import SeriesMethod
from qavg.solver.simplex.solve import Want

_NO_WEIGHT = 1e-14  # a smaller weight is a rounding error of 0

PATHS = 5000  # the default number of simulated paths in a forecast of the mean
_PATH_COPIES = 4  # of the simulated lags in memory, while a step is taken


def threshold_average(design: Design, tau: float | None, method: "Threshold") -> "ThresholdFit":
    """Average two-regime models (1) over their regressors, and perhaps over their thresholds."""
    is_validated = method.criterion in CROSS_VALIDATED

    # Each candidate (3) and its estimator (4): at the threshold that minimises its loss (2), as in
    # section 3.1, or at every threshold, as in section 3.2.
    outliers = GrossOutliers.of(design, tau)
    want: Want = "left_out" if is_validated else "coefficients"
    models, chosen, outliers = search_all(
        design, tau, method.models(design), method.grid, want, method.runner, outliers
    )
    regimes = chosen.regimes()
    entries = slice(None) if is_validated else slice(0)
    inputs = CriterionInputs(
        tau=tau,
        counts=design.counts,
        loss=chosen.fits.loss,
        size=chosen.fits.size,  # the number of coefficients in both regimes: tr P in (5)
        resid=lambda some: design.y - regimes.each(design, some),
        left_out=design.y[entries] - chosen.fits.left_out,
        left_out_counts=design.counts[entries],
        design_effect=design.design_effect,
    )

    # The weights that minimise the adjusted Mallows criterion (5), in `ensemble.criteria`, or one
    # of its rivals.
    weighing = ModelWeights.by(method.criterion, inputs)

    # The averaged estimator is a mean of predictions, since the candidates' regimes differ.
    regimes = replace(regimes, weights=weighing.weights)
    return ThresholdFit(
        tau=tau,
        rule=regimes.without_zero_weights(),
        regimes=regimes,
        models=models,
        low_rows=chosen.cut,
        weighing=weighing,
        outliers=outliers,
    )


@dataclass(frozen=True, kw_only=True)
class ThresholdFit(Fit):
    """The average of m candidates, each a set of terms at one threshold."""

    rule: Regimes  # only the candidates that have weight
    regimes: Regimes  # all the candidates
    models: list[Terms]  # each candidate's terms
    low_rows: Ints  # (m,): the number of rows at or below each threshold
    weighing: ModelWeights  # the weights, and the criterion that chose them
    outliers: GrossOutliers  # the responses that no candidate's fit was allowed to follow

    @property
    def revealed_rows(self) -> int:
        """How many training rows could be recovered from the candidates that have weight."""
        return self.exposed_rows(np.flatnonzero(self.weighing.weights))

    def exposed_rows(self, among: Ints) -> int:
        """How many pairs of consecutive candidates in `among` have regimes that differ by one row.

        The difference between two such fits gives that row away, which matters when a model is
        saved.
        """
        is_next = np.diff(self.low_rows[among]) == 1
        return int(np.count_nonzero(is_next & (np.diff(among) == 1)))


@dataclass(frozen=True, kw_only=True)
class Threshold(Method[ThresholdFit]):
    """The method behind `threshold`; the fields are its options."""

    candidates: CandidateOptions
    grid: ThresholdGrid
    criterion: Criterion
    variables: list[str | None]  # the names of the threshold variables; None for an array
    title = "Threshold Regression"

    def models(self, design: Design) -> list[Terms]:
        """The terms of each model whose threshold is to be searched for."""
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
        """Leave-one-out predictions, with the weights held and the thresholds found again."""
        used = np.flatnonzero(fit.regimes.weights > _NO_WEIGHT).tolist()
        heaviest_row = float(design.counts.max())
        is_avoiding = len(fit.outliers.rows) > 0 and self.grid.gamma == "estimate"

        def predict(train: Design, test: Design) -> Floats:
            outliers = GrossOutliers.of(train, fit.tau) if is_avoiding else NO_OUTLIERS
            chosen = ChosenThresholds.join(
                [self._refit(train, fit, m, heaviest_row, outliers) for m in used]
            )
            return replace(chosen.regimes(), weights=fit.regimes.weights[used]).apply(test)

        return refit_without_each(design, self.runner, predict)

    def _refit(
        self, train: Design, fit: ThresholdFit, m: int, heaviest_row: float, outliers: GrossOutliers
    ) -> ChosenThresholds:
        """Candidate m, fitted to `train`, which lacks one row.

        The lost row may leave no threshold admissible, and the least size of a regime is then
        relaxed. `heaviest_row` is the largest weight of a row, and so the most that was lost.
        """
        columns = train.columns(fit.models[m])
        variables = self.grid.sort_each(train)
        if self.grid.gamma == "average":  # its threshold is a part of the candidate
            split_on = fit.regimes.variable[m]
            fixed = replace(self.grid, gamma=fit.regimes.gamma[m])
            # Empty every variable's thresholds, and then give one variable the candidate's own.
            variables = [each.admissible(np.inf) for each in variables]
            variables[split_on] = fixed.sort(threshold_variables(train)[:, split_on], train.counts)
        search = ThresholdSearch(train, fit.tau, columns)
        # Relax a regime's minimum size only as far as needed: not at all, by one row, or wholly.
        for slack in (0, heaviest_row, np.inf):
            allowed = [each.admissible(self.grid.min_rows(columns) - slack) for each in variables]
            chosen = search.run(allowed, outliers) or search.run(allowed, NO_OUTLIERS)
            if chosen is not None:
                return chosen
        raise DataError("A regime has a single row, which cannot be left out.")


@dataclass(frozen=True, kw_only=True)
class TAR(Threshold, SeriesMethod[ThresholdFit]):
    """The method behind `tar`: the terms are the series' lags, and the candidates its orders."""

    lagged: LaggedSeries  # the series, from which the design at each horizon is made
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
        """Forecast the rows at `steps` from the responses `horizon` steps before them.

        A mean beyond one step is simulated. A row whose lags have a gap gets NaN.
        """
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
        """The forecast means at 1 to `steps` steps, from paths with resampled residuals.

        `past` is (1, depth): the latest values of the series, the most recent first.
        """
        lags = self.lagged.lags
        limits.require_memory(
            _PATH_COPIES * paths * lags.depth * limits.FLOAT, f"{paths:,} paths", "Lower paths."
        )
        random = self.runner.random()
        resid = self.resid(design, fit)
        errors = resid - np.average(resid, weights=design.weights)
        probabilities = design.weights / design.weights.sum()
        means = []
        for _ in self.runner.track(range(steps), steps, "horizons"):
            checkpoint()
            # The mean of the paths' conditional means has less noise than that of their values.
            expected = fit.rule.apply(lags.rows(past))
            means.append(float(expected.mean()))
            drawn = expected + random.choice(errors, paths, p=probabilities)
            past = np.column_stack([drawn, np.broadcast_to(past, (paths, lags.depth))[:, :-1]])
        return means
