"""Uniform bands, differences and sup tests across quantiles."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from qavg import anova, crq, csa, rq
from qavg.exceptions import ArgumentError, RankWarning
from qavg.results.estimates import MissingAttributeError
from tests.inference.cases import counts, normal, series, short_panel
from tests.saving.cases import again

TAUS = [0.25, 0.4, 0.5, 0.6, 0.75]


def spreading(n=800):
    data = normal(n)
    return data.assign(x=data.x.abs(), y=(1 + data.x.abs()) * (data.y - data.x))


def ends(frame, name):
    return frame.xs(name, axis=1, level=1)


def test_the_band_of_a_sample_quantile_is_the_brownian_bridges():
    fits = rq("y ~ 1", normal(5000), TAUS, se="nid")
    critical = ((ends(fits.conf_int(uniform=True), "upper") - fits.params) / fits.bse).to_numpy()
    levels = np.array(TAUS)
    bridge = np.minimum.outer(levels, levels) - np.outer(levels, levels)
    reach = critical.mean() * np.sqrt(bridge.diagonal())
    inside = stats.multivariate_normal(cov=bridge, seed=0).cdf(reach, lower_limit=-reach)
    assert inside == pytest.approx(0.95, abs=0.005)
    assert_allclose(critical, critical.mean())


def test_a_difference_has_the_spread_of_the_joint_draws():
    fits = rq("y ~ x + z", spreading(), TAUS, se="boot")
    draws = fits.bootstrap()
    table = fits.difference(0.75, 0.25)
    assert_allclose(table.estimate, fits.params[0.75] - fits.params[0.25])
    assert_allclose(table.std_error, (draws[0.75].params - draws[0.25].params).std())
    assert_allclose(table.statistic[1:] ** 2, anova(fits[[0.25, 0.75]], joint=False).statistic)


def test_the_draws_of_a_series_have_one_block_length():
    draws = rq("y ~ x", series(), [0.05, 0.5]).bootstrap(5)
    drawn = {dict(own.summary().facts)["Resampled"] for own in draws.values()}
    assert len(drawn) == 1
    assert drawn.pop().startswith("blocks of")


def test_sup_tests_find_a_rising_effect_and_spare_none():
    fits = rq("y ~ x + z", spreading(), TAUS)
    for null in ("zero", "constant"):
        pvalues = fits.sup_test(null).pvalue
        assert pvalues["x"] < 0.01 < pvalues["z"]


MODELS = {
    "nid and draws": lambda: rq("y ~ x + z", normal(1500), [0.05, 0.5, 0.9]),
    "ties": lambda: rq("y ~ x + z", counts(), TAUS),
    "dates": lambda: rq("y ~ x + z", series(), [0.1, 0.5]),
    "hac": lambda: rq("y ~ x + z", series(n=2000), [0.1, 0.5], se="hac"),
    "two ways": lambda: rq("y ~ x + z", normal(900), TAUS, cluster=["g", np.arange(900) // 30]),
    "panel": lambda: rq("y ~ x + z | firm", short_panel(), [0.35, 0.5, 0.6]),
    "smooth": lambda: rq("y ~ qss(x, lambda=3) + z", normal(300), [0.3, 0.6]),
    "censored": lambda: crq("pmin(y, 1.5) ~ x + z", normal(300), [0.3, 0.5], right=1.5, draws=40),
}


@pytest.mark.parametrize("make", MODELS.values(), ids=MODELS)
def test_the_band_lies_between_pointwise_and_bonferroni_and_matches_the_test(make):
    fits = make()
    band = fits.conf_int(uniform=True)
    narrow, wide = (ends(fits.conf_int(alpha), "upper") for alpha in (0.05, 0.05 / len(fits)))
    assert ((narrow < ends(band, "upper")) & (ends(band, "upper") <= wide + 1e-12)).all(axis=None)
    assert_allclose(fits.tidy(uniform=True).lower, ends(band, "lower").T.stack())

    pvalues = fits.sup_test().pvalue
    for alpha in (0.01, 0.1, 0.45):
        band = fits.conf_int(alpha, uniform=True)
        excludes = (ends(band, "lower") * ends(band, "upper") > 0).any(axis=1)
        assert excludes.equals(pvalues < alpha)
    assert fits.difference(*fits.tau[:2]).notna().all(axis=None)


def test_the_plot_draws_the_band():
    fits = rq("y ~ x", spreading(), TAUS)
    (shaded,) = fits.plot(terms="x", uniform=True)[0].collections
    heights = shaded.get_paths()[0].vertices[:, 1]
    assert heights.max() == ends(fits.conf_int(uniform=True), "upper").loc["x"].max()


def test_a_column_without_a_coefficient_has_no_band():
    with pytest.warns(RankWarning):
        fits = rq("y ~ x + I(2 * x) + z", normal(200), [0.3, 0.7])
    for table in (fits.conf_int(uniform=True), fits.difference(0.7, 0.3), fits.sup_test()):
        assert list(pd.isna(table).any(axis=1)) == [False, False, True, False]


def test_what_cannot_be_done_is_refused():
    fits = rq("y ~ x", normal(100), [0.3, 0.7])
    with pytest.raises(ArgumentError, match="is for `rq` and `crq`"):
        csa("y ~ x + z", normal(100), [0.3, 0.7]).tidy(uniform=True)
    with pytest.raises(MissingAttributeError, match="no training rows"):
        again(fits).conf_int(uniform=True)
    with pytest.raises(ArgumentError, match="two quantiles"):
        fits.difference(0.3, 0.3)
    with pytest.raises(ArgumentError, match="not known"):
        fits.sup_test("flat")
