"""MH-SS (Prado, Nemeth and Sherlock), with second-order control variates, whitened.

Its built-in models have a flat prior. Ours is so wide that the check cannot tell them apart.
"""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from PyMHSS import algorithms

from benchmarks.speed.worker import Job, Stopwatch

_SCALES = [1.5, 2.4]  # its default, and the usual one for a random walk
_STEPS_A_SECOND = 30_000


def warm(job: Job) -> list[dict[str, Any]]:
    """Time the library's loop alone, leaving out its set-up and its own ESS."""
    data, frame = np.load(job.cached("data")), np.load(job.cached("frame"))
    root, steps, times = frame["root"], 2 * int(job.seconds * _STEPS_A_SECOND / 2), {}

    def timed(loop: Iterable[int], **_: Any) -> Iterator[int]:
        watch = Stopwatch()
        yield from loop
        times.update(watch.read())

    # Its progress bar wraps exactly the loop, so a stopwatch takes the bar's place.
    algorithms.tqdm = timed
    x, start, runs = data["x"] @ root, np.linalg.solve(root, frame["centre"]), []
    for scale in _SCALES:
        np.random.seed(0)
        options = {"model": "logistic", "implementation": "vectorised", "taylor_order": 2}
        found = algorithms.MH_SS(
            data["y"], x, np.eye(len(root)), start, 0, steps, kappa=scale, **options
        )
        draws = found["parameters"][None] @ root.T
        runs.append(times | {"draws": draws, "settings": f"scale {scale}"})
    return runs
