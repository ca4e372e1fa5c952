"""The thinning loop, which every process and sampler runs on.

One step flows to the earliest of: a proposed event, the end of the bound, a boundary, a timed
refreshment, and the time for the next draw. All times are relative, so a long run loses no
precision. A step has a fixed shape and no loop of its own, so any number of lanes can take it
together.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from pdjax.core import lanes, randomness
from pdjax.core.randomness import Stream
from pdjax.core.status import Status, flag
from pdjax.pdmp.clock import Bound, first_arrival
from pdjax.tracing.compiling import apart

_PATIENCE = 64  # steps of the other lanes, for which one that needs the outer rules may wait


class Rules(NamedTuple):
    """A process as the loop needs it. `state` and `memory` are pytrees.

    Attributes:
        flow: (state, time) to the state that much later.
        rate: (state, data) to the event rate, and anything that `jump` needs. `data` is that
            of this step's `Noise`.
        jump: (key, state, what `rate` gave) to the new state.
        bound: (state, memory) to a `Bound` on the rate, the new memory and a status. It is kept
            until a jump or its horizon. A horizon of 0 asks for another try.
        invert: in place of `bound`, (state, Exp(1) draw) to the exact time of the next event.
        refresh: (key, state) to a new state, at `refresh_rate` and every `refresh_period`.
        boundary: (state, fresh `Noise`) to the time at which the flow meets a surface, or inf,
            and anything that `hit` needs. It is asked at every step.
        hit: (key, state, what `boundary` gave) to the state just after that.
        keeps: (state, uniform draw) to whether a draw that is due is kept. By default all are.
        leaves: from a state to whether it is time for the process's other set of rules.
        outer: which of the two sets this is.
        strict: whether a rate above its bound is a failure, or is only counted.
        tolerance: by how much a rate may pass its bound through rounding alone.
    """

    flow: Callable[[Any, jax.Array], Any]
    rate: Callable[[Any, Any], tuple[jax.Array, Any]]
    jump: Callable[[jax.Array, Any, Any], Any]
    bound: Callable[[Any, Any], tuple[Bound, Any, Any]] | None = None
    invert: Callable[[Any, jax.Array], jax.Array] | None = None
    refresh: Callable[[jax.Array, Any], Any] | None = None
    refresh_rate: Any = 0.0
    refresh_period: Any = math.inf
    boundary: Callable[[Any, "Noise"], tuple[jax.Array, Any]] | None = None
    hit: Callable[[jax.Array, Any, Any], Any] | None = None
    keeps: Callable[[Any, jax.Array], jax.Array] | None = None
    leaves: Callable[[Any], jax.Array] | None = None
    outer: bool = False
    strict: bool = True
    tolerance: Any = 0.0


class Counts(NamedTuple):
    """What one call of `run` did. A call is short, so int32 holds these."""

    steps: Any
    proposals: Any
    events: Any
    refreshes: Any
    violations: Any
    bounds: Any
    # Of a kernel with a Metropolis step.
    moves: Any = False
    accepted: Any = False
    divergences: Any = False
    not_finite: Any = False
    batches: Any = False


class Loop(NamedTuple):
    """A process's whole state, from which it goes on the same however a run is cut into calls."""

    state: Any
    memory: Any
    stream: Stream
    pieces: Any  # what is left of the bound, shape (3, pieces); spent if its horizon is 0
    until_draw: Any
    until_refresh: Any
    since_record: Any
    steps: Any  # since the last draw
    status: Any
    outer: Any  # whether the outer rules are in force


class Noise(NamedTuple):
    """The randomness of one step. `data` starts as random words, which become the rate's data."""

    key: Any
    exponential: Any
    uniform: Any
    data: Any = None


class Buffer(NamedTuple):
    """Records, of which the first `filled` count. The last place is spare."""

    filled: Any
    kept: Any


class Ran(NamedTuple):
    """A loop with what it has recorded: draws, and the (gap, state) of each turn of its path."""

    loop: Loop
    draws: Buffer
    skeleton: Buffer | None
    counts: Any = None


