"""Expressions that are smoother or tighter than their parts, recognised by their structure.

Each pattern takes a view of a node and the node's shape. It returns a node with the same value
and gradient, or None. No name is trusted: names only say which patterns are worth a try.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy import special

from pdjax.bounds.calls import match, template
from pdjax.bounds.graph import Node, View, arrange, literal, make, view

_APPLY: dict[str, Callable[..., Any]] = {
    **{name: getattr(lax, name) for name in ("add", "sub", "mul", "neg", "square", "select_n")},
    **{name: getattr(lax, name) for name in ("exp", "log", "log1p", "lgamma", "logistic")},
    "logaddexp": jnp.logaddexp,
    "ndtr": special.ndtr,
    "log_ndtr": special.log_ndtr,
    "frozen": lambda x: x,
    "guard": jnp.where,
    "share": lambda u, w: u / (u + w),
    "complement": lambda p, q: 1 - p,
    "log_rising": lambda x, shift: lax.lgamma(x + shift) - lax.lgamma(x),
}


def build(op: str, *operands: View | float) -> View:
    """An elementwise operation on views, over just the axes that they have."""
    views = [x for x in operands if isinstance(x, View)]
    sizes = {
        a: n for x in views for a, n in zip(x.axes, x.node.shape, strict=True) if a is not None
    }
    labels, dtype = sorted(sizes), views[-1].node.dtype
    shape = tuple(sizes[label] for label in labels)

    def lay_out(x: View | float) -> Node:
        x = x if isinstance(x, View) else View(literal(x, dtype), ())
        if not x.axes and op != "select_n":
            return x.node
        return arrange(
            View(x.node, tuple(a if a is None else labels.index(a) for a in x.axes)), shape
        )

    return View(make(op, _APPLY[op], [lay_out(x) for x in operands], shape, dtype), tuple(labels))


def _same(a: View, b: View) -> bool:
    return a == b or (a.number is not None and a.number == b.number)


def _orders(x: View, op: str) -> list[list[View]]:
    """The two operands of `op` in either order, or nothing if x is another operation."""
    return [x.operands(), x.operands()[::-1]] if x.op == op else []


def _betaln(a: View, b: View) -> View:
    if a.node.varies and b.node.varies:
        both = build("add", build("lgamma", a), build("lgamma", b))
        return build("sub", both, build("lgamma", build("add", a, b)))
    x, shift = (a, b) if a.node.varies else (b, a)
    return build("sub", build("lgamma", shift), build("log_rising", x, shift))


def _product_with(op: str) -> Callable[[View, View], View | None]:
    # A constant factor keeps its guard, which makes 0 log 0 zero.
    return lambda x, y: build("mul", x, build(op, y)) if x.node.varies else None


# JAX's own functions that are written with branches: their arity, the names that suggest them,
# and what they are.
_UNITS: list[tuple[Any, int, set[str], Callable[..., View | None]]] = [
    (jnp.logaddexp, 2, {"logaddexp"}, lambda a, b: build("logaddexp", a, b)),
    (special.log_ndtr, 1, {"log_ndtr", "_log_ndtr"}, lambda x: build("log_ndtr", x)),
    (special.ndtr, 1, {"erfc", "_ndtr"}, lambda x: build("ndtr", x)),
    (special.betaln, 2, {"_betaln"} if jax.__version_info__ >= (0, 12) else {"lgamma"}, _betaln),
    (special.xlogy, 2, {"xlogy"}, _product_with("log")),
    (special.xlog1py, 2, {"xlog1py"}, _product_with("log1p")),
    (
        special.logit,
        1,
        {"logit", "_logit"},
        lambda p: build("sub", build("log", p), build("log1p", build("neg", p))),
    ),
]


def _arguments(function: Any, count: int, x: View) -> list[View] | None:
    """The arguments with which x is one of JAX's elementwise functions."""
    variables, pattern = template(function, count, x.node.dtype)
    found = match(pattern, x, variables) if pattern.op == x.op else None
    return None if found is None else [found[variable] for variable in variables]


def _unit(x: View, names: set[str]) -> View | None:
    for function, count, hints, restate in _UNITS:
        if hints & names and (arguments := _arguments(function, count, x)):
            return restate(*arguments)
    return None


def _square(x: View, names: set[str]) -> View | None:
    for a, b in _orders(x, "mul"):
        if a == b:
            return build("square", a)
        for factor, inner in _orders(a, "mul"):
            if inner == b and b.node.varies:
                return build("mul", factor, build("square", b))
    return None


