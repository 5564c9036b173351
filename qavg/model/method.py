"""The protocol of a method.

Several quantiles, calibration, intervals, the bootstrap and the comparison with R use what is
declared here, and nothing else. A method must give `fit` and `left_out`; the rest have defaults.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import ClassVar, Generic, TypeVar

import numpy as np

from qavg.core.arrays import Floats
from qavg.core.parallel.runner import Runner
from qavg.data.design.design import Design
from qavg.data.matrix import Reader, Rows
from qavg.ensemble.candidates import AveragedModel
from qavg.ensemble.folds import LeftOut
from qavg.ensemble.rolling_origin import forward_folds, forward_splits
from qavg.exceptions import ArgumentError, DataError
from qavg.inference.collinearity import Directions
from qavg.inference.sampling import Sampling
from qavg.model.estimability import by_term
from qavg.model.joint import JointComponent
from qavg.model.predictor import LinearPredictor, PredictionRule


@dataclass(frozen=True, kw_only=True)
class Fit:
    """What a method found on one design. It is plain data, since a worker sends it back.

    A method adds what its result shows, such as the losses of its search.
    """

    tau: float | None  # None for the mean
    rule: PredictionRule

    @property
    def revealed_rows(self) -> int:
        """How many training rows can be read back from the rule alone."""
        return 0

    def member_values(self, design: Design) -> list[Floats]:
        """The (n,) fitted values of each whole model that the rule holds, as a stack's does."""
        return []


@dataclass(frozen=True, kw_only=True)
class LinearFit(Fit):
    """A fit at a quantile that comes down to one plane."""

    tau: float
    rule: LinearPredictor


F = TypeVar("F", bound=Fit)


@dataclass(frozen=True, kw_only=True)
class Method(ABC, Generic[F]):
    """A method with its options settled. It must be fit for pickling."""

    runner: Runner
    title: ClassVar[str]  # of its summary
    follows_time: ClassVar[bool] = False  # True for a `SeriesMethod`
    predicts_recorded: ClassVar[bool] = True  # False if it predicts what censoring hides

    @abstractmethod
    def fit(self, design: Design, tau: float) -> F:
        """Make every choice anew: the design may be a bootstrap draw, and tau an interval's end."""

    @abstractmethod
    def left_out(self, design: Design, fit: F) -> LeftOut:
        """Predictions of the design's y, each from a fit without its row."""

    def fit_mean(self, design: Design) -> F:
        """The least squares form of `fit`, for a method that has one."""
        raise ArgumentError(f"{self.title} has no form for the mean; give tau.")

    def left_out_for_intervals(self, design: Design, fit: F) -> LeftOut:
        """`left_out`, unless the fit was tuned on those predictions so much that they flatter."""
        return self.left_out(design, fit)

    def left_out_forward(self, design: Design, tau: float) -> LeftOut | None:
        """Predictions of the later dates, each from a fit to earlier ones; None without dates."""
        splits = []
        predictions = []
        for split in forward_splits(design):
            with suppress(DataError):  # the first dates may be too few for the method
                fit = self.fit(design.take(split.train), tau)
                predictions.append(fit.rule.apply(design.take(split.test)))
                splits.append(split)
        return (
            LeftOut(forward_folds(design, splits), np.concatenate(predictions)) if splits else None
        )

    def resid(self, design: Design, fit: F) -> Floats:
        """The residuals in the sample."""
        return design.y - fit.rule.apply(design)

    def null_directions(self, design: Design, fit: F) -> Directions:
        """Changes of the coefficients that change no fitted value of the design, a column each.

        From these, the bootstrap knows what a draw cannot estimate.
        """
        return by_term(design)

    def sampling(self, design: Design, fit: F) -> Sampling:
        """The independent units that a bootstrap draws."""
        return Sampling.of(design, self.resid(design, fit), fit.tau)

    def resample(self, design: Design, times: Floats) -> Design:
        """The design of a bootstrap draw that has each row so many times."""
        return design.resample(times)

    def members(self, fit: F) -> list[AveragedModel]:
        """The plain regressions whose average the fit is; none if it is not such an average."""
        return []

    def reader(self, design: Design) -> Reader:
        """What turns new data into rows like the design's."""
        return design.recipe

    def own_rows(self, design: Design) -> Rows:
        """Those of the fit, in the order of its data."""
        return design.in_data_order()

    def read(self, design: Design, newdata: object, more: Mapping[str, object]) -> Rows:
        """New rows, by the `reader`. A method that can look them up in its own data adds that."""
        return self.reader(design).read(newdata, more)


@dataclass(frozen=True, kw_only=True)
class JointFit(Fit):
    """One quantile of a fit that was made at several together."""

    tau: float
    rule: JointComponent


J = TypeVar("J", bound=JointFit)


@dataclass(frozen=True, kw_only=True)
class JointMethod(Method[J]):
    """A method whose quantiles share most of their work. Each is as it would be alone."""

    never_crosses: ClassVar[bool] = False  # if so, they are sorted afterwards

    @abstractmethod
    def fit_together(self, design: Design, taus: list[float]) -> list[J]:
        """A fit for each quantile."""

    def fit(self, design: Design, tau: float) -> J:
        return self.fit_together(design, [tau])[0]
