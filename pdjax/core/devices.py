"""Where work runs: the devices in use, their memory, and how arrays are spread over them."""

import concurrent.futures
import contextlib
import contextvars
import functools
import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from pdjax.core import checks

AXIS = "pdjax"
_SHARE_OF_COPY = 2**22  # bytes that are worth a thread
Devices = tuple[Any, ...]

_in_use: contextvars.ContextVar[Devices | None] = contextvars.ContextVar("devices", default=None)


def _default() -> Any:
    return jax.config.jax_default_device  # type: ignore[attr-defined]


def _precision() -> Any:
    return jax.config.jax_default_matmul_precision  # type: ignore[attr-defined]


def in_use() -> Devices:
    """The devices that share the work: those of `using`, or of `jax.default_device`, or all."""
    if (listed := _in_use.get()) is not None:
        return listed
    if (default := _default()) is None:
        return tuple(jax.devices())
    return (jax.local_devices(backend=default)[0] if isinstance(default, str) else default,)


def own(listed: Devices) -> Devices:
    """Those of some devices that belong to this host."""
    return tuple(device for device in listed if device.process_index == jax.process_index())


def local() -> Devices:
    """This host's devices in use."""
    return own(in_use())


@contextlib.contextmanager
def using(listed: Sequence[Any]) -> Iterator[None]:
    """Send this thread's work to `listed`.

    An accelerator rounds matrix products unless it is asked not to, and that goes for those in a
    user's own bound, dynamics or rule for a derivative too.
    """
    token = _in_use.set(tuple(listed))
    try:
        # Setting the default needlessly would compile everything a second time.
        unchanged = _default() is None and local()[0] == jax.local_devices()[0]
        with (
            contextlib.nullcontext() if unchanged else jax.default_device(local()[0]),
            jax.default_matmul_precision("highest" if on_accelerator() else _precision()),
        ):
            yield
    finally:
        _in_use.reset(token)


def for_a_thread(work: Callable[..., Any], listed: Sequence[Any] = ()) -> Callable[..., Any]:
    """`work` under this thread's precision, NumPy errors and devices, or on those `listed`.

    Each thread has its own of these, and JAX keeps a program under them.
    """
    wide, listed = jax.dtypes.canonicalize_dtype(float) == np.float64, listed or in_use()
    errors: Any = np.geterr()
    precision = functools.partial(jax.default_matmul_precision, _precision())

    def run(*args: Any) -> Any:
        with jax.enable_x64(wide), precision(), using(listed), np.errstate(**errors):
            return work(*args)

    return run


def spans_hosts() -> bool:
    """Whether the work is shared with other processes."""
    return len(local()) < len(in_use())


def is_accelerator(device: Any) -> bool:
    """Whether a device is something other than a CPU."""
    return device.platform != "cpu"


def on_accelerator() -> bool:
    """Whether the work goes to an accelerator."""
    return is_accelerator(in_use()[0])


def cores() -> int:
    """How many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def memory_limit() -> int:
    """The most bytes that one array may take on the device in use: a quarter of its memory."""
    if on_accelerator() and (total := (local()[0].memory_stats() or {}).get("bytes_limit")):
        return total // 4
    return checks.memory_limit()


def fits_in_memory(what: str, size: float, remedy: str) -> None:
    """Refuse an allocation of `size` bytes on the device in use, if it is over `memory_limit`."""
    owner = names(local()[:1]) if on_accelerator() else "this machine"
    checks.fits_in_memory(what, size, remedy, memory_limit(), owner)


def names(listed: Devices) -> str:
    """Devices in words, such as "gpu:0, gpu:1"."""
    return ", ".join(f"{device.platform}:{device.id}" for device in listed)


class Placement(NamedTuple):
    """The devices of a run's set-up and of its loop. `given` says that the user chose them."""

    setup: Devices
    loop: Devices
    given: bool

    def for_loop(self, small: bool) -> "Placement":
        """With the loop on the CPU, if it is too `small` to repay an accelerator's slow steps."""
        hosts = {device.process_index for device in self.setup}
        if small and not self.given and is_accelerator(self.setup[0]) and len(hosts) == 1:
            with contextlib.suppress(RuntimeError):  # JAX_PLATFORMS may leave the CPU out
                return self._replace(loop=(_cpu(),))
        return self._replace(loop=self.setup)

    def described(self) -> dict[str, str]:
        """The fields of a result's diagnostics that say where it ran."""
        return {"setup_device": names(self.setup), "loop_device": names(self.loop)}


def _cpu() -> Any:
    return jax.local_devices(backend="cpu")[0]