def _share(x: View, names: set[str]) -> View | None:
    if x.op == "div":
        top, bottom = x.operands()
        for same, other in _orders(bottom, "add"):
            if _same(same, top):
                return build("share", top, other)
    return None


def _complement(x: View, names: set[str]) -> View | None:
    """1 - p and log1p(-p), where p is a probability whose complement has a form of its own."""
    if x.op == "sub" and x.operands()[0].number == 1:
        p: View | None = x.operands()[1]
    else:
        p = x.operands()[0].inside("neg") if x.op == "log1p" else None
    if p is None:
        return None
    p = _share(p, names) or _unit(p, names) or p
    if p.op not in ("logistic", "ndtr", "share"):
        return None
    operands = p.operands()
    q = build(p.op, *(operands[::-1] if p.op == "share" else [build("neg", operands[0])]))
    return build("complement", p, q) if x.op == "sub" else build("log", build("complement", p, q))


def _selection(x: View, names: set[str]) -> View | None:
    if x.op != "select_n" or len(x.node.inputs) != 3:
        return None
    condition, no, yes = x.operands()
    if no.inside("stop_gradient") == yes:
        # `vmap` shields the branches of a `cond` so.
        return build("select_n", condition, build("frozen", yes), yes)
    return build("guard", condition, yes, no) if condition.inside("is_finite") == yes else None


class _Term(NamedTuple):
    sign: int
    whole: View
    factor: View | None
    core: View


def _terms(x: View, names: set[str], sign: int = 1, depth: int = 8) -> Iterator[_Term]:
    if depth and x.op in ("add", "sub", "neg") and x.node.varies:
        signs = {"add": (1, 1), "sub": (1, -1), "neg": (-1,)}[x.op]
        for operand, own in zip(x.operands(), signs, strict=True):
            yield from _terms(operand, names, sign * own, depth - 1)
        return
    products = _orders(x, "mul")
    if "xlog1py" in names and (arguments := _arguments(special.xlog1py, 2, x)):
        products = [[arguments[0], build("log1p", arguments[1])]]
    factor, core = next(((a, b) for a, b in products if not a.node.varies), (None, x))
    yield _Term(sign, x, factor, core)


def _softplus_pair(ramp: _Term, tail: _Term) -> View | None:
    """max(x, 0) + log1p(exp(-|x|)), or min(x, 0) - log1p(exp(-|x|))."""
    inner = tail.core.inside("log1p")
    if tail.core.op == "log":
        inner = next((b for a, b in _orders(tail.core.operands()[0], "add") if a.number == 1), None)
    for op in ("exp", "neg", "abs"):
        inner = inner and inner.inside(op)
    if inner is None:
        return None
    op = "max" if ramp.sign == tail.sign else "min"
    for x, zero in _orders(ramp.core, op):
        if zero.number == 0 and (x == inner or x.inside("neg") == inner):
            if op == "max":
                return build("logaddexp", x, 0.0)
            return build("neg", build("logaddexp", build("neg", x), 0.0))
    return None


def _offset(x: View) -> tuple[View, Any, View | float]:
    """x as scale * base + offset, for a known scale and a constant offset."""
    for a, b in _orders(x, "add"):
        if a.node.varies and not b.node.varies:
            base, scale, offset = _offset(a)
            return base, scale, build("add", offset, b)
    divided = [x.operands()] if x.op == "div" else []
    for a, b in _orders(x, "mul") + divided:
        if b.number and a.node.varies:
            base, scale, offset = _offset(a)
            factor = 1 / b.number if divided else b.number
            shift = build("mul", factor, offset) if isinstance(offset, View) else 0.0
            return base, scale * factor, shift
    return x, 1.0, 0.0


def _gamma_pair(top: _Term, bottom: _Term) -> View | None:
    """lgamma(x + c) - lgamma(x), for a constant c."""
    above, below = top.core.inside("lgamma"), bottom.core.inside("lgamma")
    if above is None or below is None or top.sign == bottom.sign or not below.node.varies:
        return None
    (*line, start), (*other, end) = _offset(below), _offset(above)
    if line != other or not isinstance(end, View):
        return None
    return build("log_rising", below, build("sub", end, start))


