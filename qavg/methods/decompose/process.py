"""The quantile regressions of one group, on a grid of G quantiles."""

from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np

from qavg.core.arrays import Floats, Mask
from qavg.core.parallel.runner import Runner
from qavg.core.parallel.tasks import checkpoint
from qavg.data.design.design import Design
from qavg.solver.simplex.solve import NO_HINT

_RUNS = 2  # parts of the grid, which threads may fit side by side


class GridFit(NamedTuple):
    """The coefficients of p columns at G quantiles."""

    levels: Floats  # (G,): the quantiles
    coef: Floats  # (G, p): 0 for a column that depends on others
    kept: Mask  # (p,): False for such a column


def fit_grid(design: Design, size: int, runner: Runner) -> GridFit:
    """Fit at the midpoints of `size` equal steps from 0 to 1. No fit's residuals are kept."""
    levels = (np.arange(size) + 0.5) / size
    runs = runner.map(partial(_fit_run, design), np.array_split(levels, _RUNS), "quantiles")
    coef, kept = zip(*chain.from_iterable(runs), strict=True)
    return GridFit(levels, np.array(coef), kept[0])


def _fit_run(design: Design, levels: Floats) -> list[tuple[Floats, Mask]]:
    """The coefficients and the kept columns at each level, starting from the fit before."""
    fits = []
    basis = NO_HINT
    for level in levels.tolist():
        checkpoint()
        solution = design.fit(level, hint=basis)
        basis = solution.basis
        fits.append((solution.coef, solution.kept))
    return fits