def place(device: Any) -> Placement:
    """The placement for a `device` option: "auto", a platform's name, a device or a list."""
    if isinstance(device, str):
        if checks.choice("device", device, ["auto", "cpu", "gpu", "tpu"]) == "auto":
            return Placement(in_use(), in_use(), _default() is not None)
        try:
            device = jax.devices(device)
        except RuntimeError:
            raise ValueError(
                f"device={device!r}, but JAX sees only {names(tuple(jax.devices()))}. Install the "
                "extra `cuda12`, `cuda13` or `tpu`, or use device='auto'."
            ) from None
    listed = tuple(device) if isinstance(device, list | tuple) else (device,)
    if not listed or not all(isinstance(one, jax.Device) for one in listed):
        raise TypeError(
            "`device` must be 'auto', a JAX device such as jax.devices()[0], or a list of them; "
            f"got {device!r}."
        )
    if len(set(listed)) < len(listed) or len({one.platform for one in listed}) > 1:
        raise ValueError(f"`device` must list distinct devices of one kind; got {names(listed)}.")
    hosts = {one.process_index for one in listed}
    if hosts not in ({jax.process_index()}, set(range(jax.process_count()))):
        raise ValueError("`device` must list this host's devices alone, or some of every host's.")
    return Placement(listed, listed, True)


def _mesh_of(listed: Sequence[Any]) -> Mesh:
    # The default kind of axis differs between versions of JAX.
    return Mesh(np.array(listed), (AXIS,), axis_types=(AxisType.Auto,))


def mesh(*, alone: bool = False) -> Mesh | None:
    """A mesh of the devices in use, or of this host's `alone`. None if there is only one."""
    listed = local() if alone else in_use()
    return _mesh_of(listed) if len(listed) > 1 else None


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


def spread(over: Mesh, tree: Any, *, split: bool = False) -> Any:
    """`tree` on each device: whole, or `split` along its first axis. Every host must hold it."""

    def put(leaf: Any) -> Any:
        axes = PartitionSpec(AXIS) if split and np.ndim(leaf) else PartitionSpec()
        sharding = NamedSharding(over, axes)
        if isinstance(leaf, bool | int | float) or getattr(leaf, "sharding", None) == sharding:
            return leaf
        values = np.asarray(leaf)
        return jax.make_array_from_callback(values.shape, sharding, values.__getitem__)

    return _through_data(put, tree)


def unbound(tree: Any) -> Any:
    """Arrays that this host can read, as its own, and free to go to any device."""
    return _through_data(lambda leaf: jax.device_put(np.asarray(leaf)), tree)


def bound_elsewhere(tree: Any) -> bool:
    """Whether any array is committed to other devices than this host's in use."""
    bound = (leaf for leaf in jax.tree.leaves(tree) if getattr(leaf, "committed", False))
    return any(leaf.devices() != set(local()) for leaf in bound)


def end_to_end(parts: Sequence[np.ndarray]) -> np.ndarray:
    """Host arrays, joined along their second axis. The cores share a large copy."""
    threads = min(cores(), sum(part.nbytes for part in parts) // _SHARE_OF_COPY)
    if threads < 2:
        return np.concatenate(parts, axis=1)
    shape = len(parts[0]), sum(part.shape[1] for part in parts), *parts[0].shape[2:]
    whole = np.empty(shape, np.result_type(*parts))
    shares = [np.array_split(array, threads) for array in (whole, *parts)]
    with concurrent.futures.ThreadPoolExecutor(threads) as pool:
        list(pool.map(lambda out, *pieces: np.concatenate(pieces, 1, out), *shares))
    return whole


def side_by_side(parts: Sequence[jax.Array]) -> jax.Array:
    """Arrays of one shape, each on its own device, joined along their first axis where they lie."""
    over = _mesh_of([part.device for part in parts])
    shape = len(parts) * len(parts[0]), *parts[0].shape[1:]
    sharding = NamedSharding(over, PartitionSpec(AXIS))
    return jax.make_array_from_single_device_arrays(shape, sharding, parts)


def dealt(over: Mesh, make: Callable[[int], Any]) -> Any:
    """`make(k)` on device k, along a new leading axis. A host makes only its own devices' parts."""
    sharding, host = NamedSharding(over, PartitionSpec(AXIS)), jax.process_index()
    held = {k: device for k, device in enumerate(over.devices) if device.process_index == host}

    def join(*parts: Any) -> jax.Array:
        shards: Sequence[Any] = [
            jax.device_put(np.asarray(part)[None], device)
            for part, device in zip(parts, held.values(), strict=True)
        ]
        shape = (over.size, *np.shape(parts[0]))
        return jax.make_array_from_single_device_arrays(shape, sharding, shards)

    return jax.tree.map(join, *map(make, held))


@functools.partial(jax.jit, static_argnums=(0, 1))
def across(over: Mesh, function: Callable[..., Any], each: Any, *shared: Any) -> Any:
    """`function(each[k], *shared)` on device k, stacked, and then copied to every device."""

    def one(each: Any, shared: Any) -> Any:
        found = function(jax.tree.map(lambda leaf: leaf[0], each), *shared)
        return jax.tree.map(lambda leaf: jax.lax.all_gather(leaf, AXIS), found)

    split, whole = PartitionSpec(AXIS), PartitionSpec()
    mapped = jax.shard_map(
        one, mesh=over, in_specs=(split, whole), out_specs=whole, check_vma=False
    )
    return mapped(each, shared)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def everywhere(over: Mesh, function: Callable[..., Any], static: Any, *args: Any) -> Any:
    """`function(*static, *args)` on every device. It divides the work itself, along `AXIS`."""
    whole = PartitionSpec()
    one = functools.partial(function, *static)
    return jax.shard_map(one, mesh=over, in_specs=whole, out_specs=whole, check_vma=False)(*args)
