"""Gao et al.'s thresholds, and every criterion's weights from one fit of the candidates."""

from collections.abc import Sequence

import numpy as np

from qavg.core.arrays import Floats, Ints
from qavg.ensemble.criteria import CriterionInputs, weigh

GRID = np.arange(20, 81, 5) / 100  # the quantiles that are tried as thresholds
BARE = 1.001  # rows_per_coef for the paper's rule: a regime has one row more than coefficients


def weights(resid: Floats, size: Ints, criteria: Sequence[str]) -> Floats:
    """A row of weights for each criterion, from the (candidates, n) residuals."""
    evidence = CriterionInputs(
        tau=None,
        counts=np.ones(resid.shape[1]),
        loss=(resid**2).sum(axis=1),
        size=size,
        resid=lambda chosen: resid[chosen],
        left_out=np.empty(0),
        left_out_counts=np.empty(0),
    )
    return np.array([weigh(name, evidence) for name in criteria])
