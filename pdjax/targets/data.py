"""Read a user's data into checked NumPy columns."""

import mmap
from collections.abc import Mapping
from decimal import Decimal
from typing import Any

import jax
import numpy as np

from pdjax.targets.passes import in_order
from pdjax.targets.unusable import Unusable

MOST_ROWS = 4 * 10**9  # an index or a count of rows fits in a uint32
LARGEST_COPY = 2**28  # bytes
_CHECKED_AT_ONCE = 2**17  # cells, which stay in a core's cache
_PARTS_AT_ONCE = 32  # for one thread
_EXTREMES = 16  # rows kept from each end of each column


class _NotNumbers(ValueError):
    """A column of text or dates."""


def _frame_columns(data: Any) -> dict[Any, Any] | None:
    """The columns of a pandas, polars or Arrow table, with none of them imported."""
    kind = type(data)  # pandas offers its labels as attributes of the object
    if hasattr(kind, "struct") and hasattr(kind, "dtype") and getattr(data.dtype, "fields", None):
        data = data.struct.unnest()  # a polars struct is a table too
        names = list(data.columns)
    elif hasattr(kind, "column_names"):
        names = list(data.column_names)
    elif hasattr(kind, "collect") and hasattr(kind, "collect_schema"):
        raise TypeError("`data` is a lazy frame. Call `.collect()` on it first.")
    elif hasattr(kind, "columns") and hasattr(kind, "shape"):
        names = list(data.columns)
    else:
        return None
    for name in names:
        if names.count(name) > 1:
            raise ValueError(f"`data` has two columns named {name!r}. Rename one.")
    if len({type(name) for name in names}) > 1:
        raise TypeError(f"`data` has column names of mixed types, {names}. Make them all strings.")
    return {name: data[name] for name in names}


def _is_column(node: Any) -> bool:
    """Whether a list is one column of values, rather than a container of columns."""
    if not isinstance(node, list):
        return False
    return not any(isinstance(item, Mapping | tuple) or getattr(item, "ndim", 0) for item in node)


def _holds_dates(dtype: Any) -> bool:
    """Whether a nested polars type does, which a conversion would turn into numbers."""
    parts = [field.dtype for field in dtype.fields] if hasattr(dtype, "fields") else []
    parts += [dtype.inner] if hasattr(dtype, "inner") else []
    return any(part.is_temporal() or _holds_dates(part) for part in parts)


def _numeric(name: str, column: Any) -> np.ndarray:
    if parts := _frame_columns(column):
        # A table's own conversion to a matrix may turn dates and nulls into numbers.
        each = [_numeric(f"{name}[{label!r}]", part) for label, part in parts.items()]
        return np.moveaxis(_numeric(name, each), 0, 1)
    if hasattr(getattr(column, "dtype", None), "is_nested") and _holds_dates(column.dtype):
        raise _NotNumbers(f"{name} holds dates. Code them as numbers, or leave the column out.")
    if hasattr(type(column), "toarray"):
        raise TypeError(f"{name} is a sparse matrix. Call `.toarray()` on it first.")
    try:
        values = column if isinstance(column, np.memmap) else np.asarray(column)
    except ValueError as error:
        raise ValueError(f"{name} has rows of unequal shape. Pad them to one shape.") from error
    if values.ndim == 0:
        raise ValueError(f"{name} is a single value, with no axis of rows. Close over it instead.")
    if np.ma.is_masked(column):
        row = np.argwhere(np.ma.getmaskarray(column))[0, 0]
        raise ValueError(f"{name} is masked at row {row}. Drop or fill that row.")
    # Arrow turns a null of a dictionary column into one of its categories.
    if hasattr(type(column), "is_valid") and getattr(column, "null_count", False):
        row = np.argmax(np.asarray(column.is_null()))
        raise ValueError(f"{name} is null at row {row}. Drop or fill that row.")
    if values.dtype.kind == "O":
        cells = [float(cell) if isinstance(cell, Decimal) else cell for cell in values.tolist()]
        for row, cell in enumerate(cells):
            if np.asarray(cell).dtype.kind not in "biuf":
                raise (ValueError if cell is None else _NotNumbers)(
                    f"{name} holds {cell!r} at row {row}, which is not a number. Drop missing "
                    "values, and code text as integers or indicators."
                )
        return _numeric(name, cells)
    if values.dtype.kind not in "biu" and not jax.dtypes.issubdtype(values.dtype, np.floating):
        first = f": row 0 is {values[0]!r}" if len(values) else ""
        raise _NotNumbers(
            f"{name} holds text, dates or other values that are not real numbers{first}. "
            "Code them as numbers, or leave the column out."
        )
    return values


