"""qavg in other processes: after a fork, without a cache, without extras, and under Ctrl-C."""

import os
import pickle
import signal
import subprocess
import sys
import textwrap

import pytest

import qavg
from qavg import csa, rq

posix = pytest.mark.skipif(os.name != "posix", reason="needs fork and signals")


def python(code, **more):
    done = subprocess.run(
        [sys.executable, "-c", textwrap.dedent(code)],
        capture_output=True,
        text=True,
        timeout=300,
        **more,
    )
    assert done.returncode == 0, done.stderr
    return done


def test_a_pickle_predicts_the_same_in_a_new_process(data, tmp_path):
    fit = csa("y ~ bs(a, df=4) + scale(b) + g", data, [0.1, 0.9])
    (tmp_path / "fit").write_bytes(pickle.dumps((fit, data, fit.predict(data))))
    code = "import pickle; f, d, p = pickle.load(open('fit', 'rb')); print(f.predict(d).equals(p))"
    assert python(code, cwd=tmp_path).stdout == "True\n"


@posix
def test_threads_work_before_and_after_a_fork():
    code = """
        import multiprocessing, qavg
        data = qavg.datasets.make_lee_shin(k=6).data
        def fit(_): return qavg.csa("y ~ .", data, n_jobs=2).objective
        here = fit(0)
        with multiprocessing.get_context("fork").Pool(2) as pool:
            print(pool.map(fit, range(2)) == [here, here])
    """
    assert python(code).stdout == "True\n"


def test_without_a_writable_cache_it_compiles_says_so_once_and_goes_on():
    code = """
        import gc, tempfile
        def refuse(*args, **keywords): raise PermissionError("read-only file system")
        tempfile.TemporaryFile = refuse  # how numba probes each folder
        import qavg
        fit = qavg.rq("y ~ 1", {"y": [1, 2, 3]})
        from qavg.solver.simplex.kernels import solve
        print(fit.params.item(), solve.stats.cache_path, gc.isenabled())
    """
    done = python(code)
    assert done.stdout == "2.0 None True\n"
    assert done.stderr.count("compiling") == 1


def test_an_import_leaves_numba_as_it_was():
    code = """
        import numba, numba.core.caching, numba.core.config, numba.core.dispatcher
        from numba.core import caching, config, dispatcher, event
        owners = [config, caching, dispatcher, caching.CacheImpl, dispatcher.Dispatcher]
        def state():
            hooks = {kind: list(each) for kind, each in event._registered.items() if each}
            return [repr(vars(owner)) for owner in owners], hooks
        before = state()
        from qavg import rq
        print(state() == before)
        @numba.experimental.jitclass([("count", numba.int64)])
        class Counter:
            def __init__(self): self.count = 7
        print(Counter().count)
    """
    assert python(code).stdout == "True\n7\n"


def test_a_program_imports_only_what_it_uses():
    call = "qavg.csa('lwage ~ educ + exper', qavg.datasets.load_wage(), n_jobs=1).summary()"
    python(f"import qavg; {call}")  # compiling needs more
    heavy = ["scipy.linalg", "scipy.special", "scipy.sparse", "formulaic", "patsy", "joblib"]
    heavy += ["qavg.evaluation", "qavg.methods.rq"]
    code = f"import sys, qavg; {call}; print([name for name in {heavy} if name in sys.modules])"
    assert python(code).stdout == "[]\n"


def test_every_public_name_is_listed_and_no_other_is_found():
    assert set(qavg.__all__) <= set(dir(qavg))
    assert set(qavg.__all__) == {*qavg._HOMES}
    with pytest.raises(AttributeError, match="no attribute 'qr'"):
        qavg.qr  # noqa: B018


def test_a_missing_extra_is_named_and_global_state_is_left_alone():
    code = """
        import sys, warnings, numpy, pandas, numba, joblib, scipy.special, scipy.linalg
        sys.modules.update(dict.fromkeys(["matplotlib", "sklearn", "rpy2"]))
        before = list(warnings.filters)
        import qavg
        from qavg import *
        assert warnings.filters == before
        fit = qavg.rq("foodexp ~ income", qavg.datasets.load_engel())
        for call in (fit.plot, fit.to_r, lambda: __import__("qavg.sklearn")):
            try: call()
            except qavg.exceptions.DependencyError as error: print(error)
    """
    lines = python(code).stdout.splitlines()
    for line, name in zip(lines, ["matplotlib", "rpy2", "scikit-learn"], strict=True):
        assert "pip install" in line
        assert line.endswith(name)


@posix
@pytest.mark.parametrize(
    "call",
    [
        "csa('y ~ .', data, max_models=10**5, n_jobs=1)",
        "csa('y ~ .', data, max_models=10**5, n_jobs=2)",
        "[csa('y ~ .', data, k=18, n_jobs=1, seed=s).cv_loss for s in range(10**5)]",
        "[rq('y ~ .', data, method='simplex') for _ in range(10**7)]",
        "holdout(partial(csa, max_models=10**5), 'y ~ .', data, train_size=0.9, n_jobs=2)",
    ],
)
def test_ctrl_c_ends_work_that_would_take_hours(call, data):
    rq("y ~ a", data)  # so that the solver is compiled
    code = f"""
        import os, signal, threading
        from functools import partial
        from qavg import *
        signal.signal(signal.SIGINT, signal.default_int_handler)
        data = datasets.make_lee_shin(5000).data
        rq("y ~ x2", data)
        threading.Timer(1.5, os.kill, (os.getpid(), {int(signal.SIGINT)})).start()
        try: {call}
        except KeyboardInterrupt: print("stopped")
    """
    assert python(code).stdout == "stopped\n"
