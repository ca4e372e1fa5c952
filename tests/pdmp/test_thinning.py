"""The clock and the loop, driven with chosen random numbers."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

from pdjax import Bound, Status
from pdjax.core import randomness
from pdjax.pdmp import first_arrival, thinning


def test_first_arrival_inverts_the_integrated_rate(precision):
    cases = list(itertools.product([-3, 0, 0.5, 40], [-2, 0, 0.01, 7], [1e-4, 0.3, 5], [0, 0.8]))
    waits = np.asarray(first_arrival(*jnp.asarray(cases).T), np.float64)
    for (intercept, slope, level, floor), wait in zip(cases, waits, strict=True):

        def mass(end, a=intercept, b=slope, c=floor):
            kinks = [-a / b] if b and 0 < -a / b < end else None
            return integrate.quad(lambda s: max(a + b * s, 0) + c, 0, end, points=kinks)[0]

        if wait == np.inf:
            assert mass(1e4) < level
        else:
            slack = 1e-5 if precision == "float32" else 1e-9
            assert mass(wait * (1 - slack)) <= level <= mass(wait * (1 + slack))
    assert 0 < np.isinf(waits).sum() < len(waits) / 2


def counting(rate, ceiling, refresh_rate=0.0):
    """The state is (time, jumps, refreshments)."""
    return thinning.Rules(
        lambda state, time: state.at[0].add(time),
        lambda state, data: (rate, None),
        lambda key, state, given: state.at[1].add(1),
        lambda state, memory: (Bound(ceiling), memory, jnp.int32(0)),
        refresh=lambda key, state: state.at[2].add(1),
        refresh_rate=refresh_rate,
    )


@jax.jit
def run(noise, rate, ceiling, refresh_rate, time, ticks=1):
    walker = thinning.start(jnp.zeros(3), (), time, jnp.inf, jnp.float32)
    options = {"spacing": time, "ticks": ticks, "budget": 10**6, "capacity": 256, "skeleton": True}
    return thinning.run(counting(rate, ceiling, refresh_rate), walker, noise, 0, **options)


def noise_of(seed):
    return thinning.draw_noise(jax.random.key(seed), 256, jnp.float32)


def test_refreshment_is_part_of_the_clock():
    noise = noise_of(0)._replace(exponential=jnp.full(256, 1.5))
    assert run(noise, 2.0, 2.0, 1.0, 10.0).records.gap[0] == pytest.approx(0.5)


def test_refreshments_and_events_are_poisson():
    runs, time = 4000, 6.0
    ran = jax.vmap(lambda seed: run(noise_of(seed), 0.5, 2.0, 1.0, time))(jnp.arange(runs))
    for counts, mean in [(ran.counts.refreshes, time), (ran.counts.events, time / 2)]:
        top = int(stats.poisson.ppf(0.99, mean))
        expected = np.append(stats.poisson.pmf(range(top), mean), stats.poisson.sf(top - 1, mean))
        observed = np.bincount(np.minimum(counts, top))
        assert stats.chisquare(observed, runs * expected).pvalue > 1e-3


@pytest.mark.parametrize("ceiling", [0.0, 1.0])
@pytest.mark.parametrize("exponential", [0.0, 1.0])
def test_a_zero_rate_never_fires_on_a_uniform_of_zero(ceiling, exponential):
    noise = noise_of(0)._replace(uniform=jnp.zeros(256))
    noise = noise._replace(exponential=noise.exponential.at[:5].set(exponential))
    ran = run(noise, 0.0, ceiling, 0.0, 10.0)
    assert (ran.walker.status, ran.ticks, ran.counts.events) == (Status.OK, 1, 0)
    np.testing.assert_allclose(ran.walker.state, [10, 0, 0], rtol=1e-6)


@pytest.mark.parametrize("bits", [0, 2**32 - 1])
def test_extreme_bits_give_usable_noise(bits, monkeypatch):
    monkeypatch.setattr(
        randomness, "_bits", lambda key, shape, dtype: jnp.full(shape, np.uint32(bits))
    )
    noise = noise_of(0)
    assert 0 < noise.uniform[0] < 1 and 0 < noise.exponential[0] < np.inf
    assert run(noise, 1.0, 2.0, 1.0, 10.0).walker.status == Status.OK


def test_batched_loops_equal_their_solo_runs():
    rates, ticks = jnp.array([1.0, 0.0, 1.0]), jnp.array([3, 3, 0])

    def one(seed, rate, ticks):
        return run(noise_of(seed), rate, 2 * rate, 0.0, 5.0, ticks)

    together = jax.vmap(one)(jnp.arange(3), rates, ticks)
    assert together.counts.events[0] > 0 and together.ticks.tolist() == [3, 3, 0]
    for lane in range(3):
        solo = one(lane, rates[lane], ticks[lane])
        for alone, batched in zip(jax.tree.leaves(solo), jax.tree.leaves(together), strict=True):
            np.testing.assert_allclose(batched[lane], alone, rtol=1e-6)


def test_a_full_buffer_loses_nothing():
    def gaps(capacity):
        options = {"spacing": 40.0, "ticks": 1, "budget": 1000, "capacity": capacity}
        rules, noise = counting(1.0, 2.0, 0.5), noise_of(1)
        call = jax.jit(lambda w, c: thinning.run(rules, w, noise, c, **options, skeleton=True))
        walker, cursor, found = thinning.start(jnp.zeros(3), (), 40, jnp.inf, jnp.float32), 0, []
        for _ in range(100):
            ran = call(walker, jnp.int32(cursor))
            walker, cursor = ran.walker, ran.cursor
            found += np.asarray(ran.records.gap)[: ran.records.filled].tolist()
            if ran.ticks:
                return found

    assert gaps(3) == gaps(200)
    assert sum(gaps(3)) == pytest.approx(40)
