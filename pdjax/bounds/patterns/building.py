"""Reading and building elementwise expressions, whatever broadcasts lie between them."""

import math
from collections.abc import Callable
from itertools import product
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy import special

from pdjax.bounds.differences import log_normal_mass
from pdjax.tracing.graph import Node, View, arrange, literal, make, view

# Each comparison, and the one that says the same with its sides exchanged.
CONVERSE = {"lt": "gt", "le": "ge", "gt": "lt", "ge": "le", "eq": "eq", "ne": "ne"}


def _truncnorm(x: Any, a: Any, b: Any, loc: Any, scale: Any) -> Any:
    z = (x - loc) / scale
    value = -z * z / 2 - jnp.log(scale * math.sqrt(2 * math.pi))
    value -= log_normal_mass(*jnp.broadcast_arrays(a, b))
    return jnp.where(a >= b, jnp.nan, jnp.where((z < a) | (z > b), -jnp.inf, value))


_APPLY: dict[str, Callable[..., Any]] = {
    **{name: getattr(lax, name) for name in ("add", "sub", "mul", "neg", "square", "select_n")},
    **{name: getattr(lax, name) for name in ("exp", "log", "log1p", "lgamma", "logistic")},
    **{name: getattr(lax, name) for name in ("abs", "sign")},
    "xlogy": special.xlogy,
    # c log(y), given log(y). Like xlogy it is 0 for c = 0, and there keeps its derivative in c.
    "weighted": lambda c, x: c * jnp.where((c == 0) & ~jnp.isfinite(x), 0, x),
    "log_normal_mass": lambda a, b, *_: log_normal_mass(a, b),
    "truncnorm": _truncnorm,
    "seamless": lax.select_n,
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
        if not x.axes and op not in ("select_n", "splice", "seamless"):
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


def difference(a: View, b: View, depth: int = 4) -> View:
    """a - b, with the terms that they share cancelled, and a shared factor taken out."""
    if depth and a.op == b.op and a.op in ("add", "sub", "mul", "div"):
        count = 2 if a.op in ("add", "mul") else 1
        for (p, shared), (q, other) in product(orders(a, a.op)[:count], orders(b, b.op)[:count]):
            if same(shared, other):
                rest = difference(p, q, depth - 1)
                return build(a.op, rest, shared) if a.op in ("mul", "div") else rest
    for whole, part, sign in ((a, b, -1.0), (b, a, 1.0)):
        # (c - x) - (-x), for a limit of 0.
        if whole.op == "sub" and part.inside("neg") == whole.operands()[1]:
            return build("mul", -sign, whole.operands()[0])
    return build("sub", a, b)
