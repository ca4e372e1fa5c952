"""pdjax, with default options."""

import functools
from typing import Any

import jax
import numpy as np

import pdjax
from benchmarks.speed import everyday, flights
from benchmarks.speed.worker import (
    Job,
    Stopwatch,
    peak_memory,
    since_launch,
    timed_data,
    wait_for_quiet,
)

_LEAST_DRAWS = 150
_MOST_DRAWS = 100_000  # for each chain, or ArviZ takes far longer than the run


def _fit(job: Job, data: Any) -> Any:
    log_likelihood, _, size = flights.MODELS[job.model]
    model = pdjax.Model(flights.log_prior, log_likelihood, data)
    return pdjax.sample(model, np.zeros(size), key=jax.random.key(0))


def _settings(result: Any) -> str:
    found = result.diagnostics
    each = found.proposals / np.prod(jax.tree.leaves(result.draws)[0].shape[:2])
    return f"{found.method}, {found.estimator}, {found.bound}, {each:.1f} proposals a draw"


def _extend(job: Job, result: Any, report: Any) -> list[dict[str, Any]]:
    """Time one whole call of `extend`, whose length pilot calls set."""
    result = result.extend(20)  # whatever the first call imports or compiles
    count, spent = 2, 0.0
    while spent < job.seconds / 5 and count < _MOST_DRAWS / 5:
        count, watch = 3 * count, Stopwatch()
        result.extend(count)
        spent = watch.read()["cpu"]
    count = int(np.clip(count * job.seconds / spent, _LEAST_DRAWS, _MOST_DRAWS))
    wait_for_quiet(job.patience)
    watch = Stopwatch()
    result = result.extend(count)
    jax.block_until_ready(result.draws)
    times = watch.read()
    draws = np.asarray(report(result.draws))[:, -count:]
    return [times | {"draws": draws, "settings": _settings(result)}]


def warm(job: Job) -> list[dict[str, Any]]:
    return _extend(job, _fit(job, dict(np.load(job.cached("data")))), np.asarray)


def everyday_model(job: Job) -> list[dict[str, Any]]:
    options, report = everyday.for_pdjax(job)
    result = pdjax.sample(**options, key=jax.random.key(0))
    jax.block_until_ready(result.draws)
    cold = since_launch(job)
    return [run | {"cold": cold} for run in _extend(job, result, report)]


def multilevel_model(job: Job) -> list[dict[str, Any]]:
    """A default fit from cold, and then its warm speed."""
    from benchmarks import multilevel

    watch = Stopwatch()
    data = multilevel.MODELS[job.model].data(multilevel.table(job.rows))
    loading = watch.read()
    result = pdjax.sample(**multilevel.arguments(job.model, data), key=jax.random.key(0))
    jax.block_until_ready(result.draws)
    times, report = since_launch(job, loading), functools.partial(multilevel.compared, job.model)
    # Taken now, since the timed extension and the check each hold copies of the draws.
    memory = peak_memory()
    (run,) = _extend(job, result, report)
    return [run | {"peak_memory": memory, "cold": times | {"draws": report(result.draws)}}]


def cold(job: Job) -> list[dict[str, Any]]:
    data, loading = timed_data(job)
    result = _fit(job, data)
    draws = np.asarray(result.draws)
    return [since_launch(job, loading) | {"draws": draws, "settings": _settings(result)}]
