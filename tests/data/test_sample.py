"""A column may have the name of an option, and neither then hides the other's values."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from qavg import rq, threshold
from qavg.exceptions import DataError

CALLS = {
    "weights": lambda formula, data: rq(formula, data, weights="option"),
    "cluster": lambda formula, data: rq(formula, data, cluster="option"),
    "by": lambda formula, data: threshold(formula, data, by="option"),
}


@pytest.fixture
def gappy(data):
    data["option"] = 1.0 + np.arange(len(data)) % 30
    data.loc[3, ["y", "a", "g"]] = np.nan
    data.loc[7, "option"] = np.nan
    return data.assign(whole=np.sin(np.arange(len(data))))


@pytest.mark.parametrize("option", CALLS)
@pytest.mark.parametrize(
    ("formula", "column"), [("whole ~ {}", "a"), ("whole ~ {}", "g"), ("{} ~ b", "y")]
)
def test_the_gaps_of_both_are_dropped(gappy, option, formula, column):
    named = CALLS[option](formula.format(option), gappy.rename(columns={column: option}))
    assert named.nobs == len(gappy) - 2
    assert_allclose(named.params, CALLS[option](formula.format(column), gappy).params)


@pytest.mark.parametrize("option", CALLS)
def test_an_infinite_value_is_refused(gappy, option):
    gappy.loc[0, "b"] = np.inf
    with pytest.raises(DataError, match=f"'{option}' is infinite"):
        CALLS[option](f"y ~ {option}", gappy.rename(columns={"b": option}))
