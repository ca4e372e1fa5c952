"""Selections that are better behaved than a selection need be."""

import math

import numpy as np

from pdjax.bounds.patterns.building import build, difference, orders, same
from pdjax.tracing.graph import View, literal

ORDERINGS = ("lt", "le", "gt", "ge")
_POINTWISE = (
    *("add", "sub", "mul", "div", "neg", "abs", "square", "integer_pow", "pow", "sqrt"),
    *("exp", "expm1", "log", "log1p", "convert_element_type", "select_n"),
)
_DEPTH = 8


def _substitute(x: View, old: View, new: View, depth: int = _DEPTH) -> View:
    """An expression with x's value wherever old equals new."""
    if x == old:
        return new
    if x.op == "stop_gradient":
        return _substitute(x.operands()[0], old, new, depth)
    if not (depth and x.node.varies and x.op in _POINTWISE):
        return x
    operands = [_substitute(operand, old, new, depth - 1) for operand in x.operands()]
    return x if operands == x.operands() else build(x.op, *operands, like=x.node)


def _splice(condition: View, no: View, yes: View) -> View | None:
    """where(r < c, yes, no), with both cases also taken at r = c, to see whether they meet."""
    if condition.op not in ORDERINGS or not condition.node.varies:
        return None
    if any(x.number is not None and not math.isfinite(x.number) for x in (no, yes)):
        return None
    sides = condition.operands()
    moving, level = sides if sides[0].node.varies else sides[::-1]
    inner = moving.inside("abs")
    seams = [(inner, level), (inner, build("neg", level))] if inner else [(moving, level)]
    cases = [_substitute(x, old, new) for old, new in seams for x in (no, yes)]
    if cases[:2] == [no, yes] or moving.node.dtype != yes.node.dtype:
        return None
    return build("splice", condition, no, yes, moving, level, *cases)


def _is_equality(x: View) -> bool:
    return x.op == "eq" or (x.op == "or" and all(map(_is_equality, x.operands())))


def selection(x: View, names: set[str]) -> View | None:
    if x.op != "select_n" or len(x.node.inputs) != 3:
        return None
    condition, no, yes = x.operands()
    if no.inside("stop_gradient") == yes and condition.op == "eq":
        # `vmap` shields the branches of a `cond` so.
        return build("select_n", condition, build("frozen", yes), yes)
    if yes.op == "stop_gradient" and no.node.varies and _is_equality(condition):
        # A patch for isolated points, as in NumPyro's Beta: nothing is known where it may apply.
        return build("select_n", condition, no, build("unknown", no))
    if condition.inside("is_finite") == yes:
        return build("guard", condition, yes, no)
    # The index of a `cond` is its condition as an integer.
    return _splice(condition.inside("convert_element_type") or condition, no, yes)


def _only_comparison(x: View, depth: int = _DEPTH) -> View | None:
    """The comparison through which alone x varies, if there is one."""
    if x.op in ORDERINGS:
        return x
    if not depth or x.op not in _POINTWISE:
        return None
    found = {_only_comparison(y, depth - 1) for y in x.operands() if y.node.varies}
    return found.pop() if len(found) == 1 else None


def gated_product(x: View, names: set[str]) -> View | None:
    """r (q - (r < 0)) and the like, where a factor's jump may be cancelled by the other's zero."""
    for gate, other in orders(x, "mul"):
        if gate.node.varies and other.node.varies and (condition := _only_comparison(gate)):
            truths = (View(literal(truth, np.bool_), ()) for truth in (False, True))
            no, yes = (build("mul", _substitute(gate, condition, t), other) for t in truths)
            return _splice(condition, no, yes)
    return None


def standardised(x: View, names: set[str]) -> View | None:
    """(y - m) / s < (a - m) / s, as `truncnorm` tests its support, whose sides move together."""
    sides = x.operands() if x.op in ORDERINGS else []
    if not sides or any(side.op != "div" for side in sides):
        return None
    scale, other = (side.operands()[1] for side in sides)
    if not (same(scale, other) and scale.node.varies):
        return None
    lead, tops = difference(sides[0], sides[1]), [side.operands()[0] for side in sides]
    for top in (top for top in tops if top.op in ("add", "sub", "mul", "div", "neg")):
        # What cancels may still be NaN. A constant limit may be infinite.
        for term in (term for term in top.operands() if term.node.varies):
            lead = build("add", lead, build("mul", 0.0, term))
    return build(x.op, lead, View(literal(0, lead.node.dtype), ()), like=x.node)
