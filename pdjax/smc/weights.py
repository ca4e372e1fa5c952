"""Signed weights, stored as log|w| and a sign, and what can be read from them."""

import jax
import jax.numpy as jnp


def split_sign(weight: jax.Array) -> tuple[jax.Array, jax.Array]:
    """log|w| and the sign, ±1. A weight of exactly 0 gives -inf, with a finite gradient."""
    zero = weight == 0
    log_size = jnp.where(zero, -jnp.inf, jnp.log(jnp.abs(jnp.where(zero, 1, weight))))
    return log_size, jnp.where(weight < 0, -1, 1).astype(log_size.dtype)


def unusable(log_weight: jax.Array) -> jax.Array:
    """Whether any weight is NaN or infinite, or all are zero."""
    return jnp.any(jnp.isnan(log_weight)) | ~jnp.isfinite(jnp.max(log_weight))


def relative(log_weight: jax.Array) -> jax.Array:
    """|w| / max|w|."""
    return jnp.exp(log_weight - jax.lax.stop_gradient(jnp.max(log_weight)))


def log_mean(log_weight: jax.Array) -> jax.Array:
    """log of the mean of |w|."""
    return jnp.log(jnp.mean(relative(log_weight))) + jax.lax.stop_gradient(jnp.max(log_weight))


def effective_size(log_weight: jax.Array) -> jax.Array:
    """(Σ|w|)² / Σw². It is blind to cancellation, which `sign_ratio` measures."""
    size = relative(log_weight)
    return jnp.sum(size) ** 2 / jnp.sum(size**2)


def sign_ratio(log_weight: jax.Array, sign: jax.Array) -> jax.Array:
    """Σw / Σ|w|. Standard errors grow like its reciprocal."""
    size = relative(log_weight)
    return jnp.sum(sign * size) / jnp.sum(size)


def weighted_mean(log_weight: jax.Array, sign: jax.Array, values: jax.Array) -> jax.Array:
    """Σw·values / Σw over the leading axis. Values of weight zero are ignored, even NaN."""
    weight = (sign * relative(log_weight)).reshape((-1,) + (1,) * (values.ndim - 1))
    return jnp.sum(weight * jnp.where(weight == 0, 0, values), axis=0) / jnp.sum(weight)
