"""`LassoResult`: the chosen fit of the lasso, with the path of its penalties and coefficients."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

from qavg.methods.lasso.algorithm import Lasso, LassoFit
from qavg.model.model import Facts, Model
from qavg.results.fitted.selection import SelectionResult
from qavg.results.plots import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LABELLED = 10  # coefficients named in the plot; matplotlib has no more colours


@dataclass(frozen=True, eq=False, repr=False)
class LassoResult(SelectionResult):
    """An L1-penalised quantile regression. `objective` leaves out the penalty."""

    _model: Model[Lasso, LassoFit]
    _attributes_to_save = ["alpha", "params_path"]
    _attributes_for_r = ["alpha"]

    @property
    def alpha(self) -> float:
        """The penalty."""
        return self._model.fit.alpha

    @property
    def path(self) -> pd.DataFrame:
        """A row for each penalty: `alpha`, `size`, `loss` and `ebic` (the extended BIC).

        `size` counts the penalised coefficients that are not zero. With ``alpha="cv"`` there is
        also `cv_loss`.
        """
        fit = self._model.fit
        columns = {"alpha": fit.alphas, "size": fit.sizes, "loss": fit.mean_loss, "ebic": fit.ebic}
        if fit.cv_loss is not None:
            columns["cv_loss"] = fit.cv_loss
        return pd.DataFrame(columns, copy=True).rename_axis("step")

    @property
    def params_path(self) -> pd.DataFrame:
        """The coefficients at each alpha of the path, for the columns that ever enter."""
        fit = self._model.fit
        names = [self._design.names[column] for column in fit.entered]
        path = pd.DataFrame(fit.coefs, pd.Index(fit.alphas, name="alpha"), names, copy=True)
        return path[self.params.index.intersection(path.columns, sort=False)]

    def _facts(self) -> Facts:
        asked = self._model.method.alpha
        rule = asked if isinstance(asked, str) else "given"
        return [(f"Alpha ({rule})", self.alpha), *super()._facts()]

    def _plot(self, ax: "Axes | None") -> "Axes":
        """Plot the coefficients against alpha, and name the largest of those selected."""
        ax = canvas.axes(ax, "alpha", "coefficient", self._heading())
        shows_intercept = self._design.intercept and self._design.effects is None
        slopes = self.params_path.iloc[:, int(shows_intercept) :]
        largest = self.params[slopes.columns].abs().nlargest(_MOST_LABELLED)
        for name, values in slopes.items():
            if largest.get(name):
                ax.plot(slopes.index, values, label=canvas.text(canvas.abridge(name)))
            else:
                ax.plot(slopes.index, values, color="0.8", zorder=0)
        ax.axvline(self.alpha, color="black", linestyle="--", linewidth=1, label="chosen")
        ax.set_xscale("log" if slopes.index.min() > 0 else "linear")
        ax.invert_xaxis()
        canvas.legend(ax)
        return ax
