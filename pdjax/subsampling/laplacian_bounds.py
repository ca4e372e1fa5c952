"""A certified bound on the killing rate's estimate, over a ball around each particle."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from pdjax.bounds import enclose
from pdjax.core import lanes
from pdjax.geometry.preconditioner import Preconditioner
from pdjax.subsampling.laplacian import Laplacian
from pdjax.targets.rows import Chunk
from pdjax.targets.stacks import Stack, sum_over

_ROUNDING = 16


class RowLimits(NamedTuple):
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


def _summed(estimator: Laplacian, stacked: Stack | None, z: Any, radius: Any) -> jax.Array:
    """`derivative_limits` of the prior and some rows, for each lane."""
    (prior, row), preconditioner = estimator.gradient.potential, estimator.preconditioner

    def of_lane(z: jax.Array, radius: jax.Array) -> jax.Array:
        def of_chunk(chunk: Chunk) -> jax.Array:
            each = jax.vmap(lambda one: derivative_limits(row, preconditioner, z, radius, one))
            return jnp.sum(jnp.where(chunk.weight[:, None] > 0, each(chunk.rows), 0), 0)

        limits = derivative_limits(prior, preconditioner, z, radius)
        return limits if stacked is None else limits + sum_over(of_chunk, stacked)

    return jax.vmap(of_lane)(z, radius)


def noise_limits(order: int, row_limits: RowLimits, radius: Any, size: int) -> tuple[Any, Any]:
    """The most that one drawn row adds to the gradient, and to the Laplacian, for ‖z‖ ≤ radius."""
    ball = jnp.sum(row_limits.radii < radius[..., None], axis=-1)
    limits = jnp.asarray(row_limits.limits).at[ball].get(mode="fill", fill_value=jnp.inf)
    first, second, third = jnp.moveaxis(limits, -1, 0)
    rounding = _ROUNDING * jnp.finfo(radius.dtype).eps
    if order == 0:
        return first * (1 + rounding), size * second * (1 + rounding)
    gradient = second * radius
    if order == 2:
        gradient = jnp.minimum(third * radius**2 / 2, 2 * gradient)
    gradient += rounding * first + second * row_limits.resolution * (1 + radius)
    # A bound on the Hessian's operator norm bounds its trace only with a factor d.
    return gradient, size * (jnp.minimum(third * radius, 2 * second) + rounding * second)


def matrix_norm(matrix: jax.Array) -> jax.Array:
    """An upper bound on the operator norm of each symmetric matrix."""
    rows = jnp.max(jnp.sum(jnp.abs(matrix), axis=-1), axis=-1)
    return jnp.minimum(rows, jnp.sqrt(jnp.sum(matrix**2, axis=(-2, -1))))


def half_range(
    estimator: Laplacian,
    row_limits: RowLimits,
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
    size = z.shape[-1]
    length, distance = jnp.linalg.norm(residual, axis=-1), jnp.linalg.norm(z, axis=-1)
    radius = radius + row_limits.resolution * (1 + distance)
    limits = _summed(estimator, estimator.gradient.exact_rows, z, radius)
    shift = bend = jnp.zeros_like(radius)
    if estimator.order is not None:
        shift, bend = noise_limits(estimator.order, row_limits, distance + radius, size)
    if estimator.reach is not None:
        far = estimator.is_far(z)
        limits = lanes.where_needed(
            far & active,
            estimator.width,
            lambda at: _summed(estimator, estimator.rows, z[at], radius[at]),
            limits,
        )
        shift, bend = jnp.where(far, 0, shift), jnp.where(far, 0, bend)

    first, second, third = limits.T
    rounding = _ROUNDING * jnp.finfo(z.dtype).eps
    shift += curvature * radius + third * radius**2 / 2 + rounding * (first + length + distance)
    shift += second * row_limits.resolution * (1 + distance)
    bend += size * (third * radius + rounding * (second + 1))
    slope = jnp.linalg.norm(2 * residual - pull * z, axis=-1)
    bound = (shift * (shift + slope) + pull * radius * (length + shift) + bend) / 2
    return jnp.where(jnp.isnan(bound), jnp.inf, bound)