def _pair(x: View, names: set[str], *pairs: Callable[[_Term, _Term], View | None]) -> View | None:
    """A sum in which two terms, with the same constant factor, are better taken as one."""
    terms = list(_terms(x, names)) if x.op in ("add", "sub") else []
    for j, second in enumerate(terms):
        if second.core.op not in ("log", "log1p", "lgamma"):
            continue
        for i, first in enumerate(terms):
            factors = first.factor, second.factor
            if i == j or not (_same(*factors) if all(factors) else factors[0] is factors[1]):  # type: ignore[arg-type]
                continue
            total = next(filter(None, (pair(first, second) for pair in pairs)), None)
            if total is None:
                continue
            total = build("mul", first.factor, total) if first.factor else total
            total = total if first.sign > 0 else build("neg", total)
            for k, term in enumerate(terms):
                if k not in (i, j):
                    total = build("add" if term.sign > 0 else "sub", total, term.whole)
            return total
    return None


def softplus_sum(x: View, names: set[str]) -> View | None:
    return _pair(x, names, _softplus_pair) if "abs" in names else None


def _gamma_sum(x: View, names: set[str]) -> View | None:
    return _pair(x, names, _gamma_pair) if "lgamma" in names else None


class _Shifted(NamedTuple):
    """sum(weight * exp(a - shift)), where the shift is a maximum taken over the summed axes."""

    shift: View
    logsumexp: View


def _is_maximum(x: View) -> bool:
    while x.op in ("stop_gradient", "max", "select_n"):
        operands = x.operands()
        if x.op == "select_n" and operands[0].inside("is_finite") != operands[-1]:
            return False
        rest = [operand for operand in operands[x.op == "select_n" :] if operand.number is None]
        if len(rest) != 1:
            return False
        x = rest[0]
    return x.op == "reduce_max"


def _shifted(total: View | None) -> _Shifted | None:
    total = total and (total.inside("abs") or total)
    if total is None or total.op != "reduce_sum":
        return None
    (summand,), axes = total.node.inputs, tuple(total.node.params["axes"])
    x, masks, weights = view(summand), [], []
    while x.op != "exp":
        weighted = [(a, b) for a, b in _orders(x, "mul") if a.op == "exp"]
        if weighted:
            x, weights = weighted[0][0], [weighted[0][1]]
        elif x.op == "select_n" and len(x.node.inputs) == 3 and x.operands()[1].number == 0:
            masks.append(x.operands()[0])
            x = x.operands()[2]
        else:
            return None
    exponent = x.operands()[0]
    if exponent.op != "sub":
        return None
    a, shift = exponent.operands()
    if set(axes) & set(shift.axes) or not _is_maximum(shift):
        return None
    terms = build("add", a, build("log", weights[0])) if weights else a
    for mask in masks:
        terms = build("select_n", mask, -math.inf, terms)

    def apply(array: Any) -> Any:
        return special.logsumexp(array, axes)

    whole = arrange(terms, summand.shape)
    node = make("logsumexp", apply, [whole], total.node.shape, whole.dtype, axes=axes)
    # The shift's labels number the summand's axes; the caller knows them as the total's.
    kept = [axis for axis in range(len(summand.shape)) if axis not in axes]
    labels = tuple(None if axis is None else total.axes[kept.index(axis)] for axis in shift.axes)
    return _Shifted(View(shift.node, labels), View(node, total.axes))


def _normalised(x: View, names: set[str]) -> View | None:
    """logsumexp, log_softmax and softmax, in which the shift cancels, gradient and all."""
    if "reduce_max" not in names:
        return None
    for logarithm, shift in _orders(x, "add"):
        found = _shifted(logarithm.inside("log"))
        if found and found.shift == shift:
            return found.logsumexp
    if x.op in ("sub", "div"):
        top, bottom = x.operands()
        found = _shifted(bottom.inside("log") if x.op == "sub" else bottom)
        exponent = top if x.op == "sub" else top.inside("exp")
        if found and exponent and exponent.op == "sub" and exponent.operands()[1] == found.shift:
            log_share = build("sub", exponent.operands()[0], found.logsumexp)
            return log_share if x.op == "sub" else build("exp", log_share)
    return None


_PATTERNS = (_unit, _normalised, softplus_sum, _gamma_sum, _square, _share, _complement, _selection)


def recognise(node: Node, names: set[str], patterns: Any = _PATTERNS) -> Node | None:
    x = view(node)
    if x.node is not node or node.dtype not in (np.float32, np.float64) or 0 in node.shape:
        return None
    for pattern in patterns:
        if (better := pattern(x, names)) is not None:
            return arrange(better, node.shape)
    return None
