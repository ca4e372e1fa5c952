"""SCALE's proposals: Gaussian ones with linear drift, and the repaired Student-t."""

import jax
import jax.numpy as jnp
from jax.scipy.special import digamma

_LARGE = 16.0
_STIRLING = [(1, 1 / 2), (2, 1 / 12), (4, -1 / 120), (6, 1 / 252), (8, -1 / 240), (10, 1 / 132)]


def gaussian_moments(
    start: jax.Array, guide: jax.Array | float, time: jax.Array, pull: float
) -> tuple[jax.Array, jax.Array]:
    """The mean and standard deviation of dZ = (guide - κZ/2)dt + dB, where κ is `pull`."""
    time = time[:, None]
    if not pull:
        return start + guide * time, jnp.sqrt(time)
    mean = start + (start - 2 * guide / pull) * jnp.expm1(-pull * time / 2)
    return mean, jnp.sqrt(-jnp.expm1(-pull * time) / pull)


def _log_excess(x: jax.Array) -> jax.Array:
    """log(1 + x) - x, without cancellation near 0."""
    ratio = x / (2 + x)
    series = 2 * sum(ratio**k / k for k in (3, 5, 7, 9, 11, 13)) - x * ratio
    return jnp.where(jnp.abs(x) < 0.1, series, jnp.log1p(x) - x)


def _digamma_excess(a: jax.Array, step: float) -> jax.Array:
    """ψ(a + step) - ψ(a) - step/a, without cancellation for large a."""
    shrink = jnp.log1p(step / a)
    series = sum(-c * a**-k * jnp.expm1(-k * shrink) for k, c in _STIRLING)
    direct = digamma(a + step) - digamma(a) - step / a
    return jnp.where(a > _LARGE, _log_excess(step / a) + series, direct)


def student_excess(
    square: jax.Array, time: jax.Array, size: int, degrees: tuple[float, float]
) -> jax.Array:
    """(½Δq - ∂q/∂s)/q for the Student-t proposal, at ‖x - y‖²/s = `square` and s = `time`.

    The degrees of freedom are ν₀ + c/s, for `degrees` (ν₀, c). Both parts are written so that
    their terms of order 1/s and 1/s² cancel before any rounding.
    """
    base, growth = degrees
    freedom = base + growth / time
    ratio = (freedom + size) / (freedom + square)
    fixed = (ratio * square - size) * (size - square) + 2 * ratio * square
    share = square / (freedom + square)
    changing = _digamma_excess(freedom / 2, size / 2) + _log_excess(-share) + size * share / freedom
    return fixed / (2 * time * (freedom + square)) + growth * changing / time / (2 * time)


def student_step(
    key: jax.Array, time: jax.Array, size: int, degrees: tuple[float, float]
) -> tuple[jax.Array, jax.Array]:
    """A Student-t displacement for each `time`, and its `student_excess`."""
    normal_key, gamma_key = jax.random.split(key)
    # A NaN would keep the gamma sampler's own loop from ending.
    time = jnp.where(time > 1e-12, time, 1e-12)
    half = (degrees[0] + degrees[1] / time) / 2
    spread = jnp.sqrt(half / jax.random.gamma(gamma_key, half, dtype=time.dtype))
    unit = spread[:, None] * jax.random.normal(normal_key, (len(time), size), time.dtype)
    excess = student_excess(jnp.sum(unit**2, axis=-1), time, size, degrees)
    return jnp.sqrt(time)[:, None] * unit, excess
