"""The pure kernel under every chain: a dynamics, an estimator and a bound on the thinning loop."""

import functools
import math
from collections.abc import Callable
from typing import Any

import chex
import jax
import jax.numpy as jnp

from pdjax.core import lanes
from pdjax.core.parts import Part, static
from pdjax.core.randomness import Stream
from pdjax.geometry.preconditioner import Preconditioner
from pdjax.mcmc.boundaries.spikes import Spikes
from pdjax.mcmc.boundaries.walls import Walls, reflecting
from pdjax.mcmc.dynamics import Dynamics, felt, move
from pdjax.mcmc.flows import flow_of
from pdjax.mcmc.rate_bounds.adaptive import AdaptiveBound
from pdjax.mcmc.rate_bounds.base import Memory, RateBound
from pdjax.mcmc.rate_bounds.segment import SegmentBound
from pdjax.pdmp import thinning
from pdjax.pdmp.clock import Bound
from pdjax.pdmp.thinning import Loop, Noise, Ran, Rules
from pdjax.subsampling.envelope import Envelope
from pdjax.subsampling.gradient import Drawn, Gradient, draw_rows
from pdjax.subsampling.row_table import RowTable
from pdjax.targets.stacks import Stack

# Shares of the largest ball's radius at which the outer rules take over, and hand back.
_LEAVE, _RETURN = 0.95, 0.85


