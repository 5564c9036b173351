"""Censored quantile regression."""

import pickle
import re
from functools import partial
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings, strategies as st
from numpy.testing import assert_allclose

from qavg import crq, holdout, rq, stack
from qavg.exceptions import (
    ArgumentError,
    DataError,
    DataWarning,
    EvaluationError,
    FormulaError,
    InferenceError,
    InferenceWarning,
    RankWarning,
)
from tests.oracles import loss, peng_huang_miss

F = "y ~ x + z"
KINDS = {"Peng and Huang": {"event": "seen"}, "Powell": {"right": "end"}}
both = pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)


def censored(n=200, seed=0):
    random = np.random.default_rng(seed)
    data = pd.DataFrame({"x": random.normal(size=n), "z": random.uniform(size=n)})
    data["latent"] = data.x - data.z + random.normal(size=n)
    data["end"] = random.uniform(-1, 3, n)
    return data.assign(y=np.minimum(data.latent, data.end), seen=data.latent <= data.end)


def columns(data):
    return np.column_stack([np.ones(len(data)), data.x, data.z])


@settings(max_examples=25)
@given(st.integers(0, 10_000), st.booleans(), st.sampled_from(["", "weights", "freq_weights"]))
@example(0, False, "weights")
@example(0, False, "freq_weights")
def test_peng_and_huang_solve_their_equation(seed, tied, weighted):
    data = censored(120, seed)
    if tied:
        data = data.assign(y=data.y.round(), x=data.x.round(), z=data.z.round())
    weights = np.random.default_rng(seed).integers(1, 4, 120) if weighted else np.ones(120)
    grid = np.arange(1, 21) / 40
    options = {weighted: weights} if weighted else {}
    coef = crq(F, data, grid, event="seen", grid=grid, **options).params.to_numpy().T
    if weighted == "weights":  # as numbers of observations, sampling weights have a mean of 1
        weights = weights / weights.mean()
    given = columns(data), data.y.to_numpy(), data.seen.to_numpy(), weights
    assert peng_huang_miss(*given, grid, coef) < 1e-10


def test_an_intercept_alone_is_near_nelson_and_aalen():
    data = censored(2000).sort_values("y")
    hazard = np.cumsum(data.seen / np.arange(2000, 0, -1))
    for tau in (0.1, 0.4321, 0.8):
        place = np.searchsorted(data.y, crq("y ~ 1", data, tau, event="seen").params.item())
        assert 1 - np.exp(-hazard.iloc[place]) == pytest.approx(tau, abs=0.002)


def test_tied_times_give_kaplan_and_meier_s_quantiles():
    data = censored(3000).round().assign(seen=lambda rows: rows.latent <= rows.end)
    counts = data.groupby("y").seen.agg(["sum", "size"])
    chances = 1 - np.cumprod(1 - counts["sum"] / counts["size"][::-1].cumsum())
    taus = ((chances + chances.shift()) / 2).loc[-2:1]  # amid each step
    taus = pd.concat([taus, chances.loc[-2:1] - 0.005])
    table = data.groupby(["y", "seen"]).size().reset_index(name="count")
    for rows, weights in ((data, None), (table, "count")):
        fits = crq("y ~ 1", rows, taus, event="seen", weights=weights)
        assert_allclose(fits.params.iloc[0], taus.index, atol=1e-12)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("limits", [(-np.inf, 0.3), (-1.2, np.inf), (-1.8, 0.8)], ids=str)
def test_powell_s_loss_is_the_least_of_all_planes(seed, limits):
    data = censored(24, seed).assign(y=lambda rows: rows.latent.clip(*limits))
    X = columns(data)
    subsets = np.array(list(combinations(range(24), 3)))
    planes = np.linalg.solve(X[subsets], data.y.to_numpy()[subsets, None])[:, :, 0]
    resid = data.y.to_numpy() - np.clip(planes @ X.T, *limits)
    fit = crq(F, data, left=limits[0], right=limits[1])
    assert fit.objective == pytest.approx(np.abs(resid).sum(axis=1).min() / 2)
    assert fit.objective == pytest.approx(loss(data.y - fit.predict().clip(*limits), 0.5))


@pytest.mark.parametrize("limit", [{"right": 50}, {"left": -50}, {"right": np.inf}], ids=str)
def test_with_nothing_censored_powell_s_is_rq(limit):
    data = censored().round()
    assert_allclose(crq(F, data, [0.1, 0.5], **limit).params, rq(F, data, [0.1, 0.5]).params)


