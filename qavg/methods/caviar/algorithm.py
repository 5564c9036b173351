"""Engle and Manganelli (2004), CAViaR: Conditional Autoregressive Value at Risk.

The paper searches all coefficients at once, from many random starts. But at a given decay the
model is a linear quantile regression, so only the decay needs a search.

The least check loss at each decay, and the search for the best.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qavg.core.arrays import Floats, Mask
from qavg.core.loss import EQUAL_LOSSES, first_least, gross_loss, row_loss
from qavg.core.parallel.tasks import checkpoint
from qavg.core.types import Decay, NewsModel, RecursionErrors
from qavg.data.design.design import Design
from qavg.ensemble.folds import LeftOut
from qavg.ensemble.rolling_origin import in_time_order, origins
from qavg.ensemble.weights import weights_by_loss, without_slivers
from qavg.methods.caviar import constraint
from qavg.methods.caviar.constraint import TailConstraint
from qavg.methods.caviar.recursion import DecayFits, Recursions, UnrolledRegression
from qavg.model.method import Fit
from qavg.model.series import RecursiveMethod
from qavg.solver.fit import Route, fit
from qavg.solver.simplex.solve import NO_HINT

_SHARPNESS = 2.0  # times n tau (1 - tau): about the power at which a ratio of losses is one of odds

# Nearer 1, the sums wander like trends, fit the sample by chance, and forecast wildly.
_LARGEST_DECAY = 0.99
# Even in the logarithm of the memory, 1 / (1 - decay).
GRID = 1 - np.geomspace(1, 1 - _LARGEST_DECAY, 50)

_VALLEYS = 4  # the profile may have several, and so many of the deepest are searched
_POINTS = 9  # across a valley, in each round; the next round is a quarter as wide
_ROUNDS_IN_EACH = 2
_ROUNDS_IN_BEST = 6


def conditional_autoregression(design: Design, tau: float, caviar: "CAViaR") -> "CAViaRFit":
    unrolled = UnrolledRegression.of(design, tau, caviar.model, caviar.horizon)
    profile = DecayProfile(unrolled, tau, design.weights)

    # Beyond the paper: a quantile must not come out on the other side of the median.
    if tau != 0.5:
        limit = constraint.TailConstraint.of(design, unrolled, tau)
        is_bounded = constraint.is_short(design, tau)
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


def _decay_weights(profile: "DecayProfile", design: Design, tau: float) -> Floats:
    """A pseudo-posterior, with equal odds beforehand."""
    excess = gross_loss(profile.resid(profile.on_grid()), tau, design.weights)
    odds = weights_by_loss(
        profile.losses(GRID) - excess, _SHARPNESS * design.size * tau * (1 - tau)
    )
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


class ProfilePoint(NamedTuple):
    """The exact fit at one decay."""

    decay: float
    loss: float
    coef: Floats
    kept: Mask  # False for a column that depends on earlier ones
    is_held: bool  # whether a bound keeps it from the least loss


class DecayProfile:
    """Solves each decay once, from the basis of the last."""

    def __init__(
        self,
        unrolled: UnrolledRegression,
        tau: float,
        weights: Floats,
        bound: TailConstraint | None = None,
    ) -> None:
        self._unrolled = unrolled
        self._tau = tau
        self._weights = weights
        self._bound = bound
        self._basis = NO_HINT
        self._points: dict[float, ProfilePoint] = {}

    def at(self, decay: float) -> ProfilePoint:
        if decay not in self._points:
            checkpoint()
            X = self._unrolled.columns(decay)
            y = self._unrolled.y - self._unrolled.from_start(decay)
            route: Route = "simplex" if len(self._basis) else "auto"
            solution = fit(X, y, self._tau, self._weights, self._basis, route)
            self._basis = solution.basis
            coef = solution.coef
            resid = solution.resid
            is_held = False
            if self._bound is not None:
                coef, is_held = self._bound.solve(X, y, decay, solution.kept)
                resid = y - X @ coef
            self._points[decay] = ProfilePoint(
                decay=decay,
                loss=float(row_loss(resid, self._tau) @ self._weights),
                coef=self._unrolled.as_given(coef),
                kept=solution.kept,
                is_held=is_held,
            )
        return self._points[decay]

    def resid(self, point: ProfilePoint) -> Floats:
        unrolled = self._unrolled
        coef = point.coef.copy()
        coef[0] += point.coef @ unrolled.origin
        return unrolled.y - unrolled.from_start(point.decay) - unrolled.columns(point.decay) @ coef

    def losses(self, decays: Floats) -> Floats:
        return np.array([self.at(decay).loss for decay in decays.tolist()])

    def solved(self) -> list[ProfilePoint]:
        """By rising decay."""
        return [self._points[decay] for decay in sorted(self._points)]

    def on_grid(self) -> ProfilePoint:
        """The best of the grid's decays."""
        return self.at(float(GRID[first_least(self.losses(GRID))]))

    def best(self) -> ProfilePoint:
        """Search the grid, then its deepest valleys, and then the best of those more finely."""
        losses = self.losses(GRID)
        # Where the decay makes no difference, rounding must not make valleys.
        losses = np.maximum(losses, losses[first_least(losses)] * (1 + EQUAL_LOSSES))
        walled = np.pad(losses, 1, constant_values=np.inf)
        valleys = np.flatnonzero((losses <= walled[:-2]) & (losses <= walled[2:]))
        deepest = np.sort(valleys[np.argsort(losses[valleys], kind="stable")[:_VALLEYS]])
        narrowed = [self._narrowed(GRID, place, _ROUNDS_IN_EACH) for place in deepest]
        floors = np.array([self.at(float(decays[place])).loss for decays, place in narrowed])
        decays, place = self._narrowed(*narrowed[first_least(floors)], _ROUNDS_IN_BEST)
        return self.at(float(decays[place]))

    def _narrowed(self, decays: Floats, place: int, rounds: int) -> tuple[Floats, int]:
        """A finer grid about one of the decays, and the place of its best."""
        for _ in range(rounds):
            around = decays[np.clip([place - 1, place, place + 1], 0, len(decays) - 1)]
            decays = np.unique(np.interp(np.linspace(0, 2, _POINTS), [0, 1, 2], around))
            place = first_least(self.losses(decays))
        return decays, place
