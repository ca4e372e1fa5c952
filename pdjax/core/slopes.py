"""Whether a function's derivative is the slope of its values, which autodiff does not promise."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

_TOLERANCE = 0.01  # of the steepest slope on the chord
_LEAST_RISE = 0.05
# Uneven, so that rounding cannot repeat itself from step to step.
_KNOTS = np.cumsum(np.append(0, 1 + 0.4 * np.sin(2.4 * np.arange(12))))
_TIMES = np.interp(np.arange(25) / 2, np.arange(13), _KNOTS / _KNOTS[-1])

REMEDY = (
    "Look for a `stop_gradient`, or a `custom_jvp` or `custom_vjp` that is not the true "
    "derivative, and write the plain function"
)


def sets_own_derivatives(function: Callable[..., Any], *args: Any) -> bool:
    """Whether autodiff of `function` meets a rule or a stop, be it the user's or JAX's own."""
    code = str(jax.make_jaxpr(function)(*args))
    return any(name in code for name in ("stop_gradient", "custom_"))


def disagree(curve: Callable[[jax.Array], Any], grain: Any, dtype: Any) -> jax.Array:
    """Whether the slopes in `curve(t)` = (values, slopes) miss the values' own, for t in [0, 1].

    Only a gap that is steady along the chord counts: rounding, kinks and jumps make ragged ones.
    `grain` is how far rounding can move t. A chord on which anything is not finite passes.
    """
    times = jnp.asarray(_TIMES, dtype)
    values, slopes = (part.reshape(len(times), -1) for part in jax.lax.map(curve, times))
    rises = jnp.diff(values[::2], axis=0)
    claimed = (slopes[:-1:2] + 4 * slopes[1::2] + slopes[2::2]) / 6
    gaps = rises / jnp.diff(times[::2])[:, None] - claimed
    allowed = 4 * jnp.abs(jnp.diff(gaps, axis=0)).max(axis=0)
    allowed += (_TOLERANCE + 4 * grain) * jnp.abs(slopes).max(axis=0)
    allowed += 64 * jnp.finfo(dtype).eps * (1 + jnp.abs(values).max(axis=0))
    # Values that cancel badly can stand still for a whole chord.
    allowed += jnp.where((rises == 0).all(axis=0), _LEAST_RISE, 0)
    return jnp.any(jnp.abs(gaps.mean(axis=0)) > allowed)
