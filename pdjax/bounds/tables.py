"""Functions of one variable, on an interval.

Each table takes the interval's ends. It returns the function's least and greatest value there,
then the suprema of its first three derivatives' absolute values. NaN means unknown.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from pdjax.bounds import values

Table = Callable[[Any, Any], tuple[Any, ...]]

# XLA's special functions are good to a few units in the last place, but not monotone.
pad = partial(values.pad, ulps=16)


def distances(lower: Any, upper: Any) -> tuple[Any, Any]:
    """The least and greatest absolute value."""
    return jnp.maximum(jnp.maximum(lower, -upper), 0), jnp.maximum(-lower, upper)


def clip(x: Any, lower: Any, upper: Any) -> Any:
    return jnp.minimum(jnp.maximum(x, lower), upper)


def _within(ends: tuple[Any, Any], least: float, greatest: float) -> tuple[Any, Any]:
    return jnp.maximum(ends[0], least), jnp.minimum(ends[1], greatest)


def exp(lower: Any, upper: Any) -> tuple[Any, ...]:
    low, high = pad(jnp.exp(lower), jnp.exp(upper))
    return low, high, high, high, high


def expm1(lower: Any, upper: Any) -> tuple[Any, ...]:
    high = jnp.exp(upper)
    return *_within(pad(jnp.expm1(lower), jnp.expm1(upper)), -1, np.inf), high, high, high


def log1mexp(lower: Any, upper: Any) -> tuple[Any, ...]:
    """log(1 - exp(-x)), for x > 0."""
    lower = _positive(lower)
    first = jnp.exp(-lower) / -jnp.expm1(-lower)
    second = first * (1 + first)
    ends = _pad_near_zero(jnp.log(-jnp.expm1(-lower)), jnp.log(-jnp.expm1(-upper)))
    return *ends, first, second, second * (1 + 2 * first)


def integer_power(power: int, lower: Any, upper: Any) -> tuple[Any, ...]:
    near, far = distances(lower, upper)
    ends = (lower**power, upper**power) if power % 2 else (near**power, far**power)
    sizes = [math.perm(power, k) * far ** (power - k) for k in range(1, min(power, 4))]
    return *ends, *(*sizes, float(math.factorial(min(power, 3))), None)[:3]


def real_power(power: Any, lower: Any, upper: Any) -> tuple[Any, ...]:
    near, far = distances(lower, upper)
    a, b = lower**power, upper**power
    middle = clip(0, lower, upper) ** power
    ends = pad(jnp.minimum(jnp.minimum(a, b), middle), jnp.maximum(jnp.maximum(a, b), middle))
    sizes, factor = [], 1
    for k in (1, 2, 3):
        factor = factor * abs(power - (k - 1))
        peak = jnp.where(power >= k, far, near) ** (power - k) + jnp.finfo(a.dtype).tiny
        sizes.append(jnp.where(factor == 0, 0, factor * peak))
    return jnp.where((power < 0) & (near == 0), np.nan, ends[0]), ends[1], *sizes


def bell(x: Any) -> Any:
    """The logistic density, for x >= 0."""
    tail = jnp.exp(-x)
    return tail / (1 + tail) ** 2


def logistic_slopes(lower: Any, upper: Any) -> tuple[Any, Any, Any]:
    near, far = distances(lower, upper)
    first = bell(near)
    turn = clip(math.log(2 + math.sqrt(3)), near, far)
    # With q the first derivative, the third is q (1 - 6 q).
    side = clip(1 / 12, bell(far), first)
    third = jnp.maximum(abs(first * (1 - 6 * first)), side * (1 - 6 * side))
    return first, bell(turn) * jnp.tanh(turn / 2), third


def logistic(lower: Any, upper: Any) -> tuple[Any, ...]:
    low, high = values.pad(lax.logistic(lower), lax.logistic(upper))
    return low, jnp.minimum(high, 1), *logistic_slopes(lower, upper)


def tanh(lower: Any, upper: Any) -> tuple[Any, ...]:
    f1, f2, f3 = logistic_slopes(2 * lower, 2 * upper)
    return *_within(pad(jnp.tanh(lower), jnp.tanh(upper)), -1, 1), 4 * f1, 8 * f2, 16 * f3


def _normal(x: Any) -> Any:
    return jnp.exp(-0.5 * x * x) / math.sqrt(2 * math.pi)


def _normal_slopes(lower: Any, upper: Any) -> tuple[Any, Any, Any]:
    near, far = distances(lower, upper)
    first, turn, side = _normal(near), clip(1, near, far), clip(math.sqrt(3), near, far)
    third = jnp.maximum((1 - near * near) * first, (side * side - 1) * _normal(side))
    return first, turn * _normal(turn), third


def _ndtr(x: Any) -> Any:
    return 0.5 * lax.erfc(-x * math.sqrt(0.5))


def ndtr(lower: Any, upper: Any) -> tuple[Any, ...]:
    lower, upper = values.pad(lower, upper)
    return *_within(pad(_ndtr(lower), _ndtr(upper)), 0, 1), *_normal_slopes(lower, upper)


def _erf_slopes(lower: Any, upper: Any) -> list[Any]:
    slopes = _normal_slopes(math.sqrt(2) * lower, math.sqrt(2) * upper)
    return [2 * math.sqrt(2) ** k * slope for k, slope in enumerate(slopes, 1)]


def erf(lower: Any, upper: Any) -> tuple[Any, ...]:
    return *_within(pad(lax.erf(lower), lax.erf(upper)), -1, 1), *_erf_slopes(lower, upper)


def erfc(lower: Any, upper: Any) -> tuple[Any, ...]:
    return *_within(pad(lax.erfc(upper), lax.erfc(lower)), 0, 2), *_erf_slopes(lower, upper)


def erf_inv(lower: Any, upper: Any) -> tuple[Any, ...]:
    low, high = values.pad(lax.erf_inv(lower), lax.erf_inv(upper), ulps=256)
    far = jnp.maximum(-low, high)
    first = math.sqrt(math.pi) / 2 * jnp.exp(far * far)
    return low, high, first, 2 * far * first**2, (2 + 8 * far * far) * first**3


def log_ndtr(lower: Any, upper: Any) -> tuple[Any, ...]:
    """The derivatives are h = pdf / cdf, -h (x + h) and h ((x + h) (x + 2 h) - 1).

    Below -2 these cancel badly, so inequalities for Mills' ratio take their place.
    """

    def value(x: Any, tail_hazard: Any) -> Any:
        small = _ndtr(-abs(x))
        tail = -0.5 * x * x - jnp.log(math.sqrt(2 * math.pi) * tail_hazard)
        return jnp.where(x > 0, jnp.log1p(-small), jnp.where(x > -8, jnp.log(small), tail))

    lower, upper = values.pad(lower, upper)
    low = value(lower, (jnp.sqrt(lower * lower + 4) - lower) / 2)
    high = value(upper, (jnp.sqrt(upper * upper + 8) - 3 * upper) / 4)
    start = jnp.maximum(lower, -2)
    hazard = _normal(start) / _ndtr(start)
    second = jnp.where(lower < -2, 1, hazard * (start + hazard))
    peak = jnp.maximum(clip(1.0023693, lower, upper), -2)
    h = _normal(peak) / _ndtr(peak)
    third = 1.002 * h * ((peak + h) * (peak + 2 * h) - 1)
    # It is below 2 / |x|^3, and the rest allows for the series that JAX evaluates in the tail.
    third = jnp.where(upper < -4, -4 / upper**3, third)
    return *pad(low, high), hazard + (start - lower), second, third


def polygamma_size(order: int, x: Any) -> Any:
    """Bounds |polygamma(order, x)|: its series' first term, and an integral for the others."""
    first = math.factorial(order) / x ** (order + 1)
    return first + math.factorial(order - 1) / (x + 0.5) ** order + jnp.finfo(x.dtype).tiny


