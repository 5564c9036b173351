"""Evaluation of formulas with a bar."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from qavg import backtest, compare, holdout, rq
from qavg.exceptions import DataError, DataWarning
from tests.evaluation.panels import firms
from tests.evaluation.test_panel import LAYOUTS, TIMES

F = "y ~ x | firm"
IN_COLUMNS = {name: each for name, each in LAYOUTS.items() if "firm" in each(firms()).columns}


class FirmQuantiles:
    """Predicts NaN for a firm that it did not see."""

    def __init__(self, formula, data, tau, without=None):
        self.levels = data[data.firm != without].groupby("firm").y.quantile(tau)

    def predict(self, rows):
        return rows.firm.map(self.levels)


def with_late_firm():
    table = firms()
    return table[(table.firm != 3) | (table.year >= 2008)]


@pytest.mark.filterwarnings("ignore:The groups have")
def test_it_equals_a_plain_loop():
    table = firms()
    result = backtest(rq, F, table, 0.3, window=8)
    for year, test in table[table.year >= 2008].groupby("year"):
        fit = rq(F, table[table.year.between(year - 8, year - 1)], 0.3)
        assert_allclose(result.predictions.rq[test.index], fit.predict(test), atol=1e-9)
    assert "'year'" in str(result.summary())


@pytest.mark.parametrize("name", IN_COLUMNS)
def test_dates_serve_in_any_layout(name):
    expected = backtest(rq, F, firms(), 0.33, window=8).scores
    table = IN_COLUMNS[name](firms())
    assert_allclose(backtest(rq, F, table, 0.33, window=8, time=TIMES.get(name)).scores, expected)


def test_the_units_may_be_a_level_of_the_index():
    expected = backtest(rq, F, firms(), 0.33, window=8).predictions
    result = backtest(rq, F, firms().set_index(["firm", "year"]), 0.33, window=8)
    assert_allclose(result.predictions, expected)


@pytest.mark.parametrize("adaptive", [False, True])
def test_no_look_ahead(adaptive):
    table = firms()
    changed = table.copy()
    changed.loc[table.year > 2009, "x"] *= 9
    changed.loc[table.year >= 2009, "y"] -= 50
    run = partial(backtest, rq, F, window=6, adaptive=adaptive)
    early = table.index[table.year.between(2006, 2009)]
    assert_array_equal(run(table).predictions.loc[early], run(changed).predictions.loc[early])


@pytest.mark.parametrize("horizon", [1, 3])
def test_a_firm_is_not_scored_until_a_window_has_it(horizon):
    table = with_late_firm()
    is_new = (table.firm == 3) & (table.year < 2008 + horizon)
    with pytest.warns(DataWarning, match=f"^{is_new.sum()} of .* left out.*'firm'") as caught:
        result = backtest([rq, FirmQuantiles], F, table, [0.3, 0.6], window=5, horizon=horizon)
    assert len(caught) == 1
    assert result.actual.index.equals(table.index[(table.year >= 2004 + horizon) & ~is_new])
    assert result.losses.notna().all(axis=None)
    assert "Rows not scored" in str(result.summary())


def test_a_row_that_one_method_cannot_predict_is_scored_for_none():
    table = firms()
    methods = {"rq": rq, "own": partial(FirmQuantiles, without=2)}
    with pytest.warns(DataWarning, match="predicted NaN") as caught:
        result = backtest(methods, F, table, window=8)
    assert len(caught) == 1
    assert result.actual.index.equals(table.index[(table.year >= 2008) & (table.firm != 2)])


def test_a_date_without_a_known_firm_is_passed_over():
    table = firms()
    table.loc[table.year == 2008, "firm"] += 100
    with pytest.warns(DataWarning, match="left out"):
        result = backtest(rq, F, table, window=5, adaptive=True)
    assert set(table.year[result.actual.index]) == {2005, 2006, 2007, 2009, 2010, 2011}
    assert result.scores.notna().all(axis=None)


@pytest.mark.parametrize("factors", ["firm + year", "year + firm", "year", "firm + t"])
def test_time_effects_cannot_be_forecast(factors):
    table = firms().rename(columns={"year": "t"}) if "t" in factors else firms()
    with pytest.raises(DataError, match="No row is left.*leave the time out"):
        backtest(rq, f"y ~ x | {factors}", table, window=5, time="t" if "t" in factors else None)


def test_dates_are_needed():
    table = firms().rename(columns={"year": "wave"})
    table = table.assign(founded=pd.to_datetime(table.firm, unit="D"), sector=table.firm % 2)
    for formula in (F, F + " + sector"):
        with pytest.raises(DataError, match="time="):
            backtest(rq, formula, table, window=5)
    expected = backtest(rq, F, firms(), window=5).predictions
    assert backtest(rq, F, table, window=5, time="wave").predictions.equals(expected)


def test_holdout_scores_the_rows_of_known_groups():
    table = firms(units=20, years=3)
    with pytest.warns(DataWarning, match="left out") as caught:
        result = holdout(FirmQuantiles, F, table, 0.3, train_size=25, repeats=6)
    assert len(caught) == 1
    every_row = holdout(rq, "y ~ x", table, 0.3, train_size=25, repeats=6)
    losses = []
    for split, actual in every_row.actual.groupby("split"):
        test = table.loc[actual.index.get_level_values(1)]
        errors = (test.y - FirmQuantiles(F, table.drop(test.index), 0.3).predict(test)).dropna()
        assert result.actual[split].index.equals(errors.index)
        assert_allclose(result.benchmark[split], every_row.benchmark[split].iloc[0])
        losses.append(np.mean(errors * (0.3 - (errors < 0))))
    assert result.scores.loss.item() == pytest.approx(np.mean(losses))
    assert result.plot().has_data()


def test_holdout_takes_time_effects():
    result = holdout(rq, "y ~ x | firm + year", firms(), train_size=0.9, repeats=3)
    assert result.scores.notna().all(axis=None)
    with pytest.raises(DataError, match="No row is left"):
        holdout(FirmQuantiles, F, firms(years=1), train_size=4)


def test_compare_takes_a_bar():
    expected = backtest(rq, F, firms(), window=9).scores.loc["rq"]
    assert_allclose(compare(F, firms(), window=9).scores.loc["rq"], expected)
