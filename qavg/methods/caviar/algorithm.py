"""Engle and Manganelli (2004), CAViaR: Conditional Autoregressive Value at Risk.

The paper searches all coefficients at once, from many random starts. But at a given decay the
model is a linear quantile regression, so only the decay needs a search.
"""

from dataclasses import dataclass

import numpy as np

from qavg.core.arrays import Floats, Mask
from qavg.core.loss import gross_loss
from qavg.core.types import Decay, NewsModel, RecursionErrors
from qavg.data.design import Design
from qavg.ensemble.folds import LeftOut
from qavg.ensemble.origins import in_time_order, origins
from qavg.ensemble.stacking import odds_by_loss, without_slivers
from qavg.methods.caviar import bound
from qavg.methods.caviar.profile import GRID, DecayProfile
from qavg.methods.caviar.recursion import DecayFits, Recursions, UnrolledRegression
from qavg.results.method import Fit
from qavg.results.series import RecursiveMethod

_SHARPNESS = 2.0  # times n tau (1 - tau): about the power at which a ratio of losses is one of odds


def conditional_autoregression(design: Design, tau: float, caviar: "CAViaR") -> "CAViaRFit":
    unrolled = UnrolledRegression.of(design, tau, caviar.model, caviar.horizon)
    profile = DecayProfile(unrolled, tau, design.weights)

    # Beyond the paper: a quantile must not come out on the other side of the median.
    if tau != 0.5:
        limit = bound.TailConstraint.of(design, unrolled, tau)
        is_bounded = bound.is_short(design, tau)
        if not is_bounded:
            best = profile.on_grid() if isinstance(caviar.decay, str) else profile.at(caviar.decay)
            is_bounded = limit.is_crossed(design.y - profile.resid(best), best.decay)
        if is_bounded:
            profile = DecayProfile(unrolled, tau, design.weights, limit)

    # The decays, and a weight for each.
    weights = np.ones(1)
    if caviar.decay == "best":
        points = [profile.best()]
    elif caviar.decay == "average":
        weights = _decay_weights(profile, design, tau)
        points = [profile.at(decay) for decay in GRID[weights > 0].tolist()]
    else:
        points = [profile.at(caviar.decay)]

    candidates = DecayFits(
        decays=np.array([point.decay for point in points]),
        coef=np.array([point.coef for point in points]),
        weights=weights[weights > 0],
    )
    solved = profile.solved()
    return CAViaRFit(
        tau=tau,
        rule=Recursions.through(design, candidates, caviar.model, unrolled.start, caviar.horizon),
        kept=np.any([point.kept for point in points], axis=0),
        is_held=any(point.is_held for point in points),
        tried=np.array([point.decay for point in solved]),
        losses=np.array([point.loss for point in solved]),
    )


def _decay_weights(profile: DecayProfile, design: Design, tau: float) -> Floats:
    """A pseudo-posterior, with equal odds beforehand."""
    excess = gross_loss(profile.resid(profile.on_grid()), tau, design.weights)
    odds = odds_by_loss(profile.losses(GRID) - excess, _SHARPNESS * design.size * tau * (1 - tau))
    return without_slivers(odds / odds.sum())


@dataclass(frozen=True, kw_only=True)
class CAViaRFit(Fit):
    tau: float
    rule: Recursions
    kept: Mask  # of the columns and the news; False for one that depends on earlier ones
    is_held: bool  # whether the bound on a tail keeps it from the least loss
    tried: Floats  # the decays that were solved, rising
    losses: Floats  # at each of them


@dataclass(frozen=True, kw_only=True)
class CAViaR(RecursiveMethod[CAViaRFit]):
    model: NewsModel
    se: RecursionErrors = "auto"
    decay: Decay
    title = "Conditional Autoregressive Value at Risk"

    def fit(self, design: Design, tau: float) -> CAViaRFit:
        return conditional_autoregression(design, tau, self)

    def left_out(self, design: Design, fit: CAViaRFit) -> LeftOut:
        blocks = [self.fit(past, fit.tau).rule.along(ahead) for past, ahead in origins(design)]
        return LeftOut(in_time_order(design), np.concatenate(blocks))
