"""Which calls may be read as their bodies.

The sampler follows autodiff's gradient. A custom derivative may disagree with its body, so only
JAX's own are taken on trust.
"""

import os
from collections.abc import Sequence
from functools import cache
from typing import Any

import jax
import numpy as np
from jax import lax

from pdjax.tracing.graph import Graph, Node, View, leaf, make, trace, unclose, view

_JAX = os.path.dirname(jax.__file__) + os.sep
# `defjvps` hides the author of a rule behind JAX's own wrapper, so these are compared whole.
_WRAPPED: dict[str, Any] = {
    "relu": jax.nn.relu,
    "relu6": jax.nn.relu6,
    "log1mexp": jax.nn.log1mexp,
    "logit": jax.scipy.special.logit,
}
# Elsewhere in JAX, as in `custom_root`, a rule of its own may call the user's code.
_LIBRARY = tuple(
    os.path.join(_JAX, "_src", *place.split("/"))
    for place in ("lax/lax.py", "lax/other.py", "lax/erf.py", "nn/", "numpy/", "ops/", "scipy/")
)


def _file(traced: Any) -> str:
    return str(getattr(traced.debug_info, "func_src_info", "")).partition(" at ")[2]


def call_name(call: Node) -> str:
    return str(unclose(call.params["call_jaxpr"])[0].debug_info.func_name)


def explain(graph: Graph, call: Node) -> Sequence[Node] | None:
    """What each output of a call computes, or None if its body does not tell."""
    params, inputs = call.params, call.inputs
    if call.op == "custom_jvp_call":
        graph.names.add(call_name(call))
        trusted = not call.varies or _is_own_rule(call)
        return graph.inline(params["call_jaxpr"], inputs) if trusted else None
    if call.op == "cond" and call.varies and (platforms := params.get("branches_platforms")):
        # `jnp.diagonal` has a branch for Pallas kernels, in which no sampler runs.
        live = [b for b, p in zip(params["branches"], platforms, strict=True) if p != ("mosaic",)]
        return graph.inline(live[0], inputs[1:]) if len(live) == 1 else None
    if call.op == "cond" and call.varies:
        branches = [graph.inline(branch, inputs[1:]) for branch in params["branches"]]
        return [
            make("select_n", lax.select_n, [inputs[0], *cases], cases[0].shape, cases[0].dtype)
            for cases in zip(*branches, strict=True)
        ]
    if call.op == "custom_linear_solve" and call.varies:
        lengths, solvers = params["const_lengths"], params["jaxprs"]
        start, end = lengths.matvec + lengths.vecmat, sum(lengths)
        own = all(s is not None and _file(unclose(s)[0]).startswith(_JAX) for s in solvers)
        if own and not any(x.varies for x in inputs[:end]):
            return graph.inline(solvers.solve, inputs[start : start + lengths.solve] + inputs[end:])
    return None


def is_library_rule(params: dict[str, Any]) -> bool:
    """Whether JAX itself wrote both the body and the derivative of a custom call."""
    rule = params.get("jvp_jaxpr_fun")
    if rule is None or not _file(unclose(params["call_jaxpr"])[0]).startswith(_LIBRARY):
        return False
    # `functools.wraps` can lend a function the address of a public one, but no rule is public.
    return _file(rule).startswith(_LIBRARY) and "jvp" in rule.debug_info.func_name


def _is_own_rule(call: Node) -> bool:
    if is_library_rule(call.params):
        return True
    if not _file(unclose(call.params["call_jaxpr"])[0]).startswith(_LIBRARY):
        return False
    name = call_name(call).lstrip("_")
    if name not in _WRAPPED or len(call.inputs) != 1:
        return False
    variables, outputs = _derivative(call)
    stand_ins, patterns = _own_derivative(name, call.inputs[0].dtype)
    for pattern, output in zip(patterns, outputs, strict=True):
        found = match(pattern, view(output), stand_ins)
        if found is None or any(
            x.node is not variables[stand_ins.index(v)] for v, x in found.items()
        ):
            return False
    return True


def _bodies(graph: Graph, call: Node) -> Sequence[Node] | None:
    if call.op != "custom_jvp_call":
        return None
    return graph.inline(call.params["call_jaxpr"], call.inputs)


def _derivative(call: Node) -> tuple[list[Node], list[Node]]:
    """Stand-ins for a call's argument and tangent, and its value and derivative at them."""
    variables = [leaf(None, x) for x in 2 * call.inputs]

    def both(x: Any, tangent: Any) -> Any:
        return call.apply(x), jax.jvp(call.apply, (x,), (tangent,))

    return variables, Graph(_bodies).inline(trace(both, *variables), variables)


@cache
def _own_derivative(name: str, dtype: Any) -> tuple[list[Node], list[Node]]:
    variable = leaf(None, jax.ShapeDtypeStruct((), dtype))
    (output,) = Graph(_bodies).inline(trace(_WRAPPED[name], variable), [variable])
    return _derivative(output.inputs[0])


@cache
def template(function: Any, count: int, dtype: Any) -> tuple[list[Node], Node]:
    """Stand-ins for the scalar arguments of one of JAX's functions, and its graph on them."""
    variables = [leaf(None, jax.ShapeDtypeStruct((), dtype)) for _ in range(count)]
    (output,) = Graph(_bodies).inline(trace(function, *variables), variables)
    return variables, view(output).node


_INESSENTIAL = ("weak_type", "sharding", "out_sharding", "accuracy")


def match(pattern: Node, target: View, variables: Sequence[Node]) -> dict[Node, View] | None:
    """What each variable must be for `target` to be the scalar `pattern`, element by element."""
    found: dict[Node, View] = {}
    seen, pending = set(), [(view(pattern).node, target)]
    while pending:
        pair = wanted, given = pending.pop()
        if pair in seen:
            continue
        seen.add(pair)
        if wanted in variables:
            if found.setdefault(wanted, given) != given:
                return None
        elif wanted.number is not None:
            if given.number is None or not np.array_equal(wanted.number, given.number, True):
                return None
        elif wanted.op == given.op == "leaf":  # an integer too long for a float
            value = given.node.value
            if not (isinstance(value, np.ndarray) and np.array_equal(wanted.value, value)):
                return None
        elif _same_operation(wanted, given.node):
            pending += zip([view(x).node for x in wanted.inputs], given.operands(), strict=True)
        else:
            return None
    return found


def _same_operation(wanted: Node, given: Node) -> bool:
    if (wanted.op, wanted.dtype, len(wanted.inputs)) != (given.op, given.dtype, len(given.inputs)):
        return False
    names = [name for name in wanted.params if name not in _INESSENTIAL]
    return bool(wanted.inputs) and all(wanted.params[n] == given.params.get(n) for n in names)
