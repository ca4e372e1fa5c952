"""Speed-up Zig-Zag, on tails that ordinary Zig-Zag seldom reaches."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from arviz_stats.base import array_stats
from scipy import integrate, stats

import pdjax
from tests.mcmc.test_exactness import slow

KEY = jax.random.key(0)


@pytest.mark.parametrize("degrees, size", [(1, 1), slow(3, 1), slow(1, 5), slow(3, 5)])
def test_the_tails_of_students_t_have_their_chances(degrees, size):
    def log_density(x):
        return -(degrees + size) / 2 * jnp.log1p(x @ x / degrees)

    draws = 10_000 if size == 1 else 40_000  # a far tail is left more slowly in more dimensions
    result = pdjax.sample(log_density, np.ones(size), key=KEY, method="speedup", draws=draws)
    assert result.diagnostics.certified and result.diagnostics.bound == "certified"
    shares = np.array([0.5, 0.1, 0.01, 0.001])
    beyond = np.abs(result.draws[..., 0]) > stats.t.isf(shares / 2, degrees)[:, None, None]
    errors = array_stats.mcse(beyond.astype(float), method="mean")
    assert np.all(np.abs(beyond.mean(axis=(1, 2)) - shares) < 4 * errors)
    assert errors[2] < shares[2] / 4  # or the check above would say little of the outer 1%


def test_the_flow_solves_its_equation_from_far_out():
    position, unit = np.array([1e4, 1e4 + 2]), -np.ones(2) / np.sqrt(2)
    solved = integrate.solve_ivp(
        lambda t, z: np.sqrt(1 + z @ z) * unit, (0, 12), position, rtol=1e-11, atol=1e-11
    ).y[:, -1]
    start = jnp.asarray(position), jnp.asarray(unit * np.sqrt(1 + position @ position))
    moved, velocity = pdjax.mcmc.speedup().flow(*start, 12.0)
    np.testing.assert_allclose(moved, solved, rtol=2e-3, atol=0.01)
    np.testing.assert_allclose(velocity, unit * np.sqrt(1 + solved @ solved), rtol=2e-3)


@pytest.mark.slow
def test_a_trip_from_very_far_takes_few_steps():
    options = {"method": "speedup", "chains": 1, "chain_inits": [1e9], "warmup": 0, "draws": 19}
    result = pdjax.sample(lambda x: -jnp.log1p(x**2), 0.0, key=KEY, spacing=2, **options)
    assert abs(result.draws[0, -1]) < 1e3 and result.diagnostics.proposals < 1000
