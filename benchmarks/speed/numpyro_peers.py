"""NumPyro on the logistic flights models: NUTS from cold, and HMCECS once warm."""

import functools
from typing import Any

import jax
import numpy as np
import numpyro
from numpyro import distributions, infer

from benchmarks.speed.flights import PRIOR_SD
from benchmarks.speed.worker import Job, since_launch, time_blocks, timed_data

_SUBSAMPLES = [30, 300, 1000]


def cold(job: Job) -> list[dict[str, Any]]:
    data, loading = timed_data(job)

    def model(x: jax.Array, y: jax.Array) -> None:
        prior = distributions.Normal(0, PRIOR_SD).expand(x.shape[1:]).to_event(1)
        logits = x @ numpyro.sample("theta", prior)
        numpyro.sample("y", distributions.Bernoulli(logits=logits), obs=y)

    run = infer.MCMC(
        infer.NUTS(model, dense_mass=True),
        num_warmup=1000,
        num_samples=1000,
        num_chains=4,
        chain_method="sequential",
        progress_bar=False,
    )
    run.run(jax.random.key(0), **data)
    draws = np.asarray(run.get_samples(group_by_chain=True)["theta"])
    return [since_launch(job, loading) | {"draws": draws, "settings": "dense mass"}]


def _hmcecs(job: Job, subsample: int) -> dict[str, Any]:
    data, frame = dict(np.load(job.cached("data"))), dict(np.load(job.cached("frame")))
    centre, root = frame["centre"], frame["root"]
    data, origin = jax.device_put(data), {"z": np.zeros(len(centre))}

    def model(x: jax.Array, y: jax.Array) -> None:
        free = distributions.ImproperUniform(distributions.constraints.real_vector, (), x.shape[1:])
        theta = centre + root @ numpyro.sample("z", free)
        numpyro.factor("prior", -theta @ theta / (2 * PRIOR_SD**2))
        with numpyro.plate("rows", len(y), subsample_size=subsample) as rows:
            numpyro.sample("y", distributions.Bernoulli(logits=x[rows] @ theta), obs=y[rows])

    inner = infer.NUTS(
        model,
        step_size=float(frame["step"]),
        adapt_step_size=False,
        adapt_mass_matrix=False,
        init_strategy=infer.init_to_value(values=origin),
    )
    kernel = infer.HMCECS(inner, num_blocks=10, proxy=infer.HMCECS.taylor_proxy(origin))

    # `MCMC.run` would count set-up and compiling as sampling.
    @jax.jit
    def block(data: Any, state: Any, _: int) -> tuple[Any, jax.Array]:
        def step(state: Any, _: None) -> tuple[Any, jax.Array]:
            state = kernel.sample(state, (), data)
            return state, centre + root @ state.z["z"]

        return jax.lax.scan(step, state, length=200)

    state = kernel.init(jax.random.key(0), 0, None, (), data)
    # Weak types would compile the block twice.
    state = jax.tree.map(lambda a: np.asarray(a) if jax.typeof(a).weak_type else a, state)
    run = time_blocks(functools.partial(block, data), state, job.seconds)
    return run | {"settings": f"{subsample} rows"}


def hmcecs(job: Job) -> list[dict[str, Any]]:
    """HMCECS with its second-order Taylor proxy, in the frame and with the step of tuned NUTS."""
    return [_hmcecs(job, subsample) for subsample in _SUBSAMPLES]
