"""What `half_life` changes in inference, besides the estimates of the density."""

import math
from dataclasses import replace

import numpy as np

from qavg.core.loss import effective_rows
from qavg.data.design import Design
from qavg.exceptions import ArgumentError, DataError
from qavg.inference.clusters import few_clusters
from qavg.inference.covariance import Covariance
from qavg.inference.problem import CovarianceOptions
from qavg.inference.sampling import ENOUGH_UNITS


def check_request(design: Design, request: CovarianceOptions) -> None:
    """Refuse the kinds of error that would take a faint weight for a large scale."""
    if design.forgetting is None:
        return
    refused = {
        f"se={request.kind!r}": request.kind in ("iid", "rank"),
        "`kernel`": request.kernel is not None,
        "boot='wild'": request.boot == "wild",
    }
    for option, is_asked in refused.items():
        if is_asked:
            raise ArgumentError(
                f"{option} does not go with half_life. Leave it out, or use se='ker', 'hac' or "
                "'boot'."
            )


def require_effective_rows(design: Design, columns: int) -> None:
    if design.forgetting is not None and design.effective_rows < columns + 1:
        raise DataError(
            f"half_life={design.forgetting.half_life:g} leaves {design.effective_rows:.1f} "
            f"effective rows, which is too few for {columns} coefficients. Lengthen it."
        )


def with_effective_freedom(
    spread: Covariance, design: Design, request: CovarianceOptions, df: int
) -> Covariance:
    """With the degrees of freedom of the effective rows, `df`, or of the effective clusters."""
    if design.fading is None:
        return spread
    if request.clusters is None:
        return replace(spread, df=min(df, spread.df))
    sums = [np.bincount(codes, design.fading).astype(float) for codes in request.clusters.codes]
    count = math.ceil(min(map(effective_rows, sums)))
    spread = replace(spread, df=min(max(count - 1, 1), spread.df))
    if count >= ENOUGH_UNITS or few_clusters(request.clusters):
        return spread
    return spread.doubting(
        f"With this half-life, the clusters count as only {count}, so the standard errors tend to "
        "be too small. Lengthen it, or use se='ker'."
    )
