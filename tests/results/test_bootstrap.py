"""The bootstrap of a whole method, against what resampling must give."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from qavg import csa, lasso, rq
from tests.cases import METHODS, drawn_rows, with_extras


@pytest.mark.parametrize("alpha", [0.05, 0.3])
def test_intervals_are_the_percentiles_of_the_draws(data, alpha):
    draws = rq("y ~ a", data).bootstrap(101)
    levels = [alpha / 2, 1 - alpha / 2]
    assert_allclose(draws.conf_int(alpha), draws.params.quantile(levels).T)
    at_two = draws.params @ [1, 2]
    band = draws.predict_band({"a": [2]}, alpha)
    assert_allclose(band[["lower", "upper"]].iloc[0], at_two.quantile(levels))
    table = draws.summary(alpha).tables[0][1]
    assert_allclose(table.iloc[:, 2:], draws.conf_int(alpha))
    assert_allclose(table["std dev"], draws.params.std())


def test_percentiles_skip_the_draws_that_lack_a_coefficient(data):
    draws = rq("y ~ a + rare", data.assign(rare=data.index < 2)).bootstrap(101)
    assert draws.params["rare"].isna().any()
    assert_allclose(draws.conf_int(0.2), draws.params.quantile([0.1, 0.9]).T)


def test_a_block_as_long_as_the_cycle_always_draws_whole_cycles():
    fit = rq("y ~ 1", {"y": np.tile([1.0, 2, 3, 4, 5], 8)}, 0.41)
    assert (fit.bootstrap(50, block=5).params == 3).all(axis=None)
    assert fit.bootstrap(50, block=4).params.nunique().item() > 1


@pytest.mark.parametrize("block", [None, 6])
def test_draws_of_a_trends_median_have_the_law_of_circular_blocks(block):
    n, length, random = 36, block or 1, np.random.default_rng(1)
    starts = random.integers(n, size=(20_000, n // length, 1))
    rows = ((starts + np.arange(length)) % n).reshape(-1, n)
    expected = np.quantile(rows, 0.5, axis=1, method="inverted_cdf")
    draws = rq("y ~ 1", {"y": np.arange(n)}).bootstrap(1000, block=block).params["Intercept"]
    error = expected.std() / np.sqrt(1000)
    assert draws.mean() == pytest.approx(expected.mean(), abs=4 * error)
    assert draws.std() == pytest.approx(expected.std(), abs=4 * error)


def test_the_band_of_a_calibrated_fit_is_calibrated_in_each_draw(data):
    plain, shifted = (csa("y ~ a + b", data, 0.1, k=1, calibrate=flag) for flag in (False, True))
    bands = [fit.bootstrap(20).predict_band(data[:5]) for fit in (plain, shifted)]
    moved = bands[1] - bands[0]
    assert_allclose(moved.fit, shifted.shift)
    assert not np.isclose(moved.lower, shifted.shift).any()  # each draw has a shift of its own


@pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)
def test_the_scale_of_fractional_weights_changes_no_draw(data, method):
    data, weights = with_extras(data), np.linspace(0.6, 1.7, 60)
    one, other = (method("y ~ a + b", data, weights=weights * unit) for unit in (1, 0.013))
    pd.testing.assert_frame_equal(other.bootstrap(4).params, one.bootstrap(4).params)


def test_a_draw_keeps_the_weights_of_its_rows(data):
    heavy = np.where(data.index < 30, 1.5, 1e-6)
    data["y"] = np.where(data.index < 30, 0.0, 9.0)
    assert_allclose(lasso("y ~ a", data, weights=heavy).bootstrap(10).params, 0)


@pytest.mark.parametrize("method", [rq, partial(csa, calibrate=True, k=1)])
def test_a_draw_is_the_method_on_rows_weighted_by_how_often_they_are_drawn(data, method):
    draws = method("y ~ a + b", data, 0.31).bootstrap(3, seed=5)
    refits = []
    for draw in range(3):
        times = np.bincount(drawn_rows(data.y, 5, draw), minlength=60)
        refits.append(method("y ~ a + b", data, 0.31, freq_weights=times))
    assert_allclose(draws.params, [refit.params for refit in refits])
    ends = np.quantile([refit.predict(data) for refit in refits], [0.1, 0.9], axis=0)
    assert_allclose(draws.predict_band(data, 0.2)[["lower", "upper"]], ends.T)


def test_blocks_that_do_not_fill_the_rows_evenly_still_draw_as_many():
    y = np.arange(23.0)
    draws = rq("y ~ 1", {"y": y}, 0.4).bootstrap(20, block=5).params["Intercept"]
    for draw, value in enumerate(draws):
        starts = np.random.default_rng([0, draw]).integers(23, size=5)
        rows = np.concatenate([np.roll(y, -start)[:5] for start in starts])[:23]
        assert value == pytest.approx(np.quantile(rows, 0.4, method="inverted_cdf"))
