"""Refuse a model that indexes out of range, or whose integers wrap round, naming the row."""

from typing import Any

import jax
import numpy as np

from pdjax.targets.rows import Rows
from pdjax.tracing.integers import OUT_OF_RANGE, WRAPPED, integer_fault, may_have_integer_fault

_CAUSES = {
    OUT_OF_RANGE: (
        "indexes an array out of range, and JAX would silently read another element. Number "
        "groups from 0, not from 1, and give every group a parameter. If clamping is meant, "
        "write it with jnp.clip"
    ),
    WRAPPED: "multiplies integers that overflow, and would silently wrap round. Make them floats",
}
_of_one = jax.jit(integer_fault)
_of_each = jax.jit(jax.vmap(integer_fault, (None, None, 0)))


def check_integers(prior: Any, row: Any, rows: Rows | None, start: np.ndarray) -> None:
    """Raise `ValueError` for an integer fault in the hoisted prior, or in any row."""
    # At a start of zeros, a product could hide the element that was misread.
    noise = np.random.default_rng(0).uniform(0.05, 0.1, len(start))
    free = (start + noise).astype(start.dtype)
    if may_have_integer_fault(prior, free) and (fault := int(_of_one(prior, free))):
        raise ValueError(
            f"{'The log-density' if rows is None else '`log_prior`'} {_CAUSES[fault]}."
        )
    if rows is None or not may_have_integer_fault(row, free, rows.take(0)):
        return
    for number, faults in enumerate(rows.map(lambda chunk: _of_each(row, free, chunk.rows))):
        if faults.any():
            first = int(np.argmax(faults > 0))
            index = number * rows.chunk_size + first
            cells = [
                f"data{jax.tree_util.keystr(path)} is {cell}"
                for path, cell in jax.tree_util.tree_leaves_with_path(rows.take(index))
                if cell.dtype.kind == "i" and cell.size <= 8
            ]
            where = f"row {index}" + (f", where {' and '.join(cells[:8])}" if cells else "")
            raise ValueError(f"At {where}, `log_likelihood` {_CAUSES[int(faults[first])]}.")
