"""Chen and Lee (2024), Predictive Quantile Regression with High-Dimensional Predictors.

`screen_and_fit` is the whole procedure. It orders the terms by one of the algorithms of section 2,
forward regression (`qpcfr`) or screening (`qpcs`), and cuts that path by the extended BIC of
section 4. The paper numbers its steps, and not its equations. The sample quantile partial
correlation, qpcor, is computed in `forward`.

A term's qpcor measures its correlation with the signs of the residuals of a quantile regression on
some conditioning terms. The "path" is the terms in their order of entry, D is the number taken from
it, and D_max its length. The extended BIC (EBIC) is `ensemble.criteria.extended_bic`. The `kept`
terms are those of the option `keep`, which are in every model.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import TypeAlias

import numpy as np
import pandas as pd

from qavg.core.arrays import Floats
from qavg.core.loss import first_argmin, gross_loss
from qavg.core.parallel.runner import Runner
from qavg.core.types import Penalty, Screening
from qavg.data.design.design import Design
from qavg.ensemble.candidates import AveragedModel
from qavg.ensemble.criteria import extended_bic, path_length
from qavg.ensemble.fits import fit_all, refit_without_each
from qavg.ensemble.folds import LeftOut
from qavg.exceptions import DataError, DataWarning, _warn
from qavg.methods.csa.result import CSAResult
from qavg.methods.jma.result import JMAResult
from qavg.methods.screen.forward import ForwardSelection, ScreeningStep, confounders
from qavg.model.method import Method
from qavg.model.model import AnyModel
from qavg.model.predictor import LinearPredictor
from qavg.results.fitted.selection import SelectionFit, SelectionReader

# `csa` or `jma` with its options. Either takes a Design in place of a formula.
Averager: TypeAlias = Callable[..., CSAResult | JMAResult]

_SPARE_ROWS = 1.5  # a model needs two observations more than columns; the half allows for rounding


def screen_and_fit(design: Design, tau: float, screen: "Screen") -> "ScreenFit":
    """Order the terms by their quantile partial correlation, and fit the first D of them."""
    kept = design.find_terms("keep", screen.keep)

    # The path of up to D_max terms, by `qpcfr` or `qpcs`.
    longest = screen.max_size or max(path_length(design.size), screen.size or 1)
    steps = screen.path(design, tau, kept, longest)

    # The EBIC of each D. A model that fits exactly for want of rows would win, and is left out.
    columns = np.cumsum([step.columns for step in steps], dtype=np.int64)
    columns = columns[columns + len(design.columns(kept)) < design.size - _SPARE_ROWS]
    steps = steps[: len(columns)]
    loss = np.array([step.loss for step in steps])
    if steps:
        longest_fit = design.fit(tau, design.columns(kept + [step.term for step in steps]))
        # Gross outliers add the same loss at every D, which would hide the differences.
        loss -= gross_loss(longest_fit.resid, tau, design.counts)
    ebic = extended_bic(
        loss, columns, design.criterion_size, design.width - design.intercept, screen.penalty
    )
    size = _chosen_size(ebic, screen.size)

    # The last step of either algorithm: the regression on the first D terms.
    chosen = kept + [step.term for step in steps[:size]]
    if not design.columns(chosen):
        raise DataError("No term can be selected, and there is no intercept to fit instead.")
    then = None
    if screen.then is not None and size:  # beyond the paper: an average over them
        then = PostSelectionAverage.of(
            screen.then(design.select(chosen), None, tau, keep=screen.keep)
        )
    rule = _fit_average(design, tau, _averaged_models(chosen, then), screen.runner)
    return ScreenFit(
        tau=tau, rule=rule, chosen=chosen, size=size, steps=steps, ebic=ebic, then=then
    )


def qpcfr(forward: ForwardSelection) -> Iterator[ScreeningStep]:
    """QPCFR, step 2: repeatedly add the term with the largest |qpcor| given those chosen."""
    while step := next(forward.add_in_order(forward.correlations()), None):
        yield step


def qpcs(
    forward: ForwardSelection, neighbors: int, refresh: int, runner: Runner
) -> Iterator[ScreeningStep]:
    """QPCS: condition each term on the chosen ones, and on its most correlated columns too.

    `neighbors` is the paper's m, the number of those columns. `refresh` is its d*: the terms are
    ranked anew after each of the first d* steps, and the last ranking orders all the rest.
    """
    confounding = confounders(forward.design, neighbors)
    if not confounding:
        return
    for _ in range(refresh):  # step 2: rank anew after each term
        yield from islice(forward.add_in_order(forward.correlations_given(confounding, runner)), 1)
    # Step 3: the conditioning set stays at the first d* terms, so one ranking fills the path.
    yield from forward.add_in_order(forward.correlations_given(confounding, runner))


def _chosen_size(ebic: Floats, asked: int | None) -> int:
    """The number of steps to keep: as many as asked for, or else up to the least EBIC."""
    if asked is None:
        return first_argmin(ebic) + 1 if len(ebic) else 0
    if asked > len(ebic):
        _warn(f"size={asked}, but only {len(ebic)} terms add anything to the fit.", DataWarning)
    return min(asked, len(ebic))


@dataclass(frozen=True, kw_only=True)
class PostSelectionAverage:
    """What is kept of the `csa` or `jma` that the option `then` fits on the selected terms."""

    title: str
    weights: pd.Series  # of its subset sizes or candidates
    members: list[AveragedModel]  # their terms are positions in the list of selected terms

    @staticmethod
    def of(result: CSAResult | JMAResult) -> "PostSelectionAverage":
        model: AnyModel = result._model
        return PostSelectionAverage(
            title=model.method.title,
            weights=result.size_weights if isinstance(result, CSAResult) else result.model_weights,
            members=model.method.members(model.fit),
        )


def _averaged_models(chosen: list[int], then: PostSelectionAverage | None) -> list[AveragedModel]:
    """The regressions of the final model, by the design's terms: one, or those of `then`."""
    if then is None:
        return [AveragedModel(1.0, chosen)]
    return [
        AveragedModel(weight, [chosen[place] for place in places])
        for weight, places in then.members
    ]


