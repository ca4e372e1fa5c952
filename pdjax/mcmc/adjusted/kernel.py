"""The adjusted sampler: moves of random length, each accepted on the density's own values.

A move whose energy strays is tried again with half the step, and so on. It is kept only if, from
its end, every coarser step strays too, since the way back would otherwise stop at one of those.
So a funnel's neck gets small steps, the rest pays nothing, and the kernel stays reversible.
"""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from pdjax.core import lanes, randomness
from pdjax.core.status import Status, flag
from pdjax.mcmc.adjusted.schemes import Point, scheme_of
from pdjax.mcmc.dynamics import along
from pdjax.mcmc.rate_bounds.base import RateBound
from pdjax.mcmc.sampler import Sampler
from pdjax.pdmp import thinning
from pdjax.pdmp.thinning import Counts, Loop, Ran

# None of these bears on exactness.
JITTER = 0.4  # the share by which a move's duration varies
HALVINGS = 10  # of the step, after which a move has diverged
_STRAY = 2.0  # the range of the energy along a path, beyond which its step is too coarse
_STRIDE = 16  # steps of a path, for which lanes that have ended theirs may wait


class Metropolis(RateBound):
    """Stands where a bound would. The pass over the rows that it counts is for the value."""

    name: ClassVar[str] = "metropolis"
    reads_rows: ClassVar[bool] = True


class Path(NamedTuple):
    """One try at a move: where it is, the steps left, and what they have added up to."""

    point: Point
    left: Any
    credit: Any
    error: Any
    least: Any
    most: Any

    @classmethod
    def at(cls, origin: Point, steps: Any) -> "Path":
        """A path that is about to take so many steps."""
        return cls(origin, steps, *[jnp.zeros((), origin.position.dtype)] * 4)  # type: ignore[call-arg]

    @property
    def strayed(self) -> jax.Array:
        """Whether the step is too coarse. A path and its reverse agree on this."""
        return ~(self.most - self.least <= _STRAY)


class Move(NamedTuple):
    """What a chain holds beside its state.

    Attributes:
        height, slope: the terms of U at the chain's position, and its gradient.
        origin: where each path starts: the chain's state, or the reversed proposal.
        proposed: the terms of U at the proposal.
        steps, step: the number and the size of the move's coarsest steps.
        level, passed: how often the step is halved on this path, and on the proposal's, or −1.
        made: moves since the last draw, or −1 before the one of no length that fills `height`.
        diverged: whether one of them diverged.
        undefined, outside: the last proposals at which U was NaN or −inf, and +inf, if any.
    """

    height: Any
    slope: Any
    origin: Point
    path: Path
    proposed: Any
    steps: Any
    step: Any
    level: Any
    passed: Any
    made: Any
    diverged: Any
    undefined: Any
    outside: Any


class Verdict(NamedTuple):
    """How much U rises along a move, and the passes and the batches of rows that told it."""

    rise: Any
    passes: Any
    batches: Any = 0
    violated: Any = False


