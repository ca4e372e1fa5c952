"""The gradient of the potential in whitened coordinates: an exact part, plus one from rows."""

from collections.abc import Callable
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp

from pdjax.bounds import enclose
from pdjax.core import lanes
from pdjax.core.parts import Part
from pdjax.geometry.preconditioner import Preconditioner, product
from pdjax.subsampling.estimators import Estimator
from pdjax.subsampling.row_table import RowTable
from pdjax.targets.posterior import Potential
from pdjax.targets.rows import Chunk
from pdjax.targets.stacks import Stack, size_of, sum_over, take


class Drawn(NamedTuple):
    """A batch of rows, and one over the probability with which each was drawn."""

    rows: Any
    weight: Any


def draw_rows(table: RowTable, stacked: Stack, words: jax.Array, dtype: Any) -> Drawn:
    """The rows that pairs of random words draw, inside compiled code."""
    index, weight = table.look_up(words, dtype)
    return Drawn(take(stacked, index), weight)


class Slopes(NamedTuple):
    """Bounds on a scalar's derivatives, as in `Enclosure`, in a form that adds up."""

    first: Any
    kink: Any
    bend: Any
    third: Any
    switches: Any


class Gradient(Part):
    """An unbiased estimate of ∇U(z).

    The exact part is the gradient of prior + exact rows + linear·z + ½ z·quadratic·z, where the
    last two are the Taylor terms of all the other rows. Each drawn row adds the `estimator`'s
    term, over its probability. With no estimator, every row is exact.
    """

    potential: Potential
    preconditioner: Preconditioner
    exact_rows: Stack | None = None
    estimator: Estimator | None = None
    linear: Any = None
    quadratic: Any = None
    switch: Any = None  # beyond this radius, a hybrid estimator drops its control variate

    @property
    def exact_count(self) -> int:
        """How many rows the exact part reads, with any padding."""
        return 0 if self.exact_rows is None else size_of(self.exact_rows)

    def surrogate(self, position: jax.Array) -> jax.Array:
        """What stands for the drawn rows in the exact part's potential."""
        value, preconditioner = jnp.zeros((), position.dtype), self.preconditioner
        if self.estimator is not None:
            value += self.estimator.surrogate(
                preconditioner.locate(position), preconditioner.centre
            )
        if self.linear is not None:
            value += jnp.sum(self.linear * position)
        if self.quadratic is not None:
            value += jnp.sum(position * product(self.quadratic, position)) / 2
        return value

    def own_slope(self, free: jax.Array) -> jax.Array | None:
        """The gradient of the estimator's own `surrogate`, if it has one."""
        if self.estimator is None or type(self.estimator).surrogate is Estimator.surrogate:
            return None
        return jax.grad(self.estimator.surrogate)(free, self.preconditioner.centre)

    def exact_potential(self, position: jax.Array) -> jax.Array:
        """The potential whose gradient is the exact part."""
        free = self.preconditioner.locate(position)
        return self.potential.total(free, self.exact_rows) + self.surrogate(position)

    def term(self, estimator: Estimator, free: jax.Array, row: Any) -> jax.Array:
        """An estimator's term for one row, in the unconstrained coordinates."""
        assert self.potential.row is not None
        term = estimator.term(jax.grad(self.potential.row), free, self.preconditioner.centre, row)
        message = "An estimator's `term` must be shaped like the flat position."
        chex.assert_shape(term, free.shape, custom_message=message, exception_type=ValueError)
        return term.astype(free.dtype)

    def estimate(self, position: jax.Array, drawn: Drawn | None) -> jax.Array:
        """The estimate at a whitened position, shape (d,)."""
        preconditioner, estimator = self.preconditioner, self.estimator
        free = preconditioner.locate(position)
        gradient = jax.grad(self.potential.total)(free, self.exact_rows)
        if estimator is None or drawn is None:
            return preconditioner.pull(gradient)

        def of_rows(estimator: Estimator) -> jax.Array:
            if len(drawn.weight) == 1:
                return drawn.weight[0] * self.term(estimator, free, lanes.take(drawn.rows, 0))
            terms = jax.vmap(lambda row: self.term(estimator, free, row))(drawn.rows)
            return product(drawn.weight, terms) / len(terms)

        if (slope := self.own_slope(free)) is not None:
            gradient += slope
        rest, known = of_rows(estimator), 0 if self.linear is None else self.linear
        if self.quadratic is not None:
            known += product(self.quadratic, position)
        if self.switch is not None:
            near = jnp.sum(position**2) <= self.switch**2
            rest, known = jnp.where(near, rest, of_rows(Estimator())), jnp.where(near, known, 0)
        return preconditioner.pull(gradient + rest) + known

    def enclose(
        self, place: Callable, centre: Any, radius: Any, extra: Callable | None = None
    ) -> Slopes:
        """Derivative bounds for ξ ↦ exact potential(place(ξ)) + extra(ξ) on a ball, row by row."""
        potential, locate = self.potential, self.preconditioner.locate

        def slopes(function: Callable[[jax.Array], jax.Array]) -> Slopes:
            found = enclose(function, centre, radius)
            switches = found.switches.astype(centre.dtype)
            return Slopes(found.first, found.kink, found.bend, found.third, switches)

        def shared(point: jax.Array) -> jax.Array:
            position = place(point)
            value = potential.prior(locate(position)) + self.surrogate(position)
            return value if extra is None else value + extra(point)

        def of_row(row: Any) -> Slopes:
            return slopes(lambda point: potential.row(locate(place(point)), row))  # type: ignore[misc]

        def of_chunk(chunk: Chunk) -> Slopes:
            each = jax.vmap(of_row)(chunk.rows)
            return jax.tree.map(lambda size: jnp.sum(jnp.where(chunk.weight > 0, size, 0)), each)

        if self.exact_rows is None:
            return slopes(shared)
        return jax.tree.map(jnp.add, slopes(shared), sum_over(of_chunk, self.exact_rows))
