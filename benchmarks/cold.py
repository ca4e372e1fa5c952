"""The wait for a first answer on the flights, beside that of the last release.

Run as `python -m benchmarks.cold`. Each fit is a new process on two cores, in float64, with no
compile cache. Its time runs from the launch to the draws of `sample`, or to the means of `scale`,
less that for loading the data. It needs Linux, and a git checkout.
"""

import argparse
import json
import os
import pathlib
import statistics
import subprocess
import sys
import time
from typing import Any

import numpy as np

from benchmarks.released import RELEASE, ROOT, released

FLOOR, AIM = 1 / 2, 1 / 4
# Each has its model, its sampler, and how many flights it gets if not all.
JOBS = {
    "flights-7": ("flights-7", "sample", None),
    "flights-t": ("flights-t", "sample", None),
    "flights-7-scale": ("flights-7", "scale", None),
    "flights-t-scale": ("flights-t", "scale", None),
    "negative-binomial": ("negative-binomial", "sample", None),
    "negative-binomial-50000": ("negative-binomial", "sample", 50_000),
}
_SETTINGS = {"JAX_ENABLE_X64": "1", "JAX_ENABLE_COMPILATION_CACHE": "0", "JAX_PLATFORMS": "cpu"}
_TOLERANCE = 0.1  # in sds for a mean, and relative for an sd


def _negative_binomial(x: np.ndarray, quarters: np.ndarray) -> None:
    """A regression for the whole quarters of an hour by which a flight is late."""
    import jax.numpy as jnp
    import numpyro
    import numpyro.distributions as dist

    beta = numpyro.sample("beta", dist.Normal(0, 2.5).expand([x.shape[1]]).to_event(1))
    shape = numpyro.sample("shape", dist.Exponential(1.0))
    with numpyro.plate("flights", len(x)):
        numpyro.sample("quarters", dist.NegativeBinomial2(jnp.exp(x @ beta), shape), obs=quarters)


def _fit(job: str, data: pathlib.Path) -> dict[str, Any]:
    """One job, with whichever `pdjax` comes first on the path."""
    import jax

    import pdjax
    from benchmarks.speed import flights

    (model, sampler, rows), events = JOBS[job], []
    jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
    began = time.monotonic()
    x, delay = (column[:rows] for column in np.load(data).values())
    loading = time.monotonic() - began
    if model in flights.MODELS:
        log_likelihood, response, size = flights.MODELS[model]
        columns = {"x": x, "y": response(delay).astype(float)}
        given = pdjax.Model(flights.log_prior, log_likelihood, columns), np.zeros(size)
    else:
        given = (pdjax.from_numpyro(_negative_binomial, x, np.maximum(delay, 0).astype(int) // 15),)
    result = getattr(pdjax, sampler)(*given, key=jax.random.key(0))
    jax.block_until_ready(result.draws if sampler == "sample" else result.expectation(lambda x: x))
    found = {
        "ended": time.monotonic() - loading,
        "cpu": time.process_time() - loading,
        "programs": sum(name.endswith("backend_compile_duration") for name in events),
        "package": str(pathlib.Path(pdjax.__file__).resolve().parents[1]),
    }
    summary = result.summary()
    return found | {name: summary[name].tolist() for name in ("mean", "sd")}


def _launch(tree: pathlib.Path, job: str, data: pathlib.Path) -> dict[str, Any]:
    command = [sys.executable, "-m", "benchmarks.cold", job, "--fit", str(data)]
    settings, began = os.environ | _SETTINGS | {"PYTHONPATH": str(ROOT)}, time.monotonic()
    found = json.loads(subprocess.check_output(command, cwd=tree, env=settings))
    if found["package"] != str(tree.resolve()):
        raise SystemExit(f"pdjax was imported from {found['package']}, and not from {tree}.")
    return found | {"seconds": found["ended"] - began}


def _error(run: dict[str, Any], reference: dict[str, Any]) -> float:
    """The worst error of a mean in sds, or relative error of an sd."""
    means = np.subtract(run["mean"], reference["mean"]) / reference["sd"]
    return float(np.abs([means, np.divide(run["sd"], reference["sd"]) - 1]).max())


def _report(job: str, new: list[dict[str, Any]], old: list[dict[str, Any]]) -> bool:
    """Print a row of the table, and say whether the job passes."""
    stored = ROOT / "benchmarks" / "reference" / f"{JOBS[job][0]}.json"
    reference = json.loads(stored.read_text()) if stored.exists() else old[0]
    error = max(_error(run, reference) for run in new + old)
    ratios = [one["seconds"] / other["seconds"] for one, other in zip(new, old, strict=True)]
    ratio = statistics.median(ratios)
    verdict = "aim" if ratio <= AIM else "floor" if ratio <= FLOOR else "MISSED"
    # The floor is for all the flights. With fewer, the release has less to lose.
    verdict = "no floor" if JOBS[job][2] else verdict
    verdict = verdict if error <= _TOLERANCE else "WRONG"

    def both(name: str, form: str) -> str:
        middles = (statistics.median(run[name] for run in runs) for runs in (new, old))
        return " / ".join(format(middle, form) for middle in middles)

    cells = both("seconds", ".1f"), both("cpu", ".1f"), both("programs", ".0f")
    spread = f"{ratio:.2f} ({min(ratios):.2f} to {max(ratios):.2f})"
    print(job, *cells, spread, f"{error:.3f}", verdict, sep=" | ", flush=True)
    return verdict not in ("MISSED", "WRONG")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", help=f"of {', '.join(JOBS)}; all by default")
    parser.add_argument("--turns", type=int, default=5, help="for each release and job")
    parser.add_argument("--fit", type=pathlib.Path, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.turns < 1 or not set(arguments.jobs) <= set(JOBS):
        parser.error(f"--turns must be at least 1, and the jobs among {', '.join(JOBS)}.")
    if arguments.fit:
        print(json.dumps(_fit(arguments.jobs[0], arguments.fit)))
        return
    from pdjax import datasets

    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
    print(f"Medians for today / {RELEASE}, on {len(os.sched_getaffinity(0))} cores.")
    print("Job | Seconds | CPU seconds | Programs | Ratio | Worst error | Verdict")
    passed = []
    with released() as folder:
        np.savez(data := folder / "flights.npz", *datasets.flights_design()[1:])
        for job in arguments.jobs or JOBS:
            runs: dict[pathlib.Path, list[dict[str, Any]]] = {ROOT: [], folder: []}
            for turn in range(arguments.turns):
                for tree in [*runs][:: (-1) ** turn]:
                    runs[tree].append(_launch(tree, job, data))
            passed.append(_report(job, *runs.values()))
    if not all(passed):
        raise SystemExit(f"{passed.count(False)} of {len(passed)} jobs did not pass.")


if __name__ == "__main__":
    main()
