"""Rows of data that stay on the host, or on disk, and reach the device a chunk at a time."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pdjax.core.checks import fits_in_memory


class Chunk(NamedTuple):
    """Rows with a leading axis, and a weight for each: 0 for the padding."""

    rows: Any
    weight: Any


class Rows:
    """A pytree of NumPy arrays with one leading axis, read in the working precision."""

    def __init__(
        self, columns: Any, dtype: Any, chunk_size: int, *, keep_bool: bool = True
    ) -> None:
        self.columns = columns
        self.dtype = np.dtype(dtype)
        self.keep_bool = keep_bool
        self.count = len(jax.tree.leaves(columns)[0])
        self.chunk_count = -(-self.count // chunk_size)
        self.chunk_size = -(-self.count // self.chunk_count)
        self._integer = jax.dtypes.canonicalize_dtype(np.int64)

    def _cast(self, values: np.ndarray) -> np.ndarray:
        kind = values.dtype.kind
        if kind == "b" and self.keep_bool:
            return np.asarray(values)
        # Narrow and unsigned integers would wrap around in the model's arithmetic.
        with np.errstate(over="ignore"):
            return np.asarray(values, self._integer if kind in "biu" else self.dtype)

    def take(self, index: Any) -> Any:
        """The rows at an integer or an array of integers. Nothing else is read."""
        return jax.tree.map(lambda column: self._cast(column.take(index, axis=0)), self.columns)

    def chunk(self, number: int) -> Chunk:
        """One of `chunk_count` chunks of equal shape. The last repeats a row as padding."""
        start = number * self.chunk_size
        index = np.arange(start, start + self.chunk_size)
        weight = (index < self.count).astype(self.dtype)
        if index[-1] >= self.count:
            return Chunk(self.take(np.minimum(index, self.count - 1)), weight)
        span = slice(start, start + self.chunk_size)
        return Chunk(jax.tree.map(lambda column: self._cast(column[span]), self.columns), weight)

    def chunks(self) -> Iterator[Chunk]:
        """Every row once, in order."""
        return map(self.chunk, range(self.chunk_count))

    def map(self, function: Callable[[Chunk], Any]) -> Iterator[Any]:
        """`function` of each chunk, as NumPy arrays, reading one chunk ahead of the device."""
        pending = None
        for chunk in self.chunks():
            launched = function(chunk)
            if pending is not None:
                yield jax.device_get(pending)
            pending = launched
        yield jax.device_get(pending)

    def total(self, function: Callable[[Chunk], Any]) -> Any:
        """The sum of `function` over the chunks, accumulated in float64."""
        wide = (jax.tree.map(np.float64, part) for part in self.map(function))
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
