"""A jaxpr as a graph of expressions, which is easier to match and to walk backwards.

Nested `jit`s are inlined and repeated expressions are shared. Nothing is evaluated here.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, Literal
from jax.interpreters.partial_eval import dce_jaxpr


@dataclass(eq=False, repr=False)
class Node:
    """One operation. `apply` evaluates it on arrays; a leaf holds its `value` instead."""

    op: str
    inputs: tuple["Node", ...] = ()
    shape: tuple[int, ...] = ()
    dtype: Any = None
    params: dict[str, Any] = field(default_factory=dict)
    apply: Any = None
    value: Any = None
    varies: bool = False
    # The one number that fills the array, if that is known before anything runs.
    number: float | None = None
    # For a call that is more than its body (a custom derivative, say): what the body computes.
    meaning: "Node | None" = None


_FOLDED: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "neg": np.negative,
    "sqrt": np.sqrt,
    "log": np.log,
    "square": np.square,
    "convert_element_type": np.positive,
    "broadcast_in_dim": np.positive,
    "arrange": np.positive,
}
_BODIES = {
    "jit": "jaxpr",
    "remat2": "jaxpr",
    "checkpoint": "jaxpr",
    "closed_call": "call_jaxpr",
    "eval_jaxpr": "call_jaxpr",
}


def is_float(dtype: Any) -> bool:
    return bool(jnp.issubdtype(dtype, jnp.floating))


def leaf(value: Any, aval: Any, varies: bool = False) -> Node:
    node = Node("leaf", (), tuple(aval.shape), aval.dtype, value=value, varies=varies)
    if isinstance(value, (np.ndarray, np.generic)) and value.ndim == 0 and value.dtype.kind != "c":
        node.number = float(value) if value.dtype.kind == "f" or abs(int(value)) < 2**53 else None
    return node


def literal(number: Any, dtype: Any) -> Node:
    value = np.asarray(number, dtype)
    return leaf(value, value)


def make(
    op: str, apply: Any, inputs: Sequence[Node], shape: Any, dtype: Any, **params: Any
) -> Node:
    node = Node(op, tuple(inputs), tuple(shape), dtype, params, apply)
    node.varies = any(operand.varies for operand in inputs)
    numbers = [operand.number for operand in inputs]
    if op in _FOLDED and is_float(dtype) and None not in numbers:
        with np.errstate(all="ignore"):
            node.number = float(_FOLDED[op](*(np.asarray(number, dtype) for number in numbers)))
    return node


def bind(equation: Any, *operands: Any, **changes: Any) -> Any:
    """Apply an equation of a jaxpr to arrays."""
    params = equation.primitive.get_bind_params({**equation.params, **changes})
    with equation.ctx.manager:
        return equation.primitive.bind(*operands, **params)


def unclose(jaxpr: Any) -> tuple[Any, Sequence[Any]]:
    """A jaxpr and its constants, whichever of JAX's jaxpr classes holds them."""
    return getattr(jaxpr, "jaxpr", jaxpr), getattr(jaxpr, "consts", ())


class Graph:
    """Builds nodes from jaxprs. `explain(graph, call)` gives the meanings of a call's outputs."""

    def __init__(self, explain: Callable[["Graph", Node], Sequence[Node] | None]) -> None:
        self.explain = explain
        self.shared: dict[Any, list[Node]] = {}
        # Names of the operations and calls met, so that only likely patterns are tried.
        self.names: set[str] = set()

    @property
    def mutates(self) -> bool:
        """Whether it uses mutable arrays, whose writes no output depends on and a walk drops."""
        return not self.names.isdisjoint(("new_ref", "empty_ref", "get", "swap", "addupdate"))

    def inline(self, closed: Any, inputs: Sequence[Node]) -> list[Node]:
        jaxpr, constants = unclose(closed)
        nodes = {v: leaf(c, v.aval) for v, c in zip(jaxpr.constvars, constants, strict=True)}
        nodes.update(zip(jaxpr.invars, inputs, strict=True))

        def read(atom: Any) -> Node:
            if not isinstance(atom, Literal):
                return nodes[atom]
            node = literal(atom.val, cast(Any, atom.aval).dtype)
            key = (node.value.tobytes(), node.dtype, node.shape)
            return self.shared.setdefault(key, [node])[0]

        for equation in jaxpr.eqns:
            outputs = self._add(equation, [read(atom) for atom in equation.invars])
            nodes.update(zip(equation.outvars, outputs, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def _add(self, equation: Any, inputs: list[Node]) -> list[Node]:
        op, params = equation.primitive.name, equation.params
        self.names.update((op, str(params.get("name"))))
        if op in _BODIES and _BODIES[op] in params:
            return self.inline(params[_BODIES[op]], inputs)
        if op == "copy" or (
            op == "convert_element_type" and params["new_dtype"] == inputs[0].dtype
        ):
            return inputs
        key: Any = (equation.primitive, *inputs, *params.items())
        try:
            if key in self.shared:
                return self.shared[key]
        except TypeError:
            key = object()
        avals = [
            (getattr(v.aval, "shape", ()), getattr(v.aval, "dtype", bool)) for v in equation.outvars
        ]
        single = not equation.primitive.multiple_results
        node = make(op, partial(bind, equation), inputs, *(avals[0] if single else ((), bool)))
        node.params = params
        outputs = [node]
        if not single:
            outputs = [
                make("output", lambda values, i=i: values[i], [node], *aval, index=i)
                for i, aval in enumerate(avals)
            ]
            for output, meaning in zip(outputs, self.explain(self, node) or (), strict=False):
                output.meaning = meaning
        self.shared[key] = outputs
        return outputs


def prune(closed: Any) -> Any:
    """The jaxpr without its dead code, which a graph leaves out by itself except in loops."""
    jaxpr, constants = unclose(closed)
    live, _ = dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars), instantiate=True)
    return (
        live
        if live is not closed and len(getattr(live, "consts", ()))
        else ClosedJaxpr(live, constants)
    )


