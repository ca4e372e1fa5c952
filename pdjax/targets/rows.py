"""Rows of data that stay on the host, or on disk, and reach the device a chunk at a time."""

import functools
import operator
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pdjax.core import devices as mesh
from pdjax.core import hosts
from pdjax.core.checks import fits_in_memory

VERY_TALL = 2**22
"""The rows beyond which one pass over them costs more than compiling a program for it."""


class Chunk(NamedTuple):
    """Rows with a leading axis, and a weight for each: 0 for the padding."""

    rows: Any
    weight: Any


class Rows:
    """A pytree of NumPy arrays with one leading axis, read in the working precision."""

    def __init__(self, columns: Any, dtype: Any, chunk_size: int, *, booleans: Any = bool) -> None:
        self.columns = columns
        self.dtype = np.dtype(dtype)
        self.booleans = booleans  # the type that a boolean column is read as
        self.count = len(jax.tree.leaves(columns)[0])
        self.chunk_count = -(-self.count // chunk_size)
        self.chunk_size = -(-self.count // self.chunk_count)
        self._integer = jax.dtypes.canonicalize_dtype(np.int64)

    def _cast(self, values: np.ndarray) -> np.ndarray:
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
            return self._cast(column.take(index, axis=0) if plain else column[index])

        return jax.tree.map(read, self.columns)

    def chunk(self, number: int) -> Chunk:
        """One of `chunk_count` chunks of equal shape. The last repeats a row as padding."""
        start = number * self.chunk_size
        index = np.arange(start, start + self.chunk_size)
        weight = (index < self.count).astype(self.dtype)
        if index[-1] >= self.count:
            return Chunk(self.take(np.minimum(index, self.count - 1)), weight)
        span = slice(start, start + self.chunk_size)
        return Chunk(jax.tree.map(lambda column: self._cast(column[span]), self.columns), weight)

    def stand_in(self) -> Chunk:
        """The first row in the shape of a chunk, to trace with. It reads no other."""
        index = np.zeros(self.chunk_size, int)
        return Chunk(self.take(index), np.ones(self.chunk_size, self.dtype))

    def chunks(self) -> Iterator[Chunk]:
        """Every row once, in order."""
        return map(self.chunk, range(self.chunk_count))

    def map(self, function: Callable[..., Any], *args: Any, without: Any = ()) -> Iterator[Any]:
        """`function(chunk, *args)` for each chunk in order, as NumPy arrays.

        Devices take the chunks in turn, and a host reads only those of its own devices, one
        ahead of them. The rows whose indices are in `without` get weight 0.
        """
        devices = hosts.pass_mesh() if self.chunk_count > 1 else None
        width, without = 1 if devices is None else devices.size, np.asarray(without, int)
        args = args if devices is None else mesh.replicated(devices, args)

        def read(number: int) -> Chunk:
            chunk = self.chunk(min(number, self.chunk_count - 1))
            local = without - number * self.chunk_size
            chunk.weight[local[(local >= 0) & (local < self.chunk_size)]] = 0
            return chunk

        def launch(first: int) -> Any:
            if devices is None:
                return function(read(first), *args)
            each = mesh.dealt(devices, lambda device: read(first + device))
            return mesh.compiled_across(devices, function, each, *args)

        pending = launch(0)
        for first in range(0, self.chunk_count, width):
            following = launch(first + width) if first + width < self.chunk_count else None
            found, pending = jax.device_get(pending), following
            if devices is None:
                yield found
                continue
            for device in range(min(width, self.chunk_count - first)):
                yield jax.tree.map(operator.itemgetter(device), found)

    def total(self, function: Callable[..., Any], *args: Any) -> Any:
        """The sum of `function(chunk, *args)` over the chunks, accumulated in float64."""
        wide = (jax.tree.map(np.float64, part) for part in self.map(function, *args))
        with np.errstate(invalid="ignore", over="ignore"):
            return functools.reduce(lambda sum_, part: jax.tree.map(np.add, sum_, part), wide)

    @functools.cached_property
    def stacked(self) -> Chunk:
        """All the chunks on the device, with leading axes (chunk, row)."""
        size = self.count * sum(leaf.nbytes for leaf in jax.tree.leaves(self.take(0)))
        fits_in_memory(
            "Holding every row for exact gradients", size, "Use a subsampled `estimator`."
        )
        return jax.tree.map(lambda *parts: jnp.asarray(np.stack(parts)), *self.chunks())


def sum_over(function: Callable[[Chunk], Any], stacked: Chunk) -> Any:
    """The sum of `function` over stacked chunks, one at a time, inside compiled code."""
    if stacked.weight.shape[0] == 1:
        return function(jax.tree.map(lambda leaf: leaf[0], stacked))
    parts = jax.lax.map(jax.checkpoint(function), stacked)
    return jax.tree.map(lambda part: part.sum(axis=0), parts)
