"""How time and memory grow when one size of a job is made ten times larger.

Run as `python -m benchmarks.growth`. It fails if either grows over 1.5 times faster than the
job. Time is the CPU time of a second call, which compiles nothing. Memory is the process's peak
above what importing took, with compiling included. Each job has a process of its own.
"""

import argparse
import concurrent.futures
import functools
import multiprocessing
import resource
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

import pdjax

_SLACK = 1.5


def _log_likelihood(theta: jax.Array, row: Any) -> jax.Array:
    eta = row["x"] @ theta
    return row["y"] * eta - jax.nn.softplus(eta)


def _logistic(run: Callable[..., Any], rows: int = 100_000, **options: Any) -> Any:
    rng = np.random.default_rng(0)
    x = rng.standard_normal((rows, 5), np.float32)
    data = {"x": x, "y": np.float32(rng.uniform(size=rows) < special.expit(x.sum(axis=1) / 2))}
    model = pdjax.Model(lambda theta: -theta @ theta / 8, _log_likelihood, data)
    return run(model, jnp.zeros(5), key=jax.random.key(0), **options).summary()


def _log_gamma(parameters: int) -> Any:
    def log_density(x: jax.Array) -> jax.Array:
        return jnp.sum(50 * (x - jnp.exp(x)))

    key = jax.random.key(0)
    return pdjax.sample(log_density, jnp.zeros(parameters), key=key, draws=250).summary()


def _diffusion(particles: int) -> Any:
    run = pdjax.cis(jnp.sin, lambda x: 1.0, 0.0, 1, key=jax.random.key(0), particles=particles)
    return jax.block_until_ready(run.expectation(jnp.cos))


class Job(NamedTuple):
    """`work` is the factor by which the job itself grows when its size does by ten."""

    run: Callable[..., Any]
    usual: int
    work: int = 10


JOBS = {
    "sample-rows": Job(functools.partial(_logistic, pdjax.sample), 100_000),
    "sample-draws": Job(functools.partial(_logistic, pdjax.sample), 1000),
    # Ten times the events, each with a gradient ten times as long.
    "sample-parameters": Job(_log_gamma, 50, 100),
    "scale-rows": Job(functools.partial(_logistic, pdjax.scale), 100_000),
    "scale-particles": Job(functools.partial(_logistic, pdjax.scale), 1024),
    "scale-time": Job(functools.partial(_logistic, pdjax.scale), 100),
    "cis-particles": Job(_diffusion, 10_000),
}


def _peak() -> float:
    unit = 2**20 if sys.platform == "darwin" else 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit


def measure(name: str) -> list[tuple[float, float]]:
    """Seconds and MiB at the usual size, and at ten times that."""
    job, imported, found = JOBS[name], _peak(), []
    for size in (job.usual, 10 * job.usual):
        for _ in range(2):
            began = time.process_time()
            job.run(**{name.partition("-")[2]: size})
        found.append((time.process_time() - began, _peak() - imported))
    return found


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", help=f"by default all of: {', '.join(JOBS)}")
    names = parser.parse_args().jobs or list(JOBS)
    if unknown := set(names) - set(JOBS):
        parser.error(f"unknown jobs {sorted(unknown)}; choose from {', '.join(JOBS)}")
    print("| Job | Size | CPU seconds | MiB | Within the job's growth |\n|---|---|---|---|---|")
    failed, context = False, multiprocessing.get_context("spawn")
    for name in names:
        with concurrent.futures.ProcessPoolExecutor(1, context) as pool:
            usual, large = pool.submit(measure, name).result()
        job = JOBS[name]
        within = bool(np.all(np.divide(large, usual) <= _SLACK * job.work))
        failed |= not within
        print(
            f"| {name} | {job.usual:,} → {10 * job.usual:,} | {usual[0]:.2f} → {large[0]:.2f} | "
            f"{usual[1]:.0f} → {large[1]:.0f} | {'yes' if within else 'NO'} |",
            flush=True,
        )
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
