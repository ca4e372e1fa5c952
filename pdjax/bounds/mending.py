"""Respell the expressions on which autodiff strays from the derivative that is bounded."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.scipy import special

from pdjax.bounds.patterns import algebra, recognise, sums
from pdjax.bounds.patterns.building import build
from pdjax.tracing.calls import call_name, explain
from pdjax.tracing.graph import Graph, Node, arrange, leaf, make, view, walk

_PATTERNS = (sums.softplus_sum, algebra.complement, algebra.total_of_shares)
_OPENED = ("relu", "xlog1py", "_ndtr", "_softmax")


def _explain(graph: Graph, call: Node) -> Sequence[Node] | None:
    """Open only the calls that the patterns look into, so that others keep their derivatives."""
    if call.op != "custom_jvp_call" or call_name(call) not in _OPENED:
        return None
    return explain(graph, call)


def _log_of_complement(node: Node, names: set[str]) -> Node | None:
    """xlog1py(x, -p) as xlogy(x, q). It stays one call, and so keeps its derivative at x = 0."""
    call = node.inputs[0]
    if node.meaning is None or call_name(call) != "xlog1py" or len(call.inputs) != 2:
        return None
    factor, shifted = call.inputs
    logarithm = algebra.complement(build("log1p", view(shifted)), names)
    if logarithm is None:
        return None
    inputs = [factor, arrange(logarithm.operands()[0], shifted.shape)]
    return make("xlogy", special.xlogy, inputs, node.shape, node.dtype)


def mend(function: Callable[..., Any]) -> Callable[..., Any]:
    """The same function of (position, *args), with three expressions respelled for autodiff.

    max(x, 0) + log1p(exp(-|x|)) is smooth, and `enclose` bounds it so. But at x = 0 exactly,
    autodiff combines one-sided derivatives and returns 0, not 1/2: it becomes softplus(x).
    And 1 - p loses every digit as a logistic or normal probability p(x) nears 1: it becomes
    p(-x). A sum of normalised shares becomes exactly 1, so that a test of the simplex can fail
    neither by rounding nor in the bounds. A function with none of these is called as it is.
    """

    def mended(position: Any, *args: Any) -> Any:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(position, *args)
        moving, arrays = len(jax.tree.leaves(position)), jax.tree.leaves((position, args))
        inputs = [leaf(x, closed.in_avals[i], i < moving) for i, x in enumerate(arrays)]
        graph = Graph(_explain)
        outputs = graph.inline(closed, inputs)
        found: list[Node] = []

        def restate(node: Node) -> Node | None:
            if not node.varies:
                return None
            better = recognise(node, graph.names, _PATTERNS)
            better = better or _log_of_complement(node, graph.names)
            found.extend([better] if better else [])
            return better

        walk(outputs, restate, lambda node, operands: None)
        if not found:
            return function(position, *args)
        results = walk(outputs, restate, lambda node, operands: node.apply(*operands))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return mended
