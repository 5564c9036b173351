"""Dhaene and Jochmans (2015), Split-Panel Jackknife Estimation of Fixed-Effect Models.

The bias of the slopes is about inversely proportional to the number of periods. Half a panel has
twice as much, so it nearly cancels in

    b = 2 * b(whole panel) - mean of b(half panel)

`half_panel_jackknife` computes that. `SplitPanelJackknife` applies it to another panel estimator.

A half panel has the earlier or the later rows of every group. The slopes are the k coefficients
that `params` shows (`design.shown`), among p columns on n rows. The methods that
`SplitPanelJackknife` overrides are documented in `panel` and `regression`.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from qavg.core.arrays import Floats, Ints, Mask
from qavg.data.design.design import Design
from qavg.data.panel import PanelOrder, panel_order
from qavg.exceptions import ArgumentError
from qavg.inference.diagnostics.short_panels import (
    FEWEST_IN_HALF,
    IncidentalBias,
    jackknife_overshoots,
    ranks_within,
)
from qavg.methods.rq.panel import PLAIN, PanelEstimator, dropped_notes, estimable
from qavg.methods.rq.regression import RegressionFit
from qavg.model.model import Facts
from qavg.model.predictor import LinearPredictor

_OWN_WIDENING = 1.5  # the jackknife's standard errors are about so many times the plain ones


def half_panel_jackknife(design: Design, tau: float, inner: PanelEstimator[Any]) -> "JackknifeFit":
    """Fit `inner` to the panel and to its halves, correct the slopes, and refit the effects."""
    whole = inner.fit(design, tau)
    order = panel_order(design)

    halves = []
    from_halves = np.zeros(design.width)
    for rows, share in _split_panel(order):
        part = design.take(rows)
        fit = inner.fit(part, tau)
        halves.append(HalfPanel(rows=rows, share=share, fit=fit))
        from_halves += share * estimable(part, fit, whole)

    # A slope stays uncorrected if a half cannot estimate it, as with a dummy for the later periods.
    is_corrected = ~np.isnan(from_halves)
    corrected = np.where(is_corrected, 2 * whole.rule.coef - from_halves, whole.rule.coef)
    coef = inner.with_slopes(design, whole, corrected[design.shown])
    return JackknifeFit(
        tau=tau,
        rule=LinearPredictor(coef),
        kept=whole.kept,
        resid=design.y - design.matrix.times(coef),
        whole=whole,
        halves=halves,
        is_corrected=is_corrected,
        split=f"The jackknife splits each group of {order.unit_name} into halves, in the order of "
        f"{order.time_name or 'the rows'}.",
    )


class HalfPanel(NamedTuple):
    """The earlier or the later rows of every group, with the fit to them."""

    rows: Ints  # positions in the whole design
    share: float  # its weight in the mean of the halves
    fit: RegressionFit


@dataclass(frozen=True, kw_only=True)
class JackknifeFit(RegressionFit):
    """The corrected fit, with the uncorrected fits that it combines."""

    whole: RegressionFit
    halves: list[HalfPanel]
    is_corrected: Mask  # (p,): False for a column that some half cannot estimate
    split: str  # how the halves were found, in words

    @property
    def exact_resid(self) -> Floats:
        return self.whole.resid


@dataclass(frozen=True, kw_only=True)
class SplitPanelJackknife(PanelEstimator[JackknifeFit]):
    """The estimator of jackknife=True, which corrects the bias of the `inner` estimator."""

    inner: PanelEstimator[Any]

    @property
    def estimator(self) -> tuple[str, ...]:
        return (*self.inner.estimator, "jackknife")

    @property
    def fewest_rows(self) -> int:
        return 2 * max(self.inner.fewest_rows, FEWEST_IN_HALF)

    def fit(self, design: Design, tau: float) -> JackknifeFit:
        return half_panel_jackknife(design, tau, self.inner)

    def with_slopes(self, design: Design, fit: JackknifeFit, slopes: Floats) -> Floats:
        return self.inner.with_slopes(design, fit.whole, slopes)

    def influence(self, design: Design, fit: JackknifeFit) -> Floats:
        """The (n, k) influences, combined as the estimates are: twice the whole less the halves.

        In a short panel, their variance is larger than that of the whole fit alone.
        """
        inner = replace(self.inner, cov_options=self.cov_options)
        slopes = design.shown_of(fit.kept)
        corrected = np.flatnonzero(fit.is_corrected[slopes])
        rows = inner.influence(design, fit.whole)
        if not len(corrected):
            return rows
        rows[:, corrected] *= 2
        for half in fit.halves:
            of_half = inner.influence(design.take(half.rows), half.fit)
            places = np.searchsorted(design.shown_of(half.fit.kept), slopes[corrected])
            rows[np.ix_(half.rows, corrected)] -= half.share * of_half[:, places]
        return rows

    def bias(
        self, design: Design, fit: JackknifeFit, panel_times: Ints | None
    ) -> IncidentalBias | None:
        """The bias that remains after the correction, as some does far in a tail."""
        of_whole = self.inner.bias(design, fit.whole, panel_times)
        if of_whole is None:
            return None
        removed = (fit.whole.rule.coef - fit.rule.coef)[design.shown_of(fit.kept)]
        widening = max(of_whole.widening / _OWN_WIDENING, 1.0)
        return IncidentalBias(of_whole.estimate - removed, widening)

    def check_fit(self, design: Design, fit: JackknifeFit) -> None:
        assert design.effects is not None
        # The formula for the bias holds only for the plain estimator, not for the location-scale
        # one.
        is_exact = self.inner.estimator == (PLAIN,)
        if is_exact and jackknife_overshoots(design.effects.finest, fit.whole.resid, fit.tau):
            raise ArgumentError(
                f"At tau={fit.tau:g}, half of a group has too few rows beyond the quantile, and "
                "the jackknife would leave a larger bias than it removes. Leave it out, since the "
                "default intervals allow for the bias; or add effects='location-scale'."
            )

    def facts(self, design: Design, fit: JackknifeFit) -> Facts:
        return [*self.inner.facts(design, fit.whole), ("Correction", "jackknife")]

    def cautions(self, design: Design, fit: JackknifeFit) -> list[str]:
        uncorrected = design.shown_of(fit.kept & ~fit.is_corrected)
        if not len(uncorrected):
            return []
        return [
            "Half of the panel cannot estimate these slopes, so the jackknife leaves them "
            f"uncorrected: {design.listed(uncorrected)}."
        ]

    def notes(self, design: Design, fit: JackknifeFit) -> list[str]:
        return [*dropped_notes(design, fit), fit.split, *self.cautions(design, fit)]


def _split_panel(order: PanelOrder) -> list[tuple[Ints, float]]:
    """The rows of each half panel, with its weight in the mean of the halves.

    If any group has an odd size, there are two splits: its middle row goes to either side in turn.
    """
    sizes = np.bincount(order.units)
    place = ranks_within(order.units, order.times)
    size = sizes[order.units]
    is_shared = size > 1  # a group of one row tells nothing of the slopes
    splits = [place < size // 2]
    if (size[is_shared] % 2).any():
        splits.append(place < (size + 1) // 2)
    sides = [np.flatnonzero(side & is_shared) for early in splits for side in (early, ~early)]
    return [(rows, len(rows) / is_shared.sum() / len(splits)) for rows in sides if len(rows)]
