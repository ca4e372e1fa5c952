"""Models with few rows, as pdjax and NumPyro's NUTS each take them. A job is cold, then warm."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from benchmarks.posteriordb import CASES
from benchmarks.speed import small
from benchmarks.speed.worker import Job, since_launch, time_blocks

SKEWED = "skewed-1000"
_SCALES = np.geomspace(0.1, 10, 1000)


class Problem(NamedTuple):
    """What to give a sampler, and the map from its draws to the order of the reference."""

    options: dict[str, Any]
    report: Callable[[Any], np.ndarray]


def _skewed(x: jax.Array) -> jax.Array:
    """Multiples of the logs of independent Gamma(2) variables."""
    return jnp.sum(2 * x / _SCALES - jnp.exp(x / _SCALES))


def reference(model: str) -> tuple[np.ndarray, np.ndarray]:
    if model == SKEWED:
        return _SCALES * special.digamma(2), _SCALES * np.sqrt(special.polygamma(1, 2))
    from benchmarks import ordinary

    return ordinary.reference(model)["mean"], ordinary.reference(model)["sd"]


def _in_numpyro(name: str) -> Problem:
    from benchmarks import ordinary

    model = ordinary.MODELS[name]()
    return Problem({"model": model}, lambda draws: ordinary.unconstrained(model, draws))


def for_pdjax(job: Job) -> Problem:
    import pdjax

    if job.model == SKEWED:
        return Problem({"target": _skewed, "init": np.zeros(len(_SCALES))}, np.asarray)
    if job.model in CASES:
        target, init, constraints, report = small.case(job)
        return Problem({"target": target, "init": init, "constraints": constraints}, report)
    options, report = _in_numpyro(job.model)
    return Problem({"target": pdjax.from_numpyro(options["model"])}, report)


def _for_numpyro(job: Job) -> tuple[Problem, np.ndarray | None]:
    if job.model != SKEWED and job.model not in CASES:
        return _in_numpyro(job.model), None
    log_density, start, report = (
        small.flat(job) if job.model in CASES else (_skewed, 0 * _SCALES, np.asarray)
    )
    return Problem({"potential_fn": lambda x: -log_density(x)}, report), np.tile(start, (4, 1))


def _nuts(job: Job, dense: bool) -> list[dict[str, Any]]:
    from numpyro import infer

    (options, report), starts = _for_numpyro(job)
    kernel = infer.NUTS(**options, dense_mass=dense)
    run = infer.MCMC(
        kernel,
        num_warmup=1000,
        num_samples=1000,
        num_chains=4,
        chain_method="sequential",
        progress_bar=False,
    )
    run.run(jax.random.key(0), init_params=starts)
    jax.block_until_ready(run.get_samples())
    cold, constrain = since_launch(job), kernel.postprocess_fn((), {})
    unravel = jax.flatten_util.ravel_pytree(jax.tree.map(lambda a: a[0], run.last_state.z))[1]

    # `MCMC.run` would count set-up and compiling as sampling.
    @jax.jit
    def block(states: Any, _: int) -> tuple[Any, jax.Array]:
        def step(state: Any, _: None) -> tuple[Any, jax.Array]:
            state = kernel.sample(state, (), {})
            return state, jax.flatten_util.ravel_pytree(state.z)[0]

        states, draws = jax.lax.map(lambda state: jax.lax.scan(step, state, length=100), states)
        return states, draws.swapaxes(0, 1)

    warm = time_blocks(block, run.last_state, job.seconds)
    free = warm["draws"][0].swapaxes(0, 1)
    draws = report(jax.jit(jax.vmap(jax.vmap(lambda x: constrain(unravel(x)))))(free))
    return [warm | {"draws": draws, "cold": cold, "settings": "dense" if dense else "diagonal"}]


def diagonal(job: Job) -> list[dict[str, Any]]:
    return _nuts(job, dense=False)


def dense(job: Job) -> list[dict[str, Any]]:
    return _nuts(job, dense=True)
