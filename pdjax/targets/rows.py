"""Rows of data, which an accelerator holds if it can, and which otherwise stream to it."""

import collections
import contextlib
import functools
import math
import mmap
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pdjax.core import devices, hosts, pulse
from pdjax.targets.data import LARGEST_COPY, mapping
from pdjax.targets.passes import in_order

VERY_TALL = 2**22
"""The rows beyond which one pass over them costs more than compiling a program for it."""

_RUN = 32


class Chunk(NamedTuple):
    """Rows with a leading axis, and a weight for each: 0 for the padding."""

    rows: Any
    weight: Any


def chunk_size(width: int, count: int) -> int:
    """The rows in a chunk. A pass holds a few arrays of d numbers for each of `width` cells."""
    most, factor = 2**16 if count > VERY_TALL else 2**15, 1
    if devices.on_accelerator():  # which needs far larger chunks to be kept busy
        most, factor = 2**15, int(np.clip(devices.memory_limit() // 2**28, 1, 32))
    return 2 ** round(math.log2(np.clip(2**21 // width**1.5, 256, most) * factor))


def rung(count: int, steps: int = 4) -> int:
    """`count` rounded up on a ladder with so many `steps` to a doubling.

    Shapes are taken from it, so that data of nearly the same size compile nothing new.
    """
    unit = max(1, 2 ** (count - 1).bit_length() // (2 * steps))
    return -(-count // unit) * unit


@functools.partial(jax.jit, donate_argnums=0)
def _put_chunk(stacked: Chunk, chunk: Chunk, number: Any) -> Chunk:
    return jax.tree.map(lambda leaf, part: leaf.at[number].set(part), stacked, chunk)


@jax.jit
def _get_chunk(stacked: Chunk, number: Any) -> Chunk:
    return jax.tree.map(lambda leaf: leaf[number], stacked)


class Rows:
    """A pytree of NumPy arrays with one leading axis, read in the working precision.

    Chunks have at most `most` rows. `chunk_count` of them hold a row, and a device keeps `places`.
    """

    def __init__(
        self, columns: Any, dtype: Any, most: int, *, booleans: Any = bool, steps: int = 4
    ) -> None:
        self.columns = columns
        self.dtype = np.dtype(dtype)
        self.booleans = booleans  # the type that a boolean column is read as
        self.count = len(jax.tree.leaves(columns)[0])
        self.places = -(-rung(self.count, steps) // most)
        self.chunk_size = -(-rung(self.count, steps) // self.places)
        self.chunk_count = -(-self.count // self.chunk_size)
        self.copied = False  # whether loops get a copy whenever their device can hold one
        self._takers: list[None] = []
        self._held: dict[Any, Chunk] = {}
        self._read: collections.Counter[str] = collections.Counter()
        self._integer = jax.dtypes.canonicalize_dtype(np.int64)

    def in_chunks(self, most: int, steps: int = 4) -> "Rows":
        """The same rows in other chunks. Passes over either count for both."""
        other = Rows(self.columns, self.dtype, most, booleans=self.booleans, steps=steps)
        other._read, other.copied = self._read, self.copied
        return other

    @functools.cached_property
    def snug(self) -> "Rows":
        """With less padding, for a loop that reads every row at each step."""
        return self if self.resident else self.in_chunks(self.chunk_size, 16)

    @property
    def _files(self) -> set[mmap.mmap]:
        return {file for file in map(mapping, jax.tree.leaves(self.columns)) if file}

    @property
    def passes(self) -> float:
        """How many times the rows have been read in chunks so far."""
        return self._read["rows"] / self.count

    def live(self, numbers: Sequence[int]) -> int:
        """The rows in some chunks, without the padding."""
        return sum(min(self.chunk_size, self.count - k * self.chunk_size) for k in numbers)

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

        with self._at_random():
            return jax.tree.map(read, self.columns)

    @contextlib.contextmanager
    def _at_random(self) -> Iterator[None]:
        """Keep the system from reading ahead of each row, as it would by a hundred pages."""
        files = self._files if self.count > VERY_TALL and hasattr(mmap, "MADV_RANDOM") else ()
        self._takers.append(None)  # one for each thread that is taking rows
        try:
            for file in files:
                file.madvise(mmap.MADV_RANDOM)
            yield
        finally:
            self._takers.pop()
            for file in () if self._takers else files:
                file.madvise(mmap.MADV_NORMAL)

    def spread(self, count: int) -> Any:
        """So many rows from all over the data. Of very many, they come in runs, to spare a disk."""
        run = np.arange(_RUN if self.count > VERY_TALL else 1)
        runs = -(-count // len(run))
        # One at random from each stratum, since even steps might keep in time with the data.
        places = (np.arange(runs) + np.random.default_rng(0).random(runs)) / runs
        starts = (places * (self.count - run[-1])).astype(int)
        return self.take((starts[:, None] + run).ravel()[:count])

    def chunk(self, number: int) -> Chunk:
        """One of the chunks, which are of equal shape. The last row is repeated as padding."""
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
        self._read["rows"] += self.count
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

    @property
    def stays_on_host(self) -> bool:
        """Whether a loop that draws rows should read them where they are, and not from a copy."""
        large = bool(self._files) or self.size > LARGEST_COPY
        unwanted = large and not (self.copied or devices.on_accelerator())
        # A device's indices have 32 bits.
        return unwanted or self.size > devices.memory_limit() or rung(self.count) >= 2**31

    def map(
        self,
        function: Callable[..., Any],
        *args: Any,
        only: Sequence[int] | None = None,
        without: Any = (),
        then: Callable[[int, Any], Any] = lambda number, found: found,
    ) -> Iterator[Any]:
        """`function(chunk, *args)` as NumPy arrays, for each chunk in order, or `only` for some.

        Several devices take the chunks in turn, and a host reads only those of its own. Threads
        take them otherwise, and then each also runs `then(number, found)`, whose value is given
        instead. The rows whose indices are in `without` get weight 0.
        """
        numbers = range(self.chunk_count) if only is None else only
        stacked, without = self.stacked if self.resident else None, np.asarray(without, int)
        mesh = hosts.pass_mesh() if self.chunk_count > 1 and stacked is None else None

        def read(number: int) -> Chunk:
            chunk = self.chunk(number) if stacked is None else _get_chunk(stacked, number)
            local = without[without // self.chunk_size == number] % self.chunk_size
            if len(local):
                chunk = chunk._replace(weight=np.array(chunk.weight))
                chunk.weight[local] = 0
            return chunk

        def alone(number: int) -> Any:
            return then(number, jax.device_get(function(read(number), *args)))

        def on_mesh(mesh: Any) -> Iterator[Any]:
            shared = devices.spread(mesh, args)

            def launch(some: Sequence[int]) -> Any:
                each = devices.dealt(mesh, lambda device: read(some[min(device, len(some) - 1)]))
                return devices.across(mesh, function, each, *shared)

            turns = [numbers[k : k + mesh.size] for k in range(0, len(numbers), mesh.size)]
            launched = map(launch, turns)
            pending = next(launched, None)
            for some in turns:
                found, pending = pending, next(launched, None)
                found = jax.device_get(found)
                for device, number in enumerate(some):
                    yield then(number, jax.tree.map(operator.itemgetter(device), found))

        parts = in_order(alone, numbers) if mesh is None else on_mesh(mesh)
        for number, part in zip(numbers, parts, strict=True):
            self._read["rows"] += self.live([number])
            pulse.beat()
            yield part

    def total(self, function: Callable[..., Any], *args: Any, **options: Any) -> Any:
        """The sum of what `map` gives, accumulated in float64."""
        widened = functools.partial(np.asarray, dtype=np.float64)
        wide = (jax.tree.map(widened, part) for part in self.map(function, *args, **options))
        with np.errstate(invalid="ignore", over="ignore"):
            return functools.reduce(lambda sum_, part: jax.tree.map(np.add, sum_, part), wide)

    @property
    def stacked(self) -> Chunk:
        """All the chunks on the device in use, with leading axes (chunk, row)."""
        if (device := devices.local()[0]) not in self._held:
            remedy = (
                "Use a `device` with more memory, or a subsampled `estimator`, which reads the "
                "rows where they are."
            )
            devices.fits_in_memory("Holding every row on the device", self.size, remedy)
            # For few rows, a second copy costs less than compiling.
            xp = np if self.size <= LARGEST_COPY and not devices.on_accelerator() else jnp
            stacked = jax.tree.map(
                lambda leaf: xp.zeros((self.places, *leaf.shape), leaf.dtype), self.stand_in()
            )
            self._read["rows"] += self.count
            for number in range(self.places):
                pulse.beat()
                if xp is jnp:
                    stacked = _put_chunk(stacked, self.chunk(number), number)
                    continue
                for leaf, part in zip(
                    *map(jax.tree.leaves, (stacked, self.chunk(number))), strict=True
                ):
                    leaf[number] = part
            self._held[device] = jax.device_put(stacked)
        return self._held[device]
