"""The one driver: it takes a run of any sampler from set-up to its end, in batches of work."""

import abc
import contextlib
import functools
import math
import time
from collections.abc import Callable, Iterator
from typing import Any

from pdjax.core import devices, hosts, pulse
from pdjax.core.errors import warn
from pdjax.runs import limits
from pdjax.runs.limits import Limits

_BATCH = 0.5  # seconds of work between two looks at the clock
_GRACE = 3.0  # seconds past the time limit, after which a batch is given up
_GROWTH = 1.2


class Run(abc.ABC):
    """A sampler's state, which never changes. Its length is in draws, or in resampling times.

    It has its `posterior`, its `placement`, and a `memo` of what changes no draw.
    """

    @property
    @abc.abstractmethod
    def length(self) -> int:
        """How long it is so far."""

    @property
    @abc.abstractmethod
    def route(self) -> dict[str, Any]:
        """What each "auto" chose."""

    @abc.abstractmethod
    def planned(self, amount: Any, watch: Limits) -> int:
        """The length to add for the user's `amount`. Too much for memory is refused."""

    @abc.abstractmethod
    def first_look(self, target_ess: float) -> int:
        """The least length at which an ESS can be trusted."""

    @abc.abstractmethod
    def advanced(self, length: int) -> "Run":
        """The run, `length` longer. A `SamplingError` keeps what came before it."""

    @abc.abstractmethod
    def result(self, stopped: str) -> Any:
        """The `Result` so far, given why the run stopped."""

    @abc.abstractmethod
    def cost(self) -> str:
        """What its time goes on, and what would shorten it, for a run that will be slow."""

    def batches(self) -> tuple[int, int]:
        """A length that is surely quick, and the one in which the device likes to work."""
        return 1, 1


class StartAgain(Exception):
    """Raised by a run whose draws turn out to be unproved. `setup` makes the one to replace it."""

    def __init__(self, setup: Any) -> None:
        self.setup = setup


class Journal:
    """The costly steps of a set-up, so that one that was stopped goes on from where it was."""

    def __init__(self, done: list[Any]) -> None:
        self._done, self._next = done, 0

    def __call__(self, work: Callable[..., Any], *args: Any) -> Any:
        """`work(*args)`, or what this step gave before. It must draw from no shared generator."""
        if self._next == len(self._done):
            pulse.beat()
            self._done.append(work(*args))
        self._next += 1
        return self._done[self._next - 1]


def next_look(done: int, first: int) -> int:
    """The next length at which to measure the ESS.

    The lengths are fixed, so that neither the clock nor a pause changes where a run stops.
    """
    while first <= done:
        first = math.ceil(first * _GROWTH)
    return first


def _batches(run: Any, length: int, watch: Limits) -> Iterator[tuple[Run, str | None]]:
    """The run after each batch, and why it has ended, if it has."""
    first, end, target = run.length, run.length + length, watch.target_ess
    (batch, grain), ended, reached, left = run.batches(), None, 0.0, math.inf
    if watch.may_stop or watch.path or hosts.agreed(watch.progress.shown):
        grain = 1  # a stop or a checkpoint may be due at once
    else:
        batch = run.memo.get("batch", batch)
    while ended is None:
        share = max(reached, (run.length - first) / length)
        watch.progress.update("sampling", share, min(left, watch.left))
        look = end if target is None else next_look(run.length, run.first_look(target))
        count = min(-(-batch // grain) * grain, look - run.length, end - run.length)
        began, compiles = time.monotonic(), run.length == first
        run = run.advanced(count)
        # The clock only cuts the work into batches, which changes no draw.
        each = (time.monotonic() - began + 1e-6) / count
        # In powers of two, since an accelerator compiles a little for each new length.
        power = round(math.log2(max(1, min(20 * batch, _BATCH / each))))
        batch = run.memo["batch"] = hosts.agreed(2**power)
        if target is not None and run.length in (look, end):
            reached = run.result(limits.RUNNING)._least_ess() / target
        if not compiles:
            left = each * min(end - run.length, run.length / (reached or 1e-9))
            watch.forecast(left, each * count, run.cost())
        ended = limits.REACHED if reached >= 1 else limits.FINISHED if run.length == end else None
        yield run, ended
    watch.progress.update("sampling", 1)


def _cause(stop: BaseException) -> str:
    return limits.TIMED_OUT if isinstance(stop, limits.TimeUp) else limits.INTERRUPTED


def _carry_on(start: Run, amount: Any, watch: Limits) -> Any:
    watch.progress.route = ", ".join(start.route.values())
    length, cause, run = hosts.agreed(start.planned(amount, watch)), None, start
    with watch.deferring_sigterm():
        try:
            with pulse.heard_by(functools.partial(watch.check, _GRACE)):
                for run, cause in _batches(start, length, watch):
                    late, due, watch.terminated = watch.look()
                    if cause is None and (late or watch.terminated):
                        cause = limits.TIMED_OUT if late else limits.INTERRUPTED
                        break
                    if cause is None and due:
                        watch.keep(run.result(limits.RUNNING))
        except (KeyboardInterrupt, limits.TimeUp) as stop:
            if run.length == 0:
                raise
            cause = cause or _cause(stop)
        assert cause is not None
        result = run.result(cause)
        with contextlib.suppress(KeyboardInterrupt):  # a second Ctrl-C must not lose the draws
            watch.keep(result)
    return result


def drive(start: Any, amount: Any, watch: Limits) -> Any:
    """The result after `amount` more, or after less if `watch` or Ctrl-C stops it.

    `start` is a `Run`, or the `Setup` that makes one.
    """
    new, result = not isinstance(start, Run), None
    with devices.using(start.placement.setup):
        with watch.progress:
            while result is None:
                try:
                    with pulse.heard_by(watch.check):
                        run = start if isinstance(start, Run) else start(watch)
                    result = _carry_on(run, amount, watch)
                except StartAgain as again:
                    start, amount = again.setup, run.length + run.planned(amount, watch)
                except (KeyboardInterrupt, limits.TimeUp) as stop:
                    result = start.result(_cause(stop))
        stopped = result.diagnostics.stopped
        if stopped == limits.INTERRUPTED:
            warn(f"Interrupted. What was drawn is kept, as {result!r}, and can be extended.")
        if stopped == limits.FINISHED and watch.target_ess is not None:
            warn(
                f"The run reached its greatest length, {result!r}, before an effective sample "
                f"size of {watch.target_ess:,g}. Extend it, or see in `summary()` what is slow."
            )
        result._review(new)
    return result
