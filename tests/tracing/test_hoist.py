"""A compiled program, and a saved run, belong to every number that the target closes over."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pdjax
from pdjax.tracing.hoist import hoist

NOISE = np.random.default_rng(0).standard_normal(1000).astype(np.float32)


def density(mean):
    y = jnp.asarray(NOISE + mean)
    return jax.jit(lambda t: -jnp.sum((y - t) ** 2) / 2)


def in_a_rule(inner):
    outer = jax.custom_jvp(jnp.square)
    outer.defjvp(lambda t, dt: (t[0] ** 2, dt[0] * inner(t[0])))
    return outer


WRAPPERS = {
    "jit": lambda f: jax.jit(lambda t: 2 * f(t)),
    "scan": lambda f: lambda t: jax.lax.scan(lambda s, _: (s + f(t), None), 0.0, length=2)[0],
    "cond": lambda f: lambda t: jax.lax.cond(t > 0, f, jnp.sin, t),
    "checkpoint": jax.checkpoint,
    "custom_jvp": in_a_rule,
}


@pytest.mark.parametrize("wrapper", WRAPPERS)
def test_shared_code_never_holds_another_targets_numbers(wrapper):
    shared = jax.jit(lambda function: jax.value_and_grad(function)(0.5))
    for mean in (0, 5):
        function = WRAPPERS[wrapper](density(mean))
        found = shared(hoist(function, jnp.float32(0)))
        np.testing.assert_allclose(found, jax.value_and_grad(function)(0.5), rtol=1e-5)


def test_jitted_densities_share_code_but_not_posteriors_or_files(tmp_path):
    programs = {hoist(density(mean), jnp.float32(0)).program for mean in (0, 5)}
    assert len(programs) == 1
    for mean in (0, 5):
        result = pdjax.sample(density(mean), 0.0, key=jax.random.key(0))
        row = result.summary().row("x")
        assert abs(row["mean"] - mean - NOISE.mean()) < 4 * row["mcse"]
    result.save(tmp_path / "run")
    with pytest.raises(ValueError, match="closed over other data"):
        pdjax.load(tmp_path / "run", density(5.0001))
