"""What ends a run early, and what keeps it safe meanwhile: limits, Ctrl-C and checkpoints."""

import math
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from pdjax.core import checks, hosts
from pdjax.core.errors import warn
from pdjax.runs.storage import archive

FINISHED, REACHED, TIMED_OUT = "finished", "target_ess", "time_limit"
INTERRUPTED, RUNNING, FAILED = "interrupt", "checkpoint", "error"
_GROWTH = 1.2


class Stage(NamedTuple):
    """A run between two rounds of work. `result` builds it, given why it stopped there."""

    result: Callable[[str], Any]
    ended: str | None = None


def next_look(done: int, first: int) -> int:
    """The next length at which to measure the ESS.

    The lengths are fixed, so that neither the clock nor a pause changes where a run stops.
    """
    length = first
    while length <= done:
        length = math.ceil(length * _GROWTH)
    return length


class Limits:
    """The options for long runs, checked. The time limit counts from now."""

    def __init__(
        self, target_ess: Any, time_limit: Any, checkpoint: Any, checkpoint_every: Any
    ) -> None:
        self.target_ess, self.deadline, self.path = None, math.inf, None
        self._began = time.monotonic()
        if target_ess is not None:
            self.target_ess = checks.positive_number("target_ess", target_ess)
        if time_limit is not None:
            self.deadline = self._began + checks.positive_number("time_limit", time_limit)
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
    def spent(self) -> float:
        """The share of the time limit that has passed."""
        return min((time.monotonic() - self._began) / (self.deadline - self._began), 0.99)

    def _keep(self, result: Any) -> None:
        try:
            result.save(self.path)
        except (OSError, ValueError) as error:
            # The run itself is still good, and must not be lost for this.
            warn(f"The checkpoint {self.path} could not be written: {error} Call `save` yourself.")

    def supervise(self, stages: Iterator[Stage]) -> Any:
        """The result at the last stage, or at an earlier one if time is up or Ctrl-C is pressed."""
        stage, cause, due = None, None, time.monotonic() + self.every
        try:
            for stage in stages:
                began = time.monotonic()
                late, overdue = hosts.agreed((began >= self.deadline, began >= due))
                if stage.ended or late:
                    break
                if self.path is not None and overdue:
                    self._keep(stage.result(RUNNING))
                    # A file that has grown large must not take over the run.
                    due = time.monotonic() + max(self.every, time.monotonic() - began)
        except KeyboardInterrupt:
            if stage is None:
                raise
            cause = INTERRUPTED
        assert stage is not None
        cause = stage.ended or cause or TIMED_OUT
        result = stage.result(cause)
        if self.path is not None:
            self._keep(result)
        if cause == INTERRUPTED:
            warn(f"Interrupted. What was drawn is kept, as {result!r}, and can be extended.")
        if cause == FINISHED and self.target_ess is not None:
            warn(
                f"The run reached its greatest length, {result!r}, before an effective sample "
                f"size of {self.target_ess:,g}. Extend it, or look in `summary()` for what is slow."
            )
        return result
