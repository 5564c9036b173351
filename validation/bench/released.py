"""Release 0.1, from the repository's history, to be timed beside this version."""

import compileall
import io
import os
import shutil
import subprocess
import tarfile
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from validation.report import Unavailable

ROOT = Path(__file__).parents[2]
RELEASE = "7352ea006e0631248ad4e83f1ae6f695b26bf7c8"


class Version(NamedTuple):
    """A copy of the package with its bytecode, as pip leaves it, and no compiled kernels yet."""

    folder: Path

    @property
    def process(self) -> dict[str, Any]:
        """The keywords of `subprocess.run` for a Python that imports it."""
        own = {
            "PYTHONPATH": str(self.folder),
            "NUMBA_CACHE_DIR": str(self.folder / "cache"),
            "OPENBLAS_NUM_THREADS": "1",
        }
        return {"cwd": self.folder, "env": os.environ | own}

    def empty_cache(self) -> None:
        shutil.rmtree(self.folder / "cache", ignore_errors=True)


@contextmanager
def side_by_side() -> Iterator[tuple[Version, Version]]:
    """This version, and the release."""
    done = subprocess.run(["git", "archive", RELEASE, "qavg"], cwd=ROOT, capture_output=True)
    if done.returncode:
        raise Unavailable("This benchmark needs a git clone with its history, for release 0.1.")
    with tempfile.TemporaryDirectory() as folder:
        ours = Path(folder, "ours")
        released = Path(folder, "released")
        shutil.copytree(ROOT / "qavg", ours / "qavg", ignore=shutil.ignore_patterns("__pycache__"))
        with tarfile.open(fileobj=io.BytesIO(done.stdout)) as archive:
            archive.extractall(released, filter="data")
        compileall.compile_dir(folder, quiet=1)
        yield Version(ours), Version(released)
