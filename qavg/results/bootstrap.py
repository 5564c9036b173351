"""The bootstrap of a whole method, choices included."""

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from qavg.core import checks, limits
from qavg.core.arrays import Floats, Ints
from qavg.core.parallel.runner import Runner
from qavg.exceptions import ArgumentError
from qavg.frames.timeline import warn_if_shuffled
from qavg.results.rules import Plane, Regimes, Rows
from qavg.results.summary import Summary
from qavg.results.unseen import Unseen

if TYPE_CHECKING:
    from qavg.results.base import Result


_OVERHEAD = 2000  # bytes of Python objects in a draw


class _Draw(NamedTuple):
    rule: Plane | Regimes
    shift: float  # of calibration
    unseen: Unseen

    def coef(self) -> Floats:
        lost = self.unseen.columns()
        coef = self.rule.coef
        return np.where(np.resize(lost, len(coef)), np.nan, coef)  # a threshold has each twice

    def predict(self, rows: Rows) -> Floats:
        return np.where(
            self.unseen.rows(rows.X), np.nan, self.rule(rows) + rows.offset + self.shift
        )


@dataclass(frozen=True, eq=False, repr=False)
class Bootstrap:
    """Bootstrap draws of a fit.

    For an average or a selected model, the intervals describe that shrunken estimator. They are
    not confidence intervals for the true coefficients.
    """

    _fit: "Result"
    _draws: list[_Draw]
    _block: int | None

    @property
    def params(self) -> pd.DataFrame:
        """The coefficients, with a row a draw; NaN where a draw lacks the rows to estimate one."""
        table = pd.DataFrame([draw.coef() for draw in self._draws], columns=self._fit._names)
        return table.where(np.broadcast_to(self._fit.params.notna(), table.shape))

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Percentile intervals for the coefficients: `lower` and `upper`."""
        return _percentiles(self.params.to_numpy(), alpha, pd.Index(self._fit._names))

    def predict_band(self, newdata: Any = None, alpha: float = 0.05, **more: Any) -> pd.DataFrame:
        """Each row's prediction, `fit`, with its percentile interval, `lower` and `upper`."""
        rows = self._fit._rows(newdata, **more)
        limits.require_memory(
            3 * len(self._draws) * len(rows.X) * limits.FLOAT,
            f"A band of {len(self._draws):,} draws for {len(rows.X):,} rows",
            "Predict fewer rows at a time.",
        )
        draws = np.array([draw.predict(rows) for draw in self._draws])
        band = _percentiles(draws, alpha, rows.index)
        band.insert(0, "fit", self._fit._predict(rows))
        return band

    def summary(self, alpha: float = 0.05) -> Summary:
        """The coefficients with their spread over the draws."""
        table = self.conf_int(alpha).set_axis([f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"], axis=1)
        notes = ["The intervals describe this estimator; if it shrinks, not the true coefficients."]
        if lacking := sum(draw.unseen.columns().any() for draw in self._draws):
            notes.append(
                f"{lacking} draws lack the rows behind some coefficient, and do not count for it."
            )
        table.insert(0, "coef", self._fit.params)
        table.insert(1, "std dev", self.params.std())
        unit = "rows" if self._fit._clusters is None else "clusters"
        unit = unit if self._block is None else f"blocks of {self._block}"
        return Summary(
            f"Bootstrap: {self._fit._title}",
            f"Formula: {self._fit._design.formula}",
            [*self._fit._common_facts(), ("Draws", len(self._draws)), ("Resampled", unit)],
            [("", table)],
            notes,
        )

    def __repr__(self) -> str:
        return f"<Bootstrap of {self._fit!r}, {len(self._draws)} draws>"


def _percentiles(draws: Floats, alpha: float, index: pd.Index) -> pd.DataFrame:
    half = checks.tail_share(alpha)
    ends = np.quantile(draws, [half, 1 - half], axis=0).T
    known = ~np.isnan(draws)
    for c in np.flatnonzero(known.any(axis=0) & ~known.all(axis=0)):
        ends[c] = np.quantile(draws[known[:, c], c], [half, 1 - half])
    return pd.DataFrame(ends, index, ["lower", "upper"])


def _times_drawn(n: int, block: int, random: np.random.Generator) -> Ints:
    """How often each row is drawn, by blocks that wrap around the end."""
    starts = random.integers(n, size=-(-n // block))
    return np.bincount((starts[:, None] + np.arange(block)).ravel()[:n] % n, minlength=n)


def resample(fit: "Result", draws: int, block: int | None, runner: Runner) -> Bootstrap:
    design, draws = fit._design, checks.repeats("draws", draws, 2)
    if block is not None and checks.count("block", block) > len(design) // 2:
        raise ArgumentError(f"block may be at most half the rows, {len(design) // 2}, not {block}.")

    checks.unused("on a fit with clusters", block=block is not None and fit._clusters is not None)
    if block is not None:
        warn_if_shuffled(design.data.iloc[design.rows], "the block bootstrap")
    each = _OVERHEAD + sum(array.nbytes for array in vars(fit._rule).values())
    limits.require_memory(draws * each, f"{draws:,} draws", "Lower draws.")
    refit = partial(_refit, fit, block or 1, runner)
    return Bootstrap(fit, list(runner.spread(refit, range(draws), "bootstrap")), block)


def _refit(fit: "Result", block: int, runner: Runner, draw: int) -> _Draw:
    design = fit._design
    groups = np.arange(len(design)) if fit._clusters is None else fit._clusters
    times = _times_drawn(groups.max() + 1, block, runner.random(draw))[groups]
    again = fit._method.fit(design.resample(times), fit.tau)
    shift = again._calibrate().shift if fit._calibrated else 0.0
    return _Draw(again._rule, shift, Unseen.of(again._null_directions(), design))
