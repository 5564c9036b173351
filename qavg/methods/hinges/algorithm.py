"""The estimator of `hinges` and `auto`: direct forecasts, averaged with two from the median.

A tail has few rows to fit on. But if the response is a centre plus a scale times noise, all rows
help to estimate those two, and the tail has to supply only one number. Left-out loss decides how
much weight that model gets beside the forecasts fitted at the quantile itself.

A hinge is max(±(x - knot), 0). A "direct" forecast is fitted at the quantile itself: on hinges, or
in `auto` by a linear method too. The "centre" is a fitted median, and the "scale" a fit to the
absolute errors around it. The two forecasts from the median are ``centre + c * scale`` and ``centre
+ c``. A "mixture" is the weights of all these at one quantile, with a constant "shift" that is
added to their average. A "bag" is a subsample, and the rows outside it are "out of bag". A "block"
is rows that are left out together, such as a cluster (see `ensemble.shuffle`).

Start at `hinge_average`. It takes its regressions on hinges from `bagging`, and returns the model
of `blend`. The method `Hinges` calls it after merging duplicate rows, and calls it again if some
responses are far outliers. The equations are in vignettes/methods/hinges.md.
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
    FROM_MEDIAN,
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

LinearMethods: TypeAlias = dict[str, AnyMethod]  # further direct forecasts, by name

_SHUFFLE_STREAM = 0  # of random numbers
_DIRECT = SearchSettings(stream=1, largest=150, bags=32, rows=12_000)
_SCALE = SearchSettings(stream=2, largest=12, bags=16, rows=6_000)
_SCALE_TAU = 0.7  # the quantile of the absolute errors that best estimates a normal scale
_LEAST_SCALE = 0.2  # the floor of the scale, as a share of the mean absolute error

# Outlying responses: those that a wide gap separates from all the others.
_OUTER = 0.1  # at most this share of the rows, at each end
_WIDE = 2  # a gap is wide if it is over this many times the range of the responses before it
_NARROWED = 0.25  # outliers are moved to this share of that range beyond the gap's start
# Outliers are left as given only if that lowers the left-out loss by this share of the check loss
# of the distances by which they would be moved.
_LEAST_GAIN = 0.1


def hinge_average(design: Design, taus: list[float], method: "Hinges") -> list["HingesFit"]:
    """Fit the direct forecasts, a centre and a scale, and stack them at each of the quantiles."""
    runner = method.runner
    order, blocks = shuffle(design, runner.random(_SHUFFLE_STREAM))
    # With counted=False, only the ratios of the weights matter.
    shuffled = replace(design.take(order), counted=False)
    sample = BaggingSample(shuffled.matrix, shuffled.y, shuffled.counts, blocks)
    bounds = ResponseBounds.of(sample.y)

    # The direct forecasts, at each quantile and at the median.
    # `places` finds each of `taus`, and last the median, among the sorted `levels`. So `direct` is
    # (methods, taus + 1, n), and ``direct[:, -1]`` holds the medians.
    levels, places = np.unique([*taus, 0.5], return_inverse=True)
    hinge_fit = bagged(sample, levels.tolist(), _DIRECT, runner)
    linear = method.linear_methods(shuffled, blocks)
    linear_coefs, linear_left_out = _fit_linear(shuffled, levels.tolist(), linear)
    direct = bounds.clip(np.concatenate([[hinge_fit.left_out], linear_left_out]))[:, places]

    # A row has no left-out forecast if the other rows do not determine its fixed effects.
    known = np.flatnonzero(~np.isnan(direct).any(axis=(0, 1)))
    _require_rows(len(known), "rows whose fixed effects other rows tell")
    direct = direct[:, :, known]
    matrix, y, weights, blocks = sample.take(known)

    # The centre is the stacked average of the medians. The scale is fitted to its absolute errors.
    names = [method.direct_name, *linear, *FROM_MEDIAN]
    prior_weight = np.array([method.prior_weight(name) for name in names])
    at_median = ValidationData(0.5, y, weights, prior_weight)
    centre_weights = at_median.stacking_weights(direct[:, -1])
    centre = centre_weights @ direct[:, -1]
    distance = np.abs(y - centre)
    distances = BaggingSample(matrix.beside(centre[:, None]), distance, weights, blocks)
    scale_fit = bagged(distances, [_SCALE_TAU], _SCALE, runner)
    mean_distance = float(np.average(without_outliers(distance[None])[0], weights=weights))
    least_scale = _LEAST_SCALE * mean_distance or 1.0
    scale = np.maximum(scale_fit.left_out[0], least_scale)

    # At each quantile, the stacking weights of all the forecasts, and the shift of their average.
    parts = [ForecastParts(direct[:, place], centre, scale) for place in range(len(taus))]
    validations = [at_median._replace(tau=tau) for tau in taus]
    mixtures = [BlendWeights.of(*each, bounds) for each in zip(parts, validations, strict=True)]
    hinge_coefs = [coef[places] for coef in hinge_fit.surface.coefs]
    joint = Blend(
        surface=replace(hinge_fit.surface, coefs=hinge_coefs),
        planes=linear_coefs[:, places],
        centre_weights=centre_weights,
        scale=scale_fit.surface,
        least_scale=least_scale,
        mixtures=mixtures,
        bounds=bounds,
    )
    out_of_bag = OutOfBag(by_direct=hinge_fit.out_of_bag[:, known], by_scale=scale_fit.out_of_bag)
    joint = replace(joint, mixtures=_debias_shifts(joint, matrix, out_of_bag, parts, validations))

    # A fit for each quantile. Its coefficients are only a linear summary of the fitted values.
    summary_coef = nearest_planes(design, joint.apply_all(design))
    scored_index = np.full(len(design), -1)
    scored_index[order[known]] = np.arange(len(known))
    scored = ScoredRows(order[known], scored_index, blocks, out_of_bag)
    return [
        HingesFit(
            tau=tau,
            rule=JointComponent(joint=joint, place=place, coef=summary_coef[place]),
            blend=joint,
            place=place,
            names=names,
            sizes=hinge_fit.sizes[places[place]],
            scored=scored,
            validation=validations[place],
            left_out=parts[place],
        )
        for place, tau in enumerate(taus)
    ]


def _fit_linear(design: Design, taus: list[float], linear: LinearMethods) -> tuple[Floats, Floats]:
    """The linear methods' (methods, taus, p) coefficients and (methods, taus, n) left-out fits."""
    coef = np.empty((len(linear), len(taus), design.width))
    left_out = np.empty((len(linear), len(taus), len(design)))
    for row, method in enumerate(linear.values()):
        for place, tau in enumerate(taus):
            fit = method.fit(design, tau)
            coef[row, place] = fit.rule.coef
            left_out[row, place] = method.left_out(design, fit).by_row()
    return coef, left_out


