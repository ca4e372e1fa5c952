"""All the rows as compiled code reads them: from the device, or by calling back to the host."""

import functools
import itertools
import weakref
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pdjax.core import lanes
from pdjax.core.parts import Part, static
from pdjax.targets.rows import Chunk, Rows

# A program is given a ticket to its rows, and not the rows, so that it serves other data too.
_lent: weakref.WeakValueDictionary[int, Rows] = weakref.WeakValueDictionary()
_tickets = itertools.count()


class Streamed(Part):
    """Rows that stay on the host. `like` has the structure and the shapes of one `Chunk`."""

    ticket: Any
    places: int = static()
    like: Any = static()

    @classmethod
    def of(cls, rows: Rows) -> "Streamed":
        """It serves for as long as `rows` lives."""
        _lent[ticket := next(_tickets)] = rows
        leaves, structure = jax.tree.flatten(rows.stand_in())
        shapes = tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)
        return cls(np.int32(ticket), rows.places, (structure, shapes))

    @property
    def shapes(self) -> Chunk:
        """Those of one chunk."""
        return jax.tree.unflatten(*self.like)


Stack = Chunk | Streamed
"""A `Chunk` here has leading axes (chunk, row)."""


def stack(rows: Rows) -> Stack:
    """The rows for a loop on the device in use."""
    return Streamed.of(rows) if rows.stays_on_host else rows.stacked


def _serve(read: Callable[[Rows, Any], Any], ticket: Any, index: Any) -> list[np.ndarray]:
    found = read(_lent[np.asarray(ticket).flat[0]], np.asarray(index).astype(np.int64))
    # As bytes, since this thread's JAX would round to its own precision.
    return [np.ascontiguousarray(leaf)[..., None].view(np.uint8) for leaf in jax.tree.leaves(found)]


_take, _chunk = functools.partial(_serve, Rows.take), functools.partial(_serve, Rows.chunk)


def _ask(serve: Callable[..., Any], like: Any, *args: Any, vmap_method: str) -> Any:
    shapes, structure = jax.tree.flatten(like)
    raw = [jax.ShapeDtypeStruct((*one.shape, one.dtype.itemsize), np.uint8) for one in shapes]

    def typed(found: jax.Array, one: Any) -> jax.Array:
        if one.dtype == bool:
            return found[..., 0] > 0
        return jax.lax.bitcast_convert_type(found, one.dtype).reshape(one.shape)

    found = jax.pure_callback(serve, raw, *args, vmap_method=vmap_method)
    return jax.tree.unflatten(structure, map(typed, found, shapes))


def size_of(stacked: Stack) -> int:
    """The rows in a stack, with the padding."""
    if isinstance(stacked, Streamed):
        return stacked.places * stacked.shapes.weight.size
    return stacked.weight.size


def take(stacked: Stack, index: jax.Array) -> Any:
    """The rows at an array of uint32."""
    if isinstance(stacked, Streamed):
        like = jax.tree.map(
            lambda leaf: jax.ShapeDtypeStruct(index.shape + leaf.shape[1:], leaf.dtype),
            stacked.shapes.rows,
        )
        return _ask(_take, like, stacked.ticket, index, vmap_method="expand_dims")
    if size_of(stacked) >= 2**31:
        raise ValueError("A device can draw from under 2**31 of its own rows. Use `sample`.")
    flat = jax.tree.map(lambda leaf: leaf.reshape(size_of(stacked), *leaf.shape[2:]), stacked.rows)
    return lanes.take(flat, index.astype(jnp.int32))


def sum_over(function: Callable[[Chunk], Any], stacked: Stack) -> Any:
    """The sum of `function` over the chunks, one at a time, inside compiled code."""
    if isinstance(stacked, Streamed):

        def of_chunk(number: jax.Array) -> Any:
            given = stacked.shapes, stacked.ticket, number
            return function(_ask(_chunk, *given, vmap_method="sequential"))

        parts = jax.lax.map(jax.checkpoint(of_chunk), jnp.arange(stacked.places))
    elif stacked.weight.shape[0] == 1:
        return function(jax.tree.map(lambda leaf: leaf[0], stacked))
    else:
        parts = jax.lax.map(jax.checkpoint(function), stacked)
    return jax.tree.map(lambda part: part.sum(axis=0), parts)
