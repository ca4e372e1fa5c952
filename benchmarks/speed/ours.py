"""pdjax, with default options."""

from typing import Any

import jax
import numpy as np

import pdjax
from benchmarks.speed import flights, small
from benchmarks.speed.worker import Job, Stopwatch, since_launch, timed_data, wait_for_quiet

_MOST_DRAWS = 100_000  # for each chain, or ArviZ takes far longer than the run


def _fit(job: Job, data: Any) -> Any:
    log_likelihood, _, size = flights.MODELS[job.model]
    model = pdjax.Model(flights.log_prior, log_likelihood, data)
    return pdjax.sample(model, np.zeros(size), key=jax.random.key(0))


def _settings(result: Any) -> str:
    found = result.diagnostics
    each = found.proposals / np.prod(jax.tree.leaves(result.draws)[0].shape[:2])
    bound = "certified" if found.certified else f"{found.bound} bound"
    return f"{found.method}, {found.estimator}, {bound}, {each:.1f} proposals a draw"


def _extend(job: Job, result: Any, report: Any) -> list[dict[str, Any]]:
    """Time one whole call of `extend`, whose length two pilot calls set."""
    count = 1000
    for share in (0.1, 1):
        watch = Stopwatch()
        result.extend(count)
        count = int(np.clip(count * share * job.seconds / watch.read()["cpu"], 1000, _MOST_DRAWS))
    wait_for_quiet(job.patience)
    watch = Stopwatch()
    result = result.extend(count)
    jax.block_until_ready(result.draws)
    times = watch.read()
    draws = np.asarray(report(result.draws))[:, -count:]
    return [times | {"draws": draws, "settings": _settings(result)}]


def warm(job: Job) -> list[dict[str, Any]]:
    return _extend(job, _fit(job, dict(np.load(job.cached("data")))), np.asarray)


def warm_small(job: Job) -> list[dict[str, Any]]:
    target, init, constraints, report = small.case(job)
    result = pdjax.sample(target, init, constraints=constraints, key=jax.random.key(0))
    return _extend(job, result, report)


def cold(job: Job) -> list[dict[str, Any]]:
    data, loading = timed_data(job)
    result = _fit(job, data)
    draws = np.asarray(result.draws)
    return [since_launch(job, loading) | {"draws": draws, "settings": _settings(result)}]
