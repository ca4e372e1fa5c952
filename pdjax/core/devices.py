"""The devices that share a run, and the one way in which work is spread over them.

Inputs and results are ordinary arrays, of which every host has a copy. Only the work between is
sharded, so that storage, diagnostics and resampling need know nothing of devices.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

AXIS = "pdjax"


def chosen_device() -> Any:
    """What `jax.default_device` has set in this thread, or None."""
    return jax.config.jax_default_device  # type: ignore[attr-defined]


def spans_hosts() -> bool:
    """Whether runs are shared with other processes. `jax.default_device` keeps them apart."""
    return chosen_device() is None and jax.process_count() > 1


def current(*, local: bool = False) -> Mesh | None:
    """A mesh of every device, or of this host's. None if there is one, or a default is set."""
    devices = jax.local_devices() if local else jax.devices()
    if len(devices) == 1 or chosen_device() is not None:
        return None
    return Mesh(np.array(devices), (AXIS,))


def on_accelerator() -> bool:
    """Whether work goes to something other than a CPU."""
    chosen = chosen_device() or jax.default_backend()
    return getattr(chosen, "platform", chosen) != "cpu"


def is_key(leaf: Any) -> bool:
    """Whether a leaf is a typed random key, which NumPy cannot hold."""
    return isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _through_data(function: Callable[[Any], Any], tree: Any) -> Any:
    def one(leaf: Any) -> Any:
        if not is_key(leaf):
            return function(leaf)
        data = function(jax.random.key_data(leaf))
        return jax.random.wrap_key_data(data, impl=jax.random.key_impl(leaf))

    return jax.tree.map(one, tree)


def replicated(mesh: Mesh, tree: Any) -> Any:
    """A copy of `tree` on each device. Every host must hold the same values."""
    sharding = NamedSharding(mesh, PartitionSpec())

    def place(leaf: Any) -> Any:
        if isinstance(leaf, bool | int | float) or getattr(leaf, "sharding", None) == sharding:
            return leaf
        values = np.asarray(leaf)
        return jax.make_array_from_callback(values.shape, sharding, values.__getitem__)

    return _through_data(place, tree)


def fetched(tree: Any) -> Any:
    """Replicated arrays as this host's own, bound to no device."""
    return _through_data(lambda leaf: jax.device_put(np.asarray(leaf)), tree)


def dealt(mesh: Mesh, make: Callable[[int], Any]) -> Any:
    """`make(k)` on device k, along a new leading axis. A host makes only its own devices' parts."""
    sharding, host = NamedSharding(mesh, PartitionSpec(AXIS)), jax.process_index()
    own = {k: device for k, device in enumerate(mesh.devices) if device.process_index == host}

    def join(*parts: Any) -> jax.Array:
        shards: Sequence[Any] = [
            jax.device_put(np.asarray(part)[None], device)
            for part, device in zip(parts, own.values(), strict=True)
        ]
        shape = (mesh.size, *np.shape(parts[0]))
        return jax.make_array_from_single_device_arrays(shape, sharding, shards)

    return jax.tree.map(join, *map(make, own))


def across(mesh: Mesh, function: Callable[..., Any], each: Any, *shared: Any) -> Any:
    """`function(each[k], *shared)` on device k, stacked, and then copied to every device.

    The devices do not talk until the end, so their loops may take different numbers of turns.
    """

    def own(each: Any, shared: Any) -> Any:
        found = function(jax.tree.map(lambda leaf: leaf[0], each), *shared)
        return jax.tree.map(lambda leaf: jax.lax.all_gather(leaf, AXIS), found)

    split, whole = PartitionSpec(AXIS), PartitionSpec()
    mapped = jax.shard_map(
        own, mesh=mesh, in_specs=(split, whole), out_specs=whole, check_vma=False
    )
    return mapped(each, shared)


compiled_across = functools.partial(jax.jit, static_argnums=(0, 1))(across)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def compiled_everywhere(mesh: Mesh, function: Callable[..., Any], static: Any, *args: Any) -> Any:
    """`function(*static, *args)` on every device. It divides the work itself, along `AXIS`."""
    whole = PartitionSpec()
    own = functools.partial(function, *static)
    return jax.shard_map(own, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False)(*args)