def _debias_shifts(
    joint: Blend,
    matrix: Matrix,
    out_of_bag: OutOfBag,
    left_out: list[ForecastParts],
    validations: list[ValidationData],
) -> list[BlendWeights]:
    """The mixtures, with shifts that suit new rows rather than out-of-bag ones.

    A new row is predicted by all the bags, but a training row by the few that left it out, whose
    noise pushes the residuals' quantiles outward. Splitting those few in halves measures that bias,
    which is taken to fall with the square root of the number of bags.
    """
    # If the bias is b with a share f of the bags, it is b * sqrt(2) with half of those, and b *
    # sqrt(f) with all. The halves measure b * (sqrt(2) - 1), and b * (1 - sqrt(f)) must go.
    to_all_bags = (1 - np.sqrt(out_of_bag.by_direct.mean())) / (np.sqrt(2) - 1)
    halves = [joint.parts(matrix, out_of_bag.half(parity)) for parity in (0, 1)]
    mixtures = []
    for place, (mixture, validation) in enumerate(zip(joint.mixtures, validations, strict=True)):
        mixed = mixture.apply(left_out[place], joint.bounds)
        one, other = (mixture.apply(half[place], joint.bounds) for half in halves)
        noise = np.array([one - other, other - one]) / 2
        bias = validation.shift(mixed + noise) - validation.shift(np.array([mixed, mixed]))
        mixtures.append(mixture._replace(shift=mixture.shift - to_all_bags * bias))
    return mixtures


