"""pdmp-jax on the posteriordb models, whitened by the moments that NUTS found."""

import collections
import functools
import importlib
import importlib.util
import sys
from typing import Any

import jax
import numpy as np
import pdmp_jax

from benchmarks.speed.worker import Job, time_blocks

_EVENTS = 400
_GRID = 5  # half the default, which whitening makes ample
_REFRESH_RATES = {"ZigZag": [0.0], "BouncyParticle": [0.1, 0.4], "Boomerang": [0.1, 0.4]}


def _small_models() -> Any:
    """The same models as the other samplers get, although pdjax does not import on this JAX.

    They need only its constraints, and a `Model` to hold three things. So nothing else is imported.
    """
    package = importlib.util.module_from_spec(importlib.util.find_spec("pdjax"))
    sys.modules["pdjax"] = package
    module = vars(importlib.import_module("pdjax.targets.constraints"))
    vars(package).update({key: module[key] for key in module if not key.startswith("_")})
    package.Model = collections.namedtuple("Model", "log_prior log_likelihood data")
    return importlib.import_module("benchmarks.speed.small")


def warm(job: Job) -> list[dict[str, Any]]:
    """One run for each sampler and refreshment rate, with one draw for each event."""
    log_density, _, report = _small_models().flat(job)
    frame = dict(np.load(job.cached("frame")))
    centre, root, size = frame["centre"], frame["root"], len(frame["centre"])
    gradient = jax.jit(jax.grad(lambda z: -log_density(centre + root @ z)))

    # The library would otherwise compile anew at each call.
    @functools.partial(jax.jit, static_argnums=0)
    def block(name: str, rate: float, state: Any, number: int) -> tuple[Any, jax.Array]:
        sampler = getattr(pdmp_jax, name)(size, gradient, grid_size=_GRID, refresh_rate=rate)
        path = sampler.sample_skeleton(_EVENTS, *state, number, verbose=False)
        draws = sampler.sample_from_skeleton(_EVENTS, path)
        return (path.x[-1], path.v[-1]), centre + draws @ root.T

    runs, start = [], (np.full(size, 0.1), np.ones(size))
    for name, rates in _REFRESH_RATES.items():
        for rate in rates:
            run = time_blocks(functools.partial(block, name, rate), start, job.seconds)
            runs.append(run | {"draws": report(run["draws"]), "settings": f"{name}, rate {rate}"})
    return runs
