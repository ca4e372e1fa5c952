"""The second proof for mixtures holds, and is tighter than the first."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, nn
from jax.scipy import special, stats

from benchmarks.soundness import programs
from benchmarks.soundness.uncompiled import run
from pdjax.bounds import enclose


def by_hand(x):
    """Softplus, but autodiff gives it the slope 0 at x = 0."""
    return jnp.maximum(x, 0) + jnp.log1p(jnp.exp(-abs(x)))


def in_a_loop(x):
    return lax.scan(lambda carry, _: (by_hand(carry), None), x, length=1)[0]


def normals(z):
    parts = stats.norm.logpdf(0.7, z[:2] + jnp.array([-1, 1.5]), jnp.exp(z[2:4]))
    return parts + nn.log_sigmoid(jnp.array([1, -1]) * z[4])


MIXTURES = {
    "logaddexp": lambda z: jnp.logaddexp(*normals(z)),
    "logsumexp": lambda z: special.logsumexp(normals(z)),
    "nested": lambda z: jnp.logaddexp(special.logsumexp(normals(z)), -2 - jnp.exp(z[0])),
    "cancelling kinks": lambda z: jnp.logaddexp(20 * by_hand(z[0]) - 13, 0.0),
    "cancelling kinks in a loop": lambda z: jnp.logaddexp(20 * in_a_loop(z[0]) - 13, 0.0),
}


def proofs(function, radius):
    return [
        run(lambda t=thorough: enclose(function, jnp.zeros(5), radius, thorough=t))
        for thorough in (False, True)
    ]


@pytest.mark.parametrize("name", MIXTURES)
def test_the_second_proof_covers_autodiff(name):
    function, radius = MIXTURES[name], 0.05
    draws = np.random.default_rng(0).normal(size=(2, 200, 5)).astype(np.float32)
    points, directions = draws / np.linalg.norm(draws, axis=2, keepdims=True)

    def derivatives(point, direction):
        curve, found = lambda t: function(radius * point + t * direction), []
        for _ in range(3):
            curve = jax.grad(curve)
            found.append(curve(0.0))
        return jnp.array(found)

    largest = np.abs(jax.jit(jax.vmap(derivatives))(points, directions)).max(axis=0)
    plain, thorough = (np.array([b.first, b.second, b.third]) for b in proofs(function, radius))
    assert np.isfinite(plain).all() and (largest <= thorough).all() and (thorough <= plain).all()


@pytest.mark.parametrize("name", ["logaddexp", "logsumexp"])
def test_the_second_proof_is_tighter_on_a_small_ball(name):
    plain, thorough = proofs(MIXTURES[name], 0.05)
    assert thorough.third < 0.75 * plain.third


def test_a_kinked_component_keeps_its_kink():
    plain, thorough = proofs(lambda z: jnp.logaddexp(-abs(z[0]) * jnp.exp(z[1]), z[2] ** 2), 0.1)
    assert thorough.kink == plain.kink > 0 and thorough.third == np.inf


@pytest.mark.parametrize("seed", range(6))
def test_mixtures_of_random_programs_enclose_autodiff(seed):
    rng = np.random.default_rng(seed)
    names = ["exp", "tanh", "sin", "softplus", "multiply", "add", "abs"]
    program = [*programs.draw_program(rng, names), (("logaddexp", "logsumexp")[seed % 2], 1)]
    counts = programs.check(programs.as_function(program), rng)
    # Where a component is 10¹¹, autodiff's higher derivatives are rounding error alone.
    assert counts["failed steady"] == 0, (program, counts)
    assert counts["steady"] > counts["enclosures"] / 3
