"""Refuse a model that indexes out of range, or whose integers wrap round, naming the row."""

from typing import Any

import jax
import numpy as np

from pdjax.targets.rows import Rows
from pdjax.tracing import integers
from pdjax.tracing.compiling import quick_jit
from pdjax.tracing.hoist import Hoisted

_CAUSES = {
    integers.OUT_OF_RANGE: (
        "indexes an array out of range, and JAX would silently read another element or drop "
        "this one. Number groups from 0, not from 1, and give every group a parameter. If "
        "clamping is meant, write it with jnp.clip"
    ),
    integers.NEGATIVE: (
        "indexes an array out of range, by a code below 0, which is how pandas marks a missing "
        "value. Drop such rows, or give them a group of their own. To count from the end, write "
        "`code % length`"
    ),
    integers.WRAPPED: (
        "multiplies integers that overflow, and would silently wrap round. Make them floats"
    ),
}
_of_one = quick_jit(integers.integer_fault, calls=1, static_argnums=0)
_of_each = quick_jit(
    jax.vmap(integers.integer_fault, (None, None, None, 0)), calls=2**6, static_argnums=0
)


def check_function(name: str, function: Hoisted, *args: Any) -> None:
    """Raise `ValueError` for an integer fault in a function that reads no row."""
    given = integers.code_levels(function, args), function, *args
    if integers.may_have_integer_fault(*given) and (fault := int(_of_one(*given))):
        raise ValueError(f"{name} {_CAUSES[fault]}.")


def check_integers(prior: Any, row: Any, rows: Rows | None, start: np.ndarray) -> None:
    """Raise `ValueError` for an integer fault in the hoisted prior, or in any row."""
    # At a start of zeros, a product could hide the element that was misread.
    noise = np.random.default_rng(0).uniform(0.05, 0.1, len(start))
    free = (start + noise).astype(start.dtype)
    check_function("The log-density" if rows is None else "`log_prior`", prior, free)
    if rows is None:
        return
    levels = integers.code_levels(row, free, rows.take(0))
    if not integers.may_have_integer_fault(levels, row, free, rows.take(0)):
        return
    for number, faults in enumerate(rows.map(lambda part: _of_each(levels, row, free, part.rows))):
        if faults.any():
            first = int(np.argmax(faults > 0))
            index = number * rows.chunk_size + first
            cells = [
                (cell.dtype.kind != "i", f"data{jax.tree_util.keystr(path)} is {_brief(cell)}")
                for path, cell in jax.tree_util.tree_leaves_with_path(rows.take(index))
                if np.all(cell == cell // 1 if cell.dtype.kind == "f" else cell.dtype.kind == "i")
            ]
            # Floats can be codes too, but are named only where there are no integers.
            named = [text for is_float, text in cells if is_float == min(cells)[0]]
            where = f"row {index}" + (f", where {' and '.join(named[:8])}" if cells else "")
            raise ValueError(f"At {where}, `log_likelihood` {_CAUSES[int(faults[first])]}.")


def _brief(cell: np.ndarray) -> str:
    return str(cell) if cell.size <= 8 else f"from {cell.min()} to {cell.max()}"
