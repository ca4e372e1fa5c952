"""A scalar function as the terms that it adds up, so that a caller can add them more exactly."""

import collections
import math
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from pdjax.tracing.graph import Graph, Node, leaf, literal, make, walk

_MOST_SPLITS = 256

Wrap = Callable[[Node], Node]


def _applied(function: Callable[..., Any], *others: Node) -> Wrap:
    return lambda term: make("term", function, [term, *others], term.shape, term.dtype)


def _is_sum(node: Node) -> bool:
    """Whether it is one sum of an array, times some scalars."""
    for _ in range(8):
        if node.op not in ("neg", "mul", "div"):
            break
        larger = node.op == "mul" and node.inputs[1].op in ("reduce_sum", "dot_general")
        node = node.inputs[larger or (node.op == "mul" and node.inputs[0].op == "leaf")]
    return node.op in ("reduce_sum", "dot_general")


def _is_exact(factor: Node) -> bool:
    return factor.number is not None and abs(math.frexp(factor.number)[0]) == 0.5


def _split(node: Node) -> list[tuple[Node, list[Wrap]]] | None:
    """Parts that add up to the sum of a node's entries, each with what is then done to it."""
    op, inputs = node.op, node.inputs
    if op == "reduce_sum":
        return [(inputs[0], [])]
    if op == "neg":
        return [(inputs[0], [_applied(operator.neg)])]
    if node.shape or any(x.dtype != node.dtype for x in inputs[op == "select_n" :]):
        return None
    if op in ("add", "sub"):
        return [(inputs[0], []), (inputs[1], [_applied(operator.neg)] * (op == "sub"))]
    if op == "dot_general" and len(inputs[0].shape) == 1:
        return [(make("term", operator.mul, inputs, inputs[0].shape, node.dtype), [])]
    if op == "select_n":
        zero = literal(0, node.dtype)
        return [
            (case, [_applied(lambda x, i, z, k=k: jnp.where(i == k, x, z), inputs[0], zero)])
            for k, case in enumerate(inputs[1:])
        ]
    # A factor is not spread over a difference, which may be exact where its products are not.
    for part, factor in {"mul": [inputs, inputs[::-1]], "div": [inputs]}.get(op, []):
        if _is_exact(factor) or _is_sum(part):
            return [(part, [_applied(operator.mul if op == "mul" else operator.truediv, factor)])]
    return None


def terms(function: Callable[[jax.Array], jax.Array], position: jax.Array) -> list[jax.Array]:
    """Arrays whose entries add up to the scalar `function(position)`."""
    closed = jax.make_jaxpr(function)(position)
    graph = Graph(lambda graph, call: None)
    (total,) = graph.inline(closed, [leaf(position, closed.in_avals[0], True)])
    if graph.mutates:
        return [function(position)]
    pending = collections.deque[tuple[Node, list[Wrap]]]([(total, [])])
    found, splits = [], 0
    while pending:
        node, wraps = pending.popleft()
        if splits < _MOST_SPLITS and (parts := _split(node)):
            pending.extend((part, [*own, *wraps]) for part, own in parts)
            splits += 1
        elif node.number != 0:
            for wrap in wraps:
                node = wrap(node)
            found.append(node)
    values = walk(found or [total], lambda node: None, lambda node, given: node.apply(*given))
    return [*map(jnp.asarray, values)]
