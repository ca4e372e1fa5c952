"""What is read of JAX's internals, whose names and layouts change between its versions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special

from pdjax.tracing import widen
from pdjax.tracing.calls import explain
from pdjax.tracing.graph import Graph, leaf, prune, trace, view
from pdjax.tracing.hoist import hoist
from pdjax.tracing.rerun import apply, is_opened, rerun

X, WEIGHTS = np.float32([0.3, 0.4]), np.float32([2, 3])


def in_a_scan(f, x):
    last, each = lax.scan(lambda s, w: (s * x + f(w * s), s), x, WEIGHTS, reverse=True)
    return last + each[0]


def in_a_while(f, x):
    return lax.while_loop(lambda s: s[0] < 9 * x[0], lambda s: s + 1 + WEIGHTS * x + f(s), x)


def in_a_solve(f, x):
    return lax.custom_linear_solve(lambda v: v / WEIGHTS, x, lambda _, b: b * f(x))


def in_a_rule(f, x):
    own = jax.custom_jvp(f)
    own.defjvps(lambda tangent, value, x: tangent)
    return own(x)


CALLS = {
    "jit": lambda f, x: jax.jit(lambda x: f(x * WEIGHTS))(x),
    "checkpoint": lambda f, x: jax.checkpoint(f)(x),
    "custom_jvp": in_a_rule,
    "cond": lambda f, x: lax.cond(x[0] > 0, f, jnp.exp, x),
    "scan": in_a_scan,
    "while": in_a_while,
    "solve": in_a_solve,
}


@pytest.mark.parametrize("name", CALLS)
def test_a_rule_reaches_inside_each_call_and_loop(name):
    def rule(step, operands):
        if step.primitive.name == "sin":
            return [jnp.cos(*operands)], True
        return None if is_opened(step) else (apply(step, operands), False)

    closed = prune(trace(lambda x: CALLS[name](jnp.sin, x), X))
    (found,), met = jax.jit(lambda x: rerun(closed, [x], rule))(X)
    np.testing.assert_allclose(found, CALLS[name](jnp.cos, X), rtol=1e-5)
    assert met


def test_loops_are_seen_in_the_printed_code():
    def traced(call):
        return hoist(lambda x: x.sum() + call(jnp.sin, lax.stop_gradient(x)).sum(), X)

    scan, loop = traced(in_a_scan), traced(in_a_while)
    assert scan.has_loop and not scan.is_open_ended and loop.is_open_ended


def graph_of(function):
    return Graph(explain).inline(trace(function, X), [leaf(None, X, varies=True)])[0]


@pytest.mark.parametrize(
    "function", [jax.nn.softplus, jax.nn.relu, jax.nn.log1mexp, special.logit, special.log_ndtr]
)
def test_jaxs_own_derivatives_are_known_for_its_own(function):
    assert view(graph_of(function)).op != "output"


@pytest.mark.parametrize(
    "function",
    [
        lambda x: jnp.ldexp(x, 1),
        lambda x: lax.custom_root(lambda y: y - 2 * x, x, lambda f, y: y - f(y), lambda g, y: y),
    ],
    ids=["ldexp", "root"],
)
def test_what_follows_a_primitive_written_in_python_is_widened(function):
    with widen.in_float64():
        found = jax.jit(lambda x: widen.widened(lambda x: function(x) + 1e4 - 1e4, x))(X)
    np.testing.assert_allclose(found, 2 * X, rtol=1e-6)
