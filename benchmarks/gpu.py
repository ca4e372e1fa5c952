"""pdjax on one GPU, beside many-chain HMC and the same machine's CPU, in float32.

Run as `make bench-gpu`. Each job is a new process with a time limit, and the limits add up to
under 8 minutes. With no GPU it rehearses the jobs at small sizes, and judges no floor.
"""

import argparse
import json
import os
import pathlib
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

import pdjax
from benchmarks import tall
from benchmarks.speed import flights, judge
from pdjax import datasets

_JUDGED = 64  # chains, whose ESS is scaled up to all
Found = dict[str, Any]


def _reference(model: str) -> tuple[np.ndarray, np.ndarray]:
    found = json.loads((pathlib.Path(__file__).parent / "reference" / f"{model}.json").read_text())
    return np.array(found["mean"]), np.array(found["sd"])


def _timed(work: Callable[[], Any]) -> tuple[Any, float]:
    began = time.perf_counter()
    return jax.block_until_ready(work()), time.perf_counter() - began


def _speed(model: str, draws: Any, seconds: float) -> Found:
    found = judge.check(np.asarray(draws[:_JUDGED], np.float64), *_reference(model))
    ess = found["ess"] * len(draws) / min(len(draws), _JUDGED)
    return {"value": ess / seconds, "agrees": found["agrees"]}


def _warm(model: str, count: int, **options: Any) -> Found:
    """The ESS of `count` more draws for each second of the best of three calls of `extend`."""
    target = datasets.flights(model).target
    start = np.zeros(len(_reference(model)[0]))
    result = pdjax.sample(target, start, key=jax.random.key(0), draws=20, **options)
    # A progress bar would cut the run by the clock, and an accelerator compiles for each cut.
    seconds = min(_timed(lambda: result.extend(count, progress=False).draws)[1] for _ in range(3))
    found = _speed(model, result.extend(count).draws[:, -count:], seconds)
    return found | {"where": result.diagnostics.loop_device}


def particles(size: int) -> Found:
    result = pdjax.scale(datasets.flights(), key=jax.random.key(0), particles=size, time=10)
    seconds = min(_timed(lambda: result.extend(10).record.last)[1] for _ in range(2))
    longer, (mean, sd) = result.extend(10), _reference("flights-7")
    summary = longer.summary()
    errors = np.append((summary["mean"] - mean) / sd, summary["sd"] / sd - 1)
    return {
        "value": size * (longer.time - result.time) / seconds,
        "agrees": bool(np.abs(errors).max() < judge.TOLERANCE),
        "where": result.diagnostics.loop_device,
    }


def over_cpu(count: int) -> Found:
    default, cpu = (_warm("flights-7", count, device=device) for device in ("auto", "cpu"))
    agrees = default["agrees"] and cpu["agrees"]
    return default | {"value": default["value"] / cpu["value"], "agrees": agrees}


def cold(rows: int) -> Found:
    """Seconds from the data in memory to the draws, which are held to the sampling theory."""
    x, y = np.empty((rows, len(tall.TRUTH)), np.float32), np.empty(rows, np.int8)
    tall.simulate(x, y)

    def fit() -> Any:
        model = pdjax.Model(flights.log_prior, flights.MODELS["flights-7"][0], {"x": x, "y": y})
        return pdjax.sample(model, 0 * tall.TRUTH, key=jax.random.key(0))

    (result, seconds), some = _timed(fit), np.float64(x[: 10**5])
    chance, summary = special.expit(some @ tall.TRUTH), result.summary()
    information = (some.T * chance * (1 - chance)) @ some * rows / len(some)
    sd = np.sqrt(np.diag(np.linalg.inv(information)))
    near = np.abs(summary["mean"] - tall.TRUTH) < 4 * sd
    agrees = bool(np.all(near & (np.abs(summary["sd"] / sd - 1) < judge.TOLERANCE)))
    return {"value": seconds, "agrees": agrees, "where": result.diagnostics.setup_device}


