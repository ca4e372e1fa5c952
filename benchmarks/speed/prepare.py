"""What is worked out once for each flights model, with no help from pdjax's samplers."""

import functools
import json
import pathlib
from typing import Any

import jax
import numpy as np
from scipy import optimize, special, stats

from benchmarks.speed import flights, nuts
from benchmarks.speed.worker import Job
from pdjax import datasets

_TOY_STRIDE = 30
_POINTS = 2048
_REFERENCES = pathlib.Path(__file__).resolve().parents[1] / "reference"


def _laplace(log_density: Any, data: Any, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The mode, and a Cholesky factor of the covariance there."""
    value_and_grad = jax.jit(jax.value_and_grad(lambda *args: -log_density(*args)))
    hessian = jax.jit(jax.hessian(lambda *args: -log_density(*args)))
    found = optimize.minimize(
        value_and_grad, np.zeros(size), (data,), "trust-exact", True, hessian, tol=1e-3
    )
    root = np.linalg.cholesky(np.linalg.inv(found.hess))
    if not np.linalg.norm(found.jac @ root) < 1e-2:
        raise RuntimeError(f"The mode was not found: {found.message}")
    return found.x, root


def importance_moments(log_density: Any, data: Any, mode: np.ndarray, root: np.ndarray) -> Any:
    """Means and sds by importance sampling on all rows, from Sobol points with t tails."""
    proposal, evaluate = stats.t(30), jax.jit(log_density)
    points = proposal.ppf(stats.qmc.Sobol(len(mode), seed=0).random(_POINTS))
    thetas = mode + points @ root.T
    values = np.array([float(evaluate(theta, data)) for theta in thetas])
    weights = special.softmax(values - proposal.logpdf(points).sum(axis=1))
    if (size := 1 / (weights @ weights)) < _POINTS / 4:
        raise RuntimeError(f"The reference has only {size:.0f} effective draws.")
    mean = weights @ thetas
    return {"mean": mean, "sd": np.sqrt(weights @ (thetas - mean) ** 2)}


def prepare(job: Job) -> list[dict[str, Any]]:
    """Save the data, the Laplace frame, NUTS's step and the reference moments."""
    _, response, size = flights.MODELS[job.model]
    _, x, delay = datasets.flights_design(carriers=job.model == "flights-22")
    stride = _TOY_STRIDE if job.toy else 1
    data = {"x": x[::stride], "y": response(delay[::stride]).astype(float)}
    np.savez(job.cached("data"), **data)
    log_density, data = functools.partial(flights.log_density, job.model), jax.device_put(data)
    mode, root = _laplace(log_density, data, size)
    np.savez(job.cached("frame"), centre=mode, root=root, step=nuts.best_step(size))
    stored = _REFERENCES / f"{job.model}.json"
    if stored.exists() and not job.toy:
        moments = json.loads(stored.read_text())
    else:
        moments = importance_moments(log_density, data, mode, root)
    np.savez(job.cached("reference"), mean=moments["mean"], sd=moments["sd"])
    return []
