"""Split a row's potential as ℓ(η, row), with η = offset(row) + A(row)·φ(θ).

No row enters the prefix φ. The predictors η are as few as the model's own code allows.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pdjax.surrogate import forms
from pdjax.targets.posterior import Posterior
from pdjax.tracing.compiling import quick_jit
from pdjax.tracing.graph import Graph, Node, leaf, walk
from pdjax.tracing.hoist import Hoisted, hoist
from pdjax.tracing.lookups import LOOK_UPS, LookUpFirst

MOST_PREDICTORS = 16
_KINKS = {"abs", "max", "min", "sign", "lt", "le", "gt", "ge"}


@dataclasses.dataclass(frozen=True)
class Split:
    """A row's potential in three parts.

    Attributes:
        prefix: from a free position to φ, of shape (p,).
        infinite: the signs of its infinite constants, and else 0.
        entries: from a row to the columns and values of A, each (K, terms), and the offset.
        loss: ℓ, from η and those leaves of a row that are numbered in `read`.
        predictors: K.
        grouped: whether a row looks up entries of the prefix.
        kinked: whether ℓ has a kink or a jump in one of a row's linear forms.
    """

    prefix: Callable[[jax.Array], jax.Array]
    infinite: np.ndarray
    entries: Callable[[Any], tuple[jax.Array, jax.Array, jax.Array]]
    loss: Hoisted
    read: tuple[int, ...]
    predictors: int
    grouped: bool
    kinked: bool


def _as_written(graph: Graph, call: Node) -> None:
    """No call is given another meaning."""


def _evaluated(nodes: list[Node], given: dict[Node, Any]) -> list[Any]:
    return walk(nodes, lambda node: None, lambda node, operands: node.apply(*operands), given)


def _needed(nodes: list[Node], given: list[Node]) -> list[Node]:
    """The operations that lead from some given nodes to others, in order."""
    found: list[Node] = []
    walk(nodes, lambda node: None, lambda node, _: found.append(node), dict.fromkeys(given))
    return found


def _narrowest(nodes: list[Node], linear: set[Node]) -> list[Node] | None:
    """The linear nodes of least total size that cut the first node from the last.

    Of equal cuts it is the latest, which leaves the least to ℓ.
    """
    from scipy.sparse import csgraph, csr_array

    number, endless = {node: 2 * k for k, node in enumerate(nodes)}, MOST_PREDICTORS + 1
    # Each node is an edge from its way in to its way out. The last number is the source.
    edges = {(source := 2 * len(nodes), 0): endless}
    for node, way_in in number.items():
        size = min(math.prod(node.shape), endless) if node in linear else endless
        edges[way_in, way_in + 1] = size
        edges |= {(number[x] + 1, way_in): endless for x in node.inputs if x in number}
    ends = tuple(np.array([*edges], np.int32).T)
    capacity = csr_array((np.array([*edges.values()], np.int32), ends), shape=(source + 1,) * 2)
    found = csgraph.maximum_flow(capacity, source, source - 1)
    if found.flow_value >= endless:
        return None
    spare = (capacity - found.flow > 0).T
    after = set(csgraph.breadth_first_order(spare, source - 1, return_predecessors=False))
    return [node for node, k in number.items() if k + 1 in after and k not in after]


def _flat(arrays: list[Any]) -> jax.Array:
    return jnp.concatenate([jnp.ravel(array) for array in arrays])


def _entries(cut: list[forms.Form], starts: dict[forms.Piece, int]) -> Any:
    columns, values, offsets = [], [], []
    for form in cut:
        flat = {piece: [x.reshape(len(x), -1).T for x in terms] for piece, terms in form.items()}
        constant = flat.pop((), None)
        columns.append(jnp.hstack([x[0].astype("int32") + starts[p] for p, x in flat.items()]))
        values.append(jnp.hstack([x[1] for x in flat.values()]))
        offsets.append(jnp.zeros_like(values[-1][:, 0]) if constant is None else constant[1].sum(1))
    width = max(part.shape[1] for part in values)

    def stacked(parts: list[jax.Array]) -> jax.Array:
        return jnp.vstack([jnp.pad(x, ((0, 0), (0, width - x.shape[1]))) for x in parts])

    return stacked(columns), stacked(values), _flat(offsets)


# Keyed by the function's code, so that other data for the same model compile nothing.
_called = quick_jit(Hoisted.__call__, 0)


def _row_graph(
    posterior: Posterior, graph: Graph
) -> tuple[list[Node], list[Node], set[Node]] | None:
    """A row's inputs, its operations in order, and the nodes that depend on the row."""
    if posterior.rows is None or posterior.potential.row is None:
        return None
    start, example = posterior.layout.start.astype(posterior.layout.dtype), posterior.rows.take(0)
    closed = jax.make_jaxpr(posterior.potential.row)(start, example)
    free, *columns = (leaf(None, aval, k == 0) for k, aval in enumerate(closed.in_avals))
    (output,) = graph.inline(closed, [free, *columns])
    if graph.mutates or not output.varies:
        return None
    nodes, of_row = _needed([output], [free, *columns]), set(columns)
    for node in nodes:
        if not of_row.isdisjoint(node.inputs):
            of_row.add(node)
    return [free, *columns], nodes, of_row


