import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal

from qavg import auto, csa, lasso, rq
from qavg.core.parallel.runner import Runner
from qavg.data.building.build import DataOptions, build
from qavg.exceptions import DataWarning, FormulaError, RankWarning
from qavg.methods.auto.algorithm import Auto
from tests.methods.hinges.cases import F, bent, truth
from tests.oracles import loss

DATA = bent(300)
NEW = bent(3000, seed=1)
CLOSE = [0.202, 0.2, 0.101, 0.51, 0.1]


def test_it_follows_bends():
    fit = auto(F, DATA, 0.1)
    assert loss(NEW.y - fit.predict(NEW), 0.1) < 1.25 * loss(NEW.y - truth(NEW, 0.1), 0.1)
    assert fit.model_weights["csa"] < 0.1
    assert fit.importance().index[0] == "a"
    assert len(fit.plot_effects()) == 5


def test_on_a_weak_line_it_keeps_up_with_subset_averaging():
    losses = np.zeros(2)
    for seed in range(6):
        random = np.random.default_rng(seed)
        X = random.normal(size=(1060, 8)) + random.normal(size=(1060, 1))
        y = 0.2 * X.sum(axis=1) + 2 * random.normal(size=1060)
        fits = [auto(y[:60], X[:60]), csa(y[:60], X[:60], select="average")]
        losses += [loss(y[60:] - fit.predict(X[60:]), 0.5) for fit in fits]
    assert losses[0] < 1.05 * losses[1]


def test_left_out_loss_does_not_flatter_on_noise():
    losses = np.zeros(2)
    for seed in range(12):
        values = np.random.default_rng(seed).normal(size=(60, 7))
        y = values[:, 0]
        fit = auto(y, values[:, 1:], 0.2)
        losses += [loss(y - fit.cv_predictions, 0.2), loss(y + 0.8416, 0.2)]  # the true quantile
    assert losses[0] > losses[1]


@pytest.mark.parametrize("calibrate", [False, True])
def test_quantiles_never_cross_and_are_otherwise_as_they_are_alone(calibrate):
    data = DATA.head(60)
    fits = auto(F, data, CLOSE, calibrate=calibrate)
    predictions = fits.predict(NEW)
    alone = np.column_stack([auto(F, data, tau, calibrate=calibrate).predict(NEW) for tau in CLOSE])
    assert (np.diff(alone[:, np.argsort(CLOSE)]) < -1e-3).any()
    assert_allclose(predictions.sort_index(axis=1), np.sort(alone), atol=1e-9)
    assert_array_equal(fits[0.51].predict(NEW), predictions[0.51])
    assert_allclose(fits.fittedvalues + fits.resid, np.tile(data[["y"]], 5))
    assert dict(fits.summary().facts)["Rows that cross"] == 0


def test_the_summary_says_what_was_tried_and_how_each_fared():
    fits = auto(F, DATA, [0.1, 0.5])
    table = fits[0.1].candidates
    assert list(table) == ["weight", "cv_loss", "violation_rate"]
    assert_allclose(table.violation_rate, 0.1, atol=0.05)
    linear = csa(F, DATA, 0.1, select="average").cv_predictions
    assert table.cv_loss["csa"] == pytest.approx(loss(DATA.y - linear, 0.1) / 300, rel=0.01)
    for text in (str(fits[0.1].summary()), str(fits.summary())):
        for number in table.to_numpy().ravel():
            assert f"{number:.4f}" in text


@pytest.mark.parametrize(
    ("n", "p", "expected"),
    [
        (5, 0, []),
        (8, 30, ["csa"]),
        (60, 10, ["csa"]),
        (60, 500, ["csa", "lasso"]),
        (300, 150, ["csa", "rq", "lasso"]),
        (1000, 10, ["csa"]),
        (1000, 80, ["csa", "rq"]),
        (20_000, 10, ["rq"]),
    ],
)
def test_the_linear_methods_suit_the_shape(n, p, expected):
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(n, p + 1))).rename(columns={0: "y"})
    design = build("y ~ .", data, DataOptions())
    assert list(Auto(runner=Runner()).linear_methods(design, np.arange(n))) == expected


