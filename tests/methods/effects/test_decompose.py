"""`decompose`, against pooled predictions of `rq` and against its own bootstrap."""

import numpy as np
import pandas as pd
import pytest

from qavg import decompose, rq
from qavg.exceptions import ArgumentError, DataError, FormulaError
from qavg.methods.decompose.mixture import Mixture
from tests.methods.effects.cases import table

TAUS = [0.2, 0.5, 0.9]


def lowest_reaching(values, weights, taus):
    order = np.argsort(values)
    shares = np.cumsum(weights[order]) / weights.sum()
    return values[order][np.searchsorted(shares, np.array(taus) - 1e-13)]


def atoms(coefficients_of, rows):
    fits = rq("y ~ x + g", coefficients_of, (np.arange(20) + 0.5) / 20, weights="w")
    return np.column_stack([fit.predict(rows) for fit in fits]).ravel(), np.repeat(
        rows.w.values, 20
    )


@pytest.mark.parametrize("reference", [0, 1])
def test_the_parts_are_gaps_between_pooled_predictions(reference):
    data = table()
    groups = [rows for _, rows in data.groupby("d")]
    pooled = atoms(groups[reference], groups[1 - reference])
    first, second = (lowest_reaching(*atoms(rows, rows), TAUS) for rows in groups)
    between = lowest_reaching(*pooled, TAUS)
    steps = [between - first, second - between]
    fits = decompose("y ~ x + g", data, TAUS, by="d", reference=reference, grid=20, weights="w")
    np.testing.assert_allclose(fits.quantiles, [first, between, second])
    np.testing.assert_allclose(
        fits.params, [second - first, steps[reference], steps[1 - reference]]
    )
    expected = [np.average(pooled[0] <= value, weights=pooled[1]) for value in (2, -1, 0.5)]
    np.testing.assert_allclose(fits.cdf([2, -1, 0.5]).counterfactual, expected)
    assert len(fits.plot_distributions().lines) == 3


@pytest.mark.parametrize("seed", range(20))
def test_a_mixtures_quantiles_with_ties_and_outliers(seed):
    random = np.random.default_rng(seed)
    X = random.standard_cauchy((random.integers(1, 300), 2)).round(seed % 3)
    coef = random.normal(size=(10, 2)).round(seed % 2) * 10.0 ** random.integers(-9, 9)
    shares = random.integers(0, 3, len(X)) + (np.arange(len(X)) == 0)
    taus = np.append(random.random(5), [0.5, 1e-6, 1 - 1e-6])
    expected = lowest_reaching((X @ coef.T).ravel(), np.repeat(shares, 10), taus)
    np.testing.assert_array_equal(Mixture(X, shares / shares.sum(), coef).quantiles(taus), expected)


def test_the_influence_function_agrees_with_the_bootstrap():
    data = table(1600)
    options = {"by": "d", "grid": 40, "weights": "w"}
    linear = decompose("y ~ x + dose", data, TAUS, **options)
    drawn = decompose("y ~ x + dose", data, TAUS, draws=199, **options)
    assert "boot" in str(drawn.summary())
    assert "boot" not in str(linear.summary())
    np.testing.assert_allclose(linear.bse, drawn.bse, rtol=0.2)


def test_tied_responses_are_resampled():
    data = table().assign(y=lambda rows: rows.y.clip(lower=0))
    fits = decompose("y ~ 1", data, [0.1, 0.8], by="d", grid=10)
    assert "boot" in str(fits.summary())
    assert "At 0.1: Many responses are tied" in str(fits.summary())
    assert (fits[0.1].params == 0).all()
    assert (fits.bse.loc["total"] > 0).all()


def test_the_groups_as_users_give_them():
    data = table()[["y", "x", "d"]]
    expected = decompose("y ~ x", data, by="d").params
    labelled = data.assign(d=np.where(data.d, "women", "men"))
    for fit in (
        decompose("y ~ .", labelled, by="d", reference="men"),
        decompose(data.y, data[["x"]], by=labelled.d),
        decompose("y ~ x", pd.concat([labelled, labelled[:5].assign(d=None)]), by="d"),
    ):
        pd.testing.assert_series_equal(fit.params, expected)
    reversed_levels = labelled.astype({"d": pd.CategoricalDtype(["women", "nobody", "men"])})
    fit = decompose("y ~ x", reversed_levels, by="d", reference="men")
    pd.testing.assert_series_equal(fit.params, -expected)


def test_refusals():
    data = table()
    with pytest.raises(DataError, match="two groups.*has 3"):
        decompose("y ~ x", data, by="g")
    with pytest.raises(ArgumentError, match="reference must be 0 or 1"):
        decompose("y ~ x", data, by="d", reference=2)
    with pytest.raises(ArgumentError, match="grid=2000"):
        decompose("y ~ x", data, 0.001, by="d")
    with pytest.raises(FormulaError, match="as terms"):
        decompose("y ~ x | firm", data, by="d")
    with pytest.raises(FormulaError, match="'d'"):
        decompose("y ~ x + d", data, by="d")
    with pytest.raises(FormulaError, match="intercept"):
        decompose("y ~ x - 1", data, by="d")
    only_in_second = data[(data.g != "c") | (data.d == 1)]
    with pytest.raises(DataError, match="d = 0.*g.T.c."):
        decompose("y ~ x + g", only_in_second, by="d")
    assert decompose("y ~ x + g", only_in_second, by="d", reference=1).params.notna().all()
