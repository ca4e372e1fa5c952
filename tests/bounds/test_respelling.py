"""`mend` takes logarithms before their arguments underflow. The truth is in closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy
from jax import nn
from jax.scipy import special, stats

import pdjax
from benchmarks.soundness.uncompiled import run
from pdjax.bounds import enclose, mend

FREE = np.array([-1000, -104, -88, -20, 0, 1.5, 20, 80], np.float32)


def numpyro():
    return pytest.importorskip("numpyro.distributions")


def beta(u):
    log_p, log_q = scipy.special.log_expit([u, -u])
    value = -0.9 * log_p + 5 * log_q - scipy.special.betaln(0.1, 6)
    return value, -0.9 * np.exp(log_q) - 5 * np.exp(log_p)


def gamma(u):
    value = -0.99 * u - 2 * np.exp(u) + 0.01 * np.log(2) - scipy.special.gammaln(0.01)
    return value, -0.99 - 2 * np.exp(u)


def by_hand(p):
    return -0.9 * jnp.log(p) + 5 * jnp.log1p(-p) - special.betaln(0.1, 6.0)


def second_of(function, u):
    return function(u * jnp.arange(2.0))[1]


DENSITIES = {
    "by hand": (lambda u: by_hand(1 / (1 + jnp.exp(-u))), beta),
    "indexed": (lambda u: by_hand(second_of(nn.sigmoid, u)), beta),
    "beta": (lambda u: stats.beta.logpdf(nn.sigmoid(u), 0.1, 6), beta),
    "numpyro Beta": (lambda u: numpyro().Beta(0.1, 6.0).log_prob(nn.sigmoid(u)), beta),
    "gamma": (lambda u: stats.gamma.logpdf(jnp.exp(u), 0.01, scale=0.5), gamma),
    "numpyro Gamma": (lambda u: numpyro().Gamma(0.01, 2.0).log_prob(second_of(jnp.exp, u)), gamma),
}


@pytest.mark.parametrize("name", DENSITIES)
def test_a_density_is_right_and_bounded_where_its_argument_underflows(name):
    function, truth = DENSITIES[name]
    found = run(jax.vmap(jax.value_and_grad(mend(function))), FREE)
    np.testing.assert_allclose(found, truth(FREE.astype(float)), rtol=1e-5)
    bounds = run(lambda c: enclose(lambda z: mend(function)(z[0]), c, 950.0), FREE[:1])
    assert not bounds.switches and 0.9 <= bounds.first < 1 and bounds.third < 1e-3


def test_xlogy_keeps_its_value_and_its_derivatives_at_a_factor_of_zero():
    def function(x):
        return special.xlogy(x[0], jnp.exp(x[1])) + special.xlog1py(x[0], -nn.sigmoid(-x[1]))

    value, slope = run(jax.value_and_grad(mend(function)), np.array([0, -500], np.float32))
    assert value == 0 and slope.tolist() == [-1000, 0]
    assert run(mend(function), np.array([0, -np.inf], np.float32)) == 0
    assert run(mend(function), np.array([0, np.nan], np.float32)) == 0


def test_a_factor_of_an_exponential_keeps_its_sign_and_its_zero():
    def function(u, count, exposure):
        return special.xlogy(count, exposure * jnp.exp(u))

    rows = np.array([[2, 0, 2, 2], [3, 0, 0, -1]], np.float32)
    values, slopes = run(jax.vmap(jax.value_and_grad(mend(function)), (None, 0, 0)), -200.0, *rows)
    np.testing.assert_allclose(values, [2 * np.log(3) - 400, 0, -np.inf, np.nan], rtol=1e-6)
    assert slopes[:2].tolist() == [2, 0]


def test_a_guard_against_underflow_is_left_as_it_is():
    def function(u):
        return jnp.where(jnp.exp(u) > 0, 1 / jnp.exp(u), 7.0) + jnp.log(jnp.exp(u))

    assert run(mend(function), -200.0) == -193


@pytest.mark.parametrize("test", [lambda x: x > 0, lambda x: x != 0, lambda x: jnp.less(0, x)])
def test_a_guard_of_the_support_goes_on_hiding_a_stand_in(test):
    def inverse_gamma(u):
        safe = jnp.where(test(jnp.exp(u)), jnp.exp(u), 1)
        return -3 * jnp.log(safe) - 1 / safe + jnp.where(jnp.exp(u) > 0, 0, -np.inf)

    found = run(jax.vmap(mend(inverse_gamma)), np.float32([-200, 1]))
    np.testing.assert_allclose(found, [-np.inf, -3 - np.exp(-1)], rtol=1e-6)


def test_factors_that_would_overflow_alone_stay_with_their_exponentials():
    def function(u, x):
        return jnp.log((x / jnp.exp(u)) * (x / jnp.exp(u)))

    assert run(mend(function), 42.0, np.float32(1e20)) == pytest.approx(40 * np.log(10) - 84, 1e-5)


def test_shared_parts_are_respelled_once():
    def function(u):
        p = jnp.exp(u)
        for _ in range(3):
            p = jnp.stack([p[i] * p[i - 1] for i in range(8)])
        return jnp.log(p).sum()

    plain, mended = (len(jax.make_jaxpr(f)(FREE).eqns) for f in (function, mend(function)))
    assert mended < 2 * plain


def stacked(a, b):
    return jnp.stack([nn.sigmoid(a), 1 - nn.sigmoid(b), a * b, jnp.full(3, 0.3)])[::-1, 1:]


def guarded(test, p):
    return jnp.where(test(p), jnp.log(p), -np.inf)


SPELLINGS = {
    "factors": lambda a, b: jnp.log(3 * jnp.exp(a) * b / a / nn.sigmoid(b)),
    "shares": lambda a, b: jnp.log1p(-(jnp.exp(a) / (2 * jnp.exp(b)[:, None] + jnp.exp(a)))),
    "moves": lambda a, b: (
        jnp.log(stacked(a, b)) + jnp.log1p(-stacked(b, a)[np.array([1, 3, 2, 0])])
    ),
    "choices": lambda a, b: jnp.log(1 - jnp.where(a > b, nn.sigmoid(a), b)),
    "weights": lambda a, b: special.xlogy(b, a / jnp.exp(b)) + special.xlog1py(a, -nn.sigmoid(b)),
    "guards": lambda a, b: sum(
        guarded(test, nn.sigmoid(a))
        for test in (lambda p: p < 1, lambda p: jnp.less(0, p), lambda p: jnp.greater(1, p))
    ),
    "mass": lambda a, b: jnp.log(special.ndtr(a[:, None]) - special.ndtr(b)),
    "tails": lambda a, b: special.logsumexp(
        jnp.stack([special.log_ndtr(a), special.log_ndtr(b)], 1), 1, np.array([1, -1])
    ),
    "truncnorm": lambda a, b: stats.truncnorm.logpdf(0.1, a, b),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_a_respelling_keeps_the_value_and_the_slope(name, float64):
    def function(pair):
        return SPELLINGS[name](*pair)

    def measure(f):
        return run(jax.vmap(lambda x, v: jax.jvp(f, (x,), (v,))), points, directions)

    points, directions = np.random.default_rng(0).normal(size=(2, 50, 2, 3))
    (value, slope), (true_value, true_slope) = measure(mend(function)), measure(function)
    finite = np.isfinite(true_value)
    assert finite.mean() > 0.1
    assert len({str(jax.make_jaxpr(f)(points[0])) for f in (function, mend(function))}) == 2
    np.testing.assert_allclose(value, true_value, rtol=1e-9)
    np.testing.assert_allclose(slope[finite], true_slope[finite], rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    "log_density, constraint, law",
    [
        (
            lambda p: stats.beta.logpdf(p, 0.1, 5001),
            pdjax.interval(0, 1),
            scipy.stats.beta(0.1, 5001),
        ),
        (
            lambda p: numpyro().Beta(0.1, 5001.0).log_prob(p),
            pdjax.interval(0, 1),
            scipy.stats.beta(0.1, 5001),
        ),
        (lambda x: stats.gamma.logpdf(x, 0.01), pdjax.positive, scipy.stats.gamma(0.01)),
    ],
    ids=["beta", "numpyro Beta", "gamma"],
)
def test_a_law_with_mass_below_the_smallest_float_is_sampled(log_density, constraint, law):
    result = pdjax.sample(
        log_density, 0.01, key=jax.random.key(0), constraints=constraint, bound="certified"
    )
    assert result.diagnostics.certified
    draws = np.asarray(result.draws, float)
    for level in (1e-30, 1e-10, 1e-5):
        below = (draws < level).astype(float)
        # The means of batches measure the Monte Carlo error.
        batches = [part.mean() for part in np.array_split(below.ravel(), 20)]
        error = max(scipy.stats.sem(batches), np.sqrt(law.cdf(level) / below.size))
        assert abs(below.mean() - law.cdf(level)) < 4 * error
