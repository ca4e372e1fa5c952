"""Integer faults that JAX lets pass: an index out of range, and a product that wraps round."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from pdjax.tracing.graph import Graph, Node, is_float, leaf, walk

OUT_OF_RANGE, WRAPPED = 1, 2
_PRODUCTS: dict[str, Any] = {
    "mul": lambda node, x, y: x * y,
    "square": lambda node, x: x * x,
    "integer_pow": lambda node, x: x ** node.params["y"],
}


def _kind(node: Node) -> int:
    """The fault that this operation could have, or 0."""
    # A gather that clips or fills was asked for by name, and its derivative is right.
    unguarded = node.params.get("mode") == lax.GatherScatterMode.PROMISE_IN_BOUNDS
    if node.op == "dynamic_slice" or (node.op == "gather" and unguarded):
        return OUT_OF_RANGE * jnp.issubdtype(node.dtype, jnp.number)
    return WRAPPED * (node.op in _PRODUCTS and jnp.issubdtype(node.dtype, jnp.signedinteger))


def _faulty(node: Node, operands: list[Any]) -> jax.Array:
    """Which elements of the result are not what the code seems to say."""
    if node.op in _PRODUCTS:
        wide = _PRODUCTS[node.op](node, *(jnp.asarray(x, float) for x in operands))
        return jnp.abs(wide) > float(jnp.iinfo(node.dtype).max)
    source, *indices = operands
    if node.op == "gather":
        filling = {"mode": lax.GatherScatterMode.FILL_OR_DROP, "fill_value": 1}
        return node.apply(jnp.zeros_like(source), *indices, **filling) != 0
    ends = zip(indices, source.shape, node.shape, strict=True)
    return jnp.array([(start < 0) | (start > size - taken) for start, size, taken in ends]).any()


def _graph(function: Callable[..., Any], args: tuple[Any, ...]) -> list[Node]:
    closed = jax.make_jaxpr(function)(*args)
    pairs = zip(jax.tree.leaves(args), closed.in_avals, strict=True)
    return Graph(lambda graph, call: None).inline(closed, [leaf(*pair, True) for pair in pairs])


def may_have_integer_fault(function: Callable[..., Any], *args: Any) -> bool:
    """Whether `integer_fault` has anything to look at. Nothing is compiled."""
    kinds: list[int] = []
    walk(_graph(function, args), lambda node: None, lambda node, _: kinds.append(_kind(node)))
    return any(kinds)


def integer_fault(function: Callable[..., Any], *args: Any) -> jax.Array:
    """`OUT_OF_RANGE`, `WRAPPED` or 0, for a scalar function at `args`. Loops are not opened.

    A fault counts only if changing its result changes the function's value. So a read that a
    `where` or a factor of zero discards, as at the last level of an ordinal model, is allowed.
    """
    outputs = _graph(function, args)

    def nudged(chosen: jax.Array) -> tuple[jax.Array, jax.Array]:
        met = [jnp.asarray(False)]

        def evaluate(node: Node, operands: list[Any]) -> Any:
            result = node.apply(*operands)
            if not _kind(node):
                return result
            moved = _faulty(node, operands) & (chosen == _kind(node))
            met.append(moved.any())
            other = result + (1 + jnp.abs(result)) / 2 if is_float(node.dtype) else result == 0
            return jnp.where(moved, other, result)

        (value,) = walk(outputs, lambda node: None, evaluate)
        return value, jnp.stack(met).any()

    values, met = jax.vmap(nudged)(jnp.array([0, OUT_OF_RANGE, WRAPPED]))
    rounding = 16 * jnp.finfo(values.dtype).eps
    return jnp.argmax(met & ~jnp.isclose(values, values[0], rounding, 0, equal_nan=True))
