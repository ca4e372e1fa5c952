"""The thinning loop, which every process and sampler runs on.

One step flows to the earliest of: a proposed event, the end of the bound, a timed refreshment,
and the next tick of an evenly spaced clock. All times are relative, so a long run loses no
precision. Random numbers, and rows of data, arrive in blocks that are drawn ahead of the loop.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from pdjax.core import randomness
from pdjax.core.status import Status, flag
from pdjax.pdmp.clock import Bound, first_arrival


class Rules(NamedTuple):
    """A process as the loop needs it. `state` and `memory` are pytrees.

    Attributes:
        flow: (state, time) to the state that much later.
        rate: (state, data) to the event rate, and anything that `jump` needs. `data` is this
            step's share of the block's.
        jump: (key, state, what `rate` gave) to the new state.
        bound: (state, memory) to a `Bound` on the rate, the new memory and a status. It is kept
            until a jump or its horizon. A horizon of 0 asks for another try.
        invert: in place of `bound`, (state, Exp(1) draw) to the exact time of the next event.
        refresh: (key, state) to a new state, at `refresh_rate` and every `refresh_period`.
        pause: from a state to whether the loop must return, as these rules no longer hold.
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
    pause: Callable[[Any], jax.Array] | None = None
    strict: bool = True
    tolerance: Any = 0.0


class Counts(NamedTuple):
    """What one call of `run` did. A block is short, so int32 holds these."""

    proposals: Any
    events: Any
    refreshes: Any
    violations: Any
    bounds: Any


class Walker(NamedTuple):
    """All that the loop carries from one call to the next."""

    state: Any
    memory: Any
    pieces: jax.Array  # what is left of the bound, shape (3, pieces); spent if its horizon is 0
    until_tick: Any
    until_refresh: jax.Array
    since_record: jax.Array
    steps: jax.Array  # since the last tick
    status: jax.Array


class Noise(NamedTuple):
    """A block of randomness. Step i uses entry i of each array, and nothing else does."""

    key: jax.Array
    exponential: jax.Array
    uniform: jax.Array
    data: Any = None


class Records(NamedTuple):
    """A buffer whose first `filled` entries hold records."""

    filled: jax.Array
    kept: Any
    gap: jax.Array  # the time since the record before
    is_tick: jax.Array


class Ran(NamedTuple):
    """What `run` returns. `cursor` is the block's first unused entry."""

    walker: Walker
    cursor: jax.Array
    records: Records
    ticks: jax.Array
    counts: Counts
    paused: jax.Array


def draw_noise(key: jax.Array, size: int, dtype: Any) -> Noise:
    """A block for `size` steps."""
    jumps, waits, coins = jax.random.split(key, 3)
    exponential = randomness.exponential(waits, (size,), dtype)
    return Noise(jumps, exponential, randomness.uniform(coins, (size,), dtype))


def start(
    state: Any, memory: Any, spacing: Any, refresh_period: Any, dtype: Any, pieces: int = 1
) -> Walker:
    """A walker at time 0, whose first tick comes after `spacing`, for bounds of so many pieces."""
    tick, refresh, zero = (jnp.asarray(time, dtype) for time in (spacing, refresh_period, 0))
    spent = jnp.zeros((3, pieces), dtype)
    return Walker(state, memory, spent, tick, refresh, zero, jnp.int32(0), jnp.int32(0))


def _renew(rules: Rules, walker: Walker) -> tuple[Walker, jax.Array]:
    """The walker with a bound that is not spent, and whether a new one was made."""
    bound = rules.bound
    assert bound is not None

    def remake() -> tuple[jax.Array, Any, jax.Array]:
        made, memory, status = bound(walker.state, walker.memory)
        pieces = made.as_pieces(walker.pieces.dtype)
        broken = ~jnp.all(jnp.isfinite(pieces[:2])) | ~jnp.all(pieces[2] >= 0)
        return pieces, memory, flag(status, broken, Status.NOT_FINITE)

    spent = walker.pieces[2, 0] <= 0
    kept = walker.pieces, walker.memory, walker.status
    pieces, memory, status = jax.lax.cond(spent, remake, lambda: kept)
    return walker._replace(pieces=pieces, memory=memory, status=status), spent


def _consume(pieces: jax.Array, elapsed: jax.Array, changed: jax.Array) -> jax.Array:
    """What is left of a bound after `elapsed`: nothing, if the state has jumped."""
    intercept, slope, horizon = pieces[:, 0]
    left = jnp.stack([intercept + slope * elapsed, slope, horizon - elapsed])[:, None]
    if pieces.shape[1] > 1:
        following = jnp.concatenate([pieces[:, 1:], jnp.zeros_like(left)], axis=1)
        left = jnp.where(elapsed >= horizon, following, jnp.hstack([left, pieces[:, 1:]]))
    return jnp.where(changed, 0, left)