def trace(function: Callable[..., Any], *like: Any) -> Any:
    """The jaxpr of `function` on arrays with the shapes and types of `like`."""
    return jax.make_jaxpr(function)(*(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in like))


class View(NamedTuple):
    """A node as an outer expression sees it: `axes[i]` labels its axis i, or is None if of size 1.

    Broadcasts and transposes, such as `vmap` inserts, only change the labels. So two views are
    equal just when they stand for the same number at every index of the outer expression.
    """

    node: Node
    axes: tuple[Any, ...]

    @property
    def op(self) -> str:
        return self.node.op

    @property
    def number(self) -> float | None:
        return self.node.number

    def operands(self) -> list["View"]:
        """The inputs of an elementwise operation."""
        return [view(x, self.axes if x.shape else ()) for x in self.node.inputs]

    def inside(self, op: str) -> "View | None":
        """The input of this elementwise operation, if it is `op`."""
        return self.operands()[0] if self.op == op else None


def view(node: Node, axes: Sequence[Any] | None = None) -> View:
    axes = range(len(node.shape)) if axes is None else axes
    while True:
        axes = tuple(None if n == 1 else a for a, n in zip(axes, node.shape, strict=True))
        if node.meaning is not None:
            node = node.meaning
            continue
        if node.op == "broadcast_in_dim":
            axes = [axes[i] for i in node.params["broadcast_dimensions"]]
        elif node.op == "arrange":
            axes = [None if i is None else axes[i] for i in node.params["axes"]]
        elif node.op == "transpose":
            axes = [axes[i] for i in np.argsort(node.params["permutation"])]
        elif node.op in ("squeeze", "reshape") and _only_drops_ones(node):
            labels = (a for a, n in zip(axes, node.shape, strict=True) if n != 1)
            axes = [None if n == 1 else next(labels) for n in node.inputs[0].shape]
        else:
            return View(node, axes)
        node = node.inputs[0]


def _only_drops_ones(node: Node) -> bool:
    reorders = node.op == "reshape" and node.params.get("dimensions") is not None
    sizes = [[n for n in x.shape if n != 1] for x in (node, node.inputs[0])]
    return not reorders and sizes[0] == sizes[1]


def arrange(source: View, shape: tuple[int, ...]) -> Node:
    """The node that lays a view out in `shape`, whose axes its labels number."""
    node, axes = source
    if node.shape == shape and source == view(node):
        return node
    kept = [axis for axis in axes if axis is not None]

    def apply(array: Any) -> Any:
        array = lax.squeeze(array, [i for i, axis in enumerate(axes) if axis is None])
        array = lax.transpose(array, np.argsort(kept).tolist())
        return lax.broadcast_in_dim(array, shape, sorted(kept))

    return make("arrange", apply, [node], shape, node.dtype, axes=axes)


def walk(
    outputs: Sequence[Node],
    restate: Callable[[Node], Node | None],
    evaluate: Callable[[Node, list[Any]], Any],
    given: dict[Node, Any] | None = None,
) -> list[Any]:
    """Evaluate just the nodes that the outputs need, each in the form that `restate` prefers.

    Nodes are restated from the outputs down, so the largest pattern wins. The walk keeps its own
    stack, because an unrolled loop is deeper than Python's. `given` overrides the values of leaves.
    """
    done = dict(given or {})
    restated: dict[Node, Node | None] = {}
    pending = list(outputs)
    while pending:
        node = pending[-1]
        if node in done:
            pending.pop()
        elif node.op == "leaf":
            done[node] = node.value
        elif node.number is not None and not node.shape:
            done[node] = np.asarray(node.number, node.dtype)
        else:
            if node not in restated:
                restated[node] = restate(node)
            better = restated[node]
            missing = [x for x in ([better] if better else node.inputs) if x not in done]
            if missing:
                pending += reversed(missing)
            else:
                done[node] = (
                    done[better] if better else evaluate(node, [done[x] for x in node.inputs])
                )
    return [done[node] for node in outputs]
