"""Logarithms of exponentials and of probabilities, taken before those can underflow."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

from jax.scipy import special

from pdjax.bounds.patterns.algebra import share
from pdjax.bounds.patterns.building import CONVERSE, build, orders
from pdjax.bounds.patterns.units import arguments_of
from pdjax.tracing.graph import Node, View, arrange, literal, view

_DEPTH = 10
_JOINS = ("stack", "concatenate")
# These move the elements of their first operand.
_PICKS = ("slice", "dynamic_slice", "gather", "reshape", "squeeze", "rev", "tile")
_LOGIC = ("and", "or", "not", "reduce_and", "reduce_or", "broadcast_in_dim", "reshape", "squeeze")
# The comparisons `p op edge` whose answer changes when p is rounded onto the edge.
_FRAGILE: dict[float | None, Sequence[str]] = {
    0: ("gt", "le", "eq", "ne"),
    1: ("lt", "ge", "eq", "ne"),
}


class _Factors(NamedTuple):
    """exp(exponent) * rest."""

    exponent: View
    rest: View


# Shared parts are split once, or the graph would grow with the number of paths through it.
_SPLIT: WeakKeyDictionary[Node, dict[Any, _Factors | None]] = WeakKeyDictionary()


def _number(number: float, like: View) -> View:
    return View(literal(number, like.node.dtype), ())


def _plain(x: View, complement: bool = False) -> _Factors:
    x = build("sub", 1.0, x) if complement else x
    if x.number is not None and 0 < x.number < math.inf:
        return _Factors(_number(math.log(x.number), x), _number(1, x))
    return _Factors(_number(0, x), x)


def _combine(op: str, a: View, b: View) -> View:
    neutral = op in ("mul", "div")
    if b.number == neutral:
        return a
    return b if a.number == neutral and op in ("add", "mul") else build(op, a, b)


def _log_sigmoid(u: View, complement: bool) -> _Factors:
    exponent = build("neg", build("logaddexp", u if complement else build("neg", u), 0.0))
    return _Factors(exponent, _number(1, u))


def _each(parts: Sequence[View], complement: bool, depth: int) -> list[_Factors]:
    """The factors of all the parts, or nothing if none holds an exponential."""
    found = [_factors(part, complement, depth - 1) for part in parts]
    if not any(found):
        return []
    return [f or _plain(part, complement) for f, part in zip(found, parts, strict=True)]


def _moved(x: View, complement: bool, depth: int) -> _Factors | None:
    node = x.node
    count = len(node.inputs) if x.op in _JOINS else 1
    parts = _each([view(part) for part in node.inputs[:count]], complement, depth)

    def move(views: Sequence[View]) -> View:
        laid = [arrange(v, part.shape) for v, part in zip(views, node.inputs, strict=False)]
        return view(replace(node, inputs=(*laid, *node.inputs[count:])), x.axes)

    fill = node.params.get("fill_value")
    if not parts or not (fill is None or math.isnan(fill)):
        return None
    exponents, rests = zip(*parts, strict=True)
    return _Factors(move(exponents), rests[0] if all(r.number == 1 for r in rests) else move(rests))


def _factors(x: View, complement: bool = False, depth: int = _DEPTH) -> _Factors | None:
    """The factors of x, or of 1 - x, if it holds an exponential or a logistic probability."""
    if not (depth and x.node.varies):
        return None
    known, case = _SPLIT.setdefault(x.node, {}), (x.axes, complement, depth)
    if case not in known:
        known[case] = _split(x, complement, depth)
    return known[case]


def _split(x: View, complement: bool, depth: int) -> _Factors | None:
    if x.op in (*_JOINS, *_PICKS):
        return _moved(x, complement, depth)
    if x.op == "logistic":
        return _log_sigmoid(x.operands()[0], complement)
    if x.op == "exp" and not complement:
        (u,) = x.operands()
        # A softmax is recognised only whole, with the maximum that it subtracts.
        shifted = u.op == "sub" and u.operands()[1].op in ("stop_gradient", "max", "reduce_max")
        return None if shifted else _Factors(u, _number(1, u))
    if x.op == "select_n":
        test, *cases = x.operands()
        if not (parts := _each(cases, complement, depth)):
            return None
        exponents, rests = zip(*parts, strict=True)
        rest = rests[0] if all(r.number == 1 for r in rests) else build(x.op, test, *rests)
        return _Factors(build(x.op, test, *exponents), rest)
    if x.op not in ("add", "sub", "mul", "div"):
        return None
    left, right = x.operands()
    for a, b in orders(x, x.op)[: 2 if x.op in ("add", "mul") else 1]:
        if b.number == (x.op in ("mul", "div")):
            return _factors(a, complement, depth - 1)
    if x.op == "sub" and left.number == 1:
        return _factors(right, not complement, depth - 1)
    if ratio := share(x, set()):
        parts = _each(ratio.operands(), False, depth)
        if not parts or any(part.rest.number != 1 for part in parts):
            return None
        return _log_sigmoid(build("sub", parts[0].exponent, parts[1].exponent), complement)
    if complement or x.op in ("add", "sub") or not (parts := _each([left, right], False, depth)):
        return None
    (u, a), (w, b) = parts
    if 1 not in (a.number, b.number) and u.node.varies and w.node.varies:
        return None  # Without their exponentials, the rests might overflow.
    return _Factors(_combine("add" if x.op == "mul" else "sub", u, w), _combine(x.op, a, b))


def _guards(nodes: Sequence[Node]) -> set[Node]:
    """The tests that decide the support, among nodes in the order of their evaluation."""
    tests = set()
    for node in reversed(nodes):
        cases = map(view, node.inputs[1:] if node.op == "select_n" else ())
        # NumPyro's Beta answers at its edges with a value whose gradient is stopped.
        if any(case.number == -math.inf or case.op == "stop_gradient" for case in cases):
            tests.add(node.inputs[0])
        elif node in tests and node.op in _LOGIC:
            tests.update(node.inputs)
    return tests


def exact_tests(nodes: Sequence[Node]) -> dict[Node, Node]:
    """The tests of a support, made on logarithms so that no underflow is taken for an edge."""
    guards, exact = _guards(nodes), {}
    for test in (node for node in nodes if node.op in CONVERSE):
        left, right = view(test).operands()
        for op, p, edge in ((test.op, left, right), (CONVERSE[test.op], right, left)):
            room = _factors(p, edge.number == 1) if op in _FRAGILE.get(edge.number, ()) else None
            if room and test not in guards:
                # It may choose a stand-in, as where(p > 0, p, 1) does, that only a guard hides.
                return {}
            if room and room.rest.number == 1:
                sides = room.exponent, _number(-math.inf, p)
                order = 1 if (p is left) == (edge.number == 0) else -1
                exact[test] = arrange(build(test.op, *sides[::order], like=test), test.shape)
    return exact


def _argument(y: View, plus_one: bool) -> _Factors | None:
    if not plus_one:
        return _factors(y)
    p = y.inside("neg")
    return p and _factors(p, complement=True)


def logarithm(x: View, names: set[str]) -> View | None:
    """log(p) or log1p(-p)."""
    parts = _argument(x.operands()[0], x.op == "log1p") if x.op in ("log", "log1p") else None
    return parts and _combine("add", parts.exponent, build("log", parts.rest))


def weighted_logarithm(x: View, names: set[str]) -> View | None:
    """xlogy(c, p) or xlog1py(c, -p)."""
    for name in ("xlogy", "xlog1py"):
        function = getattr(special, name)
        found = arguments_of(function, 2, x) if name in names else None
        if found and (parts := _argument(found[1], function is special.xlog1py)):
            factor, (exponent, rest) = found[0], parts
            total = build("mul" if factor.number else "weighted", factor, exponent)
            return total if rest.number == 1 else build("add", total, build("xlogy", factor, rest))
    return None
