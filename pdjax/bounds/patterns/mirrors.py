"""log(sign * (F(sign * b) - F(sign * a))), which is how NumPyro normalises a truncated law.

The sign switches only so that the difference is taken in the tail that keeps its digits. If F is
symmetric then both cases are one function, which is proved by expanding them as polynomials.
"""

import math
from collections import Counter
from fractions import Fraction
from functools import cache
from typing import Any

from pdjax.bounds.patterns.building import CONVERSE, build, orders, same
from pdjax.bounds.patterns.units import unit
from pdjax.tracing.graph import View

# A coefficient for each product of atoms. A product is a frozenset of (atom, power).
Polynomial = dict[frozenset[Any], Fraction]

_DEPTH, _MOST_TERMS = 14, 256
# Each of these is this constant plus an odd function.
_ODD = {"ndtr": 0.5, "logistic": 0.5, "atan": 0, "erf": 0, "tanh": 0, "sign": 0}
_OPENED = (*_ODD, "add", "sub", "neg", "mul", "div", "abs", "exp", "expm1")


def _constant(number: Any) -> Polynomial:
    return {frozenset(): Fraction(number)} if number else {}


def _atom(*name: Any) -> Polynomial:
    return {frozenset([(name, 1)]): Fraction(1)}


def _sum(*parts: Polynomial) -> Polynomial:
    terms = Counter[Any]()
    for part in parts:
        terms.update(part)
    return {term: Fraction(factor) for term, factor in terms.items() if factor}


def _product(p: Polynomial, q: Polynomial) -> Polynomial:
    def both(s: Any, t: Any) -> frozenset[Any]:
        return frozenset((Counter(dict(s)) + Counter(dict(t))).items())

    return _sum(*({both(s, t): p[s] * q[t]} for s in p for t in q))


def _negative(p: Polynomial) -> Polynomial:
    return _product(_constant(-1), p)


def _call(op: str, p: Polynomial) -> Polynomial:
    return _atom(op, frozenset(p.items()))


def _odd(op: str, p: Polynomial) -> Polynomial:
    """Twice an odd function of p, spelled so that -p gives its negative."""
    return _sum(_call(op, p), _negative(_call(op, _negative(p))))


def _expand(op: str, p: Polynomial, q: Polynomial) -> Polynomial:
    if op in _ODD:
        return _sum(_constant(_ODD[op]), _product(_constant(0.5), _odd(op, p)))
    if op in ("add", "sub"):
        return _sum(p, q if op == "add" else _negative(q))
    if op in ("mul", "div"):
        return _product(p, q if op == "mul" else _call("reciprocal", q))
    if op == "abs":
        return _sum(_call("ramp", p), _call("ramp", _negative(p)))
    return _negative(p) if op == "neg" else _call(op, p)


def _same_test(a: View, b: View) -> bool:
    if a.op not in (b.op, CONVERSE[b.op]):
        return False
    return all(map(same, a.operands(), b.operands()[:: 1 if a.op == b.op else -1]))


def _case(x: View, test: View, truth: bool, names: set[str]) -> tuple[View, Polynomial]:
    """What x is where `test` has this truth, as an expression and as a polynomial."""

    @cache
    def settle(x: View, depth: int) -> tuple[View, Polynomial]:
        if x.number is not None and math.isfinite(x.number):
            return x, _constant(x.number)
        if not (depth and x.node.varies):
            return x, _atom(x)
        if x.op == "select_n" and _same_test(x.operands()[0], test):
            return settle(x.operands()[1 + truth], depth - 1)
        core = unit(x, names) or x
        operands = core.operands() if core.op in _OPENED else []
        parts = [settle(y, depth - 1) for y in operands]
        if [y for y, _ in parts] == operands or math.prod(len(p) for _, p in parts) > _MOST_TERMS:
            return x, _atom(x)
        settled = build(core.op, *(y for y, _ in parts), like=core.node)
        if core.op == "atan" and operands[0].op == "exp":
            # atan(exp(u)) is π/4 plus an odd function of u.
            _, exponent = settle(operands[0].operands()[0], depth - 1)
            return settled, _sum(_atom("π/4"), _odd("gudermannian", exponent))
        return settled, _expand(core.op, parts[0][1], parts[-1][1])

    return settle(x, _DEPTH)


def mirrored(x: View, names: set[str]) -> View | None:
    inner = x.inside("log")
    if inner is None:
        return None
    for sign, _ in orders(inner, "mul"):
        if sign.op != "select_n" or not sign.node.varies:
            continue
        test, *signs = sign.operands()
        if test.op not in CONVERSE or {y.number for y in signs} != {-1, 1}:
            continue
        (no, p), (yes, q) = (_case(inner, test, truth, names) for truth in (False, True))
        if p == q:
            return build("seamless", test, build("log", no), build("log", yes))
    return None
