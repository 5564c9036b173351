from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose

from qavg import csa, jma, lasso, qpcor, rq, screen
from qavg.exceptions import ArgumentError, DataWarning
from tests.oracles import highs

TAU = 0.3


def partial_correlation(y, X, j, given):
    Z = np.column_stack([np.ones(len(y)), X[:, sorted(given)]])
    resid = y - Z @ highs(Z, y, TAU)
    rest = X[:, j] - Z @ np.linalg.lstsq(Z, X[:, j], rcond=None)[0]
    return np.mean((TAU - (resid < -1e-9)) * rest) / np.sqrt(TAU * (1 - TAU) * np.mean(rest**2))


def literal_path(y, X, steps, m=0, refresh=None):
    """The paper's algorithms, with one regression a candidate and step."""
    near = np.argsort(-np.abs(np.corrcoef(X.T)), axis=1)[:, 1 : m + 1]
    chosen, values = [], []
    for _ in range(steps):
        scores = {
            j: partial_correlation(y, X, j, {*chosen[:refresh], *near[j]})
            for j in range(X.shape[1])
            if j not in chosen
        }
        chosen.append(max(scores, key=lambda j: abs(scores[j])))
        values.append(scores[chosen[-1]])
    return chosen, values


@pytest.mark.parametrize(("method", "m", "refresh"), [("qpcfr", 0, None), ("qpcs", 3, 3)])
@pytest.mark.parametrize("penalty", ["size", "predictors"])
def test_paths_equal_the_papers_algorithms(wide, method, m, refresh, penalty):
    data, y, X = wide
    fit = screen("y ~ .", data, TAU, method=method, penalty=penalty)
    chosen, values = literal_path(y, X, 11, m, refresh)
    assert list(fit.path.variable) == [f"x{j + 1}" for j in chosen]
    assert_allclose(fit.path.qpcor, values)
    D, losses = (
        np.arange(1, 12),
        [rq(y, X[:, chosen[:d]], TAU).objective / 41 for d in range(1, 12)],
    )
    ebic = np.log(losses) + D * np.log(41) / 82 * np.log(D if penalty == "size" else 25)
    assert_allclose(fit.path.ebic, ebic)
    assert fit.selected == list(fit.path.variable[: ebic.argmin() + 1])
    assert fit.objective / 41 == pytest.approx(losses[ebic.argmin()])


def test_qpcor_follows_its_definition(wide):
    data, y, X = wide
    expected = [partial_correlation(y, X, j, {0, 1}) for j in range(2, 25)]
    assert_allclose(qpcor("y ~ .", data, TAU, given=["x1", "x2"]), expected)


@pytest.mark.parametrize("method", ["qpcfr", "qpcs"])
def test_constants_and_copies_are_never_selected(wide, method):
    data = wide[0].assign(flat=0.1, zero=0.0, copy=3 * wide[0].x2 + 1)
    path = screen("y ~ .", data, method=method, max_size=27).path
    assert sorted(path.variable) == sorted(wide[0].columns[1:])
    assert np.isfinite(path[["qpcor", "loss", "ebic"]]).all(axis=None)
    assert len({"x2", "copy", "flat", "zero"} & set(lasso("y ~ .", data, alpha=0.01).selected)) == 1


@pytest.mark.parametrize("method", ["qpcfr", "qpcs"])
def test_factors_and_splines_enter_whole(data, method):
    fit = screen("y ~ g + bs(a, df=4) + b + c", data, method=method, size=2, keep="c")
    assert fit.selected[:2] == ["c", "bs(a, df=4)"]
    assert_allclose(fit.fittedvalues, rq("y ~ " + " + ".join(fit.selected), data).fittedvalues)


def test_series_with_gaps_are_named(wide):
    data = wide[0].head(20).copy()
    data.loc[:2, "x9"] = np.nan
    with pytest.warns(DataWarning, match=r"'x9' \(3\)"):
        screen("y ~ .", data)


@pytest.mark.parametrize("then", [partial(csa, select="average"), partial(jma, criterion="qric")])
def test_screen_then_average_runs_the_average_on_the_survivors(wide, then):
    fit = screen("y ~ .", wide[0], TAU, size=6, then=then)
    by_hand = then("y ~ " + " + ".join(fit.selected), wide[0], TAU)
    assert_allclose(fit.predict(wide[0]), by_hand.fittedvalues)
    assert fit.average_weights.sum() == pytest.approx(1)


@pytest.mark.parametrize(
    "then", [partial(csa, time="t"), partial(csa, by="t"), partial(jma, freq="D"), partial(csa, "")]
)
def test_what_the_second_step_would_ignore_is_refused(then):
    X = np.random.default_rng(0).normal(size=(40, 4))
    with pytest.raises(ArgumentError, match="to screen itself|without formulas"):
        screen(X[:, 0], X[:, 1:], then=then)
