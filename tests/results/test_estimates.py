"""Estimates, their draws and their tables need no predictor."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import qavg
from qavg.inference.intervals import Uncertainty
from qavg.results.description import ModelDescription
from qavg.results.draws import Draws
from qavg.results.estimates import InferenceResult
from qavg.results.many_estimates import MultiEstimates
from tests.saving.cases import EVERY, again, fitted


@dataclass(frozen=True, repr=False)
class Effect(InferenceResult):
    """An effect of 2 tau, with a standard error of 0.25."""

    level: float
    nobs = 40
    _title = "Treatment Effect"
    _formula = "y ~ d"
    _description = ModelDescription(
        formula="y ~ d",
        response="y",
        estimator="effect",
        is_weighted=False,
        is_nearest_plane=False,
        shown=["d"],
        intercept=None,
        terms={},
        factors=[],
        effects=[],
        errors="boot",
        clusters={},
    )

    @property
    def tau(self):
        return self.level

    @property
    def params(self):
        return pd.Series({"d": 2 * self.level}, name="coef")

    def _uncertainty(self):
        return Uncertainty(np.array([0.25]), 39)


def test_an_estimate_without_a_predictor_has_intervals_a_summary_a_table_and_a_plot():
    effect = Effect(0.5)
    assert_allclose(effect.conf_int(0.1).loc["d"], stats.t.interval(0.9, 39, 1, 0.25))
    assert effect.pvalues["d"] == pytest.approx(2 * stats.t.sf(4, 39))
    assert "Treatment Effect" in str(effect.summary())
    assert qavg.coefficient_table([effect], stars=True).as_frame().loc["d"].item() == "1.0000***"
    assert [label.get_text() for label in effect.plot().get_yticklabels()] == ["d"]
    assert not hasattr(effect, "predict")


def test_so_have_several_of_them():
    effects = MultiEstimates([Effect(0.25), Effect(0.75)])
    assert effects.tidy()["estimate"].tolist() == [0.5, 1.5]
    assert "(0.2500)" in str(effects.summary())
    assert len(effects.plot(terms="d")) == 1


def test_draws_without_a_predictor_have_percentile_intervals():
    heading = qavg.Summary(title="Draws", subtitle="", facts=[], tables=[], notes=[])
    values = np.arange(101.0)[:, None]
    draws = Draws(
        _estimates=pd.Series({"d": 50.0}), _values=values, _scales=None, _name="", _heading=heading
    )
    assert_allclose(draws.conf_int(0.1).loc["d"], [5, 95])
    assert "std dev" in str(draws.summary())


def test_a_loaded_result_has_nothing_of_a_fits_rows_to_inherit():
    loaded = again(fitted("rq"))
    assert not isinstance(loaded, qavg.Result)
    assert not hasattr(loaded, "_model")
    with pytest.raises(qavg.exceptions.EvaluationError, match="no training rows"):
        qavg.holdout(lambda *_: loaded, "y ~ a", fitted("rq")._design.data, 0.4, train_size=50)


@pytest.mark.parametrize("name", ["rq", "csa", "lasso", "threshold", "tar", "caviar"])
def test_what_a_result_declares_is_saved_and_has_no_value_for_each_row(name):
    fit = fitted(name)
    loaded = again(fit, levels=None, steps=EVERY[name][0].steps)
    for attribute in fit._declared("_attributes_to_save"):
        assert np.shape(getattr(loaded, attribute))[:1] != (fit.nobs,)
    assert set(fit._declared("_attributes_for_r")) <= set(dir(fit))
