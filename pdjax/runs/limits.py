"""What ends a run early, and what keeps it safe meanwhile: limits, signals and checkpoints."""

import contextlib
import math
import signal
import threading
import time
from collections.abc import Iterator
from typing import Any

from pdjax.core import checks, hosts
from pdjax.core.errors import warn
from pdjax.runs.progress import Progress, duration
from pdjax.runs.storage import archive

FINISHED, REACHED, TIMED_OUT = "finished", "target_ess", "time_limit"
INTERRUPTED, RUNNING, FAILED = "interrupt", "checkpoint", "error"
_SLOW, _TELLING = 600.0, 0.3  # seconds


class TimeUp(BaseException):
    """Raised at a beat of the work. Like Ctrl-C it is no `Exception`, so that none catches it."""


class Limits:
    """The options for long runs, checked. The time limit counts from now."""

    def __init__(
        self,
        target_ess: Any,
        time_limit: Any,
        checkpoint: Any,
        checkpoint_every: Any,
        progress: Any,
    ) -> None:
        self.progress, self.terminated, self._forecast = Progress(progress), False, False
        self.target_ess, self.deadline, self.path = None, math.inf, None
        self._saved, self._saving, self._estimates = time.monotonic(), 0.0, [0.0] * 3
        if target_ess is not None:
            self.target_ess = checks.positive_number("target_ess", target_ess)
        if time_limit is not None:
            self.deadline = self._saved + checks.positive_number("time_limit", time_limit)
        if checkpoint is not None:
            self.path = archive.destination(checkpoint, "checkpoint")
        self.every = checks.positive_number("checkpoint_every", checkpoint_every, allow_zero=True)

    def for_new_run(self) -> "Limits":
        """These limits, unless a new run would write over what an earlier one kept."""
        if self.path is not None and self.path.exists() and self.path.stat().st_size:
            raise ValueError(
                f"The `checkpoint` {self.path} already exists, and a new run would replace it. "
                "Go on from it with pdjax.load(path, target).extend(checkpoint=path), or delete it."
            )
        return self

    @property
    def may_stop(self) -> bool:
        """Whether the length asked for is only the most that the run may have."""
        return self.target_ess is not None or self.deadline < math.inf

    @property
    def left(self) -> float:
        """The seconds until the time limit."""
        return self.deadline - time.monotonic()

    def check(self, grace: float = 0.0) -> None:
        """Raise `TimeUp`, on every host, if the limit passed more than `grace` seconds ago."""
        if self.deadline < math.inf and hosts.agreed(self.left < -grace):
            raise TimeUp

    def forecast(self, left: float, measured: float, reason: str) -> None:
        """Warn, once, of a long wait that the user has made no provision for.

        `left` is scaled up from work that took `measured` seconds. Short work is mostly overhead,
        and any one piece may hold a compilation, so the least of three long ones is taken.
        """
        self._estimates = [*self._estimates[1:], left if measured >= _TELLING else 0]
        seconds = min(self._estimates)
        if seconds > _SLOW and not (self._forecast or self.may_stop or self.path):
            self._forecast = True
            warn(
                f"This run will take about {duration(seconds)}. {reason} Set `time_limit` or "
                "`checkpoint`, or stop it with Ctrl-C, which keeps what was drawn."
            )

    def look(self) -> tuple[bool, bool, bool]:
        """Whether time is up, a checkpoint is due, and SIGTERM has come. The hosts agree."""
        now = time.monotonic()
        # A file that has grown large must not take over the run.
        due = self.path is not None and now >= self._saved + max(self.every, self._saving)
        found = hosts.gathered((now >= self.deadline, due, self.terminated))
        return found[0][0], found[0][1], any(flags[2] for flags in found)

    def keep(self, result: Any) -> None:
        """Write the checkpoint, if there is one."""
        if self.path is None:
            return
        began = time.monotonic()
        try:
            result.save(self.path)
        except (OSError, ValueError) as error:
            # The run itself is still good, and must not be lost for this.
            warn(f"The checkpoint {self.path} could not be written: {error} Call `save` yourself.")
        self._saved = time.monotonic()
        self._saving = self._saved - began

    @contextlib.contextmanager
    def deferring_sigterm(self) -> Iterator[None]:
        """Hold SIGTERM back until the block ends, if there is a checkpoint to write first."""
        own = self.path is not None and threading.current_thread() is threading.main_thread()
        if not own or (before := signal.getsignal(signal.SIGTERM)) in (None, signal.SIG_IGN):
            yield
            return
        signal.signal(signal.SIGTERM, lambda *_: setattr(self, "terminated", True))
        try:
            yield
        finally:
            signal.signal(signal.SIGTERM, before)
            if self.terminated:
                # The user's handler may ask for Ctrl-C's effect, which the run has had.
                with contextlib.suppress(KeyboardInterrupt):
                    signal.raise_signal(signal.SIGTERM)
