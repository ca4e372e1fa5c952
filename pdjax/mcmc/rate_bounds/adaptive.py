"""Bounds that are made one segment of the path at a time, with a length that adapts."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from pdjax.core.status import Status
from pdjax.mcmc.dynamics import pace
from pdjax.mcmc.flows import flow_of
from pdjax.mcmc.rate_bounds.base import Memory, RateBound
from pdjax.pdmp.clock import Bound

if TYPE_CHECKING:
    from pdjax.mcmc.sampler import Sampler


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


class AdaptiveBound(RateBound):
    """A subclass bounds the exact part's rate on a segment, and this adds the rows' noise."""

    reads_rows: ClassVar[bool] = True
    length: ClassVar[float] = 1.0  # the longest segment, as a multiple of the flow's

    def piece(self, sampler: "Sampler", state: Any, horizon: jax.Array) -> Piece:
        """The bound from `state` up to `horizon`."""
        raise NotImplementedError

    def renew(self, sampler: "Sampler", state: Any, memory: Memory) -> tuple[Bound, Memory, Any]:
        dynamics, flow, noise = sampler.motion, flow_of(sampler.motion), sampler.noise
        if noise is None:
            return self.up_to(sampler, state, memory, jnp.inf, lambda horizon: 0.0)

        def slack(horizon: jax.Array) -> jax.Array:
            reach, factor, _ = flow.sweep(dynamics, state[0], state[1], horizon)
            return factor * noise.at(reach, reach)

        limit = flow.time_within(dynamics, state[0], state[1], sampler.radius)
        limit = jnp.minimum(limit, 1.5 / pace(dynamics, *state))
        return self.up_to(sampler, state, memory, limit, slack)

    def up_to(
        self, sampler: "Sampler", state: Any, memory: Memory, limit: Any, slack: Callable
    ) -> tuple[Bound, Memory, jax.Array]:
        """Try a piece at the remembered horizon, raised by `slack`, and learn from its waste.

        The horizon may depend on the past without harm: it changes the bound and not the rate.
        """
        dynamics, position = sampler.motion, state[0]
        crossing = (1 + jnp.linalg.norm(position)) / pace(dynamics, *state)
        longest = jnp.minimum(2 * crossing, self.length * flow_of(dynamics).longest_segment)
        horizon = jnp.minimum(memory.horizon, longest)
        tried = jnp.minimum(horizon, limit)
        piece = self.piece(sampler, state, tried)
        first, slope = piece.first + slack(tried), (piece.last - piece.first) / tried
        valid = (piece.fault == 0) & jnp.isfinite(first) & jnp.isfinite(slope)
        shortest = tried < 4 * jnp.finfo(position.dtype).eps * crossing
        usable = valid & ((piece.waste < 4) | (shortest & (piece.waste < 1e3)))
        # Where the rate is constant, rounding can leave the waste below zero.
        change = jnp.clip(jnp.cbrt(0.7 / jnp.maximum(piece.waste, 1e-6)), 0.25, 1.6)
        change = jnp.where(valid, change, 0.25)
        following = jnp.where(usable & (change > 1), horizon, tried) * change
        cause = jnp.where(piece.fault == 0, Status.STALLED, piece.fault)
        # Still shorter segments would slip between two floats, and so over what is unresolved.
        hopeless = shortest | (piece.fault == Status.UNRESOLVED)
        status = jnp.where(~usable & hopeless, cause, 0).astype(jnp.int32)
        bound = Bound(*(jnp.where(usable, field, 0) for field in (first, slope, tried)))
        return bound, Memory(following, memory.unproved | (usable & piece.unproved)), status
