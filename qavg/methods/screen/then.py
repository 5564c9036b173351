"""The model on the selected terms: one regression, or an average of several."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd

from qavg.core.parallel.runner import Runner
from qavg.data.design import Design
from qavg.ensemble.candidates import AveragedModel
from qavg.ensemble.fits import fit_all
from qavg.methods.csa.result import CSAResult
from qavg.methods.jma.result import JMAResult
from qavg.results.base import model_of
from qavg.results.predictor import LinearPredictor

# `csa` or `jma` with its options. Either takes a Design in place of a formula.
Averager: TypeAlias = Callable[..., CSAResult | JMAResult]


@dataclass(frozen=True, kw_only=True)
class PostSelectionAverage:
    """An average over the selected terms."""

    title: str
    weights: pd.Series  # of its subset sizes or candidates
    members: list[AveragedModel]  # whose terms are places among those selected

    @staticmethod
    def of(result: CSAResult | JMAResult) -> "PostSelectionAverage":
        model = model_of(result)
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