def _positive(x: Any) -> Any:
    return jnp.where(x > 0, x, np.nan)


def _pad_near_zero(low: Any, high: Any) -> tuple[Any, Any]:
    slack = 64 * float(jnp.finfo(low.dtype).eps)
    return pad(low - slack, high + slack)


def lgamma(lower: Any, upper: Any) -> tuple[Any, ...]:
    lower = _positive(lower)
    low = lax.lgamma(clip(1.4616321449683623, lower, upper))
    high = jnp.maximum(lax.lgamma(lower), lax.lgamma(upper))
    # log(x + 1/2) <= digamma(x) + 1/x <= log(x + exp(-Euler's constant))
    first = jnp.maximum(1 / lower - jnp.log(lower + 0.5), jnp.log(upper + 0.5615) - 1 / upper)
    return *_pad_near_zero(low, high), first, polygamma_size(1, lower), polygamma_size(2, lower)


def log_rising(shift: Any, lower: Any, upper: Any) -> tuple[Any, ...]:
    """lgamma(x + shift) - lgamma(x), whose derivatives are far smaller than either term's."""
    least = _positive(lower + jnp.minimum(shift, 0))
    span = abs(shift)
    terms = [lax.lgamma(x) for x in (lower + shift, lower, upper + shift, upper)]
    a, b = terms[0] - terms[1], terms[2] - terms[3]
    slack = 32 * float(jnp.finfo(a.dtype).eps) * (4 + sum(abs(term) for term in terms)) + 0 * least
    # Each derivative is a series in 1/x^k - 1/(x + span)^k, bounded as in `polygamma_size`.
    sizes = []
    for k in (1, 2, 3):
        growth = jnp.log1p(span / (least + 0.5))
        tail = (
            growth if k == 1 else -jnp.expm1((1 - k) * growth) / (k - 1) / (least + 0.5) ** (k - 1)
        )
        head = -jnp.expm1(-k * jnp.log1p(span / least)) / least**k
        sizes.append(math.factorial(k - 1) * (head + tail) + jnp.finfo(a.dtype).tiny)
    return jnp.minimum(a, b) - slack, jnp.maximum(a, b) + slack, *sizes


