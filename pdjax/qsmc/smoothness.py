"""A search for kinks, jumps and edges, which the Laplacian from autodiff would silently miss.

It runs only where the bounds could not prove the density smooth. Along a chord, the value and
slope at the two ends must agree with the derivatives there, up to an error that vanishes with
the chord's length. Halving toward the worse half leaves only what does not vanish.
"""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pdjax.core.errors import SamplingError
from pdjax.core.status import Status, explain
from pdjax.geometry.preconditioner import Preconditioner
from pdjax.targets.posterior import Posterior

_CHORDS = 4096
_AT_ONCE = 256
_HALVINGS = 24
_LEAST_KINK = 3e-3  # in the slope, per standard deviation
_LEAST_JUMP = 1e-2
_NEGLIGIBLE = 30.0  # with d added: a rise of the potential beyond which no particle goes
_JUDGED = 64
_KINDS = [Status.OK, Status.NOT_SMOOTH, Status.DISCONTINUOUS, Status.OUTSIDE_SUPPORT]


def _search_chord(
    function: Any, preconditioner: Preconditioner, grain: Any, share: Any, chord: Any, *row: Any
) -> Any:
    """The point on a chord that is least smooth, and what is there, as an index into `_KINDS`."""
    start, length = chord[0], jnp.linalg.norm(chord[1])
    direction = chord[1] / length
    along, eps = preconditioner.push(direction), jnp.finfo(start.dtype).eps

    def measure(time: jax.Array) -> jax.Array:
        free = preconditioner.locate(start + time * direction)
        both = jax.value_and_grad(lambda free: function(free, *row))
        (value, gradient), (_, bent) = jax.jvp(both, (free,), (along,))
        return jnp.stack([time, value, jnp.sum(gradient * along), jnp.sum(bent * along)])

    def defects(left: jax.Array, right: jax.Array) -> jax.Array:
        (step, rise, turn, _), (_, _, slope, bend) = right - left, (left + right) / 2
        reach, height, steepness, curve = jnp.maximum(jnp.abs(left), jnp.abs(right))
        slip = 8 * grain * (1 + reach + jnp.linalg.norm(start))
        kink = jnp.abs(turn - step * bend) - 256 * eps * steepness - slip * curve
        jump = jnp.abs(rise - step * slope) - 64 * eps * height - slip * steepness
        sizes = jnp.stack([kink / (_LEAST_KINK * share), jump / (_LEAST_JUMP * share)])
        edge = jnp.isfinite(left[1]) != jnp.isfinite(right[1])
        return jnp.append(jnp.where(sizes > 0, sizes, 0), jnp.where(edge, jnp.inf, 0))

    def halve(_: int, ends: jax.Array) -> jax.Array:
        left, right = ends
        middle = measure((left[0] + right[0]) / 2)
        first, second = defects(left, middle), defects(middle, right)
        lower = (first[2] > 0) | (first.sum() > second.sum())
        return jnp.where(lower, jnp.stack([left, middle]), jnp.stack([middle, right]))

    ends = jax.vmap(measure)(jnp.stack([0 * length, length]))
    left, right = jax.lax.fori_loop(0, _HALVINGS, halve, ends)
    kind = jnp.max(jnp.where(defects(left, right) > 1, jnp.arange(1, 4), 0))
    # Step back from an edge, so that the whole density can be judged there.
    time = jnp.where(jnp.isfinite(left[1]), left[0], right[0])
    time += jnp.where(kind == 3, jnp.where(jnp.isfinite(left[1]), -1e-3, 1e-3), 0)
    return start + time * direction, kind


@jax.jit
def _search(
    function: Any, preconditioner: Preconditioner, grain: Any, share: Any, chords: Any, *rows: Any
) -> Any:
    return jax.vmap(lambda *own: _search_chord(function, preconditioner, grain, share, *own))(
        chords, *rows
    )


def _chords(generator: np.random.Generator, count: int, size: int, widest: float) -> np.ndarray:
    """Starts and steps, of many lengths, with most of them in the bulk of N(0, I)."""
    spread = 1.5 * (widest / 1.5) ** (generator.uniform(size=(count, 1)) ** 2)
    start, end = spread * generator.standard_normal((2, count, size))
    return np.stack([start, (end - start) * generator.choice([1, 1, 0.3, 0.05], (count, 1))], 1)


def _findings(
    posterior: Posterior, preconditioner: Preconditioner, widest: float, parts: Any
) -> Iterator[Any]:
    layout, potential, rows = posterior.layout, posterior.potential, posterior.rows
    generator, number = np.random.default_rng(0), layout.dtype.type
    settings = preconditioner.rounded(layout.dtype), number(preconditioner.resolution(layout.dtype))

    def chords(count: int) -> np.ndarray:
        return _chords(generator, count, layout.size, widest).astype(layout.dtype)

    if "prior" in parts:
        for _ in range(_CHORDS // _AT_ONCE):
            yield _search(potential.prior, *settings, number(1), chords(_AT_ONCE))
    if "rows" in parts and rows is not None:
        # A row's slope is of order n^(-1/2), and so is a kink that matters.
        share, total = number(rows.count**-0.5), max(2 * _CHORDS, 2 * rows.count)
        for first in range(0, total, _CHORDS):
            some = rows.take(np.arange(first, first + _CHORDS) % rows.count)
            yield _search(potential.row, *settings, share, chords(_CHORDS), some)


def refuse_roughness(
    posterior: Posterior, preconditioner: Preconditioner, widest: float, parts: Any
) -> None:
    """Raise `SamplingError` if the "prior" or the "rows" are not smooth where there is mass.

    The search reaches about `widest` standard deviations of the preconditioner along each axis.
    """
    size = posterior.layout.size
    points, kinds = np.zeros((0, size)), np.zeros(0, int)
    for found, kind in map(jax.device_get, _findings(posterior, preconditioner, widest, parts)):
        points, kinds = np.concatenate([points, found[kind > 0]]), np.append(kinds, kind[kind > 0])
        nearest = np.argsort(np.linalg.norm(points, axis=1))[:_JUDGED]
        points, kinds = points[nearest], kinds[nearest]
    if len(points) == 0:
        return
    free = preconditioner.to_free(np.concatenate([np.zeros((1, size)), points]))
    values = posterior.values(free)
    rises = np.where(np.isfinite(values[1:]), values[1:] - values[0], np.inf)
    lowest = np.argmin(rises)
    if rises[lowest] < _NEGLIGIBLE + size:
        raise SamplingError(
            f"`scale` cannot be used near {posterior.layout.describe(free[1 + lowest])}: "
            f"{explain(_KINDS[kinds[lowest]])}."
        )
