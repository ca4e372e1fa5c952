"""Unbiased estimates of the gradient and Laplacian of U = -log π, and SCALE's killing rate.

All derivatives are in the preconditioner's coordinates z. An estimate is a *sure* part, made of the
prior and a Taylor polynomial of the rows at z = 0, plus what two independent rows add to it. The
killing rate is quadratic in the gradient, so it takes one gradient from each row.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from pdjax.geometry.preconditioner import Preconditioner, product
from pdjax.subsampling.row_table import RowTable
from pdjax.targets.posterior import Potential
from pdjax.targets.rows import Chunk, sum_over


class Terms(NamedTuple):
    """A part of U at one point. Compiling drops the Hessian where it goes unused."""

    value: jax.Array
    gradient: jax.Array
    laplacian: jax.Array
    hessian: jax.Array


class Noise(NamedTuple):
    """What two rows add to the sure part, with a leading axis of two."""

    gradient: jax.Array
    laplacian: jax.Array


def _terms(
    function: Callable[[jax.Array], jax.Array], preconditioner: Preconditioner, z: jax.Array
) -> Terms:
    (value, gradient), bend = jax.linearize(jax.value_and_grad(function), preconditioner.locate(z))
    axes = (
        jnp.diag(preconditioner.scale) if preconditioner.scale.ndim == 1 else preconditioner.scale.T
    )
    columns = jax.vmap(lambda axis: bend(axis)[1])(axes)
    return Terms(
        value, preconditioner.pull(gradient), jnp.sum(axes * columns), product(columns, axes.T)
    )


def in_lanes(needed: jax.Array, function: Callable[[jax.Array], Any], otherwise: Any) -> Any:
    """`otherwise`, with `function(lane)` in the lanes that need it, at a cost for those alone."""

    def fill(carry: tuple[jax.Array, Any]) -> tuple[jax.Array, Any]:
        left, filled = carry
        lane = jnp.argmax(left)
        filled = jax.tree.map(lambda old, new: old.at[lane].set(new), filled, function(lane))
        return left.at[lane].set(False), filled

    return jax.lax.while_loop(lambda carry: jnp.any(carry[0]), fill, (needed, otherwise))[1]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Laplacian:
    """An estimator, as a pytree to pass to compiled code.

    `order` is None for the full data, 0 for plain subsampling, and 1 or 2 for control variates.
    `centre` holds the rows' Taylor polynomial, with zeros past that order. Where ‖z‖ exceeds
    `reach`, if it is given, every row is read. Each of the two draws averages `batch` rows.
    """

    potential: Potential
    preconditioner: Preconditioner
    data: Chunk | None
    table: RowTable
    centre: Terms
    reach: jax.Array | None
    order: int | None = dataclasses.field(metadata={"static": True})
    row_count: int = dataclasses.field(metadata={"static": True})
    batch: int = dataclasses.field(default=1, metadata={"static": True})

    @property
    def rows_per_draw(self) -> int:
        """How many rows one estimate reads, within reach."""
        return self.row_count if self.order is None else 2 * self.batch

    def exact(self, z: jax.Array) -> Terms:
        """All of U at one point."""
        prior = _terms(self.potential.prior, self.preconditioner, z)
        if self.data is None:
            return prior

        def of_chunk(chunk: Chunk) -> Terms:
            return _terms(lambda free: self.potential.of_chunk(free, chunk), self.preconditioner, z)

        return jax.tree.map(jnp.add, prior, sum_over(of_chunk, self.data))

    def sure(self, z: jax.Array) -> Terms:
        """The part of the estimate that needs no drawn row."""
        if self.order is None:
            return self.exact(z)
        gradient = self.centre.gradient + product(self.centre.hessian, z)
        rows = self.centre._replace(gradient=gradient)
        return jax.tree.map(jnp.add, _terms(self.potential.prior, self.preconditioner, z), rows)

    def of_row(self, z: jax.Array, index: jax.Array) -> tuple[jax.Array, Noise]:
        """One row's potential, and its derivatives less their control variates."""
        assert self.data is not None and self.potential.row is not None
        row = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[index], self.data.rows)
        potential = self.potential.row

        def function(free: jax.Array) -> jax.Array:
            return potential(free, row)

        value, gradient, laplacian, _ = _terms(function, self.preconditioner, z)
        if self.order:
            centre = _terms(function, self.preconditioner, jnp.zeros_like(z))
            gradient, laplacian = gradient - centre.gradient, laplacian - centre.laplacian
        if self.order == 2:
            _, bent = jax.jvp(
                jax.grad(function), (self.preconditioner.centre,), (self.preconditioner.push(z),)
            )
            gradient -= self.preconditioner.pull(bent)
        return value, Noise(gradient, laplacian)

    def noise(self, key: jax.Array, z: jax.Array) -> tuple[jax.Array, Noise]:
        """For points of shape (lanes, d): whether two fresh rows are finite, and their terms."""
        if self.order is None:
            zero = jnp.zeros((2, *z.shape), z.dtype)
            return jnp.ones(len(z), bool), Noise(zero, zero[..., 0])
        shape = self.batch, 2, len(z)
        points = jnp.tile(z, (2 * self.batch, 1))
        index, weight = self.table.draw(key, (len(points),), self.row_count, z.dtype)
        value, (gradient, laplacian) = jax.vmap(self.of_row)(points, index)
        gradient = (gradient * weight[:, None]).reshape(*shape, -1).mean(axis=0)
        laplacian = (laplacian * weight).reshape(shape).mean(axis=0)
        return jnp.isfinite(value).reshape(shape).all(axis=(0, 1)), Noise(gradient, laplacian)

    def is_far(self, z: jax.Array) -> jax.Array:
        """Whether each point is beyond `reach`."""
        if self.reach is None:
            return jnp.zeros(z.shape[:-1], bool)
        return jnp.linalg.norm(z, axis=-1) > self.reach

    def draw(
        self, key: jax.Array, z: jax.Array, active: Any = True, exactly: Any = False
    ) -> "Draw":
        """Independent estimates at points of shape (lanes, d).

        `exactly` marks lanes whose estimate must use every row, although they are within reach.
        """
        sure = estimate = jax.vmap(self.sure)(z)
        finite, noise = self.noise(key, z)
        rows_read = jnp.full(len(z), self.rows_per_draw, jnp.uint32)
        if self.reach is not None:
            far = self.is_far(z)
            full = (far | exactly) & active
            estimate = in_lanes(full, lambda lane: self.exact(z[lane]), sure)
            sure = jax.vmap(_pick)(far, estimate, sure)
            noise = Noise(
                jnp.where(full[:, None], 0, noise.gradient), jnp.where(full, 0, noise.laplacian)
            )
            rows_read += full * jnp.uint32(self.row_count)
        return Draw(
            sure,
            estimate.gradient + noise.gradient,
            estimate.laplacian + noise.laplacian.mean(axis=0),
            finite & jnp.isfinite(estimate.value),
            rows_read,
        )


def _pick(mask: jax.Array, new: Terms, old: Terms) -> Terms:
    return jax.tree.map(functools.partial(jnp.where, mask), new, old)


class Draw(NamedTuple):
    """Estimates for a batch of points."""

    sure: Terms
    gradients: jax.Array  # (2, lanes, d): independent, and each unbiased for ∇U
    laplacian: jax.Array
    finite: jax.Array  # whether the density's own value is
    rows_read: jax.Array


def killing_rate(z: Any, first: Any, second: Any, laplacian: Any, pull: float) -> jax.Array:
    """φ̂ = ½[r₁·r₂ - κz·(r₁ + r₂)/2 + κd - ΔU], where r = κz - ∇U and κ is `pull`.

    Killing the diffusion dZ = -κZ/2 dt + dB at the mean of this rate leaves π stationary. For
    κ = 0 the mean is Δπ/2π. The two gradients must be independent, or it is biased upward.
    """
    first, second = pull * z - first, pull * z - second
    square = jnp.sum(first * second - pull * z * (first + second) / 2, axis=-1)
    return (square + pull * z.shape[-1] - laplacian) / 2
