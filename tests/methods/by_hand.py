"""The steps of an average, by HiGHS."""

import numpy as np
from sklearn.model_selection import KFold

from tests.oracles import highs


def matrix(data, names):
    return np.column_stack([np.ones(len(data)), data[list(names)]])


def left_out(X, y, tau, folds=None):
    out = np.empty(len(y))
    for train, test in KFold(folds or len(y)).split(X):
        out[test] = X[test] @ highs(X[train], y[train], tau)
    return out
