"""A column that cannot be read as numbers, which matters only if the model reads it."""

from collections.abc import Callable
from typing import Any, NoReturn

import jax
import numpy as np

from pdjax.tracing.graph import Graph, leaf, walk


@jax.tree_util.register_static
class Unusable:
    """Stands in a row for such a column. It holds no array, and any use of it raises."""

    def __init__(self, reason: str) -> None:
        self._reason = reason

    def refuse(self, *args: Any, **options: Any) -> NoReturn:
        """Raise the error that reading the column gave."""
        raise ValueError(self._reason)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        self.refuse()

    def __eq__(self, other: object) -> bool:
        return self._reason == other._reason if isinstance(other, Unusable) else self.refuse()

    def __hash__(self) -> int:
        return hash(self._reason)

    def __repr__(self) -> str:
        return f"Unusable({self._reason!r})"

    __array__ = __jax_array__ = __bool__ = __float__ = __index__ = __getitem__ = __len__ = refuse
    __add__ = __sub__ = __mul__ = __truediv__ = __floordiv__ = __mod__ = __pow__ = refuse
    __radd__ = __rsub__ = __rmul__ = __rtruediv__ = __rfloordiv__ = __rmod__ = __rpow__ = refuse
    __matmul__ = __rmatmul__ = __neg__ = __abs__ = __invert__ = __and__ = __or__ = refuse
    __lt__ = __le__ = __gt__ = __ge__ = refuse


def refuse_if_read(function: Callable[[Any, Any], Any], position: Any, row: Any) -> None:
    """Raise if the function would read an unusable column, were it a number.

    This finds what the stand-in cannot, such as a sum over `jax.tree.leaves(row)`.
    """
    cells, structure = jax.tree.flatten(row, is_leaf=lambda node: isinstance(node, Unusable))
    if not any(isinstance(cell, Unusable) for cell in cells):
        return
    numbers = [np.int32(0) if isinstance(cell, Unusable) else cell for cell in cells]
    try:
        closed = jax.make_jaxpr(function)(position, jax.tree.unflatten(structure, numbers))
    except (TypeError, IndexError, ValueError):
        return  # The trace with the stand-ins says why.
    inputs = [leaf(*pair, True) for pair in zip([position, *cells], closed.in_avals, strict=True)]

    def visit(node: Any, operands: list[Any]) -> None:
        for operand in operands:
            if isinstance(operand, Unusable):
                operand.refuse()

    walk(Graph(lambda graph, call: None).inline(closed, inputs), lambda node: None, visit)
