"""`DecompositionResult`, the result of `decompose` at one quantile."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from qavg.core.loss import quantile
from qavg.data.design.design import Design
from qavg.exceptions import ArgumentError
from qavg.methods.decompose.algorithm import Decomposition
from qavg.methods.distributional.inference import EffectFit
from qavg.methods.distributional.result import EffectResult
from qavg.model.model import Facts
from qavg.results.estimates import Tables
from qavg.results.plots import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PLOTTED_LEVELS = np.arange(1, 100) / 100
_MANY_TIED = 0.1  # a larger share of equal responses at a quantile is noted
_MOST_OUTSIDE = 0.05  # a larger share of the rows beyond the reference group's range is noted


@dataclass(frozen=True, eq=False, repr=False)
class DecompositionResult(EffectResult):
    """A gap between two groups' quantiles: its "total", "composition" and "structure"."""

    _fit: EffectFit[Decomposition]
    _attributes_for_r = ["quantiles"]
    _has_one_scale = True

    @property
    def quantiles(self) -> pd.Series:
        """The quantile of the first group, of the "counterfactual", and of the second group."""
        values = self._fit.estimator.quantiles[self._place]
        return pd.Series(values, self._distributions, name=self._design.response_name, copy=True)

    def cdf(self, values: ArrayLike) -> pd.DataFrame:
        """The share of each of those three distributions at or below each value; a row a value."""
        points = pd.to_numeric(pd.Series(np.ravel(values)), errors="coerce").to_numpy(float)
        if np.isnan(points).any():
            raise ArgumentError("cdf takes values of the response: numbers, with none missing.")
        shares = [mixture.cdf(points) for mixture in self._fit.estimator.mixtures]
        index = pd.Index(points, name=self._design.response_name)
        return pd.DataFrame(np.column_stack(shares), index, self._distributions)

    def plot_distributions(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the three distribution functions, and return the Axes."""
        ax = canvas.axes(ax, canvas.abridge(self._design.response_name), "share at or below")
        curves = zip(
            self._fit.estimator.mixtures, self._distributions, ("-", "--", "-"), strict=True
        )
        for mixture, name, style in curves:
            label = canvas.text(canvas.abridge(name))
            ax.plot(mixture.quantiles(_PLOTTED_LEVELS), _PLOTTED_LEVELS, style, label=label)
        canvas.legend(ax)
        return ax

    @property
    def _distributions(self) -> list[str]:
        first, second = self._fit.estimator.group_names
        return [first, "counterfactual", second]

    def _facts(self) -> Facts:
        estimator = self._fit.estimator
        groups = zip(estimator.group_names, estimator.rows, strict=True)
        return [
            *((f"Rows with {name}", len(rows)) for name, rows in groups),
            ("Grid", estimator.grid),
        ]

    def _tables(self) -> Tables:
        return self._tables_beside([self])

    def _tables_beside(self, fits: Sequence["DecompositionResult"]) -> Tables:
        quantiles = pd.DataFrame({f"{fit.tau:g}": fit.quantiles for fit in fits})
        return [("Quantiles", quantiles.rename_axis("tau"))]

    def _notes(self) -> list[str]:
        estimator = self._fit.estimator
        first, second = estimator.group_names
        of_coef, of_rows = (estimator.group_names[place] for place in estimator.pairs[1])
        notes = [
            f"The total is {second} less {first}. The counterfactual has the coefficients of "
            f"{of_coef}, and the rows of {of_rows}."
        ]
        reference = estimator.mixtures[2 * estimator.reference].X
        counterfactual = estimator.mixtures[1]
        is_beyond = (reference.min(0) > counterfactual.X) | (reference.max(0) < counterfactual.X)
        outside = counterfactual.shares @ is_beyond.any(axis=1)
        if outside > _MOST_OUTSIDE:
            notes.append(
                f"{outside:.0%} of those rows lie beyond the range of {of_coef} in some column, so "
                "the split rests on the model being linear there."
            )
        if any(_share_at_quantile(group, self.tau) > _MANY_TIED for group in estimator.groups):
            notes.append(
                "Many responses are tied at this quantile. The fitted distributions may smooth "
                "over them, so the total can differ from the gap between the observed quantiles."
            )
        return [*notes, *super()._notes()]


def _share_at_quantile(group: Design, tau: float) -> float:
    """The share of a group whose response is its quantile; 0 if only one row's is."""
    is_at = group.y == quantile(group.y, tau, group.weights)
    return float(np.average(is_at, weights=group.weights)) if is_at.sum() > 1 else 0.0
