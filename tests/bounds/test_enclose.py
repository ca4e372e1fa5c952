"""The contract of `enclose`: exact cases, edges, refusals, and use under transformations."""

import functools
import math
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, nn
from jax.scipy import special, stats

from benchmarks.soundness.uncompiled import run
from pdjax.bounds import Uncertifiable, enclose, mend, register_rule, registry
from pdjax.bounds.interpreter import interpret
from pdjax.bounds.values import Bound

close = functools.partial(pytest.approx, rel=1e-4)


def on(function, center, radius):
    """The enclosure of a function of one number."""
    return run(lambda: enclose(lambda z: function(z[0]), jnp.array([center], float), radius))


def test_an_affine_map_loses_nothing_beside_a_nonlinear_one():
    def function(z):
        x = jnp.concatenate([jnp.array([[3.0, 1.0], [0.0, 3.0]]) @ z, jnp.exp(z)])
        return (2 * x[0] + 2 * x[1]) / 2 + 1

    ball = run(lambda: enclose(function, jnp.ones(2), 2.0))
    assert ball[:5] == close((-2, 18, 5, 0, 0))
    segment = run(lambda: enclose(function, jnp.ones(2), jnp.array([2.0, 0.0])))
    assert segment[:5] == close((2, 14, 5, 0, 0))


@pytest.mark.parametrize(
    "function",
    [
        nn.softplus,
        lambda x: jnp.log(1 + jnp.exp(x)),
        lambda x: -jnp.log(nn.sigmoid(x)),
        lambda x: -jnp.log(1 - jnp.exp(x) / (jnp.exp(x) + 1)),
        lambda x: jnp.maximum(x, 0) + jnp.log1p(jnp.exp(-abs(x))),
    ],
)
def test_each_spelling_of_softplus_gets_its_true_suprema(function):
    assert on(function, 0, 8)[2:5] == close((1 / (1 + math.exp(-8)), 1 / 4, 3**0.5 / 18))


def test_a_scale_that_is_an_exponential_loses_nothing():
    assert on(lambda x: jnp.log(3 * jnp.exp(x)), 0, 5)[2:5] == close((1, 0, 0))
    assert on(lambda x: 1 / jnp.exp(x), 0, 5)[2:5] == close([math.exp(5)] * 3)
    assert on(lambda x: (x - 1) * (x - 1), 0, 2)[:5] == close((0, 9, 6, 2, 0))


def test_a_kink_counts_only_inside_the_region():
    def function(x):
        return x * x / 2 + 3 * abs(x)

    across, beside = on(function, 0.5, 1), on(function, 2, 1)
    assert across[3:] == close((np.inf, np.inf, 6, 1, False))
    assert beside[3:] == close((1, 0, 0, 1, False))


def test_the_edge_of_a_support_is_a_switch_with_a_bounded_gradient():
    def function(x):
        return jnp.where(x > 0, -x * x / 2, -jnp.inf)

    across = on(function, 0.5, 1)
    assert across.switches and across.lower == -np.inf and across.first == close(1.5)
    assert on(function, 2, 1)[3:] == close((1, 0, 0, 1, False))
    assert on(lambda x: jnp.where(x < 0, x - 1e-3, x), 0, 1).switches


@pytest.mark.parametrize(
    "function, center, radius",
    [
        (lambda x: jnp.log(1 + jnp.exp(x)), 1000, 1),
        (lambda x: jnp.log(jnp.exp(x)), -1000, 1),
        (lambda x: jnp.log(1 - nn.sigmoid(x)), 50, 1),
        (lambda x: 0 * jnp.exp(x), 1000, 1),
        (lambda x: jnp.tanh(jnp.exp(x) - jnp.exp(2 * x)), 1000, 1),
        (lambda x: jnp.maximum(jnp.log(x), 5), 0, 1),
        (jnp.log, 1, 1),
        (jnp.log, -3, 1),
        (jnp.sqrt, 1, 1),
        (lambda x: x**1.5, -3, 1),
        (lambda x: 1 / x, 0.5, 1),
        (special.gammaln, -1.5, 1),
        (jnp.sin, np.nan, 1),
        (jnp.sin, 0, np.inf),
    ],
)
def test_overflow_and_the_edge_of_a_domain_give_infinite_bounds(
    precision, function, center, radius
):
    assert on(function, center, radius)[:7] == (-np.inf, *[np.inf] * 6)