def hmc(chains: int) -> Found:
    """BlackJAX's HMC under `vmap`, whitened. Three steps make about a quarter turn."""
    import blackjax

    model = datasets.flights().target
    mode = pdjax.find_mode(model, np.zeros(7))
    centre, root = mode.position, jnp.linalg.cholesky(jnp.asarray(mode.covariance))

    @jax.jit
    def run(data: Any, keys: jax.Array) -> jax.Array:
        def log_density(z: jax.Array) -> jax.Array:
            return flights.log_density("flights-7", centre + root @ z, data)

        def chain(keys: jax.Array) -> jax.Array:
            state = kernel.init(jax.random.normal(keys[0], centre.shape))
            steps = jax.lax.scan(lambda old, key: (kernel.step(key, old)[0],) * 2, state, keys[1:])
            return centre + steps[1].position @ root.T

        kernel = blackjax.hmc(log_density, 0.52, jnp.ones(len(centre)), 3)
        return jax.vmap(chain)(keys)

    args = jax.device_put(model.data), jax.random.split(jax.random.key(0), (chains, 101))
    with jax.default_matmul_precision("highest"):
        program = run.lower(*args).compile()
    found = _speed("flights-7", *_timed(lambda: program(*args)))
    return found | {"where": f"{jax.default_backend()}:0"}


class Job(NamedTuple):
    title: str
    work: Callable[[int], Found]
    size: int
    rehearsal: int  # the size with no GPU
    seconds: int
    floor: float | None = None
    aim: float | None = None


JOBS = {
    "scale": Job(
        "`scale`, flights-7, {:,} particles: particles × time a second",
        *(particles, 2**20, 2**12, 80, 2e7, 1e8),
    ),
    "flights-7": Job(
        "`sample`, flights-7, {:,} chains: warm ESS/s",
        *(lambda n: _warm("flights-7", 128, chains=n), 2**20, 2**8, 80, 3e7, 1e9),
    ),
    "flights-22": Job(
        "`sample`, flights-22, {:,} chains: warm ESS/s",
        *(lambda n: _warm("flights-22", 128, chains=n), 2**17, 2**6, 90, 1e6, 3e7),
    ),
    "default": Job(
        "`sample`, default options, {:,} draws: warm speed over the CPU's",
        *(over_cpu, 10**5, 10**4, 60, 0.7, 1),
    ),
    "tall": Job("{:,} rows in memory: cold seconds", cold, 10**8, 10**6, 100, 20, 10),
    "hmc": Job("Many-chain HMC, flights-7, {:,} chains: warm ESS/s", hmc, 1024, 4, 55),
}


def verdict(job: Job, found: Found) -> str:
    """How a measurement stands. A job whose aim is below its floor is a time."""
    if not found["agrees"]:
        return "wrong moments"
    if job.floor is None or job.aim is None:
        return ""
    sign = np.sign(job.aim - job.floor)
    met = [sign * (found["value"] - level) >= 0 for level in (job.floor, job.aim)]
    return ["floor missed", "floor met", "aim met"][sum(met)]


def _launch(*words: str, seconds: float) -> Any:
    settings = {"JAX_ENABLE_X64": "0", "JAX_ENABLE_COMPILATION_CACHE": "0"}
    command = [sys.executable, "-m", "benchmarks.gpu", "--job", *words]
    printed = subprocess.check_output(command, env=os.environ | settings, timeout=seconds)
    return json.loads(printed.splitlines()[-1])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", help=f"any of {', '.join(JOBS)}; by default all")
    parser.add_argument("--job", nargs="+", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if unknown := set(arguments.jobs) - set(JOBS):
        parser.error(f"there is no job {min(unknown)}")
    if arguments.job == ["device"]:
        return print(json.dumps([jax.default_backend(), jax.devices()[0].device_kind]))
    if arguments.job:
        return print(json.dumps(JOBS[arguments.job[0]].work(int(arguments.job[1]))))

    # This process never touches the GPU, whose memory JAX would take for itself.
    backend, kind = _launch("device", seconds=120)
    real, right = backend == "gpu", True
    print(f"{kind}, JAX {jax.__version__}" if real else "No GPU: this is a rehearsal on the CPU.")
    print("| Job | Measured | On | Floor | Aim | Verdict |\n|---|---|---|---|---|---|")
    for name in arguments.jobs or JOBS:
        job = JOBS[name]
        size, levels = job.size if real else job.rehearsal, job[-2:] if real else (None, None)
        try:
            found = _launch(name, str(size), seconds=job.seconds * (1 if real else 4))
            said = verdict(job._replace(floor=levels[0]), found)
            cells, right = [f"{found['value']:.3g}", found["where"]], right and found["agrees"]
        except subprocess.SubprocessError as error:
            late = isinstance(error, subprocess.TimeoutExpired)
            cells, said, right = ["", ""], "out of time" if late else "failed", False
        cells += ["" if level is None else f"{level:g}" for level in levels]
        print("| " + " | ".join([job.title.format(size), *cells, said]) + " |", flush=True)
    sys.exit(not right)


if __name__ == "__main__":
    main()
