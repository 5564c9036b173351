"""The process, smooths, censoring, the rank test and marginal effects, against frozen R output."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import ndtri

from qavg import anova, crq, rq
from tests.reference.frozen import FROZEN, cases, data, fit


def censored():
    x, z, e, end = (np.arange(1, 2001) * np.sqrt([[2], [3], [5], [7]])) % 1
    latent = x - z + (1 + x / 2) * ndtri(e)
    return pd.DataFrame({"x": x, "z": z, "latent": latent, "end": 5 * end - 1})


@cases("processes")
def test_the_whole_process(case):
    process = rq(case["formula"], data(case["data"]), "all")
    assert_allclose(process.tau, case["breakpoints"], atol=1e-10)
    assert_allclose(process.params, case["coef"], rtol=1e-8)


@cases("ranks")
def test_the_rank_test(case):
    fits = fit(rq, case), fit(rq, case | {"formula": case["smaller"]})
    test = anova(*fits, test="rank", score=case["score"]).iloc[0]
    assert_allclose(test[["statistic", "pvalue"]], case["test"], rtol=1e-8)


@cases("effects")
def test_marginal_effects(case):
    effects = fit(rq, case, se="ker").marginal_effects()
    assert effects.term.tolist() == ["x", "g", "g", "u", "z"]
    assert_allclose(effects[["estimate", "std_error"]], case["effects"], rtol=1e-7)


@cases("smooths")
def test_smooths(case):
    """rqss stops a little short of the optimum. Its lambda is for the weights as they are given."""
    unit = data(case["data"])[case["weights"]].mean()
    formula = re.sub(
        r"(?<=lambda = )[\d.]+", lambda own: str(float(own[0]) / unit), case["formula"]
    )
    ours = fit(rq, case | {"formula": formula})
    assert case["loss"] * (1 - 1e-6) < ours.objective + ours.penalty < case["loss"] * (1 + 1e-10)
    assert_allclose(ours.params, case["coef"], rtol=1e-3)
    assert ours.edf == case["edf"]


def test_peng_and_huang():
    rows = censored()
    options = {"event": rows.latent <= rows.end, "grid": 0.01, "draws": 20}
    fits = crq("pmin(latent, end) ~ x + z", rows, [0.1, 0.25, 0.5, 0.75], **options)
    assert (np.abs(fits.params.T - np.array(FROZEN["peng_huang"])) < 0.1 * fits.bse.T).all(
        axis=None
    )


@pytest.mark.parametrize("case", FROZEN["powell"], ids=lambda case: case["side"])
def test_powell(case):
    clip = "pmax" if case["side"] == "left" else "pmin"
    formula = f"{clip}(latent, {case['limit']}) ~ x + z"
    ours = crq(formula, censored().head(300), case["tau"], **{case["side"]: case["limit"]})
    assert ours.objective <= case["loss"] * (1 + 1e-10)