def _check_cells(name: str, values: np.ndarray) -> np.ndarray:
    """Refuse a cell that is not finite or does not fit, and give the rows of the most extreme."""
    limits = np.iinfo(jax.dtypes.canonicalize_dtype(np.int64))
    width = values[:1].size
    step = max(1, _CHECKED_AT_ONCE // max(1, width))

    def check(start: int) -> list[np.ndarray]:
        part = np.ascontiguousarray(values[start : start + step])
        places = np.array([part.argmin(), part.argmax()])  # a NaN wins both
        ends = part.ravel()[places]
        if values.dtype.kind in "iu":
            bad = (ends < limits.min) | (ends > limits.max)
            remedy = f"It does not fit in {limits.dtype}: rescale the column as floats."
        else:
            bad, remedy = ~np.isfinite(ends), "Drop or fill that row."
        if bad.any():
            cell = np.unravel_index(places[bad].min(), part.shape)
            within = f", entry {', '.join(map(str, cell[1:]))}" if cell[1:] else ""
            raise ValueError(f"{name} is {part[cell]} at row {start + cell[0]}{within}. {remedy}")
        return [start + places // width, ends.astype(float)]

    starts = range(0, len(values) if width else 0, step)
    shares = [starts[k : k + _PARTS_AT_ONCE] for k in range(0, len(starts), _PARTS_AT_ONCE)]
    found = [one for some in in_order(lambda share: [*map(check, share)], shares) for one in some]
    rows, ends = np.reshape(found, (-1, 2, 2)).transpose(1, 0, 2)
    order = np.argsort(ends * [1, -1], axis=0)[:_EXTREMES]
    return np.take_along_axis(rows, order, axis=0).astype(int).ravel()


def mapping(values: Any) -> mmap.mmap | None:
    """The memory map that an array is a view of, if any."""
    while isinstance(values, np.ndarray):
        values = values.base
    return values if isinstance(values, mmap.mmap) else None


def read_columns(data: Any) -> tuple[Any, tuple[int, ...]]:
    """`data` as a pytree of finite numeric arrays with one shared, non-empty leading axis.

    Also gives the rows with the most extreme cells. A table often holds more than the model
    reads, so a column of it that fails becomes `Unusable`, as does text in a dict.
    """
    if isinstance(data, np.ndarray) and data.dtype.names:
        table: Any = {name: data[name] for name in data.dtype.names}
    else:
        table = _frame_columns(data)
    data = data if table is None else table
    named, structure = jax.tree_util.tree_flatten_with_path(data, is_leaf=_is_column)
    if not named:
        raise ValueError("`data` has no columns. Without data, pass the log-density itself.")
    columns: list[Any] = []
    lengths, extremes = {}, []
    for path, column in named:
        name = f"data{jax.tree_util.keystr(path)}"
        if (count := (*getattr(column, "shape", ()), 0)[0]) > MOST_ROWS:
            raise ValueError(
                f"{name} has {count:,} rows, and at most {MOST_ROWS:,} can be used. Merge equal "
                "rows, with a column of counts that multiplies the log-likelihood."
            )
        try:
            values = _numeric(name, column)
            extremes.append(_check_cells(name, values))
        except ValueError as error:
            if table is None and not (isinstance(data, dict) and isinstance(error, _NotNumbers)):
                raise
            columns.append(Unusable(str(error)))
            continue
        lengths[name] = len(values)
        first, count = next(iter(lengths.items()))
        if len(values) != count:
            raise ValueError(
                f"Columns differ in length: {first} has {count} rows and {name} has "
                f"{len(values)}. Every column needs one entry for each row."
            )
        if len(values) == 0:
            raise ValueError(f"{name} has no rows. Without data, pass the log-density itself.")
        # Bounds are proved for these values, so later edits by the caller must not reach them.
        shared = mapping(values) is not None or values.nbytes > LARGEST_COPY
        columns.append(values if shared else values.copy(order="C"))
    if not lengths:
        columns[0].refuse()
    return jax.tree.unflatten(structure, columns), tuple(
        np.unique(np.concatenate(extremes)).tolist()
    )


def read_data(data: Any) -> Any:
    """The columns alone."""
    return read_columns(data)[0]
