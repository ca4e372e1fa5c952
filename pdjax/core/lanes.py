"""Lanes: chains or particles that take each step together, along a leading axis."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

AXIS = "pdjax_lanes"
"""The name to give `vmap`, by which `switch`, `cond` and `rarely` know that lanes step together."""


def select(mask: jax.Array, new: Any, old: Any) -> Any:
    """`new` in the lanes where `mask` holds, else `old`, for pytrees."""

    def pick(new: jax.Array, old: jax.Array) -> jax.Array:
        return jnp.where(mask.reshape(mask.shape + (1,) * (jnp.ndim(old) - mask.ndim)), new, old)

    return jax.tree.map(pick, new, old)


def take(tree: Any, index: Any) -> Any:
    """The lanes at `index` of every leaf."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def packing(like: Any) -> tuple[Callable[[Any], Any], Callable[[Any], Any]]:
    """Maps from a pytree of lanes to one matrix for each dtype, a row for each lane, and back."""
    leaves, structure = jax.tree.flatten(like)
    groups: dict[Any, list[int]] = {}
    for number, leaf in enumerate(leaves):
        groups.setdefault(leaf.dtype, []).append(number)
    widths = [math.prod(leaf.shape[1:]) for leaf in leaves]

    def pack(tree: Any) -> list[jax.Array]:
        flat = [x.reshape(len(x), n) for x, n in zip(jax.tree.leaves(tree), widths, strict=True)]
        return [jnp.concatenate([flat[k] for k in group], axis=1) for group in groups.values()]

    def unpack(matrices: list[jax.Array]) -> Any:
        found = {}
        for matrix, group in zip(matrices, groups.values(), strict=True):
            for k, end in zip(group, itertools.accumulate(widths[k] for k in group), strict=True):
                part = matrix[:, end - widths[k] : end]
                found[k] = part.reshape(len(matrix), *leaves[k].shape[1:])
        return jax.tree.unflatten(structure, [found[k] for k in range(len(leaves))])

    return pack, unpack


def few(rows: int) -> int:
    """The width for `where_needed` if each lane reads so many rows, as spare places do too."""
    return max(1, min(2**10, 2**26 // max(rows, 1)))


def where_needed(
    needed: jax.Array, width: int, function: Callable[[jax.Array], Any], otherwise: Any
) -> Any:
    """`otherwise`, with `function(lanes)` in the lanes that need it, at a cost for those alone.

    They are gathered `width` at a time, so a rare and expensive case costs the others nothing.
    """
    size = len(needed)
    width, rank = min(width, size), jnp.cumsum(needed, dtype=jnp.int32)

    def fill(carry: tuple[jax.Array, Any]) -> tuple[jax.Array, Any]:
        done, filled = carry
        wanted = done + 1 + jnp.arange(width, dtype=jnp.int32)
        lanes = jnp.searchsorted(rank, wanted, method="scan_unrolled")
        # Spare places repeat a lane that is needed, and what they find is dropped.
        found = function(jnp.where(lanes < size, lanes, lanes[0]))
        filled = jax.tree.map(lambda old, new: old.at[lanes].set(new, mode="drop"), filled, found)
        return done + width, filled

    return jax.lax.while_loop(lambda carry: carry[0] < rank[-1], fill, (jnp.int32(0), otherwise))[1]


def _together() -> bool:
    try:
        return jax.lax.axis_size(AXIS) > 0
    except NameError:
        return False


def switch(index: jax.Array, branches: Sequence[Callable[..., Any]], *operands: Any) -> Any:
    """`lax.switch`, which under `vmap` would copy for each lane every array that a branch reads."""
    if not _together():
        return jax.lax.switch(index, branches, *operands)
    found = branches[0](*operands)
    for number, branch in enumerate(branches[1:], 1):
        found = select(jnp.asarray(index >= number), branch(*operands), found)
    return found


def cond(holds: jax.Array, then: Callable[..., Any], otherwise: Any, *operands: Any) -> Any:
    """`lax.cond`, as `switch` has it."""
    return switch(jnp.asarray(holds, jnp.int32), [otherwise, then], *operands)


def rarely(
    needed: jax.Array, width: int, function: Callable[[Any], Any], given: jax.Array, otherwise: Any
) -> Any:
    """`where_needed` as one lane sees it: `function(given)` if it is `needed`."""
    if not _together():
        # Unlike a `cond`, a loop that runs once or never is free under a user's `vmap` while no
        # lane needs it. Its body must read the carry, or XLA lifts it out and always runs it.
        def once(carry: Any) -> Any:
            return False, function(jnp.where(carry[0], given, 0))

        return jax.lax.while_loop(lambda carry: carry[0], once, (needed, otherwise))[1]
    needed, given, otherwise = jax.lax.all_gather((needed, given, otherwise), AXIS)
    found = where_needed(needed, width, lambda at: jax.vmap(function)(given[at]), otherwise)
    return take(found, jax.lax.axis_index(AXIS))
