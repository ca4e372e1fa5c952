"""Evaluate float32 code in float64.

The jaxpr is widened, and the user's function is not traced again. JAX remembers the cast of each
NumPy array whatever the precision, so a second trace would be ill-typed, and spoil later ones.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from pdjax.tracing.graph import prune, unclose
from pdjax.tracing.rerun import Outcome, apply, is_opened, rerun

CANNOT_WIDEN = (TypeError, ValueError, RuntimeError, AssertionError)
"""What is raised by an operation with no float64 form, or where JAX has no CPU backend."""

_WIDER: dict[Any, Any] = {
    np.dtype("float32"): np.dtype("float64"),
    np.dtype("complex64"): np.dtype("complex128"),
}
_STEPS = ("eq", "ne", "lt", "le", "gt", "ge", "floor", "ceil", "round")
_SCATTERS: dict[str, Any] = {"scatter-add": lax.scatter_add, "scatter-mul": lax.scatter_mul}


def _wide(x: Any) -> Any:
    if x.dtype not in _WIDER:
        return x
    return (np.array if isinstance(x, np.ndarray) else jnp.asarray)(x, _WIDER[x.dtype])


def _tied(x: Any) -> Any:
    """As float32 has it, so that a datum of 0.1 still ties with a threshold of 0.1."""
    if x.dtype != np.float64:
        return x
    return jnp.where(jnp.abs(x) < 2**24, lax.reduce_precision(x, 8, 23), x)


def _rule(step: Any, operands: list[Any]) -> Outcome | None:
    name, params = step.primitive.name, step.params
    if is_opened(step):
        return None
    if name in _SCATTERS:
        found = _SCATTERS[name](*operands, params["dimension_numbers"], mode=params["mode"])
        return [found], False
    opaque = any(hasattr(unclose(value)[0], "eqns") for value in params.values())
    if opaque or any(word in name for word in ("callback", "ffi", "bitcast", "hi_primitive")):
        narrow = [x.astype(atom.aval.dtype) for x, atom in zip(operands, step.invars, strict=True)]
        return [*map(_wide, apply(step, narrow))], False
    if name in _STEPS or jnp.issubdtype(params.get("new_dtype", float), jnp.integer):
        operands = [*map(_tied, operands)]
    types = {k: _WIDER.get(v, v) for k, v in params.items() if isinstance(v, np.dtype)}
    return apply(step, operands, **types), False


@contextlib.contextmanager
def in_float64() -> Iterator[None]:
    """Enable float64 in this thread alone, on the CPU, since an accelerator may lack it."""
    with jax.enable_x64(True), jax.default_device(jax.local_devices(backend="cpu")[0]):
        yield


def widened(function: Callable[..., Any], *args: Any) -> Any:
    """`function(*args)`, traced in float32 and evaluated in float64, under `in_float64`.

    Arguments keep the digits that they have. Numbers written in the code have float32's.
    """

    def narrow(x: Any) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(x.shape, np.float32 if x.dtype == np.float64 else x.dtype)

    args = jax.tree.map(jnp.asarray, args)
    with jax.enable_x64(False):
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*jax.tree.map(narrow, args))
    outputs, _ = rerun(prune(closed), [*map(_wide, jax.tree.leaves(args))], _rule, _wide)
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)
