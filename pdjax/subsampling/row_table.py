"""Draw rows in proportion to weights, with probabilities that are known exactly.

A draw picks a block of rows, and then a row in it. Each block is made by itself, from one chunk's
weights, where they lie. If the rows are many, the draw picks a bundle of eight in the block and
then one of those, which takes under two bytes a row.
"""

import itertools
import math
from typing import Any, NamedTuple

import jax
import numpy as np

from pdjax.core import devices, randomness
from pdjax.core.errors import SamplingError
from pdjax.core.parts import Part, static
from pdjax.targets.rows import rung

_BLOCK = 2**15
_MANY = 2**20  # rows, beyond which they are bundled
_BUNDLE, _BITS = 8, 7  # a bundle's rows share 2⁷ slots
_SLOTS = 2**22  # which a table may have, however few its rows
_BAD_WEIGHTS = "Row weights must be finite, not negative, and not all zero."


class Level(NamedTuple):
    """Item i fills `copies[i]` of the `slots`, so a uniform slot is item i with that share.

    Whole numbers make the chances exact in any precision, and a power of two of slots makes the
    draw so.
    """

    slots: Any
    copies: Any


class RowTable(Part):
    """The chances of `count` rows: equal, or else from levels of NumPy's or JAX's arrays.

    Attributes:
        count: a uint32, so that other data of nearly that size compile nothing.
        items: the rows or the bundles in each block, with a leading axis of blocks.
        ends: where each row's slots end, with axes (block, bundle, row). With m bundles to a
            block, bundle j has the rows j, j + m, j + 2m, …
    """

    count: Any
    blocks: Level | None = None
    items: Level | None = None
    ends: Any = None
    block_size: int = static(default=0)

    @classmethod
    def uniform(cls, count: int) -> "RowTable":
        """Equal chances."""
        return cls(np.uint32(count))

    def look_up(self, words: Any, dtype: Any) -> tuple[Any, Any]:
        """The row that each pair of random uint32 draws, as uint32, and one over its chance."""
        first, second = words[..., 0], words[..., 1]
        if self.blocks is None or self.items is None:
            index = randomness.as_index(first, second, self.count)
            return index, (0 * index).astype(dtype) + self.count.astype(dtype)
        outer, inner = len(self.blocks.slots), self.items.slots.shape[1]
        block = self.blocks.slots[first & (outer - 1)]
        item = row = _at(self.items.slots, block, second & (inner - 1)).astype("int32")
        copies = self.blocks.copies[block].astype(dtype) * _at(self.items.copies, block, item)
        slots = float(outer * inner)
        if self.ends is not None:
            # Bisection, for a slot from the bits that the bundle's draw left unused.
            slot, place, low, high = (second >> 32 - _BITS).astype("int32"), 0, 0, 2**_BITS
            for half in (4, 2, 1):
                end = _at(self.ends, block, item, place + half - 1).astype("int32")
                above = (end <= slot).astype("int32")
                place, low = place + half * above, low + above * (end - low)
                high = end + above * (high - end)
            row = item + place * self.ends.shape[1]
            copies, slots = copies * (high - low).astype(dtype), slots * 2**_BITS
        index = block.astype("uint32") * self.block_size + row.astype("uint32")
        return index, slots / copies.astype(dtype)

    def chances(self) -> np.ndarray:
        """Every row's probability."""
        if self.blocks is None or self.items is None:
            return np.full(int(self.count), 1 / int(self.count))
        blocks = np.asarray(self.blocks.copies)[:, None] / len(self.blocks.slots)
        found = blocks * np.asarray(self.items.copies) / self.items.slots.shape[1]
        if self.ends is not None:
            shares = np.diff(np.asarray(self.ends), prepend=0) / 2**_BITS
            found = (found[..., None] * shares).swapaxes(1, 2).reshape(len(found), -1)
        return found[:, : self.block_size].ravel()[: int(self.count)]


def _at(array: Any, *index: Any) -> Any:
    if not isinstance(index[0], np.ndarray):
        return array[index]
    flat = index[0].astype(np.intp)  # which NumPy reads twice as fast
    for size, part in zip(array.shape[1:], index[1:], strict=True):
        flat = flat * size + part
    return array.take(flat)


def check_row_count(count: int) -> None:
    """Refuse more rows than memory can hold the table of."""
    remedy = "Merge equal rows, with a column of counts that multiplies the log-likelihood."
    devices.fits_in_memory(f"The table that draws {count:,} rows", 2 * count, remedy)


def _once(array: Any) -> Any:
    """A compiler may repeat a sum for each of its uses, and round it differently each time."""
    return array if isinstance(array, np.ndarray) else jax.lax.optimization_barrier(array)


def _copies(weights: Any, size: int) -> tuple[Any, Any]:
    """Shares of `size` slots, and an S with share/size ≥ weight/S. A weight of zero gets none."""
    xp, drawn = weights.__array_namespace__(), weights.max() > 0
    weights = _once(xp.where(drawn, weights, 1))  # a block that is never drawn must still be filled
    live, total = weights > 0, weights.sum()

    def rounded(share: Any) -> Any:
        return xp.maximum(xp.ceil(weights * share), live)

    # Rounding up takes under one slot an item. Then try to spend what that left over.
    share, most = 0.9999 * (size - len(weights)) / total, size / total
    for _ in range(5):
        middle = _once(xp.asarray((share + most) / 2))
        fits = rounded(middle).sum() <= size  # whole numbers, which float32 adds exactly
        share, most = xp.where(fits, middle, share), xp.where(fits, most, middle)
    share = _once(share)
    copies, place = rounded(share).astype(xp.int32), xp.cumsum(live, dtype=xp.int32)
    each, odd = xp.divmod(xp.maximum(size - copies.sum(), 0), place[-1])
    return _once(copies + live * (each + (place <= odd))), drawn * (size / share)


