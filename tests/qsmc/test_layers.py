import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

from pdjax.qsmc import layers


def alive_below(position, time):
    """P(Brownian motion has stayed in (-1, 1), and is below `position`), by many images."""
    k = np.arange(-40, 41)[:, None]
    root = np.sqrt(time)
    below = special.ndtr((position - 2 * k) / root) - special.ndtr((-1 - 2 * k) / root)
    return np.sum((-1.0) ** k * below, axis=0)


def test_exit_times_invert_the_survival_function(precision):
    hazard = np.concatenate([np.geomspace(1e-4, 8, 200), np.linspace(0.37, 0.385, 31)])
    time = np.asarray(jax.jit(layers.exit_time)(jnp.asarray(hazard)), np.float64)
    tolerance = 1e-5 if precision == "float32" else 1e-11
    np.testing.assert_allclose(-np.log(alive_below(1, time)), hazard, rtol=tolerance)


def test_survivors_follow_the_law_of_killed_brownian_motion():
    times = np.array([0.02, 0.24, 0.26, 0.6, 4.0])
    draws = jax.jit(layers.survivor)(jax.random.key(0), jnp.tile(times[:, None], 20_000))
    for time, positions in zip(times, np.asarray(draws, np.float64), strict=True):
        uniforms = alive_below(positions, time) / alive_below(1, time)
        assert stats.kstest(uniforms, "uniform").pvalue > 1e-3
    # The same test rejects a free path that is merely cut off at the walls.
    free = stats.truncnorm.rvs(-2, 2, scale=0.5, size=20_000, random_state=0)
    assert stats.kstest(alive_below(free, 0.25) / alive_below(1, 0.25), "uniform").pvalue < 1e-6


def test_a_stopped_path_keeps_its_martingales():
    count = 100_000
    step = jax.jit(layers.within_box, static_argnums=3)
    found = step(jax.random.key(0), jnp.full(count, 0.7), jnp.full(count, 0.2), 3)
    shift, time, exits = map(np.asarray, found)
    assert 0.3 < exits.mean() < 0.7
    np.testing.assert_array_equal(np.abs(shift).max(axis=1) == np.float32(0.7), exits)
    tilt = np.array([2.0, -1.0, 0.5])
    for martingale in [
        np.exp(shift @ tilt - tilt @ tilt * time / 2) - 1,
        shift[:, 2] ** 2 - time,
        shift[:, 0] ** 4 - 6 * shift[:, 0] ** 2 * time + 3 * time**2,
    ]:
        assert abs(martingale.mean()) < 4 * stats.sem(martingale)
