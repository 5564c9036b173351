"""What the option `half_life` changes in inference.

With a half-life, a row's weight falls with its age. `Design.forgetting` holds the option, and
`Design.age_weights` those (n,) factors. Both are None without it. The sample then counts as fewer
rows or clusters: their effective number is Kish's ``sum(w)**2 / sum(w**2)`` of the age weights w.
That lowers the degrees of freedom. The kinds of standard error that take a low weight to mean a
noisy row are refused.
"""

import math
from dataclasses import replace

import numpy as np

from qavg.core.loss import effective_sample_size
from qavg.data.design.design import Design
from qavg.exceptions import ArgumentError, DataError
from qavg.inference.clusters import few_clusters_doubt
from qavg.inference.covariance import Covariance
from qavg.inference.regression import CovarianceOptions
from qavg.inference.sampling import ENOUGH_UNITS


def check_cov_options(design: Design, cov_options: CovarianceOptions) -> None:
    """With `half_life`, refuse the options that would take an old row's low weight for noise."""
    if design.forgetting is None:
        return
    refused = {
        f"se={cov_options.kind!r}": cov_options.kind in ("iid", "rank"),
        "`kernel`": cov_options.kernel is not None,
        "boot='wild'": cov_options.boot == "wild",
    }
    for option, is_asked in refused.items():
        if is_asked:
            raise ArgumentError(
                f"{option} does not go with half_life. Leave it out, or use se='ker', 'hac' or "
                "'boot'."
            )


def require_effective_rows(design: Design, columns: int) -> None:
    """Raise a `DataError` if `half_life` leaves too few effective rows for so many columns."""
    if design.forgetting is not None and design.effective_rows < columns + 1:
        raise DataError(
            f"half_life={design.forgetting.half_life:g} leaves {design.effective_rows:.1f} "
            f"effective rows, which is too few for {columns} coefficients. Lengthen it."
        )


def with_effective_df(
    cov: Covariance, design: Design, cov_options: CovarianceOptions, df: int
) -> Covariance:
    """With `half_life`, cap the degrees of freedom by the effective rows or clusters.

    `df` is the effective number of rows less the coefficients. A warning is added if the effective
    clusters are few.
    """
    if design.age_weights is None:
        return cov
    if cov_options.clusters is None:
        return replace(cov, df=min(df, cov.df))
    sums = [
        np.bincount(codes, design.age_weights).astype(float) for codes in cov_options.clusters.codes
    ]
    count = math.ceil(min(map(effective_sample_size, sums)))
    cov = replace(cov, df=min(max(count - 1, 1), cov.df))
    if count >= ENOUGH_UNITS or few_clusters_doubt(cov_options.clusters):
        return cov
    return cov.with_doubt(
        f"With this half-life, the clusters count as only {count}, so the standard errors tend to "
        "be too small. Lengthen it, or use se='ker'."
    )
