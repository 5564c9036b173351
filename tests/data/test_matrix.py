"""No method knows how a design's columns are stored."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from qavg.data.design import recipe
from qavg.data.matrix import Rows
from qavg.solver.fit import fit
from qavg.solver.simplex.solve import solve_subsets
from tests.cases import METHODS, sample, with_extras


class CompressedMatrix:
    """The protocol `Matrix`, on storage that shares nothing with the package's own."""

    made = 0

    def __init__(self, values):
        CompressedMatrix.made += 1
        self.compressed = sparse.csr_array(values)
        self.shape = self.compressed.shape

    def take(self, rows):
        return CompressedMatrix(self.compressed[np.asarray(rows, int)])

    def select(self, columns):
        return CompressedMatrix(self.compressed[:, np.asarray(columns, int)])

    def beside(self, columns):
        return CompressedMatrix(sparse.hstack([self.compressed, sparse.csr_array(columns)]))

    def dense(self, columns=None):
        values = (self if columns is None else self.select(columns)).compressed.toarray()
        values.flags.writeable = False
        return values

    def incomplete(self):
        return np.isnan(self.compressed.sum(axis=1))

    def times(self, coef):
        return (self.compressed @ coef.T).T

    def fit(self, y, tau, weights, hint=(), route="auto"):
        return fit(self.dense(), y, tau, weights, hint, route)

    def fit_subsets(self, *args, **keywords):
        return solve_subsets(self.dense(), *args, **keywords)


def everything(method, data):
    result = method("y ~ a + b + g", data[:50], 0.3)
    new = data[50:].assign(a=data.a.mask(data.index == 55))
    return [
        result.params,
        result.tidy().select_dtypes("number"),
        result.cv_predictions,
        result.predict(new),
        result.predict_interval(new, 0.5),
        result.bootstrap(3).predict_band(new),
    ]


@pytest.mark.parametrize("name", METHODS)
def test_another_storage_gives_the_same_results(name, monkeypatch):
    data = with_extras(sample())
    expected = everything(METHODS[name], data)
    monkeypatch.setattr(recipe, "DenseMatrix", CompressedMatrix)
    monkeypatch.setattr(CompressedMatrix, "made", 0)
    monkeypatch.delattr(Rows, "X")
    for ours, theirs in zip(everything(METHODS[name], data), expected, strict=True):
        assert_allclose(ours, theirs, rtol=1e-8, atol=1e-10)
    assert CompressedMatrix.made
