"""`Model`: a method, the design that it was fitted to, and the fit.

Every `Result` wraps a model, which works in arrays, and gives what follows from the `Method`
interface alone: residuals, left-out predictions and their scores, refits, and calibration.

Calibration adds one constant to all predictions, so that a share tau of the left-out residuals is
below zero. `_conformal_shift` finds it, as in conformal prediction. The ends of a prediction
interval are two more fits, each calibrated in that way.
"""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, Generic, NamedTuple, TypeAlias, TypeVar

import numpy as np
import pandas as pd

from qavg.core import violations
from qavg.core.arrays import Floats, Ints
from qavg.core.lazy import lazy
from qavg.core.limits import guard
from qavg.core.loss import constant_fit, mean_loss, skill
from qavg.data.design.design import Design
from qavg.data.matrix import Rows, refuse_keywords
from qavg.ensemble.folds import LeftOut
from qavg.ensemble.rolling_origin import is_persistent
from qavg.exceptions import ArgumentError, DataError
from qavg.model.method import Fit, Method
from qavg.model.predictor import Predictor

AnyMethod: TypeAlias = Method[Any]  # whatever its kind of fit
M = TypeVar("M", bound=AnyMethod, covariant=True)
F = TypeVar("F", bound=Fit, covariant=True)
Facts: TypeAlias = list[tuple[str, object]]  # the (label, value) lines at the head of a summary

_WHOLE = 1e-9  # a rank this close to a whole number is that number


class CVScores(NamedTuple):
    """The accuracy of left-out predictions."""

    loss: float  # the mean check loss; for a mean, the mean squared error
    r2: float  # 1 - loss / the loss of the best constant
    violation_rate: float  # the share of the responses below their predictions


@dataclass(frozen=True, eq=False, kw_only=True)
class Model(Generic[M, F]):
    """A method fitted to a design at one quantile, with any calibration."""

    method: M
    design: Design
    fit: F
    shift: float = 0.0  # what calibration adds to every prediction
    calibrated_on: LeftOut | None = None  # the left-out predictions that set the shift

    @property
    def labels(self) -> list[str]:
        """The names of the coefficients that `params` shows."""
        # `given_names` has the user's order of columns. `shown` leaves out smooth terms, and with
        # fixed effects their dummies and the intercept.
        return self.fit.rule.labels(self.design.given_names)[self.design.shown]

    @lazy
    def places(self) -> Ints | slice:
        """The position of each of `labels` in the rule's `coef`, which has the intercept first."""
        # `constant_place` is where the user's X had its own constant column; 0 if first or nowhere.
        if not self.design.constant_place:
            return self.design.shown
        rule_labels = pd.Index(self.fit.rule.labels(self.design.names))
        return np.asarray(rule_labels.get_indexer(pd.Index(self.labels)))

    @property
    def coef(self) -> Floats:
        """The coefficients in the order of `labels`; NaN for one that the fixed effects absorb."""
        coef = self.fit.rule.coef.copy()
        coef[list(self.design.absorbed)] = np.nan
        return coef[self.places]

    @lazy
    def predictor(self) -> Predictor:
        return Predictor(
            reader=self.method.reader(self.design),
            rule=self.fit.rule,
            shift=self.shift,
            response_name=self.design.response_name,
        )

    @lazy
    def resid(self) -> Floats:
        """The (n,) residuals in the design's order, after calibration."""
        return self.method.resid(self.design, self.fit) - self.shift

    @lazy
    def left_out(self) -> LeftOut:
        """The left-out predictions, without the calibration shift."""
        if self.calibrated_on is not None:
            return self.calibrated_on
        with self.working("leaving out rows"):
            return self.method.left_out(self.design, self.fit)

    def read(self, newdata: object, more: Mapping[str, object]) -> Rows:
        """The rows that a prediction asks for: new ones, or else those of the fit."""
        refuse_keywords(more, self.predictor.reader.keywords)
        if newdata is None and not more:
            return self.method.training_rows(self.design)
        with guard():
            return self.method.read(self.design, newdata, more)

    def calibrated(self) -> "Model[M, F]":
        """A copy that is shifted so that a share tau of the left-out residuals is below zero."""
        if self.fit.tau is None:
            raise ArgumentError("Calibration is for a quantile; give tau.")
        shift = _calibration_shift(self.design, self.fit.tau, self.left_out)
        return replace(self, shift=shift, calibrated_on=self.left_out)

    def refit(self, design: Design) -> "Model[M, F]":
        """Fit the same method at the same quantile to another design, calibrated if this is."""
        tau = self.fit.tau
        fit = self.method.fit_mean(design) if tau is None else self.method.fit(design, tau)
        model: Model[M, F] = Model(method=self.method, design=design, fit=fit)
        return model if self.calibrated_on is None else model.calibrated()

    def interval_end(self, tau: float) -> Predictor:
        """Fit and calibrate at another quantile, for one end of a prediction interval. Cached."""
        if tau not in self._interval_ends:
            with self.working("interval"):
                fit = self.method.fit(self.design, tau)
                shift = _calibration_shift(self.design, tau, self._left_out_for_interval(fit, tau))
            self._interval_ends[tau] = replace(self.predictor, rule=fit.rule, shift=shift)
        return self._interval_ends[tau]

    def _left_out_for_interval(self, fit: Fit, tau: float) -> LeftOut:
        """The left-out predictions that calibrate `fit`, an interval's end at the quantile tau.

        With serially correlated errors, a fit learns of a left-out row from its neighbours, as it
        cannot of a future row. Rolling-origin predictions are then used, if there are enough of
        them for this tail.
        """
        design = self.design
        left_out = self.method.left_out_for_intervals(design, fit)
        # Keep them if they come from earlier rows already, or if their errors are not
        # autocorrelated.
        if left_out.folds.is_forward or not is_persistent(design, design.y - left_out.by_row()):
            return left_out
        forward = self.method.left_out_forward(design, tau)
        # `_conformal_shift` needs (n + 1) min(tau, 1 - tau) to be at least 1.
        if forward is None or design.counts[forward.folds.rows].sum() + 1 < 1 / min(tau, 1 - tau):
            return left_out
        return forward

    @contextmanager
    def working(self, label: str) -> Iterator[None]:
        """A context for later work. It shows `label` if slow, and explains a lack of memory."""
        with guard(), self.method.runner.showing_if_slow(label):
            yield

    def facts(self) -> Facts:
        """The lines that the summary of any fit starts with."""
        facts = sample_facts(self.design, self.fit.tau)
        if self.calibrated_on is not None:
            facts.append(("Calibration shift", self.shift))
        return facts

    def left_out_facts(self) -> Facts:
        """The summary's lines on cross-validation."""
        scores = self.scores(self.left_out)
        return [
            ("Cross-validation", self.left_out.folds.name),
            ("CV loss", scores.loss),
            ("CV R-squared", scores.r2),
            ("CV violation rate", scores.violation_rate),
        ]

    def scores(self, left_out: LeftOut) -> CVScores:
        """Score left-out predictions of this design's response, on the rows that have one."""
        design = self.design
        tau = self.fit.tau
        by_row = left_out.by_row()
        known = ~np.isnan(by_row)
        y = design.y[known]
        weights = design.weights[known]
        loss = float(mean_loss(y - by_row[known], tau, weights))
        constant = constant_fit(design.y, tau, design.weights)
        benchmark = float(mean_loss(y - constant, tau, weights))
        rate = violations.rate(y, by_row[known], tau, weights)
        return CVScores(loss=loss, r2=skill(loss, benchmark), violation_rate=rate)

    @lazy
    def _interval_ends(self) -> dict[float, Predictor]:
        """The cache of `interval_end`, by quantile."""
        return {}


