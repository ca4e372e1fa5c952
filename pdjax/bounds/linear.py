"""Rules for operations that move, add up or linearly combine elements. Slopes stay exact."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from pdjax.bounds import values
from pdjax.bounds.mixtures import logsumexp
from pdjax.bounds.registry import EXPANSIONS, RULES, Uncertifiable, rule
from pdjax.bounds.values import SIZES, Bound, fit, lift, with_logarithm
from pdjax.tracing.graph import Node, View, is_float, make, view

MOVES = (
    *("arrange", "broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "slice", "tile"),
    *("concatenate", "stack", "split", "unstack", "pad", "device_put", "name", "stage"),
    *("gather", "dynamic_slice", "dynamic_update_slice", "scatter", "real"),
    *("sharding_constraint", "optimization_barrier"),
)
SUMS = ("reduce_sum", "cumsum", "scatter-add", "scatter_add", "reduce_window_sum")
_HESSIAN_LIMIT = 4096  # entries
_MATRIX_LIMIT = 5  # rows
_INDICES = {
    "gather": slice(1, 2),
    "dynamic_slice": slice(1, None),
    "dynamic_update_slice": slice(2, None),
    "scatter": slice(1, 2),
    "scatter-add": slice(1, 2),
    "scatter_add": slice(1, 2),
}


@rule(RULES, *MOVES, *SUMS)
def _monotone(node: Node, *operands: Any) -> Any:
    """An operation that is linear with no negative weight acts on each field alone."""
    indices = range(len(operands))[_INDICES.get(node.op, slice(0))]
    if any(isinstance(operands[i], Bound) for i in indices):
        raise Uncertifiable(node.op, "takes an index that does too")
    data = [lift(x) for i, x in enumerate(operands) if i not in indices]

    def apply(*arrays: Any, **changes: Any) -> Any:
        if node.op == "reduce_sum" and not data[0].exact:
            # JAX 0.10 on a CPU loses NaN in a maximum that it fuses into a sum. This parts them.
            arrays = tuple(jnp.where(jnp.isnan(x), math.nan, x) for x in arrays)
        rest = iter(arrays)
        return node.apply(
            *(x if i in indices else next(rest) for i, x in enumerate(operands)), **changes
        )

    linear = partial(apply, fill_value=0) if node.op == "gather" else apply
    result = _fieldwise(apply, linear, data)
    (u, *others), logarithm = data, data[0].logarithm
    fill = node.params.get("fill_value")
    if others or logarithm is None or not (fill is None or math.isnan(fill)):
        return result

    def whole() -> Bound:
        return fit(logarithm(), node.inputs[0].shape)

    if node.op == "reduce_sum" and u.positive and u.lower.size:
        return with_logarithm(result, lambda: logsumexp(whole(), tuple(node.params["axes"])))
    if node.op in SUMS:
        return result
    moved = cache(lambda: _fieldwise(apply, linear, [whole()]))
    if isinstance(result, Bound):
        return with_logarithm(result, moved, u.positive)
    return [with_logarithm(w, lambda i=i: moved()[i], u.positive) for i, w in enumerate(result)]  # type: ignore[misc]


def _fieldwise(apply: Callable[..., Any], linear: Callable[..., Any], data: Sequence[Bound]) -> Any:
    def filled(name: str, *leading: int) -> list[Any]:
        found = [(getattr(u, name), u.lower) for u in data]
        return [
            jnp.zeros((*leading, *like.shape), like.dtype) if x is None else x for x, like in found
        ]

    fields = {"lower": apply(*filled("lower"))}
    fields["upper"] = fields["lower"] if all(u.exact for u in data) else apply(*filled("upper"))
    for name in SIZES:
        if any(getattr(u, name) is not None for u in data):
            fields[name] = linear(*filled(name))
    sloped = next((u for u in data if u.slope is not None), None)
    if sloped is not None:
        fields["slope"] = jax.vmap(linear)(*filled("slope", len(sloped.slope)))
    radius = None if sloped is None else sloped.radius
    if not isinstance(fields["lower"], (list, tuple)):
        return Bound(**fields, radius=radius)
    return [
        Bound(**dict(zip(fields, parts, strict=True)), radius=radius)
        for parts in zip(*fields.values(), strict=True)
    ]


def _weighted(apply: Callable[[Any, Any], Any], weights: Any, u: Bound) -> Bound:
    """apply(weights, u), for a bilinear `apply` that keeps signs."""
    slope = None if u.slope is None else jax.vmap(partial(apply, weights))(u.slope)
    if u.exact:
        value = apply(weights, u.lower)
        return Bound(value, value, slope=slope, radius=u.radius)
    above, below = jnp.maximum(weights, 0), jnp.minimum(weights, 0)
    return Bound(
        apply(above, u.lower) + apply(below, u.upper),
        apply(above, u.upper) + apply(below, u.lower),
        **u.sizes(partial(apply, abs(weights))),
        slope=slope,
        radius=u.radius,
    )


@rule(RULES, "dot_general", "conv_general_dilated")
def _bilinear(node: Node, left: Any, right: Any) -> Bound:
    def apply(a: Any, b: Any) -> Any:
        # Accelerators would otherwise round the operands to a few bits.
        exactly = (lax.Precision.HIGHEST, lax.Precision.HIGHEST)
        return node.apply(a.astype(node.dtype), b.astype(node.dtype), precision=exactly)

    if not isinstance(left, Bound):
        return _weighted(apply, left.astype(node.dtype), right)
    if not isinstance(right, Bound):
        return _weighted(lambda b, a: apply(a, b), right.astype(node.dtype), left)
    u, w = left.flat, right.flat
    middle_u, middle_w = (u.lower + u.upper) / 2, (w.lower + w.upper) / 2
    middle = apply(middle_u, middle_w)
    reach = apply(u.upper - middle_u, w.size) + apply(abs(middle_u), w.upper - middle_w)
    result = Bound(*values.pad(middle - reach, middle + reach), **values.leibniz(u, w, apply))
    if left.exact and right.exact and 0 < middle.size * len(left.slope) ** 2 <= _HESSIAN_LIMIT:
        # A quadratic form's terms may cancel almost wholly, and its Hessian is at hand.
        half = jax.vmap(lambda a: jax.vmap(partial(apply, a))(right.slope))(left.slope)
        rows = values.largest(jnp.sum(abs(half + jnp.swapaxes(half, 0, 1)), 0), 0)
        rounding = 16 * float(jnp.finfo(node.dtype).eps) * result.second
        result = replace(result, second=jnp.minimum(result.second, rows + rounding))
    return result


@rule(RULES, "triangular_solve")
def _triangular_solve(node: Node, matrix: Any, u: Bound) -> Bound:
    if isinstance(matrix, Bound):
        return NotImplemented
    solve = partial(node.apply, matrix)
    if u.exact:
        return _fieldwise(solve, solve, [u])
    inverse = solve(jnp.broadcast_to(jnp.eye(matrix.shape[-1], dtype=node.dtype), matrix.shape))
    product = partial(jnp.matmul, precision=lax.Precision.HIGHEST)
    return _weighted(
        product if node.params["left_side"] else lambda b, a: product(a, b), inverse, u
    )


def _require_small(node: Node, size: int) -> None:
    if size > _MATRIX_LIMIT:
        reason = f"has a rule only for a constant matrix, or one of {_MATRIX_LIMIT} rows at most"
        raise Uncertifiable(node.op, reason)


@rule(EXPANSIONS, "triangular_solve")
def _substitution(node: Node, matrix: Any, b: Any) -> Any:
    """Solve one unknown at a time, for a matrix that depends on the position."""
    size, lower, left = matrix.shape[-1], node.params["lower"], node.params["left_side"]
    _require_small(node, size)
    if node.params["transpose_a"] == left:
        matrix, lower = matrix.mT, not lower
    b = b if left else b.mT
    found: dict[int, Any] = {}
    for i in range(size) if lower else reversed(range(size)):
        rest = b[..., i, :]
        for j, known in found.items():
            rest = rest - matrix[..., i, j, None] * known
        found[i] = rest if node.params["unit_diagonal"] else rest / matrix[..., i, i, None]
    return jnp.stack([found[i] for i in range(size)], axis=-2 if left else -1)


def _is_symmetrised(matrix: Node) -> bool:
    """Whether a matrix is written as (x + x^T) / 2."""
    x, last = view(matrix), len(matrix.shape) - 1
    if x.op in ("div", "mul") and x.operands()[1].number is not None:
        x = x.operands()[0]
    if x.op != "add":
        return False
    (node, axes), other = x.operands()
    swap = {last: last - 1, last - 1: last}
    return other == View(node, tuple(swap.get(axis, axis) for axis in axes))


def symmetrised(node: Node) -> Node | None:
    """A small Cholesky factor that reads one triangle, respelled so that its derivative does."""
    if node.op != "cholesky" or not is_float(node.dtype):
        return None
    if node.shape[-1] > _MATRIX_LIMIT or _is_symmetrised(node.inputs[0]):
        return None

    def apply(x: Any) -> Any:
        return lax.linalg.cholesky(jnp.where(np.tri(x.shape[-1], dtype=bool), x, x.mT))

    return make("symmetrised", apply, node.inputs, node.shape, node.dtype)


@rule(EXPANSIONS, "cholesky")
def _elimination(node: Node, matrix: Any) -> Any:
    """Factorise one column at a time."""
    size, columns = matrix.shape[-1], []
    _require_small(node, size)
    if not _is_symmetrised(node.inputs[0]):
        reason = "reads one triangle, though its gradient reads both (`mend` repairs that)"
        raise Uncertifiable(node.op, reason)
    for done in range(size):
        pivot = jnp.sqrt(matrix[..., :1, :1])
        # What the primitive leaves above the diagonal is undefined.
        parts = [jnp.full((*node.shape[:-2], done, 1), np.nan, node.dtype), pivot]
        if done < size - 1:
            parts.append(matrix[..., 1:, :1] / pivot)
            matrix = matrix[..., 1:, 1:] - parts[-1] * parts[-1].mT
        columns.append(jnp.concatenate(parts if done else parts[1:], -2))
    # If any pivot fails then so does the last, and the whole factor is NaN.
    return jnp.concatenate(columns, -1) + 0 / pivot


@rule(RULES, "logsumexp")
def _logsumexp(node: Node, a: Bound) -> Bound:
    return logsumexp(a, node.params["axes"])


@rule(EXPANSIONS, "reduce_prod")
def _product(node: Node, x: Any) -> Any:
    axes = node.params["axes"]
    count = math.prod(x.shape[axis] for axis in axes)
    x = jnp.moveaxis(x, axes, range(len(axes))).reshape((count, *node.shape))
    odd = []
    while len(x) > 1:
        half = len(x) // 2
        odd += [x[-1]] * (len(x) % 2)
        x = x[:half] * x[half : 2 * half]
    return math.prod(odd, start=x[0]) if count else jnp.ones(node.shape, node.dtype)


def _running(combine: Any, node: Node, x: Any) -> Any:
    """A cumulative operation, by doubling."""
    axis, reverse = node.params["axis"], node.params["reverse"]
    x = jnp.moveaxis(jnp.flip(x, axis) if reverse else x, axis, 0)
    for level in range(max(len(x) - 1, 0).bit_length()):
        step = 2**level
        x = jnp.concatenate([x[:step], combine(x[:-step], x[step:])])
    x = jnp.moveaxis(x, 0, axis)
    return jnp.flip(x, axis) if reverse else x


EXPANSIONS.update(
    cumprod=partial(_running, jnp.multiply),
    cumlogsumexp=partial(_running, jnp.logaddexp),
    cummax=partial(_running, jnp.maximum),
    cummin=partial(_running, jnp.minimum),
)
