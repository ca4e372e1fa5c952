"""Draw rows in proportion to weights, with probabilities that are known exactly."""

from typing import Any, NamedTuple

import jax
import numpy as np

from pdjax.core.checks import fits_in_memory
from pdjax.core.randomness import integers

_STEP = 2**20
MOST_ROWS = 2**29


class RowTable(NamedTuple):
    """Row i fills `copies[i]` of the `slots`, so a uniform slot is row i with that share.

    Whole numbers make the probabilities exact in any precision. Both fields are None for
    uniform draws. They may be NumPy arrays, read on the host, or JAX arrays, read under `jit`.
    """

    slots: Any
    copies: Any

    def size(self, row_count: int) -> int:
        """The number of slots."""
        return row_count if self.slots is None else len(self.slots)

    def look_up(self, slot: Any, row_count: int, dtype: Any) -> tuple[Any, Any]:
        """The row in each slot, and one over the probability of drawing it."""
        if self.slots is None:
            return slot, (0 * slot).astype(dtype) + row_count
        index = self.slots.take(slot)
        return index, float(len(self.slots)) / self.copies.take(index).astype(dtype)

    def draw(self, key: jax.Array, shape: tuple[int, ...], row_count: int, dtype: Any) -> Any:
        """Independent rows and their inverse probabilities, each of the given shape."""
        return self.look_up(integers(key, shape, self.size(row_count)), row_count, dtype)


UNIFORM = RowTable(None, None)


def check_row_count(count: int) -> None:
    """Refuse more rows than a table can index, or memory can hold the table of."""
    remedy = "Merge equal rows, with a column of counts that multiplies the log-likelihood."
    if count > MOST_ROWS:
        raise ValueError(f"At most {MOST_ROWS:,} rows can be subsampled; got {count:,}. {remedy}")
    fits_in_memory(f"The table that draws {count:,} rows", 8 * count, remedy)


def weighted_table(weights: np.ndarray) -> tuple[RowTable, float]:
    """A table for non-negative weights, and a number S such that pᵢ ≥ weightᵢ/S for every row.

    S is just above the sum of the weights. A row of weight zero is never drawn. The table's
    shape depends on the number of rows alone.
    """
    count = len(weights)
    check_row_count(count)
    total = float(weights.sum(dtype=np.float64))
    if not (0 < total < np.inf and weights.min() >= 0):
        raise ValueError("Row weights must be finite, not negative, and not all zero.")
    size = count * int(np.clip(2**23 // count, 2, 1024))
    spans = [slice(start, start + _STEP) for start in range(0, count, _STEP)]
    copies = np.empty(count, np.int32)

    def fill(share: float) -> int:
        for span in spans:
            copies[span] = np.ceil(weights[span].astype(np.float64) * share)
        return size - int(copies.sum(dtype=np.int64))

    # Rounding up takes under one slot a row. Then try to spend most of what that left over.
    share = (size - count) / total
    spare = fill(share)
    if fill(wider := share + 0.9 * spare / total) >= 0:
        share = wider
    spare = fill(share)
    drawn = max(1, int(np.count_nonzero(copies)))
    each, odd = divmod(spare, drawn)
    slots, filled = np.empty(size, np.int32), 0
    for span in spans:
        live = np.flatnonzero(copies[span]) + span.start
        copies[live] += each
        copies[live[:odd]] += 1
        odd = max(0, odd - len(live))
        part = np.repeat(live.astype(np.int32), copies[live])
        slots[filled : filled + len(part)] = part
        filled += len(part)
    return RowTable(slots, copies), size / share
