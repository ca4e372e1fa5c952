"""Rules for kinks, comparisons, selections and changes of type."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from pdjax.bounds import tables, values
from pdjax.bounds.registry import ELEMENTWISE, EXPANSIONS, RULES, Uncertifiable, rule
from pdjax.bounds.values import (
    Bound,
    doubt,
    either,
    negate,
    plus,
    steps,
    subtract,
    where,
    with_logarithm,
)
from pdjax.tracing.graph import Node, is_float


@rule(ELEMENTWISE, "abs")
def _abs(node: Node, u: Bound) -> Bound:
    u = u.flat
    lower, upper = tables.distances(u.lower, u.upper)
    kink = plus(u.kink, where(lower > 0, None, values.times(2, u.first)))
    return replace(u, lower=plus(lower, doubt(u)), upper=upper, kink=kink, positive=True)


def _larger(u: Bound, w: Bound) -> Bound:
    lead = subtract(u, w).flat
    # A tie counts as a kink: autodiff shares the gradient out there.
    result = either(u, w, lead.lower > 0, lead.upper < 0, continuous=True)
    u, w = u.flat, w.flat
    lower = plus(jnp.maximum(u.lower, w.lower), doubt(u), doubt(w))
    return replace(result, lower=lower, upper=jnp.maximum(u.upper, w.upper))


@rule(ELEMENTWISE, "max", "min")
def _max_or_min(node: Node, u: Bound, w: Bound) -> Bound:
    result = _larger(u, w) if node.op == "max" else negate(_larger(negate(u), negate(w)))
    left, right = u.logarithm, w.logarithm
    if left and right and u.positive and w.positive:
        return with_logarithm(result, lambda: _max_or_min(node, left(), right()))
    return result


@rule(RULES, "reduce_max", "reduce_min")
def _extreme(node: Node, u: Bound) -> Bound:
    axes = tuple(node.params["axes"])
    u = (u if node.op == "reduce_max" else negate(u)).flat
    lower = values.largest(u.lower, axes, keepdims=True)
    rival = ~(u.upper < lower)
    sizes = u.sizes(lambda size: values.largest(jnp.where(rival, size, 0), axes))
    swing = where(jnp.sum(rival, axes) > 1, values.times(2, sizes.get("first")), None)
    sizes["kink"] = plus(sizes.get("kink"), swing)
    result = Bound(lax.squeeze(lower, axes), values.largest(u.upper, axes), **sizes)
    return result if node.op == "reduce_max" else negate(result)


@rule(RULES, "argmax", "argmin")
def _place_of_extreme(node: Node, u: Bound) -> Bound:
    """`jnp.select` finds its first true condition so. The first of equal elements wins."""
    (axis,) = node.params["axes"]
    u = (u if node.op == "argmax" else negate(u)).flat
    places = lax.broadcasted_iota(jnp.result_type(float), u.lower.shape, axis)
    floor = values.largest(u.lower, axis, keepdims=True)
    leader = jnp.argmax(u.lower, axis, keepdims=True)
    beaten = jnp.where(places <= leader, u.upper < floor, u.upper <= floor) & _is_number(u)
    return steps(
        jnp.min(jnp.where(beaten, np.inf, places), axis),
        jnp.max(jnp.where(beaten, 0, places), axis),
    )


def _truth(surely: Any, never: Any) -> Bound:
    dtype = jnp.result_type(float)
    return steps(surely.astype(dtype), (~never).astype(dtype))


def _is_number(u: Bound) -> Any:
    return (u.lower <= u.upper) & ((u.lower > -np.inf) | (u.upper < np.inf))


@rule(ELEMENTWISE, "lt", "le", "gt", "ge", "eq", "ne")
def _compare(node: Node, u: Bound, w: Bound) -> Bound:
    if node.inputs[0] is node.inputs[1] and node.op in ("eq", "ne"):
        equal = _is_number(u.flat)
        answers = equal, jnp.zeros_like(equal)
        return _truth(*(answers if node.op == "eq" else answers[::-1]))
    if u.slope is not None and w.slope is not None:
        u, w = subtract(u, w), values.lift(np.zeros((), u.lower.dtype))
    u, w = (w.flat, u.flat) if node.op in ("gt", "ge") else (u.flat, w.flat)
    if node.op in ("lt", "gt"):
        surely, never = u.upper < w.lower, u.lower >= w.upper
    elif node.op in ("le", "ge"):
        surely, never = u.upper <= w.lower, u.lower > w.upper
    else:
        surely = (u.upper <= w.lower) & (u.lower >= w.upper)
        never = (u.upper < w.lower) | (u.lower > w.upper)
    for operand in (u, w):
        if not operand.exact:
            number = operand.lower <= operand.upper
            surely, never = surely & number, never & number
    return _truth(never, surely) if node.op == "ne" else _truth(surely, never)


@rule(ELEMENTWISE, "is_finite")
def _is_finite(node: Node, u: Bound) -> Bound:
    u = u.flat
    infinite = (u.lower == u.upper) & ~lax.is_finite(u.lower)
    return _truth(lax.is_finite(u.lower) & lax.is_finite(u.upper), infinite)


@rule(ELEMENTWISE, "and", "or", "not", "xor")
def _logic(node: Node, *operands: Bound) -> Bound:
    if node.dtype != np.bool_:
        raise Uncertifiable(node.op, "acts on the bits of an integer")
    u, w = operands[0], operands[-1]
    if node.op == "not":
        return Bound(1 - u.upper, 1 - u.lower, gap=u.gap)
    if node.op == "xor":
        return steps(*tables.distances(u.lower - w.upper, u.upper - w.lower))
    combine = jnp.minimum if node.op == "and" else jnp.maximum
    return steps(combine(u.lower, w.lower), combine(u.upper, w.upper))


@rule(RULES, "reduce_and", "reduce_or")
def _all_or_any(node: Node, u: Bound) -> Bound:
    if node.dtype != np.bool_:
        raise Uncertifiable(node.op, "acts on the bits of an integer")
    return _truth(node.apply(u.lower > 0), ~node.apply(u.upper > 0))


@rule(ELEMENTWISE, "sign", "floor", "ceil", "round")
def _staircase(node: Node, u: Bound) -> Bound:
    u = u.flat
    return steps(plus(node.apply(u.lower), doubt(u)), node.apply(u.upper))


@rule(ELEMENTWISE, "frozen")
def _frozen(node: Node, u: Bound) -> Bound:
    """A value whose gradient is stopped, which to the sampler is a value that jumps."""
    return steps(u.flat.lower, u.flat.upper)


@rule(ELEMENTWISE, "unknown")
def _unknown(node: Node, u: Bound) -> Bound:
    return values.lift(np.asarray(np.nan, node.dtype))


def choose(condition: Any, yes: Bound, no: Bound) -> Bound:
    """A selection by a constant, which is linear."""
    lower = jnp.where(condition, yes.lower, no.lower)
    upper = lower if yes.exact and no.exact else jnp.where(condition, yes.upper, no.upper)
    slopes = (values.raise_rank(u.slope, lower.ndim) for u in (yes, no))
    return Bound(
        lower,
        upper,
        **{name: where(condition, getattr(yes, name), getattr(no, name)) for name in values.SIZES},
        slope=where(condition, *slopes),
        radius=no.radius if yes.slope is None else yes.radius,
    )


@rule(ELEMENTWISE, "select_n")
def _select(node: Node, index: Bound, *cases: Bound) -> Bound:
    index, result = index.flat, cases[0]
    for number, case in enumerate(cases[1:], 1):
        if index.constant:
            result = choose(index.lower >= number, case, result)
        else:
            result = either(case, result, index.lower >= number, index.upper < number, False)
    logarithms = [case.logarithm for case in cases if case.logarithm]
    if len(logarithms) < len(cases):
        return result
    positive = all(case.positive for case in cases)
    return with_logarithm(
        result, lambda: _select(node, index, *(f() for f in logarithms)), positive
    )


@rule(ELEMENTWISE, "splice")
def _splice(node: Node, condition: Bound, no: Bound, yes: Bound, *seam: Bound) -> Bound:
    """A selection that is a mere kink if its cases meet where it switches.

    `seam` holds the two sides of the comparison, then the two cases at each point of switching.
    """
    result = _select(node, condition, no, yes)
    meet: Any = True
    for u in (no, yes, *seam[:2]):
        meet &= lax.is_finite(u.flat.size) & (u.gap is None or u.gap == 0)
    for u, w in zip(seam[2::2], seam[3::2], strict=True):
        rounding = (
            8 * float(jnp.finfo(node.dtype).eps) * tables.distances(u.flat.lower, u.flat.upper)[0]
        )
        meet &= subtract(u, w).flat.size <= rounding
    return replace(result, gap=where(meet, None, result.gap))


@rule(ELEMENTWISE, "seamless")
def _seamless(node: Node, condition: Bound, no: Bound, yes: Bound) -> Bound:
    """A selection between two spellings of one function, so the bounds of either hold for it."""
    both, no, yes = _select(node, condition, no, yes), no.flat, yes.flat
    return replace(choose(condition.lower > 0, yes, no), lower=both.lower, upper=both.upper)


@rule(ELEMENTWISE, "guard")
def _guard(node: Node, finite: Bound, u: Bound, otherwise: Bound) -> Bound:
    """where(isfinite(u), u, otherwise), which keeps u's slope by giving up if u may overflow."""
    return values.spoil(choose(finite.lower > 0, u, otherwise), finite.lower == finite.upper)


@rule(ELEMENTWISE, "convert_element_type")
def _convert(node: Node, u: Bound) -> Bound:
    source, target = node.inputs[0].dtype, node.dtype
    if target in (np.float32, np.float64):

        def cast(x: Any) -> Any:
            return x.astype(target)

        slope = None if u.slope is None else cast(u.slope)
        return Bound(**u.ends(cast), **u.sizes(cast), slope=slope, radius=u.radius)
    u, dtype = u.flat, jnp.result_type(float)
    if target == np.bool_:
        return _truth((u.lower > 0) | (u.upper < 0), (u.lower == 0) & (u.upper == 0))
    if not jnp.issubdtype(target, jnp.integer):
        raise Uncertifiable(f"conversion to {target}")
    if source == np.bool_:
        return u
    ends = (jnp.trunc(u.lower), jnp.trunc(u.upper)) if is_float(source) else (u.lower, u.upper)
    return steps(ends[0].astype(dtype), ends[1].astype(dtype))


@rule(EXPANSIONS, "clamp")
def _clamp(node: Node, least: Any, x: Any, greatest: Any) -> Any:
    return jnp.minimum(jnp.maximum(x, least), greatest)
