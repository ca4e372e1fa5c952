"""The particle loop with its particles divided among devices.

Each device moves its share to the resampling time, and one gather then gives every device all of
them. So resampling sees every weight, is the same as on one device, and moves nothing more.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from pdjax.smc import loop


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
    """`loop.advance`, inside a `shard_map` over `axis_name` whose arguments are not split."""
    if axis_name is None:
        return loop.advance(key, move, state, log_weight, sign, duration, *args, **options)
    size, count = len(sign), jax.lax.axis_size(axis_name)
    share, device = -(-size // count), jax.lax.axis_index(axis_name)
    index = device * share + jnp.arange(share, dtype=jnp.int32)
    whole = state, log_weight, sign, jnp.broadcast_to(duration, size)
    state, log_weight, sign, duration = jax.tree.map(
        lambda leaf: leaf[jnp.minimum(index, size - 1)], whole
    )
    # The padding has weight zero, so it never moves and is never counted.
    log_weight = jnp.where(index < size, log_weight, -jnp.inf)
    key = jax.random.fold_in(key, device)
    own = loop.advance(key, move, state, log_weight, sign, duration, *args, **options)

    each = jax.lax.all_gather(own, axis_name)
    particles = jax.tree.map(
        lambda leaf: leaf.reshape(count * share, *leaf.shape[2:])[:size], each[:3]
    )
    counts = {name: functools.reduce(loop.add_tallies, part) for name, part in each.counts.items()}
    first = jnp.argmax(each.status != 0).astype(jnp.int32)
    culprit = first * share + each.culprit[first]
    return loop.Advanced(*particles, counts, each.status[first], culprit)  # type: ignore[call-arg]
