"""A certified envelope for the killing rate's estimate, over a ball around each particle."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from pdjax.bounds import enclose
from pdjax.geometry.preconditioner import Preconditioner
from pdjax.subsampling.laplacian import Laplacian, in_lanes
from pdjax.targets.rows import Chunk, sum_over

_ROUNDING = 16


class Envelope(NamedTuple):
    """For each ball ‖z‖ ≤ radii[m], the most that cᵢ/pᵢ can be for derivative orders 1, 2 and 3.

    `limits` has shape (balls, 3). `resolution` is how far rounding can move a position.
    """

    radii: Any
    limits: Any
    resolution: Any


def derivative_limits(
    function: Any, preconditioner: Preconditioner, z: Any, radius: Any, *args: Any
) -> jax.Array:
    """Bounds on three derivatives of `function` over a ball. A switch in it makes them infinite."""
    found = enclose(lambda z, *args: function(preconditioner.locate(z), *args), z, radius, *args)
    limits = jnp.stack([found.first, found.second, found.third])
    return jnp.where(found.switches | (found.kink > 0) | jnp.isnan(limits), jnp.inf, limits)


def _row_limits(estimator: Laplacian, z: jax.Array, radius: jax.Array) -> jax.Array:
    def of_row(row: Any) -> jax.Array:
        return derivative_limits(estimator.potential.row, estimator.preconditioner, z, radius, row)

    def of_chunk(chunk: Chunk) -> jax.Array:
        return jnp.sum(jnp.where(chunk.weight[:, None] > 0, jax.vmap(of_row)(chunk.rows), 0), 0)

    assert estimator.data is not None
    return sum_over(of_chunk, estimator.data)


def noise_limits(order: int, envelope: Envelope, radius: Any, size: int) -> tuple[Any, Any]:
    """The most that one drawn row adds to the gradient, and to the Laplacian, for ‖z‖ ≤ radius."""
    ball = jnp.sum(envelope.radii < radius[..., None], axis=-1)
    limits = jnp.asarray(envelope.limits).at[ball].get(mode="fill", fill_value=jnp.inf)
    first, second, third = jnp.moveaxis(limits, -1, 0)
    rounding = _ROUNDING * jnp.finfo(radius.dtype).eps
    if order == 0:
        return first * (1 + rounding), size * second * (1 + rounding)
    gradient = second * radius
    if order == 2:
        gradient = jnp.minimum(third * radius**2 / 2, 2 * gradient)
    gradient += rounding * first + second * envelope.resolution * (1 + radius)
    # A bound on the Hessian's operator norm bounds its trace only with a factor d.
    return gradient, size * (jnp.minimum(third * radius, 2 * second) + rounding * second)


def matrix_norm(matrix: jax.Array) -> jax.Array:
    """An upper bound on the operator norm of each symmetric matrix."""
    rows = jnp.max(jnp.sum(jnp.abs(matrix), axis=-1), axis=-1)
    return jnp.minimum(rows, jnp.sqrt(jnp.sum(matrix**2, axis=(-2, -1))))


def half_range(
    estimator: Laplacian,
    envelope: Envelope,
    z: jax.Array,
    residual: jax.Array,
    curvature: jax.Array,
    radius: jax.Array,
    pull: float,
    active: jax.Array,
) -> jax.Array:
    """A bound on |φ̂(x) - φ(z)| for every pair of rows and every x within `radius` of z.

    Here φ(z), `residual` r = κz - ∇U and `curvature` ≥ ‖∇r‖ come from the estimator's sure part
    at z. If each r̂(x) is within a of r, and the Laplacian within b of its own, the bound is

        ½[a² + a‖2r - κz‖ + κ·radius·(‖r‖ + a) + b].

    All arguments have a leading axis of lanes. The result is infinite where nothing is proved.
    """
    size, preconditioner = z.shape[-1], estimator.preconditioner
    length, distance = jnp.linalg.norm(residual, axis=-1), jnp.linalg.norm(z, axis=-1)
    radius = radius + envelope.resolution * (1 + distance)
    limits = jax.vmap(
        lambda *ball: derivative_limits(estimator.potential.prior, preconditioner, *ball)
    )(z, radius)
    shift = bend = jnp.zeros_like(radius)
    if estimator.order is not None:
        shift, bend = noise_limits(estimator.order, envelope, distance + radius, size)
    elif estimator.data is not None:
        limits += jax.vmap(lambda *ball: _row_limits(estimator, *ball))(z, radius)
    if estimator.reach is not None:
        far = estimator.is_far(z)
        limits += in_lanes(
            far & active,
            lambda lane: _row_limits(estimator, z[lane], radius[lane]),
            jnp.zeros_like(limits),
        )
        shift, bend = jnp.where(far, 0, shift), jnp.where(far, 0, bend)

    first, second, third = limits.T
    rounding = _ROUNDING * jnp.finfo(z.dtype).eps
    shift += curvature * radius + third * radius**2 / 2 + rounding * (first + length + distance)
    shift += second * envelope.resolution * (1 + distance)
    bend += size * (third * radius + rounding * (second + 1))
    slope = jnp.linalg.norm(2 * residual - pull * z, axis=-1)
    bound = (shift * (shift + slope) + pull * radius * (length + shift) + bend) / 2
    return jnp.where(jnp.isnan(bound), jnp.inf, bound)
