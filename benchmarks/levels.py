"""How set-up time and memory grow with the rows, and with the levels of the largest factor.

Run as `python -m benchmarks.levels`. The data are simulated from a logistic model with 7
coefficients and two crossed factors, which is fitted as the non-centred NumPyro model that a user
would write. Time is the CPU time to the first draw of one chain, with compiling and warm-up.
Memory is the process's peak, with the data. Each size has a process of its own, on one core and
under a cap on memory. It fails if a size does, or if either grows over 1.5 times faster than
the job.
"""

import argparse
import itertools
import json
import os
import resource
import subprocess
import sys
import time
from typing import Any

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import special

import pdjax

# Rows and levels. Each series grows tenfold at each step.
SERIES = {
    "rows": [(10**5, 10**3), (10**6, 10**3), (10**7, 10**3)],
    "levels": [(10**6, 10**3), (10**6, 10**4), (10**6, 10**5)],
    "both": [(10**6, 10**4), (10**7, 10**5)],
}
_BETA = np.array([-1, 0.5, -0.5, 0.25, -0.25, 0.1, 0], np.float32)
_SD = 0.3
_FEW = 20  # levels of the second factor
_SLACK = 1.5


def simulate(rows: int, levels: int) -> dict[str, np.ndarray]:
    """The large factor's groups differ in size, as real ones do."""
    rng = np.random.default_rng(0)
    x = rng.standard_normal((rows, len(_BETA)), np.float32)
    x[:, 0] = 1
    data, eta = {"x": x}, x @ _BETA
    for name, count in [("large", levels), ("small", _FEW)]:
        data[name] = rng.choice(count, rows, p=rng.dirichlet(np.ones(count))).astype(np.int32)
        eta += rng.normal(0, _SD, count)[data[name]]
    return data | {"y": np.float32(rng.random(rows) < special.expit(eta))}


def model(x: Any, y: Any, large: Any, small: Any, levels: int) -> None:
    eta = x @ numpyro.sample("beta", dist.Normal(0, 2.5).expand([x.shape[1]]).to_event(1))
    for name, codes, count in [("large", large, levels), ("small", small, _FEW)]:
        sd = numpyro.sample(f"sd_{name}", dist.HalfNormal(1))
        with numpyro.plate(f"{name}_levels", count):
            eta += (sd * numpyro.sample(f"z_{name}", dist.Normal(0, 1)))[codes]
    with numpyro.plate("rows", len(y)):
        numpyro.sample("y", dist.Bernoulli(logits=eta), obs=y)


def measure(rows: int, levels: int) -> dict[str, float]:
    data, began = simulate(rows, levels), time.process_time()
    target = pdjax.from_numpyro(model, **data, levels=levels)
    draws = pdjax.sample(target, key=jax.random.key(0), chains=1, draws=1).draws
    return {
        "sd": draws["sd_large"].item(),
        "seconds": time.process_time() - began,
        "memory": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9,
    }


def _launch(size: tuple[int, int], given: argparse.Namespace) -> dict[str, float] | None:
    """One size's measurement, which is printed as a line of the table. None if it fails."""

    def confine() -> None:
        os.sched_setaffinity(0, {given.core})
        resource.setrlimit(resource.RLIMIT_AS, (int(given.cap * 1e9),) * 2)

    command = [sys.executable, "-m", "benchmarks.levels", "--one", *map(str, size)]
    found, cells = None, "failed | | "
    try:
        output = subprocess.check_output(command, preexec_fn=confine, timeout=given.timeout)
        found = json.loads(output)
        cells = "{seconds:.1f} | {memory:.2f} | {sd:.3f}".format(**found)
    except subprocess.TimeoutExpired:
        cells = f"over {given.timeout:g} | | "
    except subprocess.CalledProcessError:
        pass  # the process has printed its own error
    print(f"| {size[0]:,} | {size[1]:,} | {cells} |", flush=True)
    return found


def linear(steps: list[dict[str, float] | None]) -> bool:
    """Whether every size was measured, and no tenfold step cost much over ten times the last."""
    return None not in steps and all(
        large[key] <= 10 * _SLACK * small[key]
        for small, large in itertools.pairwise(steps)
        for key in ("seconds", "memory")
    )


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.levels", description=__doc__)
    add = parser.add_argument
    add("series", nargs="*", help=f"any of {', '.join(SERIES)}; by default, all")
    add("--one", type=int, nargs=2, metavar=("ROWS", "LEVELS"), help="one size, in this process")
    add("--core", type=int, default=max(os.sched_getaffinity(0)))
    add("--cap", type=float, default=12, help="GB of address space for each process")
    add("--timeout", type=float, default=900, help="seconds for each process")
    given = parser.parse_args()
    if given.one:
        print(json.dumps(measure(*given.one)))
        return 0
    if unknown := set(given.series) - set(SERIES):
        parser.error(f"{', '.join(unknown)}: choose from {', '.join(SERIES)}")
    names = given.series or list(SERIES)
    print(f"| Rows | Levels | CPU seconds | Peak GB | Drawn sd (true {_SD}) |\n{'|---' * 5}|")
    sizes = sorted({size for name in names for size in SERIES[name]})
    found = {size: _launch(size, given) for size in sizes}
    verdicts = {name: linear([found[size] for size in SERIES[name]]) for name in names}
    for name, within in verdicts.items():
        print(f"Growth in {name} is {'' if within else 'NOT shown to be '}at most linear.")
    return int(not all(verdicts.values()))


if __name__ == "__main__":
    sys.exit(main())
