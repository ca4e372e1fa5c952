"""For each operation, which parts of its operands one row of its result is made from.

A rule takes a node and an axis of its result. It returns, for each operand, the axis that lines up
with that one, or None if the operand is needed whole; and the parameters that change when the axis
shrinks to length 1. It returns None if the operation mixes the rows.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

from pdjax.tracing.graph import Node

Alignment = tuple[list[int | None], dict[str, Any]] | None

_ELEMENTWISE = """
abs acos acosh add add_any and asin asinh atan atan2 atanh bessel_i0e bessel_i1e cbrt ceil clamp
convert_element_type copy cos cosh digamma div eq erf erf_inv erfc exp exp2 expm1 floor ge gt igamma
igammac integer_pow is_finite le lgamma log log1p log2 logistic lt max min mul name ne neg nextafter
not one_minus_square or polygamma polynomial pow real reduce_precision regularized_incomplete_beta
rem round rsqrt select_n shift_left shift_right_arithmetic shift_right_logical sign sin sinh sinpi
sqrt square stage stop_gradient sub tan tanh xor zeta
"""
_REDUCTIONS = "reduce_sum reduce_max reduce_min reduce_prod reduce_and reduce_or argmax argmin"


def with_one(sizes: Sequence[int], axis: int) -> tuple[int, ...]:
    """`sizes` with 1 at `axis`."""
    return (*sizes[:axis], 1, *sizes[axis + 1 :])


def _others(rank: int, *taken: Sequence[int]) -> list[int]:
    return [axis for axis in range(rank) if not any(axis in axes for axes in taken)]


def elementwise(node: Node, axis: int) -> Alignment:
    """The rule for an operation that acts on each cell alone."""
    return [axis if x.shape and x.shape[axis] > 1 else None for x in node.inputs], {}


def _bitcast(node: Node, axis: int) -> Alignment:
    return elementwise(node, axis) if node.shape == node.inputs[0].shape else None


def _broadcast(node: Node, axis: int) -> Alignment:
    placed = list(node.params["broadcast_dimensions"])
    own = placed.index(axis) if axis in placed else None
    own = None if own is None or node.inputs[0].shape[own] == 1 else own
    return [own], {"shape": with_one(node.shape, axis)}


def _reshape(node: Node, axis: int) -> Alignment:
    shape, before = node.inputs[0].shape, math.prod(node.shape[:axis])
    for own, size in enumerate(shape if node.params.get("dimensions") is None else ()):
        if size == node.shape[axis] and math.prod(shape[:own]) == before:
            return [own], {"new_sizes": with_one(node.shape, axis)}
    return None


def _dropping(name: str) -> Callable[[Node, int], Alignment]:
    return lambda node, axis: ([_others(len(node.inputs[0].shape), node.params[name])[axis]], {})


def _across(name: str) -> Callable[[Node, int], Alignment]:
    def rule(node: Node, axis: int) -> Alignment:
        along = node.params[name]
        mixes = axis in along if isinstance(along, tuple) else axis == along
        return None if mixes else ([axis] * len(node.inputs), {})

    return rule


def _stack(node: Node, axis: int) -> Alignment:
    new = node.params["axis"]
    return None if axis == new else ([axis - (axis > new)] * len(node.inputs), {})


def _unstack(node: Node, axis: int) -> Alignment:
    return [axis + (axis >= node.params["axis"])], {}


def _tile(node: Node, axis: int) -> Alignment:
    same = len(node.inputs[0].shape) == len(node.shape) and node.params["reps"][axis] == 1
    return ([axis], {}) if same else None


def _pad(node: Node, axis: int) -> Alignment:
    return None if any(node.params["padding_config"][axis]) else ([axis, None], {})


def _slice(node: Node, axis: int) -> Alignment:
    """The caller picks the rows that the slice keeps."""
    starts = list(node.params["start_indices"])
    starts[axis] = 0
    limits = with_one(node.params["limit_indices"], axis)
    return [axis], {"start_indices": tuple(starts), "limit_indices": limits}


def _dynamic_slice(node: Node, axis: int) -> Alignment:
    if node.shape[axis] != node.inputs[0].shape[axis]:
        return None
    return [axis, *[None] * (len(node.inputs) - 1)], {"slice_sizes": with_one(node.shape, axis)}


def _dot(node: Node, axis: int) -> Alignment:
    summed, batched = node.params["dimension_numbers"]
    left, right = (
        _others(len(x.shape), own, shared)
        for x, own, shared in zip(node.inputs, summed, batched, strict=True)
    )
    pairs = [*zip(*batched, strict=True), *((a, None) for a in left), *((None, b) for b in right)]
    return list(pairs[axis]), {}


def _gather(node: Node, axis: int) -> Alignment:
    numbers, sizes = node.params["dimension_numbers"], node.params["slice_sizes"]
    source = node.inputs[0].shape
    if axis in numbers.offset_dims:
        kept = _others(len(source), numbers.collapsed_slice_dims, numbers.operand_batching_dims)
        own = kept[numbers.offset_dims.index(axis)]
        if own in numbers.start_index_map or sizes[own] != source[own]:
            return None
        return [own, None], {"slice_sizes": with_one(sizes, own)}
    index_axis = _others(len(node.shape), numbers.offset_dims).index(axis)
    paired = dict(
        zip(numbers.start_indices_batching_dims, numbers.operand_batching_dims, strict=True)
    )
    return [paired.get(index_axis), index_axis], {}


def _triangular_solve(node: Node, axis: int) -> Alignment:
    rank = len(node.shape)
    if axis < rank - 2:
        return [axis, axis], {}
    return ([None, axis], {}) if axis == rank - 2 + bool(node.params["left_side"]) else None


def _cholesky(node: Node, axis: int) -> Alignment:
    return ([axis], {}) if axis < len(node.shape) - 2 else None


RULES: dict[str, Callable[[Node, int], Alignment]] = {
    **dict.fromkeys(_ELEMENTWISE.split(), elementwise),
    **dict.fromkeys(_REDUCTIONS.split(), _dropping("axes")),
    **dict.fromkeys(["cumsum", "cumprod", "cummax", "cummin", "cumlogsumexp"], _across("axis")),
    "bitcast_convert_type": _bitcast,
    "broadcast_in_dim": _broadcast,
    "cholesky": _cholesky,
    "concatenate": _across("dimension"),
    "dot_general": _dot,
    "dynamic_slice": _dynamic_slice,
    "gather": _gather,
    "pad": _pad,
    "reshape": _reshape,
    "rev": _across("dimensions"),
    "slice": _slice,
    "split": _across("axis"),
    "squeeze": _dropping("dimensions"),
    "stack": _stack,
    "tile": _tile,
    "transpose": lambda node, axis: ([node.params["permutation"][axis]], {}),
    "triangular_solve": _triangular_solve,
    "unstack": _unstack,
}
