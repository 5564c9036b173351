"""The times of wide curves, in the forms that labels take."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from qavg import flqr, fpca, holdout
from qavg.exceptions import DataError, EvaluationError

DAYS = np.array([0, 1, 3, 4, 9, 20, 27, 45])
DATES = pd.Timestamp("2023-02-20") + pd.to_timedelta(DAYS, "D")
SCORES = np.random.default_rng(0).normal(size=(50, 2)) * [3, 1]
LABELS = {
    "timestamps": DATES,
    "dates": DATES.date,
    "text": DATES.strftime("%Y-%m-%d"),
    "periods": DATES.to_period("D"),
    "durations": pd.to_timedelta(24 * DAYS, "h"),
    "digits": DATES.strftime("%Y%m%d").astype(int),
    "numbers as text": DAYS.astype(str),
}


def lines(times):
    """Straight lines, which interpolation between any times leaves as they are."""
    return pd.DataFrame(SCORES @ [np.ones(len(times)), np.asarray(times) / 20], columns=times)


@pytest.mark.parametrize("labels", LABELS.values(), ids=LABELS)
def test_labels_give_the_times_in_days(labels):
    expected = fpca(lines(DAYS).to_numpy(), DAYS)
    found = fpca(lines(DAYS).set_axis(labels, axis=1).iloc[:, ::-1])
    assert_allclose(found.eigenvalues, expected.eigenvalues)
    assert_allclose(found.mean.index, DAYS)


@pytest.mark.parametrize("dated", [False, True])
def test_new_curves_may_have_other_times(dated):
    old, new = lines(DAYS), lines([2, 11, 30])
    if dated:
        old.columns, new.columns = (DATES[0] + pd.to_timedelta(c.columns, "D") for c in (old, new))
    data = pd.DataFrame({"y": SCORES @ [1, 2] + np.sin(np.arange(50))})
    fit = flqr("y ~ 1", data, curves=old, components=2)
    assert_allclose(fit.predict(curves=new), fit.fittedvalues, atol=1e-5)


@pytest.mark.parametrize("name", ["id", "patient_id", "Unnamed: 0", "weight"])
def test_a_column_that_is_no_point_of_the_curves_is_refused(name):
    with pytest.raises(DataError, match=f"{name!r} is not labelled by a time"):
        fpca(lines(DAYS).reset_index(names=name))


@pytest.mark.parametrize("prefix", ["day", "visit1_day"])
def test_names_with_uneven_numbers_are_refused(prefix):
    with pytest.raises(DataError, match="Give their times in grid="):
        fpca(lines(DAYS).add_prefix(prefix))


def test_a_name_unlike_the_others_is_refused():
    with pytest.raises(DataError, match="'subject' is not named like the others"):
        fpca(lines(np.arange(8)).add_prefix("t").reset_index(names="subject"))


def test_dates_as_digits_count_in_days_in_every_form():
    wide = lines(DAYS).set_axis(LABELS["digits"], axis=1)
    long = wide.reset_index(names="id").melt("id", var_name="time")
    for found in (fpca(wide.to_numpy(), LABELS["digits"]), fpca(long)):
        assert_allclose(found.eigenvalues, fpca(lines(DAYS)).eigenvalues)
    with pytest.raises(DataError, match="Subtract the start"):
        fpca(long.assign(time=np.repeat(DATES, 50)))


def test_rows_of_different_lengths_are_refused():
    with pytest.raises(DataError, match="differ in length, from 2 to 3"):
        fpca([np.arange(3), np.ones(2), np.arange(3) ** 2])


def test_noisy_curves_between_the_grids_points_get_their_scores():
    random, grid = np.random.default_rng(1), np.linspace(0, 1, 40)
    size = random.normal(size=(300, 1)) * 2
    fit = fpca(size * np.sin(np.pi * grid) + 0.2 * random.normal(size=(300, 40)))
    between = (grid[1:] + grid[:-1]) / 2 + 0.004
    new = size * np.sin(np.pi * between) + 0.2 * random.normal(size=(300, 39))
    errors = fit.transform(pd.DataFrame(new, columns=between)).iloc[:, 0] - fit.scores.iloc[:, 0]
    # Each score has the noise of a mean of 40 points.
    assert errors.std() < 1.5 * 0.2 * np.sqrt(2 / 40)


def test_an_evaluation_refuses_uneven_names_as_a_fit_does():
    names = ["day1", "day2", "day3", "day7"]
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 5)), columns=["y", *names])
    with pytest.raises(EvaluationError, match="not evenly spaced"):
        holdout(partial(flqr, curves=names), "y ~ 1", data, train_size=40, repeats=2)
