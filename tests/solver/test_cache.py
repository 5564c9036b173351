"""The cache serves kernels only to the source that they were compiled from."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import qavg.solver

SOLVER = Path(qavg.solver.__file__).parent
# A small kernel stands in for the simplex, whose compilation takes long. Its callee is in
# another file, where numba would not see a change.
CALLER = """
from qavg.solver.callee import answer
from qavg.solver.jit.compile import kernel

@kernel
def caller():
    return answer()
"""
CALLEE = """
from qavg.solver.jit.compile import inner

@inner
def answer():
    return {}
"""


def install(folder, answer):
    """Put the solver's files in place anew, as pip does, which leaves numba's files behind."""
    solver = folder / "qavg" / "solver"
    solver.mkdir(parents=True, exist_ok=True)
    (solver.parent / "__init__.py").touch()
    (solver / "jit").mkdir(exist_ok=True)
    for name in ("__init__.py", "jit/__init__.py", "jit/hooks.py", "jit/compile.py"):
        shutil.copyfile(SOLVER / name, solver / name)
    (solver.parent / "core").mkdir(exist_ok=True)
    shutil.copyfile(SOLVER.parent / "core" / "arrays.py", solver.parent / "core" / "arrays.py")
    (solver / "caller.py").write_text(CALLER)
    (solver / "callee.py").write_text(CALLEE.format(answer))


def run(folder, before=""):
    """The kernel's answer in a new process, and whether it had to be compiled."""
    code = f"from qavg.solver.caller import caller\n{before}\nprint(caller())"
    env = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    done = subprocess.run(
        [sys.executable, "-B", "-c", code], cwd=folder, env=env, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return int(done.stdout), "compiling" in done.stderr


def test_an_upgrade_compiles_again_and_a_reinstallation_does_not(tmp_path):
    install(tmp_path, 1)
    assert run(tmp_path) == (1, True)
    install(tmp_path, 1)
    for file in tmp_path.rglob("*.py"):
        os.utime(file, (1e9, 1e9))
    assert run(tmp_path) == (1, False)
    (tmp_path / "qavg" / "solver" / "callee.py").write_text(CALLEE.format(2))
    assert run(tmp_path) == (2, True)
    assert len(list(tmp_path.rglob("*.nbi"))) == 1


@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
def test_a_damaged_cache_is_replaced(tmp_path, pattern):
    install(tmp_path, 1)
    run(tmp_path)
    (file,) = tmp_path.rglob(pattern)
    file.write_bytes(file.read_bytes()[:40])
    assert run(tmp_path) == (1, True)
    assert run(tmp_path) == (1, False)


@pytest.mark.skipif(os.name != "posix", reason="needs a limit on the size of files")
@pytest.mark.parametrize("room", [0, 2000])
def test_a_full_disk_costs_the_cache_and_never_serves_the_old_kernel(tmp_path, room):
    install(tmp_path, 1)
    run(tmp_path)
    install(tmp_path, 2)
    full = f"import resource; resource.setrlimit(resource.RLIMIT_FSIZE, ({room}, {room}))"
    assert run(tmp_path, full) == (2, True)
    assert run(tmp_path)[0] == 2
