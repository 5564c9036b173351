"""The pictures of a regression's coefficients."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from qavg.core.arrays import Floats
from qavg.exceptions import ArgumentError
from qavg.methods.rq.errors import Inference
from qavg.results import plots

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def coefficients(ax: "Axes", estimates: pd.Series, intervals: pd.DataFrame | None) -> "Axes":
    """A point for each coefficient, with its 95% interval."""
    places = np.arange(len(estimates))
    if intervals is not None:
        ends = intervals.loc[estimates.index]
        ax.hlines(places, ends["lower"], ends["upper"], color="C0")
        ax.set_xlabel("coefficient, with its 95% interval")
    ax.plot(estimates.to_numpy(), places, "o", color="C0")
    ax.axvline(0, color="grey", linewidth=0.8)
    ax.set_yticks(places, [plots.text(name) for name in estimates.index])
    ax.set_ylim(len(estimates) - 0.5, -0.5)
    return ax


def process(
    panels: plots.Grid,
    estimates: pd.DataFrame,
    intervals: Mapping[float, pd.DataFrame | None],
    least_squares: Floats | None,
) -> plots.Grid:
    """A panel for each row of `estimates`, whose columns are the rising quantiles."""
    bands = {tau: band for tau, band in intervals.items() if band is not None}
    for place, name in enumerate(estimates.index):
        ax = plots.axes(panels[place], "τ", title=name)
        lower = [band["lower"][name] for band in bands.values()]
        upper = [band["upper"][name] for band in bands.values()]
        ax.fill_between(list(bands), lower, upper, alpha=0.25, linewidth=0, label="95% band")
        ax.plot(estimates.iloc[place], marker="o", markersize=3)
        if least_squares is not None:
            mean_line(ax, least_squares[place])
    panels[0].legend(frameon=False)
    return panels


def require_slopes(inference: Inference) -> None:
    if not inference.names:
        raise ArgumentError("The model has no slopes to plot; see fixed_effects.")


def mean_line(ax: "Axes", value: float) -> None:
    ax.axhline(value, color="C3", linestyle="--", linewidth=1, label="least squares")


def least_squares(inference: Inference) -> Floats:
    """The coefficients of the mean; with fixed effects, the within estimator."""
    design = inference.model.design
    root = np.sqrt(design.weights)
    Q, R = np.linalg.qr(inference.X * root[:, None])
    return np.asarray(np.linalg.solve(R, Q.T @ (design.y * root)), np.float64)
