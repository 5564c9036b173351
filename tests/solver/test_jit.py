"""The cache serves kernels only to their own source, and no private hook of numba is needed."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from llvmlite import binding as llvm
from numpy.testing import assert_allclose

import qavg.solver
from qavg.solver.jit import compile
from tests.package.test_environment import python
from tests.solver.test_lean import answers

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
from qavg.solver.jit.compile import hot

@hot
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


# Each name of numba's that it does not promise, as it stands in hooks.py. Changing it there has
# the same effect as numba renaming it.
COMPILER_HOOKS = [
    "numba.core.runtime",
    "JITCodeLibrary",
    "NullCache",
    "add_linking_library",
    "func_id",
    "pipeline.finalize",
    "create_pass_builder",
    "BOUNDSCHECK",
    "compiler.Compiler",
    "targetctx",
    "func_qualname",
    "enable_object_caching",
    "flags.nrt",
    "pipeline.passes",
    "_data_layout",
    "_codegen._tm",
    "self._final_module",
    "_shared_module",
    "_optimize_functions",
    "_optimize_final_module",
    "_verify_declare_only_symbols",
    "create_new_module_pass_manager",
    "no_rewrites",
    "no_cfunc_wrapper",
    "no_cpython_wrapper",
    "forceinline",
    '"_nrt',
    '"library',
]
CACHE_HOOKS = [
    '"_cache',
    "_cache_file",
    "store.cache_path",
    "_store.save_overload",
    "FunctionCache(",
    "IndexDataCacheFile",
    "_store._load_overload",
    "rtsys.initialize",
]
HOOKS_IN_USE = "from qavg.solver.jit import compile; caller(); assert compile.uses_hooks == {}"


def rename(folder, name):
    hooks = folder / "qavg" / "solver" / "jit" / "hooks.py"
    pattern = re.escape(name.removesuffix("(")) + (r"(?=\()" if name.endswith("(") else r"\b")
    renamed, count = re.subn(pattern, r"\g<0>_renamed", hooks.read_text(encoding="utf-8"))
    assert count
    hooks.write_text(renamed, encoding="utf-8")


def test_the_hooks_work_with_the_numba_that_is_installed():
    assert qavg.rq("y ~ 1", {"y": [1, 2, 3]}).params.item() == 2
    assert compile.uses_hooks


@pytest.mark.skipif(llvm.llvm_version_info[0] < 20, reason="the pipeline needs LLVM 20")
@pytest.mark.parametrize("name", COMPILER_HOOKS)
def test_a_broken_hook_of_the_compiler_falls_back_to_plain_njit(tmp_path, name):
    install(tmp_path, 1)
    rename(tmp_path, name)
    assert run(tmp_path, HOOKS_IN_USE.format(False)) == (1, True)


@pytest.mark.parametrize("name", CACHE_HOOKS)
def test_a_broken_hook_of_the_cache_costs_only_the_cache(tmp_path, name):
    install(tmp_path, 1)
    run(tmp_path)
    install(tmp_path, 2)
    rename(tmp_path, name)
    assert run(tmp_path, HOOKS_IN_USE.format(True)) == (2, True)


def test_plain_njit_gives_the_same_fits(tmp_path):
    """The hooks fail at the first kernel, when the solver's parts have been made with them."""
    code = """
        from tests.solver.test_lean import *
        from qavg.solver.jit import compile, hooks
        hooks.kernel_options = None
        print(json.dumps([answers(), compile.uses_hooks]))
    """
    done = python(code, env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)})
    found, uses_hooks = json.loads(done.stdout)
    assert not uses_hooks
    assert_allclose(found, answers(), atol=1e-10)
