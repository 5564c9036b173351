"""What `hinges` and `auto` found at one quantile, and its left-out forecasts.

Direct forecasts of a quantile, mixed with forecasts that reach it from the centre.

A tail has few rows to fit on. But if the response is a centre plus a scale times noise, all rows
tell of those two, and the tail has only to give one number. Left-out loss decides how far to
believe that.

Responses that a wide gap parts from all the others.

A plain quantile regression ignores how far out they are. But a search can find a hinge on which one
of them has all the leverage, and a single such regression would ruin the average.
"""

from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, TypeAlias

import numpy as np

from qavg.core.arrays import Floats, Ints
from qavg.core.lazy import lazy
from qavg.core.loss import row_loss, without_outliers
from qavg.data.design.design import Design
from qavg.data.matrix import Matrix
from qavg.ensemble.folds import FEW_FOLDS, FoldRows, Folds, LeftOut
from qavg.ensemble.rolling_origin import forward_folds, forward_splits
from qavg.ensemble.shuffle import FEWEST_BLOCKS, block_splits, shuffle, without_copies
from qavg.exceptions import DataError, FormulaError
from qavg.methods.hinges.bagging import BaggingSample, SearchSettings, SizeScores, bagged
from qavg.methods.hinges.blend import (
    BORROWED,
    Blend,
    BlendWeights,
    ForecastParts,
    OutOfBag,
    ResponseBounds,
    ValidationData,
)
from qavg.model.joint import JointComponent, nearest_planes
from qavg.model.method import JointFit, JointMethod
from qavg.model.model import AnyMethod

Linear: TypeAlias = dict[str, AnyMethod]  # other direct forecasts, each a `Plane`, by name

_SHUFFLE_STREAM = 0
_DIRECT = SearchSettings(stream=1, largest=150, bags=32, rows=12_000)
_SCALE = SearchSettings(stream=2, largest=12, bags=16, rows=6_000)
_SCALE_TAU = 0.7  # of the absolute residuals, where a quantile tells most of a normal scale
_LEAST_SCALE = 0.2  # of their mean

_OUTER = 0.1  # at most this share of the rows, at each end
_WIDE = 2  # a gap that is so many times the range of the responses before it
_NARROWED = 0.25  # what is left of it
_WORTH_FOLLOWING = 0.1  # of the loss that lies in the gap


class CandidatePredictions(NamedTuple):
    """Left-out predictions."""

    each: list[LeftOut]  # by method
    mixed: LeftOut


@dataclass(frozen=True, kw_only=True)
class ValidationRows:
    """The m rows that have left-out forecasts, in random order."""

    rows: Ints  # (m,): of the design
    places: Ints  # (n,): for each row of the design, its own or its copy's among them; -1 for none
    blocks: Ints
    unseen: OutOfBag

    def among(self, kept: Ints, stand_in: Ints) -> "ValidationRows":
        """For a design of which `without_copies` kept these rows."""
        return replace(self, rows=kept[self.rows], places=self.places[stand_in])


@dataclass(frozen=True, kw_only=True)
class HingesFit(JointFit):
    blend: Blend  # before any sorting of quantiles
    place: int  # among its quantiles
    names: list[str]  # of the forecasts that are mixed
    sizes: SizeScores
    judged: ValidationRows
    contest: ValidationData  # on those rows, with y as it was fitted
    left_out: ForecastParts  # of those rows
    pulled_in: int = 0  # outlying responses

    @property
    def mixture(self) -> BlendWeights:
        return self.blend.mixtures[self.place]

    @lazy
    def forward(self) -> list[CandidatePredictions]:
        """Holds the predictions in time order of dated rows, once they are made."""
        return []

    @lazy
    def tried(self) -> CandidatePredictions:
        """Each tenth of the rows gets the mixture that the others would choose."""
        judged = self.judged
        bounds = self.blend.bounds
        each = np.empty((len(self.names), len(judged.rows)))
        mixed = np.empty(len(judged.rows))
        for train, test in block_splits(judged.blocks, FEW_FOLDS):
            mixture = BlendWeights.of(self.left_out.take(train), self.contest.take(train), bounds)
            each[:, test] = mixture.forecasts(self.left_out.take(test), bounds)
            mixed[test] = mixture.apply(self.left_out.take(test), bounds)

        rows = np.flatnonzero(judged.places >= 0)
        places = judged.places[rows]
        fewest = int((~judged.unseen.by_direct).sum(axis=1).min())
        folds = Folds(
            n=len(judged.places), rows=rows, splits=None, fewest=fewest, label="out of bag"
        )
        return CandidatePredictions(
            each=[LeftOut(folds, own[places]) for own in each], mixed=LeftOut(folds, mixed[places])
        )


