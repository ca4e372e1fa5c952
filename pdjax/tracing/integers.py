"""Integer faults that JAX lets pass: an index out of range, and a product that wraps round."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from pdjax.tracing.graph import is_float, prune
from pdjax.tracing.rerun import Noted, Outcome, apply, bare, is_opened, rerun

OUT_OF_RANGE, WRAPPED, NEGATIVE = 1, 2, 3
_MODE = lax.GatherScatterMode
_PRODUCTS: dict[str, Any] = {
    "mul": lambda params, x, y: x * y,
    "square": lambda params, x: x * x,
    "integer_pow": lambda params, x: x ** params["y"],
}
_COPIES: tuple[str, ...]
_COPIES = ("broadcast_in_dim", "convert_element_type", "copy", "device_put", "dynamic_slice")
_COPIES += ("gather", "reshape", "rev", "slice", "split", "squeeze", "transpose", "unstack")
_RECODINGS = ("add", "sub", "mul", "select_n", "concatenate", "stack")


class _Codes(NamedTuple):
    """Marks values that come from the data. JAX's own code drops indices on purpose."""

    # Below 0 they stand for a missing value, as an index into an axis of at most this length.
    levels: float = 0
    added: int | None = None  # a number just added, as JAX adds an axis's length to wrap round


def _note(name: str, operands: list[Any]) -> _Codes | None:
    first = operands[0].note if operands and isinstance(operands[0], Noted) else None
    if name in _COPIES:
        return first
    if name not in _RECODINGS or not any(isinstance(x, Noted) for x in operands):
        return None
    last = operands[-1]
    is_number = isinstance(last, np.ndarray) and last.ndim == 0 and last.dtype.kind == "i"
    return _Codes(added=int(last) if name == "add" and is_number else None)


def _moved(result: Any, faulty: Any) -> tuple[Any, Any]:
    other = result + (1 + jnp.abs(result)) / 2 if is_float(result.dtype) else result == 0
    return jnp.where(faulty, other, result).astype(result.dtype), faulty


def _faults(step: Any, operands: list[Any], result: Any) -> dict[int, tuple[Any, Any]]:
    """For each fault that the operation could have: a result changed by it, and where it is."""
    name, params, arrays = step.primitive.name, step.params, bare(operands)
    notes = [x.note if isinstance(x, Noted) else None for x in operands]
    if name in _PRODUCTS and jnp.issubdtype(result.dtype, jnp.signedinteger):
        wide = _PRODUCTS[name](params, *(jnp.asarray(x, float) for x in arrays))
        return {WRAPPED: _moved(result, jnp.abs(wide) > float(jnp.iinfo(result.dtype).max))}
    if name == "dynamic_slice" and jnp.issubdtype(result.dtype, jnp.number):
        ends = zip(arrays[1:], arrays[0].shape, result.shape, strict=True)
        past = jnp.array([(start < 0) | (start > size - taken) for start, size, taken in ends])
        return {OUT_OF_RANGE: _moved(result, past.any())}
    # A gather that clips or fills was asked for by name, and its derivative is right.
    unguarded = params.get("mode") == _MODE.PROMISE_IN_BOUNDS
    if name == "gather" and unguarded and jnp.issubdtype(result.dtype, jnp.number):
        blank = [jnp.zeros_like(arrays[0]), arrays[1]]
        (filled,) = apply(step, blank, mode=_MODE.FILL_OR_DROP, fill_value=1)
        return {OUT_OF_RANGE: _moved(result, filled != 0)}
    if name.startswith("scatter") and notes[1] and params["mode"] != _MODE.CLIP:
        (clipped,) = apply(step, arrays, mode=_MODE.CLIP, unique_indices=False)
        # The two differ by rounding too, where a device adds in no fixed order.
        counted = jnp.zeros(result.shape), arrays[1], jnp.ones(arrays[2].shape)
        kept = lax.scatter_add(*counted, params["dimension_numbers"], mode=_MODE.FILL_OR_DROP)
        made = lax.scatter_add(*counted, params["dimension_numbers"], mode=_MODE.CLIP)
        return {OUT_OF_RANGE: _moved(clipped, kept != made)}
    if name == "jit" and params["name"] == "_one_hot":
        sizes = [*zip(result.shape, (*arrays[0].shape, None), strict=True)]
        axis = next(k for k, (size, given) in enumerate(sizes) if size != given)
        codes, size = jnp.expand_dims(arrays[0], axis), result.shape[axis]
        # A code less one is a common way to leave out the first level.
        missing = bool(notes[0] and notes[0].levels >= size) & (codes < 0)
        return {OUT_OF_RANGE: _moved(result, codes >= size), NEGATIVE: _moved(result, missing)}
    if name == "select_n" and len(notes) == 3 and notes[1] and notes[2]:
        size = notes[2].added
        if size and 0 < size <= notes[1].levels:
            wraps = (arrays[0] == (arrays[1] < 0)).all() & (arrays[1] < 0)
            return {NEGATIVE: (jnp.where(wraps, result - 1, result), wraps)}
    return {}


