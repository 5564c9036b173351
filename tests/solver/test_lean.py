"""The kernels' source is valid numpy, so Python itself checks what numba makes of it."""

import json
import os

import numpy as np
import pytest
from numpy.testing import assert_allclose

from qavg.solver.jit.lean.workspace import make_workspace
from qavg.solver.simplex import kernels
from qavg.solver.simplex.solve import simplex, solve_subsets
from tests.package.test_environment import python
from tests.solver.test_simplex import problem


def answers():
    found = []
    for kind, n, p in [("normal", 70, 3), ("discrete", 45, 9), ("collinear", 30, 5)]:
        X, y, weights = problem(kind, 0, n, p)
        found += simplex(X, y, 0.5, weights).coef.tolist()
        found += solve_subsets(X, y, 0.5, weights, [range(p)], "left_out").rows[0].tolist()
        stops = np.arange(20, n, 5)
        subsets = [range(p)] * len(stops)
        found += solve_subsets(X, y, 0.3, weights, subsets, "loss_only", stops=stops).loss.tolist()
    return found


def test_compiled_kernels_agree_with_their_source_run_by_python():
    code = "from tests.solver.test_lean import *; print(json.dumps(answers()))"
    done = python(code, env=os.environ | {"NUMBA_DISABLE_JIT": "1"})
    assert_allclose(json.loads(done.stdout), answers(), atol=1e-10)


def test_a_kernel_with_too_little_room_raises(monkeypatch):
    X, y, weights = problem("normal", 0, 70, 3)
    solve = kernels.solve
    monkeypatch.setattr(kernels, "solve", lambda *args: solve(*args[:-1], make_workspace(500)))
    with pytest.raises(IndexError):
        simplex(X, y, 0.5, weights)


@pytest.mark.parametrize(("n", "p"), [(1, 1), (1, 40), (9, 33), (33, 9), (200, 65), (3000, 1)])
@pytest.mark.parametrize("want", ["loss_only", "residuals", "left_out"])
def test_there_is_room_for_any_shape(n, p, want):
    X, y, weights = problem("normal", 0, n, p)
    batch = solve_subsets(X, y, 0.5, weights, [range(p)] * 2, want)
    assert list(batch.rank) == [min(n, p)] * 2
