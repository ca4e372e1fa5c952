"""The logarithm of a sum of exponentials.

With E, Var and Cov taken under the softmax weights, f = log sum exp(a) has, along any direction,

    f' = E a',   f'' = E a'' + Var a',   f''' = E a''' + 3 Cov(a', a'') + E (a' - E a')^3.
"""

import math
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import lax

from pdjax.bounds import tables, values
from pdjax.bounds.values import SIZES, Bound, chain, plus, subtract, times


def logaddexp(u: Bound, w: Bound) -> Bound:
    difference = subtract(u, w).flat
    u, w = u.flat, w.flat
    shares = lax.logistic(difference.upper), lax.logistic(-difference.lower)

    def mean(a: Any, b: Any) -> Any:
        if a is None or b is None:
            return plus(times(shares[0], a), times(shares[1], b))
        return jnp.minimum(jnp.maximum(a, b), shares[0] * a + shares[1] * b)

    f2, f3, _ = tables.logistic_slopes(difference.lower, difference.upper)
    spread = chain(difference, None, f2, f3)
    sizes = {name: plus(mean(getattr(u, name), getattr(w, name)), spread[name]) for name in SIZES}
    ends = tables.pad(jnp.logaddexp(u.lower, w.lower), jnp.logaddexp(u.upper, w.upper))
    return Bound(*ends, **sizes)


def logsumexp(a: Bound, axes: tuple[int, ...]) -> Bound:
    def total(x: Any) -> Any:
        return jnp.sum(x, axes, keepdims=True)

    def largest(x: Any) -> Any:
        return values.largest(x, axes, keepdims=True)

    def value(x: Any) -> Any:
        top = largest(x)
        return top + jnp.log(total(jnp.exp(x - top)))

    # A slope that all terms share passes straight through, and should not count as spread.
    shared, radius = None, a.radius
    if a.slope is not None:
        weights = jnp.exp(a.lower - value(a.lower))
        shared = jnp.sum(weights * a.slope, [axis + 1 for axis in axes], keepdims=True)
        a = replace(a, slope=a.slope - shared).flat
    lower, upper = tables.pad(value(a.lower), value(a.upper))
    share = jnp.minimum(jnp.exp(a.upper - lower), 1)
    others = total(share) * (1 + 4 * float(jnp.finfo(share.dtype).eps)) - share
    mixing = jnp.minimum(jnp.minimum(share, others), 0.25)

    def mean(x: Any) -> Any:
        return jnp.minimum(largest(x), total(share * x))

    def deviation(x: Any) -> Any:
        # Var x <= 2 sum p (1 - p) x^2, which vanishes when one term dominates.
        if x is None:
            return None
        return jnp.sqrt(jnp.minimum(mean(x * x), 2 * total(mixing * x * x)))

    sizes = a.sizes(mean)
    if a.first is not None:
        spread, steepest = deviation(a.first), largest(a.first)
        skew = steepest * jnp.minimum(2 * spread**2, 4 / math.sqrt(27) * steepest**2)
        sizes["second"] = plus(sizes.get("second"), spread**2)
        sizes["third"] = plus(sizes.get("third"), times(deviation(a.second), spread, 3), skew)
        sizes["kink"] = plus(sizes.get("kink"), times(deviation(a.gap), spread))
    whole = Bound(lower, upper, **sizes)
    return Bound(
        **whole.ends(lambda x: lax.squeeze(x, axes)),
        **whole.sizes(lambda x: lax.squeeze(x, axes)),
        slope=None if shared is None else lax.squeeze(shared, [axis + 1 for axis in axes]),
        radius=radius,
    )
