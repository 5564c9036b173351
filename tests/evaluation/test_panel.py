"""Backtests by date, of formulas without a bar."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from qavg import add_lags, backtest, compare, jma, rq, tar
from qavg.evaluation.forecast_tests import accuracy, panel
from qavg.exceptions import ArgumentError, DataError, EvaluationError
from tests.evaluation.panels import firms

run = partial(backtest, rq, "y ~ x", tau=0.3, window=5)


def dated(table):
    dates = pd.to_datetime(table.year.astype(str) + "-12-31")
    return table.assign(date=dates).drop(columns="year")


LAYOUTS = {
    "by firm": lambda d: d,
    "by year": lambda d: d.sort_values("year"),
    "by year, units of any name": lambda d: d.sort_values("year").rename(columns={"firm": "g"}),
    "shuffled": lambda d: d.sample(frac=1, random_state=0),
    "huge ids": lambda d: d.assign(firm=d.firm + 10**17),
    "float years": lambda d: d.astype(float),
    "categories": lambda d: d.astype({"year": "category", "firm": "category"}),
    "period as text": lambda d: d.assign(period=(d.year - 1999).astype(str)).drop(columns="year"),
    "date column": dated,
    "date of any name": lambda d: dated(d).rename(columns={"date": "when"}),
    "date as text": lambda d: dated(d).assign(date=lambda e: e.date.dt.strftime("%d.%m.%Y")),
    "date index": lambda d: dated(d).set_index("date"),
    "period index": lambda d: dated(d).set_index("date").to_period("Y").rename_axis(None),
    "year index": lambda d: d.set_index("year"),
    "firm, year": lambda d: d.set_index(["firm", "year"]),
    "date, firm": lambda d: dated(d).set_index(["date", "firm"]).sort_index(),
    "unnamed levels": lambda d: dated(d).set_index(["firm", "date"]).rename_axis([None, None]),
    "ids like months": lambda d: d.assign(firm=d.firm + 200101).set_index(["firm", "year"]),
    "founding dates": lambda d: d.assign(founded=pd.to_datetime(d.firm, unit="D")),
    "a column of lists": lambda d: d.assign(tags=[["a"]] * len(d)).iloc[:, ::-1],
    "quarters": lambda d: d.assign(quarter=d.year % 4 + 1, year=1500 + d.year // 4),
}


# The layouts whose times have to be declared.
TIMES = {
    "by year": "year",
    "by year, units of any name": "year",
    "period as text": "period",
    "date column": "date",
    "date of any name": "when",
    "date as text": "date",
    "founding dates": "year",
    "ids like months": "year",
}


@pytest.mark.parametrize("name", TIMES)
def test_times_that_are_not_declared_are_asked_for(name):
    with pytest.raises(DataError, match="time="):
        run(LAYOUTS[name](firms()))


@pytest.mark.parametrize("name", LAYOUTS)
def test_dates_serve_in_any_layout(name):
    expected = run(firms(), time="year")
    table = LAYOUTS[name](firms())
    result = run(table, time=TIMES.get(name))
    kept = table[table.y.isin(expected.actual)]
    assert result.predictions.index.equals(kept.index)
    assert_array_equal(result.actual, kept.y)
    assert_allclose(
        result.predictions.rq, expected.predictions.rq.set_axis(expected.actual)[kept.y]
    )
    assert_allclose(result.scores, expected.scores)


@pytest.mark.parametrize(("expanding", "horizon"), [(False, 1), (False, 3), (True, 2)])
def test_it_equals_a_plain_loop(expanding, horizon):
    table = firms()
    table.loc[table.index[::11], "x"] = np.nan
    formula = "y ~ x + factor(firm)"
    result = backtest(rq, formula, table, 0.3, window=6, expanding=expanding, horizon=horizon)
    table = table.dropna()
    later = table[table.year >= 2005 + horizon]
    assert result.actual.index.equals(later.index)
    for year, test in later.groupby("year"):
        train = table[table.year.between(0 if expanding else year - horizon - 5, year - horizon)]
        expected = rq(formula, train, 0.3).predict(test)
        assert_allclose(result.predictions.rq[test.index], expected, atol=1e-9)
        assert_allclose(
            result.benchmark[test.index], np.quantile(train.y, 0.3, method="inverted_cdf")
        )


@pytest.mark.parametrize("horizon", [1, 2])
@pytest.mark.parametrize("adaptive", [False, True])
def test_no_look_ahead(horizon, adaptive):
    table = firms().sample(frac=1, random_state=0)
    changed = table.copy()
    changed.loc[table.year > 2008, "x"] *= 9
    changed.loc[table.year > 2008 - horizon, "y"] -= 50
    changed = changed[(changed.year <= 2008) | (changed.firm != 2)]
    each = partial(
        backtest, [rq, jma], "y ~ scale(x)", window=5, horizon=horizon, adaptive=adaptive
    )
    before = each(table)
    after = each(changed)
    early = before.actual.index[table.year[before.actual.index] <= 2008]
    assert_array_equal(before.predictions.loc[early], after.predictions.loc[early])
    assert_array_equal(before.benchmark[early], after.benchmark[early])
    assert not np.allclose(before.predictions.loc[after.actual.index], after.predictions)


def test_the_adaptive_offset_moves_once_a_date():
    table = firms()
    plain = run(table).predictions.rq
    adapted = run(table, adaptive=True).predictions.rq
    offset = 0.0
    for year, test in table[table.year >= 2005].groupby("year"):
        assert_allclose(adapted[test.index], plain[test.index] + offset)
        known = table[table.year.between(year - 5, year - 1)]
        spread = (known.y - rq("y ~ x", known, 0.3).cv_predictions).std()
        offset += 0.1 * (0.3 - (test.y < adapted[test.index]).mean()) * spread
    assert_allclose(run(table.set_index("year"), adaptive=True).predictions.rq, adapted)


def test_errors_are_clustered_by_date():
    table = firms()
    result = run(table)
    loss = result.losses.rq
    year = table.year[loss.index]
    assert result.scores.loss.item() == pytest.approx(loss.mean())
    sizes = year.value_counts()
    sums = (loss - loss.mean()).groupby(year).sum()
    bell_mccaffrey = np.sqrt((sums**2 / (1 - sizes / len(loss))).sum()) / len(loss)
    assert result.scores.loss_se.item() == pytest.approx(bell_mccaffrey, rel=1e-3)
    values = np.random.default_rng(0).normal(size=200)
    dates = np.repeat(np.arange(20), 10)
    fit = sm.OLS(values, np.ones(200)).fit(cov_type="cluster", cov_kwds={"groups": dates})
    assert panel.mean_variance(values, dates, 1) == pytest.approx(fit.bse[0] ** 2)
    means = values.reshape(20, 10).mean(axis=1)
    assert_allclose(panel.diebold_mariano(values, dates, 1), stats.ttest_1samp(means, 0)[:2])
    expected = accuracy.diebold_mariano(means, 3).statistic
    assert panel.diebold_mariano(values, dates, 3).statistic == pytest.approx(expected)


@pytest.mark.parametrize("common", [0, 0.5])
def test_the_tests_keep_their_size_under_common_shocks(common):
    random = np.random.default_rng(0)
    dates = np.repeat(np.arange(30), np.linspace(5, 100, 30).astype(int))

    def draw():
        shocks = random.normal(size=30)[dates]
        return np.sqrt(common) * shocks + np.sqrt(1 - common) * random.normal(size=len(dates))

    pvalues = []
    for _ in range(500):
        y = draw()
        hits = (y < stats.norm.ppf(0.1)).astype(float)
        tests = [
            panel.diebold_mariano(abs(y - draw()) - abs(y - draw()), dates, 1),
            panel.kupiec(hits, dates, 0.1, 1),
            panel.conditional_coverage(hits, dates, 0.1, 1),
            panel.conditional_coverage(hits, dates, 0.1, 4, draw()),
            panel.kupiec(hits, dates, 0.02, 1),
        ]
        pvalues.append([test.pvalue for test in tests])
    *sizes, power = np.mean(np.array(pvalues) < 0.05, axis=0)
    assert max(sizes) < 0.08  # 5%, and three standard errors
    assert power > 0.8


def test_violations_that_come_in_spells_are_found():
    dates = np.repeat(np.arange(40), 20)
    hits = (np.random.default_rng(0).random(800) < np.where(dates // 10 % 2, 0.4, 0.0)) * 1.0
    assert panel.kupiec(hits, dates, 0.2, 1).pvalue > 0.05
    assert panel.conditional_coverage(hits, dates, 0.2, 1).pvalue < 0.001


def test_reports_say_what_was_done():
    result = run(firms())
    summary = str(result.summary())
    for words in ("'year'", "5 dates", "clustered by date", "horizon of 1"):
        assert words in summary
    assert result.coverage_tests().isna().iloc[0].tolist() == [False] * 2 + [True] * 4
    assert run(firms(years=32)).coverage_tests().notna().all(axis=None)
    line = result.plot().lines[0]
    assert_array_equal(line.get_xdata(), range(2005, 2012))
    assert_allclose(line.get_ydata(), result.violations.rq.groupby(firms().year).mean())
    many = run(dated(firms()), time="date", tau=[0.3, 0.8])
    assert_allclose(many[0.3].scores, result.scores)
    assert len(many.plot()) == 2
    one_date = run(firms(), window=11)
    assert one_date.scores.filter(like="_se").isna().all(axis=None)
    assert "twice as many dates" in str(one_date.summary())


def test_a_mean_is_scored_too():
    class Mean:
        def __init__(self, formula, data, tau):
            self.predict = lambda rows: rows.x + (data.y - data.x).mean()

    result = backtest(Mean, "y ~ x", firms(), None, window=5)
    assert "Kupiec" not in str(result.summary())
    assert len(result.plot().lines) == 2


def test_time_names_the_dates():
    table = firms().rename(columns={"year": "wave"}).drop(columns="firm")
    expected = run(firms()).predictions
    assert run(table, time="wave").predictions.equals(expected)
    assert_array_equal(run(table.set_index("wave"), time="wave").predictions, expected)
    series = table.iloc[:10]
    assert run(series[::-1], time="wave").scores.equals(run(series).scores)
    with pytest.raises(DataError, match="no column or index level.*'wave'"):
        run(table, time="wav")
    with pytest.raises(ArgumentError, match="name of a column"):
        run(table, time=table.wave)
    with pytest.raises(DataError, match="no order in time"):
        run(table.assign(wave=table.wave.map(chr)), time="wave")
    with pytest.raises(DataError, match="rows have no date in 'wave'"):
        run(table.assign(wave=table.wave.where(table.wave != 2003)), time="wave")
    with pytest.raises(ArgumentError, match="13 dates in 'wave'.*there are 12"):
        run(table, time="wave", window=12)
    with pytest.raises(DataError, match="not in order of.*time="):
        run(dated(firms()).drop(columns="firm"))


@pytest.mark.parametrize(
    "part",
    [
        {"month": np.arange(48) % 12 + 1},
        {"m": np.arange(48) % 12 + 1},
        {"name": pd.date_range("2000", periods=48, freq="MS").strftime("%b")},
        {"sales": np.random.default_rng(0).integers(1000, 1030, 48)},
    ],
)
def test_a_series_with_years_is_not_taken_for_a_panel(part):
    series = firms().iloc[:48][["x", "y"]].reset_index(drop=True)
    table = series.assign(year=2000 + np.arange(48) // 12, **part)
    expected = run(series, window=40).predictions
    if "month" in part:
        assert run(table, window=40).predictions.equals(expected)
    else:  # it looks just like a panel of twelve units, or like four without times
        with pytest.raises(DataError, match="number them in a column"):
            run(table, window=40)
    assert run(table.assign(t=range(48)), window=40, time="t").predictions.equals(expected)


def test_rows_that_share_a_date_never_see_each_other():
    dates = pd.date_range("2000", periods=47)[[*range(47), 46]]
    series = firms().iloc[:48][["x", "y"]].set_axis(dates)
    expected = rq("y ~ x", series[41:46], 0.3).predict(series[46:])
    assert_allclose(run(series).predictions.rq[-2:], expected)
    with pytest.raises(DataError, match="repeat a value of 'date'"):
        run(series.rename_axis("date").reset_index())


def test_methods_of_one_series_are_refused():
    with pytest.raises(ArgumentError, match="'tar' continues one series"):
        backtest([rq, tar], "y ~ x", firms(), window=5)
    with pytest.raises(EvaluationError, match="continues one series"):
        backtest(lambda _, d, tau: tar(d.y.to_numpy(), tau, max_lag=1), "y ~ x", firms(), window=8)


@pytest.mark.parametrize("term", ["x_lag1", "before"])
def test_short_lags_are_found_within_units(term):
    table = add_lags(firms().drop(columns="year"), "x", 2, by="firm").assign(year=firms().year)
    table["before"] = table.groupby("firm").y.shift()
    table = table.sample(frac=1, random_state=0)
    with pytest.raises(DataError, match="shorter than horizon=2"):
        backtest(rq, f"y ~ {term}", table, window=5, horizon=2)
    backtest(rq, "y ~ x_lag2", table, window=5, horizon=2)


def test_a_response_that_is_a_lead_makes_short_lags_safe():
    table = firms()
    by_firm = table.groupby("firm")
    table = table.assign(ahead=by_firm.y.shift(-2), x_lag1=by_firm.x.shift()).sort_values("year")
    backtest(rq, "ahead ~ x_lag1", table, window=4, horizon=3, time="year", by="firm")
    with pytest.raises(DataError, match=r"'x_lag1' \(3\)"):
        backtest(rq, "ahead ~ x_lag1", table, window=4, horizon=4, time="year", by="firm")


def test_compare_goes_by_date():
    expected = run(firms(), window=7).scores.loc["rq"]
    assert_allclose(compare("y ~ x", firms(), 0.3, time="year").scores.loc["rq"], expected)
    table = dated(firms()).set_index("date")
    assert_allclose(compare("y ~ x", table, 0.3).scores.loc["rq"], expected)
    with pytest.raises(ArgumentError, match="train_size"):
        compare("y ~ x", firms(), time="year", train_size=0.5)


def test_a_methods_own_options_declare_the_time_for_the_backtest():
    table = firms().rename(columns={"year": "wave"}).astype({"firm": str}).sample(frac=1)
    method = partial(rq, time="wave", by="firm", half_life=3)
    expected = backtest(partial(rq, half_life=3), "y ~ x", firms(), window=5).predictions
    assert_allclose(backtest(method, "y ~ .", table, window=5).predictions.sort_index(), expected)
