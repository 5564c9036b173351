"""The result of `rq` with smooths in its formula.

A smooth is a term ``qss(x)``: a piecewise linear curve whose changes of slope are penalised, with
the strength lambda. `algorithm` has the model, and `inference` its standard errors. `place` is a
smooth's position among the formula's smooths.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from qavg.core import checks
from qavg.core.arrays import Floats
from qavg.core.lazy import lazy
from qavg.exceptions import ArgumentError
from qavg.methods.rq.result import RQResult
from qavg.methods.rq.smooth.inference import SmoothInference
from qavg.model.model import Facts
from qavg.results import inference
from qavg.results.description import TermSelector
from qavg.results.estimates import Tables
from qavg.results.plots import canvas
from qavg.results.summary import Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS = 200  # evenly spaced points at which a curve is evaluated, besides its knots
_MOST_BANDS = 3  # with more quantiles in a plot, bands would hide each other and the curves


@dataclass(frozen=True, eq=False, repr=False)
class SmoothResult(RQResult):
    """A quantile regression with smooths.

    `params` has the linear terms. As in quantreg, each smooth is 0 at its variable's lowest value.
    `objective` is the check loss alone. Standard errors are those of a linear spline that is about
    as flexible as the fit.
    """

    _attributes_to_save = ["edf", "penalty", "smooths"]
    _attributes_for_r = ["smooths"]

    @property
    def smooths(self) -> pd.DataFrame:
        """A row for each smooth, with its `constraint`, `lambda`, `edf` and `penalty`."""
        smooths = self._design.smooths
        fitted = self._inference.fit.smoothness
        columns = {
            "constraint": [smooth.smoothing.in_words for smooth in smooths],
            "lambda": [each.lambda_ for each in fitted],
            "edf": [each.edf for each in fitted],
            "penalty": [each.penalty for each in fitted],
        }
        return pd.DataFrame(columns, [smooth.variable for smooth in smooths])

    @property
    def edf(self) -> int:
        """The effective degrees of freedom of all terms and effects, as in `aic` and `bic`."""
        return self._inference.rank

    @property
    def penalty(self) -> float:
        """What the fit minimises besides `objective`: lambda / 2 times each slope's variation."""
        return sum(each.penalty for each in self._inference.fit.smoothness)

    @property
    def df_model(self) -> int:
        """The number of slopes estimated, with the smooths' effective degrees of freedom."""
        return super().df_model + sum(each.edf for each in self._inference.fit.smoothness)

    def curve(self, variable: str | None = None, alpha: float = 0.05) -> pd.DataFrame:
        """A smooth along its variable, `fit`, with a pointwise band, `lower` and `upper`.

        It is centred, so that its mean over the rows is 0. A lone smooth needs no name.
        """
        names = [smooth.variable for smooth in self._design.smooths]
        if variable is None and len(names) > 1:
            raise ArgumentError(f"Name the variable of one of the smooths: {names}.")
        name = checks.choice("variable", names[0] if variable is None else variable, names)
        return self._curve_with_band(names.index(name), alpha)

    def plot(  # type: ignore[override]
        self, ax: "canvas.Panels | None" = None, *, terms: TermSelector | None = None
    ) -> canvas.Grid:
        """Each smooth with its 95% band and its partial residuals; returns an array of Axes.

        With `terms`, it draws those linear coefficients instead, in one panel.
        """
        if terms is not None:
            grid = canvas.panels(1, ax)
            super().plot(grid[0], terms=terms)
            return grid
        grid = self._panels(ax, self._heading())
        for place in range(len(self._design.smooths)):
            x = self._variable(place)
            effect = self._centred(place, x)
            canvas.dots(grid[place], x, effect + self._model.resid, effect)
            self._draw_curve(grid[place], place, "C0", "", has_band=True)
        return grid

    def summary(self, alpha: float = 0.05) -> Summary:
        """The fit in tables, with intervals at level 1 - alpha."""
        summary = super().summary(alpha)
        return summary if len(self.params) else replace(summary, tables=self._tables())

    @lazy
    def _inference(self) -> SmoothInference:
        return SmoothInference(self._model)

    def _facts(self) -> Facts:
        return [*super()._facts(), ("Penalty", self.penalty), ("Effective df", self.edf)]

    def _tables(self) -> Tables:
        return [("Smooths", self.smooths)]

    def _tables_beside(self, fits: Sequence["SmoothResult"]) -> Tables:
        by_tau = {f"{fit.tau:g}": fit.smooths for fit in fits}
        return [
            (caption, pd.DataFrame({tau: table[column] for tau, table in by_tau.items()}))
            for column, caption in (("lambda", "Smooths: lambda"), ("edf", "Smooths: edf"))
        ]

    def _plot_together(  # type: ignore[override]
        self, fits: Sequence["SmoothResult"], ax: "canvas.Panels | None"
    ) -> canvas.Grid:
        grid = self._panels(ax, canvas.abridge(self._design.response_name))
        styles = canvas.styles(fit.tau for fit in fits)
        has_band = len(fits) <= _MOST_BANDS
        for fit in sorted(fits, key=lambda fit: fit.tau):
            for place in range(len(self._design.smooths)):
                fit._draw_curve(grid[place], place, *styles[fit.tau], has_band)
        canvas.shared_legend(grid)
        return grid

    def _panels(self, ax: "canvas.Panels | None", title: str) -> canvas.Grid:
        """A labelled panel for each smooth."""
        grid = canvas.panels(len(self._design.smooths), ax)
        for smooth, panel in zip(self._design.smooths, grid, strict=False):
            canvas.axes(panel, canvas.abridge(smooth.variable), "effect", title=title)
        return grid

    def _draw_curve(
        self, ax: "Axes", place: int, colour: canvas.Colour, label: str, has_band: bool
    ) -> None:
        if has_band and self._inference.has_intervals:
            band = self._curve_with_band(place, 0.05)
            ax.fill_between(
                band.index, band.lower, band.upper, color=colour, alpha=0.2, linewidth=0
            )
        x = self._inference.fit.rule.curves[place].knots
        ax.plot(x, self._centred(place, x), color=colour, label=label)

    def _curve_with_band(self, place: int, alpha: float) -> pd.DataFrame:
        """The table of `curve`, for the smooth with the index `place`."""
        checks.tail_probability(alpha)
        knots = self._inference.fit.rule.curves[place].knots
        x = np.union1d(knots, np.linspace(knots[0], knots[-1], _POINTS))
        fit = self._centred(place, x)
        index = pd.Index(x, name=self._design.smooths[place].variable)
        return inference.band(fit, self._inference.curve_uncertainty(place, x), alpha, index)

    def _variable(self, place: int) -> Floats:
        """The (n,) values of a smooth's variable in the training rows."""
        return self._design.matrix.dense([self._design.smooths[place].column])[:, 0]

    def _centred(self, place: int, x: Floats) -> Floats:
        """A smooth's values at x, less its weighted mean over the training rows."""
        curve = self._inference.fit.rule.curves[place]
        mean = np.average(curve.at(self._variable(place)), weights=self._design.weights)
        return np.asarray(curve.at(x) - mean)