@pytest.mark.parametrize("reduce", [jnp.max, lambda x: -jnp.min(-x)])
def test_one_pole_among_thousands_of_terms_is_not_lost_in_compiling(reduce):
    shifts = np.where(np.arange(5000) == 3, 1.5, 0.4)
    found = jax.jit(lambda c: enclose(lambda z: reduce(jnp.tan(z + c)), jnp.zeros(1), 0.1))(shifts)
    assert found.upper == found.first == np.inf


def test_nor_is_an_unknown_end_that_a_rule_took_the_maximum_of():
    def total(ends):
        terms = Bound(jnp.minimum(ends, 0), jnp.maximum(ends, 2))
        return interpret(jax.make_jaxpr(jnp.sum)(ends), [terms])[0].upper

    assert np.isnan(jax.jit(total)(np.where(np.arange(20_000) == 3, np.nan, 1)))


def test_extreme_scales_neither_vanish_nor_overflow():
    tiny = run(lambda: enclose(lambda z: 1e-30 * z.sum(), jnp.zeros(2), 1.0))
    assert 2**0.5 * 1e-30 <= tiny.first < 3e-30
    assert on(lambda x: jnp.log(1e18 * (x + 2)), 0, 1)[2:5] == close((1, 1, 2))
    assert np.isfinite(on(nn.softplus, 1000, 1)[:7]).all()


def impostor_with_rule():
    @jax.custom_jvp
    @functools.wraps(jnp.logaddexp)
    def logaddexp(x, y):
        return jnp.logaddexp(x, y)

    logaddexp.defjvp(functools.wraps(nn.softplus)(lambda p, t: (logaddexp(*p), 2 * t[0])))
    return lambda x: logaddexp(x, 0.0)


def relu_with_another_rule():
    relu = jax.custom_jvp(nn.relu.fun)
    relu.defjvps(lambda tangent, _, x: 2 * tangent)
    return relu


def wrong_shift(x):
    shift = lax.stop_gradient(jnp.max(x * jnp.ones(3)))
    return jnp.log(jnp.exp(x * jnp.ones(3) - shift).sum()) + 2 * shift


@pytest.mark.parametrize(
    "function, operation",
    [
        (impostor_with_rule(), "custom_jvp"),
        (relu_with_another_rule(), "custom_jvp"),
        (wrong_shift, "stop_gradient"),
        (lambda x: jnp.where(x > 0, x, lax.stop_gradient(x)), "stop_gradient"),
        (lambda x: jnp.arange(3.0)[x.astype(int)], "dynamic_slice"),
        (lambda x: x.astype(jnp.bfloat16), "conversion to bfloat16"),
        (lambda x: jnp.linalg.cholesky(x * jnp.eye(6)), "cholesky"),
    ],
)
def test_what_cannot_be_proved_is_refused_by_name(function, operation):
    with pytest.raises(Uncertifiable, match=operation) as caught:
        on(function, 1, 0.5)
    assert pickle.loads(pickle.dumps(caught.value)).operation == operation


def test_a_rule_of_jax_that_calls_the_user_is_not_trusted():
    def root(x):
        return lax.custom_root(lambda y: y - x, 0.0, lambda f, y: y - f(y), lambda g, y: 2 * y)

    with pytest.raises(Uncertifiable):
        on(root, 1, 0.5)


def test_a_namesake_is_bounded_by_its_own_body():
    impostor = jax.jit(functools.wraps(nn.softplus)(lambda x: 5 * x**2))
    assert on(impostor, 0, 1).second == close(10)