def digamma(lower: Any, upper: Any) -> tuple[Any, ...]:
    lower = _positive(lower)
    ends = _pad_near_zero(lax.digamma(lower), lax.digamma(upper))
    return *ends, *(polygamma_size(order, lower) for order in (1, 2, 3))


def _wave(function: Any, crest: float, lower: Any, upper: Any) -> tuple[Any, Any]:
    """The range of sin or cos, which is 1 at `crest`."""
    slack = 4 * float(jnp.finfo(lower.dtype).eps) * (1 + jnp.maximum(-lower, upper))

    def reaches(phase: float) -> Any:
        start, end = (lower - slack - phase) / math.tau, (upper + slack - phase) / math.tau
        return jnp.ceil(start) <= end

    a, b = function(lower), function(upper)
    low, high = _within(pad(jnp.minimum(a, b), jnp.maximum(a, b)), -1, 1)
    return jnp.where(reaches(crest + math.pi), -1, low), jnp.where(reaches(crest), 1, high)


def sin(lower: Any, upper: Any) -> tuple[Any, ...]:
    ends = _wave(jnp.sin, math.pi / 2, lower, upper)
    slope = distances(*_wave(jnp.cos, 0, lower, upper))[1]
    return *ends, slope, distances(*ends)[1], slope


def cos(lower: Any, upper: Any) -> tuple[Any, ...]:
    ends = _wave(jnp.cos, 0, lower, upper)
    slope = distances(*_wave(jnp.sin, math.pi / 2, lower, upper))[1]
    return *ends, slope, distances(*ends)[1], slope


def tan(lower: Any, upper: Any) -> tuple[Any, ...]:
    clear = distances(*_wave(jnp.cos, 0, lower, upper))[0] > 0
    low, high = pad(jnp.where(clear, jnp.tan(lower), np.nan), jnp.tan(upper))
    far = jnp.maximum(-low, high)
    first = 1 + far * far
    return low, high, first, 2 * far * first, 2 * first * (1 + 3 * far * far)


def atan(lower: Any, upper: Any) -> tuple[Any, ...]:
    near, far = distances(lower, upper)
    turn, side = clip(math.sqrt(1 / 3), near, far), clip(1, near, far)
    a, b, c = (1 / (1 + x * x) for x in (near, turn, side))
    third = jnp.maximum(a * a * (8 * a - 6), c * c * (6 - 8 * c))
    return *pad(jnp.arctan(lower), jnp.arctan(upper)), a, 2 * turn * b * b, third


