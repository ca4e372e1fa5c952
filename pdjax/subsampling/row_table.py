"""Draw rows in proportion to weights, with probabilities that are known exactly.

A draw picks a block of rows, and then a row in it. Each block is made by itself, from one chunk's
weights. If the rows are many, the draw picks a bundle of eight in the block and then one of those,
which takes under two bytes a row.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from pdjax.core import devices, randomness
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


def _copies(weights: np.ndarray, size: int) -> tuple[np.ndarray, float]:
    """Shares of `size` slots, and an S with share/size ≥ weight/S. A weight of zero gets none."""
    live, total = weights > 0, weights.sum()
    if total == 0:  # such a block is never drawn, but must be filled
        return _copies(np.ones(len(weights)), size)[0], 0.0
    # Rounding up takes under one slot an item. Then try to spend what that left over.
    share, most = 0.9999 * (size - len(weights)) / total, size / total
    for _ in range(5):
        middle = (share + most) / 2
        share, most = (middle, most) if np.ceil(weights * middle).sum() <= size else (share, middle)
    copies = np.ceil(weights * share).astype(np.intp)
    copies[live & (copies == 0)] = 1
    places = np.flatnonzero(live)
    each, odd = divmod(size - copies.sum(), len(places))
    copies[places[:odd]] += 1
    return copies + each * live, size / share


def _bundled(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`ends` for a block, and each bundle's weight, which covers every row's over its share."""
    weights = weights.reshape(_BUNDLE, -1)
    totals, room = weights.sum(axis=0), 2**_BITS - _BUNDLE - 0.01
    ends = np.ceil(weights * (room / np.where(totals > 0, totals, 1))).astype(np.uint8)
    ends = np.maximum(ends, weights > 0)
    for place in range(1, _BUNDLE):
        ends[place] += ends[place - 1]
    # The last row that has a weight takes the slots that are left.
    return np.where(ends == ends[-1], np.uint8(2**_BITS), ends).T, totals * (2**_BITS / room)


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
        self.items = Level(
            _aligned((blocks, size), np.uint16 if width <= 2**16 else np.int32),
            _aligned((blocks, width), np.uint16 if size < 2**16 else np.int32),
        )
        self.ends = _aligned((blocks, width, _BUNDLE), np.uint8) if bundled else None
        self.masses = np.zeros(blocks)

    def fill(self, number: int, weights: np.ndarray) -> None:
        """Make a block, or make it again, from `block_size` finite weights."""
        weights, (slots, copies) = weights.astype(np.float64), self.items
        if self.ends is not None:
            if extra := -len(weights) % _BUNDLE:
                weights = np.pad(weights, (0, extra))
            self.ends[number], weights = _bundled(weights)
        found, self.masses[number] = _copies(weights, slots.shape[1])
        slots[number] = np.repeat(np.arange(len(found), dtype=slots.dtype), found)
        copies[number] = found

    def table(self) -> tuple[RowTable, float]:
        """The table, and a number S such that pᵢ ≥ weightᵢ/S for every row."""
        if not self.masses.max() > 0:
            raise ValueError(_BAD_WEIGHTS)
        count = len(self.masses)
        size = _power_of_two(count * np.clip(_SLOTS // 4 // count, 4, 256))
        copies, mass = _copies(self.masses, size)
        blocks = Level(np.repeat(np.arange(count, dtype=np.int32), copies), copies.astype(np.int32))
        table = RowTable(np.uint32(self.count), blocks, self.items, self.ends, self.block_size)
        return table, mass * (1 + 1e-12)  # for the rounding of the shares


def weighted_table(weights: np.ndarray) -> tuple[RowTable, float]:
    """`Builder.table` for one weight for each row."""
    if not (weights.max() < np.inf and weights.min() >= 0):
        raise ValueError(_BAD_WEIGHTS)
    builder = Builder(len(weights), size := min(rung(len(weights)), _BLOCK))
    for start in range(0, len(weights), size):
        block = weights[start : start + size]
        builder.fill(start // size, np.pad(block, (0, size - len(block))))
    return builder.table()
