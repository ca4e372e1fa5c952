"""Split a traced log-density into a prior and rows, by following one row back through its program.

The split is an identity of the program, so it needs no plate and trusts none. Whatever is computed
from data alone becomes a column. A term whose row needs a whole array of parameters as long as the
data is left in the prior, where it is evaluated exactly.
"""

import dataclasses
import functools
import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy import special

from pdjax.interop.program import Program, filled, is_uniform, placeholder
from pdjax.interop.row_rules import RULES, elementwise, with_one
from pdjax.targets.model import Model
from pdjax.tracing.calls import call_name
from pdjax.tracing.graph import Node, make

_FEW = 100  # rows; a shorter term beside a longer one is left in the prior
_SUMS = ("reduce_sum", "reshape", "squeeze", "transpose")
# JAX's functions with a derivative rule of their own are called afresh, so that they keep it.
_CALLS: dict[str, Any] = {
    "logaddexp": jnp.logaddexp,
    "logaddexp2": jnp.logaddexp2,
    "relu": jax.nn.relu,
    "relu6": jax.nn.relu6,
    "logit": special.logit,
} | {name: getattr(special, name) for name in ("xlogy", "xlog1py", "log_ndtr", "ndtr", "betaln")}


class _Mixed(Exception):
    """A row cannot be had without the others. The message says why."""


class _Term(NamedTuple):
    """`factor` times the sum of `node`."""

    site: str
    factor: float
    node: Node

    @property
    def length(self) -> int:
        return max(self.node.shape, default=1)


@dataclasses.dataclass(frozen=True, eq=False)
class _Pick:
    """Row i stands for entry `index[i]` of an axis; for entry i if `index` is None."""

    index: np.ndarray | None = None

    def of(self, values: np.ndarray) -> np.ndarray:
        return values if self.index is None else values[self.index]


class Split(NamedTuple):
    """The model, if any term has rows; their sites; and the length and reason of each other."""

    model: Model | None
    sites: list[str]
    unsplit: dict[str, tuple[int, str]]


def _summands(program: Program, term: _Term) -> Iterator[_Term]:
    """A term with its outermost sums undone."""
    node = term.node
    single = math.prod(node.shape) == 1
    parts: list[tuple[float, Node]] = []
    if not node.varies:
        pass
    elif node.op in _SUMS or (single and node.op == "broadcast_in_dim"):
        parts = [(1.0, node.inputs[0])]
    elif single and node.op in ("add", "sub", "neg"):
        signs = {"add": (1, 1), "sub": (1, -1), "neg": (-1,)}[node.op]
        parts = list(zip(signs, node.inputs, strict=True))
    elif single and node.op in ("mul", "div") and not all(x.varies for x in node.inputs):
        fixed, moving = sorted(node.inputs, key=lambda x: x.varies)
        number = float(np.ravel(program.value(fixed))[0])
        if node.op == "mul":
            parts = [(number, moving)]
        elif fixed is node.inputs[1] and number:
            parts = [(1 / number, moving)]
    elif node.op == "dot_general" and not node.shape and len(node.inputs[0].shape) == 1:
        product = make("mul", jnp.multiply, node.inputs, node.inputs[0].shape, node.dtype)
        parts = [(1.0, product)]
    if not parts:
        yield term
    for factor, part in parts:
        yield from _summands(program, _Term(term.site, term.factor * factor, part))


