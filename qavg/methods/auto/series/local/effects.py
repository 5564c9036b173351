"""The effect of each predictor on each series.

`PredictorEffects.fit` averages dynamic regressions, which `solver.filters.regression` defines and
runs. The response and the predictors first lose any season and trend that the response has, so that
a predictor gets no credit for one that it merely shares. `CommonEffects` pools the series, which
gives the prior mean of those regressions, and so the effect in a series that has never seen the
predictor change.

Series are the rows of (s, t) arrays, with NaN where the response is not known. A predictor's
"reach" is its largest absolute value in a series, such as 1 for a dummy.
"""

from itertools import product
from typing import NamedTuple

import numpy as np

from qavg.core import limits
from qavg.core.arrays import LEAST_POSITIVE, Floats, Ints
from qavg.core.lazy_scipy import special
from qavg.core.stored import stored
from qavg.methods.auto.series.grid import Grid
from qavg.methods.auto.series.local.outliers import JUMP
from qavg.methods.auto.series.local.profiles import fit_profiles, without_seasons
from qavg.methods.auto.series.local.scales import Scaling
from qavg.methods.auto.series.local.seasons import Seasons
from qavg.methods.auto.series.local.trend import drift_of
from qavg.methods.auto.series.records import put, take
from qavg.methods.auto.series.rowwise import (
    centred_times,
    changes,
    row_means,
    row_quantiles,
    row_slopes,
)
from qavg.solver.filters.regression import (
    RegressionInput,
    RegressionModels,
    RegressionOutput,
    RegressionWorkspace,
    dynamic_effects,
)
from qavg.solver.jit.compile import floats

# The models' variances, relative to that of the noise. The level is fixed, drifts, or is a random
# walk. A predictor's standard deviation moves the response a little, fairly or much; and that
# effect is fixed or changes.
_LEVEL_STEPS = (0.001, 0.05, 3.0)
_COEF_VARIANCES = ((0.003, 0.0), (0.1, 0.0), (0.1, 0.002), (30.0, 0.0), (30.0, 0.01))
# On logs. Beyond this rise a factor grows in a straight line, so that an odd predictor cannot blow
# it up; and it stops at this fall.
_LARGEST_RISE = 1.5
_LARGEST_FALL = 5.0
_TEMPERING = 0.5  # the power of the likelihood in a model's weight
# A response is cut down if it lies so many times the range between these quantiles beyond them.
_BEYOND_BULK = 20
_BULK = (0.03, 0.97)
_FEWEST_FOR_TREND = 12  # rows
_FEWEST_CYCLES = 3  # with fewer, taking out each phase's mean would leave too little
_LEAST_WEIGHT = 1e-6  # of a row, relative to the mean; a row with less is passed over
_ROUNDING = 1e-12  # a standard deviation under this share of the reach is none


@stored("common effects")
class CommonEffects(NamedTuple):
    """The effects of p predictors that the series share."""

    coef: Floats  # (p,): of a change by the predictor's reach, as a share of the series' size
    reach: Floats  # (p,): the usual one, for a series in which the predictor is always 0

    @staticmethod
    def fit(y: Floats, grid: Grid, seasons: Seasons, sizes: Floats) -> "CommonEffects":
        """One least squares fit to the changes of all series, whose (s,) `sizes` are positive.

        Each coefficient is multiplied by 1 - 1 / t ** 2, or by 0 if its t statistic is under 1.
        """
        if not grid.X.shape[2]:
            return CommonEffects(coef=np.zeros(0), reach=np.zeros(0))
        scaling = Scaling.of(y)
        variables = AdjustedVariables.of(scaling.values(y), grid.X, grid.clock, seasons)
        reach = np.where(variables.reach > 0, variables.reach, np.nan)
        moves = changes(variables.y)
        is_used = ~np.isnan(moves)
        columns = np.where(np.isnan(y)[..., None], np.nan, variables.X)
        X = np.stack([changes(column) for column in columns.transpose(2, 0, 1)], axis=-1)
        X = (X * np.nan_to_num((sizes / scaling.unit)[:, None] / reach)[:, None])[is_used]

        # The second fit has the first one's gross errors cut down.
        inverse = np.linalg.pinv(X.T @ X, hermitian=True)
        fitted = X @ (inverse @ (X.T @ moves[is_used]))
        resid = np.clip(moves[is_used] - fitted, -JUMP, JUMP)
        coef = inverse @ (X.T @ (fitted + resid))
        variances = np.diag(inverse) * (resid @ resid) / max(len(resid) - len(coef), 1)
        shares = 1 - variances / np.maximum(coef**2, variances + LEAST_POSITIVE)
        usual_reach = row_quantiles(reach.T, 0.5)
        return CommonEffects(coef=coef * shares, reach=np.where(usual_reach > 0, usual_reach, 1.0))


