"""Reading and building elementwise expressions, whatever broadcasts lie between them."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy import special

from pdjax.tracing.graph import Node, View, arrange, literal, make, view

_APPLY: dict[str, Callable[..., Any]] = {
    **{name: getattr(lax, name) for name in ("add", "sub", "mul", "neg", "square", "select_n")},
    **{name: getattr(lax, name) for name in ("exp", "log", "log1p", "lgamma", "logistic")},
    "logaddexp": jnp.logaddexp,
    "ndtr": special.ndtr,
    "log_ndtr": special.log_ndtr,
    "frozen": lambda x: x,
    "unknown": lambda x: x * np.nan,
    "guard": jnp.where,
    "div": lax.div,
    "sqrt": lax.sqrt,
    "log1p_square": lambda x: jnp.log1p(x * x),
    "splice": lambda condition, no, yes, *_: lax.select_n(condition, no, yes),
    "share": lambda u, w: u / (u + w),
    "complement": lambda p, q: q,
    "log_rising": lambda x, shift: lax.lgamma(x + shift) - lax.lgamma(x),
}


def build(op: str, *operands: View | float, like: Node | None = None) -> View:
    """An elementwise operation on views, over just the axes they have. `like` is one to repeat."""
    views = [x for x in operands if isinstance(x, View)]
    sizes = {
        a: n for x in views for a, n in zip(x.axes, x.node.shape, strict=True) if a is not None
    }
    labels, dtype = sorted(sizes), (like or views[-1].node).dtype
    shape = tuple(sizes[label] for label in labels)

    def lay_out(x: View | float) -> Node:
        x = x if isinstance(x, View) else View(literal(x, dtype), ())
        if not x.axes and op not in ("select_n", "splice"):
            return x.node
        axes = tuple(a if a is None else labels.index(a) for a in x.axes)
        return arrange(View(x.node, axes), shape)

    apply, params = (like.apply, like.params) if like else (_APPLY[op], {})
    return view(make(op, apply, [lay_out(x) for x in operands], shape, dtype, **params), labels)


def same(a: View, b: View) -> bool:
    return a == b or (a.number is not None and a.number == b.number)


def orders(x: View, op: str) -> list[list[View]]:
    """The two operands of `op` in either order, or nothing if x is another operation."""
    return [x.operands(), x.operands()[::-1]] if x.op == op else []
