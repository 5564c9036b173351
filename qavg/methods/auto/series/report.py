"""The tables with which a fit of ``auto(series=True)`` describes itself.

They are about the forecast one step ahead, whose candidates are shown in groups, such as all those
that repeat the last cycle. The centre is the families' mean, with weights w from each series' own
errors, and the pooled regression adds b times each candidate's deviation from it. So a candidate
has the weight ``(1 - sum(b)) * w + b``.
"""

import numpy as np
import pandas as pd

from qavg.core import violations
from qavg.core.arrays import Floats, Mask
from qavg.core.loss import mean_loss
from qavg.methods.auto.series.pooled.candidates import candidate_groups
from qavg.methods.auto.series.pooled.regressions import GROSS
from qavg.methods.auto.series.pooled.subsets import mean_coef
from qavg.methods.auto.series.training import Training

INTERMITTENT = "intermittent demand"
SUBSETS = "subsets"
_SEASON_SHOWS = 0.2  # a profile counts as found if it is this large, beside the errors


def group_weights(training: Training, taus: list[float]) -> pd.Series:
    """The weight of each group, as a mean over the series. A negative one counts as 0."""
    fitted = training.fitted
    horizon = training.horizon(taus, 1)
    is_intermittent = fitted.local.is_intermittent
    weights = pd.Series(dtype=float)
    if not is_intermittent.all():
        groups = candidate_groups(fitted.seasons)
        coef = horizon.ordinary.candidate_coef[: len(groups)]
        own = fitted.family_weights()[~is_intermittent].mean(axis=0).ravel()
        each = coef + (1 - coef.sum()) * np.pad(own, (0, len(groups) - len(own)))
        weights = pd.Series(each).groupby(groups, sort=False).sum().clip(lower=0)
        weights *= (1 - horizon.subsets.weight) * (1 - is_intermittent.mean()) / weights.sum()
    if horizon.subsets.weight:
        weights[SUBSETS] = horizon.subsets.weight
    if is_intermittent.any():
        weights[INTERMITTENT] = is_intermittent.mean()
    return weights


def group_scores(training: Training, taus: list[float], place: int) -> pd.DataFrame:
    """The `cv_loss` and `violation_rate` of each group alone, from the earlier origins.

    A group's forecast is the mean of its candidates, with the quantile of the errors that all
    share. With many series, the loss is in units of each forecast's expected error, or
    for intermittent demand of its typical change.
    """
    tau = taus[place]
    horizon = training.horizon(taus, 1)
    situation, y, weights = training.pool.outcomes(1)
    is_many = len(training.fitted) > 1
    scores = {}

    def add(name: str, forecasts: Floats, which: Mask, unit: Floats) -> None:
        errors = y[which] - forecasts
        if is_many:
            errors = np.clip(errors / unit, -GROSS, GROSS)
        loss = mean_loss(errors, tau, weights[which])
        scores[name] = [float(loss), violations.rate(y[which], forecasts, tau, weights[which])]

    is_ordinary = (weights > 0) & ~situation.is_intermittent
    if is_ordinary.any():
        rows = situation.standardised(is_ordinary)
        shared = rows.centre + rows.scale * horizon.ordinary.around_centre(rows)[place]
        candidates = situation.candidates
        deviations = np.hstack([candidates.families, candidates.others]) * situation.unit[:, None]
        groups = np.array(candidate_groups(training.fitted.seasons))
        unit = np.where(rows.scale > 0, rows.scale, situation.unit[is_ordinary])
        for name in dict.fromkeys(groups.tolist()):
            deviation = deviations[is_ordinary][:, groups == name].mean(axis=1)
            add(name, shared + deviation, is_ordinary, unit)
    is_intermittent = (weights > 0) & situation.is_intermittent
    if is_intermittent.any():
        hurdle = situation.hurdle(is_intermittent)
        unit = situation.unit[is_intermittent]
        add(INTERMITTENT, unit * hurdle.size * hurdle.quantile(tau), is_intermittent, unit)
    if horizon.subsets.weight:
        has_outcome = weights > 0
        forecasts = _earlier_subset_averages(training, tau)[has_outcome]
        add(SUBSETS, forecasts, has_outcome, situation.unit[has_outcome])
    return pd.DataFrame(scores, ["cv_loss", "violation_rate"], dtype=float).T


def _earlier_subset_averages(training: Training, tau: float) -> Floats:
    """A lone series' forecasts from the pool's origins, by fits to the rows before their blocks."""
    pool = training.pool
    long = pool.long
    X = np.column_stack([np.ones(len(long.y)), long.X])
    last_fitted = pool.local.last_fitted[pool.origins.series]
    forecasts = np.zeros(len(last_fitted))
    for tick in np.unique(last_fitted):
        past = long.take(long.ticks <= tick)
        in_block = last_fitted == tick
        forecasts[in_block] = X[pool.rows[in_block] + 1] @ mean_coef(past, tau)
    return forecasts


def season_shares(training: Training) -> pd.Series:
    """For each season that was looked for, by its period, the share of the series that have it."""
    local = training.fitted.local
    seasons = training.fitted.seasons
    # Among many series, each has some trace of the common profile, which does not count.
    errors = training.fitted.mean_errors() * (len(training.fitted) > 1)
    is_found = [
        local.profiles[..., part].std(axis=2).max(axis=1) > _SEASON_SHOWS * errors
        for part in seasons.parts()
    ]
    if is_found:
        is_found[0] |= local.trading.is_closed.any(axis=1)
    shares = [each.mean() for each in is_found]
    periods = pd.Index(seasons.periods, dtype=float, name="period")
    return pd.Series(shares, periods, dtype=float, name="share")
