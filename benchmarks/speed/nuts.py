"""BlackJAX's NUTS on the flights, whitened and with a tuned step."""

import functools
import time
import timeit
from typing import Any

import blackjax
import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.speed import flights, judge
from benchmarks.speed.worker import Job, time_blocks

_STEPS = np.arange(0.4, 1.35, 0.05)


def chain(kernel: Any, state: Any, number: Any, length: int) -> tuple[Any, Any]:
    def step(state: Any, key: jax.Array) -> tuple[Any, Any]:
        state, info = kernel.step(key, state)
        return state, (state.position, info)

    return jax.lax.scan(step, state, jax.random.split(jax.random.key(number), length))


def best_step(size: int) -> float:
    """The step with the most ESS for each gradient, on a standard normal.

    The whitened flights posteriors are all but that, and it allows a search that would take
    hours on the data.
    """

    @jax.jit
    def run(step: float) -> Any:
        kernel = blackjax.nuts(lambda z: -z @ z / 2, step, jnp.ones(size))
        draws, info = chain(kernel, kernel.init(jnp.ones(size)), 0, 5000)[1]
        return draws, info.num_integration_steps

    runs = map(run, _STEPS)
    gains = [judge.least_ess(np.asarray(draws)[None]) / cost.sum() for draws, cost in runs]
    return float(_STEPS[np.argmax(np.nan_to_num(gains))])


def tuned(job: Job) -> list[dict[str, Any]]:
    """One chain in the Laplace frame, with the data in the faster of two memory layouts."""
    frame, data = dict(np.load(job.cached("frame"))), dict(np.load(job.cached("data")))
    centre, root, step = frame["centre"], frame["root"], float(frame["step"])
    start = np.random.default_rng(0).normal(size=len(centre))
    layouts = {0: data, -1: {name: column.T.copy() for name, column in data.items()}}
    layouts = jax.device_put(layouts)

    def log_density(z: jax.Array, data: Any, axis: int) -> jax.Array:
        return flights.log_density(job.model, centre + root @ z, data, axis)

    evaluate = jax.jit(jax.value_and_grad(log_density), static_argnums=2)

    def cost(axis: int) -> float:
        def call() -> None:
            jax.block_until_ready(evaluate(start, layouts[axis], axis))

        return min(timeit.repeat(call, timer=time.process_time, number=1, repeat=10))

    axis = min(layouts, key=cost)

    @jax.jit
    def block(data: Any, state: Any, number: int) -> tuple[Any, jax.Array]:
        density = functools.partial(log_density, data=data, axis=axis)
        kernel = blackjax.nuts(density, step, jnp.ones(len(centre)))
        state, (draws, _) = chain(kernel, state, number, 25)
        return state, centre + draws @ root.T

    state = blackjax.mcmc.hmc.HMCState(jnp.asarray(start), *evaluate(start, layouts[axis], axis))
    run = time_blocks(functools.partial(block, layouts[axis]), state, job.seconds)
    return [run | {"settings": f"step {step:.2f}, {1e3 * cost(axis):.1f} ms a gradient"}]
