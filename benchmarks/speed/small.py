"""The posteriordb models: pdjax's own densities, flattened for the peers."""

import json
import pathlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

import pdjax
from benchmarks.posteriordb import CASES, Case
from benchmarks.speed.worker import Job
from pdjax.targets.constraints import spread


class Flat(NamedTuple):
    """A log-density on unconstrained vectors, and the map from draws to the reference's order."""

    log_density: Callable[[jax.Array], jax.Array]
    start: np.ndarray
    report: Callable[[np.ndarray], np.ndarray]


def case(job: Job) -> Case:
    path = pathlib.Path(job.references) / "posteriordb" / f"{job.model}.json"
    return CASES[job.model](json.loads(path.read_text())["data"])


def flat(job: Job) -> Flat:
    target, init, constraints, report = case(job)
    leaves, structure = jax.tree.flatten(init)
    maps, ends = spread(constraints, init), np.cumsum([np.size(leaf) for leaf in leaves])

    def constrain(free: jax.Array) -> tuple[Any, jax.Array]:
        values, log_jacobian = [], 0.0
        for leaf, onto, end in zip(leaves, maps, ends, strict=True):
            value, term = onto.constrain(free[end - np.size(leaf) : end].reshape(np.shape(leaf)))
            values, log_jacobian = [*values, value], log_jacobian + term
        return structure.unflatten(values), log_jacobian

    def log_density(free: jax.Array) -> jax.Array:
        position, log_jacobian = constrain(free)
        if not isinstance(target, pdjax.Model):
            return target(position) + log_jacobian
        rows = jax.vmap(target.log_likelihood, (None, 0))(position, target.data)
        return target.log_prior(position) + rows.sum() + log_jacobian

    positions = jax.jit(jax.vmap(jax.vmap(lambda free: constrain(free)[0])))
    start = [onto.unconstrain(np.asarray(leaf)) for leaf, onto in zip(leaves, maps, strict=True)]
    return Flat(log_density, np.hstack(start), lambda draws: report(positions(draws)))