@both
def test_it_undoes_the_bias_and_has_errors_of_the_right_size(kind):
    data = censored(1500)
    fit = crq(F, data, 0.5, draws=40, **kind)
    uncensored = rq("latent ~ x + z", data)
    assert (np.abs(fit.params - [0, 1, -1]) < 3 * fit.bse).all()
    assert (fit.bse / uncensored.bse).between(0.7, 2).all()
    assert rq(F, data).params["x"] < 1 - 3 * fit.bse["x"]


@both
def test_what_must_not_change_the_fit(kind):
    data = censored().assign(x=lambda rows: (rows.x * 1000).round())
    plain = crq(F, data, 0.4, draws=10, **kind)
    several = crq(F, data, [0.6, 0.4, 0.123], draws=10, n_jobs=1, **kind)[0.4]
    assert_allclose(several.params, plain.params)
    assert_allclose(several.bse, plain.bse)
    assert_allclose(crq(F, data.iloc[::-1], 0.4, **kind).params, plain.params)
    moved = data.assign(x=data.x + 1.7e9, y=data.y * 1e-7, end=data.end * 1e-7)
    assert_allclose(crq(F, moved, 0.4, **kind).fittedvalues * 1e7, plain.fittedvalues, atol=1e-7)
    ((option, name),) = kind.items()
    arrays = crq(data.y, data[["x", "z"]].to_numpy(), 0.4, **{option: data[name].to_numpy()})
    assert_allclose(arrays.params, plain.params)
    assert_allclose(crq("y ~ .", data[["y", "x", "z", name]], 0.4, **kind).params, plain.params)


@both
def test_weights_gaps_and_offsets(kind):
    data = censored(90).assign(w=np.arange(90) % 3)
    repeated = data.loc[data.index.repeat(data.w)]
    assert_allclose(crq(F, data, weights="w", **kind).params, crq(F, repeated, **kind).params)
    fading = 0.5 ** (np.arange(90)[::-1] / 50)
    assert_allclose(
        crq(F, data, half_life=50, **kind).params, crq(F, data, weights=fading, **kind).params
    )
    gaps = data.astype({"seen": "boolean"})
    gaps.loc[3, "x"] = gaps.loc[7, ["seen", "end"]] = np.nan
    assert_allclose(crq(F, gaps, **kind).params, crq(F, gaps.dropna(), **kind).params)
    with_offset = crq(F + " + offset(2 * z)", data, **kind)
    assert_allclose(with_offset.fittedvalues, crq(F, data, **kind).fittedvalues)
    with pytest.warns(RankWarning):
        assert crq(F + " + I(2 * x)", data, **kind).params.isna().tolist() == [0, 0, 0, 1]


