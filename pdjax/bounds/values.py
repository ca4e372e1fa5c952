"""What is known of an array over a region, and how sums, products and compositions carry it.

None stands for a bound that is zero whatever the data, and emits no code. NaN stands for
"unknown": sums, products and maxima pass it on, and the interpreter turns it to infinity last.
So 0 * inf is never read as 0. A value that may be NaN has a NaN end, or both ends infinite.
"""

import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property, reduce
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

SIZES = ("first", "second", "third", "kink", "gap")


@dataclass(eq=False, frozen=True)
class Bound:
    """Each element is slope . (z - center) + rest, and the other fields describe the rest.

    It lies in [lower, upper], and is constant if they are the same object. `first`, `second`
    and `third` bound its derivatives between kinks. For any a and b in the region,

        |rest(a) - rest(b)| <= gap + first |a - b|,
        |grad rest(a) - grad rest(b)| <= kink + second |a - b|.

    Booleans and integers are held as floats.
    """

    lower: Any
    upper: Any
    first: Any = None
    second: Any = None
    third: Any = None
    kink: Any = None
    gap: Any = None
    slope: Any = None  # shape (k, ...)
    radius: Any = None
    # Gives log|value| on demand, where that is better known than the value: after exp, say.
    logarithm: "Callable[[], Bound] | None" = None
    positive: bool = False

    @property
    def exact(self) -> bool:
        return self.lower is self.upper

    @property
    def constant(self) -> bool:
        return self.exact and self.slope is None

    @cached_property
    def flat(self) -> "Bound":
        """The same value with no slope, as nonlinear rules need it."""
        if self.slope is None:
            return self
        steepness = norm(self.slope)
        if jnp.ndim(self.radius) == 0:
            reach = steepness * self.radius
        else:
            reach = norm(self.slope * self.radius.reshape((-1,) + (1,) * steepness.ndim))
        reach = reach.astype(steepness.dtype)
        lower, upper = pad(self.lower - reach, self.upper + reach)
        first = plus(self.first, steepness)
        return replace(self, lower=lower, upper=upper, first=first, slope=None, radius=None)

    @cached_property
    def size(self) -> Any:
        """The largest absolute value of the rest."""
        return abs(self.lower) if self.exact else jnp.maximum(-self.lower, self.upper)

    def sizes(self, function: Callable[[Any], Any]) -> dict[str, Any]:
        """`function` of each bound that is not known to be zero."""
        found = {name: getattr(self, name) for name in SIZES}
        return {name: function(size) for name, size in found.items() if size is not None}

    def ends(self, function: Callable[[Any], Any]) -> dict[str, Any]:
        lower = function(self.lower)
        return {"lower": lower, "upper": lower if self.exact else function(self.upper)}


def lift(value: Any) -> Bound:
    """A constant as a `Bound`."""
    if isinstance(value, Bound):
        return value
    known = isinstance(value, (np.ndarray, np.generic)) and value.ndim == 0
    if not jnp.issubdtype(value.dtype, jnp.floating):
        value = value.astype(jnp.result_type(float))
    logarithm = cache(lambda: lift(np.log(abs(value)) if known else jnp.log(abs(value))))
    return Bound(value, value, logarithm=logarithm, positive=known and bool(value >= 0))


def with_logarithm(u: Bound, logarithm: Callable[[], Bound], positive: bool = True) -> Bound:
    return replace(u, logarithm=cache(logarithm), positive=positive)


def _present(terms: tuple[Any, ...]) -> list[Any]:
    return [term for term in terms if term is not None]


def plus(*terms: Any) -> Any:
    return reduce(operator.add, _present(terms)) if _present(terms) else None


def most(*terms: Any) -> Any:
    return reduce(jnp.maximum, _present(terms)) if _present(terms) else None


def times(*factors: Any) -> Any:
    return None if any(f is None for f in factors) else reduce(operator.mul, factors)


def where(condition: Any, yes: Any, no: Any) -> Any:
    if yes is None and no is None:
        return None
    return jnp.where(condition, 0 if yes is None else yes, 0 if no is None else no)


def norm(slope: Any) -> Any:
    """The Euclidean norm over the first axis, never too small because squares underflow."""
    if len(slope) == 1:
        return abs(lax.squeeze(slope, [0]))
    lost = float(np.sqrt(len(slope) * float(jnp.finfo(slope.dtype).tiny)))
    total = lax.reduce_sum(abs(slope), [0])
    return jnp.sqrt(lax.reduce_sum(slope * slope, [0])) + jnp.minimum(total, lost)


def pad(lower: Any, upper: Any, ulps: int = 4) -> tuple[Any, Any]:
    """Widen for rounding. Neither end changes sign, and an infinite end stays as it is."""
    slack = ulps * float(jnp.finfo(lower.dtype).eps)
    return lower * (1 - slack * lax.sign(lower)), upper * (1 + slack * lax.sign(upper))


def largest(x: Any, axes: Any, keepdims: bool = False) -> Any:
    """`jnp.max` that passes NaN on, which JAX 0.10 on a CPU does not for a large array."""
    unknown = jnp.isnan(x).any(axes, keepdims=keepdims)
    return jnp.where(unknown, np.nan, jnp.max(x, axes, keepdims=keepdims))


def doubt(u: Bound) -> Any:
    """0 where both ends are finite and NaN elsewhere, for rules that could hide an overflow."""
    return None if u.exact else 0 * (u.upper - u.lower)


def spoil(u: Bound, unless: Any) -> Bound:
    """`u`, but unknown wherever `unless` fails."""
    return replace(u, **u.ends(lambda end: jnp.where(unless, end, np.nan)))


