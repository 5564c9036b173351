"""Work in other processes gives the serial results, with their warnings, and survives a loss."""

import os
import signal
import threading
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import dask
import joblib
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster, get_task_stream

from qavg import auto, backtest, csa, holdout, jma, rq, tar
from qavg.exceptions import ArgumentError, EvaluationError, RankWarning
from qavg.sklearn import JMARegressor
from tests.cases import METHODS, sample, with_extras

F = "y ~ a + b"
DATA = with_extras(sample(56))
LEVELS = [0.7, 0.2, 0.5]
WORK = {
    "holdout": lambda n_jobs: (
        holdout(
            csa, "y ~ a + np.exp(b) + c", DATA, train_size=30, repeats=8, n_jobs=n_jobs
        ).predictions
    ),
    "backtest": lambda n_jobs: backtest(jma, F, DATA, window=48, n_jobs=n_jobs).predictions,
    "bootstrap": lambda n_jobs: csa(F, DATA).bootstrap(8, n_jobs=n_jobs).params,
    "se": lambda n_jobs: rq(F, DATA, se="boot", draws=600, n_jobs=n_jobs).cov_params(),
    "tar": lambda n_jobs: tar(DATA.y, LEVELS, max_lag=2, n_jobs=n_jobs).forecast(2),
}


def at_several_quantiles(method, n_jobs):
    fits = method(F, DATA, LEVELS, n_jobs=n_jobs)
    return pd.concat([fits.predict(DATA), fits.cv_predictions])


WORK |= {name: partial(at_several_quantiles, method) for name, method in METHODS.items()}
# The quantiles of auto share their work, and so stay in one process.
WORK["auto"] = lambda n_jobs: auto(F, DATA).bootstrap(2, n_jobs=n_jobs).params
every_job = pytest.mark.parametrize("work", WORK.values(), ids=WORK)


@contextmanager
def local_cluster():
    rq(F, DATA)  # so that the workers find the solver compiled
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        # Left on, the cluster drops an idle copy of the data, and fetches it again later.
        dask.config.set({"distributed.scheduler.active-memory-manager.start": False}),
        LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        Client(cluster) as client,
    ):
        yield client


def assert_same_bits(one, other):
    pd.testing.assert_frame_equal(one, other, check_exact=True)


class Witness:
    """A method that records each time it is unpickled."""

    def __init__(self, folder):
        self.folder = folder

    def __setstate__(self, state):
        self.folder = state["folder"]
        with Path(self.folder, str(os.getpid())).open("a") as file:
            file.write("x")

    def __call__(self, formula, data, tau):
        return csa(formula, data, tau)


@pytest.fixture(scope="class")
def cluster():
    with local_cluster():
        yield


@pytest.mark.usefixtures("cluster")
class TestOnACluster:
    @every_job
    def test_the_work_runs_on_the_workers_and_gives_the_serial_result(self, work):
        with joblib.parallel_config(backend="dask"), get_task_stream() as stream:
            spread = work(-1)
        assert any(task["key"].startswith("qavg-batch") for task in stream.data)
        assert_same_bits(spread, work(1))

    def test_each_worker_gets_the_data_once(self, tmp_path):
        with joblib.parallel_config(backend="dask"):
            holdout(Witness(tmp_path), F, DATA, train_size=30, repeats=40)
        copies = {int(file.name): file.read_text() for file in tmp_path.iterdir()}
        copies.pop(os.getpid(), None)
        assert set(copies.values()) == {"x"}

    def test_warnings_and_errors_reach_the_caller(self):
        with joblib.parallel_config(backend="dask"):
            with pytest.warns(RankWarning, match="'I\\(2 \\* a\\)'") as caught:
                holdout(rq, "y ~ a + I(2 * a)", DATA, train_size=30, repeats=6)
            with pytest.raises(EvaluationError, match="'rq' failed on split 0"):
                holdout(rq, F, DATA, train_size=2, repeats=6)
        assert [warning.filename for warning in caught] == [__file__]


class Fatal:
    """A method that kills its own process, once, in the middle of the work."""

    def __init__(self, folder):
        self.folder = folder

    def __call__(self, formula, data, tau):
        Path(self.folder, f"fit {data.y.sum()}").touch()
        if len(list(Path(self.folder).iterdir())) > 10:
            try:
                Path(self.folder, "killed").touch(exist_ok=False)
            except FileExistsError:
                pass
            else:
                os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))
        return csa(formula, data, tau)


def test_losing_a_worker_changes_nothing(tmp_path):
    run = partial(holdout, formula=F, data=DATA, train_size=30, repeats=40)
    with local_cluster(), joblib.parallel_config(backend="dask"):
        survived = run({"csa": Fatal(tmp_path)})
    assert (tmp_path / "killed").exists()
    assert_same_bits(survived.predictions, run(csa, n_jobs=1).predictions)


@every_job
def test_joblibs_processes_give_the_serial_result(work):
    with joblib.parallel_config(backend="loky"):
        spread = work(2)
    assert_same_bits(spread, work(1))


def test_a_worker_starts_no_threads_of_its_own():
    def inner(formula, data, tau, caller):
        assert threading.get_ident() == caller
        return rq(formula, data, tau)

    def method(formula, data, tau):
        nested = partial(inner, caller=threading.get_ident())
        holdout({"inner": nested}, formula, data, tau, train_size=30, repeats=8, n_jobs=4)
        return rq(formula, data, tau)

    with joblib.parallel_config(backend="loky"):
        assert len(holdout(method, F, DATA, train_size=50, repeats=2, n_jobs=2).actual) == 12


def test_the_users_functions_and_warnings_cross_to_other_processes():
    def bend(x):
        return np.abs(x)

    def method(formula, data, tau):
        np.log(np.zeros(1))
        return rq(formula, data, tau)

    methods = {"listed": partial(jma, models=["a", "a + bend(c)"]), "own": method}
    with joblib.parallel_config(backend="loky"), pytest.warns(RuntimeWarning, match="divide"):
        spread = holdout(methods, "y ~ bend(b)", DATA, train_size=30, repeats=4, n_jobs=2)
    with np.errstate(divide="ignore"):
        serial = holdout(methods, "y ~ bend(b)", DATA, train_size=30, repeats=4, n_jobs=1)
    assert_same_bits(spread.predictions, serial.predictions)


def test_the_multiprocessing_backend_works_or_names_one_that_does():
    with joblib.parallel_config(backend="multiprocessing"):
        spread = WORK["backtest"](2)
        with pytest.raises(ArgumentError, match="Use backend='loky'"):
            holdout(lambda *given: rq(*given), F, DATA, train_size=30, repeats=4, n_jobs=2)
    assert_same_bits(spread, WORK["backtest"](1))


def test_n_jobs_may_be_none():
    fit = JMARegressor(n_jobs=None).fit(DATA[["a", "b"]], DATA.y)
    np.testing.assert_allclose(fit.predict(DATA[["a", "b"]]), jma(F, DATA).fittedvalues)
