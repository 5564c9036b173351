"""The Wald test of linear restrictions, in F form, with the adjustments of se="auto".

Those adjustments give each coefficient its own degrees of freedom and a bias; see
`intervals.IntervalAdjustment`. A root R of a covariance V has ``V = R' R``, and a vector is
whitened if it is transformed to have the identity as its covariance.
"""

from dataclasses import dataclass

import numpy as np

from qavg.core.arrays import LEAST_POSITIVE, Floats
from qavg.core.lazy_scipy import special
from qavg.exceptions import InferenceError
from qavg.inference.covariance import Covariance
from qavg.inference.intervals import IntervalAdjustment

_SINGULAR = 1e-10  # a root's least singular value counts as 0 at this share of its largest


@dataclass(frozen=True)
class WaldTest:
    """A Wald test in its F form: `statistic` is the chi-squared statistic over `df`."""

    statistic: float
    df: int
    df_resid: int
    pvalue: float

    def __str__(self) -> str:
        return f"F({self.df}, {self.df_resid}) = {self.statistic:.4f}, p = {self.pvalue:.4g}"


def wald(gap: Floats, contrasts: Floats, cov: Covariance, df_resid: int | None = None) -> WaldTest:
    """Test k linear restrictions ``C' b = d``, where C is the (p, k) `contrasts`.

    `gap` is the (k,) estimate of ``C' b - d``, and the statistic is ``gap' (C' V C)^-1 gap / k``.
    `df_resid` replaces the degrees of freedom of the covariance V. If V has an `adjustment`, the
    test allows for its bias and degrees of freedom, as the intervals do.
    """
    root = cov.along(contrasts)
    if np.isnan(root).any():
        raise InferenceError(
            "The test involves a coefficient that has no standard error; leave that one out."
        )
    test = None if cov.adjustment is None else cov.adjustment.inverted_test
    if test is not None and test.rules_out_wald_tests:
        raise InferenceError(
            "The instruments are weak, so a Wald test would reject too often. Use t_test(), which "
            "allows for that."
        )
    df = len(gap)
    df_resid = df_resid or cov.df
    scale = np.maximum(np.linalg.norm(root, axis=0), LEAST_POSITIVE)
    _, values, vectors = np.linalg.svd(root / scale, full_matrices=False)
    # The scores of G clusters add up to about 0, so they carry G - 1 restrictions at most.
    if min(len(values), df_resid) < df or values[-1] <= _SINGULAR * values[0]:
        raise InferenceError(
            f"The {df} restrictions have a singular covariance. Remove any that follow from "
            "the others, or from the fit's constraints; with clusters or draws, there must be "
            "more of those than restrictions."
        )
    whiten = vectors / scale / values[:, None]
    adjustment = cov.adjustment
    statistic = float(np.sum((whiten @ gap) ** 2) / df)
    if adjustment is not None:
        whitened = whiten @ gap
        moves = adjustment.centres(np.zeros(len(contrasts)))
        free, corrected = (whitened + whiten @ (move @ contrasts) for move in moves)
        statistic = _least_distance(whitened, free, corrected, adjustment.widening) / df
    if adjustment is not None and adjustment.is_resampled is not None:
        # Hotelling's correction, for a covariance from few clusters or draws.
        hotelling_df = df_resid - df + 1
        statistic = statistic * hotelling_df / df_resid
        df_resid = min(hotelling_df, _harmonic_df(contrasts, cov, adjustment))
    pvalue = float(special.fdtrc(df, df_resid, statistic))
    return WaldTest(statistic=statistic, df=df, df_resid=df_resid, pvalue=pvalue)


def _least_distance(gap: Floats, free: Floats, corrected: Floats, widening: float) -> float:
    """The smallest squared length of the whitened gap, over the plausible estimates.

    Those lie between the estimate's own `gap` and that of the `free` estimate, and between that and
    the one `corrected` for bias, whose standard error is `widening` times as large.
    """
    distances = [np.sum(corrected**2) / widening**2]
    for start, end in ((gap, free), (free, corrected)):
        change = end - start
        share = np.clip(-(start @ change) / (change @ change + LEAST_POSITIVE), 0, 1)
        distances.append(np.sum((start + share * change) ** 2))
    return float(min(distances))


def _harmonic_df(contrasts: Floats, cov: Covariance, adjustment: IntervalAdjustment) -> int:
    """The harmonic mean of the coefficients' degrees of freedom, by their parts in the test."""
    span = np.linalg.qr(contrasts * np.nan_to_num(cov.errors())[:, None])[0]
    return round(1 / np.average(1 / adjustment.df, weights=(span**2).sum(axis=1)))
