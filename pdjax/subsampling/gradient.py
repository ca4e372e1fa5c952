"""The gradient of the potential in whitened coordinates: an exact part, plus one from rows."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from pdjax.geometry.preconditioner import Preconditioner, product
from pdjax.targets.posterior import Potential
from pdjax.targets.rows import Chunk


class Drawn(NamedTuple):
    """A batch of rows, and one over the probability with which each was drawn."""

    rows: Any
    weight: Any


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Gradient:
    """An unbiased estimate of ∇U(z), as a pytree to pass to compiled code.

    The exact part is the gradient of prior + exact rows + linear·z + ½ z·quadratic·z, where the
    last two are the Taylor terms of all the other rows. Each drawn row adds the rest of its own
    gradient, over its probability. With `order` None, every row is exact.
    """

    potential: Potential
    preconditioner: Preconditioner
    exact_rows: Chunk | None = None
    linear: Any = None
    quadratic: Any = None
    switch: Any = None  # beyond this radius, a hybrid estimator drops its control variate
    order: int | None = dataclasses.field(default=None, metadata={"static": True})

    def polynomial(self, position: jax.Array) -> jax.Array:
        """The Taylor terms of the exact part's potential."""
        value = jnp.zeros((), position.dtype)
        if self.linear is not None:
            value += jnp.sum(self.linear * position)
        if self.quadratic is not None:
            value += jnp.sum(position * product(self.quadratic, position)) / 2
        return value

    def exact_potential(self, position: jax.Array) -> jax.Array:
        """The potential whose gradient is the exact part."""
        free = self.preconditioner.locate(position)
        return self.potential.total(free, self.exact_rows) + self.polynomial(position)

    def estimate(self, position: jax.Array, drawn: Drawn | None) -> jax.Array:
        """The estimate at a whitened position, shape (d,)."""
        step = self.preconditioner.push(position)
        free = self.preconditioner.centre + step
        gradient = jax.grad(self.potential.total)(free, self.exact_rows)
        if self.order is None:
            return self.preconditioner.pull(gradient)
        assert drawn is not None
        weights = drawn.weight / len(drawn.weight)

        def of_rows(point: jax.Array) -> jax.Array:
            if len(weights) > 1:
                return jax.grad(self.potential.of_chunk)(point, Chunk(drawn.rows, weights))
            assert self.potential.row is not None
            row = jax.tree.map(lambda leaf: leaf[0], drawn.rows)
            return weights[0] * jax.grad(self.potential.row)(point, row)

        rest, known = of_rows(free), jnp.zeros_like(position)
        if self.order == 1:
            near = True if self.switch is None else jnp.sum(position**2) <= self.switch**2
            rest = jnp.where(near, rest - of_rows(self.preconditioner.centre), rest)
            known = jnp.where(near, self.linear, 0)
        elif self.order == 2:
            at_centre, change = jax.jvp(of_rows, (self.preconditioner.centre,), (step,))
            rest = rest - at_centre - change
            known = self.linear + product(self.quadratic, position)
        return self.preconditioner.pull(gradient + rest) + known
