"""Small skewed models whose data are a few coin flips, so that data sets repeat."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

import pdjax


@dataclasses.dataclass(frozen=True)
class Problem:
    """A model in JAX for the samplers, and again in NumPy for the simulation."""

    x: np.ndarray
    log_prior: Callable[[Any], Any]
    log_likelihood: Callable[[Any, Any], Any]
    draw_prior: Callable[[np.random.Generator, int], np.ndarray]  # shape (count, d)
    chance: Callable[[np.ndarray], np.ndarray]  # of a 1, shape (count, rows)
    prior_score: Callable[[np.ndarray], np.ndarray]  # the log prior, shape (count,)
    init: np.ndarray
    constraints: Any = None

    def simulate(self, rng: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Parameters from the prior, and a data set from each."""
        theta = self.draw_prior(rng, count)
        return theta, rng.uniform(size=(count, len(self.x))) < self.chance(theta)

    def model(self, y: np.ndarray) -> pdjax.Model:
        return pdjax.Model(self.log_prior, self.log_likelihood, {"x": self.x, "y": 1.0 * y})

    def quantities(self, theta: np.ndarray, y: np.ndarray) -> np.ndarray:
        """What is ranked: each parameter, and the log-density, which sees a wrong spread."""
        chance = self.chance(theta)
        with np.errstate(divide="ignore"):
            fit = np.log(np.where(y, chance, 1 - chance)).sum(axis=1)
        return np.column_stack([theta, self.prior_score(theta) + fit])


def _logistic(theta: jax.Array, row: Any) -> jax.Array:
    eta = row["x"] @ theta
    return row["y"] * eta - jax.nn.softplus(eta)


def _failed_by(rate: jax.Array, row: Any) -> jax.Array:
    hazard = row["x"] * rate[0]
    return row["y"] * jnp.log(-jnp.expm1(-hazard)) - (1 - row["y"]) * hazard


def _grouped(theta: jax.Array, row: Any) -> jax.Array:
    eta = theta[1:][row["x"]] - 1
    return row["y"] * eta - jax.nn.softplus(eta)


def _multilevel(theta: Any, xp: Any = jnp) -> Any:
    log_sd, effects = theta[..., :1], theta[..., 1:]
    each = -((effects / xp.exp(log_sd)) ** 2) / 2 - log_sd
    return each.sum(axis=-1) - 2 * (log_sd[..., 0] - 0.5) ** 2


def _draw_multilevel(rng: np.random.Generator, count: int) -> np.ndarray:
    log_sd = rng.normal(0.5, 0.5, (count, 1))
    return np.hstack([log_sd, np.exp(log_sd) * rng.normal(size=(count, 2))])


_GROUPS = np.array([0, 0, 1])
_DESIGN = np.array([[2.5, 0.5], [-0.5, 2.5], [1.5, 2.0]])
_INSPECTED = np.array([0.15, 0.4, 0.6])

PROBLEMS = {
    # Three points nearly separate, so each posterior is a normal cut off by soft walls.
    "logistic": Problem(
        _DESIGN,
        lambda theta: -jnp.sum(theta**2) / 2,
        _logistic,
        lambda rng, count: rng.normal(size=(count, 2)),
        lambda theta: special.expit(theta @ _DESIGN.T),
        lambda theta: -np.sum(theta**2, axis=1) / 2,
        np.zeros(2),
    ),
    # Exponential lifetimes, each inspected once, with a Gamma(2, 1) prior on their rate.
    "lifetimes": Problem(
        _INSPECTED,
        lambda rate: jnp.sum(jnp.log(rate) - rate),
        _failed_by,
        lambda rng, count: rng.gamma(2, size=(count, 1)),
        lambda rate: -np.expm1(-rate * _INSPECTED),
        lambda rate: (np.log(rate) - rate)[:, 0],
        np.ones(1),
        pdjax.positive,
    ),
    # Two centred group effects under an unknown sd, which makes a funnel.
    "groups": Problem(
        _GROUPS,
        _multilevel,
        _grouped,
        _draw_multilevel,
        lambda theta: special.expit(theta[:, 1:][:, _GROUPS] - 1),
        lambda theta: _multilevel(theta, np),
        np.zeros(3),
    ),
}
