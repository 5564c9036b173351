import numpy as np
from numpy.testing import assert_allclose
from sklearn.model_selection import TimeSeriesSplit

from qavg import csa, rq


def test_a_splitter_may_skip_rows_and_positions_refer_to_the_data(data):
    fit = csa("y ~ a + b", data, cv=TimeSeriesSplit(3))
    assert list(fit.cv_predictions.isna()) == [True] * 15 + [False] * 45
    data.loc[0, "a"] = np.nan
    fit = csa("y ~ a + b", data, k=2, cv=[(range(30), range(30, 60))])
    assert_allclose(fit.cv_predictions.dropna(), rq("y ~ a + b", data[:30]).predict(data[30:]))
