"""The bootstrap of a whole method, choices included."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from qavg.core import checks, limits
from qavg.core.arrays import Floats
from qavg.core.parallel.runner import Runner
from qavg.core.threads import OnOneThread
from qavg.core.types import Table
from qavg.data.design.design import Design
from qavg.data.matrix import Rows
from qavg.exceptions import ArgumentError
from qavg.inference import bootstrap
from qavg.inference.regression import DEFAULT_DRAWS
from qavg.inference.sampling import Sampling
from qavg.inference.schemes import BootstrapScheme, scheme_of
from qavg.model.estimability import NonEstimable
from qavg.model.model import AnyModel
from qavg.model.predictor import PredictionRule
from qavg.results.summary import Summary

_OVERHEAD = 2000  # bytes of Python objects in a draw
_BAND_COPIES = 3  # of the draws' predictions: listed, stacked and sorted


class BootstrapDraw(NamedTuple):
    """The part of a predictor that a draw changes, and what the draw cannot estimate."""

    rule: PredictionRule
    shift: float  # of calibration
    unseen: NonEstimable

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
    _draws: list[BootstrapDraw]
    _scheme: str  # what was drawn
    _scales: Floats | None  # of a survey's replicates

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
        draws = self._widened(self.params.to_numpy())
        return _percentiles(draws, alpha, pd.Index(self._model.labels))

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
        band = _percentiles(self._widened(draws), alpha, rows.index)
        band.insert(0, "fit", self._model.predictor.values(rows))
        return band

    def summary(self, alpha: float = 0.05) -> Summary:
        """The coefficients with their spread over the draws."""
        table = self.conf_int(alpha).set_axis([f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"], axis=1)
        table.insert(0, "coef", self._estimates)
        table.insert(
            1, "std dev", pd.DataFrame(self._widened(self.params.to_numpy())).std().to_numpy()
        )
        notes = ["The intervals describe this estimator; if it shrinks, not the true coefficients."]
        lacking = sum(draw.unseen.columns()[self._model.design.shown].any() for draw in self._draws)
        if lacking:
            notes.append(
                f"{lacking} draws lack the rows behind some coefficient, and do not count for it."
            )
        return Summary(
            title=f"Bootstrap: {self._model.method.title}",
            subtitle=f"Formula: {self._model.design.formula}",
            facts=[*self._model.facts(), ("Draws", len(self._draws)), ("Resampled", self._scheme)],
            tables=[("", table)],
            notes=notes,
        )

    def _widened(self, draws: Floats) -> Floats:
        """A survey's replicates, spread out so that they vary as much as the estimate does."""
        if self._scales is None:
            return draws
        means = pd.DataFrame(draws).mean().to_numpy()
        return np.asarray(
            means + (draws - means) * np.sqrt(self._scales * (len(draws) - 1))[:, None]
        )

    def __repr__(self) -> str:
        return f"<Bootstrap of {self._name}, {len(self._draws)} draws>"


def refuse_band(design: Design) -> None:
    if design.effects is not None:
        raise ArgumentError(
            "A band would need the error of each fixed effect, which rests on its group's own few "
            "rows. Read conf_int() for the slopes, or predict_interval() for a new response."
        )


def scheme_for(model: AnyModel, draws: int, block: int | None) -> BootstrapScheme:
    """It follows the fit's replicates, clusters, strata and dates, unless `block` is given."""
    design = model.design
    draws = checks.repeats("draws", draws, 2)
    checks.unused(
        "on a fit with replicates", draws=bool(design.replicates) and draws != DEFAULT_DRAWS
    )
    if block is None:
        sampling = model.method.sampling(design, model.fit)
    else:
        sampling = Sampling.in_blocks(design, checks.count("block", block))
    return scheme_of(design, sampling, "pairs", draws)


def resample(model: AnyModel, scheme: BootstrapScheme, runner: Runner) -> list[BootstrapDraw]:
    each = _OVERHEAD + model.fit.rule.nbytes
    limits.require_memory(scheme.draws * each, f"{scheme.draws:,} draws", "Lower draws.")
    without_caches = replace(model)
    return bootstrap.draw(partial(_refit, without_caches), scheme, runner)


def _refit(model: AnyModel, multipliers: Floats) -> BootstrapDraw:
    again = model.refit(model.method.resample(model.design, multipliers))
    directions = model.method.null_directions(again.design, again.fit)
    return BootstrapDraw(
        rule=again.fit.rule, shift=again.shift, unseen=NonEstimable.of(directions, model.design)
    )


def _percentiles(draws: Floats, alpha: float, index: pd.Index) -> pd.DataFrame:
    """The interval of each column of `draws`, from the draws that are not NaN."""
    half = checks.tail_share(alpha)
    ends = np.quantile(draws, [half, 1 - half], axis=0).T
    known = ~np.isnan(draws)
    for column in np.flatnonzero(known.any(axis=0) & ~known.all(axis=0)):
        ends[column] = np.quantile(draws[known[:, column], column], [half, 1 - half])
    return pd.DataFrame(ends, index, ["lower", "upper"])
