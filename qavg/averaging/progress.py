"""Shows how far a long job has come: a bar on a terminal, and plain lines in a log."""

import contextlib
import sys
import threading
import time
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tqdm import tqdm

_REFRESH = 1.0  # seconds between updates while no step ends
_LOG_EVERY = 30.0  # seconds between lines in a log
_NOTEBOOKS = ("ipykernel", "marimo", "google")  # their streams redraw a line, as a terminal does


def _can_redraw(stream: object) -> bool:
    if type(stream).__module__.partition(".")[0] in _NOTEBOOKS:
        return True
    return bool(getattr(stream, "isatty", bool)())


def _duration(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.0f} s"
    if seconds < 7200:
        return f"{seconds / 60:.0f} min"
    return f"{seconds / 3600:,.1f} h"


class Progress:
    """Counts the steps of a job, and shows the count from `delay` seconds on.

    A thread of its own does the showing, so that a job is announced during its first step too.
    """

    def __init__(self, label: str, total: int, delay: float) -> None:
        self.done = 0
        self._label = label
        self._total = total
        self._began = time.monotonic()
        self._logged = -float("inf")
        self._bar: tqdm | None = None
        self._closed = threading.Event()
        if not delay:
            self._show()
        self._watcher = threading.Thread(target=self._watch, args=(delay or _REFRESH,), daemon=True)
        self._watcher.start()

    def close(self) -> None:
        self._closed.set()
        self._watcher.join()
        if self._bar is not None:
            self._bar.close()

    def _watch(self, wait: float) -> None:
        while not self._closed.wait(wait):
            self._show()
            wait = _REFRESH

    def _show(self) -> None:
        # A program may have no console, or a closed one. That must not stop the job.
        with contextlib.suppress(AttributeError, OSError, ValueError):
            if _can_redraw(sys.stderr):
                self._draw()
            else:
                self._log()

    def _draw(self) -> None:
        if self._bar is None:
            from tqdm import tqdm

            self._bar = tqdm(
                total=self._total, initial=self.done, desc=self._label, leave=False, unit="step"
            )
        self._bar.update(self.done - self._bar.n)
        self._bar.refresh()

    def _log(self) -> None:
        now = time.monotonic()
        if now - self._logged < _LOG_EVERY:
            return
        self._logged = now
        elapsed = now - self._began
        line = f"qavg: {self._label}: {self.done} of {self._total} steps in {_duration(elapsed)}"
        if self.done:
            line += f", about {_duration(elapsed * (self._total / self.done - 1))} left"
        sys.stderr.write(line + "\n")
        sys.stderr.flush()
