"""Finding jumps in a function by zooming in along segments.

Autodiff sees no jump in a function and no kink in its derivative, so weights built on it would
be biased with no sign of trouble. This search works on any operation, but proves nothing.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

_CELLS = 32
_ZOOMS = 3
# In units that make the function of order 1, a smaller jump is lost in Monte Carlo error.
_NEGLIGIBLE = 1e-4


def along(function: Callable[..., jax.Array]) -> Callable[..., jax.Array]:
    """The derivative of `function(x, direction)` in that direction."""
    return lambda x, direction: jax.jvp(lambda x: function(x, direction), (x,), (direction,))[1]


def outliers(points: jax.Array, count: int) -> jax.Array:
    """The points that are extreme in each coordinate, and the first `count` of the rest."""
    ends = jnp.concatenate([jnp.argmin(points, axis=0), jnp.argmax(points, axis=0)])
    return jnp.concatenate([points[ends], points[:count]])


def find_jump(
    function: Callable[[jax.Array, jax.Array], jax.Array],
    origin: jax.Array,
    steps: jax.Array,
    unit: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """Whether `function(x, direction)` jumps from `origin` to any `origin + step`, and where.

    `direction` is along the step, with length 1 when coordinates are measured in `unit`. Values
    that are not finite are passed over. A change within about 10⁻⁵ of a step counts as a jump.
    """
    eps = jnp.finfo(origin.dtype).eps
    grid = jnp.arange(-2, _CELLS + 3, dtype=origin.dtype)
    # Rounded positions make a staircase of any slope.
    stair = jnp.max(jnp.abs(origin) / jnp.maximum(jnp.max(jnp.abs(steps), axis=0), unit))

    def search(step: jax.Array) -> tuple[jax.Array, jax.Array]:
        length = jnp.linalg.norm(step / unit)
        direction = step / jnp.where(length > 0, length, 1)

        def zoom(left: jax.Array, width: jax.Array) -> tuple[jax.Array, Any]:
            points = origin + (left + width * grid)[:, None] * step
            values = jax.vmap(lambda x: function(x, direction).ravel())(points)
            # A fifth difference leaves little of a smooth trend, and all of a jump.
            rise = jnp.abs(jnp.diff(values, n=5, axis=0)) / 6
            size = jnp.max(jnp.where(jnp.isfinite(values), jnp.abs(values), 0), axis=0)
            rise = jnp.where(jnp.isfinite(rise), rise, 0)
            cell = jnp.argmax(rise.max(axis=1))
            return left + width * cell.astype(left.dtype), (rise[cell], size)

        widths = (1 / _CELLS) ** jnp.arange(1, _ZOOMS + 1, dtype=origin.dtype)
        left, (rise, size) = jax.lax.scan(zoom, jnp.zeros((), origin.dtype), widths)
        noise = _NEGLIGIBLE + 16 * eps * (1 + stair / jnp.clip(length, eps, 1)) * size[0]
        # Each zoom shrinks a kink 32-fold, and a jump not at all.
        return jnp.any((rise[-1] > noise) & (rise[-1] > rise[-2] / 2)), origin + left * step

    found, places = jax.vmap(search)(steps)
    return jnp.any(found), places[jnp.argmax(found)]
