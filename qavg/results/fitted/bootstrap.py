"""The bootstrap of a whole method, choices included."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from qavg.core import checks, limits
from qavg.core.arrays import Floats
from qavg.core.parallel.runner import Runner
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
from qavg.results.draws import Draws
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
class Bootstrap(Draws):
    """Bootstrap draws of a fit.

    For an average or a selected model, the intervals describe that shrunken estimator. They are
    not confidence intervals for the true coefficients.
    """

    _model: AnyModel
    _fits: list[BootstrapDraw]

    @staticmethod
    def _of(
        model: AnyModel, estimates: pd.Series, name: str, scheme: BootstrapScheme, runner: Runner
    ) -> "Bootstrap":
        """Refit a model in each draw. `estimates` and `name` are its result's `params` and repr."""
        each = _OVERHEAD + model.fit.rule.nbytes
        limits.require_memory(scheme.draws * each, f"{scheme.draws:,} draws", "Lower draws.")
        without_caches = replace(model)
        fits = bootstrap.draw(partial(_refit, without_caches), scheme, runner)
        notes = ["The intervals describe this estimator; if it shrinks, not the true coefficients."]
        if lacking := sum(fit.unseen.columns()[model.design.shown].any() for fit in fits):
            notes.append(
                f"{lacking} draws lack the rows behind some coefficient, and do not count for it."
            )
        heading = Summary(
            title=f"Bootstrap: {model.method.title}",
            subtitle=f"Formula: {model.design.formula}",
            facts=[*model.facts(), ("Draws", len(fits)), ("Resampled", scheme.label)],
            tables=[],
            notes=notes,
        )
        return Bootstrap(
            _estimates=estimates,
            _values=np.array([fit.coef()[model.places] for fit in fits]),
            _scales=scheme.scales,
            _name=name,
            _heading=heading,
            _model=model,
            _fits=fits,
        )

    def predict_band(
        self, newdata: Table | None = None, alpha: float = 0.05, **more: object
    ) -> pd.DataFrame:
        """Each row's prediction, `fit`, with its percentile interval, `lower` and `upper`."""
        refuse_band(self._model.design)
        rows = self._model.read(newdata, more)
        limits.require_memory(
            _BAND_COPIES * len(self._fits) * len(rows) * limits.FLOAT,
            f"A band of {len(self._fits):,} draws for {len(rows):,} rows",
            "Predict fewer rows at a time.",
        )
        draws = np.array([draw.predict(rows) for draw in self._fits])
        band = self._percentiles(draws, alpha, rows.index)
        band.insert(0, "fit", self._model.predictor.values(rows))
        return band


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


def _refit(model: AnyModel, multipliers: Floats) -> BootstrapDraw:
    again = model.refit(model.method.resample(model.design, multipliers))
    directions = model.method.null_directions(again.design, again.fit)
    return BootstrapDraw(
        rule=again.fit.rule, shift=again.shift, unseen=NonEstimable.of(directions, model.design)
    )
