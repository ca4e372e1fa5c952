"""A segment's bound against the rate at many points on it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from pdjax.geometry.preconditioner import Preconditioner
from pdjax.mcmc import family
from pdjax.mcmc.dynamics import join, move, signed_rates
from pdjax.mcmc.rate_bounds.segment import SegmentBound
from pdjax.mcmc.sampler import Sampler
from pdjax.subsampling.gradient import Gradient
from pdjax.targets.posterior import prepare


def log_density(x):
    # A wave that fits between two nodes, and a kink that only some segments meet.
    return x[1] - jnp.exp(x[1]) - x[0] ** 2 / 2 + jnp.sin(12 * x[0]) / 4 - 2 * jnp.abs(x[1] - 1)


@pytest.mark.parametrize("method", ["bps", "zigzag", "boomerang"])
def test_the_bound_covers_the_rate_between_its_nodes(method):
    dynamics, shares = family.resolve(method), np.linspace(0, 1, 301)
    gradient = Gradient(
        prepare(log_density, np.zeros(2)).potential, Preconditioner(np.zeros(2), np.eye(2))
    )

    sampler = Sampler(gradient, dynamics, SegmentBound())

    def one(key, position, horizon):
        state = position, dynamics.velocity(key, position)

        def rate(time):
            here, moving = move(dynamics, *state, time)
            return join(signed_rates(dynamics, here, moving, -jax.grad(log_density)(here)))

        return sampler.bound.piece(sampler, state, horizon), jax.vmap(rate)(shares * horizon)

    rng, keys = np.random.default_rng(0), jax.random.split(jax.random.key(0), 2000)
    starts, horizons = rng.normal(size=(2000, 2)), 10 ** rng.uniform(-2, 0, 2000)
    piece, rates = jax.jit(jax.vmap(one))(keys, starts, horizons)
    bound = piece.first[:, None] + shares * (piece.last - piece.first)[:, None]
    assert np.isfinite(bound).all() and np.all(bound >= rates)
    # The nodes alone would not have been enough.
    over_chord = np.asarray(rates - rates[:, :1] - shares * (rates[:, -1:] - rates[:, :1]))
    assert np.any(over_chord.max(axis=1) > over_chord[:, ::100].max(axis=1) + 1)
