"""Run a jaxpr again with a rule in place of each operation, inside calls, branches and loops."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Literal

from pdjax.tracing.graph import bind, unclose

_CALLS = ("jit", "remat2", "checkpoint", "closed_call", "eval_jaxpr")
_CUSTOM = ("custom_jvp_call", "custom_vjp_call")

Outcome = tuple[list[Any], Any]
"""Some outputs, and whether a flag was raised on the way to them."""
Rule = Callable[[Any, list[Any]], Outcome | None]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Noted:
    """An array with a note, which follows it into calls, branches and the inputs of a loop."""

    array: Any
    note: Any = dataclasses.field(metadata={"static": True})


def bare(values: Sequence[Any]) -> list[Any]:
    """The arrays without their notes."""
    return [value.array if isinstance(value, Noted) else value for value in values]


def apply(step: Any, operands: Sequence[Any], **changes: Any) -> list[Any]:
    """The outputs of one equation."""
    found = bind(step, *bare(operands), **changes)
    return list(found) if step.primitive.multiple_results else [found]


def is_opened(step: Any) -> bool:
    """Whether `rerun` can look inside an equation."""
    return step.primitive.name in (*_CALLS, *_CUSTOM, *_CONTROL)


def rerun(closed: Any, args: Sequence[Any], rule: Rule, read: Any = lambda x: x) -> Outcome:
    """Evaluate a jaxpr by `rule(equation, operands)`, which gives None to have one opened.

    `read` is applied to literals and constants. Custom derivatives are lost.
    """
    jaxpr, constants = unclose(closed)
    given = [*map(read, constants), *args]
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))

    def look_up(atom: Any) -> Any:
        if not isinstance(atom, Literal):
            return values[atom]
        return read(np.array(atom.val, getattr(atom.aval, "dtype", None)))

    def inner(body: Any, *operands: Any) -> Outcome:
        outputs, raised = rerun(body, operands, rule, read)
        return bare(outputs), jnp.asarray(raised)

    flag: Any = False
    for step in jaxpr.eqns:
        operands, name = [*map(look_up, step.invars)], step.primitive.name
        found = rule(step, operands)
        if found is None and name in _CONTROL:
            found = _CONTROL[name](inner, step.params, operands)
        elif found is None:
            body = step.params.get("jaxpr", step.params.get("call_jaxpr"))
            found = rerun(body, operands, rule, read)
        values.update(zip(step.outvars, found[0], strict=True))
        flag = flag if found[1] is False else flag | found[1]
    return [*map(look_up, jaxpr.outvars)], flag


def _cond(inner: Any, params: Any, operands: list[Any]) -> Outcome:
    branches = [functools.partial(inner, branch) for branch in params["branches"]]
    return lax.switch(bare(operands)[0], branches, *operands[1:])


def _scan(inner: Any, params: Any, operands: list[Any]) -> Outcome:
    if "num_consts" in params:
        fixed, carried = params["num_consts"], params["num_carry"]
    else:
        parts = params["ft_in"].update(bare(operands)).unpack()
        fixed, carried, _ = (len(list(part)) for part in parts)

    def body(carry: Any, each: Any) -> Any:
        outputs, flag = inner(params["jaxpr"], *operands[:fixed], *carry[0], *each)
        return (outputs[:carried], carry[1] | flag), outputs[carried:]

    start = bare(operands[fixed : fixed + carried]), jnp.asarray(False)
    (last, flag), stacked = lax.scan(
        body, start, operands[fixed + carried :], params["length"], params["reverse"]
    )
    return [*last, *stacked], flag


def _while(inner: Any, params: Any, operands: list[Any]) -> Outcome:
    tested, fixed = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

    def test(carry: Outcome) -> Any:
        return inner(params["cond_jaxpr"], *operands[:tested], *carry[0])[0][0]

    def body(carry: Outcome) -> Outcome:
        outputs, flag = inner(params["body_jaxpr"], *operands[tested:fixed], *carry[0])
        return outputs, carry[1] | flag

    return lax.while_loop(test, body, (bare(operands[fixed:]), jnp.asarray(False)))


def _solve(inner: Any, params: Any, operands: list[Any]) -> Outcome:
    lengths = params["const_lengths"]
    own = operands[lengths.matvec + lengths.vecmat :][: lengths.solve]
    return inner(params["jaxprs"].solve, *own, *operands[sum(lengths) :])


_CONTROL = {"cond": _cond, "scan": _scan, "while": _while, "custom_linear_solve": _solve}
