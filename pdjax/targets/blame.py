"""Say where a target fails: at which parameters, and in which row."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pdjax.core.status import explain
from pdjax.targets.constraints import real
from pdjax.targets.posterior import Posterior
from pdjax.tracing.hoist import Hoisted


class Blame(NamedTuple):
    """A position in words, a row that is not finite there, and whether `constraints` is no news."""

    place: str
    row: int | None
    constrained: bool

    def __str__(self) -> str:
        return self.place + ("" if self.row is None else f", in row {self.row}")


@functools.partial(jax.jit, static_argnums=0)
def _finite_rows(order: int, row: Hoisted, free: jax.Array, rows: Any) -> jax.Array:
    def derivative(values: Any) -> jax.Array:
        if order == 0:
            return row(free, values)
        slope = jax.grad(lambda x: row(x, values))
        return slope(free) if order == 1 else jax.jvp(slope, (free,), (jnp.ones_like(free),))[1]

    return jax.vmap(lambda values: jnp.isfinite(derivative(values)).all())(rows)


def bad_row(posterior: Posterior, free: np.ndarray, order: int = 1) -> int | None:
    """The first row whose log-likelihood, or one of `order` derivatives, is not finite."""
    rows, row = posterior.rows, posterior.potential.row
    with np.errstate(over="ignore"):
        free = np.asarray(free, posterior.layout.dtype)
    if rows is None or not np.isfinite(free).all():
        return None
    for k in range(order + 1):
        parts = rows.map(lambda chunk, k=k: _finite_rows(k, row, free, chunk.rows))
        for number, finite in enumerate(parts):
            if not finite.all():
                return number * rows.chunk_size + int(np.argmin(finite))
    return None


def _suspicion(posterior: Posterior, free: np.ndarray, bulk: Any) -> np.ndarray:
    """How much each coordinate has to do with a failure at `free`."""
    start = posterior.layout.start
    centre, spread = (start, 1) if bulk is None else (bulk.centre, bulk.deviations())
    if not np.isfinite(free).all():
        return 1.0 * ~np.isfinite(free)

    def finite(point: np.ndarray) -> bool:
        return bool(np.isfinite(np.append(*posterior.value_and_gradient(point))).all())

    value, gradient = posterior.value_and_gradient(free)
    if np.isfinite(value) and np.isfinite(gradient).all():
        return np.abs(free - centre) / spread + np.abs(gradient) * spread
    suspicion = 1.0 * ~np.isfinite(gradient)
    # An edge has a finite gradient, and a NaN can spread to all of it. So take coordinates from a
    # sound point, and find by bisection the one at which the failure sets in.
    sound = next(filter(finite, [centre, 0 * start, 0 * start + 0.5]), None)
    if sound is not None:
        low, high = 0, len(free)
        while high - low > 1:
            middle = (low + high) // 2
            passes = finite(np.concatenate([free[:middle], sound[middle:]]))
            low, high = (middle, high) if passes else (low, middle)
        suspicion[low] += 4
    return suspicion


def blame(posterior: Posterior, free: Any, bulk: Any = None, order: int = 1) -> Blame:
    """What to say of a failure at a free position. `bulk` is a preconditioner, if one is known."""
    layout, free = posterior.layout, np.asarray(free, np.float64)
    with np.errstate(all="ignore"):
        suspicion = _suspicion(posterior, free, bulk)
    sizes = [int(np.prod(shape)) for shape in layout.free_shapes]
    given = np.repeat([constraint is not real for constraint in layout.constraints], sizes)
    # A target that carries its own constraints accepts no others.
    constrained = posterior.source is not None or given[suspicion >= suspicion.max() / 2].any()
    row = bad_row(posterior, free, order)
    return Blame(layout.describe(free, suspicion), row, bool(constrained))


def failure(posterior: Posterior, status: Any, free: Any, bulk: Any = None, order: int = 1) -> str:
    """`"<parameters>, in row N: <cause and remedy>"`, for a chain or a particle that failed."""
    found = blame(posterior, free, bulk, order)
    return f"{found}: {explain(status, posterior.layout.dtype, found.constrained)}"
