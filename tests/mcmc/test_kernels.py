"""The pure kernels, on skewed targets whose laws are known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import pdjax
from pdjax import Status, mcmc

KEY = jax.random.key(0)
slow = pytest.mark.slow


def log_gamma(x, shape=2.0):
    return jnp.sum(shape * x - jnp.exp(x))


def last_state(kernel, key, state, steps):
    return jax.lax.scan(lambda s, k: kernel.step(k, s), state, jax.random.split(key, steps))


def population(kernel, starts, steps):
    """Independent chains, so that their last positions are independent draws."""

    def chain(key, start):
        return last_state(kernel, key, kernel.init(start), steps)

    return jax.jit(jax.vmap(chain))(jax.random.split(KEY, len(starts)), starts)


def follows(draws, law):
    return stats.kstest(np.asarray(draws), law.cdf).pvalue > 1e-3


@pytest.fixture(scope="module")
def traced():
    """One compiled program in which the density, the preconditioner and the time are all traced."""

    def chain(key, shape, time, start):
        kernel = mcmc.kernel(
            lambda p: log_gamma(p["a"] - 100, shape) + log_gamma(p["b"][0] - p["a"], 1.0),
            time=time,
            centre={"a": 100 + jnp.log(shape), "b": [100.0]},
            scale=jnp.array([[1, 0], [1, 1.3]]) * jnp.array([shape**-0.5, 1]),
            max_steps=2000,
        )
        return last_state(kernel, key, kernel.init({"a": start, "b": jnp.array([99])}), 12)

    compiled, count = jax.jit(jax.vmap(chain)), 2000

    def run(shape, time, start):
        values = (jnp.resize(jnp.float32(np.array(one)), count) for one in (shape, time, start))
        return compiled(jax.random.split(KEY, count), *values)

    return run


def test_a_traced_density_inside_jit_vmap_and_scan(traced):
    state, info = traced([2, 30], 3, 101)
    assert np.all(info.certified) and not np.any(info.status) and not np.any(info.violations)
    a, b = state.position["a"], state.position["b"][:, 0]
    assert follows(a[::2] - 100, stats.loggamma(2)) and follows(a[1::2] - 100, stats.loggamma(30))
    assert follows(b - a, stats.loggamma(1))
    # Refreshments at rate 1 count the time that each step advances.
    assert info.refreshes.mean() == pytest.approx(3, abs=4 * np.sqrt(3 / info.refreshes.size))


def test_failure_is_a_status_that_spares_the_other_chains(traced):
    times, starts = np.full(2000, 3.0), np.full(2000, 101.0)
    times[[0, 1]], starts[2] = [1e6, -1], 1000
    state, info = traced(2, times, starts)
    failures = [Status.OUT_OF_BUDGET, Status.NOT_FINITE, Status.OUTSIDE_SUPPORT]
    assert state.status[:3].tolist() == failures and np.isnan(state.position["a"][:3]).all()
    assert not info.proposals[:3, 1:].any()
    np.testing.assert_array_equal(state.position["a"][3:], traced(2, 3, 101)[0].position["a"][3:])
    mcmc.check_status(info.status[3:])
    with pytest.raises(pdjax.SamplingError, match="3 of 2,000.*OUT_OF_BUDGET"):
        mcmc.check_status(state.status)


@slow
def test_a_users_bound_is_used_and_checked():
    def chain(key, factor):
        def bound(x, v):
            return pdjax.Bound(factor * jnp.abs(v[0]) * jnp.ones(2), 0.0, 0.5)

        kernel = mcmc.kernel(
            lambda x: logistic(x[0]), method="zigzag", bound=bound, scale=2.0, time=30.0
        )
        return kernel.step(key, kernel.init([0]))

    def logistic(x):
        return -x - 2 * jax.nn.softplus(-x)

    factors = jnp.repeat(jnp.array([1, 0.5]), 1000)
    state, info = jax.vmap(chain)(jax.random.split(KEY, 2000), factors)
    assert follows(state.position[:1000, 0], stats.logistic()) and not info.certified.any()
    assert np.all(info.status[1000:] == Status.BOUND_VIOLATED)


@slow
def test_an_uncertifiable_density_falls_back_to_a_grid():
    def opaque(x):
        return log_gamma(jnp.log(jnp.linalg.cholesky(jnp.exp(2 * x) * jnp.eye(6))[:1, :1]))

    with pytest.warns(pdjax.SamplingWarning, match="cholesky"):
        state, info = population(mcmc.kernel(opaque, time=15.0), jnp.zeros((1000, 1)), 1)
    assert follows(state.position[:, 0], stats.loggamma(2)) and not info.certified.any()
    strict = mcmc.kernel(opaque, bound="certified")
    with pytest.raises(pdjax.bounds.Uncertifiable):
        strict.step(KEY, strict.init([0.0]))


@slow
def test_timed_refreshment_keeps_its_phase_between_steps(precision):
    kernel = mcmc.kernel(log_gamma, method=mcmc.reflection(refresh_period=1.0), time=0.375)
    _, info = population(kernel, jnp.zeros((1, 2)), 7)
    assert info.refreshes[0].tolist() == [0, 0, 1, 0, 0, 1, 0]


def test_bad_options_are_refused():
    for options, error, words in [
        ({"time": 0}, ValueError, "`time`"),
        ({"refresh": 1}, TypeError, "refresh_rate"),
        ({"method": "zigzog"}, ValueError, "zigzag"),
        ({"scale": jnp.ones(3)}, ValueError, "`scale`"),
    ]:
        with pytest.raises(error, match=words):
            kernel = mcmc.kernel(log_gamma, **options)
            kernel.step(KEY, kernel.init([0, 0]))


@slow
def test_metropolis_keeps_a_density_with_an_edge():
    def gamma(x):
        return jnp.where(x.min() > 0, jnp.sum(jnp.log(x) - x), -jnp.inf)

    kernel = mcmc.nonreversible_metropolis(gamma, step_size=0.8, moves=100)
    state, info = population(kernel, jnp.ones((4000, 2)), 3)
    assert follows(state.position[:, 0], stats.gamma(2)) and not info.status.any()


@slow
def test_metropolis_approaches_pure_reflection():
    count, time = 40_000, 4.0

    def ends(kernel):
        return population(kernel, jnp.tile(jnp.array([1.5, -1.0]), (count, 1)), 1)[0].position

    # The rate is at most ‖∇U‖ ≤ √2.
    def logistic(x):
        return jnp.sum(0.3 * x - jax.nn.softplus(x - 1))

    limit = ends(mcmc.kernel(logistic, method="reflection", time=time, bound=1.5))
    gaps = []
    for size in [2, 1, 0.05]:
        kernel = mcmc.nonreversible_metropolis(logistic, step_size=size, moves=round(time / size))
        gaps.append(stats.ks_2samp(ends(kernel)[:, 0], limit[:, 0]))
    assert gaps[0].statistic > gaps[1].statistic > gaps[2].statistic
    assert gaps[0].pvalue < 1e-6 and gaps[2].pvalue > 1e-3


@pytest.fixture(scope="module")
def rare_ones():
    """Logistic regression on one column, with few ones, so that the posterior is skewed."""
    rng = np.random.default_rng(0)
    x = rng.uniform(0.8, 1.2, 3001)
    y = np.isin(np.arange(len(x)), [5, 900, 2000, 2500, 3000])
    model = pdjax.Model(
        lambda b: -(b**2) / 200,
        lambda b, row: row["y"] * row["x"] * b - jax.nn.softplus(row["x"] * b),
        {"x": x, "y": y},
    )
    grid = np.linspace(-12, -3, 1001)
    heights = x[y].sum() * grid - np.logaddexp(0, grid[:, None] * x).sum(axis=1) - grid**2 / 200
    mass = integrate.cumulative_trapezoid(np.exp(heights - heights.max()), grid, initial=0)
    return model, lambda b: np.interp(b, grid, mass / mass[-1])


@slow
@pytest.mark.parametrize(("method", "estimator"), [("bps", "cv2"), ("zigzag", "full")])
def test_a_prepared_model_from_outside_its_balls(rare_ones, method, estimator):
    model, cdf = rare_ones
    kernel = pdjax.sample_kernel(model, 0.0, key=KEY, method=method, estimator=estimator, chains=1)
    assert kernel.warm.position.shape == (1,)

    @jax.jit
    def run(kernel, starts):
        def chain(key, start):
            state, info = last_state(kernel, key, kernel.init(start), 40)
            return state.position, info

        given = jax.random.split(KEY, len(starts)), starts
        return jax.lax.map(lambda pair: chain(*pair), given, batch_size=2)

    starts = jnp.full(300, -6.5).at[0].set(-22.0)
    if (radius := kernel._sampler.radius) is not None:
        assert abs(kernel.init(starts[0]).internal.whitened[0]) > radius
    ends, info = run(kernel, starts)
    assert info.certified.all() and 1e-4 < cdf(ends[0]) < 1 - 1e-4
    assert stats.kstest(np.asarray(ends), cdf).pvalue > 1e-3


@slow
def test_a_prepared_density_with_constraints():
    kernel = pdjax.sample_kernel(
        lambda p: jnp.log(p["s"]) - p["s"], {"s": 1}, key=KEY, constraints=pdjax.positive
    )
    state = kernel.init({"s": 3})
    assert state.position["s"] == pytest.approx(3, rel=1e-5)
    ends, _ = jax.vmap(lambda key: last_state(kernel, key, state, 10))(jax.random.split(KEY, 2000))
    assert follows(ends.position["s"], stats.gamma(2))
    with pytest.raises(TypeError, match="constrained"):
        jax.jit(kernel.init)({"s": 3.0})
