"""Coordinates in which a multilevel posterior is near N(0, I), however the model is spelt."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pdjax.core.parts import Part, static
from pdjax.geometry.preconditioner import Preconditioner

_BLOCK = 2**15  # numbers


class Centring(Part):
    """The map from offsets y to free positions x that takes each effect's conditional law out.

    When the hyperparameters move by Δh, an effect's prior precision changes by a = exp(αΔh), its
    prior mean by μΔh, and the factor with which the rows read it by b = exp(βΔh). If the rows hold
    the share S of its precision, its conditional sd changes by ρ = ((1 − S)a + Sb²)^(−1/2). Then

        x = x̂ + ρy + ρ²[a(1 − S)μΔh − γ(a − b) − Sx̂b(b − 1)],

    where the last term follows the conditional mean. So large groups are centred and small ones
    are not. A hyperparameter is left as it is, unless it is itself an effect of a higher level.
    No effect depends on itself, so the Jacobian is ∏ρ.

    Attributes:
        centre: x̂, of shape (d,).
        pick: the rows of the identity that give Δh from y, shape (N, d), or None if N is 0.
        influence: α, β and μ, shape (3, N, d).
        shares: 1 − S and S, shape (2, d).
        pull: γ, the prior's gradient at x̂ over the precision.
        depth: the number of levels.
    """

    centre: Any
    pick: Any = None
    influence: Any = None
    shares: Any = None
    pull: Any = None
    depth: int = static(default=1)

    def _law(self, offset: Any, xp: Any) -> tuple[Any, Any]:
        """The move of the conditional mean, and ρ."""
        moved = xp.inner(offset, self.pick)
        steeper, larger, shifted = (moved @ self.influence[k] for k in range(3))
        a, b, (prior, data) = xp.exp(steeper), xp.exp(larger), (self.shares[k] for k in (0, 1))
        variance = 1 / (prior * a + data * b * b)
        mean = a * prior * shifted - self.pull * (a - b) - data * self.centre * b * (b - 1)
        return variance * mean, xp.sqrt(variance)

    def moved(self, offset: Any, xp: Any = jnp) -> tuple[Any, Any]:
        """x − x̂, and each coordinate's part of the log of the Jacobian."""
        if self.pick is None:
            return offset, xp.zeros(1, offset.dtype)
        moved = offset
        for _ in range(self.depth):  # each turn settles one more level, from the top
            mean, width = self._law(moved, xp)
            moved = mean + width * offset
        return moved, xp.log(width)

    def offset(self, free: np.ndarray) -> np.ndarray:
        """The y of positions with any leading axes."""
        moved = np.asarray(free, float) - self.centre
        if self.pick is None:
            return moved
        mean, width = self._law(moved, np)
        return (moved - mean) / width


class Chart(Part):
    """It stands for a `Preconditioner`: x is `centring` of y = spread·(I + Aᵀ(stretch − 1)A)·w.

    Attributes:
        inner: the map from whitened positions to w. Warm-up refits this alone.
        spread, axes, stretch: of shapes (d,), (r, d) and (r,). The axes A are orthonormal. With
            few parameters all three are None, and `inner` is dense.
    """

    centring: Centring
    inner: Preconditioner
    spread: Any = None
    axes: Any = None
    stretch: Any = None

    @property
    def centre(self) -> Any:
        """The free position about which the chart is drawn."""
        return self.centring.centre

    @property
    def scale(self) -> Any:
        """That of `inner`."""
        return self.inner.scale

    def _stretched(self, w: Any, power: int) -> Any:
        if self.axes is None:
            return w
        # A compiled loop would copy the transposed axes at every step.
        along = jnp.inner(w, self.axes) if isinstance(w, jax.Array) else w @ self.axes.T
        return w + (along * (self.stretch**power - 1)) @ self.axes

    def offset(self, w: Any) -> Any:
        """The y of w, with any leading axes."""
        return w if self.spread is None else self.spread * self._stretched(w, 1)

    def pull(self, gradient: np.ndarray) -> np.ndarray:
        """A gradient in y as a gradient in whitened coordinates, on the host."""
        if self.spread is not None:
            gradient = self._stretched(self.spread * gradient, 1)
        return gradient * self.scale if self.scale.ndim == 1 else gradient @ self.scale

    def placed(self, whitened: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The free position, and terms of the log of the Jacobian, up to a constant."""
        with jax.default_matmul_precision("highest"):
            moved, volume = self.centring.moved(self.offset(self.inner.locate(whitened)))
        return self.centre + moved, volume

    def locate(self, whitened: jax.Array) -> jax.Array:
        """The free position of a whitened one."""
        return self.placed(whitened)[0]

    def to_free(self, whitened: Any) -> np.ndarray:
        """`locate` on the host in float64, for positions with any leading axes."""

        def block(whitened: np.ndarray) -> np.ndarray:
            offset = self.offset(self.inner.to_free(whitened))
            return self.centre + self.centring.moved(offset, np)[0]

        with np.errstate(all="ignore"):
            return self._in_blocks(block, whitened)

    def to_whitened(self, free: Any) -> np.ndarray:
        """The inverse of `to_free`."""

        def block(free: np.ndarray) -> np.ndarray:
            found = self.centring.offset(free)
            if self.spread is not None:
                found = self._stretched(found / self.spread, -1)
            return self.inner.to_whitened(found)

        return self._in_blocks(block, free)

    def _in_blocks(
        self, function: Callable[[np.ndarray], np.ndarray], positions: Any
    ) -> np.ndarray:
        """With many parameters, a few positions at a time, so that the work stays in the cache."""
        positions = np.asarray(positions)
        if self.spread is None or positions.ndim == 1:
            return function(positions)
        found, step = np.empty(positions.shape), max(_BLOCK // max(positions[:1].size, 1), 1)
        for first in range(0, len(found), step):
            part = positions[first : first + step]
            many = part.size > _BLOCK and part.ndim > 2
            found[first : first + step] = (
                self._in_blocks(function, part[0]) if many else function(part)
            )
        return found

    def tangents(self, steps: np.ndarray) -> np.ndarray:
        """The derivatives of `to_free` along some steps from 0."""
        return (self.to_free(steps / 1e3) - self.to_free(-steps / 1e3)) * 500

    def linear(self) -> Preconditioner:
        """The chart to first order; with many parameters, only each one's conditional width."""
        centre = self.to_free(np.zeros(size := len(self.centre)))
        scale = self.tangents(np.eye(size)).T if self.spread is None else self.spread
        return Preconditioner(centre, scale)

    def rounded(self, dtype: Any) -> "Chart":
        """This chart as NumPy arrays of the working precision."""
        return jax.tree.map(lambda leaf: np.asarray(leaf, dtype), self)
