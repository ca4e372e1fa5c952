"""Rate bounds that the interpreter proves along the next segment of the path."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pdjax.bounds import enclose
from pdjax.core.status import Status, flag
from pdjax.geometry.preconditioner import product
from pdjax.mcmc.dynamics import (
    Dynamics,
    along,
    gain,
    heading,
    is_boomerang,
    join,
    move,
    signed_rates,
    speed,
)
from pdjax.subsampling.gradient import Gradient
from pdjax.targets.rows import Chunk, sum_over

_NODES = 4


class Piece(NamedTuple):
    """A bound's values at the two ends of a segment, and how good it is.

    `waste` is the expected number of proposals that its looseness costs. `fault` is a status if
    the segment cannot be used at any price. `unproved` says that the density may jump on it.
    """

    first: jax.Array
    last: jax.Array
    waste: jax.Array
    fault: Any
    unproved: Any


class _Slopes(NamedTuple):
    first: Any
    kink: Any
    bend: Any
    third: Any
    switches: Any


def _enclose(function: Callable[[jax.Array], jax.Array], centre: Any, radius: Any) -> _Slopes:
    found = enclose(function, centre, radius)
    switches = found.switches.astype(centre.dtype)
    return _Slopes(found.first, found.kink, found.bend, found.third, switches)


def _enclose_potential(
    gradient: Gradient, place: Callable, centre: Any, radius: Any, extra: Callable | None = None
) -> _Slopes:
    """Derivative bounds for ξ ↦ exact potential(place(ξ)) + extra(ξ), row by row."""
    potential, preconditioner = gradient.potential, gradient.preconditioner

    def shared(point: jax.Array) -> jax.Array:
        position = place(point)
        value = potential.prior(preconditioner.locate(position)) + gradient.polynomial(position)
        return value if extra is None else value + extra(point)

    def of_row(row: Any) -> _Slopes:
        function = potential.row
        assert function is not None
        return _enclose(
            lambda point: function(preconditioner.locate(place(point)), row), centre, radius
        )

    def of_chunk(chunk: Chunk) -> _Slopes:
        each = jax.vmap(of_row)(chunk.rows)
        return jax.tree.map(lambda size: jnp.sum(jnp.where(chunk.weight > 0, size, 0)), each)

    slopes = _enclose(shared, centre, radius)
    if gradient.exact_rows is None:
        return slopes
    return jax.tree.map(jnp.add, slopes, sum_over(of_chunk, gradient.exact_rows))


def _on_line(gradient: Gradient, position: Any, drift: Any, horizon: Any) -> _Slopes:
    """The rate is dU/dt, so a ball in ℝ¹ bounds it."""
    half = horizon / 2
    return _enclose_potential(gradient, lambda t: position + t[0] * drift, half[None], half)


def _on_ellipse(gradient: Gradient, position: Any, velocity: Any, horizon: Any) -> _Slopes:
    """Boomerang stays in a plane, where U keeps the cancellations of its affine parts.

    The rate is d/dt G(sin t, cos t − 1), where G(a, b) is U − ½‖·‖² at z + av + bz.
    """

    def place(point: jax.Array) -> jax.Array:
        return position + point[0] * velocity + point[1] * position

    def slope(point: jax.Array) -> Any:
        here = place(point)
        felt = jax.grad(gradient.exact_potential)(here) - here
        return (jnp.stack([along(felt, velocity), along(felt, position)]),) * 2

    hessian, first = jax.jacfwd(slope, has_aux=True)(jnp.zeros(2, position.dtype))
    half = jnp.stack([horizon / 2, -(horizon**2) / 4])
    slopes = _enclose_potential(gradient, place, half, 1.42 * jnp.abs(half))
    # The path has unit speed and curvature, and moves at most `horizon` from the origin.
    second = jnp.linalg.norm(hessian) + slopes.third * horizon
    third = slopes.third + 3 * second + jnp.linalg.norm(first) + second * horizon
    energy = along(position, position) + along(velocity, velocity)
    bend = slopes.bend + energy
    bend += jnp.linalg.norm(first) + slopes.kink + bend * horizon
    return slopes._replace(first=slopes.first + energy, bend=bend, third=third)


def _on_any_path(
    dynamics: Dynamics, gradient: Gradient, state: Any, horizon: Any, count: int
) -> _Slopes:
    """Signed rate k is ∂F/∂εₖ at ε = 0, for F(t, ε) = U(z(t) + Σ εₖwₖ(t)) + Σ εₖbₖ(t).

    Here wₖ·∇U + bₖ is that rate. The ellipsoid has no width in ε.
    """
    zero = jnp.zeros_like(state[0])

    def place(point: jax.Array) -> jax.Array:
        position, velocity = move(dynamics, state[0], state[1], point[0])
        matrix = jax.jacfwd(lambda u: jnp.ravel(dynamics.signed_rate(velocity, u)))(zero)
        return position + product(point[1:], matrix)

    def offsets(point: jax.Array) -> jax.Array:
        position, velocity = move(dynamics, state[0], state[1], point[0])
        return along(point[1:], signed_rates(dynamics, position, velocity, zero))

    half = jnp.concatenate([horizon[None] / 2, jnp.zeros(count, zero.dtype)])
    extra = None if dynamics.force is None else offsets
    return _enclose_potential(gradient, place, half, half, extra)


def _continuity(
    dynamics: Dynamics, gradient: Gradient, state: Any, horizon: Any, slopes: _Slopes
) -> jax.Array:
    """A status: whether U changes over the segment by more than its gradient can explain."""

    def height(time: jax.Array) -> jax.Array:
        return gradient.exact_potential(move(dynamics, state[0], state[1], time)[0])

    start, rise = jax.jvp(height, (0 * horizon,), (jnp.ones_like(horizon),))
    change = height(horizon) - start
    allowed = jnp.minimum(slopes.kink + slopes.bend * horizon / 2, 2 * slopes.first) * horizon
    allowed += 1e-2 + 64 * jnp.finfo(start.dtype).eps * jnp.abs(start)
    jumps = jnp.where(jnp.abs(change - rise * horizon) > allowed, Status.DISCONTINUOUS, 0)
    return jnp.where(jnp.isfinite(change), jumps, Status.OUTSIDE_SUPPORT).astype(jnp.int32)


def segment_piece(
    dynamics: Dynamics, gradient: Gradient, grain: Any, state: Any, horizon: jax.Array
) -> Piece:
    """A certified bound on the exact part's rate up to `horizon`, which is at most 1 on ellipses.

    The rates are evaluated at evenly spaced nodes, a time δ apart. Between two nodes they differ
    from their chord by at most third·δ²/8, or kink + bend·δ/2, or 2·first, whichever is least.
    So even a loose proof of the derivatives wastes little. `grain` is the position's rounding.
    """
    position, velocity = state

    def look(time: jax.Array) -> tuple[jax.Array, jax.Array]:
        here, moving = move(dynamics, position, velocity, time)
        slope = jax.grad(gradient.exact_potential)(here)
        return signed_rates(dynamics, here, moving, slope), jnp.linalg.norm(here)

    shares = np.linspace(0, 1, _NODES, dtype=position.dtype)
    rates, distances = jax.vmap(look)(shares * horizon)
    count, step = rates.shape[1], horizon / (_NODES - 1)
    shape = dynamics.flow, dynamics.force, dynamics.heading, dynamics.signed_rate
    if is_boomerang(dynamics):
        slopes = _on_ellipse(gradient, position, velocity, horizon)
    elif shape == (None, None, None, along):
        slopes = _on_line(gradient, position, heading(dynamics, velocity), horizon)
    else:
        slopes = _on_any_path(dynamics, gradient, state, horizon, count)

    smooth = slopes.third * step**2 / 8
    gap = jnp.fmin(jnp.fmin(smooth, slopes.kink + slopes.bend * step / 2), 2 * slopes.first)
    factor, pace = gain(dynamics, *state), speed(dynamics, *state) + 1e-6
    stiffness = 1 + jnp.where(gap == smooth, 0, slopes.bend) / pace**2
    rounding = 32 * jnp.finfo(position.dtype).eps * slopes.first
    rounding += factor * (1e-3 + 4 * grain * stiffness * (1 + distances.max()))
    # Joining is convex, so between two nodes the joined chord lies under the chord of the joins.
    totals = jax.vmap(join)(rates)
    chord = totals[0] + shares * (totals[-1] - totals[0])
    margin = jnp.max(totals - chord) + count**0.5 * gap
    first, last = totals[0] + margin + rounding, totals[-1] + margin + rounding

    # Where the true rate is high, the next event comes early and a loose far end costs little.
    needed = jnp.maximum(totals[0], 0) * horizon
    waste = (margin + jnp.mean(chord - totals)) * horizon / (1 + needed)
    unproved = slopes.switches > 0
    fault = jax.lax.cond(
        unproved,
        lambda: _continuity(dynamics, gradient, state, horizon, slopes),
        lambda: jnp.int32(0),
    )
    fault = jnp.where(jnp.isfinite(rates[0]).all(), fault, Status.NOT_FINITE)
    fault = flag(fault, jnp.isfinite(gap) & ~jnp.isfinite(rates).all(), Status.NOT_FINITE)
    # Rounding makes a staircase of the position. A long segment's bounds are too loose to judge.
    # On a curve the bounds hold the acceleration too, and so do not vanish with the speed.
    stride = pace if dynamics.flow is None else pace + jnp.linalg.norm(position)
    tread = grain / len(position) ** 0.5 / stride
    missed = jnp.minimum(slopes.bend * tread, 2 * slopes.first) * tread
    unresolved = (horizon < 8 * tread) & (missed > 0.5) & (missed < jnp.inf) & ~unproved
    fault = flag(fault, unresolved, Status.UNRESOLVED)
    # The check for jumps has power only on short segments.
    return Piece(first, last, jnp.where(unproved, 24 * waste, waste), fault, unproved)
