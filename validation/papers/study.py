"""What the replications of Lee and Shin, Lu and Su, and Gao et al. share."""

import os
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import joblib
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from validation.report import Report, Unavailable

T = TypeVar("T")
# By title, and then by place on the axis: a row a run and a column a method.
Panels = dict[str, dict[float, pd.DataFrame]]
ALONE: dict[str, Any] = {"n_jobs": 1, "progress": False}  # for a fit inside a Monte Carlo run


def form(quick: bool, forms: dict[str, T]) -> T:
    """The settings for `--quick`, for QAVG_PAPERS=short, or else the paper's own."""
    name = os.environ.get("QAVG_PAPERS", "full")
    if name not in ("short", "full"):
        raise Unavailable(f"QAVG_PAPERS must be 'short' or 'full', not {name!r}.")
    return forms["quick" if quick else name]


def monte_carlo(function: Callable[..., T], runs: int, *arguments: Any) -> list[T]:
    """``function(run, *arguments)`` for each run, through joblib."""
    task = joblib.delayed(function)
    return joblib.Parallel(-1)(task(run, *arguments) for run in range(runs))


def with_error(value: float, error: float, digits: int = 3) -> str:
    return f"{value:.{digits}f} ({error:.{digits}f})"


def mean_with_error(values: pd.Series, digits: int = 3) -> str:
    return with_error(values.mean(), values.sem(), digits)


def z_score(values: pd.Series) -> float:
    """The mean in standard errors."""
    return float(values.mean() / values.sem())


def relative(losses: pd.DataFrame, singles: pd.DataFrame) -> pd.DataFrame:
    """Each run's losses over the mean loss of the single model that is best over all runs.

    The ratio is linearised, so a column's mean is the ratio of the means, and its standard error
    allows for the noise that the two share.
    """
    best = singles[singles.mean().idxmin()]
    ratio = losses.mean() / best.mean()
    return ratio + (losses - np.outer(best, ratio)) / best.mean()


def panel_table(panels: Panels, axis: str) -> pd.DataFrame:
    """A row for each point of each panel."""
    return pd.DataFrame(
        {"panel": title, axis: f"{x:g}"} | {name: mean_with_error(runs[name]) for name in runs}
        for title, curve in panels.items()
        for x, runs in curve.items()
    )


def draw(
    report: Report,
    name: str,
    panels: Panels,
    labels: Sequence[str],
    columns: int = 2,
    log: bool = False,
) -> None:
    """Save a panel for each curve, with bars of one standard error."""
    rows = -(-len(panels) // columns)
    figure = Figure(figsize=(4 * columns, 3 * rows), layout="constrained")
    for place, (title, curve) in enumerate(panels.items()):
        ax = figure.add_subplot(rows, columns, place + 1)
        for method in next(iter(curve.values())):
            means, errors = np.transpose(
                [runs[method].agg(["mean", "sem"]) for runs in curve.values()]
            )
            ax.errorbar(list(curve), means, errors, marker="o", markersize=3, label=method)
        ax.set(title=title, xlabel=labels[0], ylabel=labels[1], yscale="log" if log else "linear")
    figure.axes[0].legend(frameon=False)
    figure.savefig(report.path(f"{name}.png"), dpi=90)
    report.text(f"![{name}]({name}.png)")
