"""The share of vectorised lanes that do useful work, for 1,024 particles or chains.

Run as `python -m benchmarks.lanes`. Under `vmap` a loop turns until its slowest lane is done.
The shares are counts, so they hold on any device. The times are this machine's.
"""

import time
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import pdjax
from pdjax import datasets
from pdjax.core import devices
from pdjax.mcmc.group import Group
from pdjax.qsmc import kernel as scale_kernel

COUNT = 1024


def _timed(work: Any) -> tuple[Any, float]:
    began = time.process_time()
    return work(), time.process_time() - began


def particles(model: Any, width: int) -> tuple[float, float]:
    """SCALE's useful share with `width` lanes, and the CPU seconds for 100 units of time."""
    with mock.patch.object(scale_kernel, "_LANES", width):
        result = pdjax.scale(model, key=jax.random.key(0), particles=COUNT)
        result, seconds = _timed(lambda: result.extend(100))
    return result.diagnostics.useful_lanes, seconds


def chains(model: Any) -> float:
    """The useful share of the program that runs chains on an accelerator."""
    counts, call = [], Group._call

    def counted(group: Group, outer: bool, draws: int) -> Any:
        before, found = np.array(group.ran.loop.stream.count), call(group, outer, draws)
        steps = np.asarray(group.ran.loop.stream.count) - before
        counts.append([steps.sum(), len(steps) * int(steps.max())])
        return found

    with mock.patch.object(devices, "is_accelerator", lambda device: True):
        options = {"chains": COUNT, "draws": 20, "device": jax.devices()[0]}
        result = pdjax.sample(model, key=jax.random.key(0), **options)
        with mock.patch.object(Group, "_call", counted):
            result.extend(1000)
    return np.divide(*np.sum(counts, axis=0))


def main() -> None:
    model = datasets.flights("flights-7")
    print("| Loop | Lanes | Useful share | CPU seconds |\n|---|---|---|---|")
    for width in (COUNT, 256, 64):
        share, seconds = particles(model, width)
        print(f"| `scale`, flights-7 | {width:,} | {share:.0%} | {seconds:.2f} |", flush=True)
    run = pdjax.cis(jnp.sin, lambda x: 1.0, 0.0, 1, key=jax.random.key(0), particles=COUNT)
    print(f"| `cis`, sine drift | {COUNT:,} | {run.diagnostics.useful_lanes:.0%} | |", flush=True)
    print(f"| `sample`, flights-7 | {COUNT:,} | {chains(model):.0%} | |")


if __name__ == "__main__":
    main()
