"""SCALE's default and the paper's Brownian form, as `benchmarks.scale_cost` sets them."""

import dataclasses
from typing import Any

import jax
import numpy as np

import pdjax
from benchmarks import scale_cost
from benchmarks.speed.judge import TOLERANCE
from benchmarks.speed.worker import Job, Stopwatch
from pdjax import datasets

_SEEDS = 10


def _seeds(job: Job, variant: str) -> list[dict[str, Any]]:
    """The ESS is the variance over the mean squared error across seeds, summed over them."""
    (length, options), burn_in = scale_cost.VARIANTS[variant], scale_cost.BURN_IN
    mean, sd = scale_cost._truth()
    first = pdjax.scale(
        datasets.flights(), key=jax.random.key(0), time=burn_in + 3, burn_in=burn_in, **options
    )
    # Seeds share the set-up, and forget their common start in a burn-in whose time is left out.
    settings, kept = first.settings | {"burn_in": first.time + burn_in}, length / (burn_in + length)
    times, errors, spreads = dict.fromkeys(("wall", "cpu", "others"), 0.0), [], []
    for seed in range(1, 1 + (2 if job.toy else _SEEDS)):
        fork = dataclasses.replace(first._run, key=jax.random.key(seed), settings=settings)
        watch = Stopwatch()
        result = fork.result("finished").extend(burn_in + length)
        times = {clock: times[clock] + kept * spent for clock, spent in watch.read().items()}
        summary = result.summary()
        errors.append((summary["mean"] - mean) / sd)
        spreads.append(summary["sd"] / sd)
    mean_error = float(np.abs(np.mean(errors, axis=0)).max())
    sd_error = float(np.abs(np.mean(spreads, axis=0) - 1).max())
    verdict = {
        "ess": len(errors) / float(np.mean(np.square(errors), axis=0).max()),
        "mean_error": mean_error,
        "sd_error": sd_error,
        "agrees": mean_error <= TOLERANCE and sd_error <= TOLERANCE,
        "settings": f"{len(errors)} seeds of time {length}",
    }
    return [times | verdict]


def default(job: Job) -> list[dict[str, Any]]:
    return _seeds(job, "default")


def brownian(job: Job) -> list[dict[str, Any]]:
    return _seeds(job, "brownian-cv")
