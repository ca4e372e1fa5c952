"""The paper's example: y ~ 0.95 N(0, 10²) + 0.05 N(x, 1), with x = 4 and the prior N(0, 4)."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import expit

import pdjax

PRIOR_VARIANCE = 4.0
# SCALE as the paper has it: Brownian motion in x itself, with weights that may turn negative.
PLAIN_SCALE = {"operator": "killed", "proposal": "brownian", "weights": "signed", "whiten": False}


def simulate(rows: int, data_set: int) -> np.ndarray:
    """Data set number `data_set` of this size. The two numbers are its seed."""
    random = np.random.default_rng([rows, data_set])
    noise = random.standard_normal(rows)
    return np.where(random.random(rows) < 0.05, 4 + noise, 10 * noise)


def log_prior(x: jax.Array) -> jax.Array:
    return -(x**2) / (2 * PRIOR_VARIANCE)


def log_likelihood(x: jax.Array, y: jax.Array) -> jax.Array:
    return jnp.logaddexp(np.log(0.095) - y**2 / 200, np.log(0.05) - (x - y) ** 2 / 2)


def model(y: np.ndarray) -> pdjax.Model:
    return pdjax.Model(log_prior, log_likelihood, y)


def peak_odds(y: np.ndarray) -> np.ndarray:
    """The log-odds a that y is signal, if x = y. Its log-likelihood is softplus(a - (x-y)²/2)."""
    return np.log(0.05 / 0.095) + y**2 / 200


@functools.cache
def _suprema() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    odds, gap = peak_odds(np.linspace(0, 80, 801)), np.linspace(0, 12, 2401)
    signal = expit(odds[:, None] - gap**2 / 2)
    slope, bend = gap * signal, np.abs(signal * (gap**2 * (1 - signal) - 1))
    # The margin covers the spacing of both grids.
    return odds, 1.001 * slope.max(axis=1), 1.001 * bend.max(axis=1)


def row_bounds(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each row, the suprema over x of |gᵢ| and of |gᵢ′|: cᵢ and Cᵢ."""
    odds, *suprema = _suprema()
    slope, bend = (np.interp(peak_odds(y), odds, values, right=np.nan) for values in suprema)
    return slope, bend
