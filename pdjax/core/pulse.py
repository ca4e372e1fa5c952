"""A heartbeat, by which long work lets its caller show progress or call it off."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator

_listener: contextvars.ContextVar[Callable[[], None] | None]
_listener = contextvars.ContextVar("listener", default=None)


def beat() -> None:
    """Call between two pieces of work. The listener may raise, to end the work there."""
    if (listener := _listener.get()) is not None:
        listener()


@contextlib.contextmanager
def heard_by(listener: Callable[[], None]) -> Iterator[None]:
    """Call `listener` at each of this thread's beats."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)
