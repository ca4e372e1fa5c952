"""Sums in which two terms are smoother, or far smaller, together than apart."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from jax.scipy import special

from pdjax.bounds.patterns.building import build, orders, same
from pdjax.bounds.patterns.units import arguments_of
from pdjax.tracing.graph import View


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
    products = orders(x, "mul")
    if "xlog1py" in names and (arguments := arguments_of(special.xlog1py, 2, x)):
        products = [[arguments[0], build("log1p", arguments[1])]]
    factor, core = next(((a, b) for a, b in products if not a.node.varies), (None, x))
    yield _Term(sign, x, factor, core)


def _softplus_pair(ramp: _Term, tail: _Term) -> View | None:
    """max(x, 0) + log1p(exp(-|x|)), or min(x, 0) - log1p(exp(-|x|))."""
    inner = tail.core.inside("log1p")
    if tail.core.op == "log":
        inner = next((b for a, b in orders(tail.core.operands()[0], "add") if a.number == 1), None)
    for op in ("exp", "neg", "abs"):
        inner = inner and inner.inside(op)
    if inner is None:
        return None
    op = "max" if ramp.sign == tail.sign else "min"
    for x, zero in orders(ramp.core, op):
        if zero.number == 0 and (x == inner or x.inside("neg") == inner):
            if op == "max":
                return build("logaddexp", x, 0.0)
            return build("neg", build("logaddexp", build("neg", x), 0.0))
    return None


def _offset(x: View) -> tuple[View, Any, View | float]:
    """x as scale * base + offset, for a known scale and a constant offset."""
    for a, b in orders(x, "add"):
        if a.node.varies and not b.node.varies:
            base, scale, offset = _offset(a)
            return base, scale, build("add", offset, b)
    divided = [x.operands()] if x.op == "div" else []
    for a, b in orders(x, "mul") + divided:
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


def _pair(x: View, names: set[str], pair: Callable[[_Term, _Term], View | None]) -> View | None:
    """A sum in which two terms, with the same constant factor, are better taken as one."""
    terms = list(_terms(x, names)) if x.op in ("add", "sub") else []
    for j, second in enumerate(terms):
        if second.core.op not in ("log", "log1p", "lgamma"):
            continue
        for i, first in enumerate(terms):
            a, b = first.factor, second.factor
            if i == j or not (same(a, b) if a and b else a is b):
                continue
            total = pair(first, second)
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


def gamma_sum(x: View, names: set[str]) -> View | None:
    return _pair(x, names, _gamma_pair) if "lgamma" in names else None
