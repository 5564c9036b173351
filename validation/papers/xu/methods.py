"""Xu, Zhang and Chiou's methods, read off one table of candidates.

The figures compare dozens of methods on each sample. A call to `flqr` for each would find the same
components and fit the same regressions again. The reports check that both routes agree.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from qavg.core.arrays import Floats
from qavg.data.building.build import DataOptions, build
from qavg.ensemble.criteria import CriterionInputs, weigh
from qavg.ensemble.fits import fit_batch
from qavg.ensemble.folds import make_folds

MOST = 20  # flqr's max_components
SELECTION = ["AIC", "BIC", "FVE90", "FVE95"]
RIVALS = ["SAIC", "SBIC", *SELECTION]
SEVEN = ["MA", *RIVALS]


class Nested:
    """The regressions on the first J scores; those in `validated` are cross-validated too."""

    def __init__(
        self, y: pd.Series, scores: pd.DataFrame, tau: float, cv: int, validated: Sequence[int]
    ) -> None:
        design = build(y.to_numpy(), scores.to_numpy(), DataOptions())
        self.y = design.y
        self.matrix = design.matrix
        self.tau = tau
        self.most = scores.shape[1]
        columns = [list(range(j + 1)) for j in range(self.most + 1)]
        self.fits = fit_batch(design, tau, columns, None)
        self.left_out = np.full((self.most + 1, len(y)), np.nan)
        self.left_out[validated] = fit_batch(
            design, tau, [columns[j] for j in validated], make_folds(cv, design)
        ).left_out

    def _weights(self, criterion: str, among: Sequence[int]) -> Floats:
        ones = np.ones(len(self.y))
        fits = self.fits
        evidence = CriterionInputs(
            tau=self.tau,
            counts=ones,
            loss=fits.loss[among],
            size=fits.rank[among],
            resid=lambda chosen: self.y - self.matrix.times(fits.coef[among][chosen]),
            left_out=self.y - self.left_out[among],
            left_out_counts=ones,
        )
        return weigh(criterion, evidence)

    def select(self, criterion: str, most: int = MOST) -> int:
        return int(self._weights(criterion, range(min(most, self.most) + 1)).argmax())

    def coef(self, criterion: str, among: Sequence[int]) -> Floats:
        """The intercept and the scores' coefficients."""
        return self._weights(criterion, among) @ self.fits.coef[among]

    def seven(self, among: Sequence[int], chosen: dict[str, int]) -> dict[str, Floats]:
        """The three averages over `among`, and the models that the four criteria chose."""
        criteria = {"MA": "jma", "SAIC": "saic", "SBIC": "sbic"}
        averages = {name: self.coef(criterion, among) for name, criterion in criteria.items()}
        return averages | {name: self.fits.coef[j] for name, j in chosen.items()}


def around(center: int, d: int, most: int) -> range:
    return range(max(center - d, 0), min(center + d, most) + 1)


def predict(coef: Floats, scores: Floats) -> Floats:
    return coef[0] + scores[:, : len(coef) - 1] @ coef[1:]


def as_flqr(candidates: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """The options of `flqr` for the seven methods, given those that set the averages' models."""
    listed = "components" in candidates
    return (
        {"MA": candidates}
        | {name: candidates | {"criterion": name.lower()} for name in ("SAIC", "SBIC")}
        | {
            name.upper(): candidates | {"criterion": name} if listed else {"center": name, "d": 0}
            for name in ("aic", "bic")
        }
        | {"FVE90": {"d": 0}, "FVE95": {"fve": 0.95, "d": 0}}
    )
