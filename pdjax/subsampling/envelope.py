"""Bounds on the size of a gradient's error, on a ladder of nested balls."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np


def ladder(size: int) -> np.ndarray:
    """Radii of nested balls in whitened space. A Gaussian seldom leaves the third."""
    root = np.sqrt(size)
    return np.array([root + 1.5, root + 3, root + 5, 1.7 * (root + 5), 4 * (root + 5)])


class Envelope(NamedTuple):
    """‖error(z)‖ ≤ c₀ + c₁‖z‖ + c₂‖z‖² wherever ‖z‖ ≤ radii[k], with c = coefficients[k] ≥ 0."""

    radii: Any
    coefficients: Any

    def at(self, reach: jax.Array, radius: jax.Array) -> jax.Array:
        """The bound at `radius`, by the least ball that holds `reach`, or else the largest."""
        ball = jnp.sum(reach > self.radii[:-1])
        constant, linear, square = jnp.asarray(self.coefficients)[ball]
        return constant + radius * (linear + radius * square)

    def edges(self) -> np.ndarray:
        """The bound at the edge of each ball, on the host."""
        with np.errstate(invalid="ignore", over="ignore"):
            sizes = np.sum(self.coefficients * self.radii[:, None] ** np.arange(3), axis=1)
        return np.where(np.isnan(sizes), np.inf, sizes)

    def first(self, count: int) -> "Envelope":
        """The `count` innermost balls. The last is repeated, so that shapes do not change."""
        index = np.minimum(np.arange(len(self.radii)), count - 1)
        return Envelope(self.radii[index], self.coefficients[index])