class CandidatePredictions(NamedTuple):
    """The cross-validated predictions of each forecast, and of their average."""

    each: list[LeftOut]  # in the order of `HingesFit.names`
    mixed: LeftOut


class ScoredRows(NamedTuple):
    """The m rows that have left-out forecasts, in their shuffled order."""

    rows: Ints  # (m,): their indices in the design
    places: Ints  # (n,): for each row of the design, its or its copy's index among them; or -1
    blocks: Ints  # (m,): rows with the same number are left out together
    out_of_bag: OutOfBag

    def among(self, kept: Ints, kept_index: Ints) -> "ScoredRows":
        """The same rows, indexed in the design from which `without_copies` took the `kept` ones."""
        return self._replace(rows=kept[self.rows], places=self.places[kept_index])


@dataclass(frozen=True, kw_only=True)
class HingesFit(JointFit):
    """The average at one quantile, with the left-out forecasts that its weights came from."""

    blend: Blend  # the model at all the quantiles; its predictions may still cross
    place: int  # the index of this quantile in it
    names: list[str]  # of the forecasts that are averaged
    sizes: SizeScores  # of the direct forecast on hinges
    scored: ScoredRows
    validation: ValidationData  # on the scored rows, with y as it was fitted
    left_out: ForecastParts  # on the scored rows
    n_outliers: int = 0  # how many responses were pulled in before the fit

    @property
    def mixture(self) -> BlendWeights:
        return self.blend.mixtures[self.place]

    @lazy
    def forward_cache(self) -> list[CandidatePredictions]:
        """Empty, until `Hinges.candidate_predictions` stores its forecasts in time order here."""
        return []

    @lazy
    def out_of_bag_predictions(self) -> CandidatePredictions:
        """Out-of-bag predictions; each tenth of the rows gets weights fitted to the others."""
        scored = self.scored
        bounds = self.blend.bounds
        each = np.empty((len(self.names), len(scored.rows)))
        mixed = np.empty(len(scored.rows))
        for train, test in block_splits(scored.blocks, FEW_FOLDS):
            mixture = BlendWeights.of(
                self.left_out.take(train), self.validation.take(train), bounds
            )
            each[:, test] = mixture.forecasts(self.left_out.take(test), bounds)
            mixed[test] = mixture.apply(self.left_out.take(test), bounds)

        rows = np.flatnonzero(scored.places >= 0)
        places = scored.places[rows]
        fewest = int((~scored.out_of_bag.by_direct).sum(axis=1).min())
        folds = Folds(
            n=len(scored.places), rows=rows, splits=None, fewest=fewest, label="out of bag"
        )
        return CandidatePredictions(
            each=[LeftOut(folds, predictions[places]) for predictions in each],
            mixed=LeftOut(folds, mixed[places]),
        )


