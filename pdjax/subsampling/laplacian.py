"""Unbiased estimates of the gradient and Laplacian of U = -log π, and SCALE's killing rate.

All derivatives are in whitened coordinates z. An estimate is a *sure* part, which is the exact
part of a `Gradient`, plus what two independent rows add to it. The killing rate is quadratic in
the gradient, so it takes one gradient from each row.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp

from pdjax.core import lanes
from pdjax.core.parts import Part, static
from pdjax.geometry.preconditioner import Preconditioner, product
from pdjax.subsampling.estimators import Estimator
from pdjax.subsampling.gradient import Gradient, draw_rows
from pdjax.subsampling.row_table import RowTable
from pdjax.targets.rows import Chunk
from pdjax.targets.stacks import Stack, sum_over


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


@jax.jit  # so that it is traced once, for every point and every program
def _of_one_row(potential: Any, preconditioner: Preconditioner, row: Any, z: jax.Array) -> Any:
    found = _terms(lambda free: potential(free, row), preconditioner, z)
    return found.value, found.laplacian


def is_centred(estimator: Estimator | None) -> bool:
    """Whether a row's Laplacian has its value at z = 0 for a control variate.

    The user's terms serve the gradient alone: autodiff need not give their true derivatives.
    """
    return type(estimator) is not Estimator


class Laplacian(Part):
    """An estimator of the gradient and the Laplacian together.

    Attributes:
        count: how many rows there are, as a uint32.
        trace: the drawn rows' Laplacian at z = 0, if their estimator `is_centred`.
        rows, table: all the rows and their chances, unless all are in the exact part.
        reach: where ‖z‖ exceeds it, if it is given, every row is read, for `width` lanes at once.
        batch: the rows that each of the two draws averages.
    """

    gradient: Gradient
    count: Any
    trace: Any = 0.0
    rows: Stack | None = None
    table: RowTable | None = None
    reach: Any = None
    batch: int = static(default=0)
    width: int = static(default=1)

    @property
    def preconditioner(self) -> Preconditioner:
        """The map from z to unconstrained positions."""
        return self.gradient.preconditioner

    @property
    def order(self) -> int | None:
        """That of the control variates, or None for the full data."""
        return None if self.gradient.estimator is None else self.gradient.estimator.order

    def _with_rows(self, z: jax.Array, stacked: Stack | None) -> Terms:
        potential = self.gradient.potential

        def of_part(chunk: Chunk | None) -> Terms:
            return _terms(lambda free: potential.part(free, chunk), self.preconditioner, z)

        if stacked is None:
            return of_part(None)
        return jax.tree.map(jnp.add, of_part(None), sum_over(of_part, stacked))

    def sure(self, z: jax.Array) -> Terms:
        """The part of the estimate that needs no drawn row."""
        known, quadratic = self.gradient, self.gradient.quadratic
        value, gradient, laplacian, hessian = self._with_rows(z, known.exact_rows)
        gradient += 0 if known.linear is None else known.linear
        if (slope := known.own_slope(self.preconditioner.locate(z))) is not None:
            gradient += self.preconditioner.pull(slope)
        if quadratic is not None:
            gradient, hessian = gradient + product(quadratic, z), hessian + quadratic
        return Terms(value, gradient, laplacian + self.trace, hessian)

    def _of_row(self, z: jax.Array, row: Any) -> tuple[jax.Array, Noise]:
        """One row's potential, and its derivatives less their control variates."""
        potential, estimator = self.gradient.potential.row, self.gradient.estimator
        assert potential is not None and estimator is not None

        at = functools.partial(_of_one_row, potential, self.preconditioner, row)
        value, laplacian = at(z)
        laplacian -= at(jnp.zeros_like(z))[1] if is_centred(estimator) else 0
        term = self.gradient.term(estimator, self.preconditioner.locate(z), row)
        return value, Noise(self.preconditioner.pull(term), laplacian)

    def noise(self, key: jax.Array | None, z: jax.Array) -> tuple[jax.Array, Noise]:
        """For points of shape (lanes, d): whether two fresh rows are finite, and their terms.

        `key` is one key, or one for each row to be drawn. With None no row is drawn.
        """
        if self.table is None or self.rows is None or key is None:
            zero = jnp.zeros((2, *z.shape), z.dtype)
            return jnp.ones(len(z), bool), Noise(zero, zero[..., 0])
        shape, points = (self.batch, 2, len(z)), jnp.tile(z, (2 * self.batch, 1))
        words = jax.random.key_data(key if key.ndim else jax.random.split(key, len(points)))
        rows, weight = draw_rows(self.table, self.rows, words, z.dtype)
        value, (gradient, laplacian) = jax.vmap(self._of_row)(points, rows)
        gradient = (gradient * weight[:, None]).reshape(*shape, -1).mean(axis=0)
        laplacian = (laplacian * weight).reshape(shape).mean(axis=0)
        return jnp.isfinite(value).reshape(shape).all(axis=(0, 1)), Noise(gradient, laplacian)

    def is_far(self, z: jax.Array) -> jax.Array:
        """Whether each point is beyond `reach`."""
        if self.reach is None:
            return jnp.zeros(z.shape[:-1], bool)
        return jnp.linalg.norm(z, axis=-1) > self.reach

    def draw(
        self, key: jax.Array | None, z: jax.Array, active: Any = True, exactly: Any = False
    ) -> "Draw":
        """Independent estimates at points of shape (lanes, d).

        `exactly` marks lanes whose estimate must use every row, although they are within reach.
        With no `key`, only the sure part is of use.
        """
        chex.assert_rank(z, 2)
        sure = estimate = jax.vmap(self.sure)(z)
        finite, noise = self.noise(key, z)
        each = self.count if self.table is None else 2 * self.batch + self.gradient.exact_count
        rows_read = jnp.full(len(z), each, jnp.uint32)
        if self.reach is not None and self.table is not None:
            far = self.is_far(z)
            full = (far | exactly) & active
            exact = jax.vmap(lambda lane: self._with_rows(z[lane], self.rows))
            estimate = lanes.where_needed(full, self.width, exact, sure)
            sure = lanes.select(far, estimate, sure)
            noise = Noise(
                jnp.where(full[:, None], 0, noise.gradient), jnp.where(full, 0, noise.laplacian)
            )
            rows_read += full * self.count
        return Draw(
            sure,
            estimate.gradient + noise.gradient,
            estimate.laplacian + noise.laplacian.mean(axis=0),
            finite & jnp.isfinite(estimate.value),
            rows_read,
        )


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