def _nudged(function: Callable[..., Any], levels: Any, args: Any, seen: list[int]) -> Any:
    """From a kind of fault to the value with each such fault changed, and whether one was met."""
    closed = prune(jax.make_jaxpr(lambda function, *args: function(*args))(function, *args))
    given = zip(jax.tree.leaves((function, args)), levels, strict=True)
    inputs = [x if most is None else Noted(x, _Codes(most)) for x, most in given]

    def rule(chosen: jax.Array, step: Any, operands: list[Any]) -> Outcome | None:
        if is_opened(step) and step.params.get("name") != "_one_hot":
            return None
        outputs = apply(step, operands)
        met: Any = False
        for kind, (other, faulty) in _faults(step, operands, outputs and outputs[0]).items():
            seen.append(kind)
            here = jnp.any(faulty) & (chosen == kind)
            outputs[0], met = jnp.where(here, other, outputs[0]), met | here
        note = _note(step.primitive.name, operands)
        return outputs if note is None else [Noted(x, note) for x in outputs], met

    def run(chosen: jax.Array) -> tuple[jax.Array, jax.Array]:
        outputs, met = rerun(closed, inputs, functools.partial(rule, chosen))
        return jnp.asarray(bare(outputs)[0]), jnp.asarray(met)

    return run


def code_levels(function: Any, position: Any, *row: Any) -> tuple[float | None, ...]:
    """For each array of a hoisted function and its arguments, what a code below 0 means.

    In a row it is a missing value. In an array that is closed over it may count from the end,
    unless the array also reaches the last element by counting from the start.
    """

    def levels(array: Any) -> float:
        if not jnp.issubdtype(array.dtype, jnp.signedinteger) or not array.size:
            return 0
        return int(np.max(values)) + 1 if np.min(values := np.asarray(array)) == -1 else 0

    return (
        *map(levels, jax.tree.leaves(function)),
        *(None for _ in jax.tree.leaves(position)),
        *(math.inf for _ in jax.tree.leaves(row)),
    )


def may_have_integer_fault(levels: Any, function: Any, *args: Any) -> bool:
    """Whether `integer_fault` has anything to look at. Nothing is compiled."""
    seen: list[int] = []
    jax.eval_shape(lambda: _nudged(function, levels, args, seen)(jnp.int32(0)))
    return bool(seen)


def integer_fault(levels: Any, function: Any, *args: Any) -> jax.Array:
    """The kind of fault that a hoisted function has at `args`, or 0.

    A fault counts only if changing its result changes the function's value. So a read that a
    `where` or a factor of zero discards, as at the last level of an ordinal model, is allowed.
    """
    values, met = lax.map(_nudged(function, levels, args, []), jnp.arange(NEGATIVE + 1))
    return jnp.argmax(met & ~jnp.isclose(values, values[0], 0, 0, equal_nan=True))
