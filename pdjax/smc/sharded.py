"""The particle loop with its particles divided among devices, inside a `shard_map`.

Every device sees all the weights, so resampling is the same as on one device. The particles
themselves cross only if a child is on another device than its parent. With no `axis_name`, each
of these is the plain operation.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from pdjax.core import lanes
from pdjax.smc import loop


def _slots(size: int, axis_name: str) -> jax.Array:
    """The indices of this device's share. The last shares may run past `size`."""
    share = -(-size // jax.lax.axis_size(axis_name))
    return jax.lax.axis_index(axis_name) * share + jnp.arange(share, dtype=jnp.int32)


def own(whole: jax.Array, axis_name: str | None, padding: Any = None) -> jax.Array:
    """This device's share of an array, filled out with `padding` or with its last entry."""
    if axis_name is None:
        return whole
    slots = _slots(len(whole), axis_name)
    part = whole[jnp.minimum(slots, len(whole) - 1)]
    return part if padding is None else jnp.where(slots < len(whole), part, padding)


def whole(share: jax.Array, size: int, axis_name: str | None) -> jax.Array:
    """All the devices' shares of an array, without the padding."""
    return share if axis_name is None else jax.lax.all_gather(share, axis_name, tiled=True)[:size]


def pick(state: Any, index: jax.Array, axis_name: str | None) -> Any:
    """On every device, the particles at `index`, from the shares that hold them."""
    if axis_name is None:
        return lanes.take(state, index)

    def summed(leaf: jax.Array) -> jax.Array:
        owner, slot = jnp.divmod(index, len(leaf))
        held = lanes.select(
            owner == jax.lax.axis_index(axis_name), leaf[slot], jnp.zeros_like(leaf[slot])
        )
        return jax.lax.psum(held, axis_name).astype(leaf.dtype)

    return jax.tree.map(summed, state)


def children(state: Any, parents: jax.Array, axis_name: str | None) -> Any:
    """The children of `parents`: all of them, or this device's share if `state` is a share."""
    share = len(jax.tree.leaves(state)[0])
    if axis_name is None or share == len(parents):
        return lanes.take(state, parents)
    first, size, width = _slots(len(parents), axis_name)[0], len(parents), -(-share // 8)
    rank = jnp.cumsum(parents // share != jnp.arange(size) // share, dtype=jnp.int32)

    def cross(carry: tuple[jax.Array, Any]) -> tuple[jax.Array, Any]:
        done, made = carry
        child = jnp.searchsorted(rank, done + 1 + jnp.arange(width, dtype=jnp.int32))
        slot = jnp.where((child >= first) & (child < size), child - first, share)
        sent = pick(state, parents[child], axis_name)
        return done + width, jax.tree.map(lambda a, b: a.at[slot].set(b, mode="drop"), made, sent)

    start = jnp.int32(0), lanes.take(state, own(parents, axis_name) % share)
    return jax.lax.while_loop(lambda carry: carry[0] < rank[-1], cross, start)[1]


def advance(
    key: jax.Array,
    move: loop.Move,
    state: Any,
    log_weight: jax.Array,
    sign: jax.Array,
    duration: Any,
    *args: Any,
    axis_name: str | None,
    **options: Any,
) -> loop.Advanced:
    """`loop.advance`, for all the weights, and a `state` that is whole or is a share."""
    if axis_name is None:
        return loop.advance(key, move, state, log_weight, sign, duration, *args, **options)
    size, split = len(sign), len(jax.tree.leaves(state)[0]) < len(sign)
    state = state if split else jax.tree.map(lambda leaf: own(leaf, axis_name), state)
    # The padding has weight zero, so it never moves and is never counted.
    weights = own(log_weight, axis_name, -jnp.inf), own(sign, axis_name)
    duration = own(jnp.broadcast_to(duration, size), axis_name)
    key = jax.random.fold_in(key, jax.lax.axis_index(axis_name))
    moved = loop.advance(key, move, state, *weights, duration, *args, **options)

    gather = functools.partial(whole, size=size, axis_name=axis_name)
    counts, status, culprit = jax.lax.all_gather(moved[3:], axis_name)
    first = jnp.argmax(status != 0).astype(jnp.int32)
    return loop.Advanced(
        moved.state if split else jax.tree.map(gather, moved.state),
        gather(moved.log_weight),
        gather(moved.sign),
        {name: functools.reduce(loop.add_tallies, part) for name, part in counts.items()},
        status[first],
        first * len(duration) + culprit[first],
    )
