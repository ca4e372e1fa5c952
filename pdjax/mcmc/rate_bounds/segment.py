"""Rate bounds that the interpreter proves along the next segment of the path."""

from typing import TYPE_CHECKING, Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from pdjax.core import lanes
from pdjax.core.status import Status, flag
from pdjax.mcmc.dynamics import Dynamics, gain, join, move, pace, signed_rates
from pdjax.mcmc.flows import flow_of
from pdjax.mcmc.rate_bounds.adaptive import AdaptiveBound, Piece
from pdjax.subsampling.gradient import Gradient, Slopes

if TYPE_CHECKING:
    from pdjax.mcmc.sampler import Sampler

_NODES = 4


def _continuity(
    dynamics: Dynamics, gradient: Gradient, state: Any, horizon: Any, slopes: Slopes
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


class SegmentBound(AdaptiveBound):
    """A certified bound on the exact part's rate along a segment.

    The rates are evaluated at evenly spaced nodes, a time δ apart. Between two nodes they differ
    from their chord by at most third·δ²/8, or kink + bend·δ/2, or 2·first, whichever is least.
    So even a loose proof of the derivatives wastes little.
    """

    name: ClassVar[str] = "certified"

    def piece(self, sampler: "Sampler", state: Any, horizon: jax.Array) -> Piece:
        dynamics, gradient, grain = sampler.motion, sampler.gradient, sampler.grain
        position, velocity = state

        def look(time: jax.Array) -> tuple[jax.Array, jax.Array]:
            here, moving = move(dynamics, position, velocity, time)
            slope = jax.grad(gradient.exact_potential)(here)
            return signed_rates(dynamics, here, moving, slope), jnp.linalg.norm(here)

        shares = np.linspace(0, 1, _NODES, dtype=position.dtype)
        rates, distances = jax.vmap(look)(shares * horizon)
        count, step = rates.shape[1], horizon / (_NODES - 1)
        slopes = flow_of(dynamics).slopes(dynamics, gradient, state, horizon)

        smooth = slopes.third * step**2 / 8
        gap = jnp.fmin(jnp.fmin(smooth, slopes.kink + slopes.bend * step / 2), 2 * slopes.first)
        factor, drift = gain(dynamics, *state), pace(dynamics, *state)
        # A flow that is fast where its rates are low is on a density that varies over such lengths.
        length = jnp.fmax(drift / (1 + slopes.first), 1) if flow_of(dynamics).quickens else 1
        stiffness = 1 + jnp.where(gap == smooth, 0, slopes.bend) / (drift / length) ** 2
        rounding = 32 * jnp.finfo(position.dtype).eps * slopes.first
        rounding += (
            factor / length * (1e-3 + 4 * grain * stiffness * (1 + distances.max()) / length)
        )
        # Joining is convex, so between two nodes the joined chord lies under the chord of the
        # joins.
        totals = jax.vmap(join)(rates)
        chord = totals[0] + shares * (totals[-1] - totals[0])
        margin = jnp.max(totals - chord) + count**0.5 * gap
        first, last = totals[0] + margin + rounding, totals[-1] + margin + rounding

        # Where the true rate is high, the next event comes early and a loose far end costs little.
        needed = jnp.maximum(totals[0], 0) * horizon
        waste = (margin + jnp.mean(chord - totals)) * horizon / (1 + needed)
        unproved = slopes.switches > 0
        fault = lanes.cond(
            unproved,
            lambda: _continuity(dynamics, gradient, state, horizon, slopes),
            lambda: jnp.int32(0),
        )
        fault = jnp.where(jnp.isfinite(rates[0]).all(), fault, Status.NOT_FINITE)
        fault = flag(fault, jnp.isfinite(gap) & ~jnp.isfinite(rates).all(), Status.NOT_FINITE)
        # Rounding makes a staircase of the position. A long segment's bounds are too loose to
        # judge. On a curve the bounds hold the acceleration too, and so do not vanish with the
        # speed.
        stride = drift if dynamics.flow is None else drift + jnp.linalg.norm(position)
        tread = grain / len(position) ** 0.5 / stride
        missed = jnp.minimum(slopes.bend * tread, 2 * slopes.first) * tread
        unresolved = (horizon < 8 * tread) & (missed > 0.5) & (missed < jnp.inf) & ~unproved
        fault = flag(fault, unresolved, Status.UNRESOLVED)
        # The check for jumps has power only on short segments.
        return Piece(first, last, jnp.where(unproved, 24 * waste, waste), fault, unproved)
