"""The HAC covariance: the long-run variance of serially correlated scores."""

import math

import numpy as np

from qavg.core.arrays import Floats, Ints
from qavg.exceptions import InferenceError
from qavg.inference.covariance import Covariance, DenseRoot
from qavg.inference.sampling import ENOUGH_UNITS, andrews_lags, centred_sums

_DATES_PER_LAG = 8  # with fewer, a long-run variance is biased down by a tenth, and very noisy


def long_run(
    scores: Floats, to_coef: Floats, times: Ints, lags: int | None, effective_rows: float
) -> Covariance:
    """Newey and West's (1987) covariance, from the (n, p) scores summed by their (n,) `times`.

    For a panel, in which many rows share a time, that is Driscoll and Kraay's (1998). The (p, p)
    `to_coef` maps a sum of scores to the coefficients. If `lags` is None, Andrews' rule chooses it.
    """
    n, p = scores.shape
    sums = centred_sums(scores, times)
    periods = len(sums)
    if lags is None:
        lags = min(math.ceil(andrews_lags(sums, effective_rows * periods / n)), periods - 1)
    if lags >= periods or periods == 1:
        raise InferenceError(
            f"lags={lags} needs more than these {periods} times; lower it or leave it out."
        )
    # Bartlett's weights are the overlaps of moving sums.
    totals = np.cumsum(np.pad(sums, ((lags + 1, lags), (0, 0))), axis=0)
    moving_sums = totals[lags + 1 :] - totals[: -lags - 1]
    scale = np.sqrt(effective_rows / (effective_rows - p) / (lags + 1))
    root = DenseRoot((scale * moving_sums) @ to_coef)
    cov = Covariance(root=root, df=min(n - p, periods - 1), label=f"hac ({lags} lags)", lags=lags)
    if periods >= max(ENOUGH_UNITS, _DATES_PER_LAG * (lags + 1)):
        return cov
    return cov.with_doubt(
        f"With only {periods} dates for {lags} lags, se='hac' gives errors that tend to be too "
        "small. Use se='auto', with `cluster` if a panel's units are independent."
    )
