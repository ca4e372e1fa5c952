"""The samplers inside BlackJAX's own loops."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import pdjax
from pdjax.interop import blackjax as samplers

blackjax = pytest.importorskip("blackjax")
KEY = jax.random.key(0)
NAMES = ["zigzag", "bps", "boomerang", "reflection", "resample", "forward"]


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_a_plain_scan(name):
    algorithm = getattr(samplers, name)(lambda p: jnp.sum(2 * p["x"] - jnp.exp(p["x"])), time=20.0)
    assert isinstance(algorithm, blackjax.base.SamplingAlgorithm)

    def step(state, key):
        state, info = algorithm.step(key, state)
        return state, (state.position["x"], info.status)

    first = algorithm.init({"x": jnp.zeros(2)})
    _, (draws, status) = jax.lax.scan(step, first, jax.random.split(KEY, 3000))
    pdjax.mcmc.check_status(status)
    assert stats.kstest(np.ravel(draws), stats.loggamma(2).cdf).pvalue > 1e-3


@pytest.mark.slow
def test_as_the_move_in_tempered_smc():
    # A Gamma(2) prior on a Poisson mean, with 12 counts that sum to 60, gives Gamma(62, 13).
    count = 2000
    smc = blackjax.tempered_smc(
        lambda x: 2 * x - jnp.exp(x),
        lambda x: 60 * x - 12 * jnp.exp(x),
        samplers.bps.build_kernel(bound="certified"),
        samplers.bps.init,
        blackjax.smc.extend_params({"time": 1.5}),
        blackjax.smc.resampling.systematic,
        num_mcmc_steps=5,
    )

    def temper(state, given):
        state, info = smc.step(given[0], state, given[1])
        return state, (info.log_likelihood_increment, info.update_info.status)

    # The last step has no reweighting, so it leaves plain draws.
    schedule = jnp.append(jnp.linspace(0, 1, 21)[1:] ** 3, 1)
    first = smc.init(jnp.log(jax.random.gamma(KEY, 2.0, (count,))))
    keys = jax.random.split(jax.random.key(1), len(schedule))
    last, (increments, status) = jax.lax.scan(temper, first, (keys, schedule))
    pdjax.mcmc.check_status(status)
    assert len(np.unique(last.particles)) > 0.99 * count
    assert stats.kstest(np.exp(last.particles), stats.gamma(62, scale=1 / 13).cdf).pvalue > 1e-3
    # The sum of the increments' variances is about 1/count.
    evidence = special.gammaln(62) - 62 * np.log(13)
    assert increments.sum() == pytest.approx(evidence, abs=4 / np.sqrt(count))


@pytest.mark.slow
def test_a_state_outlives_its_density():
    move = samplers.zigzag.build_kernel()

    def chain(key):
        def step(state, given):
            state, _ = move(given[0], state, lambda x: -given[1] * x**2 / 2, time=2.0)
            return state, None

        given = jax.random.split(key, 6), jnp.array([1e-4, 1e-4, 400, 400, 400, 400])
        return jax.lax.scan(step, samplers.zigzag.init(0.0, jnp.negative), given)[0]

    last = jax.vmap(chain)(jax.random.split(KEY, 2000))
    pdjax.mcmc.check_status(last.status)
    assert stats.kstest(last.position, stats.norm(0, 0.05).cdf).pvalue > 1e-3