def _step(
    rules: Rules, walker: Walker, noise: Noise, index: jax.Array, spacing: Any, budget: Any
) -> tuple[Walker, Counts, jax.Array]:
    dtype = walker.until_tick.dtype
    exponential, coin = noise.exponential[index], noise.uniform[index]
    if rules.invert is None:
        walker, bounded = _renew(rules, walker)
        intercept, slope, horizon = walker.pieces[:, 0]
        wait = first_arrival(intercept, slope, exponential, rules.refresh_rate)
    else:
        bounded, horizon = jnp.asarray(False), jnp.asarray(jnp.inf, dtype)
        wait = jnp.asarray(rules.invert(walker.state, exponential), dtype)
    status = flag(walker.status, ~(wait >= 0), Status.NOT_FINITE)
    limit = jnp.minimum(jnp.minimum(walker.until_tick, walker.until_refresh), horizon)
    running = status == 0
    rang = running & (wait < limit)
    elapsed = jnp.where(running, jnp.minimum(wait, limit), 0)
    state = rules.flow(walker.state, elapsed)

    if rules.invert is None:
        # One clock runs at the bound plus the refresh rate, and one coin says which rang.
        ceiling = jnp.maximum(intercept + slope * elapsed, 0)
        level = coin * (ceiling + rules.refresh_rate)
        proposed = rang & ((level < ceiling) | (rules.refresh_rate == 0))
        margin = math.sqrt(jnp.finfo(dtype).eps) * (jnp.abs(intercept) + jnp.abs(slope) * elapsed)
        ceiling += margin + rules.tolerance
    else:
        proposed, level, ceiling = rang, jnp.asarray(-1, dtype), jnp.asarray(jnp.inf, dtype)
    timed = running & ~rang & (elapsed >= walker.until_refresh)
    refreshed = (rang & ~proposed) | timed

    def key() -> jax.Array:
        return jax.random.fold_in(noise.key, index)

    def propose() -> tuple[Any, jax.Array]:
        rate, given = rules.rate(state, jax.tree.map(lambda leaf: leaf[index], noise.data))
        rate = jnp.asarray(rate, dtype)
        fires = (level < rate) & (rate < jnp.inf)
        return jax.lax.cond(fires, lambda: rules.jump(key(), state, given), lambda: state), rate

    def refresh() -> tuple[Any, jax.Array]:
        return state if rules.refresh is None else rules.refresh(key(), state), zero

    zero = jnp.zeros((), dtype)
    branch = proposed + 2 * refreshed.astype(jnp.int32)
    state, rate = jax.lax.switch(branch, [lambda: (state, zero), propose, refresh])
    jumped, violated = proposed & (level < rate), proposed & (rate > ceiling)
    ticked = running & ~rang & (elapsed >= walker.until_tick)
    steps = jnp.where(ticked, 0, walker.steps + 1)
    status = flag(status, ~jnp.isfinite(rate), Status.NOT_FINITE)
    status = flag(status, violated & rules.strict, Status.BOUND_VIOLATED)
    status = flag(status, steps >= budget, Status.OUT_OF_BUDGET)
    walker = Walker(
        state,
        walker.memory,
        _consume(walker.pieces, elapsed, jumped | refreshed),
        jnp.where(ticked, spacing, walker.until_tick - elapsed).astype(dtype),
        jnp.where(timed, rules.refresh_period, walker.until_refresh - elapsed).astype(dtype),
        walker.since_record + elapsed,
        steps,
        status,
    )
    return walker, Counts(proposed, jumped, refreshed, violated, bounded), ticked


def run(
    rules: Rules,
    walker: Walker,
    noise: Noise,
    cursor: Any,
    *,
    spacing: Any,
    ticks: Any,
    budget: Any,
    capacity: int,
    keep: Callable[[Any], Any] = lambda state: state,
    skeleton: bool = False,
) -> Ran:
    """Step until `ticks` ticks have passed, from entry `cursor` of a block of noise.

    The loop also returns when the block is used up, the buffer is full, the rules pause or the
    status is not OK. Calling it again from where it stopped gives the very same path.

    Args:
        spacing: the time between ticks.
        budget: the most steps between two ticks.
        capacity: the length of the buffer, which gets `keep(state)` at every tick, and after
            every jump and refreshment too if `skeleton`.
    """
    dtype = walker.until_tick.dtype
    kept = jax.tree.map(
        lambda leaf: jnp.zeros((capacity, *jnp.shape(leaf)), jnp.result_type(leaf)),
        keep(walker.state),
    )
    zero = jnp.int32(0)
    records = Records(zero, kept, jnp.zeros(capacity, dtype), jnp.zeros(capacity, bool))

    def unfinished(ran: Ran) -> jax.Array:
        going = (ran.ticks < ticks) & (ran.walker.status == 0)
        going &= (ran.cursor < len(noise.uniform)) & (ran.records.filled < capacity)
        return going & ~ran.paused

    def paused(walker: Walker) -> jax.Array:
        return jnp.asarray(False) if rules.pause is None else rules.pause(walker.state)

    def advance(ran: Ran) -> Ran:
        walker, counts, ticked = _step(rules, ran.walker, noise, ran.cursor, spacing, budget)
        recorded = (ticked | counts.events | counts.refreshes) if skeleton else ticked
        recorded &= walker.status == 0
        # Writing at every step and counting only some is cheaper than a branch.
        filled, *buffers = ran.records
        buffers = jax.tree.map(
            lambda buffer, entry: jax.lax.dynamic_update_index_in_dim(buffer, entry, filled, 0),
            buffers,
            [keep(walker.state), walker.since_record, ticked],
        )
        return Ran(
            walker._replace(since_record=jnp.where(recorded, 0, walker.since_record)),
            ran.cursor + 1,
            Records(filled + recorded, *buffers),
            ran.ticks + (ticked & recorded),
            jax.tree.map(jnp.add, ran.counts, counts),
            paused(walker),
        )

    counts = Counts(*[zero] * len(Counts._fields))
    ran = Ran(walker, jnp.int32(cursor), records, zero, counts, paused(walker))
    return jax.lax.while_loop(unfinished, advance, ran)
