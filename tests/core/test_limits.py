"""A request that cannot be met is refused before it starts, and long work is announced."""

import io
import re
import sys
import threading

import numpy as np
import pytest
from scipy import sparse

from qavg import add_lags, csa, holdout, jma, rq, screen, tar, threshold
from qavg.core import limits
from qavg.core.parallel import progress, runner
from qavg.exceptions import LimitError
from tests.cases import sample

SMALL = sample()
RANDOM = np.random.default_rng(0)


def table(rows, columns=2):
    return RANDOM.normal(size=rows), RANDOM.normal(size=(rows, columns))


def long_threshold(rows):
    y, X = table(rows)
    return threshold(y, X, by=X[:, 0], gamma="average")


PAST_A_LIMIT = {
    "splits": lambda: holdout(rq, "y ~ a", SMALL, train_size=30, repeats=10**8),
    "draws of errors": lambda: rq("y ~ a", SMALL).with_se("boot", draws=10**8),
    "draws": lambda: csa("y ~ a + b", SMALL).bootstrap(10**12),
    "paths": lambda: tar(SMALL.y, max_lag=1).forecast(2, paths=10**10),
    "steps": lambda: tar(SMALL.y, max_lag=1).forecast(10**10),
    "lags": lambda: add_lags(SMALL, "y", range(1, 10**12)),
    "sizes": lambda: csa("y ~ a + b", SMALL, k=range(1, 10**12)),
    "columns": lambda: screen(*table(3, 100_001)),
    "thresholds": lambda: long_threshold(20_000),
}
PAST_THE_MEMORY = {
    "splits": lambda: holdout(rq, "y ~ a", SMALL, train_size=30, repeats=10**6),
    "draws": lambda: rq("y ~ a", SMALL).bootstrap(10**6),
    "lags": lambda: add_lags({"y": np.zeros(10**5)}, lags=1000),
    "series": lambda: tar(np.zeros(10**5), max_lag=1000),
    "levels": lambda: rq("y ~ C(g, Sum)", {"y": np.ones(10**5), "g": np.arange(10**5) % 1000}),
    "sparse": lambda: rq(table(10**5)[0], sparse.eye(10**5, 1000), se="hac").bse,
    "thresholds": lambda: long_threshold(4000),
    "subsets": lambda: csa(*table(3000, 2000)),
    "candidates": lambda: jma(*table(1500, 16), models="all"),
    "folds": lambda: jma(*table(20_000), cv=10_000),
}


@pytest.mark.parametrize("call", PAST_A_LIMIT.values(), ids=PAST_A_LIMIT)
def test_a_request_past_a_limit_is_refused(call):
    with pytest.raises(LimitError, match="limit"):
        call()


@pytest.mark.parametrize("call", PAST_THE_MEMORY.values(), ids=PAST_THE_MEMORY)
def test_the_memory_is_estimated_first(call, monkeypatch):
    monkeypatch.setattr(limits, "available_memory", lambda: 5e8)
    with pytest.raises(LimitError, match=r"need about [\d.,]+ GB of memory, but only 0.5 GB"):
        call()


def test_an_allocation_that_fails_all_the_same_gets_a_remedy():
    def hungry(x):
        return np.empty(2**58)

    with pytest.raises(LimitError, match="not enough memory.*Use fewer"):
        rq("y ~ hungry(a)", SMALL)


class Stream(io.StringIO):
    """Standard error, which tells when it is first written to."""

    def __init__(self, is_terminal=False):
        super().__init__()
        self.is_terminal = is_terminal
        self.written = threading.Event()

    def isatty(self):
        return self.is_terminal

    def write(self, text):
        self.written.set()
        return super().write(text)


def test_a_log_gets_whole_lines_and_a_terminal_a_bar(monkeypatch):
    rq("y ~ a", SMALL)  # compiling has a message of its own
    log, terminal = Stream(), Stream(is_terminal=True)
    for stream in (log, terminal):
        monkeypatch.setattr(sys, "stderr", stream)
        holdout(rq, "y ~ a", SMALL, train_size=30, repeats=5, progress=True)
    assert re.fullmatch(r"(qavg: training samples: \d of 5 steps[^\r\n]*\n)+", log.getvalue())
    assert "\rtraining samples" in terminal.getvalue()


def test_a_slow_first_step_is_announced_before_it_ends(monkeypatch):
    monkeypatch.setattr(sys, "stderr", log := Stream())
    monkeypatch.setattr(runner, "_PROGRESS_DELAY", 0.01)
    monkeypatch.setattr(progress, "_REFRESH", 0.01)

    def waiting(formula, data, tau):
        assert log.written.wait(60)
        return rq(formula, data, tau)

    threads = threading.active_count()
    holdout(waiting, "y ~ a", SMALL, train_size=30, repeats=2, n_jobs=1)
    assert log.getvalue().startswith("qavg: training samples: 0 of 2 steps")
    assert threading.active_count() <= threads


def closed():
    stream = io.StringIO()
    stream.close()
    return stream


@pytest.mark.parametrize("stream", [None, closed()], ids=["none", "closed"])
def test_work_goes_on_without_a_console(monkeypatch, stream):
    monkeypatch.setattr(sys, "stderr", stream)
    assert csa("y ~ a + b", SMALL, progress=True).nobs == 60