class Sampler(Part):
    """A sampler on whitened positions.

    Attributes:
        noise: for a subsampled estimator, bounds on its distance from its exact part. Beyond
            the largest ball the full gradient is used, so the estimator depends on z alone.
        grain: how far rounding can move z.
        spacing, budget: the time between two draws, and the most steps that it may take.
        batch: the rows drawn at each step.
        rows, table: all the rows and their chances, for a loop that reads or draws them by itself.
        spikes, walls: the target's boundaries, if it has any.
    """

    gradient: Gradient
    dynamics: Dynamics = static()
    bound: RateBound
    noise: Envelope | None = None
    grain: Any = 0.0
    refresh_rate: Any = 0.0
    refresh_period: Any = math.inf
    spacing: Any = 1.0
    budget: Any = 10**6
    batch: int = static(default=0)
    rows: Stack | None = None
    table: RowTable | None = None
    spikes: Spikes | None = None
    walls: Walls | None = None

    def _in_plane(self, dynamics: Dynamics) -> Dynamics:
        return dynamics if self.spikes is None else self.spikes.sticky(dynamics)

    @property
    def motion(self) -> Dynamics:
        """The dynamics as it acts on a chain's state: under spikes, on the free coordinates."""
        return self._in_plane(self.dynamics)

    @property
    def preconditioner(self) -> Preconditioner:
        """The map from whitened positions to unconstrained ones."""
        return self.gradient.preconditioner

    def potential(self, position: jax.Array) -> jax.Array:
        """Minus the log-density at a whitened position; with subsampling, its exact part."""
        return self.gradient.exact_potential(position)

    @property
    def radius(self) -> Any:
        """The radius within which the inner rules hold, or None if they hold everywhere."""
        if self.bound.radius is None and self.noise is not None:
            return self.noise.radii[-1]
        return self.bound.radius

    @property
    def refreshment(self) -> Any:
        """How often the velocity is refreshed, in the process's time."""
        return self.refresh_rate + 1 / self.refresh_period

    def _boundary(self, state: Any, noise: Noise) -> tuple[jax.Array, Any]:
        never = jnp.asarray(jnp.inf, state[0].dtype), None
        wall = never if self.walls is None else self.walls.next(self.motion, *state)
        spike = never if self.spikes is None else self.spikes.next(self.dynamics, state, noise)
        return jnp.minimum(wall[0], spike[0]), (wall[0] <= spike[0], wall[1], spike[1])

    def _hit(self, key: jax.Array, state: Any, given: Any) -> Any:
        def reflect() -> Any:
            turned = self._in_plane(reflecting(self.dynamics)).jump(
                key, state[0], state[1], given[1]
            )
            return state[0], turned.astype(state[1].dtype)

        if self.spikes is None:
            return reflect()
        stick = functools.partial(self.spikes.hit, self.dynamics, key, state, given[2])
        return stick() if self.walls is None else lanes.cond(given[0], reflect, stick)

    def _rules(self, estimate: Callable, bound: Callable, **options: Any) -> Rules:
        dynamics = self.motion
        if self.spikes or self.walls:
            options |= {"boundary": self._boundary, "hit": self._hit}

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
            refresh_rate=self.refresh_rate,
            refresh_period=self.refresh_period,
            keeps=None if self.spikes is None else self.spikes.keeps,
            strict=self.bound.name != "grid",
            **options,
        )

    def _leaves(self, state: Any) -> jax.Array:
        return jnp.linalg.norm(state[0]) > _LEAVE * self.radius

    def inner_rules(self) -> Rules:
        """The fast rules. If the sampler has a `radius`, they give way just before it."""
        return self._rules(
            self.gradient.estimate,
            functools.partial(self.bound.renew, self),
            leaves=None if self.radius is None else self._leaves,
            # A derived bound has its own allowance for rounding.
            tolerance=16 * self.grain if self.bound.name == "user" else 0.0,
        )

    def outer_rules(self) -> Rules:
        """Rules for the same process that hold everywhere, and give way well inside `radius`."""
        dynamics, noise, radius, full = self.motion, self.noise, self.radius, self
        if noise is not None:
            gradient = Gradient(self.gradient.potential, self.preconditioner, self.rows)
            full = self.replace(gradient=gradient, noise=None)
        segments = self.bound if isinstance(self.bound, AdaptiveBound) else SegmentBound()

        def estimate(position: jax.Array, drawn: Drawn | None) -> jax.Array:
            if noise is None:
                return self.gradient.estimate(position, None)
            branches = self.gradient.estimate, full.gradient.estimate
            return lanes.cond(jnp.linalg.norm(position) <= radius, *branches, position, drawn)

        def bound(state: Any, memory: Memory) -> tuple[Bound, Memory, Any]:
            if noise is None:
                return segments.renew(full, state, memory)
            (position, velocity), flow = state, flow_of(dynamics)
            _, factor, speed = flow.sweep(dynamics, position, velocity, 1.0)
            # An estimate and its mean, the full gradient, both lie within the envelope. The
            # largest ball's bound covers the balls inside it too.
            spread = 2 * factor * noise.at(radius, radius)
            # Outside the ball every proposal reads all the rows, so only a sliver of the path
            # there may carry the estimator's high bound.
            blur = 16 * jnp.finfo(position.dtype).eps * radius
            sliver = jnp.maximum(1 / spread, 2 * blur / speed)
            clear = (jnp.linalg.norm(position) - radius - blur) / speed
            limit = jnp.minimum(jnp.maximum(jnp.abs(clear), sliver), flow.span)
            return segments.up_to(
                full, state, memory, limit, lambda span: jnp.where(span > clear, spread, 0)
            )

        def returns(state: Any) -> jax.Array:
            return jnp.linalg.norm(state[0]) < _RETURN * radius

        return self._rules(estimate, bound, leaves=returns, outer=True)

    def start(self, key: jax.Array, position: jax.Array, velocity: jax.Array, horizon: Any) -> Loop:
        """A chain with no bound yet, and a whole spacing to go. `key` is two uint32."""
        chex.assert_rank(position, 1)
        dtype, state = position.dtype, (position, velocity.astype(position.dtype))
        memory, pieces = Memory(jnp.asarray(horizon, dtype), jnp.asarray(False)), 1
        if self.bound.name == "user":
            made = jax.eval_shape(lambda: self.bound.renew(self, state, memory)[0].as_pieces(dtype))
            pieces = made.shape[1]
        loop = thinning.start(state, memory, key, self.spacing, self.refresh_period, dtype, pieces)
        return loop if self.radius is None else loop._replace(outer=self._leaves(state))

    def _noise(self, stream: Stream, block: Any) -> Noise:
        if block is not None:
            first, drawn_ahead = block
            return lanes.take(drawn_ahead, stream.count - first)
        noise = thinning.draw_noise(stream, dtype := self.preconditioner.centre.dtype, self.batch)
        if self.table is None or self.rows is None:
            return noise
        return noise._replace(data=draw_rows(self.table, self.rows, noise.data, dtype))

    def kept(self, loop: Loop) -> tuple[Any, Any]:
        """What a draw records: the position, and its `marks` or whether a move diverged."""
        return loop.state[0], self.marks(loop.state[1])

    def marks(self, velocity: Any) -> Any:
        """Which coordinates are stuck at 0, if any can be."""
        return self.spikes and self.spikes.unpacked(velocity).side == 0

    def shown(self, free: Any, marks: Any) -> Any:
        """Free positions without their rounding: with exact zeros, and inside every wall."""
        if self.walls is not None:
            free = self.walls.inside(free)
        return free if self.spikes is None else free.__array_namespace__().where(marks, 0, free)

    def _run(self, ran: Ran, block: Any, draws: Any, steps: Any, outer: bool) -> Ran:
        rules = self.outer_rules() if outer else self.inner_rules()
        limits = {"spacing": self.spacing, "draws": draws, "steps": steps, "budget": self.budget}
        return thinning.run(rules, ran, self._noise, block, keep=self.kept, **limits)

    def advance(
        self, ran: Ran, draws: Any, steps: Any, outer: bool, width: int = 1, block: Any = None
    ) -> Ran:
        """`thinning.run` by the inner or the outer rules, for one chain or for an axis of them.

        Args:
            width: how many chains step together. With 1, each keeps its real branches.
            block: for rows that the device lacks: each chain's count, and its noise from there on.
        """

        def run(both: tuple[Ran, Any]) -> Ran:
            return self._run(*both, draws, steps, outer)

        if jnp.ndim(ran.loop.status) == 0 or (1 < len(ran.loop.status) <= width and not outer):
            return run((ran, block))
        if width == 1:
            return jax.lax.map(run, (ran, block))
        needed = (ran.loop.outer == outer) & (ran.draws.filled < draws) & (ran.loop.status == 0)
        idle = ran._replace(counts=thinning.no_counts(ran.loop))
        return lanes.where_needed(needed, width, lambda at: run(lanes.take((ran, block), at)), idle)
