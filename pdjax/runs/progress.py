"""A progress line for terminals and notebooks, silent in logs."""

import contextlib
import math
import sys
import threading
import time
from typing import Any

_PAUSE = 0.1  # seconds between redraws
_WIDTH = 12
# From a stderr that is None or a logger's stand-in, that is broken, or that is closed.
_UNUSABLE = (AttributeError, OSError, ValueError)


def _is_watched() -> bool:
    try:
        return type(sys.stderr).__module__.startswith("ipykernel") or sys.stderr.isatty()
    except _UNUSABLE:
        return False


def _write(text: str) -> None:
    # A terminal or a pipe that has gone must not take the run with it.
    with contextlib.suppress(*_UNUSABLE):
        sys.stderr.write(text)
        sys.stderr.flush()


def duration(seconds: float) -> str:
    """A time in the unit that suits it."""
    if seconds < 120:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:,.0f} h"


class Progress:
    """A context manager that redraws one line of stderr. `show` None means where it is watched.

    The line has the phase, the `route` once it is chosen, and the time spent and left. A thread
    redraws it each second, so it moves while XLA compiles too.
    """

    def __init__(self, show: bool | None) -> None:
        if show not in (True, False, None):
            raise TypeError(f"`progress` must be True, False or None; got {show!r}.")
        self.shown, self.route = _is_watched() if show is None else show, ""
        self._started, self._drawn, self._length = time.monotonic(), 0.0, 0
        self._state: tuple[str, float | None, float] = ("reading the model", None, math.inf)
        self._ended, self._lock = threading.Event(), threading.Lock()
        self._thread = threading.Thread(target=self._redraw, daemon=True)

    def update(self, phase: str, share: float | None = None, left: float = math.inf) -> None:
        """Show the phase of the work, the share of it that is done, and the seconds left."""
        now, same = time.monotonic(), phase == self._state[0]
        self._state = phase, share, now + left
        if self.shown and not (same and share != 1 and now < self._drawn + _PAUSE):
            self._draw()

    def _draw(self) -> None:
        (line, share, end), now = self._state, time.monotonic()
        line += f" ({self.route})" * bool(self.route)
        if share is not None:
            filled = int(_WIDTH * min(share, 1))
            line += f" [{'#' * filled}{'.' * (_WIDTH - filled)}] {share:4.0%}"
        line += f" {now - self._started:.1f} s"
        line += f", {duration(end - now)} left" if now < end < math.inf else ""
        with self._lock:
            if not self._ended.is_set():
                _write("\r" + line.ljust(self._length))
                self._drawn, self._length = now, len(line)

    def _redraw(self) -> None:
        while not self._ended.wait(1):
            self._draw()

    def __enter__(self) -> "Progress":
        if self.shown and self._thread.ident is None:
            self._thread.start()
        return self

    def __exit__(self, *exception: Any) -> None:
        """End the line. The innermost block does, so that warnings come after it."""
        with self._lock:
            if self._length and not self._ended.is_set():
                _write("\n")
            self._ended.set()
