"""A float32 column gives what the same numbers give in double precision."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from qavg import rq
from tests.saving.cases import as_bytes, from_bytes


@pytest.mark.filterwarnings("ignore::qavg.exceptions.RankWarning")
@pytest.mark.parametrize("effects", ["| id + t", "+ factor(id) + factor(t)"])
@pytest.mark.parametrize(
    "term", ["I(age / 10)", "scale(age)", "poly(age, 2)", "log(size)", "I(born - 1960)"]
)
def test_a_term_that_depends_on_effects_but_for_rounding_is_absorbed(term, effects):
    random = np.random.default_rng(0)
    unit, t = np.divmod(np.arange(160), 8)
    x, noise = random.normal(size=(2, 160))
    age = random.uniform(20, 60, 20)[unit] + random.uniform(0, 8, 8)[t]
    size = random.uniform(1, 9, 20)[unit] * random.uniform(1, 2, 8)[t]
    double = pd.DataFrame({"x": x, "age": age, "size": size, "born": 2000 - age, "y": x + noise})
    formula = f"y ~ x {effects} + {term}" if "+ f" in effects else f"y ~ x + {term} {effects}"
    expected, found = (
        rq(formula, data.assign(id=unit, t=t)).params for data in (double, double.astype("float32"))
    )
    assert found.isna().equals(expected.isna())
    assert found.isna().sum() == 1
    assert found["x"] == pytest.approx(expected["x"], rel=1e-3)


@pytest.mark.parametrize("term", ["I(share > 0.2)", "cut(share, c(-1, 0.2, 1))"])
def test_a_row_as_a_dict_is_predicted_as_in_the_fit(term):
    share = np.float32(np.arange(50) % 5 / 10)
    data = pd.DataFrame({"share": share, "y": 3 * (share > np.float32(0.2)) + np.sin(range(50))})
    fit = rq(f"y ~ {term}", data)
    for model in (fit, from_bytes(as_bytes(fit, levels=None))):
        assert_allclose(model.predict(data.to_dict("records")), fit.fittedvalues)