@pytest.mark.filterwarnings("ignore::qavg.exceptions.InferenceWarning")
@pytest.mark.parametrize("formula", ["y ~ x + factor(g)", "y ~ 1 | g"])
def test_many_small_effects_are_not_lost(formula):
    random = np.random.default_rng(0)
    data = pd.DataFrame({"g": np.arange(1500) % 150, "x": random.normal(size=1500)})
    data["y"] = 2 * random.normal(size=150)[data.g] + random.normal(size=1500)
    new = data[750:]
    ours, plain = (loss(new.y - own(formula, data[:750]).predict(new), 0.5) for own in (auto, rq))
    assert ours < 1.05 * plain


def test_more_columns_than_rows():
    random = np.random.default_rng(0)
    X = random.normal(size=(1080, 700))
    y = 2 * X[:, 600] - 2 * X[:, 3] + random.normal(size=1080)
    fit = auto(y[:80], X[:80], 0.1)
    rival = lasso(y[:80], X[:80], 0.1, alpha="cv")
    assert loss(y[80:] - fit.predict(X[80:]), 0.1) < loss(y[80:] - rival.predict(X[80:]), 0.1)
    assert fit.params.isna().all()
    assert len(str(fit.summary()).splitlines()) < 25


def test_fixed_effects():
    random = np.random.default_rng(0)
    effects = 3 * random.normal(size=60)
    data = pd.DataFrame({"firm": np.tile(np.arange(60), 12), "x": random.normal(size=720)})
    data["size"] = data.firm % 7
    data["y"] = data.x + effects[data.firm] + random.normal(size=720)
    lone = pd.DataFrame({"firm": [99], "x": 0.0, "size": 1, "y": 0.0})
    train = pd.concat([data[:360], lone])
    with pytest.warns(RankWarning, match="'size'"):
        fit = auto("y ~ x + size | firm", train, 0.1)
    plain = csa("y ~ x | firm", train[:360], 0.1)
    new = data[360:]
    assert loss(new.y - fit.predict(new), 0.1) < loss(new.y - plain.predict(new), 0.1)
    assert fit.params["x"] == pytest.approx(1, abs=0.2)
    assert np.corrcoef(fit.fixed_effects["firm"][:60], effects)[0, 1] > 0.97
    assert list(fit.cv_predictions.isna()) == [False] * 360 + [True]
    with pytest.warns(DataWarning, match="did not see"):
        assert fit.predict(new.assign(firm=-1)).isna().all()


def persistent(seed, n=400):
    """Four predictors and an error, all of which move slowly."""
    shocks = np.random.default_rng(seed).normal(size=(n + 200, 5))
    values = signal.lfilter([np.sqrt(1 - 0.96**2)], [1, -0.96], shocks, axis=0)[200:]
    data = pd.DataFrame(values, columns=[*"abcd", "y"])
    return data.assign(y=data.y + data.a, month=pd.period_range("1980", periods=n, freq="M"))


@pytest.mark.parametrize("method", [auto, rq])
def test_intervals_cover_the_later_rows_of_a_persistent_series(method):
    inside = []
    for seed in range(6):
        data = persistent(seed)
        limits = method("y ~ .", data[:300], time="month").predict_interval(data[300:])
        inside.append(data.y[300:].between(limits.lower, limits.upper).mean())
    assert np.mean(inside) > 0.75


def test_dated_rows_are_judged_from_earlier_ones_in_any_order():
    data = persistent(0, 120)
    fit = auto("y ~ .", data, time="month")
    assert "in time order" in str(fit.summary())
    assert fit.cv_predictions.isna().tolist() == [True] * 36 + [False] * 84
    later = data.assign(y=data.y.mask(data.index >= 70, 0.0))
    assert_allclose(auto("y ~ .", later, time="month").cv_predictions[:70], fit.cv_predictions[:70])
    shuffled = auto("y ~ .", data.sample(frac=1, random_state=0).set_index("month"))
    assert_allclose(shuffled.cv_predictions.sort_index(), fit.cv_predictions, atol=1e-9)


def test_it_needs_an_intercept():
    with pytest.raises(FormulaError, match="auto needs an intercept"):
        auto("y ~ 0 + a", DATA)
