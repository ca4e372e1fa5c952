import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pdjax
from pdjax import smc
from pdjax.core.status import Status
from pdjax.smc import loop

KEY = jax.random.key(0)


def ticks(key, state, remaining, factor):
    """Steps of the particle's own length, each of which multiplies the weight by `factor`."""
    state = state | {"draw": jax.random.normal(key, remaining.shape), "ticks": state["ticks"] + 1}
    counts = {"rows": jnp.full(remaining.shape, 2**28, jnp.uint32)}
    ones = jnp.ones_like(remaining)
    return loop.Moved(state, state["gap"], jnp.log(factor) * ones, ones, counts, 0 * state["ticks"])


def start(gaps):
    return {
        "gap": jnp.array(gaps),
        "draw": jnp.zeros(len(gaps)),
        "ticks": jnp.zeros(len(gaps), int),
    }


@functools.cache
def stepper(**options):
    kernel = smc.smc(ticks, budget=100, **options)
    return kernel._replace(step=jax.jit(kernel.step))


@pytest.mark.parametrize("lanes", [None, 2])
def test_each_particle_keeps_its_own_clock_and_counts_pass_32_bits(lanes):
    kernel = stepper(threshold=0, lanes=lanes)
    population = kernel.init(start([1 / 16, 1.0, 0.25, 0.5, 0.125, 0.5]))
    population, info = kernel.step(KEY, population, 1.0, 2.0)
    moves = np.array([16, 1, 4, 2, 8, 2])
    np.testing.assert_array_equal(population.state["ticks"], moves)
    log_weight = population.log_weight + population.log_scale
    np.testing.assert_allclose(log_weight, moves * np.log(2), atol=1e-5)
    assert loop.total(info.counts["rows"]) == 33 * 2**28
    assert loop.useful_share(info.counts) == 33 / (6 * 16 if lanes is None else 2 * 17)


def test_children_keep_their_signs_and_part_ways():
    kernel = stepper(every=2)
    population = kernel.init(start([1.0] * 3), jnp.log(jnp.array([2, 1, 0])), [1, -1, 1])
    population, first = kernel.step(KEY, population, 1.0, 1.0)
    population, second = kernel.step(KEY, population, 1.0, 1.0)
    assert not first.resampled and second.resampled
    assert second.negative_weights == 1
    np.testing.assert_array_equal(population.ancestor, [0, 0, 1])
    weight = population.sign * jnp.exp(population.log_weight + population.log_scale)
    np.testing.assert_allclose(weight, [1, 1, -1], rtol=1e-5)
    population, _ = kernel.step(jax.random.key(1), population, 1.0, 1.0)
    assert len(set(population.state["draw"].tolist())) == 3


@pytest.mark.parametrize(
    ("gap", "factor", "duration", "status"),
    [
        (0.0, 1.0, 1.0, Status.OUT_OF_BUDGET),
        (np.nan, 1.0, 1.0, Status.NOT_FINITE),
        (1.0, 1.0, np.nan, Status.NOT_FINITE),
        (1.0, np.nan, 1.0, Status.BAD_WEIGHTS),
        (1.0, np.inf, 1.0, Status.BAD_WEIGHTS),
        (1.0, 0.0, 1.0, Status.BAD_WEIGHTS),
    ],
)
def test_failure_is_a_status_that_stays(gap, factor, duration, status):
    kernel = stepper(every=2)
    failed, _ = kernel.step(KEY, kernel.init(start([1.0, gap, 1.0])), duration, factor)
    assert failed.status == status
    assert failed.culprit == (gap != 1)
    later, _ = kernel.step(KEY, failed, 1.0, 1.0)
    assert later.status == status
    np.testing.assert_array_equal(later.state["ticks"], failed.state["ticks"])


@pytest.mark.slow
def test_a_batch_with_a_finished_run_equals_the_solo_runs():
    kernel, durations = stepper(every=2), jnp.array([0.0, 2.0])
    population = kernel.init(start([0.5, 1.0, 0.25]))
    batch = jax.vmap(lambda duration: kernel.step(KEY, population, duration, 2.0)[0])(durations)
    for index, duration in enumerate(durations):
        solo, _ = kernel.step(KEY, population, float(duration), 2.0)
        for together, alone in zip(jax.tree.leaves(batch), jax.tree.leaves(solo), strict=True):
            np.testing.assert_allclose(together[index], alone, rtol=1e-6)


def test_a_rare_branch_stays_a_branch_under_vmap():
    def rare(mask):
        return jax.lax.cond(loop.anywhere(mask), lambda: 1.0, lambda: 0.0)

    masks = jnp.array([[False, False], [False, True]])
    assert "cond" in str(jax.make_jaxpr(jax.vmap(rare))(masks))
    assert jax.vmap(rare)(masks)[1] == 1


@pytest.mark.parametrize("log_weight", [[0, np.nan, 0], [-np.inf] * 3, [0, np.inf, 0]])
def test_bad_weights_are_refused(log_weight):
    kernel = stepper(every=2)
    with pytest.raises(pdjax.SamplingError, match="weights are NaN, or all zero"):
        smc.run(kernel, kernel.init(start([1.0] * 3), log_weight), [1], key=KEY, args=(1.0,))


def test_bad_options_are_refused():
    with pytest.raises(ValueError, match="Did you mean 'systematic'"):
        smc.smc(ticks, resampling="sistematic")
    with pytest.raises(TypeError, match="Did you mean 'threshold'"):
        smc.smc(ticks, treshold=0.5)
    with pytest.raises(ValueError, match="at most 1"):
        smc.smc(ticks, threshold=100)
    kernel = smc.smc(ticks)
    with pytest.raises(ValueError, match="leading axis"):
        kernel.init((jnp.zeros(3), jnp.zeros(4)))
    with pytest.raises(ValueError, match="increasing"):
        smc.run(kernel, kernel.init(start([1.0] * 3)), [2, 1], key=KEY)
