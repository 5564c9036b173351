"""The model on the selected terms: one regression, or an average of several.

Chen and Lee (2024), Predictive Quantile Regression with High-Dimensional Predictors.

The QPCFR and QPCS algorithms of section 2, and the EBIC of section 4. The paper numbers its steps,
and not its equations. The sample qpcor is in `forward`.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import TypeAlias

import numpy as np
import pandas as pd

from qavg.core.arrays import Floats
from qavg.core.loss import first_least, gross_loss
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


@dataclass(frozen=True, kw_only=True)
class PostSelectionAverage:
    """An average over the selected terms."""

    title: str
    weights: pd.Series  # of its subset sizes or candidates
    members: list[AveragedModel]  # whose terms are places among those selected

    @staticmethod
    def of(result: CSAResult | JMAResult) -> "PostSelectionAverage":
        model: AnyModel = result._model
        return PostSelectionAverage(
            title=model.method.title,
            weights=result.size_weights if isinstance(result, CSAResult) else result.model_weights,
            members=model.method.members(model.fit),
        )


def members_of(chosen: list[int], then: PostSelectionAverage | None) -> list[AveragedModel]:
    if then is None:
        return [AveragedModel(1.0, chosen)]
    return [
        AveragedModel(weight, [chosen[place] for place in places])
        for weight, places in then.members
    ]


def fit_members(
    design: Design, tau: float, members: list[AveragedModel], runner: Runner
) -> LinearPredictor:
    """Their weighted coefficients. Only their own columns, of perhaps thousands, are copied."""
    used = sorted({term for member in members for term in member.terms})
    narrow = design.select(used)
    subsets = [narrow.columns(np.searchsorted(used, member.terms).tolist()) for member in members]
    fits = fit_all(narrow, tau, subsets, None, runner)
    coef = np.zeros(design.width)
    coef[design.columns(used)] = np.array([member.weight for member in members]) @ fits.coef
    return LinearPredictor(coef)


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
        loss -= gross_loss(longest_fit.resid, tau, design.counts)
    ebic = extended_bic(
        loss, columns, design.criterion_size, design.width - design.intercept, screen.penalty
    )
    size = _size(ebic, screen.size)

    # The last step of either algorithm: the regression on the first D terms.
    chosen = kept + [step.term for step in steps[:size]]
    if not design.columns(chosen):
        raise DataError("No term can be selected, and there is no intercept to fit instead.")
    then = None
    if screen.then is not None and size:  # beyond the paper: an average over them
        then = PostSelectionAverage.of(
            screen.then(design.select(chosen), None, tau, keep=screen.keep)
        )
    plane = fit_members(design, tau, members_of(chosen, then), screen.runner)
    return ScreenFit(
        tau=tau, rule=plane, chosen=chosen, size=size, steps=steps, ebic=ebic, then=then
    )


def qpcfr(forward: ForwardSelection) -> Iterator[ScreeningStep]:
    """Step 2: add the term with the largest |qpcor| given those chosen, again and again."""
    while step := next(forward.add_in_order(forward.correlations()), None):
        yield step


def qpcs(
    forward: ForwardSelection, neighbors: int, refresh: int, runner: Runner
) -> Iterator[ScreeningStep]:
    """Condition each term on its m most correlated columns too; `refresh` is the paper's d*."""
    own = confounders(forward.design, neighbors)
    if not own:
        return
    for _ in range(refresh):  # step 2: rank anew after each term
        yield from islice(forward.add_in_order(forward.correlations_given(own, runner)), 1)
    # Step 3: the conditioning set stays at the first d* terms, so one ranking fills the path.
    yield from forward.add_in_order(forward.correlations_given(own, runner))


def _size(ebic: Floats, asked: int | None) -> int:
    if asked is None:
        return first_least(ebic) + 1 if len(ebic) else 0
    if asked > len(ebic):
        _warn(f"size={asked}, but only {len(ebic)} terms add anything to the fit.", DataWarning)
    return min(asked, len(ebic))


@dataclass(frozen=True, kw_only=True)
class ScreenFit(SelectionFit):
    size: int  # the steps that are in the model
    steps: list[ScreeningStep]
    ebic: Floats  # (steps,)
    then: PostSelectionAverage | None


@dataclass(frozen=True, kw_only=True)
class Screen(Method[ScreenFit]):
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
        forward = ForwardSelection(design, tau, kept)
        if self.method == "qpcfr":
            steps = qpcfr(forward)
        else:
            usual = math.isqrt(path_length(design.size))
            neighbors = usual if self.neighbors is None else self.neighbors
            refresh = usual if self.refresh is None else self.refresh
            steps = qpcs(forward, neighbors, refresh, self.runner)
        return list(self.runner.track(islice(steps, length), length, "steps"))

    def left_out(self, design: Design, fit: ScreenFit) -> LeftOut:
        """The path is found again without each row, and cut at the same size."""
        kept = design.find_terms("keep", self.keep)

        def predict(train: Design, test: Design) -> Floats:
            chosen = kept + [step.term for step in self.path(train, fit.tau, kept, fit.size)]
            then = fit.then if len(chosen) == len(fit.chosen) else None
            return fit_members(train, fit.tau, members_of(chosen, then), self.runner).apply(test)

        return refit_without_each(design, self.runner, predict)

    def members(self, fit: ScreenFit) -> list[AveragedModel]:
        return members_of(fit.chosen, fit.then)