def blend(design: Design, taus: list[float], method: "Hinges") -> list[HingesFit]:
    runner = method.runner
    order, blocks = shuffle(design, runner.random(_SHUFFLE_STREAM))
    shuffled = replace(design.take(order), counted=False)
    sample = BaggingSample(shuffled.matrix, shuffled.y, shuffled.counts, blocks)
    bounds = ResponseBounds.of(sample.y)

    # The direct forecasts, at each quantile and at the median.
    levels, places = np.unique([*taus, 0.5], return_inverse=True)
    bent = bagged(sample, levels.tolist(), _DIRECT, runner)
    linear = method.linear(shuffled, blocks)
    planes = _fit_linear(shuffled, levels.tolist(), linear)
    direct = bounds.clip(np.concatenate([[bent.left_out], planes.left_out]))[:, places]
    known = np.flatnonzero(~np.isnan(direct).any(axis=(0, 1)))  # some fixed effects may not be
    _require_rows(len(known), "rows whose fixed effects other rows tell")
    direct = direct[:, :, known]
    matrix, y, weights, blocks = sample.take(known)

    # The centre is the best mixture of the medians, and the scale is fitted to what it leaves.
    names = [method.direct_name, *linear, *BORROWED]
    at_median = ValidationData(
        0.5, y, weights, prior_weight=np.array([method.prior_weight(name) for name in names])
    )
    centre_weights = at_median.shares(direct[:, -1])
    centre = centre_weights @ direct[:, -1]
    distance = np.abs(y - centre)
    distances = BaggingSample(matrix.beside(centre[:, None]), distance, weights, blocks)
    spread = bagged(distances, [_SCALE_TAU], _SCALE, runner)
    usual = float(np.average(without_outliers(distance[None])[0], weights=weights))
    least_scale = _LEAST_SCALE * usual or 1.0
    scale = np.maximum(spread.left_out[0], least_scale)

    # At each quantile, the best mixture of all.
    parts = [ForecastParts(direct[:, place], centre, scale) for place in range(len(taus))]
    contests = [at_median._replace(tau=tau) for tau in taus]
    mixtures = [BlendWeights.of(*each, bounds) for each in zip(parts, contests, strict=True)]
    joint = Blend(
        surface=replace(bent.surface, coefs=[coef[places] for coef in bent.surface.coefs]),
        planes=planes.coef[:, places],
        centre_weights=centre_weights,
        scale=spread.surface,
        least_scale=least_scale,
        mixtures=mixtures,
        bounds=bounds,
    )
    unseen = OutOfBag(by_direct=bent.unseen[:, known], by_scale=spread.unseen)
    joint = replace(joint, mixtures=_for_all_bags(joint, matrix, unseen, parts, contests))

    nearest = nearest_planes(design, joint.apply_all(design))
    among_judged = np.full(len(design), -1)
    among_judged[order[known]] = np.arange(len(known))
    judged = ValidationRows(
        rows=order[known],
        places=among_judged,
        blocks=blocks,
        unseen=unseen,
    )
    return [
        HingesFit(
            tau=tau,
            rule=JointComponent(joint=joint, place=place, coef=nearest[place]),
            blend=joint,
            place=place,
            names=names,
            sizes=bent.sizes[places[place]],
            judged=judged,
            contest=contests[place],
            left_out=parts[place],
        )
        for place, tau in enumerate(taus)
    ]


def _for_all_bags(
    joint: Blend,
    matrix: Matrix,
    unseen: OutOfBag,
    left_out: list[ForecastParts],
    contests: list[ValidationData],
) -> list[BlendWeights]:
    """The mixtures, shifted for new rows.

    Those get all the bags, and a left-out row only a few, whose noise pushes its quantiles outward.
    Halving the few shows by how much. The push is taken to fall with the root of their number.
    """
    to_all_bags = (1 - np.sqrt(unseen.by_direct.mean())) / (np.sqrt(2) - 1)
    halves = [joint.parts(matrix, unseen.half(parity)) for parity in (0, 1)]
    mixtures = []
    for place, (mixture, contest) in enumerate(zip(joint.mixtures, contests, strict=True)):
        mixed = mixture.apply(left_out[place], joint.bounds)
        one, other = (mixture.apply(half[place], joint.bounds) for half in halves)
        noise = np.array([one - other, other - one]) / 2
        push = contest.shift(mixed + noise) - contest.shift(np.array([mixed, mixed]))
        mixtures.append(mixture._replace(shift=mixture.shift - to_all_bags * push))
    return mixtures


class _LinearForecasts(NamedTuple):
    coef: Floats  # (methods, quantiles, p)
    left_out: Floats  # (methods, quantiles, n)


def _fit_linear(design: Design, taus: list[float], linear: Linear) -> _LinearForecasts:
    coef = np.empty((len(linear), len(taus), design.width))
    left_out = np.empty((len(linear), len(taus), len(design)))
    for row, method in enumerate(linear.values()):
        for place, tau in enumerate(taus):
            fit = method.fit(design, tau)
            coef[row, place] = fit.rule.coef
            left_out[row, place] = method.left_out(design, fit).by_row()
    return _LinearForecasts(coef, left_out)


