"""The bootstrap of a whole method, choices included."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from qavg.averaging.runner import Runner
from qavg.design import options
from qavg.design.values import Floats, Ints
from qavg.exceptions import ArgumentError
from qavg.results.rules import Plane, Regimes
from qavg.results.summary import Summary

if TYPE_CHECKING:
    from qavg.results.base import Result


@dataclass(frozen=True, eq=False, repr=False)
class Bootstrap:
    """Bootstrap draws of a fit.

    For an average or a selected model, the intervals describe that shrunken estimator. They are
    not confidence intervals for the true coefficients.
    """

    _fit: "Result"
    _draws: list[tuple[Plane | Regimes, float]]  # each draw's rule and calibration shift
    _block: int | None

    @property
    def params(self) -> pd.DataFrame:
        """The coefficients, with a row a draw."""
        return pd.DataFrame([rule.coef for rule, _ in self._draws], columns=self._fit._names)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Percentile intervals for the coefficients: `lower` and `upper`."""
        return _percentiles(self.params.to_numpy(), alpha, pd.Index(self._fit._names))

    def predict_band(self, newdata: Any = None, alpha: float = 0.05, **more: Any) -> pd.DataFrame:
        """Each row's prediction, `fit`, with its percentile interval, `lower` and `upper`."""
        rows = self._fit._rows(newdata, **more)
        draws = np.array([rule(rows) + rows.offset + shift for rule, shift in self._draws])
        band = _percentiles(draws, alpha, rows.index)
        band.insert(0, "fit", self._fit._predict(rows))
        return band

    def summary(self, alpha: float = 0.05) -> Summary:
        """The coefficients with their spread over the draws."""
        table = self.conf_int(alpha).set_axis([f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"], axis=1)
        table.insert(0, "coef", self._fit.params)
        table.insert(1, "std dev", self.params.std())
        unit = "rows" if self._fit._clusters is None else "clusters"
        unit = unit if self._block is None else f"blocks of {self._block}"
        return Summary(
            f"Bootstrap: {self._fit._title}",
            f"Formula: {self._fit._design.formula}",
            [*self._fit._common_facts(), ("Draws", len(self._draws)), ("Resampled", unit)],
            [("", table)],
            ["The intervals describe this estimator; if it shrinks, not the true coefficients."],
        )

    def __repr__(self) -> str:
        return f"<Bootstrap of {self._fit!r}, {len(self._draws)} draws>"


def _percentiles(draws: Floats, alpha: float, index: pd.Index) -> pd.DataFrame:
    half = options.tail_share(alpha)
    return pd.DataFrame(np.quantile(draws, [half, 1 - half], axis=0).T, index, ["lower", "upper"])


def _times_drawn(n: int, block: int, random: np.random.Generator) -> Ints:
    """How often each row is drawn, by blocks that wrap around the end."""
    starts = random.integers(n, size=-(-n // block))
    return np.bincount((starts[:, None] + np.arange(block)).ravel()[:n] % n, minlength=n)


def resample(fit: "Result", draws: int, block: int | None, runner: Runner) -> Bootstrap:
    design, draws = fit._design, options.count("draws", draws, 2)
    if block is not None and options.count("block", block) > len(design) // 2:
        raise ArgumentError(f"block may be at most half the rows, {len(design) // 2}, not {block}.")

    options.unused("on a fit with clusters", block=block is not None and fit._clusters is not None)
    groups = np.arange(len(design)) if fit._clusters is None else fit._clusters

    def one(draw: int) -> tuple[Plane | Regimes, float]:
        # A repeated row becomes a weight, so that cross-validation leaves out all its copies.
        times = _times_drawn(groups.max() + 1, block or 1, runner.random(draw))[groups]
        sample = replace(design, weights=design.weights * times).take(np.flatnonzero(times))
        again = fit._method.fit(sample, fit.tau)
        return again._rule, again._calibrate().shift if fit._calibrated else 0.0

    return Bootstrap(fit, list(runner.map(one, range(draws), "bootstrap")), block)
