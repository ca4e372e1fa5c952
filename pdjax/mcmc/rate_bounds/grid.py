"""A heuristic rate bound from a grid, for densities that the interpreter cannot follow."""

from typing import Any

import jax
import jax.numpy as jnp

from pdjax.core.status import Status
from pdjax.mcmc.dynamics import Dynamics, along, gain, is_boomerang, join, move, signed_rates
from pdjax.mcmc.rate_bounds.segment import Piece
from pdjax.subsampling.gradient import Gradient

_POINTS = 5


def grid_piece(dynamics: Dynamics, gradient: Gradient, state: Any, horizon: jax.Array) -> Piece:
    """The rate's chord up to `horizon`, raised over a grid by a margin for what lies between.

    The rise of U between grid points must also match its slopes. That exposes jumps and many
    narrow features, but it proves nothing.
    """
    shares = jnp.linspace(0, 1, _POINTS, dtype=horizon.dtype)

    def look(time: jax.Array) -> Any:
        (here, moving), (drift, _) = jax.jvp(
            lambda t: move(dynamics, state[0], state[1], t), (time,), (jnp.ones_like(time),)
        )
        height, slope = jax.value_and_grad(gradient.exact_potential)(here)
        rise = along(slope, drift)
        if is_boomerang(dynamics):
            # The part that the flow carries is known to be smooth, and would blur the check.
            height, rise = height - along(here, here) / 2, rise - along(here, drift)
        return height, rise, signed_rates(dynamics, here, moving, slope)

    heights, slopes, rates = jax.vmap(look)(shares * horizon)
    totals = jax.vmap(join)(rates)
    chord = totals[0] + shares * (totals[-1] - totals[0])
    # A second difference is eight times the gap that a parabola leaves between grid points.
    margin = jnp.max(totals - chord) + jnp.abs(jnp.diff(rates, 2, axis=0)).sum(axis=1).max()
    step = horizon / (_POINTS - 1)
    mismatch = jnp.max(jnp.abs(jnp.diff(heights) - step * (slopes[1:] + slopes[:-1]) / 2))
    mismatch -= 64 * jnp.finfo(horizon.dtype).eps * jnp.abs(heights[0])
    fault = jnp.where(mismatch > 0.03, Status.DISCONTINUOUS, 0)
    fault = jnp.where(jnp.isfinite(rates).all(), fault, Status.NOT_FINITE)
    fault = jnp.where(jnp.isfinite(heights).all(), fault, Status.OUTSIDE_SUPPORT)
    waste = 2 * margin * horizon / (1 + jnp.maximum(totals[0], 0) * horizon)
    margin += 0.1 * gain(dynamics, *state) + 0.02 * jnp.abs(totals).max()
    waste = jnp.maximum(waste, mismatch / 0.01)
    return Piece(totals[0] + margin, totals[-1] + margin, waste, fault, False)
