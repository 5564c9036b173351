"""Engle and Manganelli (2004), CAViaR: Conditional Autoregressive Value at Risk.

    q[t] = decay * q[t - 1] + x[t] @ g + news[t - 1] @ b

Here q is the quantile, x has the formula's p columns, and the news is abs(y), or the pair max(y, 0)
and max(-y, 0). In a shape, "news" is the number of those: 1 or 2. `horizon` is the lag of the news,
which is above 1 only in a forecast of several steps.

The paper searches all coefficients at once, from many random starts. But at a given decay the model
unrolls into a linear quantile regression on discounted sums of x and of the news (see `recursion`),
so only the decay needs a search.

Start at `conditional_autoregression`. `DecayProfile` solves the regression at each decay, and
searches for the decay with the least check loss.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qavg.core.arrays import Floats, Mask
from qavg.core.loss import EQUAL_LOSSES, first_argmin, gross_loss, row_loss
from qavg.core.parallel.tasks import checkpoint
from qavg.core.types import Decay, NewsModel, RecursionErrors
from qavg.data.design.design import Design
from qavg.ensemble.folds import LeftOut
from qavg.ensemble.rolling_origin import origin_folds, origins
from qavg.ensemble.weights import weights_by_loss, without_tiny_weights
from qavg.methods.caviar.constraint import TailConstraint, is_short
from qavg.methods.caviar.recursion import Recursions, UnrolledRegression
from qavg.model.method import Fit
from qavg.model.series import RecursiveMethod
from qavg.solver.fit import Route, fit
from qavg.solver.simplex.solve import NO_HINT

_SHARPNESS = 2.0  # see `_decay_weights`

# With a decay nearer 1, the discounted sums wander like trends, fit the sample by chance, and
# forecast wildly.
_LARGEST_DECAY = 0.99
# Evenly spaced in the logarithm of the memory, 1 / (1 - decay).
DECAY_GRID = 1 - np.geomspace(1, 1 - _LARGEST_DECAY, 50)

_LOCAL_MINIMA = 4  # the profile may have several, and this many of the lowest are refined
_POINTS = 9  # in each round of refinement; the next round's grid is a quarter as wide
_ROUNDS_IN_EACH = 2  # around each of those minima
_ROUNDS_IN_BEST = 6  # further rounds around the best of them


def conditional_autoregression(design: Design, tau: float, caviar: "CAViaR") -> "CAViaRFit":
    """Minimise the check loss at the best decay or a given one, or average over the decays."""
    # At a given decay, the recursion unrolls into a linear quantile regression.
    unrolled = UnrolledRegression.of(design, tau, caviar.model, caviar.horizon)
    profile = DecayProfile(unrolled, tau, design.weights)

    # Beyond the paper: a quantile must not come out on the other side of the median. A short sample
    # is always constrained, and a longer one only if its free fit crosses the median.
    if tau != 0.5:
        constraint = TailConstraint.of(design, unrolled, tau)
        is_constrained = is_short(design, tau)
        if not is_constrained:
            decay = caviar.decay
            best = profile.best_on_grid() if isinstance(decay, str) else profile.at(decay)
            is_constrained = constraint.is_crossed(design.y - profile.resid(best), best.decay)
        if is_constrained:
            profile = DecayProfile(unrolled, tau, design.weights, constraint)

    # The decays, and a weight for each.
    weights = np.ones(1)
    if caviar.decay == "best":
        points = [profile.best()]
    elif caviar.decay == "average":
        weights = _decay_weights(profile, design, tau)
        points = [profile.at(decay) for decay in DECAY_GRID[weights > 0].tolist()]
    else:
        points = [profile.at(caviar.decay)]

    # The predictor: the weighted average of the recursions at those decays.
    decays = np.array([point.decay for point in points])
    coef = np.array([point.coef for point in points])
    rule = Recursions.through(
        design, decays, coef, weights[weights > 0], caviar.model, unrolled.start, caviar.horizon
    )
    solved = profile.solved()
    return CAViaRFit(
        tau=tau,
        rule=rule,
        kept=np.any([point.kept for point in points], axis=0),
        is_binding=any(point.is_binding for point in points),
        profile_decays=np.array([point.decay for point in solved]),
        profile_losses=np.array([point.loss for point in solved]),
    )


def _decay_weights(profile: "DecayProfile", design: Design, tau: float) -> Floats:
    """The weights of the grid's decays, proportional to ``loss ** (-2 n tau (1 - tau))``.

    This is a pseudo-posterior under a flat prior. The loss that gross outliers add at every decay
    is taken off first.
    """
    excess = gross_loss(profile.resid(profile.best_on_grid()), tau, design.weights)
    weights = weights_by_loss(
        profile.losses(DECAY_GRID) - excess, _SHARPNESS * design.size * tau * (1 - tau)
    )
    return without_tiny_weights(weights / weights.sum())


@dataclass(frozen=True, kw_only=True)
class CAViaRFit(Fit):
    """The fitted recursion at one quantile, and the profile of its loss over the decay."""

    tau: float
    rule: Recursions
    kept: Mask  # (p + news,): False for a column that depends on earlier ones
    is_binding: bool  # whether the `TailConstraint` keeps the fit from the least loss
    profile_decays: Floats  # the decays that were solved, rising
    profile_losses: Floats  # the least check loss at each of them


@dataclass(frozen=True, kw_only=True)
class CAViaR(RecursiveMethod[CAViaRFit]):
    """The method behind `caviar`; the fields are its options."""

    model: NewsModel
    se: RecursionErrors = "auto"
    decay: Decay
    title = "Conditional Autoregressive Value at Risk"

    def fit(self, design: Design, tau: float) -> CAViaRFit:
        return conditional_autoregression(design, tau, self)

    def left_out(self, design: Design, fit: CAViaRFit) -> LeftOut:
        """Forecast each of the later blocks of rows from a fit to the rows before it."""
        blocks = [self.fit(past, fit.tau).rule.along(ahead) for past, ahead in origins(design)]
        return LeftOut(origin_folds(design), np.concatenate(blocks))


class ProfilePoint(NamedTuple):
    """The exact fit at one decay."""

    decay: float
    loss: float
    coef: Floats  # (p + news,)
    kept: Mask  # False for a column that depends on earlier ones
    is_binding: bool  # whether the `TailConstraint` keeps the fit from the least loss


class DecayProfile:
    """The least check loss as a function of the decay, under a constraint if one is given.

    Each decay is solved once, and the simplex method starts from the basis of the previous
    solution.
    """

    def __init__(
        self,
        unrolled: UnrolledRegression,
        tau: float,
        weights: Floats,
        constraint: TailConstraint | None = None,
    ) -> None:
        self._unrolled = unrolled
        self._tau = tau
        self._weights = weights
        self._constraint = constraint
        self._basis = NO_HINT
        self._points: dict[float, ProfilePoint] = {}

    def at(self, decay: float) -> ProfilePoint:
        """The exact fit at this decay."""
        if decay not in self._points:
            checkpoint()
            X = self._unrolled.columns(decay)
            y = self._unrolled.y - self._unrolled.start_term(decay)
            route: Route = "simplex" if len(self._basis) else "auto"
            solution = fit(X, y, self._tau, self._weights, self._basis, route)
            self._basis = solution.basis
            coef = solution.coef
            resid = solution.resid
            is_binding = False
            if self._constraint is not None:
                coef, is_binding = self._constraint.solve(X, y, decay, solution.kept)
                resid = y - X @ coef
            self._points[decay] = ProfilePoint(
                decay=decay,
                loss=float(row_loss(resid, self._tau) @ self._weights),
                coef=self._unrolled.uncentred(coef),
                kept=solution.kept,
                is_binding=is_binding,
            )
        return self._points[decay]

    def resid(self, point: ProfilePoint) -> Floats:
        """The (n,) residuals of the fit at one decay."""
        unrolled = self._unrolled
        coef = point.coef.copy()
        # Undo `uncentred`: the regression's inputs are measured from their `origin`.
        coef[0] += point.coef @ unrolled.origin
        return unrolled.y - unrolled.start_term(point.decay) - unrolled.columns(point.decay) @ coef

    def losses(self, decays: Floats) -> Floats:
        return np.array([self.at(decay).loss for decay in decays.tolist()])

    def solved(self) -> list[ProfilePoint]:
        """The fits made so far, by rising decay."""
        return [self._points[decay] for decay in sorted(self._points)]

    def best_on_grid(self) -> ProfilePoint:
        """The fit with the least loss among the decays of `DECAY_GRID`."""
        return self.at(float(DECAY_GRID[first_argmin(self.losses(DECAY_GRID))]))

    def best(self) -> ProfilePoint:
        """Search the grid, refine its lowest local minima, and refine the best of those further."""
        losses = self.losses(DECAY_GRID)
        # Where the decay makes no difference, rounding must not make local minima.
        losses = np.maximum(losses, losses[first_argmin(losses)] * (1 + EQUAL_LOSSES))
        padded = np.pad(losses, 1, constant_values=np.inf)
        local_minima = np.flatnonzero((losses <= padded[:-2]) & (losses <= padded[2:]))
        lowest = np.sort(
            local_minima[np.argsort(losses[local_minima], kind="stable")[:_LOCAL_MINIMA]]
        )
        refined = [self._refine(DECAY_GRID, place, _ROUNDS_IN_EACH) for place in lowest]
        minima = np.array([self.at(float(decays[place])).loss for decays, place in refined])
        decays, place = self._refine(*refined[first_argmin(minima)], _ROUNDS_IN_BEST)
        return self.at(float(decays[place]))

    def _refine(self, decays: Floats, place: int, rounds: int) -> tuple[Floats, int]:
        """Zoom in on ``decays[place]``; return the last, finest grid and the index of its best."""
        for _ in range(rounds):
            around = decays[np.clip([place - 1, place, place + 1], 0, len(decays) - 1)]
            decays = np.unique(np.interp(np.linspace(0, 2, _POINTS), [0, 1, 2], around))
            place = first_argmin(self.losses(decays))
        return decays, place
