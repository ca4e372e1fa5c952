"""Rows of data, which an accelerator holds if it can, and which otherwise stream to it."""

import functools
import operator
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pdjax.core import devices, hosts, pulse

VERY_TALL = 2**22
"""The rows beyond which one pass over them costs more than compiling a program for it."""


class Chunk(NamedTuple):
    """Rows with a leading axis, and a weight for each: 0 for the padding."""

    rows: Any
    weight: Any


def chunk_size(width: int) -> int:
    """The rows in a chunk. A pass holds a few arrays of d numbers for each of `width` cells."""
    # An accelerator needs far larger chunks to be kept busy.
    factor = int(np.clip(devices.memory_limit() // 2**28, 1, 32)) if devices.on_accelerator() else 1
    return int(np.clip(2**21 // width**1.5, 256, 2**15)) * factor


@functools.partial(jax.jit, donate_argnums=0)
def _put_chunk(stacked: Chunk, chunk: Chunk, number: Any) -> Chunk:
    return jax.tree.map(lambda leaf, part: leaf.at[number].set(part), stacked, chunk)


@jax.jit
def _get_chunk(stacked: Chunk, number: Any) -> Chunk:
    return jax.tree.map(lambda leaf: leaf[number], stacked)


class Rows:
    """A pytree of NumPy arrays with one leading axis, read in the working precision."""

    def __init__(self, columns: Any, dtype: Any, chunk_size: int, *, booleans: Any = bool) -> None:
        self.columns = columns
        self.dtype = np.dtype(dtype)
        self.booleans = booleans  # the type that a boolean column is read as
        self.count = len(jax.tree.leaves(columns)[0])
        self.chunk_count = -(-self.count // chunk_size)
        self.chunk_size = -(-self.count // self.chunk_count)
        self._held: dict[Any, Chunk] = {}
        self._integer = jax.dtypes.canonicalize_dtype(np.int64)

    def cast(self, values: np.ndarray) -> np.ndarray:
        """Part of a column, in the type that the model reads."""
        kind = values.dtype.kind
        if kind == "b":
            return np.asarray(values, self.booleans)
        # Narrow and unsigned integers would wrap around in the model's arithmetic.
        with np.errstate(over="ignore"):
            return np.asarray(values, self._integer if kind in "iu" else self.dtype)

    def take(self, index: Any) -> Any:
        """The rows at an integer or an array of integers. Nothing else is read."""

        def read(column: np.ndarray) -> np.ndarray:
            # `take` is the faster, but first copies the whole of any other array.
            plain = column.flags.c_contiguous and column.flags.aligned
            return self.cast(column.take(index, axis=0) if plain else column[index])

        return jax.tree.map(read, self.columns)

    def chunk(self, number: int) -> Chunk:
        """One of `chunk_count` chunks of equal shape. The last repeats a row as padding."""
        start = number * self.chunk_size
        span = slice(start, start + self.chunk_size)
        if span.stop > self.count:
            index = np.arange(start, span.stop)
            weight = (index < self.count).astype(self.dtype)
            return Chunk(self.take(np.minimum(index, self.count - 1)), weight)
        rows = jax.tree.map(lambda column: self.cast(column[span]), self.columns)
        return Chunk(rows, np.ones(self.chunk_size, self.dtype))

    def stand_in(self) -> Chunk:
        """The first row in the shape of a chunk, to trace with. It reads no other."""
        index = np.zeros(self.chunk_size, int)
        return Chunk(self.take(index), np.ones(self.chunk_size, self.dtype))

    def chunks(self) -> Iterator[Chunk]:
        """Every row once, in order."""
        return map(self.chunk, range(self.chunk_count))

    @property
    def size(self) -> int:
        """The bytes that all the rows take on a device."""
        return self.count * sum(leaf.nbytes for leaf in jax.tree.leaves(self.take(0)))

    @property
    def resident(self) -> bool:
        """Whether passes read the rows from an accelerator's own memory."""
        alone = devices.on_accelerator() and not devices.spans_hosts()
        return alone and self.size <= devices.memory_limit()

    def map(
        self, function: Callable[..., Any], *args: Any, without: Any = (), fetch: bool = True
    ) -> Iterator[Any]:
        """`function(chunk, *args)` for each chunk in order, as NumPy arrays.

        Devices take the chunks in turn, and a host reads only those of its own devices, one
        ahead of them. The rows whose indices are in `without` get weight 0. Without `fetch`, what
        a lone accelerator finds stays on it.
        """
        resident, without = self.resident, np.asarray(without, int)
        mesh = hosts.pass_mesh() if self.chunk_count > 1 and not resident else None
        width = 1 if mesh is None else mesh.size
        args = args if mesh is None else devices.spread(mesh, args)
        fetch |= mesh is not None or not devices.on_accelerator()

        def read(number: int) -> Chunk:
            number = min(number, self.chunk_count - 1)
            chunk = _get_chunk(self.stacked, number) if resident else self.chunk(number)
            local = without[without // self.chunk_size == number] % self.chunk_size
            if len(local):
                chunk = chunk._replace(weight=np.array(chunk.weight))
                chunk.weight[local] = 0
            return chunk

        def launch(first: int) -> Any:
            pulse.beat()
            if mesh is None:
                return function(read(first), *args)
            each = devices.dealt(mesh, lambda device: read(first + device))
            return devices.across(mesh, function, each, *args)

        pending = launch(0)
        for first in range(0, self.chunk_count, width):
            following = launch(first + width) if first + width < self.chunk_count else None
            found = jax.device_get(pending) if fetch else jax.block_until_ready(pending)
            pending = following
            if mesh is None:
                yield found
                continue
            for device in range(min(width, self.chunk_count - first)):
                yield jax.tree.map(operator.itemgetter(device), found)

    def total(self, function: Callable[..., Any], *args: Any) -> Any:
        """The sum of `function(chunk, *args)` over the chunks, accumulated in float64."""
        widened = functools.partial(np.asarray, dtype=np.float64)
        wide = (jax.tree.map(widened, part) for part in self.map(function, *args))
        with np.errstate(invalid="ignore", over="ignore"):
            return functools.reduce(lambda sum_, part: jax.tree.map(np.add, sum_, part), wide)

    @property
    def stacked(self) -> Chunk:
        """All the chunks on the device in use, with leading axes (chunk, row)."""
        if (device := devices.local()[0]) not in self._held:
            remedy = (
                "Use a `device` with more memory, or `sample` with a subsampled `estimator`, which "
                "needs all the rows only for a chain that is far from the mode."
            )
            devices.fits_in_memory("Holding every row on the device", self.size, remedy)
            stacked = jax.tree.map(
                lambda leaf: jnp.zeros((self.chunk_count, *leaf.shape), leaf.dtype), self.stand_in()
            )
            for number, chunk in enumerate(self.chunks()):
                pulse.beat()
                stacked = _put_chunk(stacked, chunk, number)
            self._held[device] = stacked
        return self._held[device]


def sum_over(function: Callable[[Chunk], Any], stacked: Chunk) -> Any:
    """The sum of `function` over stacked chunks, one at a time, inside compiled code."""
    if stacked.weight.shape[0] == 1:
        return function(jax.tree.map(lambda leaf: leaf[0], stacked))
    parts = jax.lax.map(jax.checkpoint(function), stacked)
    return jax.tree.map(lambda part: part.sum(axis=0), parts)
