import pickle
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import KFold, LeaveOneOut, TimeSeriesSplit

from qavg import csa, flqr, jma, rq
from tests.cases import CURVE, sample, with_extras


def test_a_splitter_may_skip_rows_and_positions_refer_to_the_data(data):
    fit = csa("y ~ a + b", data, cv=TimeSeriesSplit(3))
    assert list(fit.cv_predictions.isna()) == [True] * 15 + [False] * 45
    data.loc[0, "a"] = np.nan
    fit = csa("y ~ a + b", data, k=2, cv=[(range(30), range(30, 60))])
    assert_allclose(fit.cv_predictions.dropna(), rq("y ~ a + b", data[:30]).predict(data[30:]))


@pytest.mark.parametrize("method", [csa, partial(csa, k=1), jma, partial(flqr, curves=CURVE)])
def test_a_splitter_that_shuffles_anew_each_time_is_asked_once_a_fit(data, method):
    def shuffling():
        return KFold(5, shuffle=True, random_state=np.random.RandomState(0))

    data = with_extras(data)
    first_splits = list(shuffling().split(data))
    ours, theirs = (
        method("y ~ a + b", data, 0.2, cv=cv, calibrate=True) for cv in (shuffling(), first_splits)
    )
    assert_allclose(ours.cv_predictions, theirs.cv_predictions)
    assert ours.shift == pytest.approx(theirs.shift)
    assert_allclose(ours.importance(), theirs.importance())


@pytest.mark.parametrize("cv", [LeaveOneOut(), 250, TimeSeriesSplit(250)], ids=str)
def test_a_result_does_not_grow_with_rows_times_folds(cv):
    data = sample(500)
    many, few = (len(pickle.dumps(jma("y ~ a", data, cv=each))) for each in (cv, 2))
    assert many < 2 * few


def test_a_splitter_may_give_slices_and_repeat_training_rows(data):
    class Halves:
        def split(self, X, y):
            return [(slice(30), slice(30, 60)), ([*range(30, 60), 30, 30], slice(30))]

    fit = csa("y ~ a + b", data, k=2, cv=Halves())
    first = rq("y ~ a + b", data[30:], weights=[3] + [1] * 29).predict(data[:30])
    second = rq("y ~ a + b", data[:30]).predict(data[30:])
    assert_allclose(fit.cv_predictions, [*first, *second])
