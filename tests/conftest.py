import matplotlib
import matplotlib.pyplot as plt
import pytest
from hypothesis import settings

from qavg import datasets
from tests.cases import sample

matplotlib.use("Agg")
settings.register_profile("quick", max_examples=60, derandomize=True, deadline=None, database=None)
settings.register_profile("long", max_examples=2000, deadline=None, database=None)
settings.load_profile("quick")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="session")
def wage():
    return datasets.load_wage()


@pytest.fixture
def data():
    return sample()
