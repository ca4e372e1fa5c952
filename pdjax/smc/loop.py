"""The particle loop: carry every particle to the next resampling time, each on its own clock.

A method plugs in as a *move*, written over a whole batch:

    move(key, state, remaining, *args) -> Moved

`state` is any pytree whose leaves share a leading axis of lanes. `remaining`, of shape (lanes,),
is each lane's time to the resampling time. The move takes each lane to its next stop (an event, the
edge of a layer, or the resampling time) and says how long that took and what multiplies the weight.

- A lane has arrived when `elapsed >= remaining`. Its state must then hold the position at the
  resampling time, and be a valid fresh start.
- Idle lanes have `remaining == 0`. All that is returned for them is dropped, NaN included, but
  loops inside the move must end for them too.
- `key` is new at every call. Draw arrays with a leading axis of lanes from it, and keep no key
  in `state`: then no two particles share a random number, not even two children of one parent.
- Read the batch size from `remaining`, since it may be less than the number of particles.
- A rare, expensive branch goes under `lax.cond(anywhere(needed & (remaining > 0)), ...)`.
- `args` carry the data, so that they are arguments of the compiled program.

`per_particle` makes a move of a function that handles one particle. `pdjax.smc.population`
wraps this loop in `init` and `step`, with resampling.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pdjax.core.lanes import packing, select, take
from pdjax.core.status import Status, flag


class Moved(NamedTuple):
    """What one move did. Every leaf has a leading axis of lanes."""

    state: Any
    elapsed: jax.Array
    log_factor: jax.Array  # log|factor| on the weight
    sign: jax.Array  # of the factor, ±1
    counts: dict[str, jax.Array]  # booleans, or integers below 2³²
    status: jax.Array  # int32; on failure, leave the position at fault in `state`


Move = Callable[..., Moved]


class Advanced(NamedTuple):
    """The particles at the resampling time, or where they stood when one of them failed."""

    state: Any
    log_weight: jax.Array
    sign: jax.Array
    counts: dict[str, jax.Array]  # tallies of the move's counts, and of "moves" and "lanes"
    status: jax.Array  # scalar
    culprit: jax.Array  # the particle that failed, if `status` is not OK


class _Carry(NamedTuple):
    particles: Any  # their state, log-weight, sign and remaining time
    slots: jax.Array  # the particle in each lane
    moves: jax.Array  # that it has made
    turn: jax.Array
    counts: jax.Array
    status: jax.Array
    culprit: jax.Array


def per_particle(move: Move) -> Move:
    """A move over a batch, from one for a single particle with a key of its own.

    Example:
        >>> import jax, jax.numpy as jnp
        >>> from pdjax import smc
        >>> def diffuse(key, x, remaining):  # straight to the resampling time, with no weight
        ...     x = x + jnp.sqrt(remaining) * jax.random.normal(key)
        ...     return smc.Moved(x, remaining, 0.0 * x, 1.0 + 0.0 * x, {}, jnp.int32(0))
        >>> kernel = smc.smc(smc.per_particle(diffuse))
        >>> population, info = kernel.step(jax.random.key(0), kernel.init(jnp.zeros(2000)), 4.0)
        >>> round(float(population.state.std()))
        2
    """

    def batched(key: jax.Array, state: Any, remaining: jax.Array, *args: Any) -> Moved:
        keys = jax.random.split(key, remaining.shape[0])
        return jax.vmap(lambda *own: move(*own, *args))(keys, state, remaining)

    return batched


@jax.custom_batching.custom_vmap
def anywhere(mask: jax.Array) -> jax.Array:
    """`any(mask)`, taken across `vmap` as well, so that a `cond` on it stays a real branch.

    The true branch must therefore be harmless where the mask is false.
    """
    return jnp.any(mask)


@anywhere.def_vmap
def _anywhere_batched(size: int, batched: Any, mask: jax.Array) -> tuple[jax.Array, bool]:
    return anywhere(mask), False


def add_tallies(first: jax.Array, second: jax.Array) -> jax.Array:
    """The sum of two tallies: 64-bit counts, held as uint32 (high, low)."""
    low = first[1] + second[1]
    return jnp.stack([first[0] + second[0] + (low < second[1]), low])


def _tally(counts: jax.Array) -> jax.Array:
    low = jnp.sum(counts, axis=-1, dtype=jnp.uint32)
    # The sum in floats is rough, but tells how often the exact one has wrapped round.
    high = (jnp.sum(counts, axis=-1, dtype=jnp.float32) - low.astype(jnp.float32)) / 2.0**32
    return jnp.stack([jnp.abs(jnp.round(high)).astype(jnp.uint32), low])


def total(tally: Any) -> int:
    """A tally as a Python int, on the host. Leading axes are summed.

    A tally is a 64-bit count, which a kernel holds as two 32-bit halves.

    Example:
        >>> from pdjax import smc
        >>> smc.total([1, 5]) == 2**32 + 5
        True
    """
    high, low = np.asarray(tally, np.uint64).reshape(-1, 2).sum(axis=0)
    return (int(high) << 32) + int(low)


def useful_share(counts: dict[str, Any]) -> float:
    """The share of the lanes computed that moved a particle, on the host."""
    return total(counts["moves"]) / max(total(counts["lanes"]), 1)


def _bounded_while(busy: Callable, body: Callable, carry: Any, budget: int) -> Any:
    """A while loop that reverse mode can differentiate, in memory of order √budget."""
    length = math.isqrt(budget - 1) + 1

    def repeat(inner: Callable) -> Callable:
        @jax.checkpoint
        def guarded(carry: Any, _: None) -> tuple[Any, None]:
            return jax.lax.cond(anywhere(busy(carry)), inner, lambda same: same, carry), None

        return lambda carry: jax.lax.scan(guarded, carry, length=length)[0]

    return repeat(repeat(body))(carry)


def advance(
    key: jax.Array,
    move: Move,
    state: Any,
    log_weight: jax.Array,
    sign: jax.Array,
    duration: Any,
    *args: Any,
    budget: int = 100_000,
    lanes: int | None = None,
    differentiable: bool = False,
) -> Advanced:
    """Move N weighted particles on by `duration`, a scalar or one time for each.

    A particle that needs more than `budget` moves fails the run, as does a NaN factor or time.
    The loop stops at the first failure. Particles of weight zero stay where they are.

    With `lanes` below N, only that many particles move at once, and each that arrives hands its
    lane to one that waits. Few lanes then idle behind the slowest particle. `differentiable`
    allows reverse mode, and uses all N lanes.
    """
    size, dtype = log_weight.shape[0], log_weight.dtype
    width = size if lanes is None or differentiable else min(lanes, size)
    remaining = jnp.where(log_weight == -jnp.inf, 0, jnp.asarray(duration, dtype))
    # Traced once, although its shapes are needed before the loop is built.
    move = jax.jit(move)

    particles = state, log_weight, sign, remaining
    # A gather and a scatter for each leaf would be a third of the program.
    pack, unpack = packing(particles) if width < size else (lambda same: same,) * 2

    def gather(particles: Any, slots: jax.Array) -> Any:
        if width == size:
            return particles
        return unpack(take(particles, jnp.minimum(slots, size - 1)))

    def busy(carry: _Carry) -> jax.Array:
        waiting = carry.particles[3] > 0 if width == size else carry.slots < size
        return jnp.any(waiting) & (carry.status == 0)

    def turn(carry: _Carry) -> _Carry:
        slots, moves = carry.slots, carry.moves + 1
        state, log_weight, sign, remaining = before = gather(carry.particles, slots)
        active = (remaining > 0) & (slots < size) & (carry.status == 0)
        own_key = jax.random.fold_in(key, carry.turn)
        moved = move(own_key, state, jnp.where(active, remaining, 0), *args)

        log_weight = log_weight + moved.log_factor.astype(dtype)
        arrived = (moved.elapsed >= remaining) | (log_weight == -jnp.inf)
        left = jnp.where(arrived, 0, remaining - moved.elapsed.astype(dtype))
        after = moved.state, log_weight, sign * moved.sign.astype(sign.dtype), left
        after = select(active, after, before)

        status = flag(moved.status, ~(moved.elapsed >= 0), Status.NOT_FINITE)
        status = flag(status, ~(log_weight < jnp.inf), Status.BAD_WEIGHTS)
        status = flag(status, ~arrived & (moves >= budget), Status.OUT_OF_BUDGET)
        status = jnp.where(active, status, 0)
        first = jnp.argmax(status != 0)
        culprit = jnp.where(status[first] != 0, slots[first], carry.culprit)

        each = {name: jnp.where(active, count, 0) for name, count in moved.counts.items()}
        each |= {"moves": active, "lanes": jnp.broadcast_to(busy(carry), width)}
        stacked = jnp.stack([each[name].astype(jnp.uint32) for name in names])
        counts = add_tallies(carry.counts, _tally(stacked))

        if width < size:
            after = jax.tree.map(
                lambda leaf, new: leaf.at[slots].set(new, mode="drop"), carry.particles, pack(after)
            )
            free = arrived | ~active
            successor = jnp.max(slots) + jnp.cumsum(free, dtype=jnp.int32)
            slots = jnp.where(free, jnp.minimum(successor, size), slots)
            moves = jnp.where(free, 0, moves)
        status = flag(carry.status, True, status[first])
        return _Carry(after, slots, moves, carry.turn + 1, counts, status, culprit)

    slots = jnp.arange(width, dtype=jnp.int32)
    first_state, *_, first_remaining = gather(particles := pack(particles), slots)
    shapes = jax.eval_shape(move, key, first_state, first_remaining, *args)
    names = [*dict.fromkeys([*shapes.counts, "moves", "lanes"])]
    counts = jnp.zeros((2, len(names)), jnp.uint32)
    status = flag(0, ~jnp.all(remaining >= 0), Status.NOT_FINITE)
    carry = _Carry(particles, slots, 0 * slots, jnp.uint32(0), counts, status, jnp.int32(0))
    if differentiable:
        carry = _bounded_while(busy, turn, carry, budget)
    else:
        carry = jax.lax.while_loop(busy, turn, carry)
    tallies = dict(zip(names, carry.counts.T, strict=True))
    state, log_weight, sign, _ = unpack(carry.particles)
    return Advanced(state, log_weight, sign, tallies, carry.status, carry.culprit)
