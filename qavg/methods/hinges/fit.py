"""What `hinges` and `auto` found at one quantile, and its left-out forecasts."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from qavg.core.arrays import Ints
from qavg.core.lazy import lazy
from qavg.ensemble.folds import FEW_FOLDS, Folds, LeftOut
from qavg.ensemble.shuffle import block_splits
from qavg.methods.hinges.bagging import SizeScores
from qavg.methods.hinges.blend import Blend, BlendWeights, ForecastParts, OutOfBag, ValidationData
from qavg.results.method import JointFit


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