@both
def test_the_common_result(kind):
    data = censored(100)
    fit = crq(F, data, 0.4, draws=20, cluster=np.arange(100) // 2, **kind)
    assert fit.censored.equals(~data.seen.rename("censored"))
    assert "50 clusters" in str(fit.summary())
    assert fit.t_test("x").sd[0] == pytest.approx(fit.bse["x"])
    assert_allclose(fit.marginal_effects().estimate, fit.params[1:])
    assert np.corrcoef(fit.cv_predictions, fit.fittedvalues)[0, 1] > 0.95
    interval = fit.predict_interval(level=0.5)
    assert 0.35 < data.latent.between(interval.lower, interval.upper).mean() < 0.65
    assert fit.bootstrap(2).params.shape == (2, 3)
    assert fit.plot().has_data()
    assert_allclose(pickle.loads(pickle.dumps(fit)).bse, fit.bse)


@pytest.mark.parametrize("side", ["event", "right", "left"])
def test_a_quantile_out_of_reach_is_nan_and_the_last_in_reach_is_named(side):
    sign = -1 if side == "left" else 1
    data = censored(400).assign(y=lambda rows: sign * (rows.latent - rows.x).clip(upper=-0.5))
    kind = {"event": data.y < -0.5} if side == "event" else {side: -0.5 * sign}
    near, far = 0.5 - sign * 0.3, 0.5 + sign * 0.4
    with pytest.warns(InferenceWarning, match="highest" if sign > 0 else "lowest") as caught:
        fits = crq("y ~ x", data, [near, 0.5 - sign * 0.2, far], draws=10, **kind)
    assert fits.params.isna().sum().tolist() == [0, 0, 2]
    last = float(re.findall(r"0\.\d+", str(caught[0].message))[-1])
    assert abs(last - 0.5) < 0.12
    assert crq("y ~ x", data, last, **kind).params.notna().all()
    assert fits.predict(monotone=True).isna().mean().tolist() == [0, 0, 1]
    assert "do not identify" in str(fits.summary())
    with pytest.warns(InferenceWarning, match="extrapolated"):
        assert fits.distribution().quantiles.shape == (400, 2)


@both
def test_a_level_that_is_always_censored_is_out_of_reach(kind):
    data = censored()
    with pytest.warns(InferenceWarning, match="identify none"):
        fit = crq("y ~ x + g", data.assign(g=~data.seen & (data.z > 0.5)), **kind)
    assert fit.params.isna().all()


def test_evaluations_score_what_was_recorded():
    data = censored()[["y", "x", "end", "seen"]]
    options = {"train_size": 150, "repeats": 2, "n_jobs": 1}
    result = holdout(partial(crq, right="end"), "y ~ x", data, **options)
    assert (result.predictions.crq <= data.end[result.actual.index.get_level_values(1)].array).all()
    with pytest.raises(EvaluationError, match="score against the censored ones"):
        holdout(partial(crq, event="seen"), "y ~ x", data, **options)
    with pytest.raises(EvaluationError, match="before censoring"):
        stack([rq, partial(crq, event="seen")], "y ~ x", data)


def test_a_row_may_have_no_limit():
    data = censored()
    far, endless = (data.assign(end=data.end.mask(data.end > 2.8, end)) for end in (99, np.inf))
    assert_allclose(crq(F, endless, right="end").params, crq(F, far, right="end").params)
    scores = [
        holdout(partial(crq, right="end"), F, rows, train_size=150, repeats=1).scores.loss.item()
        for rows in (far, endless)
    ]
    assert scores[0] == pytest.approx(scores[1])


def test_a_limit_in_other_units_is_questioned():
    data = censored().assign(wage=lambda rows: np.exp(rows.latent).clip(upper=2))
    with pytest.warns(DataWarning, match="right=0.693"):
        crq("log(wage) ~ x", data, right=2)


def test_a_response_at_the_limit_but_for_rounding_is_censored():
    data = censored().assign(y=lambda rows: rows.latent.clip(upper=np.log(2)).astype("float32"))
    assert crq(F, data, right=np.log(2)).censored.sum() == (data.latent > np.log(2)).sum()


@pytest.mark.parametrize(
    ("formula", "options", "error", "message"),
    [
        (F, {}, ArgumentError, "in one way"),
        (F, {"event": "seen", "right": 9}, ArgumentError, "in one way"),
        (F, {"right": 9, "grid": 0.1}, ArgumentError, "no effect"),
        (F, {"event": "seen", "grid": 2}, ArgumentError, "grid"),
        (F, {"event": "seen", "grid": [0.1, 0.2]}, ArgumentError, "must reach"),
        (F, {"event": "seen", "boot": "wild"}, ArgumentError, "boot"),
        (F, {"right": np.nan}, ArgumentError, "no room"),
        (F, {"event": np.arange(200) % 2 + 1}, DataError, "holds 2"),
        (F, {"event": np.zeros(200)}, DataError, "Every row is censored"),
        (F, {"right": "y"}, DataError, "Every row is censored"),
        (F, {"right": 0}, DataError, "beyond `right`.*pmin"),
        (F, {"left": 0}, DataError, "beyond `left`.*pmax"),
        ("y ~ x | seen", {"right": 9}, FormulaError, "fixed effects"),
        ("y ~ qss(x)", {"right": 9}, FormulaError, "Only rq"),
        ("Surv(y, seen) ~ x", {}, FormulaError, "event="),
    ],
)
def test_refusals(formula, options, error, message):
    with pytest.raises(error, match=message):
        crq(formula, censored(), **options)


@pytest.mark.parametrize("events", [1, 2])
def test_fewer_events_than_coefficients_identify_nothing(events):
    data = censored().assign(z=lambda rows: rows.x**2, seen=lambda rows: rows.index < events)
    with pytest.warns(InferenceWarning, match="identify none"):
        assert crq("y ~ x + z", data, 0.1, event="seen").params.isna().all()


@pytest.mark.filterwarnings("ignore::qavg.exceptions.QavgWarning")
def test_a_distribution_says_nothing_where_censoring_hides_it():
    random = np.random.default_rng(0)
    life, end = random.exponential(size=400), random.uniform(0, 1.6, 400)
    data = pd.DataFrame({"t": np.minimum(life, end), "died": life <= end})
    fits = crq("t ~ 1", data, [0.1, 0.3, 0.5, 0.95], event="died")
    distribution = fits.distribution(data.head(1))
    assert distribution.quantile([0.05, 0.5, 0.6]).isna().iloc[0].tolist() == [False, False, True]
    assert distribution.cdf([[0.3, 3]]).isna().iloc[0].tolist() == [False, True]
    assert distribution.expected_shortfall(0.3).notna().all()
    for call in (distribution.mean, lambda: distribution.expected_shortfall(0.9)):
        with pytest.raises(InferenceError, match="do not identify"):
            call()
