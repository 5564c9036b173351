import pytest

from qavg import csa, jma, lasso, rq, screen
from qavg.exceptions import ArgumentError


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        (csa, {"k": 9}, "4 terms"),
        (csa, {"k": 1.5}, "whole number"),
        (csa, {"k": 2, "select": "average"}, "no effect"),
        (csa, {"keep": "aa"}, "Did you mean 'a'"),
        (csa, {"cv": 1}, "at least 2"),
        (csa, {"cv": "kfold"}, "cv must be"),
        (csa, {"cv": [([0, 1], [1])]}, "outside them"),
        (jma, {"models": "all", "order": "correlation"}, "no effect"),
        (jma, {"models": ["a + b", "b + a"]}, "same model"),
        (jma, {"models": []}, "models must be"),
        (jma, {"criterion": "amma"}, "not known"),
        (screen, {"neighbors": 3}, "no effect"),
        (screen, {"then": rq}, "then must be"),
        (lasso, {"alpha": -1}, "alpha must be"),
        (rq, {"cluster": "g", "se": "nid"}, "go with"),
        (rq, {"se": "cluster"}, "needs the groups"),
        (rq, {"se": "nid", "lags": 2}, "no effect"),
    ],
)
def test_options_that_cannot_work_are_refused(data, method, options, message):
    with pytest.raises(ArgumentError, match=message):
        method("y ~ .", data, **options)
