"""An average of forecasts that follow a series' level, its volatility and its predictors.

Few rows lie in a tail, and they rank forecasts badly. So the weights come from the loss at three
quantiles together, and serve for all. They leave their odds beforehand only on clear evidence.
"""

from dataclasses import dataclass

import numpy as np

from qavg.core.arrays import LEAST_POSITIVE, Floats, Mask
from qavg.core.deferred import special
from qavg.core.loss import effective_rows, mean_loss, without_outliers
from qavg.data.design import Design
from qavg.ensemble.folds import LeftOut
from qavg.ensemble.origins import in_time_order, origins
from qavg.ensemble.plane import nearest_planes
from qavg.ensemble.stacking import mix, without_slivers
from qavg.methods.auto.series.field import Candidate, CandidateSet
from qavg.methods.auto.series.members import CombinedForecast
from qavg.results.joint import JointComponent
from qavg.results.method import JointFit, JointMethod
from qavg.results.series import RecursiveMethod

_JUDGED_AT = (0.1, 0.5, 0.9)
_SHARPNESS = 0.25  # log odds fall by this, times the rows, times the squared log of a loss ratio
_EXACT_FIT = 1e-12  # a loss below this share of the responses' size is rounding


def follow_series(design: Design, taus: list[float], method: "AutoSeries") -> list["AutoSeriesFit"]:
    levels = sorted({*taus, *_JUDGED_AT})
    asked = [levels.index(tau) for tau in taus]
    judged = [levels.index(tau) for tau in _JUDGED_AT]
    field = CandidateSet.of(design, method.horizon, method.runner)
    folds = in_time_order(design)
    y = design.y[folds.rows]
    weights = design.weights[folds.rows]

    # Each block is forecast from the rows before it, and mixed as the blocks before it suggest.
    forecasts: list[Floats] = []  # (entrants, levels, rows) for each block
    log_odds = []
    for past, ahead in origins(design):
        entrants = field.fit(past, levels)
        log_odds.append(_log_odds(entrants, [block[:, judged] for block in forecasts], y, weights))
        forecasts.append(np.array([entrant.member.along(ahead) for entrant in entrants]))

    # The fit to all rows is mixed as all the blocks suggest.
    entrants = field.fit(design, levels)
    final = _log_odds(entrants, [block[:, judged] for block in forecasts], y, weights)
    shares = without_slivers(special.softmax(final))
    members = [entrant.member for entrant, share in zip(entrants, shares, strict=True) if share]
    joint = CombinedForecast(members=members, weights=shares[shares > 0])

    def left_out(among: Mask) -> Floats:
        """The (levels, rows) forecasts of a mixture of some entrants."""
        each = zip(log_odds, forecasts, strict=True)
        return np.hstack([mix(special.softmax(odds[among]), block[among]) for odds, block in each])

    families = np.array([entrant.family for entrant in entrants])
    names = list(dict.fromkeys(families.tolist()))
    by_family = np.array([left_out(families == name) for name in names])
    mixed = left_out(np.ones(len(entrants), bool))
    nearest = nearest_planes(design, joint.apply_all(design))
    return [
        AutoSeriesFit(
            tau=tau,
            rule=JointComponent(joint=joint, place=place, coef=nearest[place]),
            family_weights={name: float(shares[families == name].sum()) for name in names},
            by_family=[LeftOut(folds, own[place]) for own in by_family],
            mixed=LeftOut(folds, mixed[place]),
        )
        for tau, place in zip(taus, asked, strict=True)
    ]


def _log_odds(
    entrants: list[Candidate], blocks: list[Floats], y: Floats, weights: Floats
) -> Floats:
    """After the (entrants, quantiles, rows) forecasts of the first blocks of y.

    A ratio of losses counts as a t statistic would: a small one hardly, and a large one decisively.
    """
    beforehand = np.log([entrant.odds for entrant in entrants])
    rows = sum(block.shape[-1] for block in blocks)
    if not weights[:rows].any():
        return np.asarray(beforehand)
    forecasts = np.concatenate(blocks, axis=-1)
    loss = np.zeros(len(entrants))
    for place, tau in enumerate(_JUDGED_AT):
        loss += mean_loss(without_outliers(y[:rows] - forecasts[:, place]), tau, weights[:rows])
    loss = np.maximum(loss, _EXACT_FIT * np.abs(y[:rows]).max() + LEAST_POSITIVE)
    evidence = effective_rows(weights[:rows]) * np.log(loss / loss.min()) ** 2
    return np.asarray(beforehand - _SHARPNESS * evidence)


@dataclass(frozen=True, kw_only=True)
class AutoSeriesFit(JointFit):
    family_weights: dict[str, float]
    by_family: list[LeftOut]
    mixed: LeftOut


@dataclass(frozen=True, kw_only=True)
class AutoSeries(RecursiveMethod[AutoSeriesFit], JointMethod[AutoSeriesFit]):
    title = "Automatic Quantile Forecast of a Series"
    never_crosses = True

    def fit_together(self, design: Design, taus: list[float]) -> list[AutoSeriesFit]:
        return follow_series(design, taus, self)

    def left_out(self, design: Design, fit: AutoSeriesFit) -> LeftOut:
        return fit.mixed
