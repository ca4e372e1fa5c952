"""The cost of SCALE's variants on flights-7: default, exact, and Brownian as in the paper.

Run as `python -m benchmarks.scale_cost`. The effective sample size is the posterior variance over
the mean squared error of the posterior mean across seeds, for the worst parameter. Each seed's
speed is that of `extend`, once compiled, in seconds of processor time. The truth is the Laplace
mean with its first skewness correction, which comes from the full data and no sampler.
"""

import argparse
import dataclasses
import time
from typing import Any

import jax
import numpy as np
from scipy import special

import pdjax
from pdjax import datasets

BURN_IN = 6.0
VARIANTS: dict[str, tuple[float, dict[str, Any]]] = {
    "default": (80, {}),
    "positive": (40, {"weights": "positive"}),
    "brownian-cv": (10, {"operator": "killed", "proposal": "brownian", "estimator": "cv"}),
}


def _truth() -> tuple[np.ndarray, np.ndarray]:
    """The posterior's means and standard deviations, to order 1/n."""
    _, x, delay = datasets.flights_design()
    theta = np.zeros(x.shape[1])
    for _ in range(10):
        chance = special.expit(x @ theta)
        spread = chance * (1 - chance)
        covariance = np.linalg.inv(x.T @ (x * spread[:, None]) + np.eye(len(theta)) / 2.5**2)
        theta += covariance @ (x.T @ ((delay > 15) - chance) - theta / 2.5**2)
    skew = x.T @ (spread * (1 - 2 * chance) * np.sum(x @ covariance * x, axis=1))
    return theta - covariance @ skew / 2, np.sqrt(np.diag(covariance))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--variants", nargs="+", choices=VARIANTS, default=list(VARIANTS))
    arguments = parser.parse_args()
    target, (mean, deviation) = datasets.flights("flights-7"), _truth()
    speeds = {}
    for name in arguments.variants:
        length, options = VARIANTS[name]
        first = pdjax.scale(
            target, key=jax.random.key(0), time=BURN_IN + 3, burn_in=BURN_IN, **options
        )
        errors, seconds, rows, negative = [], 0.0, 0, 0
        for seed in range(1, arguments.seeds + 1):
            # Seeds share the set-up, and forget their common start in a burn-in of their own.
            settings = first.settings | {"burn_in": first.time + BURN_IN}
            fork = dataclasses.replace(first._run, key=jax.random.key(seed), settings=settings)
            started = time.process_time()
            result = fork.result("finished").extend(BURN_IN + length)
            kept = length / (BURN_IN + length)
            seconds += kept * (time.process_time() - started)
            rows += kept * (result.diagnostics.rows_read - first.diagnostics.rows_read)
            negative += result.diagnostics.negative_weights
            errors.append((result.summary()["mean"] - mean) / deviation)
        if np.abs(np.mean(errors, axis=0)).max() > 0.1:
            raise SystemExit(f"{name} disagrees with the posterior: {np.mean(errors, axis=0)}")
        size = arguments.seeds / np.mean(np.square(errors), axis=0).max()
        speeds[name] = size / seconds
        print(
            f"{name}: {speeds[name]:,.0f} ESS/s, {rows / size:,.0f} rows an effective draw, "
            f"{negative} negative weights",
            flush=True,
        )
    for name in sorted(set(speeds) - {"default"}) if "default" in speeds else []:
        print(f"default over {name}: {speeds['default'] / speeds[name]:.1f}")


if __name__ == "__main__":
    main()
