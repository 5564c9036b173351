"""The frames that a result at several quantiles makes of its `JointInference`."""

from typing import get_args

import numpy as np
import pandas as pd

from qavg.core import checks
from qavg.core.types import SupNull
from qavg.inference.across import JointInference
from qavg.results import estimates


def bands(across: JointInference, labels: pd.Index, alpha: float) -> list[pd.DataFrame]:
    """For each quantile, the `lower` and `upper` ends of the uniform bands, by coefficient."""
    alphas = across.band_alphas(alpha)
    return [
        estimates.intervals(pd.Series(coef, across.names), own, alphas).reindex(labels)
        for coef, own in zip(across.coef, across.own, strict=True)
    ]


def difference(across: JointInference, labels: pd.Index, alpha: float) -> pd.DataFrame:
    """The first of two quantiles less the second, as a tidy frame."""
    checks.tail_share(alpha)
    estimate, uncertainty = across.difference()
    table = estimates.with_inference(pd.DataFrame({"estimate": estimate}), uncertainty, alpha)
    return table.set_axis(across.names).reindex(labels).rename_axis("term")


def sup_test(across: JointInference, labels: pd.Index, null: SupNull) -> pd.DataFrame:
    is_zero = checks.choice("null", null, get_args(SupNull)) == "zero"
    tests = across.test_zero() if is_zero else across.test_constant()
    table = pd.DataFrame(np.reshape(tests, (-1, 2)), across.names, ["statistic", "pvalue"])
    return table.reindex(labels).rename_axis("term")
