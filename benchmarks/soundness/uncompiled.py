"""Run a JAX function once without compiling it: NumPy does the arithmetic, and XLA the rest."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from pdjax.tracing.graph import unclose

_UFUNCS = {
    **{"add": np.add, "add_any": np.add, "sub": np.subtract, "mul": np.multiply, "abs": np.abs},
    **{"neg": np.negative, "max": np.maximum, "min": np.minimum, "square": np.square},
    **{"lt": np.less, "le": np.less_equal, "gt": np.greater, "ge": np.greater_equal},
    **{"eq": np.equal, "ne": np.not_equal, "is_finite": np.isfinite, "sign": np.sign},
    **{"and": np.bitwise_and, "or": np.bitwise_or, "not": np.invert, "sqrt": np.sqrt},
    **{"exp": np.exp, "log": np.log, "log1p": np.log1p, "stop_gradient": np.asarray},
    "div": np.divide,
    "convert_element_type": np.asarray,
    "select_n": lambda which, *cases: np.choose(which.astype(int), cases),
}
_REDUCTIONS = {"reduce_sum": np.sum, "reduce_max": np.max, "reduce_min": np.min}


def _apply(equation: Any, operands: list[Any]) -> Any:
    name, params, x = equation.primitive.name, equation.params, next(iter(operands), None)
    shape = equation.outvars[0].aval.shape if equation.outvars else ()
    if name in _UFUNCS:
        return _UFUNCS[name](*operands)
    if name in _REDUCTIONS:
        return _REDUCTIONS[name](x, tuple(params["axes"]))
    if name in ("jit", "custom_jvp_call"):
        return _evaluate(params["jaxpr" if name == "jit" else "call_jaxpr"], operands)
    if name == "broadcast_in_dim":
        new = [axis for axis in range(len(shape)) if axis not in params["broadcast_dimensions"]]
        return np.broadcast_to(np.expand_dims(x, new), shape)
    if name == "squeeze" or (name == "reshape" and params["dimensions"] is None):
        return x.reshape(shape)
    if name == "slice":
        strides = params["strides"] or [1] * x.ndim
        return x[tuple(map(slice, params["start_indices"], params["limit_indices"], strides))]
    if name == "transpose":
        return x.transpose(params["permutation"])
    if name == "concatenate":
        return np.concatenate(operands, params["dimension"])
    if name == "integer_pow":
        return x ** params["y"]
    return equation.primitive.bind(*operands, **equation.primitive.get_bind_params(params))


def _evaluate(closed: Any, inputs: list[Any]) -> list[Any]:
    jaxpr, constants = unclose(closed)
    known = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*constants, *inputs), strict=True))

    def read(atom: Any) -> Any:
        return np.asarray(atom.val if isinstance(atom, Literal) else known[atom], atom.aval.dtype)

    for equation in jaxpr.eqns:
        results = _apply(equation, [read(atom) for atom in equation.invars])
        results = results if equation.primitive.multiple_results else [results]
        known.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def run(function: Callable[..., Any], *arrays: Any) -> Any:
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arrays)
    with np.errstate(all="ignore"):
        return jax.tree.unflatten(jax.tree.structure(shapes), _evaluate(closed, list(arrays)))