class _Slicer:
    """Builds the nodes for one row. They keep the rows' axis, with length 1."""

    def __init__(self, program: Program) -> None:
        self.program = program
        self.columns: dict[Node, np.ndarray] = {}
        self._rows: dict[tuple[Node, int, _Pick], Node] = {}
        self._picks: dict[tuple[_Pick, Node, int], _Pick] = {}

    def column(self, values: np.ndarray, shape: tuple[int, ...]) -> Node:
        """The node that holds one entry of `values` along its first axis, laid out in `shape`."""
        if is_uniform(values):
            return filled(values.flat[0], shape, values.dtype)
        if values.dtype.kind == "f" and not (finite := np.isfinite(values)).all():
            # A model's data must be finite, but a limit of a censored row need not be.
            kinds = np.select([finite, values > 0, values < 0], [0, 1, 2], 3).astype(np.int8)
            parts = [self.column(part, shape) for part in (kinds, np.where(finite, values, 0))]

            def restore(kind: Any, value: Any) -> Any:
                odd = (jnp.full_like(value, x) for x in (np.inf, -np.inf, np.nan))
                return lax.select_n(kind.astype(jnp.int32), value, *odd)

            node = make("restore", restore, parts, shape, values.dtype)
            node.varies = True
            return node
        # It counts as varying, so that nothing made from it is folded into a constant.
        node = placeholder(shape, values.dtype, varies=True)
        self.columns[node] = values
        return node

    def row(self, node: Node, axis: int, pick: _Pick) -> Node:
        if (node, axis, pick) not in self._rows:
            self._rows[node, axis, pick] = self._build(node, axis, pick)
        return self._rows[node, axis, pick]

    def _build(self, node: Node, axis: int, pick: _Pick) -> Node:
        shape = with_one(node.shape, axis)
        if not node.varies and node.op != "broadcast_in_dim":
            values = np.asarray(self.program.value(node), node.dtype)
            return self.column(pick.of(np.moveaxis(values, axis, 0)), shape)
        if node.op == "given":
            raise _Mixed(f"the latent site {node.params['name']!r} has an entry for each row")
        step, apply = node, node.apply
        if node.op == "output":
            # One of the results of a call: the rule sees the call, with that result's shape.
            step = dataclasses.replace(node.inputs[0], shape=node.shape)
            known = step.op == "custom_jvp_call" and _CALLS.get(call_name(step).lstrip("_"))
            if node.meaning is not None and known:
                return self._rebuilt(step, known, elementwise(step, axis), axis, pick, node.dtype)
            if node.meaning is not None:
                return self.row(node.meaning, axis, pick)
            apply = lambda *xs, **changes: node.apply(step.apply(*xs, **changes))  # noqa: E731
        if step.op == "gather" and (chosen := self._chosen_rows(step, axis)) is not None:
            return self.row(step.inputs[0], axis, self._narrowed(pick, step, axis, chosen))
        alignment = RULES[step.op](step, axis) if step.op in RULES else None
        if alignment is None:
            raise _Mixed(f"the operation `{step.op}` may make a row depend on the others")
        if step.op == "slice" and step.shape[axis] != step.inputs[0].shape[axis]:
            stride = (step.params["strides"] or [1] * len(shape))[axis]
            kept = step.params["start_indices"][axis] + stride * np.arange(step.shape[axis])
            pick = self._narrowed(pick, step, axis, kept)
        return self._rebuilt(step, apply, alignment, axis, pick, node.dtype)

    def _rebuilt(
        self, step: Node, apply: Any, alignment: Any, axis: int, pick: _Pick, dtype: Any
    ) -> Node:
        axes, changes = alignment
        operands = [
            self._whole(x, step.shape[axis]) if own is None else self.row(x, own, pick)
            for x, own in zip(step.inputs, axes, strict=True)
        ]
        apply = functools.partial(apply, **changes)
        return make(step.op, apply, operands, with_one(step.shape, axis), dtype)

    def _narrowed(self, pick: _Pick, node: Node, axis: int, chosen: np.ndarray) -> _Pick:
        return self._picks.setdefault((pick, node, axis), _Pick(pick.of(chosen)))

    def _chosen_rows(self, gather: Node, axis: int) -> np.ndarray | None:
        """The indices, if this is `array[indices]` along `axis` for an array of rows."""
        source, indices = gather.inputs
        numbers, count = gather.params["dimension_numbers"], gather.shape[axis]
        plain = (
            not indices.varies
            and indices.shape == (count, 1)
            and tuple(numbers.start_index_map) == tuple(numbers.collapsed_slice_dims) == (axis,)
            and axis not in numbers.offset_dims
            and not numbers.operand_batching_dims
            and with_one(source.shape, axis) == with_one(gather.shape, axis)
        )
        if not plain or source.shape[axis] < count:
            return None
        chosen = np.asarray(self.program.value(indices))[:, 0]
        return chosen if chosen.min() >= 0 and chosen.max() < source.shape[axis] else None

    def _whole(self, node: Node, count: int) -> Node:
        """A node that every row shares, provided that it takes no pass over the data."""
        needed = self.program.needs([node]) if node.varies else []
        for part in needed:
            if part.op == "given" and max(part.shape, default=0) >= count:
                raise _Mixed(f"the latent site {part.params['name']!r} has an entry for each row")
        for part in reversed(needed):
            if any(size >= count for x in part.inputs for size in x.shape):
                raise _Mixed(f"the operation `{part.op}` makes each row depend on all the others")
        return node