def _bundled(weights: Any) -> tuple[Any, Any]:
    """`ends` for a block, and each bundle's weight, which covers every row's over its share."""
    xp, weights = weights.__array_namespace__(), _once(weights).reshape(_BUNDLE, -1)
    totals, room = weights.sum(axis=0), 2**_BITS - _BUNDLE - 0.01
    slots = xp.ceil(weights * (room / xp.where(totals > 0, totals, 1))).astype(np.uint8)
    ends = xp.stack([*itertools.accumulate(_once(xp.maximum(slots, weights > 0)))])
    # The last row that has a weight takes the slots that are left.
    return xp.where(ends == ends[-1], np.uint8(2**_BITS), ends).T, totals * (2**_BITS / room)


class Block(NamedTuple):
    """One block of a `RowTable`, in which row i has a chance of at least weightᵢ/`mass`."""

    items: Level
    ends: Any
    mass: Any


class Blocks(Part):
    """How a table's blocks are made: of `size` slots, for `width` rows or bundles."""

    size: int = static()
    width: int = static()
    bundled: bool = static()

    @property
    def types(self) -> Level:
        """The narrowest that hold a block's arrays."""
        fits = self.width <= 2**16, self.size < 2**16
        return Level(*(np.uint16 if narrow else np.int32 for narrow in fits))

    def __call__(self, weights: Any) -> Block:
        """The block for weights whose sum is finite: by NumPy, or inside compiled code."""
        xp, ends = weights.__array_namespace__(), None
        weights = weights.astype(np.float64) if xp is np else weights
        if self.bundled:
            if extra := -len(weights) % _BUNDLE:
                weights = xp.pad(weights, (0, extra))
            ends, weights = _bundled(weights)
        copies, mass = _copies(weights, self.size)
        length = {} if xp is np else {"total_repeat_length": self.size}
        slots = xp.repeat(xp.arange(self.width, dtype=self.types.slots), copies, **length)
        margin = 1 + 32 * float(np.finfo(weights.dtype).eps)  # for the rounding of the shares
        return Block(Level(slots, copies.astype(self.types.copies)), ends, mass * margin)


def _aligned(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """Zeros on a boundary of 64 bytes, which a CPU device then shares and does not copy."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + 64, np.uint8)
    return raw[-raw.ctypes.data % 64 :][:size].view(dtype).reshape(shape)


def _power_of_two(least: float) -> int:
    return 2 ** math.ceil(math.log2(least))


class Builder:
    """A table that is filled in place, a block at a time, from any threads in any order."""

    def __init__(self, count: int, block_size: int) -> None:
        self.count, self.block_size = count, block_size
        blocks, bundled = -(-rung(count) // block_size), count > _MANY
        width = -(-block_size // _BUNDLE) if bundled else block_size
        size = _power_of_two(width * np.clip(_SLOTS // rung(count), 2, 1024))
        self.block = Blocks(size, width, bundled)
        self.items = Level(*map(_aligned, [(blocks, size), (blocks, width)], self.block.types))
        self.ends = _aligned((blocks, width, _BUNDLE), np.uint8) if bundled else None
        self.masses = np.zeros(blocks)

    def fill(self, number: int, block: Block) -> None:
        """Keep, or replace, what `block` made of `block_size` weights."""
        if block.items.copies.sum() != self.block.size:
            raise SamplingError("Rounding has spoilt the table that draws the rows. Use float64.")
        self.items.slots[number], self.items.copies[number] = block.items
        self.masses[number] = block.mass
        if self.ends is not None:
            self.ends[number] = block.ends

    def table(self) -> tuple[RowTable, float]:
        """The table, and a number S such that pᵢ ≥ weightᵢ/S for every row."""
        if not self.masses.max() > 0:
            raise ValueError(_BAD_WEIGHTS)
        count = len(self.masses)
        size = _power_of_two(count * np.clip(_SLOTS // 4 // count, 4, 256))
        copies, mass = _copies(self.masses, size)
        blocks = Level(np.repeat(np.arange(count, dtype=np.int32), copies), copies.astype(np.int32))
        table = RowTable(np.uint32(self.count), blocks, self.items, self.ends, self.block_size)
        return table, float(mass) * (1 + 1e-12)  # for the rounding of the shares


def weighted_table(weights: np.ndarray) -> tuple[RowTable, float]:
    """`Builder.table` for one weight for each row."""
    if not (weights.max() < np.inf and weights.min() >= 0):
        raise ValueError(_BAD_WEIGHTS)
    builder = Builder(len(weights), size := min(rung(len(weights)), _BLOCK))
    for start in range(0, len(weights), size):
        block = weights[start : start + size]
        builder.fill(start // size, builder.block(np.pad(block, (0, size - len(block)))))
    return builder.table()
