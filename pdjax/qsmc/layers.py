"""Brownian motion up to its exit from a box, drawn exactly.

A layer is a box centred on the particle. While the path stays inside, a bound that holds on the
box holds along the path. The box is recentred at every stop, which the strong Markov property
allows, so no bridge is ever needed.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.special import erfc, ndtri

from pdjax.core import randomness
from pdjax.tracing.compiling import apart

_DECAY = math.pi**2 / 8  # the lowest eigenvalue of -½Δ on (-1, 1)
_HAZARD_AT_HALF = 0.37769  # -log P(no exit by time ½), where the two series change places
_SHORT = 0.25  # both proposals of `survivor` are accepted nine times in ten at this time
_ROUNDS = 64
_IMAGES = [(1, 1), (-1, 3), (1, 5)]  # signs and distances of the reflected walls


def words(key: jax.Array, count: int) -> tuple[jax.Array, jax.Array]:
    """`randomness.words`, which XLA would otherwise make again for each of their readers."""
    return apart(functools.partial(randomness.words, count=count), jax.random.key_data(key))


def exit_time(hazard: jax.Array) -> jax.Array:
    """The t at which -log P(Brownian motion has stayed in (-1, 1) until t) equals `hazard`.

    For an Exp(1) hazard this is a draw of the exit time. Each series is inverted in its leading
    term, and Newton steps then add the others.
    """
    early = -jnp.expm1(-jnp.minimum(hazard, _HAZARD_AT_HALF)) / 4
    depth = -ndtri(early)  # 1/√t
    for _ in range(2):
        tail = sum(sign * erfc(k * depth / math.sqrt(2)) / 2 for sign, k in _IMAGES)
        slope = sum(sign * k * jnp.exp(-((k * depth) ** 2) / 2) for sign, k in _IMAGES)
        depth += (tail - early) * math.sqrt(2 * math.pi) / slope

    late = jnp.maximum(hazard, _HAZARD_AT_HALF) + math.log(4 / math.pi)
    decay = late  # π²t/8
    for _ in range(3):
        ratio = jnp.exp(-8 * decay)
        series = 1 - ratio / 3 + ratio**3 / 5 - ratio**6 / 7
        slope = (1 - 3 * ratio + 5 * ratio**3) / series
        decay += (late + jnp.log(series) - decay) / slope
    return jnp.where(hazard < _HAZARD_AT_HALF, depth**-2, decay / _DECAY)


def _try_survivor(first: jax.Array, time: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A proposal made from uniforms, and the probability of accepting it."""
    # Early: a free path, kept if the bridge to its end touches neither wall.
    short = jnp.clip(time, jnp.finfo(time.dtype).eps ** 2, _SHORT)
    free = jnp.sqrt(time) * ndtri(first)
    inside = jnp.clip(free, -1, 1)
    clear = 1 + sum((-1) ** k * jnp.exp(-2 * k * (k - inside) / short) for k in (-2, -1, 1, 2))
    clear = jnp.where(jnp.abs(free) < 1, clear, 0)

    # Late: the lowest eigenfunction, cos(πu/2), corrected by the higher ones.
    sine = 2 * first - 1
    ratio = jnp.exp(-8 * _DECAY * jnp.maximum(time, _SHORT))
    below: Any = 1.0
    wave: Any = 1.0  # cos(mπu/2) / cos(πu/2), for odd m
    series: Any = 1.0
    peak: Any = 1.0
    for power in (1, 3, 6, 10):
        below, wave = wave, 2 * (1 - 2 * sine**2) * wave - below
        series, peak = series + ratio**power * wave, peak + ratio**power
    early = time < _SHORT
    position = jnp.where(early, free, jnp.arcsin(sine) * (2 / math.pi))
    return position, jnp.where(early, clear, series / peak)


def survivor(key: jax.Array, time: jax.Array) -> jax.Array:
    """Brownian motion from 0 at each `time`, given that it has not left (-1, 1).

    A try fails with probability about 0.1 at most, so a few rounds serve the whole array.
    """

    def attempt(carry: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
        number, position, done = carry
        bits = randomness.as_bits(
            *words(jax.random.fold_in(key, number), 2 * time.size), time.dtype
        )
        first, second = randomness.as_uniform(bits, time.dtype).reshape(2, *time.shape)
        proposed, chance = _try_survivor(first, time)
        return number + 1, jnp.where(done, position, proposed), done | ~(second >= chance)

    def unfinished(carry: tuple[Any, Any, Any]) -> jax.Array:
        return (carry[0] < _ROUNDS) & ~jnp.all(carry[2])

    start = jnp.int32(0), jnp.zeros_like(time), jnp.zeros(time.shape, bool)
    return jax.lax.while_loop(unfinished, attempt, start)[1]


def within_box(
    key: jax.Array, half_width: jax.Array, limit: jax.Array, size: int
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Brownian motion in `size` dimensions, stopped at time `limit` or at the wall of its box.

    `half_width` and `limit` have shape (lanes,). Returns the displacement, of shape
    (lanes, size), the time taken, and whether the wall came first.
    """
    clock_key, wall_key, position_key = jax.random.split(key, 3)
    # The first of `size` exits has `size` times the hazard, and is at any wall equally often.
    hazard = randomness.exponential(clock_key, limit.shape, limit.dtype) / size
    leaves = exit_time(hazard) * half_width**2
    exits = leaves < limit
    time = jnp.where(exits, leaves, limit)
    wall = randomness.integers(wall_key, limit.shape, 2 * size)[:, None]
    scaled = jnp.broadcast_to((time / half_width**2)[:, None], (len(time), size))
    at_wall = exits[:, None] & (wall // 2 == jnp.arange(size))
    unit = jnp.where(at_wall, 2 * (wall % 2) - 1, survivor(position_key, scaled))
    return half_width[:, None] * unit, time, exits


def typical_exit_time(size: int) -> float:
    """Roughly the mean time to leave the unit box in `size` dimensions."""
    return 1 / (1 + 1.4 * math.log(size))
