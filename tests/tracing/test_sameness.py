"""Random small models that differ in one number never share code, a cache entry or a file."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import pdjax
from pdjax.tracing.compiling import compiled
from pdjax.tracing.hoist import digest, hoist

AT = np.float32(0.5)


def among_many(number):
    """Too long for a printed array to show the one entry that differs."""
    return np.where(np.arange(2000) == 1000, number, 0).astype(np.float32)


def from_key(number):
    key = jax.random.key(int(np.float32(number).view(np.int32)))
    return lambda: jax.random.uniform(key)


def reading(make):
    return lambda number: functools.partial(jnp.sum, make(number))


HOLDERS = {
    "float": reading(float),
    "numpy scalar": reading(np.float32),
    "numpy 0-d": reading(lambda number: np.array(number, np.float32)),
    "numpy": reading(among_many),
    "jax 0-d": reading(jnp.float32),
    "jax": reading(lambda number: jnp.asarray(among_many(number))),
    "key": from_key,
}


def jvp_rule(f):
    outer = jax.custom_jvp(lambda t: jnp.sin(t))
    outer.defjvp(lambda t, dt: (outer(t[0]), dt[0] * f(t[0])))
    return outer


def vjp_rule(f):
    outer = jax.custom_vjp(lambda t: jnp.sin(t))
    outer.defvjp(lambda t: (jnp.sin(t), t), lambda t, back: (back * f(t),))
    return outer


def vmap_rule(f):
    slope = jax.custom_batching.custom_vmap(lambda t: jnp.cos(t))
    slope.def_vmap(lambda size, batched, t: (jax.vmap(f)(t), True))
    return jvp_rule(slope)


def while_loop(f):
    def loop(t):
        return lax.while_loop(lambda s: s[0] < 2, lambda s: (s[0] + 1, f(s[1])), (0, t))[1]

    # Reverse mode cannot pass through the loop, so it sees a constant.
    return lambda t: t * loop(AT)


WRAPPERS = {
    "closure": lambda f: lambda t: jnp.tanh(f(t)),
    "jit": lambda f: jax.jit(lambda t: 2 * f(t)),
    "scan": lambda f: lambda t: lax.scan(lambda s, _: (s + f(t), None), AT, length=2)[0],
    "cond": lambda f: lambda t: lax.cond(t > -9, f, jnp.sin, t),
    "while": while_loop,
    "vmap": lambda f: lambda t: jax.vmap(f)(jnp.stack([t, t / 2])).sum(),
    "checkpoint": jax.checkpoint,
    "jvp rule": jvp_rule,
    "vjp rule": vjp_rule,
}


def model(number, holder, wrappers):
    read = HOLDERS[holder](number)

    def innermost(t):
        return jnp.sin(t * read())

    return functools.reduce(lambda f, name: WRAPPERS[name](f), wrappers, innermost)


def identity(function):
    found = hoist(function, AT)
    return found.program.fingerprint, digest(found.constants)


def derivatives(function, t):
    slope = jax.grad(lambda t: function(t))
    return function(t), slope(t), jax.grad(slope)(t)


def random_case(seed):
    rng = np.random.default_rng(seed)
    wrappers = rng.choice([*WRAPPERS], rng.integers(1, 4)).tolist()
    if "while" in wrappers:  # which would hide a rule inside it from every derivative
        wrappers.sort(key=lambda name: name != "while")
    return [*HOLDERS][seed % len(HOLDERS)], wrappers, np.float32(rng.uniform(0.5, 1))


def seeds(quick, full):
    return [pytest.param(seed, marks=[pytest.mark.slow] * (seed >= quick)) for seed in range(full)]


@pytest.mark.parametrize("seed", seeds(21, 210))
def test_the_last_bit_of_one_number_tells_models_apart(seed):
    holder, wrappers, number = random_case(seed)
    numbers = number, np.nextafter(number, np.float32(2)), number
    one, other, again = (identity(model(x, holder, wrappers)) for x in numbers)
    assert one != other and one == again, (holder, wrappers)


@pytest.mark.parametrize("seed", seeds(7, 70))
def test_cached_programs_give_each_model_its_own_derivatives(seed):
    holder, wrappers, number = random_case(seed)
    for function in (model(x, holder, wrappers) for x in (number, 2 * number)):
        args = hoist(function, AT), AT
        found = compiled(derivatives, (), *args, fuse=False)(*args)
        right = jax.jit(functools.partial(derivatives, function))(AT)
        np.testing.assert_allclose(found, right, rtol=1e-4, atol=1e-5, err_msg=str(wrappers))


@pytest.mark.parametrize("holder", ["float", "numpy", "jax 0-d", "key"])
@pytest.mark.parametrize(
    "wrappers",
    [
        ["jvp rule"] * 2,
        ["jit", "vjp rule", "scan", "vjp rule"],
        ["vjp rule", "jvp rule", "jvp rule"],
    ],
    ids=" in ".join,
)
def test_numbers_that_only_a_higher_derivative_reads(holder, wrappers):
    assert identity(model(1, holder, wrappers)) != identity(model(2, holder, wrappers))


def test_numbers_that_only_a_batching_rule_reads():
    assert identity(vmap_rule(lambda t: 2 * t)) != identity(vmap_rule(lambda t: 3 * t))


def test_where_a_rule_stops_the_gradient():
    def stopping(first):
        def slope(t):
            a, b = jnp.sin(t), jnp.exp(t)
            return lax.stop_gradient(a) * b if first else a * lax.stop_gradient(b)

        return jvp_rule(slope)

    assert identity(stopping(True)) != identity(stopping(False))


def test_a_tracer_that_only_a_rule_holds():
    shared = jax.jit(lambda function: jax.grad(function)(AT))
    for number in 2.0, 3.0:
        assert jax.jit(lambda x: shared(hoist(jvp_rule(lambda t: x), AT)))(number) == number


def test_numbers_inside_a_root():
    def root(y):
        return lambda t: lax.custom_root(
            lambda x: x * y.sum() - t, AT, lambda f, x: x - f(x) / y.sum(), lambda g, v: v / g(1.0)
        )

    assert identity(root(among_many(1))) != identity(root(among_many(2)))


def test_jaxs_own_functions_still_share_code():
    def function(y):
        return lambda t: jnp.interp(t, y, y) + jax.nn.logsumexp(t * y) + jax.nn.relu(t)

    assert identity(function(jnp.arange(3.0)))[0] == identity(function(jnp.arange(1.0, 4)))[0]


def drifted(level, wrappers):
    """E X₁ for dX = (level - X)dt + dB from 0, which is level·(1 - 1/e)."""
    inner = functools.reduce(lambda f, wrap: wrap(f), wrappers, lambda x: level - x)
    result = pdjax.cis(inner, lambda x: 1.0, 0.0, 1.0, key=jax.random.key(0), particles=4000)
    return result.expectation(lambda x: x)


def once(f):
    return lambda x: lax.scan(lambda s, _: (f(s), None), x, length=1)[0]


def either(f):
    return lambda x: lax.cond(x > 0, f, f, x)


@pytest.mark.parametrize(
    "wrappers",
    [
        [jax.jit, jax.jit],
        pytest.param([jax.jit, once, jax.jit], marks=pytest.mark.slow),
        pytest.param([jax.jit, either, jax.checkpoint], marks=pytest.mark.slow),
    ],
)
def test_each_diffusion_keeps_its_own_numbers(wrappers):
    for level in 0, 3:
        value, error = drifted(jnp.float32(level), wrappers)
        assert abs(value - level * (1 - np.exp(-1))) < 4 * error


@pytest.mark.slow
@pytest.mark.parametrize("wrappers", [[jax.jit, jax.jit], [jax.jit, once, jax.checkpoint]])
def test_tracers_held_by_nested_jits(wrappers):
    for transform in jax.jit, lambda f: lambda x: jax.tree.map(jnp.sum, jax.vmap(f)(x[None])):
        for level in jnp.float32(0), jnp.float32(3):
            value, error = transform(lambda x: drifted(x, wrappers))(level)
            assert abs(value - level * (1 - np.exp(-1))) < 4 * error
    plain, wrapped = (jax.grad(lambda x, w=w: drifted(x, w).value)(3.0) for w in ([], wrappers))
    np.testing.assert_allclose(wrapped, plain, rtol=1e-3)
