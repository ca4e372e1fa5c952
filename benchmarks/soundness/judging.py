"""Random regions, autodiff's derivatives inside them, and the comparison with bounds."""

from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

PRECISIONS = ("float32", "float64")
DIRECTIONS, POINTS = 6, 6


class Regions(NamedTuple):
    """Ellipses in the plane, and two affine maps from each. Every field has one row a region."""

    center: np.ndarray  # (2,)
    radius: np.ndarray  # (2,)
    offset: np.ndarray  # (2, 3)
    weights: np.ndarray  # (2, 3, 2)
    points: np.ndarray  # (DIRECTIONS, POINTS, 2)
    directions: np.ndarray  # (DIRECTIONS, 1, 2)


def representable(x: np.ndarray) -> np.ndarray:
    """Rounded so that both precisions are given the same numbers."""
    return x.astype(np.float32).astype(np.float64)


def draw_constants(rng: np.random.Generator, *shape: int) -> np.ndarray:
    return representable(rng.normal(0.5, 1, (*shape, 3)) * rng.choice([0.3, 1, 3], (*shape, 1)))


def draw_regions(rng: np.random.Generator, count: int) -> Regions:
    """Most are mild. Some overflow `exp`, and some end just on the edge of a domain."""
    center = rng.normal(0, 0.3, (count, 2))
    radius = 10 ** rng.uniform(-2.5, 0.5, (count, 1)) * rng.choice([0, 0.3, 1, 1, 1, 1], (count, 2))
    size = rng.choice([0.3, 0.3, 1, 1, 1, 3, 3, 10, 100, 1000], (count, 1, 1))
    offset = size * rng.normal(0.7, 1, (count, 2, 3))
    weights = rng.normal(0, 1, (count, 2, 3, 2)) * rng.choice([0.1, 1, 1, 3], (count, 1, 1, 1))
    reach = np.linalg.norm(weights * radius[:, None, None], axis=-1)
    edge = rng.choice([0, 0, 1, -1], offset.shape) + reach * rng.choice([-1, 0, 1], offset.shape)
    on_edge = rng.random((count, 1, 1)) < 0.1
    offset = np.where(on_edge, edge - np.einsum("nijk,nk->nij", weights, center), offset)
    center, radius = representable(center), representable(radius)

    def circle(angle: np.ndarray) -> np.ndarray:
        return np.stack([np.cos(angle), np.sin(angle)], -1)

    shape = (count, DIRECTIONS, POINTS)
    depth = np.minimum(rng.uniform(0, 2, (*shape, 1)), 0.999)
    steps = depth * circle(rng.uniform(0, 2 * np.pi, shape)) * radius[:, None, None]
    angles = (np.arange(DIRECTIONS)[:, None] + rng.random((count, 1, 1))) * np.pi / DIRECTIONS
    fields = center, radius, offset, weights, center[:, None, None] + steps, circle(angles)
    return Regions(*map(representable, fields))


def derivatives(curve: Callable[[Any], Any], dtype: str) -> Any:
    """The value and first three derivatives of `curve` at 0, stacked, by nested `jvp`."""

    def extended(inner: Callable[[Any], list[Any]]) -> Callable[[Any], list[Any]]:
        def outer(t: Any) -> list[Any]:
            primals, tangents = jax.jvp(inner, (t,), (jnp.ones((), dtype),))
            return [*primals, tangents[-1]]

        return outer

    return jnp.stack(extended(extended(extended(lambda t: [curve(t)])))(jnp.zeros((), dtype)))


def judge(bounds: Any, truth: dict[str, Any], points: np.ndarray, precision: str) -> dict[str, Any]:
    """Which claims of an `Enclosure` fail, for each region and output element.

    `truth[precision]` has axes (region, direction, point, order, element). Bounds are compared
    with float64's derivatives. The gap between the two precisions measures how far rounding can
    move those of this program, and sets the allowance.
    """
    exact, single = truth["float64"], truth["float32"].astype(np.float64)
    relative, share, floor = (1e-3, 8, 1e-5) if precision == "float32" else (1e-7, 1e-5, 1e-9)
    lower, upper, first, second, third, kink, bend, switches = (np.asarray(x) for x in bounds)
    with np.errstate(all="ignore"):
        gap = abs(single - exact)
        # Where one of float32's derivatives overflows, the lower ones show its relative error.
        errors = np.nan_to_num(gap / abs(exact), posinf=0)
        unmeasured = np.nan_to_num(np.maximum.accumulate(errors, -2) * abs(exact), posinf=0)
        # Far outside float32's range, nested jvp overflows float64 too, and is no reference for
        # float64's derivatives. The values are still judged, to three digits.
        if precision == "float64":
            unmeasured[..., 0, :] = np.nan_to_num(100 * abs(exact[..., 0, :]), posinf=0)
            unmeasured[..., 1:, :] = np.inf
        allowance = share * np.where(np.isfinite(gap), gap, unmeasured).max((1, 2)) + floor

        def exceeds(found: Any, limit: Any, order: int) -> Any:
            limit = limit if limit.ndim > 2 else limit[:, None, None]
            slack = relative * abs(limit) + allowance[:, None, None, order]
            return (found > limit + slack).any((1, 2))

        value, slope = exact[..., 0, :], exact[..., 1, :]
        apart = np.linalg.norm(points - np.roll(points, 1, 2), axis=-1, keepdims=True)
        rise, turn = (abs(x - np.roll(x, 1, 2)) for x in (value, slope))
        rise = rise - relative * 1e-2 * abs(value)
        evaluated = np.isfinite(truth[precision][..., 0, :]).all((1, 2))
        return {
            "not a number": np.isnan([lower, upper, first, second, third, kink, bend]).any(0),
            "overflow": np.isfinite(lower) & np.isfinite(upper) & ~evaluated,
            "value": exceeds(value, upper, 0) | exceeds(-value, -lower, 0),
            "first": exceeds(abs(slope), first, 1),
            "second": exceeds(abs(exact[..., 2, :]), second, 2),
            "third": exceeds(abs(exact[..., 3, :]), third, 3),
            "kink": exceeds(turn, kink[:, None, None] + bend[:, None, None] * apart, 1),
            "jump": exceeds(rise, first[:, None, None] * apart, 0) & ~switches,
        }


def unsteady(truth: dict[str, Any]) -> np.ndarray:
    """The regions in which autodiff disagrees with itself by a tenth, between the precisions.

    It does not look at the bounds. There, rounding has changed the program, and the gap is no
    measure of float64's own error.
    """
    exact, single = truth["float64"], truth["float32"].astype(np.float64)
    with np.errstate(all="ignore"):
        size = np.nan_to_num(abs(exact), posinf=0).max((1, 2), keepdims=True)
        same = (single == exact) | (np.isnan(single) & np.isnan(exact))
        close = abs(single - exact) <= size / 10 + 1e-9
    return ~(same | close).all((1, 2, 3, 4))


def tally(counts: Counter[str], bounds: Any, failures: dict[str, Any], shaky: np.ndarray) -> None:
    """Add to the counts. "failed" has every failure, and "failed steady" those outside `shaky`."""
    failed = np.any(list(failures.values()), 0)
    counts["steady"] += failed[~shaky].size
    counts["failed steady"] += int(failed[~shaky].sum())
    counts["enclosures"] += bounds.first.size
    counts["with finite first"] += int(np.isfinite(bounds.first).sum())
    counts["with finite third"] += int(np.isfinite(bounds.third).sum())
    counts["failed"] += int(failed.sum())
    counts.update({f"failed: {claim}": int(x.sum()) for claim, x in failures.items() if x.any()})
