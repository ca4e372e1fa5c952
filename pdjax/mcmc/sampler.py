"""A dynamics, an estimator and a bound, put together as rules for the thinning loop."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from pdjax.core.status import Status
from pdjax.mcmc.dynamics import Dynamics, felt, is_boomerang, move, speed
from pdjax.mcmc.rate_bounds.ball import ellipse_bound, line_bound, longest, sweep
from pdjax.mcmc.rate_bounds.grid import grid_piece
from pdjax.mcmc.rate_bounds.segment import segment_piece
from pdjax.pdmp.clock import Bound
from pdjax.pdmp.thinning import Rules
from pdjax.subsampling.envelope import Envelope
from pdjax.subsampling.gradient import Drawn, Gradient
from pdjax.targets.rows import Chunk

# Shares of the largest ball's radius at which the outer rules take over, and hand back.
LEAVE, RETURN = 0.95, 0.85
_GRID_ARC = 1.6  # just over a quarter turn, so that one grid can span two refreshments


class Memory(NamedTuple):
    """The next horizon to try, and whether a segment of unproved continuity was ever used."""

    horizon: Any
    unproved: Any


def _static(default: Any = dataclasses.MISSING) -> Any:
    return dataclasses.field(default=default, metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Sampler:
    """A sampler on whitened positions, as a pytree to pass to compiled code.

    Attributes:
        bound: "ball", "segment", "grid", "fixed", or a function from (z, v) to the user's `Bound`.
        noise: for a subsampled estimator, bounds on its distance from its exact part. Beyond
            the largest ball the full gradient is used, so the estimator depends on z alone.
        envelope: for "ball", bounds on ‖estimate − slope·z‖.
        grain: how far rounding can move z.
        fixed: for "fixed", the user's one-piece `Bound`. It is data, so a new one compiles nothing.
        norm_weights: for Boomerang, the norm in which `noise` also holds. `envelope` then bounds
            the exact part alone.
    """

    gradient: Gradient
    dynamics: Dynamics = _static()
    bound: Any = _static("segment")
    noise: Envelope | None = None
    envelope: Envelope | None = None
    slope: Any = 0.0
    grain: Any = 0.0
    refresh_rate: Any = 0.0
    refresh_period: Any = math.inf
    fixed: Bound | None = None
    norm_weights: Any = None

    @property
    def radius(self) -> Any:
        """The radius within which the inner rules hold, or None if they hold everywhere."""
        limited = self.noise if self.envelope is None else self.envelope
        return None if limited is None else limited.radii[-1]


def _adaptive(
    sampler: Sampler, make: Callable, state: Any, memory: Memory, limit: Any, slack: Callable
) -> tuple[Bound, Memory, jax.Array]:
    """Try a piece at the remembered horizon, and learn from its waste.

    The horizon may depend on the past without harm, since it changes the bound and not the rate.
    """
    dynamics, position = sampler.dynamics, state[0]
    crossing = (1 + jnp.linalg.norm(position)) / (speed(dynamics, *state) + 1e-6)
    horizon = jnp.minimum(memory.horizon, 2 * crossing)
    if is_boomerang(dynamics):
        horizon = jnp.minimum(horizon, _GRID_ARC if sampler.bound == "grid" else 1.0)
    tried = jnp.minimum(horizon, limit)
    piece = make(state, tried)
    first, slope = piece.first + slack(tried), (piece.last - piece.first) / tried
    valid = (piece.fault == 0) & jnp.isfinite(first) & jnp.isfinite(slope)
    shortest = tried < 4 * jnp.finfo(position.dtype).eps * crossing
    usable = valid & ((piece.waste < 4) | (shortest & (piece.waste < 1e3)))
    change = jnp.where(valid, jnp.clip(jnp.cbrt(0.7 / piece.waste), 0.25, 1.6), 0.25)
    following = jnp.where(usable & (change > 1), horizon, tried) * change
    cause = jnp.where(piece.fault == 0, Status.STALLED, piece.fault)
    # Still shorter segments would slip between two floats, and so over what is unresolved.
    hopeless = shortest | (piece.fault == Status.UNRESOLVED)
    status = jnp.where(~usable & hopeless, cause, 0).astype(jnp.int32)
    bound = Bound(*(jnp.where(usable, field, 0) for field in (first, slope, tried)))
    return bound, Memory(following, memory.unproved | (usable & piece.unproved)), status


def _maker(sampler: Sampler, gradient: Gradient) -> Callable:
    if sampler.bound == "grid":
        return functools.partial(grid_piece, sampler.dynamics, gradient)
    return functools.partial(segment_piece, sampler.dynamics, gradient, sampler.grain)


def _rules(sampler: Sampler, estimate: Callable, bound: Callable, **options: Any) -> Rules:
    dynamics = sampler.dynamics

    def rate(state: Any, drawn: Drawn | None) -> tuple[jax.Array, jax.Array]:
        gradient = felt(dynamics, state[0], state[1], estimate(state[0], drawn))
        total = jnp.sum(jnp.maximum(dynamics.signed_rate(state[1], gradient), 0))
        # A gradient of −inf along the velocity must not be read as a rate of 0.
        return jnp.where(jnp.isfinite(gradient).all(), total, jnp.nan), gradient

    def jump(key: jax.Array, state: Any, gradient: jax.Array) -> Any:
        return state[0], dynamics.jump(key, state[0], state[1], gradient).astype(state[1].dtype)

    def refresh(key: jax.Array, state: Any) -> Any:
        if dynamics.refresh is None:
            return state[0], dynamics.velocity(key, state[0]).astype(state[1].dtype)
        return state[0], dynamics.refresh(key, *state).astype(state[1].dtype)

    return Rules(
        lambda state, time: move(dynamics, state[0], state[1], time),
        rate,
        jump,
        bound,
        refresh=refresh,
        refresh_rate=sampler.refresh_rate,
        refresh_period=sampler.refresh_period,
        **options,
    )


def inner_rules(sampler: Sampler) -> Rules:
    """The fast rules. If the sampler has a `radius`, they pause just before it."""
    dynamics, gradient, noise, radius = (
        sampler.dynamics,
        sampler.gradient,
        sampler.noise,
        sampler.radius,
    )

    make = _maker(sampler, gradient)

    def bound(state: Any, memory: Memory) -> tuple[Bound, Memory, Any]:
        if sampler.fixed is not None:
            return sampler.fixed, memory, jnp.int32(0)
        if callable(sampler.bound):
            return sampler.bound(gradient.preconditioner, *state), memory, jnp.int32(0)
        if sampler.envelope is not None:
            if is_boomerang(dynamics):
                found = ellipse_bound(
                    dynamics, sampler.envelope, noise, sampler.norm_weights, state
                )
                return found, memory, 0
            return line_bound(dynamics, sampler.envelope, sampler.slope, *state), memory, 0
        if noise is None:
            return _adaptive(sampler, make, state, memory, jnp.inf, lambda horizon: 0.0)

        def slack(horizon: jax.Array) -> jax.Array:
            reach, factor = sweep(dynamics, state[0], state[1], horizon)
            return factor * noise.at(reach, reach)

        limit = longest(dynamics, state[0], state[1], radius)
        limit = jnp.minimum(limit, 1.5 / (speed(dynamics, *state) + 1e-6))
        return _adaptive(sampler, make, state, memory, limit, slack)

    def pause(state: Any) -> jax.Array:
        return jnp.linalg.norm(state[0]) > LEAVE * radius

    return _rules(
        sampler,
        gradient.estimate,
        bound,
        pause=None if radius is None else pause,
        strict=sampler.bound != "grid",
        tolerance=0.0 if sampler.bound in ("ball", "segment", "grid") else 16 * sampler.grain,
    )


def outer_rules(sampler: Sampler, all_rows: Chunk | None) -> Rules:
    """Rules for the same process that hold everywhere, and pause well inside the `radius`."""
    dynamics, noise, radius = sampler.dynamics, sampler.noise, sampler.radius
    full = Gradient(sampler.gradient.potential, sampler.gradient.preconditioner, all_rows)

    def estimate(position: jax.Array, drawn: Drawn | None) -> jax.Array:
        if noise is None:
            return full.estimate(position, None)
        inside = jnp.linalg.norm(position) <= radius
        return jax.lax.cond(inside, sampler.gradient.estimate, full.estimate, position, drawn)

    make = _maker(sampler, full)

    def bound(state: Any, memory: Memory) -> tuple[Bound, Memory, Any]:
        if noise is None:
            return _adaptive(sampler, make, state, memory, jnp.inf, lambda horizon: 0.0)
        position, velocity = state
        factor = sweep(dynamics, position, velocity, 1.0)[1]
        pace = factor if is_boomerang(dynamics) else speed(dynamics, position, velocity)
        # An estimate and its mean, the full gradient, both lie within the envelope. The largest
        # ball's bound covers the balls inside it too.
        spread = 2 * factor * noise.at(radius, radius)
        # Outside the ball every proposal reads all the rows, so only a sliver of the path
        # there may carry the estimator's high bound.
        blur = 16 * jnp.finfo(position.dtype).eps * radius
        sliver = jnp.maximum(1 / spread, 2 * blur / pace)
        clear = (jnp.linalg.norm(position) - radius - blur) / pace
        limit = jnp.maximum(jnp.abs(clear), sliver)
        return _adaptive(
            sampler, make, state, memory, limit, lambda span: jnp.where(span > clear, spread, 0)
        )

    def pause(state: Any) -> jax.Array:
        return jnp.linalg.norm(state[0]) < RETURN * radius

    return _rules(sampler, estimate, bound, pause=pause, strict=sampler.bound != "grid")
