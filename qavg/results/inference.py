"""P-values, confidence intervals and bands, as labelled Series and frames.

The numbers come from an `Uncertainty`, which holds the standard errors and degrees of freedom.
These functions only name and arrange them, in the same way for fitted and for loaded models.

`Coefficients` holds a regression's estimates with their covariance, for the tests of
`combinations`. A "tidy" frame has a row for each coefficient, as `EstimationResult.tidy` gives.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from qavg.core.arrays import Floats
from qavg.core.stored import stored
from qavg.inference.covariance import Covariance
from qavg.inference.intervals import Uncertainty

DEFAULT_ALPHA = 0.05  # confidence intervals are at 95% unless the user says otherwise


@stored("coefficients")
@dataclass(frozen=True, kw_only=True)
class Coefficients:
    """A regression's p estimated coefficients with their covariance: all that a test needs."""

    tau: float
    labels: list[str]  # the index of `params`, with any coefficients that were not estimated
    names: list[str]  # the names of the p that were estimated
    values: Floats  # (p,): the estimates
    spread: Covariance  # their covariance


def tvalues(params: pd.Series, uncertainty: Uncertainty) -> pd.Series:
    """Each estimate over its standard error; NaN for one that constraints fix."""
    return (params / np.where(uncertainty.errors > 0, uncertainty.errors, np.nan)).rename("t")


def pvalues(params: pd.Series, uncertainty: Uncertainty) -> pd.Series:
    """The two-sided p-value of each estimate, against 0."""
    return pd.Series(uncertainty.pvalues(params.to_numpy()), params.index, name="P>|t|")


def intervals(params: pd.Series, uncertainty: Uncertainty, alpha: float | Floats) -> pd.DataFrame:
    """The `lower` and `upper` limits at level 1 - alpha. Each estimate may have its own alpha."""
    ends = uncertainty.intervals(params.to_numpy(), alpha)
    return pd.DataFrame(ends, params.index, ["lower", "upper"])


def band(fit: Floats, uncertainty: Uncertainty, alpha: float, index: pd.Index) -> pd.DataFrame:
    """The (n,) fitted values as a column `fit`, with their `lower` and `upper` limits."""
    ends = intervals(pd.Series(fit, index), uncertainty, alpha)
    ends.insert(0, "fit", fit)
    return ends


def with_inference(tidy: pd.DataFrame, uncertainty: Uncertainty, alpha: float) -> pd.DataFrame:
    """Add `std_error`, `statistic`, `p_value`, `lower` and `upper` to a frame with `estimate`."""
    estimates = tidy["estimate"]
    tests = tidy.assign(
        std_error=uncertainty.errors,
        statistic=tvalues(estimates, uncertainty),
        p_value=pvalues(estimates, uncertainty),
    )
    table = tests.join(intervals(estimates, uncertainty, alpha))
    table.attrs["alpha"] = alpha  # for `coefficient_table`, which states the coverage
    return table


def for_summary(tidy: pd.DataFrame, alpha: float) -> pd.DataFrame:
    """Turn a tidy frame with intervals into the summary's table, under statsmodels' headings."""
    table = tidy.set_index("term").drop(columns="tau").rename_axis(None)
    if "p_value" in table:
        table["statistic"] = table["statistic"].map("{:.3f}".format)
        table["p_value"] = table["p_value"].map("{:.3f}".format)
    headings = {
        "estimate": "coef",
        "std_error": "std err",
        "statistic": "t",
        "p_value": "P>|t|",
    }
    return table.rename(columns=headings | interval_headings(alpha))


def interval_headings(alpha: float) -> dict[str, str]:
    """A summary's headings for the columns `lower` and `upper`, such as "[0.025" and "0.975]"."""
    return {"lower": f"[{alpha / 2:g}", "upper": f"{1 - alpha / 2:g}]"}