def is_plain(posterior: Posterior) -> bool:
    """Whether any split is sure to be neither `grouped` nor `kinked`. It is quick to tell."""
    *_, of_row = _row_graph(posterior, Graph(_as_written)) or [set[Node]()]
    return not any(x.varies and x.op in LOOK_UPS | _KINKS for x in of_row)


def split(posterior: Posterior) -> Split | None:
    """The parts of a model's row, if it reads the parameters through a few linear predictors."""
    # A positive effect is far nearer to Gaussian in its log, unless that takes more predictors.
    found = [_split(posterior, first := LookUpFirst(_as_written))]
    found += [_split(posterior, Graph(_as_written))] if first.reordered else []
    return min(filter(None, found), key=lambda parts: parts.predictors, default=None)


def _split(posterior: Posterior, graph: Graph) -> Split | None:
    if posterior.rows is None or (found := _row_graph(posterior, graph)) is None:
        return None
    (free, *columns), nodes, of_row = found
    start, example = posterior.layout.start.astype(posterior.layout.dtype), posterior.rows.take(0)
    output = nodes[-1]

    def form(node: Node, operands: list[Any]) -> Any:
        if not node.varies:
            return node.apply(*operands)
        return (forms.of_row if node in of_row else forms.of_prefix)(node, operands)

    def forms_of(wanted: list[Node], row: Any) -> list[Any]:
        given = dict(zip(columns, jax.tree.leaves(row), strict=True))
        return walk(wanted, lambda node: None, form, given | {free: forms.of_prefix(free, [])})

    varying, pieces = [free, *(node for node in nodes if node.varies)], dict[Node, Any]()

    def survey(row: Any) -> None:
        found = zip(varying, forms_of(varying, row), strict=True)
        pieces.update((x, [*filter(None, form)]) for x, form in found if isinstance(form, dict))

    jax.eval_shape(survey, example)
    if not (cut := _narrowest(varying, set(pieces))):
        return None
    used = [*dict.fromkeys(piece for node in cut for piece in pieces[node])]
    starts = dict(zip(used, itertools.accumulate([0, *map(forms.piece_size, used)]), strict=False))

    def prefix(position: jax.Array) -> jax.Array:
        factors = [*dict.fromkeys(node for piece in used for node in piece)]
        values = dict(zip(factors, _evaluated(factors, {free: position}), strict=True))
        parts = []
        for first, *rest in used:
            parts.append(values[first])
            for node in rest:
                parts[-1] = jnp.outer(parts[-1], values[node])
        return _flat(parts).astype(start.dtype)

    # Cut-points are often padded with ±inf, which then belongs to the rows' offsets.
    at_start = np.asarray(_called(hoist(prefix, start), start))
    infinite = np.where(np.isinf(at_start), np.sign(at_start), 0)
    later = {x for node in _needed([output], [*cut, *columns]) for x in node.inputs}
    read = tuple(k for k, column in enumerate(columns) if column in later)
    ends = np.cumsum([math.prod(node.shape) for node in cut])

    def loss(predictors: jax.Array, data: list[Any]) -> jax.Array:
        given = {columns[k]: value for k, value in zip(read, data, strict=True)}
        for node, end in zip(cut, ends, strict=True):
            part = predictors[end - math.prod(node.shape) : end]
            given[node] = part.reshape(node.shape).astype(node.dtype)
        return _evaluated([output], given)[0]

    kept = [jax.tree.leaves(example)[k] for k in read]
    # A form that is tested for being finite is compared only to find the sign of an infinity.
    bent = (of_row & pieces.keys()) - {x.inputs[0] for x in nodes if x.op == "is_finite"}
    return Split(
        prefix,
        infinite,
        lambda row: _entries(forms_of(cut, row), starts),
        hoist(loss, np.zeros(ends[-1], start.dtype), kept),
        read,
        int(ends[-1]),
        any(x.op in LOOK_UPS and x.varies and x in of_row for x in _needed(cut, [free])),
        any(x.op in _KINKS and not bent.isdisjoint(x.inputs) for x in nodes),
    )
