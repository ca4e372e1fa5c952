"""One measurement. Peers' environments run this too, so it needs only NumPy."""

import dataclasses
import importlib
import json
import os
import pathlib
import pickle
import sys
import time
from collections.abc import Callable
from importlib import metadata
from typing import Any

import numpy as np


@dataclasses.dataclass(frozen=True)
class Job:
    """A sampler, as "module.function", and what it is to do.

    `seconds` is the processor time to spend on each timed run. `launched` is the monotonic
    clock just before the process started. `patience` is how long to wait for idle cores.
    """

    sampler: str
    model: str
    seconds: float
    cache: str
    references: str
    toy: bool
    launched: float
    patience: float = 0.0

    @property
    def rows(self) -> int | None:
        """How many flights a multilevel model gets, if not all."""
        return 10_000 if self.toy else None

    def cached(self, kind: str) -> pathlib.Path:
        return pathlib.Path(self.cache) / f"{self.model}-{kind}.npz"


def _clocks() -> np.ndarray:
    """Seconds of wall time, of this process, and of every process on its cores."""
    mine = {f"cpu{core}" for core in os.sched_getaffinity(0)}
    lines = map(str.split, pathlib.Path("/proc/stat").read_text().splitlines())
    ticks = sum(int(line[k]) for line in lines if line[0] in mine for k in (1, 2, 3, 8))
    return np.array([time.monotonic(), time.process_time(), ticks / os.sysconf("SC_CLK_TCK")])


class Stopwatch:
    """Wall time, processor time, and the time that other processes took on the same cores."""

    def __init__(self) -> None:
        self._start = _clocks()

    def read(self) -> dict[str, float]:
        wall, cpu, everyone = (_clocks() - self._start).tolist()
        return {"wall": wall, "cpu": cpu, "others": max(everyone - cpu, 0.0)}


def timed_data(job: Job) -> tuple[dict[str, np.ndarray], dict[str, float]]:
    """The model's data, and the time that reading them took."""
    watch = Stopwatch()
    return dict(np.load(job.cached("data"))), watch.read()


def since_launch(job: Job, loading: dict[str, float] | None = None) -> dict[str, float]:
    """The time since the process started, less that for loading the data."""
    loading = loading or {"wall": 0.0, "cpu": 0.0}
    wall = time.monotonic() - job.launched - loading["wall"]
    cpu = time.process_time() - loading["cpu"]
    return {"wall": wall, "cpu": cpu, "others": max(wall - cpu, 0.0)}


def wait_for_quiet(patience: float) -> None:
    """Return once this process's cores have been idle for a second, or patience runs out."""
    end = time.monotonic() + patience
    while time.monotonic() < end:
        watch = Stopwatch()
        time.sleep(1)
        if watch.read()["others"] < 0.1:
            return


def time_blocks(
    block: Callable[[Any, int], tuple[Any, Any]], state: Any, seconds: float
) -> dict[str, Any]:
    """Time one chain, which `block(state, number)` advances. Two blocks are warm-up."""
    # The second compiles again if the first changed a type in the state.
    for number in range(2):
        state, draws = block(state, number)
        np.asarray(draws)
    parts, watch, end = [], Stopwatch(), time.process_time() + seconds
    while time.process_time() < end:
        state, draws = block(state, len(parts) + 2)
        parts.append(np.asarray(draws))
    return watch.read() | {"draws": np.concatenate(parts)[None]}


def peak_memory() -> int:
    # getrusage would count the parent's memory too, which survives exec.
    lines = pathlib.Path("/proc/self/status").read_text().splitlines()
    return next(1024 * int(line.split()[1]) for line in lines if line.startswith("VmHWM"))


def main() -> None:
    job = Job(**json.loads(sys.argv[1]))
    module, function = job.sampler.split(".")
    runs = getattr(importlib.import_module(f"benchmarks.speed.{module}"), function)(job)
    packages = ["jax", "numpy", "blackjax", "numpyro", "pymhss", "pdmp-jax"]
    installed = {d.name.replace("_", "-"): d.version for d in metadata.distributions()}
    shared = {
        "peak_memory": peak_memory(),
        "versions": {name: installed[name] for name in packages if name in installed},
    }
    pathlib.Path(sys.argv[2]).write_bytes(pickle.dumps([shared | run for run in runs]))


if __name__ == "__main__":
    main()
