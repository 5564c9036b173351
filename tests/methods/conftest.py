import pytest

from qavg import datasets


@pytest.fixture(scope="module")
def wide():
    data = datasets.make_chen_lee(41, design=2, p=25).data
    return data, data.y.to_numpy(), data.to_numpy()[:, 1:]
