"""One pass over the rows that certifies each one's derivatives on a ladder of balls."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pdjax.bounds import enclose
from pdjax.geometry.preconditioner import Preconditioner
from pdjax.subsampling import row_table
from pdjax.subsampling.row_table import RowTable
from pdjax.targets.posterior import Posterior, Potential
from pdjax.targets.rows import VERY_TALL, Chunk


class Sizes(NamedTuple):
    """Bounds on a potential's derivatives in z, one for each ball, as in `Enclosure`.

    A second-order expansion misses its gradient by at most `remainder`·‖z‖². `centre` and `edge`
    bound what the chosen order misses, with rounding, at z = 0 and at the ball's edge.
    """

    first: Any
    kink: Any
    bend: Any
    third: Any
    remainder: Any
    centre: Any
    edge: Any


class RowBounds(NamedTuple):
    """What a pass found. Rows that were left out count nowhere, and are never drawn.

    Attributes:
        table: draws row i with probability pᵢ. None if some row has no finite bound.
        ratio: at least maxᵢ cᵢ/pᵢ, for each kind of bound cᵢ and each ball.
        total: Σᵢ cᵢ.
        switches: for each ball, whether some row's continuity is unproved.
        heaviest: rows by falling weight, the first 1,024, if they are weighted.
        remaining: the sum of the weights without the heaviest k, for k from 0.
    """

    table: RowTable | None
    ratio: Sizes
    total: Sizes
    switches: np.ndarray
    heaviest: np.ndarray
    remaining: np.ndarray


_HEAVIEST = 1024
_FEW = 32  # parameters, up to which a mixture's second proof is worth its memory
_FLOOR = 0.05  # of the mean weight: a row that is flat on one ball need not be on the next
# Outer balls are seldom visited, but rows that grow fast there must be drawn more often. So a
# row's weight has this much of its bound on the third ball, up to a share of the whole weight.
_GUARD, _MOST_GUARDED = 0.02, 0.3


class _Weighting(NamedTuple):
    """A row's weight is `floor`, plus if `tilted` its first ball's bound and `guard` its third."""

    floor: Any
    guard: Any
    tilted: Any


class _Balls(NamedTuple):
    first: Any
    kink: Any
    bend: Any
    third: Any
    remainder: Any
    switches: Any


def _remainder(third: jax.Array, radii: jax.Array) -> jax.Array:
    """∫₀¹ (1 − t)·third(tR) dt for each ball's radius R, from Taylor's theorem along a ray.

    Most of the weight is near the centre, where the smaller balls' bounds hold.
    """
    third = jax.lax.cummin(third, reverse=True)
    left = jnp.maximum(1 - jnp.append(0, radii) / radii[:, None], 0) ** 2
    shares = (left[:, :-1] - left[:, 1:]) / 2
    return jnp.sum(jnp.where(shares > 0, shares * third, 0), axis=1) * (1 + 1e-5)


def _balls(
    function: Any, preconditioner: Preconditioner, radii: Any, norm_weights: Any, thorough: bool
) -> _Balls:
    def on_ball(radius: jax.Array) -> Any:
        origin = jnp.zeros_like(preconditioner.centre)
        prove = functools.partial(enclose, thorough=thorough and len(origin) <= _FEW)
        if norm_weights is None:
            return prove(lambda z: function(preconditioner.locate(z)), origin, radius)
        return prove(
            lambda w: function(preconditioner.locate(w / norm_weights)),
            origin,
            radius * norm_weights,
        )

    # An extra ball, of half the first radius, serves the remainder alone and is then dropped.
    radii = jnp.append(radii[0] / 2, radii) if thorough else radii
    ball = jax.vmap(on_ball)(radii)
    remainder = _remainder(ball.third, radii) if thorough else ball.third / 2
    found = _Balls(ball.first, ball.kink, ball.bend, ball.third, remainder, ball.switches)
    return jax.tree.map(lambda size: size[int(thorough) :], found)


def _sparingly(prove: Any, radii: Any, live: jax.Array) -> _Balls:
    """`prove(radii)`, but the largest ball stands in for the middle ones if that loses little.

    A bound holds on every smaller ball, and with very many rows all the balls are tiny.
    """
    ends = prove(radii[np.array([0, -1])])
    close = ends.switches[:, 0] == ends.switches[:, 1]
    for inner, outer in (size.T for size in ends[:-1]):
        close &= outer <= 2 * (inner + jnp.mean(jnp.where(live & (inner < jnp.inf), inner, 0)))
    middle = jax.lax.cond(
        jnp.all(close | ~live),
        lambda: jax.tree.map(lambda end: jnp.repeat(end[:, 1:], len(radii) - 2, axis=1), ends),
        lambda: prove(radii[1:-1]),
    )
    return jax.tree.map(lambda end, rest: jnp.hstack([end[:, :1], rest, end[:, 1:]]), ends, middle)


def _sizes(ball: _Balls, radii: Any, order: Any, grain: Any) -> Any:
    # Differences of nearly equal gradients keep their rounding errors, however small they get.
    rounding = 8 * jnp.finfo(radii.dtype).eps * ball.first
    rounding += jnp.where(order > 0, 2 * grain * ball.bend, 0)
    centre = rounding + jnp.select([order == 0, order == 1], [ball.first, ball.kink], 0)
    growth = jnp.select([order == 0, order == 1], [0, ball.bend * radii], ball.remainder * radii**2)
    sizes = Sizes(*ball[:-1], centre, centre + growth)
    return jax.tree.map(
        lambda size: jnp.where(jnp.isnan(size), jnp.inf, size), sizes
    ), ball.switches


@jax.jit
def _bound_prior(
    potential: Potential, preconditioner: Preconditioner, radii: Any, *settings: Any
) -> Any:
    return _sizes(_balls(potential.prior, preconditioner, radii, None, True), radii, *settings)


@functools.partial(jax.jit, static_argnames="care")
def _bound_chunk(
    chunk: Chunk, potential: Potential, weighting: _Weighting, *settings: Any, care: str
) -> Any:
    row, live, (preconditioner, radii, *rest, norm_weights) = (
        potential.row,
        chunk.weight > 0,
        settings,
    )
    assert row is not None

    def prove(radii: jax.Array) -> _Balls:
        def of_row(one: Any) -> _Balls:
            return _balls(
                lambda x: row(x, one), preconditioner, radii, norm_weights, care == "thorough"
            )

        return jax.vmap(of_row)(chunk.rows)

    balls = _sparingly(prove, radii, live) if care == "sparing" else prove(radii)
    sizes, switches = jax.vmap(lambda ball: _sizes(ball, radii, *rest))(balls)
    outer = sizes.edge[:, min(2, sizes.edge.shape[1] - 1)]
    natural = sizes.edge[:, 0] + weighting.guard * jnp.where(jnp.isfinite(outer), outer, 0)
    weight = jnp.where(weighting.tilted, natural, 0) + weighting.floor
    stacked = jnp.where(live[:, None, None], jnp.stack(sizes, axis=1), 0)
    ratio = jnp.where(stacked < jnp.inf, stacked / weight[:, None, None], jnp.inf)
    switches = jnp.any(switches & live[:, None], axis=0)
    return jnp.where(live, weight, 0), ratio.max(axis=0), stacked.sum(axis=0), switches


_BOUND = {
    care: functools.partial(_bound_chunk, care=care) for care in ("sparing", "plain", "thorough")
}


def _settings(
    posterior: Posterior, preconditioner: Preconditioner, radii: np.ndarray, order: int
) -> tuple[Any, ...]:
    dtype = posterior.layout.dtype
    grain = preconditioner.resolution(dtype) * np.sqrt(posterior.layout.size)
    return (
        preconditioner.rounded(dtype),
        np.asarray(radii, dtype),
        np.int32(order),
        dtype.type(grain),
    )


def _uniform(dtype: Any) -> _Weighting:
    return _Weighting(dtype.type(1), dtype.type(_GUARD), False)


def _weighting(bound: Any, pilot: Chunk, posterior: Posterior, settings: Any) -> _Weighting:
    """Weights that suit the rows of a pilot. Only the cost rests on them."""
    number = posterior.layout.dtype.type

    def typical(guard: float) -> float:
        trial = _Weighting(number(1e-30), number(guard), True)
        seen = np.asarray(bound(pilot, posterior.potential, trial, *settings)[0], np.float64)
        seen = np.sort(seen[np.isfinite(seen) & (seen > 2e-30)])
        # Trimmed, so that nothing hangs on whether the pilot met a rare, heavy row.
        return seen[: int(0.99 * len(seen)) + 1].mean() if len(seen) else 0.0

    inner, guard = typical(0), _GUARD
    added = typical(guard) - inner
    if added > _MOST_GUARDED * inner > 0:
        guard, added = guard * _MOST_GUARDED * inner / added, _MOST_GUARDED * inner
    floor = max(_FLOOR * (inner + added), 1e-12 / posterior.row_count)
    return _Weighting(number(floor), number(guard), True)


def bound_prior(
    posterior: Posterior, preconditioner: Preconditioner, radii: np.ndarray
) -> tuple[Sizes, np.ndarray]:
    """The prior's bounds on each ball, and where its continuity is unproved."""
    sizes, switches = _bound_prior(
        posterior.potential, *_settings(posterior, preconditioner, radii, 1)
    )
    return Sizes(*np.asarray(sizes, np.float64)), np.asarray(switches)


