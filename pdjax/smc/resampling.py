"""Resampling on |w|: particle i has N|wᵢ|/Σ|w| children on average.

Cumulative weights and the points that fall among them are 64-bit fixed-point numbers, held as
two 32-bit integers. A float32 running sum would lose the weights of a million particles, and
could hand a child to a particle of weight zero.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from pdjax.core import checks, randomness
from pdjax.smc import weights


def _shares(size: jax.Array) -> jax.Array:
    return size * (size.shape[0] / jnp.sum(size))


def _owners(shares: jax.Array, whole: jax.Array, part: jax.Array) -> jax.Array:
    """For each point whole + part/2³², the first index whose cumulative share is above it."""
    floor = jnp.floor(shares)
    fraction = ((shares - floor) * 2.0**32).astype(jnp.uint32)
    low = jnp.cumsum(fraction, dtype=jnp.uint32)
    high = jnp.cumsum(floor.astype(jnp.int32) + (low < fraction), dtype=jnp.int32)
    # Rounding can leave the total short of N: what is left goes to the last live particle.
    index = jnp.arange(shares.shape[0], dtype=jnp.int32)
    last = jnp.max(jnp.where((floor > 0) | (fraction > 0), index, 0))

    def halve(_: int, ends: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        left, right = ends
        middle = left + (right - left) // 2
        above = (high[middle] > whole) | ((high[middle] == whole) & (low[middle] > part))
        left = jnp.where(above, left, jnp.minimum(middle + 1, right))
        return left, jnp.where(above, middle, right)

    ends = jnp.zeros_like(index), jnp.full_like(index, last)
    return jax.lax.fori_loop(0, shares.shape[0].bit_length(), halve, ends)[0]


def _multinomial(key: jax.Array, shares: jax.Array) -> jax.Array:
    coarse, fine = jax.random.split(key)
    whole = randomness.integers(coarse, shares.shape, shares.shape[0])
    return _owners(shares, whole, jax.random.bits(fine, shares.shape, jnp.uint32))


def _systematic(key: jax.Array, shares: jax.Array) -> jax.Array:
    whole = jnp.arange(shares.shape[0], dtype=jnp.int32)
    return _owners(shares, whole, jax.random.bits(key, (), jnp.uint32))


def _stratified(key: jax.Array, shares: jax.Array) -> jax.Array:
    whole = jnp.arange(shares.shape[0], dtype=jnp.int32)
    return _owners(shares, whole, jax.random.bits(key, shares.shape, jnp.uint32))


def _residual(key: jax.Array, shares: jax.Array) -> jax.Array:
    floor = jnp.floor(shares)
    child = jnp.arange(shares.shape[0], dtype=jnp.int32)
    rest = jnp.where(jnp.any(shares > floor), shares - floor, shares)
    sure = child < jnp.sum(floor.astype(jnp.int32))
    return jnp.where(sure, _owners(floor, child, jnp.uint32(0)), _multinomial(key, _shares(rest)))


SCHEMES: dict[str, Callable[[jax.Array, jax.Array], jax.Array]] = {
    "systematic": _systematic,
    "stratified": _stratified,
    "residual": _residual,
    "multinomial": _multinomial,
}


def parents(key: jax.Array, log_weight: jax.Array, scheme: str = "systematic") -> jax.Array:
    """The parent of each of N children, as int32 indices. A zero weight has no child."""
    draw = SCHEMES[checks.choice("resampling", scheme, SCHEMES)]
    return draw(key, _shares(weights.relative(jax.lax.stop_gradient(log_weight))))
