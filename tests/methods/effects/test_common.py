"""What every effect on a distribution promises: invariances, options and output."""

import pickle

import numpy as np
import pandas as pd
import pytest

from qavg import coefficient_table
from qavg.exceptions import ArgumentError, InferenceWarning
from tests.methods.effects.cases import CALLS, TAUS, table

each_call = pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)


def numbers(fits):
    return fits.tidy()[["estimate", "std_error", "lower", "upper"]].to_numpy()


@each_call
def test_order_units_and_the_scale_of_weights_change_nothing(call):
    data = table()
    expected = numbers(call(data, weights="w"))
    changed = data.sample(frac=1, random_state=0).assign(
        y=lambda rows: rows.y * 1e6, w=lambda rows: rows.w * 1e-3, z1=lambda rows: 7 - rows.z1
    )
    np.testing.assert_allclose(numbers(call(changed, weights="w", n_jobs=1)), expected * 1e6, 1e-6)


@each_call
def test_frequency_weights_are_copies_of_rows(call):
    data = table()
    repeated = data.loc[data.index.repeat(data.copies)]
    np.testing.assert_allclose(
        numbers(call(data, freq_weights="copies")), numbers(call(repeated)), 1e-6
    )


@each_call
def test_a_row_with_a_gap_or_no_weight_is_left_out(call):
    data = table()
    spoilt = pd.concat([data, data[:3].assign(x=np.nan), data[:3].assign(w=0.0, y=1e9)])
    fits = call(spoilt, weights="w")
    assert fits.nobs == len(data)
    np.testing.assert_allclose(numbers(fits), numbers(call(data, weights="w")))


@each_call
def test_a_quantile_is_the_same_alone_and_among_others(call):
    data = table()
    np.testing.assert_allclose(numbers(call(data)[TAUS[1]]), numbers(call(data, TAUS[1])), 1e-9)


@each_call
def test_clusters_of_repeated_rows_add_no_information(call):
    data = table(1200).assign(row=np.arange(1200))
    once = call(data, 0.5, cluster="row").bse
    four_times = call(pd.concat([data] * 4), 0.5, cluster="row").bse
    np.testing.assert_allclose(four_times, once, rtol=0.25)


@each_call
def test_every_way_of_sampling_gives_errors_of_like_size(call):
    data = table(1200).assign(other_way=np.arange(1200) // 30)
    random = np.random.default_rng(1)
    replicates = random.exponential(size=(1200, 60)) * data[["w"]].to_numpy()
    plain = call(data, 0.5, weights="w")
    for options, label in [
        ({"cluster": "firm", "strata": "stratum"}, "4 strata"),
        ({"cluster": ["firm", "other_way"]}, "40 x 40"),
        ({"replicates": replicates, "replicate_scale": 1 / 59}, "replicates (60)"),
    ]:
        fit = call(data, 0.5, weights="w", **options)
        assert label in str(fit.summary())
        pd.testing.assert_series_equal(fit.params, plain.params)
        assert (fit.bse / plain.bse).between(0.4, 2).all()


@each_call
def test_bands_and_sup_tests_agree_with_each_other(call):
    fits = call(table())
    band, pointwise = fits.tidy(uniform=True), fits.tidy()
    assert ((band.lower < pointwise.lower) & (band.upper > pointwise.upper)).all()
    excludes = ((band.lower > 0) | (band.upper < 0)).groupby(band.term).any()
    assert ((fits.sup_test().pvalue < 0.05) == excludes[fits.params.index]).all()
    gap = fits.difference(*TAUS)
    np.testing.assert_allclose(gap.estimate, fits[TAUS[0]].params - fits[TAUS[1]].params)
    assert fits.sup_test("constant").pvalue.between(0, 1).all()


@each_call
def test_output(call):
    fits = call(table())
    name = fits.params.index[-1]
    shown = f"{fits[TAUS[0]].params[name]:.4f}"
    assert shown in str(fits.summary())
    assert shown in fits[TAUS[0]].summary(0.1).as_latex().replace("$-$", "-")
    assert coefficient_table(fits).as_frame().loc[name].iloc[0] == shown
    panels = fits.plot(uniform=True)
    np.testing.assert_allclose(panels[-1].lines[0].get_ydata(), fits.params.loc[name])
    assert fits[TAUS[0]].plot().lines
    np.testing.assert_array_equal(numbers(pickle.loads(pickle.dumps(fits))), numbers(fits))


@each_call
def test_options_that_would_do_nothing_are_refused(call):
    data = table()
    replicates = np.random.default_rng(0).exponential(size=(len(data), 20))
    with pytest.raises(ArgumentError, match="draws"):
        call(data, replicates=replicates, replicate_scale=0.05, draws=50)
    with pytest.raises(ArgumentError, match="draws"):
        call(data, draws=1)


@each_call
def test_a_quantile_beyond_the_rows_has_no_interval(call):
    options = {"grid": 2000} if call is CALLS["decompose"] else {}
    fit = call(table(160, strength=3), 0.001, **options)
    with pytest.warns(InferenceWarning, match="too few"):
        assert fit.bse.isna().all()
