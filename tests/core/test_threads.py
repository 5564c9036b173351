"""BLAS and OpenMP have one thread while qavg works, and their own numbers again afterwards."""

import json
import os
import threading

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from qavg import backtest, csa, rq
from qavg.core.threads import one_thread
from qavg.data.matrix import DenseMatrix
from qavg.exceptions import QavgError
from tests.package.test_environment import python


def counts():
    return {library["num_threads"] for library in threadpool_info()}


@pytest.fixture
def two_threads(data):
    rq("y ~ a", data).summary()  # which loads scipy's libraries
    with threadpool_limits(2):
        if counts() != {2}:
            pytest.skip("a library here cannot have two threads")
        yield
        assert counts() == {2}


@pytest.fixture
def seen(monkeypatch):
    """The counts at every fit and prediction."""
    found = []

    def spying(original):
        def spy(*args, **keywords):
            found.append(max(counts()))
            return original(*args, **keywords)

        return spy

    for name in ("fit", "fit_subsets", "times"):
        monkeypatch.setattr(DenseMatrix, name, spying(getattr(DenseMatrix, name)))
    return found


@pytest.mark.usefixtures("two_threads")
@pytest.mark.parametrize("n_jobs", [1, 2])
def test_a_call_and_what_its_result_computes_later_have_one(data, seen, n_jobs):
    steps = [
        lambda: csa("y ~ a + b", data, n_jobs=n_jobs),
        lambda: backtest(rq, "y ~ a", data, 0.5, window=len(data) - 3, n_jobs=n_jobs),
    ]
    fit = rq("y ~ a + b", data, n_jobs=n_jobs)
    steps += [fit.summary, lambda: fit.predict(data), lambda: fit.cv_predictions]
    steps.append(lambda: fit.bootstrap(10))
    for step in steps:
        seen.clear()
        step()
        assert set(seen) == {1}
        assert counts() == {2}


@pytest.mark.usefixtures("two_threads")
def test_an_error_leaves_nothing_changed(data):
    with pytest.raises(QavgError):
        rq("y ~ absent", data)
    assert counts() == {2}


@pytest.mark.usefixtures("two_threads")
def test_calls_that_overlap_leave_nothing_changed():
    entered = threading.Event()
    may_end = threading.Event()

    def later():
        with one_thread():
            entered.set()
            may_end.wait()

    other = threading.Thread(target=later)
    with one_thread():
        other.start()
        entered.wait()
    may_end.set()
    other.join()
    assert counts() == {2}


def test_the_number_of_threads_changes_no_bit():
    random = np.random.default_rng(0)
    X = random.normal(size=(3000, 60))
    y = X.sum(axis=1) + random.normal(size=3000)
    tables = []
    for threads in (1, 2):
        with threadpool_limits(threads):
            tables.append(rq(y, X).tidy())
    assert tables[0].equals(tables[1])


def test_a_library_that_a_call_loads_is_included():
    code = """
        from threadpoolctl import threadpool_info
        from qavg.core.lazy_scipy import linalg
        from qavg.core.threads import one_thread
        def counts(): return [each["num_threads"] for each in threadpool_info()]
        with one_thread():
            linalg.solve
            within = counts()
        print([within, counts()])
    """
    within, after = json.loads(python(code, env=os.environ | {"OPENBLAS_NUM_THREADS": "2"}).stdout)
    assert set(within) == {1}
    assert len(set(after)) == 1


@pytest.mark.usefixtures("two_threads")
def test_a_call_keeps_one_thread_when_an_earlier_one_ends():
    entered = threading.Event()
    may_look = threading.Event()
    found = []

    def later():
        with one_thread():
            entered.set()
            may_look.wait()
            found.append(counts())

    other = threading.Thread(target=later)
    with one_thread():
        other.start()
        entered.wait()
    may_look.set()
    other.join()
    assert found == [{1}]