@dataclass(frozen=True, kw_only=True)
class Hinges(JointMethod[HingesFit]):
    """The method behind `hinges`. `auto` extends it through `linear_methods` and `prior_weight`."""

    title = "Averaged Quantile Regressions on Hinges"
    direct_name: ClassVar[str] = "direct"  # what the result calls the forecast on hinges

    def fit_together(self, design: Design, taus: list[float]) -> list[HingesFit]:
        """Fit all the quantiles. A row and its copies count as one row with their total weight."""
        _require_rows(len(design), "rows")
        kept, kept_index = without_copies(design)
        weights = np.bincount(kept_index, design.weights).astype(float)
        distinct = replace(design.take(kept), weights=weights)
        # Under `half_life`, copies may differ in age, so the merged weight stands in for the age
        # weight.
        if design.forgetting is not None:
            distinct = replace(distinct, forgetting=design.forgetting._replace(age_weights=weights))
        fits = self._fit_despite_outliers(distinct, taus)
        return [replace(fit, scored=fit.scored.among(kept, kept_index)) for fit in fits]

    def _fit_despite_outliers(self, design: Design, taus: list[float]) -> list[HingesFit]:
        """`hinge_average` with outlying responses pulled in, unless the quantile reaches them.

        A plain quantile regression ignores how far out an outlier is. But the search can find a
        hinge on which it has all the leverage, and one such regression would ruin the average. The
        fit to the responses as given is kept only if it clearly lowers the left-out loss, as it
        does for a rare group or far in a tail.
        """
        as_given = hinge_average(design, taus, self)
        y = np.clip(design.y, -_outlier_ceiling(-design.y), _outlier_ceiling(design.y))
        moved = design.y - y
        if not moved.any():
            return as_given

        def left_out_loss(fit: HingesFit) -> float:
            resid = design.y - fit.out_of_bag_predictions.mixed.by_row()
            return float(np.nan_to_num(row_loss(resid, fit.tau)) @ design.weights)

        fits = []
        pulled_in = hinge_average(replace(design, response=y + design.offset), taus, self)
        for plain, robust in zip(as_given, pulled_in, strict=True):
            gain = left_out_loss(robust) - left_out_loss(plain)
            if gain > _LEAST_GAIN * row_loss(moved, plain.tau) @ design.weights:
                fits.append(plain)
            else:
                fits.append(replace(robust, n_outliers=int(np.count_nonzero(moved))))
        return fits

    def linear_methods(self, design: Design, blocks: Ints) -> LinearMethods:
        """Further direct forecasts to average in. The rows and blocks are those of `shuffle`."""
        return {}

    def prior_weight(self, name: str) -> float:
        """The prior weight of the forecast with this name, which counts where rows are few."""
        return 1.0

    def left_out(self, design: Design, fit: HingesFit) -> LeftOut:
        return self.candidate_predictions(design, fit).mixed

    def candidate_predictions(self, design: Design, fit: HingesFit) -> CandidatePredictions:
        """Cross-validated predictions: out of bag, or for dated rows from fits to earlier dates."""
        splits = forward_splits(design)
        if not splits:
            return fit.out_of_bag_predictions
        if not fit.forward_cache:
            fit.forward_cache.append(self._in_time_order(design, fit, splits))
        return fit.forward_cache[0]

    def _in_time_order(
        self, design: Design, fit: HingesFit, splits: list[FoldRows]
    ) -> CandidatePredictions:
        """Predict each split's test rows from a whole new fit to its earlier rows.

        If an earlier fit has too few rows to try some method, its average stands in for that
        method.
        """
        each = []
        mixed = []
        for train, test in splits:
            earlier = self.fit(design.take(train), fit.tau)
            blend = earlier.blend
            parts = blend.parts(design.matrix.take(test))[earlier.place]
            mixed.append(earlier.mixture.apply(parts, blend.bounds))
            forecasts = earlier.mixture.forecasts(parts, blend.bounds)
            by_name = dict(zip(earlier.names, forecasts, strict=True))
            each.append([by_name.get(name, mixed[-1]) for name in fit.names])
        folds = forward_folds(design, splits)
        return CandidatePredictions(
            each=[LeftOut(folds, predictions) for predictions in np.hstack(each)],
            mixed=LeftOut(folds, np.concatenate(mixed)),
        )


def _outlier_ceiling(y: Floats) -> float:
    """A value a little way into the first wide gap among the largest responses; else infinity."""
    rising = np.sort(y)
    outer = max(int(_OUTER * len(y)), 1)
    edges = rising[-outer - 1 : -1]
    ranges = edges - rising[outer]
    is_wide = (rising[-outer:] - edges > _WIDE * ranges) & (ranges > 0)
    if not is_wide.any():
        return np.inf
    first = is_wide.argmax()
    return float(edges[first] + _NARROWED * ranges[first])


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