@stored("predictor effects")
class PredictorEffects(NamedTuple):
    """p predictors in each of s series."""

    coef: Floats  # (s, p): in the units of the response and the predictor
    means: Floats  # (s, p)
    deviations: Floats  # (s, p): the standard deviations; infinite for a constant
    # (s,): 0 if the effects are added to the response. Otherwise they multiply it, and `coef` is
    # their slope where the response has this value.
    relative_to: Floats

    @staticmethod
    def fit(
        y: Floats, grid: Grid, seasons: Seasons, common: CommonEffects, sizes: Floats
    ) -> "PredictorEffects":
        """The effects: added to the response y, or a factor of it if that is the likelier."""
        if not grid.X.shape[2]:
            none = np.zeros((len(y), 0))
            return PredictorEffects(none, none, none, relative_to=np.zeros(len(y)))
        scaling = Scaling.of(y)
        variables = AdjustedVariables.of(scaling.values(y), grid.X, grid.clock, seasons)
        reach = np.where(variables.reach > 0, variables.reach, common.reach)
        prior = np.outer(sizes, common.coef) / reach
        effects, if_added = _regressions(variables, grid.weights, scaling.unit, prior)

        has_logs = ~(y * np.sign(scaling.median)[:, None] <= 0).any(axis=1) & (scaling.median != 0)
        if not has_logs.any():
            return effects
        median, unit = take(scaling, has_logs)
        grid = take(grid, has_logs)
        logs = np.log(y[has_logs] / median[:, None])
        variables = AdjustedVariables.of(
            logs * (median / unit)[:, None], grid.X, grid.clock, seasons
        )
        factors, if_factors = _regressions(variables, grid.weights, unit, prior[has_logs])
        # The Jacobian makes the two likelihoods comparable. Neither scores the first observation.
        used = np.where(_relative_weights(logs, grid.weights) > 0, logs, np.nan)
        jacobian = -np.where(np.isnan(changes(used)), 0.0, used).sum(axis=1)
        is_likelier = if_factors + jacobian > if_added[has_logs]
        factors = take(factors._replace(relative_to=median), is_likelier)
        put(effects, np.flatnonzero(has_logs)[is_likelier], factors)
        return effects

    def at(self, series: Ints, X: Floats) -> tuple[Floats, Floats]:
        """What the predictors add to the response, and the factor by which they multiply it.

        X has one more axis than `series`, which broadcasts against the others.
        """
        linear = ((X - self.means[series]) * self.coef[series]).sum(axis=-1)
        base = self.relative_to[series]
        logs = linear / np.where(base == 0, np.inf, base)
        bounded = np.clip(logs, -_LARGEST_FALL, _LARGEST_RISE)
        factor = np.exp(bounded) * (1 + np.maximum(logs - _LARGEST_RISE, 0))
        return np.where(base == 0, linear, 0.0), factor

    def removed_from(self, y: Floats, X: Floats) -> Floats:
        """The (s, t) responses as they would be with the (s, t, p) predictors at their means."""
        added, factor = self.at(np.arange(len(y))[:, None], X)
        return np.asarray((y - added) / factor)


