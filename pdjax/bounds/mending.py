"""Respell the expressions on which autodiff strays from the derivative that is bounded."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import jax
import numpy as np
from jax.scipy import special

from pdjax.bounds.linear import symmetrised
from pdjax.bounds.patterns import algebra, classes, logarithms, masses, recognise, sums
from pdjax.bounds.patterns.building import build
from pdjax.tracing.calls import call_name, explain
from pdjax.tracing.graph import Graph, Node, arrange, leaf, make, view, walk

_PATTERNS = (
    classes.ordered_classes,
    *(sums.softplus_sum, masses.truncated_normal, masses.normal_mass, logarithms.logarithm),
    *(algebra.complement, algebra.total_of_shares, algebra.whole),
)
_OPENED = ("relu", "xlog1py", "_ndtr", "_softmax", "_logsumexp_impl")


def _explain(graph: Graph, call: Node) -> Sequence[Node] | None:
    """Open only the calls that the patterns look into, so that others keep their derivatives."""
    if call.op != "custom_jvp_call":
        return None
    graph.names.add(call_name(call))
    if call_name(call) in masses.TRUNCNORM_CALLS:
        return explain(Graph(explain), call)
    return explain(graph, call) if call_name(call) in _OPENED else None


def _whole_call(node: Node, names: set[str]) -> Node | None:
    """A call is respelled whole or not at all, since its body may have another derivative."""
    if node.op != "output" or node.dtype not in (np.float32, np.float64) or 0 in node.shape:
        return None
    x = view(node)
    better = logarithms.weighted_logarithm(x, names) or masses.normal_mass(x, names)
    return arrange(better, node.shape) if better else _log_of_complement(node, names)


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
    """The same function of (position, *args), respelled where rounding or autodiff would stray.

    - max(x, 0) + log1p(exp(-|x|)) is smooth, and `enclose` bounds it so. But at x = 0 exactly,
      autodiff combines one-sided derivatives and returns 0, not 1/2: it becomes softplus(x).
    - 1 - p loses every digit as a logistic or normal probability p(x) nears 1: it becomes p(-x).
    - exp(x) and sigmoid(x) underflow, so their logarithms and the tests of a support are made
      from x itself.
    - log(ndtr(b) - ndtr(a)) is taken in the tail that keeps its digits.
    - The logs of ordered logistic classes' probabilities are taken with no difference of those.
    - A sum of normalised shares becomes exactly 1, so that a test of the simplex can fail
      neither by rounding nor in the bounds.
    - A small Cholesky factor that reads one triangle gets the derivative of that triangle.

    A function with none of these is called as it is.

    Example:
        >>> import jax, jax.numpy as jnp
        >>> from pdjax.bounds import mend
        >>> failure = lambda x: jnp.log(1 - jax.nn.sigmoid(x))
        >>> float(failure(30.0)), round(float(mend(failure)(jnp.asarray(30.0))))
        (-inf, -30)
    """

    def mended(position: Any, *args: Any) -> Any:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(position, *args)
        moving, arrays = len(jax.tree.leaves(position)), jax.tree.leaves((position, args))
        inputs = [leaf(x, closed.in_avals[i], i < moving) for i, x in enumerate(arrays)]
        graph = Graph(_explain)
        outputs = graph.inline(closed, inputs)
        found: list[Node] = []
        kept: list[Node] = []

        @cache
        def restate(node: Node) -> Node | None:
            if not node.varies:
                return None
            better = recognise(node, graph.names, _PATTERNS)
            better = better or _whole_call(node, graph.names) or symmetrised(node)
            found.extend([better] if better else [])
            return better

        walk(outputs, restate, lambda node, operands: kept.append(node))
        if not found or graph.mutates:
            return function(position, *args)
        exact = logarithms.exact_tests(kept)
        results = walk(
            outputs, lambda node: exact.get(node) or restate(node), lambda node, x: node.apply(*x)
        )
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return mended