def raise_rank(slope: Any, rank: int) -> Any:
    """A slope that broadcasts against others whose values have this rank."""
    if slope is None or slope.ndim == rank + 1:
        return slope
    return lax.expand_dims(slope, range(1, rank + 2 - slope.ndim))


def fit(u: Bound, shape: tuple[int, ...]) -> Bound:
    """Broadcast every field to the value's full shape."""
    fields = _present(tuple(getattr(u, name) for name in ("lower", "upper", *SIZES)))
    if all(x.shape == shape for x in fields) and (u.slope is None or u.slope.shape[1:] == shape):
        return u

    def full(array: Any) -> Any:
        return jnp.broadcast_to(array, shape)

    slope = raise_rank(u.slope, len(shape))
    slope = None if slope is None else jnp.broadcast_to(slope, (len(slope), *shape))
    return replace(u, **u.ends(full), **u.sizes(full), slope=slope)


def add(u: Bound, w: Bound) -> Bound:
    lower = u.lower + w.lower
    return Bound(
        lower,
        lower if u.exact and w.exact else u.upper + w.upper,
        **{name: plus(getattr(u, name), getattr(w, name)) for name in SIZES},
        slope=plus(raise_rank(u.slope, lower.ndim), raise_rank(w.slope, lower.ndim)),
        radius=w.radius if u.slope is None else u.radius,
    )


def negate(u: Bound) -> Bound:
    lower = -u.upper
    slope = None if u.slope is None else -u.slope
    return replace(
        u, lower=lower, upper=lower if u.exact else -u.lower, slope=slope, positive=False
    )


def subtract(u: Bound, w: Bound) -> Bound:
    return add(u, negate(w))


def scale(u: Bound, factor: Any, by: Callable[[Any, Any], Any] = operator.mul) -> Bound:
    """`u` times a constant, or divided by it."""
    lower, upper = u.ends(lambda end: by(end, factor)).values()
    if isinstance(factor, (int, float, np.ndarray, np.generic)) and np.ndim(factor) == 0:
        lower, upper = (lower, upper) if float(factor) > 0 else (upper, lower)
    elif not u.exact:
        lower, upper = jnp.minimum(lower, upper), jnp.maximum(lower, upper)
    size = cache(lambda: abs(factor))
    slope = None if u.slope is None else by(raise_rank(u.slope, lower.ndim), factor)
    return Bound(lower, upper, **u.sizes(lambda x: by(x, size())), slope=slope, radius=u.radius)


def leibniz(u: Bound, w: Bound, product: Callable[[Any, Any], Any]) -> dict[str, Any]:
    """The bounds of a product of flat values. `product` is bilinear and keeps signs."""

    def term(left: str, right: str) -> Any:
        a, b = getattr(u, left), getattr(w, right)
        return None if a is None or b is None else product(a, b)

    def both(left: str, right: str) -> Any:
        return plus(term(left, right), term(right, left))

    return {
        "first": both("first", "size"),
        "second": plus(both("second", "size"), times(2, term("first", "first"))),
        "third": plus(both("third", "size"), times(3, both("second", "first"))),
        "kink": plus(both("kink", "size"), both("gap", "first")),
        "gap": both("gap", "size"),
    }


def multiply(u: Bound, w: Bound) -> Bound:
    if u.constant or w.constant:
        return scale(w, u.lower) if u.constant else scale(u, w.lower)
    u, w = u.flat, w.flat
    corners = [a * b for a in (u.lower, u.upper) for b in (w.lower, w.upper)]
    return Bound(reduce(jnp.minimum, corners), most(*corners), **leibniz(u, w, operator.mul))


def chain(u: Bound, f1: Any, f2: Any, f3: Any) -> dict[str, Any]:
    """The bounds of f(u) for a flat u, where fk bounds the k-th derivative of f on u's range."""
    curved = times(f2, u.first)
    return {
        "first": times(f1, u.first),
        "second": plus(times(curved, u.first), times(f1, u.second)),
        "third": plus(
            times(f3, u.first, u.first, u.first), times(curved, u.second, 3), times(f1, u.third)
        ),
        "kink": plus(times(f1, u.kink), times(curved, u.gap)),
        "gap": times(f1, u.gap),
    }


def compose(table: Callable[[Any, Any], Any], u: Bound) -> Bound:
    """f(u), where table(lower, upper) gives f's least and greatest value, and f1, f2, f3."""
    u = u.flat
    lower, upper, *derivatives = table(u.lower, u.upper)
    return Bound(plus(lower, doubt(u)), upper, **chain(u, *derivatives))


def either(u: Bound, w: Bound, only_u: Any, only_w: Any, continuous: bool) -> Bound:
    """A value that is `u` in part of the region and `w` in the rest, unless `only_` one is."""
    difference = subtract(u, w).flat
    u, w = u.flat, w.flat
    mixed = {name: most(getattr(u, name), getattr(w, name)) for name in SIZES}
    mixed["kink"] = plus(mixed["kink"], difference.first)
    if not continuous:
        mixed["gap"] = plus(mixed["gap"], difference.size)
    mixed["lower"] = jnp.minimum(u.lower, w.lower)
    mixed["upper"] = jnp.maximum(u.upper, w.upper)
    fields = {
        name: where(only_u, getattr(u, name), where(only_w, getattr(w, name), both))
        for name, both in mixed.items()
    }
    return Bound(**fields)


def steps(lower: Any, upper: Any) -> Bound:
    """A value that is constant but for jumps."""
    return Bound(lower, upper, gap=upper - lower)