def _row_axis(slicer: _Slicer, term: _Term) -> int:
    """The longest axis along which a term falls into rows."""
    shape, errors = term.node.shape, []
    for axis in sorted(range(len(shape)), key=lambda axis: -shape[axis]):
        if shape[axis] >= min(term.length, _FEW):
            try:
                slicer.row(term.node, axis, _Pick())
                return axis
            except _Mixed as error:
                errors.append(error)
            except RecursionError:
                errors.append(_Mixed("its program is too deep to follow"))
    raise errors[0]


def _total(terms: list[_Term], values: list[jax.Array]) -> Any:
    scaled = (
        value.sum() if term.factor == 1 else term.factor * value.sum()
        for term, value in zip(terms, values, strict=True)
    )
    return functools.reduce(jnp.add, scaled) if terms else 0.0


def split(program: Program, priors: Mapping[str, Node], observed: Mapping[str, Node]) -> Split:
    """A `Model` for the sum of all the nodes, whose rows come from the `observed` ones."""
    exact = [_Term(site, 1.0, node) for site, node in priors.items()]
    tall, unsplit, trial = [], {}, _Slicer(program)
    for site, node in observed.items():
        for term in _summands(program, _Term(site, 1.0, node)):
            try:
                if term.node.varies and term.length > 1:
                    tall.append((term, _row_axis(trial, term)))
                    continue
                needed = program.needs([term.node]) if term.node.varies else []
                length = max((max(x.shape, default=1) for x in needed), default=1)
                if length >= _FEW:
                    unsplit[site] = length, "it is not a sum with one term for each row"
            except _Mixed as error:
                unsplit[site] = term.length, str(error)
            exact.append(term)
    count = max((term.node.shape[axis] for term, axis in tall), default=0)
    slicer, rows, picks = _Slicer(program), [], {count: _Pick()}
    for term, axis in tall:
        length = term.node.shape[axis]
        if length < min(count, _FEW):
            exact.append(term)
            continue
        pick = picks.setdefault(length, _Pick(np.arange(count) % length))
        node = slicer.row(term.node, axis, pick)
        if pick.index is not None:
            # A shorter site goes round again, and each copy of a row takes its share.
            shares = (1 / np.bincount(pick.index)[pick.index]).astype(node.dtype)
            node = make("mul", lax.mul, [node, slicer.column(shares, ())], node.shape, node.dtype)
        rows.append(term._replace(node=node))
    if not rows:
        return Split(None, [], unsplit)
    names = {node: f"column {number}" for number, node in enumerate(slicer.columns)}

    def log_prior(position: Any) -> Any:
        return _total(exact, program.evaluate([term.node for term in exact], position))

    def log_likelihood(position: Any, row: Any) -> Any:
        cells = {node: jnp.reshape(row[name], node.shape) for node, name in names.items()}
        return _total(rows, program.evaluate([term.node for term in rows], position, cells))

    data = {names[node]: values for node, values in slicer.columns.items()}
    model = Model(log_prior, log_likelihood, data or np.zeros(count, bool))
    return Split(model, list(dict.fromkeys(term.site for term in rows)), unsplit)
