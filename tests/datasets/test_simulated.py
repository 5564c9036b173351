from functools import partial

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from qavg import datasets
from qavg.exceptions import ArgumentError

WITH_R2 = {
    "lee_shin": datasets.make_lee_shin,
    "gao": partial(datasets.make_gao, k=3),
    **{f"xu {d}": partial(datasets.make_xu, design=d) for d in (1, 2)},
    **{f"lu_su {d}": partial(datasets.make_lu_su, design=d) for d in (1, 2, 3, 4)},
    "lu_su even": partial(datasets.make_lu_su, design=3, heteroskedastic=False),
}


@pytest.mark.parametrize("make", WITH_R2.values(), ids=WITH_R2)
def test_designs_have_their_r2_and_their_quantiles(make):
    simulation = make(40_000, r2=0.3)
    assert simulation.location.var() / simulation.data.y.var() == pytest.approx(0.3, abs=0.02)
    assert (simulation.data.y < simulation.quantile(0.1)).mean() == pytest.approx(0.1, abs=0.006)


def test_screening_designs_have_their_correlations():
    first, second = (
        datasets.make_chen_lee(20_000, design=d, p=6, phi=0.5, tau=0.2) for d in (1, 2)
    )
    assert_allclose(first.data.corr().loc["x5", ["x1", "x4"]], [0.375, 0.75 * 0.5**0.5], atol=0.02)
    assert_allclose(second.data.corr().loc["x1", ["x2", "x3"]], [0.5, 0.25], atol=0.02)
    assert second.data.x6.autocorr() == pytest.approx(0.5, abs=0.02)
    assert_allclose(second.quantile(0.2), second.data.iloc[:, 1:5].sum(axis=1), atol=1e-12)


def test_the_threshold_autoregression_switches_on_the_third_lag():
    simulation = datasets.make_gao_tar(300)
    lags = np.column_stack([simulation.data.y.shift(j) for j in range(1, 7)])[6:]
    low = lags[:, 2] <= 0
    coef = sm.OLS(simulation.location[6:][low], sm.add_constant(lags[low])).fit().params
    assert (coef.iloc[0], coef.iloc[1:].abs().sum()) == pytest.approx((0.5, 5 / 6))


def test_bundled_data_equals_its_source():
    assert_allclose(datasets.load_engel(), sm.datasets.engel.load_pandas().data)
    assert_allclose(datasets.load_macro(), sm.datasets.macrodata.load_pandas().data.iloc[:, 2:])


def test_a_negative_variance_is_refused():
    with pytest.raises(ArgumentError, match="variance must be"):
        datasets.make_gao_tar(variance=-1)
