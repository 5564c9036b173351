"""A fit at several quantiles: its sorting, its shortfall and its summary."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad

from qavg import rq, tar

LEVELS = [0.52, 0.48, 0.6, 0.5]  # not in order, and close enough to cross


def test_sorted_quantiles_keep_the_order_of_their_columns(data):
    fits = rq("y ~ .", data, LEVELS)
    plain = fits.predict()[sorted(LEVELS)]
    assert_allclose(fits.predict(monotone=True)[sorted(LEVELS)], np.sort(plain))
    crossing = (plain.diff(axis=1) < -1e-9).any(axis=1).sum()
    assert dict(fits.summary().facts)["Rows that cross"] == crossing > 0
    series = tar(data.y, LEVELS, max_lag=2)
    assert_allclose(series.forecast(3, monotone=True)[sorted(LEVELS)], np.sort(series.forecast(3)))


@pytest.mark.parametrize("side", [1, -1])
def test_the_shortfall_integrates_quantiles_that_are_linear_in_the_log_of_tau(data, side):
    tails = np.array([0.04, 0.11, 0.26])
    levels = 0.5 + side * (tails - 0.5)
    fits = rq("y ~ 1", data, [*levels[::-1], 0.5])
    q = fits.params.iloc[0].to_numpy()[2::-1]
    slope = (q[2] - q[0]) / np.log(tails[2] / tails[0])

    def quantile(u):
        inside = np.interp(np.log(u), np.log(tails), q)
        return inside + slope * min(np.log(u / tails[0]), 0)

    expected = quad(quantile, 0, 0.26, points=tails[:2])[0] / 0.26
    assert_allclose(fits.expected_shortfall(tau=levels[2]), expected)


def test_the_plot_of_the_process_has_the_weighted_least_squares_line(data):
    weights = np.linspace(0.2, 3, 60)
    panel = rq("y ~ a", data, LEVELS, weights=weights).plot()[1]
    slope = np.polyfit(data.a, data.y, 1, w=np.sqrt(weights))[0]
    assert panel.lines[-1].get_ydata()[0] == pytest.approx(slope)


def test_options_reach_every_quantile(data):
    fits, alone = rq("y ~ a", data, [0.3, 0.6]), rq("y ~ a", data, 0.6)
    assert_allclose(fits.tidy(0.2).query("tau == 0.6").iloc[:, 1:], alone.tidy(0.2).iloc[:, 1:])
    assert_allclose(fits.conf_int(alpha=0.2)[0.6], alone.conf_int(0.2))
    assert fits.objective[0.6] == pytest.approx(alone.objective)
