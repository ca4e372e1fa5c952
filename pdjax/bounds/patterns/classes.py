"""The log-probabilities of ordered logistic classes, with no difference of probabilities.

σ(b) − σ(a) = σ(b)·σ(−a)·(1 − exp(a − b)). What a and b share cancels in the last factor, which
keeps the digits of a rare class, and makes the bounds about a hundred times tighter.
"""

import functools

import jax
import jax.numpy as jnp

from pdjax.bounds.patterns.building import build
from pdjax.tracing.graph import Node, View, make, view


def _log_classes(axis: int, logits: jax.Array) -> jax.Array:
    zero = jnp.zeros_like(jax.lax.slice_in_dim(logits, 0, 1, axis=axis))
    gap, padded = jnp.diff(logits, axis=axis), functools.partial(jnp.concatenate, axis=axis)
    share = -jnp.expm1(-gap)
    between = jnp.log(jnp.where(share > 0, share, 1))
    between = jnp.where(share > 0, between, jnp.where(share == 0, -jnp.inf, jnp.nan))
    found = padded([jnp.logaddexp(-logits, 0), zero]) + padded([zero, jnp.logaddexp(logits, 0)])
    return padded([zero, between, zero]) - found if gap.size else -found


def _number(x: View) -> float | None:
    """That of a constant, before any casts. Those keep 0 and 1."""
    return _number(x.operands()[0]) if x.op == "convert_element_type" else x.number


def _drops(part: Node, whole: Node, axis: int, first: bool) -> bool:
    """Whether a node is all of another but its first or last entry along an axis."""
    if part.op != "slice" or part.inputs[0] is not whole or set(part.params["strides"] or ()) - {1}:
        return False
    starts = tuple(int(first and k == axis) for k in range(len(whole.shape)))
    shape = tuple(size - (k == axis) for k, size in enumerate(whole.shape))
    return tuple(part.params["start_indices"]) == starts and part.shape == shape


def _of_differences(x: View) -> View | None:
    """The log of diff([0, σ(u), 1])."""
    upper, lower = x.operands() if x.op == "sub" else (x, x)
    if upper.op != "slice" or upper.axes != lower.axes:
        return None
    whole = upper.node.inputs[0]
    if whole.op != "concatenate" or len(whole.inputs) != 3:
        return None
    (low, middle, high), axis = whole.inputs, whole.params["dimension"]
    ends = _number(view(low)), _number(view(high)), low.shape[axis], high.shape[axis]
    if ends != (0, 1, 1, 1) or middle.op != "logistic" or not middle.shape[axis]:
        return None
    if not (_drops(upper.node, whole, axis, True) and _drops(lower.node, whole, axis, False)):
        return None
    apply = functools.partial(_log_classes, axis)
    return View(make("classes", apply, middle.inputs, upper.node.shape, whole.dtype), upper.axes)


def ordered_classes(x: View, names: set[str]) -> View | None:
    """That log, or that of where(test, those differences, 1), as NumPyro writes it."""
    if "logistic" not in names or (inner := x.inside("log")) is None:
        return None
    if inner.op != "select_n" or len(inner.node.inputs) != 3:
        return _of_differences(inner)
    test, otherwise, kept = inner.operands()
    found = _of_differences(kept) if otherwise.number == 1 else None
    return found and build("select_n", test, 0.0, found)
