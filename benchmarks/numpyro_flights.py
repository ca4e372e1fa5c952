"""flights-7 written in NumPyro, against the same posterior as a plain `Model`.

    python benchmarks/numpyro_flights.py

Each version runs in a fresh process. Its time covers importing NumPyro, building the target,
compiling and sampling, but not reading the data.
"""

import json
import subprocess
import sys
import time

import jax
import numpy as np

import pdjax
from pdjax import datasets


def numpyro_target(x: np.ndarray, late: np.ndarray) -> object:
    import numpyro
    import numpyro.distributions as dist

    def model(x: np.ndarray, late: np.ndarray) -> None:
        theta = numpyro.sample("theta", dist.Normal(0, 2.5).expand([7]).to_event(1))
        with numpyro.plate("flights", len(x)):
            numpyro.sample("late", dist.Bernoulli(logits=x @ theta), obs=late)

    return pdjax.from_numpyro(model, x, late)


def measure(version: str) -> dict[str, object]:
    _, x, delay = datasets.flights_design()
    plain = datasets.flights()

    wall, cpu = time.perf_counter(), time.process_time()
    target = plain if version == "plain" else numpyro_target(x, delay > 15)
    result = pdjax.sample(target, key=jax.random.key(0))
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    summary, found = result.summary(), result.diagnostics
    times = {"wall": wall, "cpu": cpu, "ess": summary["ess_bulk"].min()}
    moments = {name: summary[name].tolist() for name in ("mean", "mcse")}
    return times | moments | {name: found[name] for name in ("certified", "estimator", "proposals")}


def main() -> None:
    runs = {}
    for version in ("plain", "numpyro"):
        output = subprocess.check_output([sys.executable, __file__, version])
        run = runs[version] = json.loads(output)
        print(
            f"{version:8} {run['wall']:5.1f} s, {run['cpu']:5.1f} s of CPU, least ESS "
            f"{run['ess']:,.0f}, {run['proposals']:,} proposals, {run['estimator']}, "
            f"certified: {run['certified']}"
        )
    plain, other = runs.values()
    gap = np.subtract(plain["mean"], other["mean"]) / np.hypot(plain["mcse"], other["mcse"])
    print(
        f"NumPyro / plain: {other['wall'] / plain['wall']:.2f} in time, "
        f"{other['cpu'] / plain['cpu']:.2f} in CPU time. "
        f"Means differ by at most {np.abs(gap).max():.1f} standard errors."
    )


if __name__ == "__main__":
    print(json.dumps(measure(sys.argv[1]))) if sys.argv[1:] else main()
