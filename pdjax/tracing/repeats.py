"""Turn the repeated operations of a Python loop into operations on arrays.

A density that treats each of a hundred leaves in turn is a hundred times the code, and its bounds
and derivatives take as much longer to compile. Operations at one depth cannot depend on each
other, so those that are alike there can run as one, under `vmap`.
"""

import collections
import functools
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from pdjax.tracing.calls import is_library_rule
from pdjax.tracing.graph import is_float, prune, unclose
from pdjax.tracing.rerun import apply

_MANY = 8
# Under `vmap` these would change their cost or their meaning, or may have no rule.
_UNBATCHED = re.compile(r"\b(cond|while|scan)\[|callback|ffi|custom_(?!jvp)|random_|gather|dynamic")


class _Sum(NamedTuple):
    """A chain of additions and subtractions, as one equation."""

    invars: list[Any]
    signs: list[int]
    outvars: list[Any]


class _Entry(NamedTuple):
    """A value that is held as one of a batch."""

    batch: Any
    place: int


def _with_sums(jaxpr: Any) -> list[Any]:
    """The equations, with each long chain of additions in place of its links."""
    used = [*jaxpr.outvars, *(atom for step in jaxpr.eqns for atom in step.invars)]
    uses, chains = collections.Counter(map(id, used)), dict[int, tuple[_Sum, list[Any]]]()
    for step in jaxpr.eqns:
        shapes = {getattr(atom.aval, "shape", None) for atom in step.invars}
        if step.primitive.name in ("add", "sub") and len(shapes) == 1:
            (left, right), sign = step.invars, 1 if step.primitive.name == "add" else -1
            before, links = _Sum([left], [1], []), list[Any]()
            if uses[id(left)] == 1 and id(left) in chains:
                before, links = chains.pop(id(left))
            total = _Sum([*before.invars, right], [*before.signs, sign], step.outvars)
            chains[id(step.outvars[0])] = total, [*links, step]
    replaced: dict[int, Any] = {}
    for total, links in chains.values():
        if len(links) >= _MANY and is_float(total.outvars[0].aval.dtype):
            replaced |= dict.fromkeys(map(id, links)) | {id(links[-1]): total}
    return [found for step in jaxpr.eqns if (found := replaced.get(id(step), step)) is not None]


def _operation(step: Any) -> Any:
    """A key that two equations share only if they are the same function."""
    if isinstance(step, _Sum) or step.effects:
        return object()
    if step.primitive.name == "custom_jvp_call" and is_library_rule(step.params):
        # Each call traces its body anew.
        return step.params["jvp_jaxpr_fun"].debug_info.func_src_info, str(step.params["call_jaxpr"])
    key = step.primitive, *step.params.items(), *(atom.aval for atom in step.invars)
    try:
        hash(key)
    except TypeError:
        return object()
    return key


def _groups(jaxpr: Any) -> list[list[Any]]:
    """Equations that are alike and have like inputs, in an order in which they can run."""
    origins, groups = dict[int, tuple[int, str]](), collections.defaultdict(list)
    for step in _with_sums(jaxpr):
        inputs = tuple(origins.get(id(atom), (0, "")) for atom in step.invars)
        depth = 1 + max(inputs, default=(0,))[0]
        name = "sum" if isinstance(step, _Sum) else step.primitive.name
        origins |= dict.fromkeys(map(id, step.outvars), (depth, name))
        groups[depth, _operation(step), inputs].append(step)
    return [groups[key] for key in sorted(groups, key=lambda key: key[0])]


def _whole(value: Any) -> Any:
    return value.batch[value.place] if isinstance(value, _Entry) else value


def _stacked(values: list[Any]) -> Any:
    if all(isinstance(value, np.ndarray) for value in values):
        return np.stack(values)
    if all(isinstance(value, _Entry) and value.batch is values[0].batch for value in values):
        batch, places = values[0].batch, [value.place for value in values]
        in_order = places == [*range(places[0], places[0] + len(places))]
        return batch[places[0] : places[-1] + 1] if in_order else batch[np.array(places)]
    return jnp.stack([*map(_whole, values)])


def _is_shared(values: list[Any]) -> bool:
    if all(isinstance(value, np.ndarray) for value in values):
        return len({value.tobytes() for value in values}) == 1
    return all(value is values[0] for value in values)


def _total(signs: list[int], terms: list[Any]) -> Any:
    parts = collections.defaultdict(list)
    for sign, term in zip(signs, terms, strict=True):
        parts[sign, id(term.batch) if isinstance(term, _Entry) else None].append(term)
    return sum(sign * _stacked(part).sum(axis=0) for (sign, _), part in parts.items())


def _alone(step: Any, operands: list[Any]) -> list[Any]:
    if isinstance(step, _Sum):
        return [_total(step.signs, operands)]
    operands, count = [*map(_whole, operands)], len(step.outvars)
    even = step.primitive.name == "split" and len(set(step.params["sizes"])) == 1
    if even and step.params["axis"] == 0:
        batch = operands[0].reshape(count, *step.outvars[0].aval.shape)
        return [_Entry(batch, place) for place in range(count)]
    return apply(step, operands)


def _together(step: Any, operands: list[list[Any]]) -> list[list[Any]]:
    """The outputs of some equations like `step`, from the operands of each."""
    columns = [[*column] for column in zip(*operands, strict=True)]
    axes = [None if _is_shared(column) else 0 for column in columns]
    if 0 not in axes:
        return [_alone(step, operands[0])] * len(operands)
    given = [
        _stacked(c) if axis == 0 else _whole(c[0]) for c, axis in zip(columns, axes, strict=True)
    ]
    batches = jax.vmap(functools.partial(apply, step), (axes,))(given)
    return [[_Entry(batch, place) for batch in batches] for place in range(len(operands))]


def batched(function: Callable[..., jax.Array]) -> Callable[..., jax.Array]:
    """The same scalar function, up to the order of its sums, with repeats run as one."""

    def run(*args: Any) -> jax.Array:
        jaxpr, constants = unclose(prune(jax.make_jaxpr(function)(*args)))
        given = [*constants, *jax.tree.leaves(args)]
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))

        def read(atom: Any) -> Any:
            return (
                np.array(atom.val, getattr(atom.aval, "dtype", None))
                if isinstance(atom, Literal)
                else values[atom]
            )

        for group in _groups(jaxpr):
            operands = [[*map(read, step.invars)] for step in group]
            if len(group) >= _MANY and not _UNBATCHED.search(str(group[0])):
                found = _together(group[0], operands)
            else:
                found = [*map(_alone, group, operands)]
            for step, outputs in zip(group, found, strict=True):
                values.update(zip(step.outvars, outputs, strict=True))
        return _whole(read(jaxpr.outvars[0]))

    return run
