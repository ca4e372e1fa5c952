"""The clock and the loop, driven with chosen random numbers."""

import itertools
import types

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

from pdjax import Bound, Status
from pdjax.core import lanes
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


def begun(seed, time, capacity=256):
    key = jnp.array([seed, 0], jnp.uint32)
    loop = thinning.start(jnp.zeros(3), (), key, time, jnp.inf, jnp.float32)
    skeleton = thinning.empty((loop.since_record, loop.state), capacity)
    return thinning.Ran(loop, thinning.empty(loop.state, 3), skeleton)


@jax.jit
def go_on(ran, rate, ceiling, refresh_rate, time, draws=1, **chosen):
    def noise(stream, _):
        drawn = thinning.draw_noise(stream, jnp.float32)
        return drawn._replace(**{name: values[stream.count] for name, values in chosen.items()})

    limits = {"spacing": time, "draws": draws, "steps": 256, "budget": 10**6}
    return thinning.run(
        counting(rate, ceiling, refresh_rate), ran, noise, keep=lambda loop: loop.state, **limits
    )


def run(seed, rate, ceiling, refresh_rate, time, **chosen):
    return go_on(begun(seed, time), rate, ceiling, refresh_rate, time, **chosen)


def test_refreshment_is_part_of_the_clock():
    ran = run(0, 2.0, 2.0, 1.0, 10.0, exponential=jnp.full(256, 1.5))
    assert ran.skeleton.kept[0][0] == pytest.approx(0.5)


def test_refreshments_and_events_are_poisson():
    runs, time = 4000, 6.0
    ran = jax.vmap(lambda seed: run(seed, 0.5, 2.0, 1.0, time))(jnp.arange(runs))
    for counts, mean in [(ran.counts.refreshes, time), (ran.counts.events, time / 2)]:
        top = int(stats.poisson.ppf(0.99, mean))
        expected = np.append(stats.poisson.pmf(range(top), mean), stats.poisson.sf(top - 1, mean))
        observed = np.bincount(np.minimum(counts, top))
        assert stats.chisquare(observed, runs * expected).pvalue > 1e-3


@pytest.mark.parametrize("ceiling", [0.0, 1.0])
@pytest.mark.parametrize("exponential", [0.0, 1.0])
def test_a_zero_rate_never_fires_on_a_uniform_of_zero(ceiling, exponential):
    waits = jnp.ones(256).at[:5].set(exponential)
    ran = run(0, 0.0, ceiling, 0.0, 10.0, uniform=jnp.zeros(256), exponential=waits)
    assert (ran.loop.status, ran.draws.filled, ran.counts.events) == (Status.OK, 1, 0)
    np.testing.assert_allclose(ran.loop.state, [10, 0, 0], rtol=1e-6)


@pytest.mark.parametrize("bits", [0, 2**32 - 1])
def test_extreme_bits_give_usable_noise(bits, precision):
    stream = types.SimpleNamespace(words=lambda pairs: jnp.full((pairs, 2), np.uint32(bits)))
    noise = thinning.draw_noise(stream, precision)
    assert 0 < noise.uniform < 1 and 0 < noise.exponential < np.inf


def test_lanes_that_step_together_equal_their_solo_runs():
    # One lane has all its draws already, and must not move.
    start = jax.vmap(lambda seed: begun(seed, 5.0))(jnp.arange(3))
    start = start._replace(draws=start.draws._replace(filled=jnp.int32([0, 1, 3])))
    together = go_on(start, 1.0, 2.0, 0.5, 5.0, 3)
    assert together.draws.filled.tolist() == [3, 3, 3]
    assert together.loop.state[:, 0].round().tolist() == [15, 10, 0]
    for lane in range(3):
        solo, batched = (
            go_on(lanes.take(start, lane), 1.0, 2.0, 0.5, 5.0, 3),
            lanes.take(together, lane),
        )
        kept = [(ran.loop, ran.counts, ran.draws.kept[:3]) for ran in (solo, batched)]
        chex.assert_trees_all_close(*kept, rtol=1e-6)


def test_a_full_skeleton_loses_nothing():
    def gaps(capacity):
        ran, found = begun(1, 40.0, capacity), []
        while not ran.draws.filled:
            ran = go_on(
                ran._replace(skeleton=ran.skeleton._replace(filled=jnp.int32(0))),
                1.0,
                2.0,
                0.5,
                40.0,
            )
            found += np.asarray(ran.skeleton.kept[0])[: ran.skeleton.filled].tolist()
        return found

    assert gaps(3) == gaps(200)
    assert sum(gaps(3)) == pytest.approx(40)


def test_noise_drawn_ahead_is_that_of_each_step_even_as_the_count_wraps(precision):
    streams = thinning.Stream(np.uint32([[1, 2], [2**32 - 1, 9]]), np.uint32([0, 2**32 - 2]))
    ahead = jax.jit(thinning.noise_ahead, static_argnums=(0, 1, 2))(4, precision, 2, streams)
    for step in 0, 3:
        each = jax.vmap(lambda one, k=step: thinning.draw_noise(one.ahead(k), precision, 2))
        for found, wanted in zip(ahead, jax.jit(each)(streams), strict=True):
            np.testing.assert_array_equal(found[:, step], wanted)
