"""Draw rows in proportion to weights, with probabilities that are known exactly.

A table has two levels: a draw picks a block of rows, and then a row in it. Each block is made by
itself from one chunk's weights, on whichever device holds them.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from pdjax.core import devices, randomness
from pdjax.core.parts import Part, static

MOST_ROWS = 2**29
_BLOCK = 2**15


class Level(NamedTuple):
    """Item i fills `copies[i]` of the `slots`, so a uniform slot is item i with that share.

    Whole numbers make the chances exact in any precision, and a power of two of slots makes the
    draw so. Each chance is at least the item's weight over the product of the two numbers in
    `mass`, which float32 might not hold.
    """

    slots: Any
    copies: Any
    mass: Any


class RowTable(Part):
    """The chances of `count` rows: equal, or else from levels of NumPy's or JAX's arrays."""

    count: int = static()
    blocks: Level | None = None
    rows: Level | None = None  # with a leading axis of blocks

    def look_up(self, words: Any, dtype: Any) -> tuple[Any, Any]:
        """The row that each pair of random uint32 draws, and one over its probability."""
        first, second = words[..., 0], words[..., 1]
        if self.blocks is None or self.rows is None:
            index = randomness.as_integer(first, second, self.count)
            return index, (0 * index).astype(dtype) + self.count
        outer, inner = len(self.blocks.slots), self.rows.slots.shape[1]
        block = self.blocks.slots[first & (outer - 1)].astype("int32")
        slot = second & (inner - 1)
        if isinstance(words, np.ndarray):  # for which one flat index is twice as fast
            row = self.rows.slots.take(block.astype(np.intp) * inner + slot)
        else:
            row = self.rows.slots[block, slot]
        index = block * self.rows.copies.shape[1] + row.astype("int32")
        copies = self.blocks.copies[block].astype(dtype) * self.rows.copies.ravel()[index]
        return index, float(outer * inner) / copies.astype(dtype)

    def chances(self) -> np.ndarray:
        """Every row's probability."""
        if self.blocks is None or self.rows is None:
            return np.full(self.count, 1 / self.count)
        blocks = np.asarray(self.blocks.copies)[:, None] / len(self.blocks.slots)
        return (blocks * np.asarray(self.rows.copies) / self.rows.slots.shape[1]).ravel()[
            : self.count
        ]


def check_row_count(count: int) -> None:
    """Refuse more rows than a table can index, or memory can hold the table of."""
    remedy = "Merge equal rows, with a column of counts that multiplies the log-likelihood."
    if count > MOST_ROWS:
        raise ValueError(f"At most {MOST_ROWS:,} rows can be subsampled; got {count:,}. {remedy}")
    devices.fits_in_memory(f"The table that draws {count:,} rows", 8 * count, remedy)


def slot_count(block_size: int, row_count: int) -> int:
    """The slots in a block: many for each row if the rows are few, and at least two."""
    each = int(np.clip(2**22 // row_count, 2, 1024))
    return 2 ** math.ceil(math.log2(each * block_size))


def level(weights: Any, size: int) -> Level:
    """`size` slots for finite float32 weights, NumPy's or JAX's. A weight of zero gets none."""
    on_host, count, live = isinstance(weights, np.ndarray), len(weights), weights > 0
    xp: Any = np if on_host else jnp
    largest = weights.max()
    live = live | (largest == 0)  # such a block is never drawn, but must be filled
    weights = xp.where(largest > 0, weights / xp.where(largest > 0, largest, 1), 1)
    total = weights.sum()

    def fill(share: Any) -> Any:
        return xp.where(live, xp.maximum(xp.ceil(weights * share), 1), 0).astype("int32")

    # Rounding up takes under one slot an item. Then try to spend most of what that left over.
    share = 0.9999 * (size - count) / total
    wider = share + 0.9 * (size - fill(share).sum()).astype(total.dtype) / total
    share = xp.where(fill(wider).sum() <= size, wider, share)
    copies = fill(share)
    each, odd = xp.divmod(size - copies.sum(), live.sum())
    copies = (copies + live * (each + (xp.cumsum(live) <= odd))).astype("int32")
    items = xp.arange(count, dtype="uint16" if count <= 2**16 else "int32")
    slots = xp.repeat(items, copies, **({} if on_host else {"total_repeat_length": size}))
    # The margin covers the rounding of the shares.
    return Level(slots, copies, xp.stack([largest, size / share * (1 + 1e-6)]))


def joined(blocks: Sequence[Level], count: int) -> tuple[RowTable, float]:
    """The table of some blocks, and a number S such that pᵢ ≥ weightᵢ/S for every row."""
    xp = blocks[0].slots.__array_namespace__()
    rows = Level(*(xp.stack(parts) for parts in zip(*blocks, strict=True)))
    masses = np.asarray(rows.mass, np.float64).prod(axis=1)
    if not masses.max() > 0:
        raise ValueError("Row weights must be finite, not negative, and not all zero.")
    shares = np.where(masses > 0, np.maximum(masses / masses.max(), 1e-30), 0).astype(np.float32)
    top = level(shares, 256 * 2 ** math.ceil(math.log2(len(blocks))))
    table = RowTable(count, top._replace(mass=None), rows._replace(mass=None))
    return table, masses.max() * float(top.mass[1])


def weighted_table(weights: np.ndarray) -> tuple[RowTable, float]:
    """`joined` for one weight for each row. The table's shape depends on their number alone."""
    count, size = len(weights), min(len(weights), _BLOCK)
    if not (weights.max() < np.inf and weights.min() >= 0):
        raise ValueError("Row weights must be finite, not negative, and not all zero.")
    blocks = np.pad(weights.astype(np.float32), (0, -count % size)).reshape(-1, size)
    return joined([level(block, slot_count(size, count)) for block in blocks], count)
