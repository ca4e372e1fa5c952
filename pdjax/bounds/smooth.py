"""Rules for arithmetic and for smooth elementwise functions.

Scales are usually exponentials, and probabilities logistic. Taking their logarithms or
reciprocals by the chain rule would lose a factor that grows exponentially with the radius, so
such values carry their own logarithm, and these rules use it.
"""

import math
import operator
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from pdjax.bounds import tables, values
from pdjax.bounds.mixtures import logaddexp
from pdjax.bounds.registry import ELEMENTWISE, EXPANSIONS, register_rule, rule
from pdjax.bounds.values import Bound, compose, lift, negate, scale, spoil, with_logarithm
from pdjax.tracing.graph import Node

for _name, _table in tables.TABLES.items():
    register_rule(_name, _table)


def _number(number: float, like: Bound) -> Bound:
    return lift(np.asarray(number, like.lower.dtype))


def _representable(u: Bound) -> Any:
    """Whether `u` neither overflows nor vanishes when it is really evaluated."""
    return (u.flat.lower > 0) & (u.flat.upper < np.inf)


def _relative(u: Bound, unit: Any, f1: Any, f2: Any, f3: Any) -> dict[str, Any]:
    """The chain rule in multiples of `unit`, since unit^-3 alone may overflow or vanish."""
    return values.chain(replace(u, **u.sizes(lambda size: size / unit)), f1, f2, f3)


def add(u: Bound, w: Bound) -> Bound:
    total, left, right = values.add(u, w), u.logarithm, w.logarithm
    if left and right and u.positive and w.positive:
        return with_logarithm(total, lambda: logaddexp(left(), right()))
    return total


def _quotient_or_product(result: Bound, u: Bound, w: Bound, combine: Any) -> Bound:
    left, right = u.logarithm, w.logarithm
    if left and right:
        return with_logarithm(result, lambda: combine(left(), right()), u.positive and w.positive)
    return result


def multiply(u: Bound, w: Bound) -> Bound:
    return _quotient_or_product(values.multiply(u, w), u, w, values.add)


def _can_divide_by(u: Bound) -> Any:
    """Autodiff squares a divisor, and the gradient is wrong if that overflows or vanishes."""
    near, far = tables.distances(u.flat.lower, u.flat.upper)
    limit = math.sqrt(jnp.finfo(near.dtype).tiny)
    return (near > limit) & (far < 1 / limit)


def divide(u: Bound, w: Bound) -> Bound:
    if w.constant:
        result = scale(u, w.lower, operator.truediv)
    else:
        result = values.multiply(u, spoil(power(w, -1), _can_divide_by(w)))
    return _quotient_or_product(result, u, w, values.subtract)


def exp(u: Bound) -> Bound:
    return with_logarithm(compose(tables.exp, u), lambda: u)


def log(u: Bound) -> Bound:
    if u.constant:
        return lift(jnp.log(u.lower))
    if u.logarithm:
        # The value is rounded before its logarithm is taken, which near 1 may give exactly 0.
        known, slack = u.logarithm(), 4 * float(jnp.finfo(u.lower.dtype).eps)
        known = replace(known, lower=known.lower - slack, upper=known.upper + slack)
        return spoil(known, _representable(u))
    u = u.flat
    ends = tables.pad(jnp.log(u.lower), jnp.log(u.upper))
    return Bound(*ends, **_relative(u, jnp.maximum(u.lower, 0), 1.0, 1.0, 2.0))


def log1p(u: Bound) -> Bound:
    if u.constant:
        return lift(jnp.log1p(u.lower))
    if u.logarithm and u.positive:
        return spoil(
            logaddexp(u.logarithm(), _number(0, u)), (u.flat.lower >= 0) & (u.flat.upper < np.inf)
        )
    u = u.flat
    ends = tables.pad(jnp.log1p(u.lower), jnp.log1p(u.upper))
    return Bound(*ends, **_relative(u, jnp.maximum(1 + u.lower, 0), 1.0, 1.0, 2.0))


def power(u: Bound, exponent: float) -> Bound:
    """u^exponent, for an exponent that is known before anything runs."""
    if exponent in (0, 1):
        return u if exponent else _number(1, u)
    whole, logarithm = float(exponent).is_integer(), u.logarithm
    if exponent > 1:
        integer = partial(tables.integer_power, int(exponent)) if whole else None
        result = compose(integer or partial(tables.real_power, exponent), u)
    else:
        result = _falling_power(u.flat, int(exponent) if whole else exponent)
    if logarithm is None:
        return result
    return with_logarithm(result, lambda: scale(logarithm(), exponent), u.positive)


