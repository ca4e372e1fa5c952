"""A Python loop over many leaves gives the same density, in about the code of one array."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import special, stats

from pdjax.targets.posterior import prepare
from pdjax.tracing.repeats import batched

TABLE = jnp.arange(5.0)


def own_rule(factor):
    function = jax.custom_jvp(jnp.sin)
    function.defjvps(lambda tangent, value, x: factor * tangent)
    return function


TERMS = [
    lambda k, x, y: x - jnp.exp(x),
    lambda k, x, y: stats.gamma.logpdf(jnp.exp(x), 2 + k / 7),
    lambda k, x, y: stats.norm.logpdf(x, 0.3 * y, 1 + k % 3),
    lambda k, x, y: special.log_ndtr(x) + jax.nn.softplus(k * y) + jax.nn.relu(x),
    lambda k, x, y: x ** (2 + k % 2) * TABLE[k % 5],
    lambda k, x, y: jnp.sum((TABLE - x) ** 2) - jnp.where(x > y, x, 2.0),
    lambda k, x, y: jax.lax.cond(x > 0, jnp.sqrt, jnp.cos, x),
    lambda k, x, y: own_rule(k)(x) + x * jax.lax.stop_gradient(y),
]


@pytest.mark.parametrize("seed", range(len(TERMS)))
def test_values_and_gradients_are_kept(seed):
    rng = np.random.default_rng(seed)
    kinds = rng.choice([seed, rng.integers(len(TERMS))], 24, p=[0.6, 0.4])
    others, signs = rng.integers(24, size=24), rng.integers(2, size=24)

    def function(free):
        leaves, total = [part[0] for part in jnp.split(free, 24)], 0.0
        for k, kind in enumerate(kinds):
            term = TERMS[kind](k, leaves[k], leaves[others[k]])
            total = total + term if signs[k] else total - term
            if k == 11:
                middle = total
        return total + middle / 2

    free = rng.normal(size=24).astype(np.float32)
    found, wanted = (jax.jit(jax.value_and_grad(f))(free) for f in (batched(function), function))
    np.testing.assert_allclose(np.append(*found), np.append(*wanted), rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("term", TERMS[:3])
def test_the_code_does_not_grow_with_the_leaves(term):
    def length(count):
        def log_density(p):
            return sum(term(k, x, p["top"]) for k, x in enumerate(p["each"].values()))

        init = {"top": 0.0, "each": {f"p{k:03}": 0.0 for k in range(count)}}
        return len(prepare(log_density, init).potential.prior.program.jaxpr.eqns)

    assert length(100) == length(40)
