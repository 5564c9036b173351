"""`uqr`, against the same steps in statsmodels and SciPy."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from scipy.stats import norm

from qavg import uqr
from qavg.exceptions import ArgumentError, DataError, InferenceWarning, RankWarning
from tests.methods.effects.cases import table


def by_hand(data, terms, tau, bandwidth, weights):
    ordered = data.assign(weight=weights).sort_values("y")
    q = ordered.y[ordered.weight.cumsum() >= tau * weights.sum()].iloc[0]
    density = np.average(norm.pdf(data.y, q, bandwidth), weights=weights)
    recentred = q + (tau - (data.y <= q)) / density
    return (
        smf.wls(f"recentred ~ {terms}", data.assign(recentred=recentred), weights=weights)
        .fit()
        .params
    )


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [("x + g", "x + g"), ("x + d | firm + year", "x + d + C(firm) + C(year)"), ("x - 1", "x - 1")],
)
def test_it_is_least_squares_of_the_recentred_influence_function(ours, theirs):
    data = table()
    fit = uqr(f"y ~ {ours}", data, 0.3, weights="w")
    expected = by_hand(data, theirs, 0.3, fit.bandwidth, data.w)
    np.testing.assert_allclose(fit.params, expected[fit.params.index])


def test_each_replicate_estimates_the_quantile_and_the_density_again():
    data = table()
    replicates = np.random.default_rng(0).exponential(size=(len(data), 12))
    fit = uqr("y ~ x", data, 0.7, bandwidth=0.4, replicates=replicates, replicate_scale=1 / 11)
    each = [by_hand(data, "x", 0.7, 0.4, weights) for weights in replicates.T]
    np.testing.assert_allclose(fit.cov_params(), np.cov(np.transpose(each)))


def test_a_mass_point_is_refused():
    data = table().assign(y=lambda rows: rows.y.clip(lower=0))
    with pytest.raises(DataError, match=r"At tau=0.1, 'y' has no density"):
        uqr("y ~ x", data, [0.1, 0.8])
    y = table().y
    spike = y.mask(y.between(*y.quantile([0.02, 0.09])), y.quantile(0.09))
    for tau, spoilt in [
        (0.02, y.clip(y.quantile(0.03))),
        (0.99, y.clip(upper=y.quantile(0.97))),
        (0.05, spike),
    ]:
        with pytest.raises(DataError, match="no density"):
            uqr("y ~ x", data.assign(y=spoilt), tau)
    assert uqr("y ~ x", data, 0.8).params["x"] > 0
    with pytest.raises(ArgumentError, match="positive number"):
        uqr("y ~ x", data, bandwidth=0)


def test_columns_that_cannot_be_estimated():
    data = table()
    with pytest.warns(RankWarning, match="'stratum'"):
        fit = uqr("y ~ stratum + x | firm", data)
    assert fit.tidy().isna().any(axis=1).tolist() == [True, False]
    assert fit.params["x"] == pytest.approx(uqr("y ~ x | firm", data).params["x"])
    lone = uqr("y ~ x + I(firm == 3)", data, cluster="firm")
    assert lone.bse.isna().tolist() == [False, False, True]
    with pytest.warns(InferenceWarning, match="only 4 clusters"):
        uqr("y ~ x", data, cluster="stratum").conf_int()


def test_arrays():
    data = table()
    from_arrays = uqr(data.y, data[["x", "d"]].assign(one=1.0))
    np.testing.assert_allclose(from_arrays.bse[["one", "x", "d"]], uqr("y ~ x + d", data).bse)
