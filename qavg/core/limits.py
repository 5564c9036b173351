"""Limits on the size of a request, and the memory and cores that this process may use.

Code that is about to allocate much calls `require_memory` with an estimate, so that the user gets a
`LimitError` with a remedy. `guard` turns any `MemoryError` that still occurs into the same error.
Containers' limits and ``ulimit -v`` are respected.
"""

import contextlib
import functools
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path

from qavg.core.threads import one_thread
from qavg.exceptions import LimitError

MAX_COLUMNS = 100_000
MAX_REPEATS = 10_000_000  # of draws, splits or simulated paths
FLOAT = 8  # bytes in a float64
_MIN_BYTES_CHECKED = 1 << 26  # for less, asking the system costs more than it can save
# Where Linux states a container's memory limit, in versions 2 and 1 of its control groups.
_CONTROL_GROUPS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_CPU_QUOTAS = ("/sys/fs/cgroup/cpu.max", "/sys/fs/cgroup/cpu/cpu.cfs_quota_us")
_NO_QUOTA = ("max", "-1")


@functools.cache
def cores() -> int:
    """The number of CPU cores that this process may use."""
    if sys.platform == "linux" and not _has_cpu_quota():
        return len(os.sched_getaffinity(0))
    import joblib  # it knows the other cases, but takes as long to import as a small fit

    return int(joblib.cpu_count())


def _has_cpu_quota() -> bool:
    """Whether a control group or joblib's environment variable limits the use of the CPU."""
    for path in _CPU_QUOTAS:
        with contextlib.suppress(OSError):
            if not Path(path).read_text().startswith(_NO_QUOTA):
                return True
    return "LOKY_MAX_CPU_COUNT" in os.environ


def require_memory(needed: float, what: str, remedy: str) -> None:
    """Raise a `LimitError` if the `needed` bytes are more than this process can get.

    `what` is the subject of the message's first sentence, and `remedy` is its last sentence.
    """
    if needed < _MIN_BYTES_CHECKED:
        return
    available = available_memory()
    if needed > available:
        raise LimitError(
            f"{what} would need about {needed / 1e9:,.1f} GB of memory, but only "
            f"{available / 1e9:,.1f} GB is available. {remedy}"
        )


@contextlib.contextmanager
def guard() -> Iterator[None]:
    """Run a user's request with BLAS on one thread; turn a `MemoryError` into a `LimitError`."""
    try:
        with one_thread():
            yield
    except MemoryError as error:
        cause = str(error) or "an allocation failed"
        raise LimitError(
            f"There is not enough memory for this request ({cause}). "
            "Use fewer rows, columns, candidates or draws."
        ) from error


def available_memory() -> float:
    """The bytes that this process can still get; infinite where the system does not say."""
    return min(_free_memory(), _container_headroom(), _address_space_headroom())


def _proc_bytes(path: str, field: str) -> int:
    """Read a field of a file in /proc, converted from kilobytes to bytes; 0 if it is missing."""
    try:
        text = Path(path).read_text()
    except OSError:
        return 0
    match = re.search(rf"^{field}:\s*(\d+)", text, re.MULTILINE)
    return 1024 * int(match[1]) if match else 0


def _free_memory() -> float:
    """The machine's available memory and swap in bytes; without /proc, its physical memory."""
    if free := _proc_bytes("/proc/meminfo", "MemAvailable"):
        return free + _proc_bytes("/proc/meminfo", "SwapFree")
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):  # Windows, where an allocation fails cleanly
        return float("inf")


def _container_headroom() -> float:
    """The bytes left under the container's memory limit; infinite if there is none."""
    for path in _CONTROL_GROUPS:
        with contextlib.suppress(OSError, ValueError):
            return int(Path(path).read_text()) - _proc_bytes("/proc/self/status", "VmRSS")
    return float("inf")


def _address_space_headroom() -> float:
    """The bytes of address space left under ``ulimit -v``; infinite if there is no limit."""
    if sys.platform == "win32":
        return float("inf")
    import resource

    soft_limit, _ = resource.getrlimit(resource.RLIMIT_AS)
    if soft_limit == resource.RLIM_INFINITY:
        return float("inf")
    return soft_limit - _proc_bytes("/proc/self/status", "VmSize")
