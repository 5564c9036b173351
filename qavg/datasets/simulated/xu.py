"""The designs of Xu, Zhang and Chiou, for regression on curves."""

from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np
import pandas as pd

from qavg.core.arrays import Floats
from qavg.datasets.simulated.common import (
    check_design,
    signal_factor,
    start,
)
from qavg.datasets.simulated.simulation import Simulation, SlopeFunctions, assemble, cosines

_FEWEST_TIMES = 10  # at which a curve is seen
_MOST_TIMES = 12
_MEASUREMENT_VARIANCE = 0.8


class _TrueComponents(NamedTuple):
    total: int
    relevant: int  # the first so many


_DESIGNS = {1: _TrueComponents(total=20, relevant=20), 2: _TrueComponents(total=8, relevant=3)}

if TYPE_CHECKING:

    class _WithCurves(Simulation):
        """Tells a type checker that `curves` is not None."""

        curves: pd.DataFrame

else:
    _WithCurves = Simulation


def make_xu(n: int = 200, *, design: int = 1, r2: float = 0.5, seed: int = 0) -> _WithCurves:
    """Xu, Zhang and Chiou's two designs: noisy curves, each seen at 10 to 12 times in [0, 1].

    The eigenfunctions are ``sqrt(2) cos(j pi t)``. In design 1 all 20 components matter, and in
    design 2 the first 3 of 8. The errors are heteroskedastic.

    Examples
    --------
    >>> list(make_xu(100).curves.columns)
    ['id', 'time', 'value']
    """
    random = start(n, seed)
    components = _DESIGNS[check_design(design, tuple(_DESIGNS))]
    j = np.arange(1, components.total + 1)
    variances = j**-1.2
    scores = random.uniform(-np.sqrt(3), np.sqrt(3), (n, len(j))) * np.sqrt(variances)
    curves = _observed(scores, random)

    is_relevant = j <= components.relevant
    scale_coef = is_relevant * j**-1.5
    mean_scale = 2 * scale_coef @ np.sqrt(variances)  # 2 > sqrt(3), so every scale is positive
    noise_variance = mean_scale**2 + scale_coef**2 @ variances
    location_coef = is_relevant / j
    location_coef *= signal_factor(r2, float(location_coef**2 @ variances), noise_variance)
    simulation = assemble(
        np.empty((n, 0)),
        scores @ location_coef,
        random,
        scale=mean_scale + scores @ scale_coef,
        curves=curves,
        slopes=SlopeFunctions(location=location_coef, scale=scale_coef),
    )
    return cast(_WithCurves, simulation)


def _observed(scores: Floats, random: np.random.Generator) -> pd.DataFrame:
    """The curves with these scores, each measured with noise at a few random times."""
    n, components = scores.shape
    counts = random.integers(_FEWEST_TIMES, _MOST_TIMES + 1, n)
    owner = np.repeat(np.arange(n), counts)
    times = random.random(len(owner))
    values = (cosines(times, components) * scores[owner]).sum(axis=1)
    values += random.normal(0, np.sqrt(_MEASUREMENT_VARIANCE), len(owner))
    return pd.DataFrame({"id": owner, "time": times, "value": values})
