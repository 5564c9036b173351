"""`QTEResult`, the result of `qte` at one quantile. `algorithm` defines the arms."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from qavg.core.lazy_scipy import special
from qavg.methods.distributional.inference import EffectFit
from qavg.methods.distributional.result import EffectResult
from qavg.methods.qte import diagnostics
from qavg.methods.qte.algorithm import PropensityWeighting
from qavg.methods.qte.compliers import ComplierWeighting
from qavg.model.model import Facts
from qavg.results.estimates import Tables
from qavg.results.plots import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_IMBALANCE = 0.25  # a larger standardised difference is noted (Stuart 2010)
_MOST_CONTROLS = 20  # rows of the summary's table of balance
_BINS = 40


@dataclass(frozen=True, eq=False, repr=False)
class QTEResult(EffectResult):
    """A quantile treatment effect. With an instrument, the two groups below are its two values."""

    _fit: EffectFit[PropensityWeighting]
    _attributes_for_r = ["quantiles", "overlap", "balance", "complier_share"]

    @property
    def quantiles(self) -> pd.Series:
        """The target's quantile if `untreated` and if `treated`, which differ by the effect."""
        estimator = self._fit.estimator
        both = estimator.quantiles(estimator.weights)[:, self._place]
        return pd.Series(both, ["untreated", "treated"], name=self._design.response_name)

    @property
    def propensity(self) -> pd.Series:
        """Each row's estimated chance of being treated, or encouraged, given the controls."""
        scores = special.expit(self._fit.estimator.log_odds)
        return pd.Series(scores, self._design.index, name="propensity")

    @property
    def overlap(self) -> pd.DataFrame:
        """How well each group can stand for the target.

        The columns are its `rows`, its `effective rows` after the weighting, and its `lowest`,
        `median` and `highest` propensity. `unmatched` is the share of the target whose propensity
        lies beyond all of the group's, on the side of the other group.
        """
        return diagnostics.overlap(self._fit.estimator)

    @property
    def balance(self) -> pd.DataFrame:
        """Each control's standardised gap between the groups, `before` and `after` weighting."""
        return diagnostics.balance(self._fit.estimator)

    @property
    def complier_share(self) -> float:
        """The share whose treatment follows the instrument; 1 without an instrument."""
        has_instrument = self._design.instruments is not None
        return self._fit.estimator.complier_share if has_instrument else 1.0

    def plot_overlap(self, ax: "Axes | None" = None) -> "Axes":
        """Draw a histogram of the propensity scores in each group, and return its Axes."""
        estimator = self._fit.estimator
        scores = self.propensity.to_numpy()
        ax = canvas.axes(ax, "propensity score", "share of the group", "Overlap")
        edges = np.linspace(0, 1, _BINS + 1)
        for place, name in enumerate(diagnostics.arm_names(estimator)):
            rows = estimator.arm == place
            weights = self._design.weights[rows]
            shares = np.histogram(scores[rows], edges, weights=weights / weights.sum())[0]
            ax.stairs(shares, edges, fill=True, alpha=0.5, label=name)
        canvas.legend(ax)
        return ax

    def _facts(self) -> Facts:
        estimator = self._fit.estimator
        treatment = estimator.treatment
        treated = ("Treated", f"{treatment.name} = {treatment.treated_label}")
        if self._design.instruments is None:
            return [treated, ("Target", estimator.target)]
        target = ("Target", f"{estimator.target} compliers")
        facts: Facts = [treated, target, ("Share of compliers", self.complier_share)]
        if self._has_intervals and isinstance(observed := self._fit.observed, ComplierWeighting):
            statistic = observed.first_stage_f(self._fit.sums)
            facts.append(("First-stage F", f"{statistic:.1f}"))
        return facts

    def _tables(self) -> Tables:
        return self._tables_beside([self])

    def _tables_beside(self, fits: Sequence["QTEResult"]) -> Tables:
        quantiles = pd.DataFrame({f"{fit.tau:g}": fit.quantiles for fit in fits})
        tables = [("Quantiles of the target", quantiles.rename_axis("tau"))]
        if not self._fit.estimator.has_controls:
            return tables
        balance = self.balance
        caption = "Balance: standardised differences"
        if len(balance) > _MOST_CONTROLS:
            balance = balance.loc[balance["after"].abs().nlargest(_MOST_CONTROLS).index]
            caption += f", the {_MOST_CONTROLS} largest"
        return [*tables, ("Overlap of the propensity scores", self.overlap), (caption, balance)]

    def _notes(self) -> list[str]:
        gaps = self.balance["after"].abs()
        if not (gaps > _IMBALANCE).any():
            return super()._notes()
        note = (
            f"After the weighting, the groups still differ by {gaps.max():.2f} standard deviations "
            f"in {gaps.idxmax()!r}. Squares or interactions among the controls may help."
        )
        return [note, *super()._notes()]
