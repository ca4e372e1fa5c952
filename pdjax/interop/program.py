"""A traced function whose outputs can be evaluated apart, with its constant parts worked out."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax

from pdjax.tracing.calls import explain
from pdjax.tracing.graph import Graph, Node, leaf, literal, make, walk
from pdjax.tracing.values import eagerly


def placeholder(shape: Sequence[int], dtype: Any, *, varies: bool, name: str = "") -> Node:
    """A node whose value is given at each evaluation."""
    return Node("given", (), tuple(shape), dtype, {"name": name}, varies=varies)


def filled(number: Any, shape: tuple[int, ...], dtype: Any) -> Node:
    """One number in every cell, in a form that the rules for bounds can see."""
    scalar = literal(number, dtype)
    if not shape:
        return scalar
    spread = lambda x: lax.broadcast_in_dim(x, shape, ())  # noqa: E731
    return make("broadcast_in_dim", spread, [scalar], shape, dtype, broadcast_dimensions=())


def is_uniform(values: np.ndarray) -> bool:
    """Whether an array holds one number only."""
    return (
        values.size > 0 and values.flat[-1] == values.flat[0] and (values == values.flat[0]).all()
    )


def reads_an_array(node: Node) -> bool:
    """Whether a constant of more than one number goes into a node."""

    def evaluate(part: Node, operands: list[Any]) -> bool:
        return any(x is True or np.size(x) > 1 for x in operands)

    return walk([node], lambda part: None, evaluate)[0] is True


class Program:
    """`function` of a dict of arrays like `example`. `outputs` is its result, with nodes as leaves.

    What does not depend on the input is computed once, from all the data, wherever the function
    got them from.
    """

    def __init__(self, function: Callable[[Any], Any], example: Mapping[str, Any]) -> None:
        with jax.default_matmul_precision("highest"):
            closed, shapes = jax.make_jaxpr(function, return_shape=True)(dict(example))
        self.inputs = {
            name: placeholder(example[name].shape, example[name].dtype, varies=True, name=name)
            for name in sorted(example)
        }
        nodes = Graph(explain).inline(closed, list(self.inputs.values()))
        self.outputs = jax.tree.unflatten(jax.tree.structure(shapes), nodes)
        self._known: dict[Node, Node] = {}
        self._folded: dict[Node, Node] = {}

    def value(self, node: Node) -> Any:
        """The value of a node that does not depend on the input."""

        def evaluate(part: Node, operands: list[Any]) -> Any:
            self._known[part] = leaf(part.apply(*operands), part)
            return self._known[part].value

        with eagerly():
            return walk([node], self._known.get, evaluate)[0]

    def release(self) -> None:
        """Free the intermediate arrays that `value` has kept."""
        self._known.clear()

    def fold(self, node: Node) -> Node | None:
        """A constant in place of the operations that make it, or None to keep the node."""
        if node.varies or node.op in ("given", "broadcast_in_dim"):
            return None
        if node not in self._folded:
            value = self.value(node)
            if not jax.dtypes.issubdtype(node.dtype, jax.dtypes.extended):
                value = np.asarray(value, node.dtype)
                if is_uniform(value):
                    self._folded[node] = filled(value.flat[0], node.shape, node.dtype)
            self._folded.setdefault(node, leaf(value, node))
        return self._folded[node]

    def needs(self, nodes: Sequence[Node]) -> list[Node]:
        """Every operation that evaluating `nodes` performs, each after its operands."""
        met: list[Node] = []
        walk(nodes, self.fold, lambda node, operands: met.append(node))
        return met

    def evaluate(
        self, nodes: Any, values: Mapping[str, Any], more: Mapping[Node, Any] | None = None
    ) -> Any:
        """A pytree of nodes at the input `values`. `more` fills any other placeholders."""
        given = {node: values[name] for name, node in self.inputs.items()} | dict(more or {})

        def evaluate(node: Node, operands: list[Any]) -> Any:
            if node.op == "given":
                return jax.numpy.asarray(given[node]).astype(node.dtype)
            return node.apply(*operands)

        flat, structure = jax.tree.flatten(nodes)
        found = map(jax.numpy.asarray, walk(flat, self.fold, evaluate))
        return jax.tree.unflatten(structure, found)
