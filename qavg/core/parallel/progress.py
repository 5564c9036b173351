"""Shows how far a long job has come: a bar on a terminal, and plain lines in a log.

A job is a nest of stages, such as the splits of a backtest and the quantiles of a fit. `watched`
opens a stage and gives its `Progress`, in which the caller counts steps. A background thread, the
`_Watcher`, displays one stage at a time on standard error.
"""

import contextlib
import sys
import threading
import time
from collections.abc import Iterator
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tqdm import tqdm

_REFRESH = 0.5  # seconds between updates
_LOG_EVERY = 30.0  # seconds between lines in a log
_NOTEBOOKS = ("ipykernel", "marimo", "google")  # their streams redraw a line, as a terminal does
_MINUTE = 60
_HOUR = 3600


def _can_redraw(stream: object) -> bool:
    """Whether the stream is a terminal or a notebook, where a bar can be redrawn."""
    if type(stream).__module__.partition(".")[0] in _NOTEBOOKS:
        return True
    return hasattr(stream, "isatty") and bool(stream.isatty())


def _duration(seconds: float) -> str:
    """Format a duration as seconds, minutes or hours: the largest unit that it has two of."""
    if seconds < 2 * _MINUTE:
        return f"{seconds:.0f} s"
    if seconds < 2 * _HOUR:
        return f"{seconds / _MINUTE:.0f} min"
    return f"{seconds / _HOUR:,.1f} h"


class Progress:
    """One stage of a job. The caller counts its finished steps in `done`."""

    def __init__(self, label: str, total: int, delay: float) -> None:
        self.done = 0
        self._label = label
        self._total = total
        self._delay = delay
        self._began = time.monotonic()
        self._logged = -float("inf")
        self._bar: tqdm | None = None

    @property
    def is_due(self) -> bool:
        """Whether the stage has run for long enough to be shown."""
        return time.monotonic() - self._began >= self._delay

    def show(self) -> None:
        """Redraw the bar, or write a line to the log if the last one is old enough."""
        # A program may have no console, or a closed one. That must not stop the job.
        with contextlib.suppress(AttributeError, OSError, ValueError):
            if _can_redraw(sys.stderr):
                self._draw()
            else:
                self._log()

    def hide(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None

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
            remaining = elapsed * (self._total / self.done - 1)
            line += f", about {_duration(remaining)} left"
        sys.stderr.write(line + "\n")
        sys.stderr.flush()


class _Watcher:
    """Shows a job's stages from a thread of its own, so that a long first step is announced too."""

    def __init__(self) -> None:
        self.stages: list[Progress] = []  # the outermost first
        self._lock = threading.RLock()
        self._ended = threading.Event()
        self._thread = threading.Thread(target=self._watch, daemon=True)
        with contextlib.suppress(RuntimeError):  # if no thread can start, go on without one
            self._thread.start()

    def add(self, stage: Progress) -> None:
        with self._lock:
            self.stages.append(stage)
            if stage.is_due:
                self._show()

    def remove(self, stage: Progress) -> None:
        """End a stage, and stop the thread if no stage is left."""
        with self._lock:
            self.stages.remove(stage)
            stage.hide()
        if not self.stages:
            self._ended.set()
            if self._thread.is_alive() and self._thread is not threading.current_thread():
                self._thread.join()

    def _watch(self) -> None:
        while not self._ended.wait(_REFRESH):
            self._show()

    def _show(self) -> None:
        """Show the innermost stage that is due, as the most informative, and hide the rest."""
        with self._lock:
            due = [stage for stage in self.stages if stage.is_due]
            for stage in due[:-1]:
                stage.hide()
            if due:
                due[-1].show()


class _ProgressState(threading.local):
    watcher: _Watcher | None = None


_local = _ProgressState()


@contextlib.contextmanager
def watched(label: str, total: int, delay: float) -> Iterator[Progress]:
    """Open a stage of `total` steps, which is shown once it has run for `delay` seconds."""
    watcher = _local.watcher
    if watcher is None or not watcher.stages:
        watcher = _Watcher()
        _local.watcher = watcher
    stage = Progress(label, total, delay)
    try:
        watcher.add(stage)
        yield stage
    finally:
        watcher.remove(stage)