def bound_chunk(
    posterior: Posterior, preconditioner: Preconditioner, radii: np.ndarray, chunk: Chunk
) -> tuple[Sizes, np.ndarray]:
    """`bound_prior` for the sum of some rows."""
    weighting, settings = (
        _uniform(posterior.layout.dtype),
        _settings(posterior, preconditioner, radii, 1),
    )
    *_, total, switches = _BOUND["thorough"](chunk, posterior.potential, weighting, *settings, None)
    return Sizes(*np.asarray(total, np.float64)), np.asarray(switches)


def _block(weights: Any, size: int) -> tuple[row_table.Level, Any, Any, Any]:
    """A chunk's block of the table, its heaviest rows and their weights, and the others' sum."""
    xp, count = weights.__array_namespace__(), min(_HEAVIEST, len(weights))
    weights = weights.astype("float32")
    order = xp.argpartition(-weights, count - 1)
    level = row_table.level(xp.where(weights < np.inf, weights, 0), size)
    return level, order[:count], weights[order[:count]], weights[order[count:]].sum()


_block_on_device = jax.jit(_block, static_argnums=1)


def bound_rows(
    posterior: Posterior,
    preconditioner: Preconditioner,
    radii: np.ndarray,
    order: int,
    *,
    weighted: bool = True,
    without: np.ndarray | None = None,
    norm_weights: np.ndarray | None = None,
    thorough: bool = True,
) -> RowBounds:
    """Certify every row on the balls ‖z‖ ≤ radii, and build the table that draws them.

    Args:
        order: how many Taylor terms of each row's gradient the estimator subtracts: 0, 1 or 2.
        weighted: draw rows in proportion to the bound on what is left, or else uniformly.
        without: indices of rows to leave out, if `weighted`.
        norm_weights: a diagonal D ≤ 1. Derivatives are then in w = Dz, on the same balls.
        thorough: spend more on a tight `remainder`, unless the rows are very many.

    Raises:
        Uncertifiable: if the likelihood has an operation with no rule.
    """
    rows, dtype = posterior.rows, posterior.layout.dtype
    assert rows is not None
    settings = *_settings(posterior, preconditioner, radii, order), norm_weights
    without = np.zeros(0, int) if without is None else without
    care = "sparing" if rows.count > VERY_TALL else "thorough" if thorough else "plain"
    weighting, bound = _uniform(dtype), _BOUND[care]
    if weighted:
        index = np.linspace(0, rows.count - 1, rows.chunk_size).astype(int)
        pilot = Chunk(rows.take(index), (~np.isin(index, without)).astype(dtype))
        weighting = _weighting(bound, pilot, posterior, settings)

    parts = rows.map(bound, posterior.potential, weighting, *settings, without=without, fetch=False)
    ratio, total = np.zeros((2, len(Sizes._fields), len(radii)))
    switches, top = np.zeros(len(radii), bool), np.zeros(0)
    heaviest: np.ndarray = np.zeros(0, int)
    blocks, rest, size = [], 0.0, row_table.slot_count(rows.chunk_size, rows.count)
    for number, (weights, *found) in enumerate(parts):
        found = jax.device_get(found)
        ratio, total, switches = np.maximum(ratio, found[0]), total + found[1], switches | found[2]
        if not weighted:
            continue
        with np.errstate(over="ignore"):
            make = _block if isinstance(weights, np.ndarray) else _block_on_device
            block, *heavy = make(weights, size)
        places, sizes, others = jax.device_get(heavy)
        blocks.append(block)
        heaviest = np.append(heaviest, number * rows.chunk_size + places)
        top = np.append(top, sizes)
        rank = np.lexsort((heaviest, -top))
        rest += float(others) + top[rank[_HEAVIEST:]].sum()
        heaviest, top = heaviest[rank[:_HEAVIEST]], top[rank[:_HEAVIEST]]

    remaining = rest + np.append(np.cumsum(top[::-1])[::-1], 0)
    table: RowTable | None = RowTable(rows.count)
    mass = float(rows.count)
    if not np.isfinite(remaining[0] + Sizes(*total).edge[0]):
        table, ratio = None, np.full_like(ratio, np.inf)
    elif weighted:
        table, mass = row_table.joined(blocks, rows.count)
    # The margin covers the weights' rounding to float32.
    ratio = ratio * mass * (1 + 1e-5)
    return RowBounds(table, Sizes(*ratio), Sizes(*total), switches, heaviest, remaining)