def log1p_square(lower: Any, upper: Any) -> tuple[Any, ...]:
    near, far = distances(lower, upper)
    turn, side = clip(1, near, far), clip(math.sqrt(3), near, far)

    def second(x: Any) -> Any:
        cosine = 1 / (1 + x * x)
        return 2 * cosine * (2 * cosine - 1)

    def third(x: Any) -> Any:
        cosine = 1 / (1 + x * x)
        return 4 * x * cosine * cosine * (4 * cosine - 1)

    inner, outer = (clip(math.sqrt(2) + sign, near, far) for sign in (-1, 1))
    return (
        *pad(jnp.log1p(near * near), jnp.log1p(far * far)),
        2 * turn / (1 + turn * turn),
        jnp.maximum(second(near), -second(side)),
        jnp.maximum(third(inner), -third(outer)),
    )


def sinh(lower: Any, upper: Any) -> tuple[Any, ...]:
    # XLA's exponent is rounded, which is an error in the argument.
    lower, upper = values.pad(lower, upper)
    far = jnp.maximum(-lower, upper)
    return *pad(jnp.sinh(lower), jnp.sinh(upper)), jnp.cosh(far), jnp.sinh(far), jnp.cosh(far)


def cosh(lower: Any, upper: Any) -> tuple[Any, ...]:
    near, far = values.pad(*distances(lower, upper))
    low, high = pad(jnp.cosh(near), jnp.cosh(far))
    return low, high, jnp.sinh(far), high, jnp.sinh(far)


def _unless_square_overflows(end: Any, x: Any) -> Any:
    """Autodiff squares x, and gives a slope of 0 if that overflows, though the value moves."""
    return jnp.where(x < math.sqrt(jnp.finfo(x.dtype).max) / 2, end, np.nan)


def asinh(lower: Any, upper: Any) -> tuple[Any, ...]:
    near, far = distances(lower, upper)
    turn, side = clip(math.sqrt(0.5), near, far), clip(math.sqrt(1.5), near, far)
    a, b, c = (1 / jnp.hypot(1, x) for x in (near, turn, side))
    third = jnp.maximum(a**3 * (3 * a * a - 2), c**3 * (2 - 3 * c * c))
    low, high = pad(jnp.arcsinh(lower), jnp.arcsinh(upper))
    return _unless_square_overflows(low, far), high, a, turn * b**3, third


def _arc_slopes(x: Any, room: Any) -> tuple[Any, Any, Any]:
    first = lax.rsqrt(room)
    return first, x * first**3, (1 + 2 * x * x) * first**2 * first**3


def asin(lower: Any, upper: Any) -> tuple[Any, ...]:
    far = jnp.maximum(-lower, upper)
    return *pad(jnp.arcsin(lower), jnp.arcsin(upper)), *_arc_slopes(far, (1 - far) * (1 + far))


def acos(lower: Any, upper: Any) -> tuple[Any, ...]:
    return *pad(jnp.arccos(upper), jnp.arccos(lower)), *asin(lower, upper)[2:]


def acosh(lower: Any, upper: Any) -> tuple[Any, ...]:
    low, high = pad(jnp.arccosh(lower), jnp.arccosh(upper))
    slopes = _arc_slopes(lower, (lower - 1) * (lower + 1))
    return _unless_square_overflows(low, upper), high, *slopes


def atanh(lower: Any, upper: Any) -> tuple[Any, ...]:
    far = jnp.maximum(-lower, upper)
    first = 1 / _positive((1 - far) * (1 + far))
    ends = pad(jnp.arctanh(lower), jnp.arctanh(upper))
    return *ends, first, 2 * far * first**2, (2 + 6 * far * far) * first**3


TABLES: dict[str, Table] = {
    table.__name__: table
    for table in (
        *(expm1, tanh, erf, erfc, erf_inv, log_ndtr, lgamma, digamma, log1p_square),
        *(sin, cos, tan, atan, sinh, cosh, asinh, asin, acos, acosh, atanh),
    )
}