def _as_noise(words: jax.Array, dtype: Any) -> Noise:
    own = jnp.dtype(dtype).itemsize // 4
    bits = words[1] if own == 1 else jax.lax.bitcast_convert_type(words[1:3], jnp.uint64)
    numbers = randomness.as_exponential(bits[0], dtype), randomness.as_uniform(bits[1], dtype)
    return Noise(words[0], *numbers, words[1 + own :] if len(words) > 1 + own else None)


def draw_noise(stream: Stream, dtype: Any, pairs: int = 0) -> Noise:
    """The noise of a stream's next step, with `pairs` pairs of words for `data`."""
    return _as_noise(stream.words(1 + jnp.dtype(dtype).itemsize // 4 + pairs), dtype)


def noise_ahead(steps: int, dtype: Any, pairs: int, streams: Stream) -> Noise:
    """`draw_noise` for the next `steps` of each lane's stream, with leading axes (lane, step)."""
    count = 1 + jnp.dtype(dtype).itemsize // 4 + pairs
    halves = apart(lambda streams: streams.words_ahead(steps, count), streams)
    words = jnp.stack(halves, axis=-1).swapaxes(1, 2)
    return jax.vmap(jax.vmap(lambda words: _as_noise(words, dtype)))(words)


def start(
    state: Any, memory: Any, key: Any, spacing: Any, period: Any, dtype: Any, pieces: int = 1
) -> Loop:
    """A loop at time 0, with two uint32 for a key, and room for bounds of so many pieces."""
    clocks = (jnp.asarray(time, dtype) for time in (spacing, period, 0))
    stream, spent, zero = Stream(key, jnp.uint32(0)), jnp.zeros((3, pieces), dtype), jnp.int32(0)
    return Loop(state, memory, stream, spent, *clocks, zero, zero, jnp.asarray(False))  # type: ignore[call-arg]


def empty(entry: Any, capacity: int) -> Buffer:
    """A buffer for `capacity` records like `entry`."""
    shaped = jax.eval_shape(lambda: entry)
    kept = jax.tree.map(lambda leaf: jnp.zeros((capacity + 1, *leaf.shape), leaf.dtype), shaped)
    return Buffer(jnp.int32(0), kept)


def no_counts(loop: Loop) -> Counts:
    """Counts of zero for each lane."""
    return Counts(*[jnp.zeros_like(loop.steps)] * len(Counts._fields))


def _record(buffer: Buffer, entry: Any, counts: jax.Array) -> Buffer:
    # Writing at every step and counting only some is cheaper than a branch.
    def write(kept: jax.Array, entry: jax.Array) -> jax.Array:
        return jax.lax.dynamic_update_index_in_dim(kept, entry, buffer.filled, 0)

    return Buffer(buffer.filled + counts, jax.tree.map(write, buffer.kept, entry))


def _renew(rules: Rules, loop: Loop) -> tuple[Loop, jax.Array]:
    """The loop with a bound that is not spent, and whether a new one was made."""
    bound = rules.bound
    assert bound is not None

    def remake() -> tuple[jax.Array, Any, jax.Array]:
        made, memory, status = bound(loop.state, loop.memory)
        pieces = made.as_pieces(loop.pieces.dtype)
        broken = ~jnp.all(jnp.isfinite(pieces[:2])) | ~jnp.all(pieces[2] >= 0)
        return pieces, memory, flag(status, broken, Status.NOT_FINITE)

    spent = loop.pieces[2, 0] <= 0
    kept = loop.pieces, loop.memory, loop.status
    pieces, memory, status = lanes.cond(spent, remake, lambda: kept)
    return loop._replace(pieces=pieces, memory=memory, status=status), spent


def _consume(pieces: jax.Array, elapsed: jax.Array, changed: jax.Array) -> jax.Array:
    """What is left of a bound after `elapsed`: nothing, if the state has jumped."""
    intercept, slope, horizon = pieces[:, 0]
    left = jnp.stack([intercept + slope * elapsed, slope, horizon - elapsed])[:, None]
    if pieces.shape[1] > 1:
        following = jnp.concatenate([pieces[:, 1:], jnp.zeros_like(left)], axis=1)
        left = jnp.where(elapsed >= horizon, following, jnp.hstack([left, pieces[:, 1:]]))
    return jnp.where(changed, 0, left)


def _step(
    rules: Rules, loop: Loop, noise: Noise, spacing: Any, budget: Any
) -> tuple[Loop, Counts, jax.Array]:
    dtype = loop.until_draw.dtype
    exponential, coin = noise.exponential, noise.uniform
    if rules.invert is None:
        loop, bounded = _renew(rules, loop)
        intercept, slope, horizon = loop.pieces[:, 0]
        wait = first_arrival(intercept, slope, exponential, rules.refresh_rate)
    else:
        bounded, horizon = jnp.asarray(False), jnp.asarray(jnp.inf, dtype)
        wait = jnp.asarray(rules.invert(loop.state, exponential), dtype)
    status = flag(loop.status, ~(wait >= 0), Status.NOT_FINITE)
    limit = jnp.minimum(jnp.minimum(loop.until_draw, loop.until_refresh), horizon)
    if rules.boundary is not None:
        clear, ahead = rules.boundary(
            loop.state, draw_noise(Stream(noise.key, jnp.uint32(0)), dtype)
        )
        status, limit = flag(status, ~(clear >= 0), Status.NOT_FINITE), jnp.minimum(limit, clear)
    running = status == 0
    rang = running & (wait < limit)
    elapsed = jnp.where(running, jnp.minimum(wait, limit), 0)
    state = rules.flow(loop.state, elapsed)

    if rules.invert is None:
        # One clock runs at the bound plus the refresh rate, and one coin says which rang.
        ceiling = jnp.maximum(intercept + slope * elapsed, 0)
        level = coin * (ceiling + rules.refresh_rate)
        proposed = rang & ((level < ceiling) | (rules.refresh_rate == 0))
        margin = math.sqrt(jnp.finfo(dtype).eps) * (jnp.abs(intercept) + jnp.abs(slope) * elapsed)
        ceiling += margin + rules.tolerance
    else:
        proposed, level, ceiling = rang, jnp.asarray(-1, dtype), jnp.asarray(jnp.inf, dtype)
    met = jnp.asarray(False) if rules.boundary is None else running & ~rang & (elapsed >= clear)
    timed = running & ~rang & ~met & (elapsed >= loop.until_refresh)
    refreshed = (rang & ~proposed) | timed

    key = randomness.wrapped(noise.key)

    def propose() -> tuple[Any, jax.Array]:
        rate, given = rules.rate(state, noise.data)
        rate = jnp.asarray(rate, dtype)
        fires = (level < rate) & (rate < jnp.inf)
        return lanes.cond(fires, lambda: rules.jump(key, state, given), lambda: state), rate

    def refresh() -> tuple[Any, jax.Array]:
        return state if rules.refresh is None else rules.refresh(key, state), zero

    zero = jnp.zeros((), dtype)
    branches = [lambda: (state, zero), propose, refresh]
    if (hit := rules.hit) is not None:
        branches.append(lambda: (hit(key, state, ahead), zero))
    state, rate = lanes.switch(proposed + 2 * refreshed.astype(jnp.int32) + 3 * met, branches)
    jumped, violated = (proposed & (level < rate)) | met, proposed & (rate > ceiling)
    due = running & ~rang & (elapsed >= loop.until_draw)
    # The clock did not ring, so its coin is unspent.
    drawn = due if rules.keeps is None else due & rules.keeps(state, coin)
    steps = jnp.where(drawn, 0, loop.steps + 1)
    status = flag(status, ~jnp.isfinite(rate), Status.NOT_FINITE)
    status = flag(status, violated & rules.strict, Status.BOUND_VIOLATED)
    status = flag(status, steps >= budget, Status.OUT_OF_BUDGET)
    left = jnp.asarray(False) if rules.leaves is None else rules.leaves(state)
    loop = Loop(
        state,
        loop.memory,
        loop.stream.ahead(1),
        # Each set of rules makes its own bounds.
        _consume(loop.pieces, elapsed, jumped | refreshed | left),
        jnp.where(due, spacing, loop.until_draw - elapsed).astype(dtype),
        jnp.where(timed, rules.refresh_period, loop.until_refresh - elapsed).astype(dtype),
        loop.since_record + elapsed,
        steps,
        status,
        loop.outer != left,
    )
    return loop, Counts(True, proposed, jumped, refreshed, violated, bounded), drawn


def run(
    rules: Rules,
    ran: Ran,
    noise: Callable[[Stream, Any], Noise],
    own: Any = None,
    *,
    spacing: Any,
    draws: Any,
    steps: Any,
    budget: Any,
    keep: Callable[[Loop], Any] = lambda loop: (),
) -> Ran:
    """Step until the buffer holds `draws` draws of `keep(loop)`, one every `spacing`.

    The loop also returns after `steps` steps, when the skeleton is full, when the other rules
    are due, or when the status is not OK. If `ran` has a leading axis of lanes, they step together
    until none can, and each stops at its own last draw.

    Args:
        noise: from a lane's stream, and its share of `own`, to the noise of its next step.
        budget: the most steps between two draws.
    """

    def step(loop: Loop, own: Any) -> tuple[Loop, Counts, jax.Array]:
        return _step(rules, loop, noise(loop.stream, own), spacing, budget)

    outer = None if rules.leaves is None else rules.outer
    return repeat(step, ran, own, keep, draws, steps, outer)


def repeat(
    step: Callable[[Loop, Any], tuple[Loop, Counts, jax.Array]],
    ran: Ran,
    own: Any,
    keep: Callable[[Loop], Any],
    draws: Any,
    steps: Any,
    outer: bool | None = None,
) -> Ran:
    """`run`, for any `step` that gives the next loop, its counts and whether a draw is due.

    `outer` says which of two sets of rules the step follows, if there are two.
    """
    together = jnp.ndim(ran.loop.status) > 0

    def wanted(ran: Ran) -> jax.Array:
        return (ran.draws.filled < draws) & (ran.loop.status == 0)

    def active(ran: Ran) -> jax.Array:
        going = wanted(ran) & (ran.loop.outer == bool(outer)) & (ran.counts.steps < steps)
        if ran.skeleton is None:
            return going
        return going & (ran.skeleton.filled < ran.skeleton.kept[0].shape[-1] - 1)

    def advance(ran: Ran, own: Any) -> Ran:
        loop, counts, drawn = step(ran.loop, own)
        moving = active(ran) if together else jnp.asarray(True)
        sound, skeleton = moving & (loop.status == 0), ran.skeleton
        turned = sound & (drawn | (counts.events > 0) | counts.refreshes)
        if skeleton is not None:
            skeleton = _record(skeleton, (loop.since_record, loop.state), turned)
        loop = loop._replace(since_record=jnp.where(turned, 0, loop.since_record))
        counts = jax.tree.map(jnp.add, ran.counts, counts)
        made = _record(ran.draws, keep(loop), sound & drawn)
        loop, counts = lanes.select(moving, (loop, counts), (ran.loop, ran.counts))
        return Ran(loop, made, skeleton, counts)

    def unfinished(ran: Ran) -> jax.Array:
        if not together or outer is not False:
            return active(ran).any()
        overdue = (wanted(ran) & ran.loop.outer).any() & (ran.counts.steps.max() >= _PATIENCE)
        return active(ran).any() & ~overdue

    ran = ran._replace(counts=no_counts(ran.loop))
    each = jax.vmap(advance, axis_name=lanes.AXIS) if together else advance
    return jax.lax.while_loop(unfinished, lambda ran: each(ran, own), ran)
