"""Respell the expressions on which autodiff strays from the derivative that is bounded."""

from collections.abc import Callable, Sequence
from typing import Any

import jax

from pdjax.bounds.calls import call_name, explain
from pdjax.bounds.graph import Graph, Node, leaf, walk
from pdjax.bounds.patterns import algebra, recognise, sums

_PATTERNS = (sums.softplus_sum, algebra.complement)


def _explain(graph: Graph, call: Node) -> Sequence[Node] | None:
    """Open only the calls that the patterns look into, so that others keep their derivatives."""
    if call.op != "custom_jvp_call" or call_name(call) not in ("relu", "xlog1py", "_ndtr"):
        return None
    return explain(graph, call)


def mend(function: Callable[..., Any]) -> Callable[..., Any]:
    """The same function of (position, *args), with two expressions respelled for autodiff.

    max(x, 0) + log1p(exp(-|x|)) is smooth, and `enclose` bounds it so. But at x = 0 exactly,
    autodiff combines one-sided derivatives and returns 0, not 1/2: it becomes softplus(x).
    And 1 - p loses every digit as a logistic or normal probability p(x) nears 1: it becomes
    p(-x). A function with neither is called as it is.
    """

    def mended(position: Any, *args: Any) -> Any:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(position, *args)
        moving, arrays = len(jax.tree.leaves(position)), jax.tree.leaves((position, args))
        inputs = [leaf(x, closed.in_avals[i], i < moving) for i, x in enumerate(arrays)]
        graph = Graph(_explain)
        outputs = graph.inline(closed, inputs)
        found: list[Node] = []

        def restate(node: Node) -> Node | None:
            better = recognise(node, graph.names, _PATTERNS) if node.varies else None
            found.extend([better] if better else [])
            return better

        walk(outputs, restate, lambda node, operands: None)
        if not found:
            return function(position, *args)
        results = walk(outputs, restate, lambda node, operands: node.apply(*operands))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return mended
