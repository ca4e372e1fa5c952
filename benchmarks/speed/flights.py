"""The flights regressions as plain JAX functions, which pdjax and NUTS are both given."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats

PRIOR_SD = 2.5


def log_prior(theta: jax.Array) -> jax.Array:
    return stats.norm.logpdf(theta, 0, PRIOR_SD).sum()


def _logistic(theta: jax.Array, row: Any) -> jax.Array:
    eta = row["x"] @ theta
    return row["y"] * eta - jax.nn.softplus(eta)


def _student(theta: jax.Array, row: Any) -> jax.Array:
    return stats.t.logpdf(row["y"], 4, row["x"] @ theta[:-1], jnp.exp(theta[-1]))


def _probit(theta: jax.Array, row: Any) -> jax.Array:
    return stats.norm.logcdf((2 * row["y"] - 1) * (row["x"] @ theta))


def _poisson(theta: jax.Array, row: Any) -> jax.Array:
    eta = row["x"] @ theta
    return row["y"] * eta - jnp.exp(eta)


# Each has its likelihood, its response from the delay in minutes, and its number of parameters.
MODELS: dict[str, tuple[Callable[..., jax.Array], Callable[[np.ndarray], np.ndarray], int]] = {
    "flights-7": (_logistic, lambda delay: delay > 15, 7),
    "flights-22": (_logistic, lambda delay: delay > 15, 22),
    "flights-t": (_student, lambda delay: delay / 30, 8),
    "flights-probit": (_probit, lambda delay: delay > 15, 7),
    "flights-poisson": (_poisson, lambda delay: np.maximum(delay, 0) // 15, 7),
}


def log_density(name: str, theta: jax.Array, data: Any, axis: int = 0) -> jax.Array:
    """The log posterior, from data whose rows lie along `axis`."""
    return log_prior(theta) + jax.vmap(MODELS[name][0], (None, axis))(theta, data).sum()