class AdjustedVariables(NamedTuple):
    """The response and the predictors of s series, without their means, seasons and trends."""

    y: Floats  # (s, t): in typical changes; NaN where it is not known
    X: Floats  # (s, t, p): in their own units; 0 where y is NaN
    means: Floats  # (s, p)
    deviations: Floats  # (s, p): as in `PredictorEffects`, before the seasons were taken out
    reach: Floats  # (s, p)

    @staticmethod
    def of(values: Floats, X: Floats, clock: Ints, seasons: Seasons) -> "AdjustedVariables":
        """`values` is the response less its median, in typical changes."""
        count, periods, predictors = X.shape
        low, high = (row_quantiles(values, tau)[:, None] for tau in _BULK)
        margin = _BEYOND_BULK * np.maximum(high - low, 1)
        values = np.clip(values, low - margin, high + margin)
        columns = np.where(np.isnan(values)[:, None], np.nan, X.transpose(0, 2, 1))
        means = row_means(columns)
        reach = np.nan_to_num(np.abs(columns)).max(axis=2)
        columns -= means[..., None]
        deviations = np.sqrt(row_means(columns**2))
        deviations[deviations <= _ROUNDING * reach] = np.inf

        no_common = np.zeros((count, sum(seasons.phase_counts)))
        rows = (~np.isnan(values)).sum(axis=1, keepdims=True)
        has_season = fit_profiles(values, clock, seasons, no_common).degrees > 0
        has_season &= rows >= _FEWEST_CYCLES * np.array(seasons.periods)
        stacked = np.concatenate([values[:, None], columns], axis=1).reshape(-1, periods)
        repeated = np.repeat(np.arange(count), 1 + predictors)
        adjusted = without_seasons(stacked, clock[repeated], seasons, has_season[repeated])
        has_trend = (drift_of(adjusted[:: 1 + predictors]) != 0) & (rows[:, 0] >= _FEWEST_FOR_TREND)
        adjusted = adjusted - (has_trend[repeated] * row_slopes(adjusted))[:, None] * centred_times(
            adjusted
        )
        adjusted = adjusted.reshape(count, 1 + predictors, periods)
        return AdjustedVariables(
            y=adjusted[:, 0],
            X=np.nan_to_num(adjusted[:, 1:].transpose(0, 2, 1)),
            means=means,
            deviations=deviations,
            reach=reach,
        )


def _regressions(
    variables: AdjustedVariables, weights: Floats, unit: Floats, prior: Floats
) -> tuple[PredictorEffects, Floats]:
    """Estimate additive effects, and give each series' log likelihood under its best model.

    `unit` is each series' (s,) typical change. `prior` is (s, p), in the units of the response and
    the predictors.
    """
    count, _, predictors = variables.X.shape
    limits.require_memory(
        predictors**2 * limits.FLOAT, f"The effects of {predictors:,} predictors", "Use fewer."
    )
    level_steps, coef_variances = zip(*product(_LEVEL_STEPS, _COEF_VARIANCES), strict=True)
    coef_start, coef_step = np.transpose(coef_variances)
    models = RegressionModels(floats(level_steps), floats(coef_start), floats(coef_step))

    relative_weights = _relative_weights(variables.y, weights)
    varies = np.isfinite(variables.deviations)
    per_deviation = np.where(varies, variables.deviations, 1.0) / unit[:, None]
    given = RegressionInput(
        y=floats(np.nan_to_num(variables.y)),
        X=floats(variables.X / variables.deviations[:, None]),
        weights=floats(relative_weights),
        is_known=np.ascontiguousarray(relative_weights > 0),
        prior=floats(prior * per_deviation),
    )
    output = RegressionOutput(
        coef=np.zeros((count, len(level_steps), predictors)),
        log_likelihood=np.zeros((count, len(level_steps))),
    )
    width = 1 + predictors
    work = RegressionWorkspace(
        mean=np.zeros(width),
        covariance=np.zeros((width, width)),
        x=np.zeros(width),
        gain=np.zeros(width),
    )
    dynamic_effects(models, given, output, work)
    shares = special.softmax(_TEMPERING * output.log_likelihood, axis=1)
    coef = np.einsum("sm,smp->sp", shares, output.coef) / per_deviation
    effects = PredictorEffects(coef, variables.means, variables.deviations, np.zeros(count))
    return effects, output.log_likelihood.max(axis=1)


def _relative_weights(y: Floats, weights: Floats) -> Floats:
    """The (s, t) weights over their mean in each series; 0 for a row that is passed over."""
    known = np.where(np.isnan(y), np.nan, weights)
    relative = known / (row_means(known)[:, None] + LEAST_POSITIVE)
    return np.where(relative > _LEAST_WEIGHT, relative, 0.0)