def _fit_average(
    design: Design, tau: float, members: list[AveragedModel], runner: Runner
) -> LinearPredictor:
    """Fit each regression, and return the weighted sum of their coefficients.

    Only the columns that they use are copied, since the design may have thousands.
    """
    used = sorted({term for member in members for term in member.terms})
    narrow = design.select(used)
    subsets = [narrow.columns(np.searchsorted(used, member.terms).tolist()) for member in members]
    fits = fit_all(narrow, tau, subsets, None, runner)
    coef = np.zeros(design.width)
    coef[design.columns(used)] = np.array([member.weight for member in members]) @ fits.coef
    return LinearPredictor(coef)


@dataclass(frozen=True, kw_only=True)
class ScreenFit(SelectionFit):
    """The fit on the selected terms, and the path that they were taken from."""

    size: int  # the number of steps that are in the model
    steps: list[ScreeningStep]  # the whole path
    ebic: Floats  # (steps,)
    then: PostSelectionAverage | None


@dataclass(frozen=True, kw_only=True)
class Screen(Method[ScreenFit]):
    """The method, with the options of `screen` as its fields."""

    method: Screening
    penalty: Penalty
    size: int | None
    max_size: int | None
    neighbors: int | None
    refresh: int | None
    then: Averager | None
    keep: list[str]
    title = "Quantile Partial Correlation Screening"

    def reader(self, design: Design) -> SelectionReader:
        return SelectionReader(design.recipe)

    def fit(self, design: Design, tau: float) -> ScreenFit:
        return screen_and_fit(design, tau, self)

    def path(self, design: Design, tau: float, kept: list[int], length: int) -> list[ScreeningStep]:
        """Take up to `length` steps of the algorithm, starting from the `kept` terms."""
        forward = ForwardSelection(design, tau, kept)
        if self.method == "qpcfr":
            steps = qpcfr(forward)
        else:
            default = math.isqrt(path_length(design.size))
            neighbors = default if self.neighbors is None else self.neighbors
            refresh = default if self.refresh is None else self.refresh
            steps = qpcs(forward, neighbors, refresh, self.runner)
        return list(self.runner.track(islice(steps, length), length, "steps"))

    def left_out(self, design: Design, fit: ScreenFit) -> LeftOut:
        """Screen again without each row, and cut the path at the fit's own size."""
        kept = design.find_terms("keep", self.keep)

        def predict(train: Design, test: Design) -> Floats:
            chosen = kept + [step.term for step in self.path(train, fit.tau, kept, fit.size)]
            then = fit.then if len(chosen) == len(fit.chosen) else None
            rule = _fit_average(train, fit.tau, _averaged_models(chosen, then), self.runner)
            return rule.apply(test)

        return refit_without_each(design, self.runner, predict)

    def members(self, fit: ScreenFit) -> list[AveragedModel]:
        return _averaged_models(fit.chosen, fit.then)
