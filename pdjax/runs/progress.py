"""A progress line for terminals and notebooks, silent in logs."""

import contextlib
import sys
import time
from typing import Any

_PAUSE = 0.1  # seconds between redraws
_WIDTH = 24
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


class Progress:
    """A context manager that redraws one line of stderr. `show` None means where it is watched."""

    def __init__(self, show: bool | None) -> None:
        if show not in (True, False, None):
            raise TypeError(f"`progress` must be True, False or None; got {show!r}.")
        self._show = _is_watched() if show is None else show
        self._started, self._drawn, self._label = time.monotonic(), 0.0, ""
        self._length = 0

    def update(self, label: str, done: float | None = None, total: float = 1) -> None:
        """Show the stage of the work, and how far through it the run is."""
        now = time.monotonic()
        if not self._show or (
            label == self._label and done != total and now < self._drawn + _PAUSE
        ):
            return
        line = label
        if done is not None:
            filled = int(_WIDTH * min(done / total, 1))
            line += f" [{'#' * filled}{'.' * (_WIDTH - filled)}] {done / total:4.0%}"
        line += f" {now - self._started:.1f} s"
        _write("\r" + line.ljust(self._length))
        self._drawn, self._label, self._length = now, label, len(line)

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *exception: Any) -> None:
        if self._length:
            _write("\n")
