"""The results of methods that select predictors."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from qavg.results import plots
from qavg.results.base import Facts, Result

_NOTE = (
    "The predictors were selected on these rows. Ordinary standard errors and p-values from a "
    "refit on them are too small, and should not be read."
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SelectionResult(Result):
    """A model on some of the terms. `params` has 0 for all the others."""

    _chosen: list[int]
    _path: pd.DataFrame
    _method: Any

    @property
    def selected(self) -> list[str]:
        """The names of the terms in the model, those in `keep` included."""
        return [self._design.terms[t].name for t in self._chosen]

    @property
    def path(self) -> pd.DataFrame:
        """A row for each step of the search."""
        return self._path.copy()

    def _coefficient_table(self) -> pd.DataFrame:
        return self.params.iloc[self._design.columns(self._chosen)].to_frame()

    def _facts(self) -> Facts:
        chosen = f"{len(self._chosen)} of {len(self._design.terms)}"
        return [("Terms selected", chosen), ("Check loss", self.objective)]

    def _notes(self) -> list[str]:
        return [_NOTE]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ScreenResult(SelectionResult):
    """A regression, or an average, on the terms that screening selected.

    `path` has the columns `variable`, `qpcor`, `loss` and `ebic`.

    Attributes
    ----------
    size : int
        The number of steps of the path that are in the model.
    """

    size: int
    _average: Result | None
    _title = "Quantile Partial Correlation Screening"

    @property
    def average_weights(self) -> pd.Series | None:
        """With `then`, the weights of the subset sizes or candidates; otherwise None."""
        inner = self._average
        return getattr(inner, "size_weights", getattr(inner, "model_weights", None))

    def _facts(self) -> Facts:
        facts: Facts = [("Method", self._method.method), *super()._facts()]
        return facts + ([("Then", self._average._title.lower())] if self._average else [])

    def _tables(self) -> Sequence[tuple[str, pd.DataFrame]]:
        shown = self._path.head(self.size + 3)
        marked = shown.assign(**{"": ["<- chosen" * (step == self.size) for step in shown.index]})
        return [(f"Path, {len(shown)} of {len(self._path)} steps", marked)]

    def _plot(self, ax: Any) -> Any:
        ax = plots.axes(ax, "step", "EBIC", self._heading())
        label = f"{self.size} selected"
        return plots.curve_with_choice(ax, self._path.index, self._path["ebic"], self.size, label)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LassoResult(SelectionResult):
    """An L1-penalised quantile regression. `objective` leaves out the penalty.

    `path` has the columns `alpha`, `size`, `loss` and `ebic`, and `cv_loss` if that chose.

    Attributes
    ----------
    alpha : float
        The penalty.
    """

    alpha: float
    _coef_path: pd.DataFrame
    _title = "L1-Penalised Quantile Regression"

    @property
    def params_path(self) -> pd.DataFrame:
        """The coefficients at each alpha of the path, for the columns that ever enter."""
        return self._coef_path.copy()

    def _facts(self) -> Facts:
        rule = self._method.alpha if isinstance(self._method.alpha, str) else "given"
        return [(f"Alpha ({rule})", self.alpha), *super()._facts()]

    def _plot(self, ax: Any) -> Any:
        """The coefficients along the path; the selected ones are named."""
        ax = plots.axes(ax, "alpha", "coefficient", self._heading())
        slopes = self._coef_path.iloc[:, int(self._design.intercept) :]
        named = self.params[slopes.columns].abs().nlargest(10)
        for name, values in slopes.items():
            style = (
                {"label": plots.text(name)} if named.get(name) else {"color": "0.8", "zorder": 0}
            )
            ax.plot(slopes.index, values, **style)
        ax.axvline(self.alpha, color="black", linestyle="--", linewidth=1, label="chosen")
        ax.set_xscale("log" if slopes.index.min() > 0 else "linear")
        ax.invert_xaxis()
        ax.legend(frameon=False, fontsize="small")
        return ax