def _falling_power(u: Bound, exponent: float) -> Bound:
    """A power below 1, all of whose derivatives are largest nearest to zero."""
    near = tables.distances(u.lower, u.upper)[0]
    a, b = (jnp.sqrt(x) if exponent == 0.5 else x**exponent for x in (u.lower, u.upper))
    lower, upper = values.pad(jnp.minimum(a, b), jnp.maximum(a, b))
    if exponent < 0:
        lower = jnp.where(near > 0, lower, np.nan) + 0 * (u.upper - u.lower)
    if u.logarithm:
        top = jnp.where(near > 0, jnp.maximum(-lower, upper), np.nan)
        sizes = values.chain(scale(u.logarithm().flat, exponent), top, top, top)
    else:
        f1 = abs(exponent) * jnp.where(u.lower >= 0, a, abs(b))
        f2 = (1 - exponent) * f1
        sizes = _relative(u, near, f1, f2, (2 - exponent) * f2)
    return Bound(lower, upper, **sizes)


@rule(ELEMENTWISE, "pow")
def _pow(node: Node, base: Bound, exponent: Bound) -> Bound:
    number = node.inputs[1].number
    if number is not None and math.isfinite(number):
        return power(base, number)
    if exponent.constant:
        return compose(partial(tables.real_power, exponent.lower.astype(node.dtype)), base)
    return exp(values.multiply(exponent, log(base)))


@rule(ELEMENTWISE, "cbrt")
def _cbrt(node: Node, u: Bound) -> Bound:
    u = u.flat
    near = tables.distances(u.lower, u.upper)[0]
    root = jnp.cbrt(near)
    ends = tables.pad(jnp.cbrt(u.lower), jnp.cbrt(u.upper))
    return Bound(*ends, **_relative(u, near, root / 3, root * (2 / 9), root * (10 / 27)))


def logistic(u: Bound) -> Bound:
    result = compose(tables.logistic, u)
    return with_logarithm(result, lambda: negate(logaddexp(negate(u), _number(0, u))))


def ndtr(u: Bound) -> Bound:
    return with_logarithm(compose(tables.ndtr, u), lambda: compose(tables.log_ndtr, u))


@rule(ELEMENTWISE, "share")
def _share(node: Node, u: Bound, w: Bound) -> Bound:
    """u / (u + w)."""
    total = add(u, w)
    if u.logarithm and w.logarithm and u.positive and w.positive:
        return spoil(logistic(values.subtract(u.logarithm(), w.logarithm())), _can_divide_by(total))
    return divide(u, total)


@rule(ELEMENTWISE, "complement")
def _complement(node: Node, p: Bound, q: Bound) -> Bound:
    """1 - p, which is q but for the subtraction's rounding: it may be 0 where q is not."""
    p = p.flat
    return replace(q.flat, lower=1 - p.upper, upper=1 - p.lower)


@rule(ELEMENTWISE, "log_rising")
def _log_rising(node: Node, u: Bound, shift: Bound) -> Bound:
    return compose(partial(tables.log_rising, shift.lower), u)


def _plain(function: Any) -> Any:
    return lambda node, *operands: function(*operands)


ELEMENTWISE.update(
    {f.__name__: _plain(f) for f in (add, exp, log, log1p, logistic, ndtr, logaddexp)},
    add_any=_plain(add),
    sub=_plain(values.subtract),
    neg=_plain(negate),
    mul=_plain(multiply),
    div=_plain(divide),
    square=lambda node, u: power(u, 2),
    sqrt=lambda node, u: power(u, 0.5),
    rsqrt=lambda node, u: power(u, -0.5),
    integer_pow=lambda node, u: power(u, node.params["y"]),
)
EXPANSIONS.update(
    exp2=lambda node, x: jnp.exp(math.log(2) * x),
    log2=lambda node, x: jnp.log(x) / math.log(2),
    one_minus_square=lambda node, x: 1 - lax.square(x),
    polynomial=lambda node, x, *terms: reduce(lambda total, c: total * x + c, terms[::-1]) + 0 * x,
    fma=lambda node, x, y, z: x * y + z,
    fmuladd=lambda node, x, y, z: x * y + z,
)
