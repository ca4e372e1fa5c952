"""Random numbers that keep rare events right in float32."""

from typing import Any

import jax
import jax.numpy as jnp


def _unit(bits: jax.Array, dtype: Any) -> jax.Array:
    # Unlike a 23-bit mantissa fill, this keeps all the bits of a small value and is never 0.
    value = (bits.astype(dtype) + 0.5) * 2.0 ** -(8 * bits.dtype.itemsize)
    return jnp.minimum(value, 1 - jnp.finfo(dtype).epsneg)


def _bits(key: jax.Array, shape: tuple[int, ...], dtype: Any) -> jax.Array:
    return jax.random.bits(key, shape, jnp.uint64 if jnp.dtype(dtype).itemsize == 8 else jnp.uint32)


def uniform(key: jax.Array, shape: tuple[int, ...], dtype: Any) -> jax.Array:
    """Uniforms strictly inside (0, 1), with steps of 2⁻³² or less near 0."""
    return _unit(_bits(key, shape, dtype), dtype)


def exponential(key: jax.Array, shape: tuple[int, ...], dtype: Any) -> jax.Array:
    """Positive, finite Exp(1) draws, finely spaced both near 0 and in the tail."""
    bits = _bits(key, shape, dtype)
    low, high = _unit(bits, dtype), _unit(~bits, dtype)
    return jnp.where(low < 0.5, -jnp.log1p(-low), -jnp.log(high))


def integers(key: jax.Array, shape: tuple[int, ...], limit: int) -> jax.Array:
    """Exactly uniform int32 draws from 0 to `limit` - 1, for `limit` up to 2³¹."""
    if not 0 < limit <= 2**31:
        raise ValueError(f"`limit` must be between 1 and 2**31; got {limit}.")
    # Bits beyond the last whole multiple of `limit` would favour the low values.
    largest = jnp.uint32(2**32 // limit * limit - 1)

    def redraw(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        attempt, bits = carry
        fresh = jax.random.bits(jax.random.fold_in(key, attempt), shape, jnp.uint32)
        return attempt + 1, jnp.where((attempt == 0) | (bits > largest), fresh, bits)

    def unfinished(carry: tuple[jax.Array, jax.Array]) -> jax.Array:
        attempt, bits = carry
        # Each try fails with probability under 1/2, so the budget is never met.
        return (attempt == 0) | (jnp.any(bits > largest) & (attempt < 128))

    _, bits = jax.lax.while_loop(unfinished, redraw, (jnp.int32(0), jnp.zeros(shape, jnp.uint32)))
    return (bits % jnp.uint32(limit)).astype(jnp.int32)