def test_constants_and_dead_code_need_no_rule():
    def function(x):
        jnp.sort(x * jnp.ones(2))
        total, _ = lax.scan(lambda c, y: (c + x * y, jnp.sort(c * jnp.ones(2))), x, np.ones(2))
        return total * jnp.sort(lax.stop_gradient(jnp.array([4.0, 2.0])))[0]

    assert on(function, 0, 1)[:5] == close((-6, 6, 6, 0, 0))
    assert on(lambda x: jnp.ones(()), 0, 1) == (1, 1, 0, 0, 0, 0, 0, False)


def test_a_scan_stays_a_scan_and_an_unrolled_loop_does_not_recurse():
    def size(length):
        def function(z):
            return lax.fori_loop(0, length, lambda _, x: jnp.sin(x) * z[0], 1.0)

        return len(str(jax.make_jaxpr(lambda: enclose(function, jnp.zeros(1), 1.0))()).splitlines())

    assert size(3) == size(3000)
    assert on(lambda x: functools.reduce(lambda y, _: -y, range(1200), x), 0, 1).first == close(1)


def test_it_runs_under_jit_vmap_and_loops():
    def third(row, radius):
        return enclose(lambda z, x: stats.norm.logcdf(x @ z), jnp.zeros(2), radius, row).third

    def grow(row):
        return lax.while_loop(lambda r: third(row, r) < 0.29, lambda r: 2 * r, 0.125)

    # The third derivative of log(cdf) is 0.2180 at 0, 0.2711 at 0.5, and 0.2957 at 1.
    assert jax.jit(jax.vmap(grow))(jnp.array([[0.6, 0.8], [0, 1]])).tolist() == [1, 1]


def test_bad_arguments_are_refused():
    with pytest.raises(ValueError, match=r"shapes are \(2,\) and \(3,\)"):
        enclose(jnp.sum, jnp.zeros(2), jnp.ones(3))
    with pytest.raises(TypeError, match="one array"):
        enclose(lambda z: (z, z), jnp.zeros(2), 1.0)


def test_a_rule_can_be_added_but_not_replaced():
    cube = jax.extend.core.Primitive("third_power")
    cube.def_abstract_eval(lambda x: x)
    with pytest.raises(Uncertifiable, match="third_power"):
        on(cube.bind, 2, 1)

    def table(lower, upper):
        far = jnp.maximum(-lower, upper)
        return lower**3, upper**3, 3 * far**2, 6 * far, 6.0

    register_rule(cube, table)
    try:
        assert on(lambda x: cube.bind(2 * x), 1, 0.5)[:5] == close((1, 27, 54, 72, 48))
        with pytest.raises(ValueError, match="already has a rule"):
            register_rule(lax.exp_p, table)
    finally:
        del registry.ELEMENTWISE["third_power"]


@pytest.mark.parametrize("ramp", [nn.relu, lambda x: jnp.clip(x, 0)])
def test_mend_gives_a_hand_written_softplus_its_derivatives_at_zero(ramp):
    def function(x, y):
        return ramp(x) - y * x + jnp.log1p(jnp.exp(-abs(x))) + nn.softplus(x)

    assert run(jax.grad(function), 0.0, 0.25) != close(0.75)
    assert run(jax.grad(mend(function)), 0.0, 0.25) == close(0.75)
    assert run(jax.hessian(mend(function)), 0.0, 0.25) == close(0.5)
    assert run(mend(function), 1.5, 0.25) == close(run(function, 1.5, 0.25))


def test_mend_keeps_the_digits_of_a_complement():
    def function(x):
        return jnp.log(1 - 1 / (1 + jnp.exp(-x))) + jnp.log1p(-special.ndtr(x / 3))

    exact = -1 - math.exp(-12.5) / math.sqrt(math.tau) / (math.erfc(5 / 2**0.5) / 2) / 3
    assert run(jax.grad(function), 15.0) != close(exact)
    assert run(jax.grad(mend(function)), 15.0) == close(exact)
