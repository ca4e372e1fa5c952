"""The rule for `scan`: a scan over bounds, so the code emitted does not grow with the length."""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import lax

from pdjax.bounds.values import SIZES, Bound, lift
from pdjax.tracing.graph import Node

# The fields that a value needs. A constant needs none.
Layout = frozenset[str]


class _Outgrown(Exception):
    """The loop's body gave a carry more fields than it had, so it must be traced again."""


def _layout(value: Any) -> Layout:
    if not isinstance(value, Bound):
        return frozenset()
    names = {name for name in (*SIZES, "slope") if getattr(value, name) is not None}
    return frozenset(names | ({"lower"} if value.exact else {"lower", "upper"}))


def _pack(value: Any, layout: Layout, directions: int) -> Any:
    if not layout:
        return value
    u = lift(value)
    packed = {name: getattr(u, name) for name in layout}
    for name in layout:
        if packed[name] is None:
            leading = (directions,) if name == "slope" else ()
            packed[name] = jnp.zeros((*leading, *u.lower.shape), u.lower.dtype)
    return packed


def _unpack(packed: Any, radius: Any) -> Any:
    if not isinstance(packed, dict):
        return packed
    return Bound(**{"upper": packed["lower"], **packed}, radius=radius)


def _swap_slope(packed: Any) -> Any:
    """Exchange the axis of time with the slope's axis of directions."""
    if isinstance(packed, dict) and "slope" in packed:
        return {**packed, "slope": jnp.swapaxes(packed["slope"], 0, 1)}
    return packed


def _split(node: Node, operands: Sequence[Any]) -> list[list[Any]]:
    params = node.params
    if "num_consts" in params:
        fixed, carried = params["num_consts"], params["num_carry"]
    else:
        fixed, carried, _ = (len(list(part)) for part in params["ft_in"].update(operands).unpack())
    start = fixed + carried
    return [list(operands[:fixed]), list(operands[fixed:start]), list(operands[start:])]


def scan(interpret: Callable[..., list[Any]], node: Node, *operands: Any) -> list[Any]:
    sloped = [u for u in operands if isinstance(u, Bound) and u.slope is not None]
    radius, directions = (sloped[0].radius, len(sloped[0].slope)) if sloped else (None, 0)

    def pack(value: Any) -> Any:
        return _pack(value, _layout(value), directions)

    fixed, start, series = _split(node, operands)
    layouts = [_layout(value) for value in start]
    # Values work things out on demand and remember them, so the body gets copies of its own.
    closed = [pack(u) for u in fixed]

    def pack_carry(carry: Sequence[Any]) -> list[Any]:
        return [_pack(u, layout, directions) for u, layout in zip(carry, layouts, strict=True)]

    def body(carry: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
        inputs = [_unpack(packed, radius) for packed in (*closed, *carry, *row)]
        outputs = interpret(node.params["jaxpr"], inputs)
        needed = [layout | _layout(u) for layout, u in zip(layouts, outputs, strict=False)]
        if needed != layouts:
            layouts[:] = needed
            raise _Outgrown
        return pack_carry(outputs[: len(carry)]), [pack(u) for u in outputs[len(carry) :]]

    rows = [_swap_slope(pack(u)) for u in series]
    while True:  # Layouts only grow, and there are eight fields.
        try:
            end, stacked = lax.scan(
                lambda carry, row: body(carry, row),  # a new function, so no cached trace is reused
                pack_carry(start),
                rows,
                length=node.params["length"],
                reverse=node.params["reverse"],
            )
        except _Outgrown:
            continue
        return [_unpack(packed, radius) for packed in (*end, *map(_swap_slope, stacked))]
