"""The bootstrap of a whole method, choices included."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from qavg.core import checks, limits
from qavg.core.arrays import Floats, Ints
from qavg.core.parallel.runner import Runner
from qavg.core.threads import OnOneThread
from qavg.core.types import Table
from qavg.data.design import Design
from qavg.data.rows import Rows
from qavg.exceptions import ArgumentError
from qavg.results.model import AnyModel
from qavg.results.predictor import Rule
from qavg.results.summary import Summary
from qavg.results.unseen import Unseen

_OVERHEAD = 2000  # bytes of Python objects in a draw
_BAND_COPIES = 3  # of the draws' predictions: listed, stacked and sorted


class Draw(NamedTuple):
    """The part of a predictor that a draw changes, and what the draw cannot estimate."""

    rule: Rule
    shift: float  # of calibration
    unseen: Unseen

    def coef(self) -> Floats:
        coef = self.rule.coef
        lost = np.resize(self.unseen.columns(), len(coef))  # a threshold has each column twice
        return np.where(lost, np.nan, coef)

    def predict(self, rows: Rows) -> Floats:
        values = self.rule.apply(rows) + rows.offset + self.shift
        return np.where(self.unseen.rows(rows.matrix), np.nan, values)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Bootstrap(OnOneThread):
    """Bootstrap draws of a fit.

    For an average or a selected model, the intervals describe that shrunken estimator. They are
    not confidence intervals for the true coefficients.
    """

    _model: AnyModel
    _estimates: pd.Series  # the fit's own `params`
    _name: str  # the fit's repr
    _draws: list[Draw]
    _block: int | None

    @property
    def params(self) -> pd.DataFrame:
        """The coefficients, with a row a draw; NaN where a draw lacks the rows to estimate one."""
        shown = self._model.places
        table = pd.DataFrame(
            [draw.coef()[shown] for draw in self._draws], columns=self._model.labels
        )
        return table.where(np.broadcast_to(self._estimates.notna(), table.shape))

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Percentile intervals for the coefficients: `lower` and `upper`."""
        return _percentiles(self.params.to_numpy(), alpha, pd.Index(self._model.labels))

    def predict_band(
        self, newdata: Table | None = None, alpha: float = 0.05, **more: object
    ) -> pd.DataFrame:
        """Each row's prediction, `fit`, with its percentile interval, `lower` and `upper`."""
        refuse_band(self._model.design)
        rows = self._model.read(newdata, more)
        limits.require_memory(
            _BAND_COPIES * len(self._draws) * len(rows) * limits.FLOAT,
            f"A band of {len(self._draws):,} draws for {len(rows):,} rows",
            "Predict fewer rows at a time.",
        )
        draws = np.array([draw.predict(rows) for draw in self._draws])
        band = _percentiles(draws, alpha, rows.index)
        band.insert(0, "fit", self._model.predictor.values(rows))
        return band

    def summary(self, alpha: float = 0.05) -> Summary:
        """The coefficients with their spread over the draws."""
        table = self.conf_int(alpha).set_axis([f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"], axis=1)
        table.insert(0, "coef", self._estimates)
        table.insert(1, "std dev", self.params.std())
        notes = ["The intervals describe this estimator; if it shrinks, not the true coefficients."]
        lacking = sum(draw.unseen.columns()[self._model.design.shown].any() for draw in self._draws)
        if lacking:
            notes.append(
                f"{lacking} draws lack the rows behind some coefficient, and do not count for it."
            )
        return Summary(
            title=f"Bootstrap: {self._model.method.title}",
            subtitle=f"Formula: {self._model.design.formula}",
            facts=[*self._model.facts(), ("Draws", len(self._draws)), ("Resampled", self._unit())],
            tables=[("", table)],
            notes=notes,
        )

    def __repr__(self) -> str:
        return f"<Bootstrap of {self._name}, {len(self._draws)} draws>"

    def _unit(self) -> str:
        if self._block is not None:
            return f"blocks of {self._block}"
        return "rows" if self._model.design.clusters is None else "clusters"


def refuse_band(design: Design) -> None:
    if design.effects is not None:
        raise ArgumentError(
            "A band would need the error of each fixed effect, which rests on its group's own few "
            "rows. Read conf_int() for the slopes, or predict_interval() for a new response."
        )


def resample(model: AnyModel, draws: int, block: int | None, runner: Runner) -> list[Draw]:
    design = model.design
    draws = checks.repeats("draws", draws, 2)
    if design.clusters is not None and len(design.clusters) > 1:
        raise ArgumentError(
            "A bootstrap resamples one way of clustering, not two. Choose one first, as in "
            "fit.with_se('cluster', cluster='firm').bootstrap()."
        )
    groups = np.arange(len(design)) if design.clusters is None else design.clusters.codes[0]
    if block is not None:
        checks.unused("on a fit with clusters", block=design.clusters is not None)
        groups = design.places_in_time()
        half = (groups.max() + 1) // 2
        if checks.count("block", block) > half:
            raise ArgumentError(f"block may be at most half the times, {half}, not {block}.")
    each = _OVERHEAD + model.fit.rule.nbytes
    limits.require_memory(draws * each, f"{draws:,} draws", "Lower draws.")
    without_caches = replace(model)
    refit = partial(_refit, without_caches, groups, block or 1, runner)
    return list(runner.spread(refit, range(draws), "bootstrap"))


def _refit(model: AnyModel, groups: Ints, block: int, runner: Runner, draw: int) -> Draw:
    """`groups` numbers the rows' clusters; or else their places in the runs that are drawn."""
    design = model.design
    times = times_drawn(groups.max() + 1, block, runner.random(draw))
    again = model.refit(model.method.resample(design, times[groups]))
    directions = model.method.null_directions(again.design, again.fit)
    return Draw(rule=again.fit.rule, shift=again.shift, unseen=Unseen.of(directions, design))


def times_drawn(n: int, block: int, random: np.random.Generator) -> Ints:
    """How often each row is drawn, by blocks that wrap around the end."""
    starts = random.integers(n, size=math.ceil(n / block))
    drawn = (starts[:, None] + np.arange(block)).ravel()[:n]
    return np.bincount(drawn % n, minlength=n)


def _percentiles(draws: Floats, alpha: float, index: pd.Index) -> pd.DataFrame:
    """The interval of each column of `draws`, from the draws that are not NaN."""
    half = checks.tail_share(alpha)
    ends = np.quantile(draws, [half, 1 - half], axis=0).T
    known = ~np.isnan(draws)
    for column in np.flatnonzero(known.any(axis=0) & ~known.all(axis=0)):
        ends[column] = np.quantile(draws[known[:, column], column], [half, 1 - half])
    return pd.DataFrame(ends, index, ["lower", "upper"])
