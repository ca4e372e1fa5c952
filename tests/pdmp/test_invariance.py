"""`check_dynamics` passes the built-in dynamics, and fails the usual mistakes."""

import jax
import jax.numpy as jnp
import pytest

import pdjax
from pdjax import mcmc

KEY = jax.random.key(0)
slow = pytest.mark.slow


def hemisphere(key, position, velocity, gradient):
    fresh = jax.random.normal(key, velocity.shape)
    return jnp.where(fresh @ gradient < 0, fresh, -fresh)


def speedy():
    return mcmc.variable_speed(lambda z: 0.5 * jnp.tanh(z[0]))


@pytest.mark.parametrize(
    "method",
    [
        pytest.param("boomerang", marks=slow),
        *(pytest.param(name, marks=slow) for name in ["zigzag", "bps", "reflection", "resample"]),
        pytest.param(mcmc.forward_event_chain(velocities="sphere", renewal=0.3), marks=slow),
        pytest.param(
            mcmc.zigzag(directions=[[1, 0, 0], [1, 1, 0], [0, 1, 2], [0, 0, 1]]), marks=slow
        ),
        pytest.param(speedy(), marks=slow),
    ],
)
def test_right_dynamics_pass(method):
    assert mcmc.check_dynamics(method, key=KEY) < 5


@pytest.mark.parametrize(
    ("method", "part"),
    [
        (mcmc.bouncy_particle()._replace(jump=hemisphere), "jump"),
        pytest.param(mcmc.boomerang()._replace(force=None), "jump", marks=slow),
        pytest.param(speedy()._replace(force=None), "jump", marks=slow),
        pytest.param(
            mcmc.bouncy_particle()._replace(signed_rate=lambda v, u: 1.1 * v @ u),
            "jump",
            marks=slow,
        ),
        pytest.param(
            mcmc.bouncy_particle()._replace(refresh=lambda key, z, v: 0.9 * v),
            "refresh",
            marks=slow,
        ),
    ],
)
def test_wrong_dynamics_fail(method, part):
    with pytest.raises(pdjax.SamplingError, match=f"{part}.*not invariant"):
        mcmc.check_dynamics(method, key=KEY)