class Adjusted(Sampler):
    """A sampler whose draws are about `spacing / length` moves apart.

    Attributes:
        step, length: the largest step, and the mean duration of a move.
        refresh_rate: None redraws the velocity for each move. Otherwise a rejection reverses it.
    """

    step: Any = 0.5
    length: Any = 1.0

    @property
    def moves(self) -> jax.Array:
        """The moves between two draws."""
        return jnp.fmax(jnp.round(self.spacing / self.length), 1)

    @property
    def refreshment(self) -> Any:
        return 1 / self.length if self.refresh_rate is None else self.refresh_rate

    @property
    def correction_cost(self) -> float:
        """The cost of judging a move, in steps."""
        return 1.0

    def _height(self, position: jax.Array) -> Any:
        """Terms of U. They are compared one by one, since float32 cannot hold a tall sum."""
        potential, rows = self.gradient.potential, self.gradient.exact_rows
        free = self.shown(self.preconditioner.locate(position), None)
        if rows is None:
            return potential.terms(free, None)
        each = jax.lax.map(lambda chunk: potential.terms(free, chunk), rows)
        return jnp.concatenate([potential.terms(free, None), each.ravel()])

    def _terms(self, height: Any) -> jax.Array:
        """The terms of U in what `_height` gives."""
        return height

    def _verdict(self, old: Any, new: Any, judged: jax.Array, key: jax.Array) -> Verdict:
        """The rise between two heights. It is used only where `judged`."""
        return Verdict(jnp.sum(new - old), judged)

    def _slope(self, position: jax.Array) -> jax.Array:
        # Outside the support a gradient is often NaN. The path flies on, and its end is judged.
        found = self.gradient.estimate(position, None)
        return jnp.where(jnp.isfinite(found).all(), found, 0)

    def start(self, key: jax.Array, position: jax.Array, velocity: jax.Array, horizon: Any) -> Loop:
        dtype, zero = position.dtype, jnp.int32(0)
        point = Point(position, velocity.astype(dtype), jnp.zeros_like(position))
        height = jax.tree.map(jnp.zeros_like, jax.eval_shape(self._height, position))
        move = Move(
            *(height, point.slope, point, Path.at(point, zero), height),
            *(zero, jnp.zeros((), dtype), zero, zero - 1, zero - 1),
            *(jnp.asarray(False), *[jnp.full_like(position, jnp.nan)] * 2),
        )
        return thinning.start(point[:2], move, key, self.spacing, self.refresh_period, dtype)

    def kept(self, loop: Loop) -> tuple[Any, Any]:
        return loop.state[0], loop.memory.diverged

    def _begin(self, loop: Loop, words: jax.Array) -> tuple[Loop, jax.Array]:
        """A new move, whose duration does not depend on the state. Also whether it refreshed."""
        (position, velocity), move, dynamics = loop.state, loop.memory, self.dynamics
        share, coin = randomness.as_uniform(words[1], position.dtype)
        mean = jnp.where(move.made < 0, 0, self.spacing / self.moves)
        duration = mean * (1 + JITTER * (2 * share - 1))
        steps = jnp.clip(jnp.ceil(duration / self.step), 1, 2 ** (30 - HALVINGS))
        key, refreshed = randomness.wrapped(words[0]), move.made >= 0
        if self.refresh_rate is None or dynamics.refresh is None:
            fresh = dynamics.velocity(key, position)
        else:
            fresh = dynamics.refresh(key, position, velocity)
        if self.refresh_rate is not None:
            refreshed = coin < -jnp.expm1(-self.refresh_rate * mean)
        origin = Point(position, jnp.where(refreshed, fresh, velocity), move.slope)
        move = move._replace(
            origin=origin,
            path=Path.at(origin, steps.astype(jnp.int32)),
            steps=steps.astype(jnp.int32),
            step=(duration / steps).astype(position.dtype),
            level=jnp.int32(0),
            passed=jnp.int32(-1),
            diverged=move.diverged & (move.made > 0),
        )
        return loop._replace(state=origin[:2], memory=move), refreshed

    def _stride(self, move: Move, words: jax.Array) -> tuple[Path, jax.Array, jax.Array]:
        """The path a few steps on, and the number of those steps and of their events."""
        scheme, step = scheme_of(self.dynamics), move.step / (1 << move.level)
        assert scheme is not None
        dynamics = self.dynamics if self.walls is None else self.walls.billiard(self.dynamics)

        def going(carry: tuple[Path, jax.Array, jax.Array]) -> jax.Array:
            return (carry[0].left > 0) & ~carry[0].strayed & (carry[1] < _STRIDE)

        def advance(carry: tuple[Path, jax.Array, jax.Array]) -> Any:
            path, taken, events = carry
            key = randomness.wrapped(words + jnp.uint32([0, 1]) * taken.astype(jnp.uint32))
            found = scheme(dynamics, self._slope, path.point, step, key)
            error = path.error + found.error
            ends = jnp.minimum(path.least, error), jnp.maximum(path.most, error)
            path = Path(found.point, path.left - 1, path.credit + found.credit, error, *ends)
            return path, taken + 1, events + found.events

        return jax.lax.while_loop(going, advance, (move.path, jnp.int32(0), jnp.int32(0)))

    def _step(self, loop: Loop, block: None) -> tuple[Loop, Counts, jax.Array]:
        # XLA would otherwise copy the generator into every selection that rests on the verdict.
        words = jax.lax.optimization_barrier(loop.stream.words(5))
        dtype, no = loop.state[0].dtype, jnp.asarray(False)
        begin = loop.memory.path.left == 0
        loop, refreshed = lanes.cond(begin, lambda: self._begin(loop, words), lambda: (loop, no))
        move, (position, velocity) = loop.memory, loop.state
        path, taken, events = self._stride(move, words[2])

        first, end = move.made < 0, path.point
        strayed = path.strayed & ~first
        arrived = (path.left == 0) & ~strayed
        judged = arrived & (move.passed < 0)
        proposed = lanes.cond(judged, lambda: self._height(end.position), lambda: move.proposed)
        finite = jnp.isfinite(self._terms(proposed)).all() & jnp.isfinite(end.position).all()
        verdict = self._verdict(move.height, proposed, judged & finite & ~first, words[4])
        rise = verdict.rise - path.credit
        rise += along(end.velocity - velocity, end.velocity + velocity) / 2
        finite &= first | jnp.isfinite(verdict.rise)
        good = judged & finite & (first | (rise < randomness.as_exponential(words[3, 0], dtype)))

        # A good proposal is next checked from its own end, at each coarser level.
        origin = lanes.select(good, end.reversed(), move.origin)
        passed = jnp.where(good, move.level, move.passed)
        level = jnp.where(good, 0, move.level + strayed)
        accepted, diverged = (good | strayed) & (level == passed), level > HALVINGS
        over = accepted | diverged | (arrived & ~good)
        again = Path.at(origin, jnp.where(over, 0, move.steps << level))
        here = Point(position, velocity, move.slope)
        here = lanes.select(over, lanes.select(accepted, origin, here).reversed(), here)

        made = move.made + over
        drawn = made >= self.moves
        undefined = judged & ~((self._terms(proposed) > -jnp.inf).all() & (verdict.rise > -jnp.inf))
        move = move._replace(
            height=lanes.select(accepted, proposed, move.height),
            slope=here.slope,
            origin=origin,
            path=lanes.select(arrived | strayed, again, path),
            proposed=proposed,
            level=level,
            passed=passed,
            made=jnp.where(drawn, 0, made),
            diverged=move.diverged | diverged,
            undefined=jnp.where(undefined, end.position, move.undefined),
            outside=jnp.where(judged & ~finite & ~undefined, end.position, move.outside),
        )
        steps = jnp.where(drawn, 0, loop.steps + taken)
        status = flag(loop.status, first & ~finite, Status.NOT_FINITE)
        status = flag(status, verdict.violated, Status.BOUND_VIOLATED)
        status = flag(status, steps >= self.budget, Status.OUT_OF_BUDGET)
        loop = loop._replace(
            state=here[:2], memory=move, stream=loop.stream.ahead(1), steps=steps, status=status
        )
        moves = over & ~first, accepted & ~first, diverged, judged & ~finite, verdict.batches
        return loop, Counts(taken, taken, events, refreshed, False, verdict.passes, *moves), drawn

    def _run(self, ran: Ran, block: Any, draws: Any, steps: Any, outer: bool) -> Ran:
        return thinning.repeat(self._step, ran, block, self.kept, draws, steps)
