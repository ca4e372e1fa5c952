"""Run a pass over the rows on every core, with some threads reading while others compute."""

import collections
import concurrent.futures
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from pdjax.core import devices

_FEW = 4  # parts, which are not worth a thread
_MOST_THREADS = 32


def in_order(work: Callable[[Any], Any], parts: Sequence[Any]) -> Iterator[Any]:
    """`work(part)` for each part in order, so that no result depends on the cores or on timing."""
    # The first part compiles what all of them need.
    yield from map(work, parts if len(parts) <= _FEW else parts[:1])
    if len(parts) <= _FEW:
        return
    # Two to a core, so that no core idles while a thread waits for the disk.
    threads = min(2 * devices.cores(), _MOST_THREADS)
    pool, run = concurrent.futures.ThreadPoolExecutor(threads), devices.for_a_thread(work)
    pending: collections.deque[concurrent.futures.Future] = collections.deque()
    try:
        for part in parts[1:]:
            pending.append(pool.submit(run, part))
            if len(pending) > 2 * threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