AnyModel: TypeAlias = Model[AnyMethod, Fit]


def quantile_label(tau: float | None) -> str:
    return "mean" if tau is None else f"{tau:g}"


def sample_facts(design: Design, tau: float | None) -> Facts:
    """The summary's lines on the quantile and the rows."""
    facts: Facts = [
        ("Quantile", quantile_label(tau)),
        ("Rows used", len(design)),
        ("Rows dropped", design.dropped),
    ]
    if design.effects is not None:
        counts = zip(design.effects.names, design.effects.counts, strict=True)
        facts += [(f"Groups in {name}", count) for name, count in counts]
    if design.forgetting is not None:  # the option `half_life`
        facts.append(("Half-life", f"{design.forgetting.half_life:g} {design.forgetting.unit}"))
        facts.append(("Effective rows", f"{design.size:.1f}"))
    elif design.copies is not None:  # the option `freq_weights`
        facts.append(("Observations", design.observations))
    elif (design.weights != 1).any():
        facts.append(("Sum of weights", f"{design.weights.sum():g}"))
    return facts


def _calibration_shift(design: Design, tau: float, left_out: LeftOut) -> float:
    return _conformal_shift(design.y - left_out.by_row(), tau, design.counts)


def _conformal_shift(resid: Floats, tau: float, counts: Floats) -> float:
    """The tau (n + 1)-th smallest left-out residual, with the rank rounded away from the median.

    `resid` is (rows,), with NaN for a row that was never left out. `counts` has the number of
    observations in each row, and n is their sum over the rows that have a residual.
    """
    if tau > 0.5:
        return -_conformal_shift(-resid, 1 - tau, counts)
    known = ~np.isnan(resid)
    order = np.argsort(resid[known])
    values = resid[known][order]
    below = np.cumsum(counts[known][order])
    rank = tau * (below[-1] + 1)
    if rank < 1 - _WHOLE:
        raise DataError(
            f"Calibrating a tail of {tau:g} needs at least {math.ceil(1 / tau - 1 - _WHOLE)} "
            f"left-out rows, but there are {below[-1]:.0f}. Use more rows, or a quantile or "
            "a level that is less extreme."
        )
    ranks = [math.floor(rank + _WHOLE)]
    if tau == 0.5:  # neither way is outward, so the two middle residuals are averaged
        ranks.append(math.ceil(rank - _WHOLE))
    places = np.searchsorted(below, np.array(ranks) - _WHOLE)
    return float(values[np.minimum(places, len(values) - 1)].mean())