def _require_rows(count: int, what: str) -> None:
    if count < FEWEST_BLOCKS:
        raise DataError(
            f"Judging forecasts by left-out rows needs at least {FEWEST_BLOCKS} {what}, but there "
            f"are {count}. Use more rows, or rq."
        )


def require_intercept(design: Design, user: str) -> None:
    if not design.intercept:
        raise FormulaError(
            f"{user} needs an intercept, since a hinge has no natural zero. Leave out "
            "intercept=False, and any '0 +' or '- 1' in the formula."
        )


@dataclass(frozen=True, kw_only=True)
class Hinges(JointMethod[HingesFit]):
    title = "Averaged Quantile Regressions on Hinges"
    direct_name: ClassVar[str] = "direct"

    def fit_together(self, design: Design, taus: list[float]) -> list[HingesFit]:
        """A row with copies is one row, with all their weight."""
        _require_rows(len(design), "rows")
        kept, stand_in = without_copies(design)
        weights = np.bincount(stand_in, design.weights).astype(float)
        distinct = replace(design.take(kept), weights=weights)
        if design.forgetting is not None:  # the copies may be of any age
            distinct = replace(distinct, forgetting=design.forgetting._replace(age_weights=weights))
        fits = self._guarded(distinct, taus)
        return [replace(fit, judged=fit.judged.among(kept, stand_in)) for fit in fits]

    def _guarded(self, design: Design, taus: list[float]) -> list[HingesFit]:
        """The `blend` with outlying responses pulled in, unless the quantile reaches them."""
        as_given = blend(design, taus, self)
        y = pulled_in(design.y)
        moved = design.y - y
        if not moved.any():
            return as_given

        def left_out_loss(fit: HingesFit) -> float:
            resid = design.y - fit.tried.mixed.by_row()
            return float(np.nan_to_num(row_loss(resid, fit.tau)) @ design.weights)

        fits = []
        guarded = blend(replace(design, response=y + design.offset), taus, self)
        for plain, safe in zip(as_given, guarded, strict=True):
            gain = left_out_loss(safe) - left_out_loss(plain)
            if is_worth_following(gain, moved, plain.tau, design.weights):
                fits.append(plain)
            else:
                fits.append(replace(safe, pulled_in=int(np.count_nonzero(moved))))
        return fits

    def linear(self, design: Design, blocks: Ints) -> Linear:
        """Direct forecasts to mix in besides. The rows and blocks are as `shuffle` has them."""
        return {}

    def prior_weight(self, name: str) -> float:
        """How much to favour a forecast where the rows say little."""
        return 1.0

    def left_out(self, design: Design, fit: HingesFit) -> LeftOut:
        return self.tried(design, fit).mixed

    def tried(self, design: Design, fit: HingesFit) -> CandidatePredictions:
        """Out of bag; but on dated rows, from whole fits to the earlier dates."""
        splits = forward_splits(design)
        if not splits:
            return fit.tried
        if not fit.forward:
            fit.forward.append(self._in_time_order(design, fit, splits))
        return fit.forward[0]

    def _in_time_order(
        self, design: Design, fit: HingesFit, splits: list[FoldRows]
    ) -> CandidatePredictions:
        """A method that an earlier fit has too few rows to try counts there as its mixture."""
        each = []
        mixed = []
        for train, test in splits:
            earlier = self.fit(design.take(train), fit.tau)
            blend = earlier.blend
            parts = blend.parts(design.matrix.take(test))[earlier.place]
            mixed.append(earlier.mixture.apply(parts, blend.bounds))
            own = dict(
                zip(earlier.names, earlier.mixture.forecasts(parts, blend.bounds), strict=True)
            )
            each.append([own.get(name, mixed[-1]) for name in fit.names])
        folds = forward_folds(design, splits)
        return CandidatePredictions(
            each=[LeftOut(folds, own) for own in np.hstack(each)],
            mixed=LeftOut(folds, np.concatenate(mixed)),
        )


def pulled_in(y: Floats) -> Floats:
    """With each of those moved to just beyond the others."""
    return np.clip(y, -_ceiling(-y), _ceiling(y))


def _ceiling(y: Floats) -> float:
    rising = np.sort(y)
    outer = max(int(_OUTER * len(y)), 1)
    edges = rising[-outer - 1 : -1]
    ranges = edges - rising[outer]
    is_wide = (rising[-outer:] - edges > _WIDE * ranges) & (ranges > 0)
    if not is_wide.any():
        return np.inf
    first = is_wide.argmax()
    return float(edges[first] + _NARROWED * ranges[first])


def is_worth_following(gain: float, moved: Floats, tau: float, weights: Floats) -> bool:
    """Whether the quantile itself crosses the gap, as for a rare group or far in a tail.

    `gain` is the left-out loss that a fit to the responses as given saves, in all. `moved` is how
    far each response lies beyond its pulled-in value.
    """
    return bool(gain > _WORTH_FOLLOWING * row_loss(moved, tau) @ weights)
