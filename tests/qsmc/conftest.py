import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import pdjax


@pytest.fixture(scope="session")
def skewed():
    """A logistic regression with 3 successes in 30 rows, and its moments by quadrature."""
    x = np.column_stack([np.ones(30), np.random.default_rng(1).normal(size=30)])
    y = np.isin(np.arange(30), np.argsort(x[:, 1])[[12, 24, 28]]).astype(float)

    def log_likelihood(theta, row):
        eta = row["x"] @ theta
        return row["y"] * eta - jax.nn.softplus(eta)

    def killing_rate(theta):
        """Δπ/2π in the model's own coordinates."""
        chance = special.expit(x @ theta)
        gradient = x.T @ (y - chance) - theta / 4
        return (gradient @ gradient - chance * (1 - chance) @ np.sum(x**2, 1) - 2 / 4) / 2

    grid = np.stack(np.meshgrid(np.linspace(-10, 2, 241), np.linspace(-5, 7, 241)), -1)
    grid = grid.reshape(-1, 2)
    eta = grid @ x.T
    log_density = np.sum(y * eta - np.logaddexp(0, eta), 1) - np.sum(grid**2, 1) / 8
    mass = special.softmax(log_density)
    mean = mass @ grid

    def errors(result):
        """How far the first two moments are from quadrature, in standard errors."""
        found = result.expectation(lambda theta: jnp.stack([theta, (theta - mean) ** 2]))
        return np.abs(found.value - [mean, mass @ (grid - mean) ** 2]) / found.standard_error

    return types.SimpleNamespace(
        model=pdjax.Model(lambda theta: -jnp.sum(theta**2) / 8, log_likelihood, {"x": x, "y": y}),
        mean=mean,
        mode=grid[mass.argmax()],
        errors=errors,
        killing_rate=killing_rate,
        draw=lambda count: grid[np.random.default_rng(0).choice(len(grid), count, p=mass)],
    )
