"""Follow the operations of one row that are linear in values which no row enters.

An array's form says that each of its entries is Σₛ value[s]·piece[index[s]], summed over pieces.
A piece is the flat outer product of some nodes of the prefix, and the empty one is the number 1.
Indices are held as floats, so that an operation which moves values moves them too.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pdjax.tracing.graph import Node, is_float
from pdjax.tracing.lookups import LOOK_UPS

_LARGEST_PIECE = 2**24  # float32 counts no further
_SMALL = 2**12  # entries of a product of pieces, beyond which one of them must be
_FEW = 9  # as short as this, like the scales or the root of a covariance
_MOST_TERMS = 2**14  # in the form of one array of one row

_RESHAPES = {"broadcast_in_dim", "reshape", "squeeze", "transpose"}
_MOVES = {
    *(*_RESHAPES, *LOOK_UPS, "slice", "rev", "pad", "concatenate", "stack", "tile"),
    *("select_n", "dynamic_update_slice"),
}

Piece = tuple[Node, ...]


class Terms(NamedTuple):
    """Both have the array's shape, after a leading axis of terms."""

    index: Any
    value: Any


Form = dict[Piece, Terms]


def piece_size(piece: Piece) -> int:
    """The number of its entries."""
    return math.prod(math.prod(node.shape) for node in piece)


def _mapped(form: Form, function: Callable[[Any], Any]) -> Form:
    return {piece: Terms(*map(function, terms)) for piece, terms in form.items()}


def _as_form(operand: Any) -> Form:
    if isinstance(operand, dict):
        return operand
    return {(): Terms(jnp.zeros_like(operand)[None], jnp.asarray(operand)[None])}


def _total(forms: Sequence[Form]) -> Form:
    found: Form = {}
    for piece in dict.fromkeys(piece for form in forms for piece in form):
        parts = zip(*(form[piece] for form in forms if piece in form), strict=True)
        found[piece] = Terms(*map(jnp.concatenate, parts))
    if () in found:
        found[()] = _as_form(found[()].value.sum(axis=0))[()]
    return found


def _spread(array: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    ones = (1,) * (len(shape) + 1 - array.ndim)
    return jnp.broadcast_to(
        array.reshape(len(array), *ones, *array.shape[1:]), (len(array), *shape)
    )


def _additive(node: Node, operands: list[Any], moves: bool) -> Form | None:
    """An operation that is the sum of what it does to each float operand, with the others 0."""
    floats = [place for place, source in enumerate(node.inputs) if is_float(source.dtype)]

    def alone(place: int, array: jax.Array) -> jax.Array:
        others = {k: jnp.zeros(node.inputs[k].shape, node.inputs[k].dtype) for k in floats}
        given = dict(enumerate(operands)) | others
        return jax.vmap(lambda one: node.apply(*(given | {place: one}).values()))(array)

    def part(place: int) -> Form:
        return {
            piece: Terms(
                alone(place, index) if moves else _spread(index, node.shape), alone(place, value)
            )
            for piece, (index, value) in _as_form(operands[place]).items()
        }

    return _total([part(place) for place in floats if node.inputs[place].number != 0])


def _product(left: Form, right: Form, shape: tuple[int, ...]) -> Form | None:
    """Of two forms that both vary, only that of a scale and an effect is worth a new piece."""
    if any(left) and any(right):
        sizes = [sum(map(piece_size, form)) for form in (left, right)]
        large = math.prod(sizes) > (_SMALL if min(sizes) > _FEW else _LARGEST_PIECE)
        if () in left or () in right or large:
            return None
    spread = functools.partial(_spread, shape=shape)
    parts = []
    for first, one in _mapped(left, spread).items():
        for second, other in _mapped(right, spread).items():
            index = one.index[:, None] * piece_size(second) + other.index
            terms = index, one.value[:, None] * other.value
            parts.append({first + second: Terms(*(x.reshape(-1, *shape) for x in terms))})
    return _total(parts)


def _summed(form: Form, axes: Sequence[int], shape: tuple[int, ...]) -> Form:
    places = [axis + 1 for axis in axes]
    return _mapped(form, lambda x: jnp.moveaxis(x, places, range(len(axes))).reshape(-1, *shape))


def _contraction(node: Node, operands: list[Any]) -> Form | None:
    summed, batch = node.params["dimension_numbers"]
    ranks = [len(source.shape) for source in node.inputs]
    free = [[k for k in range(ranks[s]) if k not in (*summed[s], *batch[s])] for s in (0, 1)]
    inner = tuple(node.inputs[0].shape[axis] for axis in summed[0])

    def aligned(side: int, array: jax.Array) -> jax.Array:
        """With the axes (term, summed, batch, left, right)."""
        array = array.transpose(0, *(k + 1 for k in (*summed[side], *batch[side], *free[side])))
        first = array.ndim - side * len(free[1])
        return jnp.expand_dims(array, range(first, first + len(free[1 - side])))

    left, right = (_mapped(_as_form(operands[s]), functools.partial(aligned, s)) for s in (0, 1))
    found = _product(left, right, inner + node.shape)
    return found and _summed(found, range(len(inner)), node.shape)


def of_prefix(node: Node, operands: list[Any]) -> Form | None:
    """The form of a node that no row enters: a piece of its own, unless it only reshapes one."""
    if not is_float(node.dtype) or not 0 < (size := piece_size((node,))) <= _LARGEST_PIECE:
        return None
    if node.op in _RESHAPES and operands[0] is not None:
        return _additive(node, operands, True)
    index = jnp.arange(size, dtype=node.dtype).reshape(1, *node.shape)
    return {(node,): Terms(index, jnp.ones_like(index))}


def of_row(node: Node, operands: list[Any]) -> Any:
    """The form of any other node, or None. An operand is data, a form, or None for neither."""
    if node.op in ("split", "unstack"):  # these have a list of results, and pass on one of forms
        return operands[0] and [_mapped(operands[0], jax.vmap(node.apply))]
    if node.op == "output":
        return operands[0] and _mapped(operands[0][0], node.apply)
    if not is_float(node.dtype) or 0 in node.shape or any(x is None for x in operands):
        return None
    if any(0 in x.shape or (is_float(x.dtype) and x.dtype != node.dtype) for x in node.inputs):
        return None
    if (fill := node.params.get("fill_value")) and fill == fill:  # a NaN shows itself
        return None
    found = None
    if node.op in _MOVES or node.op in ("add", "add_any", "sub", "neg"):
        found = _additive(node, operands, node.op in _MOVES)
    elif node.op == "mul":
        found = _product(_as_form(operands[0]), _as_form(operands[1]), node.shape)
    elif node.op == "div" and not isinstance(operands[1], dict):
        found = _product(operands[0], _as_form(jnp.reciprocal(operands[1])), node.shape)
    elif node.op == "reduce_sum":
        found = _summed(operands[0], node.params["axes"], node.shape)
    elif node.op == "dot_general":
        found = _contraction(node, operands)
    small = found and sum(np.prod(terms.value.shape) for terms in found.values()) <= _MOST_TERMS
    return found if small else None
