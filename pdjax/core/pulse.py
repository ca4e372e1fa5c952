"""A heartbeat, by which long work lets its caller show progress or call it off."""

import concurrent.futures
import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any

_listener: contextvars.ContextVar[Callable[[], None] | None]
_listener = contextvars.ContextVar("listener", default=None)


def beat() -> None:
    """Call between two pieces of work. The listener may raise, to end the work there."""
    if (listener := _listener.get()) is not None:
        listener()


def results(pending: list[concurrent.futures.Future], beating: bool) -> list[Any]:
    """What some threads return, with beats meanwhile if `beating`."""
    while concurrent.futures.wait(pending, timeout=0.2).not_done:
        if beating:
            beat()
    return [future.result() for future in pending]


@contextlib.contextmanager
def heard_by(listener: Callable[[], None]) -> Iterator[None]:
    """Call `listener` at each of this thread's beats."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)
