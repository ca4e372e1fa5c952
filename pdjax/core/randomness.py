"""Random numbers that keep rare events right in float32."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np


class Stream(NamedTuple):
    """A counter-based source: each step's numbers are a function of `key` and `count` alone.

    So a path does not depend on how many steps are drawn at once, or on where.
    """

    key: Any  # two uint32
    count: Any  # one uint32

    def ahead(self, steps: Any) -> "Stream":
        """The stream `steps` later. When the count wraps round, the key moves on."""
        count = self.count + jnp.asarray(steps, jnp.uint32)
        return Stream(self.key + jnp.uint32([0, 1]) * (count < self.count), count)

    def words(self, pairs: int) -> jax.Array:
        """This step's random uint32, of shape (pairs, 2)."""
        first = self.key[0] + jnp.arange(pairs, dtype=jnp.uint32)
        return jnp.stack(_threefry(first, self.key[1], self.count), axis=-1)

    def words_ahead(self, steps: int, pairs: int) -> tuple[jax.Array, jax.Array]:
        """For lanes of streams, the halves of the next steps' `words`: (lanes, pairs, steps)."""
        key, now = self.key[:, :, None, None], self.count[:, None, None]
        count = now + jnp.arange(steps, dtype=jnp.uint32)
        first = key[:, 0] + jnp.arange(pairs, dtype=jnp.uint32)[:, None]
        return _threefry(first, key[:, 1] + (count < now), count)


def _threefry(first: Any, second: Any, count: Any) -> tuple[Any, Any]:
    """The words of `jax.random.fold_in`: Threefry-2x32 with 20 rounds (Salmon and others, 2011).

    On a CPU, JAX's own is a loop over the rounds, which takes three times as long.
    """
    schedule = first, second, first ^ second ^ 0x1BD11BDA
    low, high = first, count + second
    for block in range(1, 6):
        for turn in (13, 15, 26, 6) if block % 2 else (17, 29, 16, 24):
            low = low + high
            high = low ^ (high << turn | high >> 32 - turn)
        low, high = low + schedule[block % 3], high + schedule[(block + 1) % 3] + block
    return low, high


def words(key: jax.Array, count: int) -> tuple[jax.Array, jax.Array]:
    """The first and second words of `jax.random.split(key, count)`, from the key's own two."""
    return _threefry(key[0], key[1], jnp.arange(count, dtype=jnp.uint32))


def wrapped(pair: Any) -> jax.Array:
    """The key that two uint32 make."""
    return jax.random.wrap_key_data(pair, impl="threefry2x32")


def folded(key: jax.Array, number: int) -> jax.Array:
    """`jax.random.fold_in` on the host, where it compiles nothing."""
    first, second = np.asarray(jax.random.key_data(key))[:, None]
    return wrapped(jax.device_put(np.concatenate(_threefry(first, second, np.uint32(number)))))


def as_bits(low: jax.Array, high: jax.Array, dtype: Any) -> jax.Array:
    """Two arrays of random uint32 as random bits, as many as a float of `dtype` has."""
    return low.astype(jnp.uint64) << 32 | high if jnp.dtype(dtype).itemsize == 8 else low ^ high


def as_uniform(bits: jax.Array, dtype: Any) -> jax.Array:
    """Random bits as uniforms strictly inside (0, 1), with steps of 2⁻³² or less near 0."""
    # Unlike a 23-bit mantissa fill, this keeps all the bits of a small value and is never 0.
    value = (bits.astype(dtype) + 0.5) * 2.0 ** -(8 * bits.dtype.itemsize)
    return jnp.minimum(value, 1 - jnp.finfo(dtype).epsneg)


def as_exponential(bits: jax.Array, dtype: Any) -> jax.Array:
    """Random bits as positive, finite Exp(1) draws, finely spaced near 0 and in the tail."""
    low, high = as_uniform(bits, dtype), as_uniform(~bits, dtype)
    return jnp.where(low < 0.5, -jnp.log1p(-low), -jnp.log(high))


def _high_word(words: Any, factor: Any) -> Any:
    """⌊words·factor/2³²⌋, in uint32 alone."""
    (high, low), (upper, lower) = (words >> 16, words & 0xFFFF), divmod(factor, 2**16)
    middle = high * lower + (low * lower >> 16)
    return high * upper + (middle >> 16) + ((low * upper + (middle & 0xFFFF)) >> 16)


def as_index(first: Any, second: Any, limit: Any) -> Any:
    """Two arrays of random uint32, NumPy's or JAX's, as uint32 from 0 to `limit` - 1.

    This is ⌊u·limit⌋ for a 64-bit u, so no chance is out by more than 2⁻⁶⁴, and there is no loop
    of rejections for the other lanes to wait on. With 32 bits, 10⁸ chances are out by 2%.
    """
    low = first * limit
    return _high_word(first, limit) + (low + _high_word(second, limit) < low)


def as_integer(first: Any, second: Any, limit: Any) -> Any:
    """`as_index` as int32. `limit` is an integer, or a JAX array of uint32."""
    if not isinstance(limit, jax.Array) and not 0 < limit < 2**31:
        raise ValueError(f"`limit` must be above 0 and below 2**31; got {limit}.")
    return as_index(first, second, limit).astype("int32")


def _bits(key: jax.Array, shape: tuple[int, ...], dtype: Any) -> jax.Array:
    return jax.random.bits(key, shape, jnp.uint64 if jnp.dtype(dtype).itemsize == 8 else jnp.uint32)


def uniform(key: jax.Array, shape: tuple[int, ...], dtype: Any) -> jax.Array:
    """Uniforms, as in `as_uniform`."""
    return as_uniform(_bits(key, shape, dtype), dtype)


def exponential(key: jax.Array, shape: tuple[int, ...], dtype: Any) -> jax.Array:
    """Exp(1) draws, as in `as_exponential`."""
    return as_exponential(_bits(key, shape, dtype), dtype)


def normal(key: jax.Array, shape: tuple[int, ...], dtype: Any) -> jax.Array:
    """Standard normal draws. Those of `jax.random.normal` take a loop on a CPU."""
    low, high = words(jax.random.key_data(key)[-2:], math.prod(shape))
    return as_normal(as_bits(low, high, dtype), dtype).reshape(shape)


def as_normal(bits: jax.Array, dtype: Any) -> jax.Array:
    """Random bits as standard normal draws."""
    return 2**0.5 * jax.lax.erf_inv(_signed(bits, dtype))


def _signed(bits: jax.Array, dtype: Any) -> jax.Array:
    """Uniforms on a grid that is symmetric and strictly inside (−1, 1)."""
    digits = jnp.finfo(dtype).nmant
    whole = (bits >> (8 * bits.dtype.itemsize - digits)).astype(dtype)
    return (whole + 0.5) * 2.0 ** (1 - digits) - 1


def integers(key: jax.Array, shape: tuple[int, ...], limit: int) -> jax.Array:
    """Uniform int32 draws below `limit`, as in `as_integer`."""
    first, second = jax.random.bits(key, (2, *shape), jnp.uint32)
    return as_integer(first, second, limit)
