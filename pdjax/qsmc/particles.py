"""The population on its devices. A step hands the host a few numbers, and no particle."""

import concurrent.futures
import contextlib
import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import PartitionSpec

from pdjax.core import devices, hosts, pulse
from pdjax.qsmc import kernel as kernels
from pdjax.qsmc.kernel import ScaleKernel, State, Static
from pdjax.qsmc.record import COUNTS, Entry, Health
from pdjax.smc import sharded
from pdjax.smc.population import Population
from pdjax.tracing.compiling import can_work_ahead, quick_jit

_PADDING = {"log_weight": -np.inf, "sign": 1, "ancestor": 0}


def _step(
    static: Static, size: int, state: State, key: Any, duration: Any, *arrays: Any
) -> tuple[State, Entry, Health]:
    """The kernel's step, for this device's share of the particles."""
    axis, old = static.axis_name, state.population
    weights = {name: sharded.whole(getattr(old, name), size, axis) for name in _PADDING}
    # Only the growth in each step is kept, since a running sum would lose its precision.
    old = old._replace(log_scale=0 * duration, **weights)
    (new, boost), info = kernels.step(static, key, State(old, state.boost), duration, *arrays)
    now, position = info.weighted, info.weighted.state.position
    farthest = jnp.argmax(sharded.whole(jnp.sum(position**2, axis=1), size, axis))
    notable = sharded.pick(position, jnp.stack([farthest, now.culprit]), axis)
    counts = jnp.stack([info.counts[name] for name in COUNTS])
    found = info.sign_ratio, info.effective_size, info.resampled, info.negative_weights, counts
    health = Health(now.log_scale, *found, notable[0], now.status, notable[1])
    weight = now.sign * jnp.exp(now.log_weight) / size
    entry = Entry(position, sharded.own(weight, axis, 0), sharded.own(info.parents, axis))
    weights = {name: sharded.own(getattr(new, name), axis, fill) for name, fill in _PADDING.items()}
    return State(new._replace(**weights), boost), entry, health


@functools.partial(quick_jit, level=2, static_argnums=(0, 1, 2))
def recorded_step(mesh: Any, static: Static, size: int, state: State, *shared: Any) -> Any:
    """The state, the record's entry and the health after one step, on one device or on a mesh."""
    if mesh is None:
        return _step(static, size, state, *shared)
    split, whole = PartitionSpec(devices.AXIS), PartitionSpec()
    divided = State(Population(split, split, split, whole, split, whole, whole, whole), whole)  # type: ignore[arg-type]
    return jax.shard_map(
        functools.partial(_step, static._replace(axis_name=devices.AXIS), size),
        mesh=mesh,
        in_specs=(divided, *[whole] * len(shared)),
        out_specs=(divided, split, whole),
        check_vma=False,
    )(state, *shared)


def _put(tree: Any, split: bool = False) -> Any:
    if (mesh := devices.mesh()) is None:
        return jax.device_put(tree, devices.local()[0])
    return devices.spread(mesh, tree, split=split)


def started(kernel: ScaleKernel, whitened: np.ndarray) -> State:
    """Particles of weight 1. With several devices they are made a share at a time, for the host."""
    count, size = len(devices.in_use()), len(whitened)
    kernel = kernel._on_device()
    if count == 1:
        return kernel.init_whitened(whitened)
    shares = np.resize(whitened, (count, -(-size // count), whitened.shape[1]))
    parts = [jax.device_get(kernel.init_whitened(share)) for share in shares]
    made = jax.tree.map(lambda *x: np.concatenate(x)[:size] if x[0].ndim else x[0], *parts)
    log_weight = np.where(made.population.log_weight > -np.inf, 0, made.population.log_weight)
    labels = np.arange(size, dtype=np.int32)
    return made._replace(
        population=made.population._replace(log_weight=log_weight, ancestor=labels)
    )


def foresee(kernel: ScaleKernel, key: jax.Array, size: int, spacing: float) -> None:
    """Have the start compiled while a step of so many particles is traced."""
    if not can_work_ahead():
        return
    static, layout = kernel._static(size), kernel.posterior.layout
    given = static, np.zeros((size, layout.size), layout.dtype), *_put(kernel._arrays)
    if kernels.start.ahead(*given):
        shared = _put((kernels.start.zeros(*given), key, np.asarray(spacing, layout.dtype)))
        recorded_step.ahead(None, static, size, *shared, *given[2:])


def fetched(state: State, size: int) -> State:
    """The state as NumPy arrays, without the padding."""
    return jax.tree.map(lambda leaf: np.asarray(leaf)[:size] if np.ndim(leaf) else leaf, state)


def _padded(state: State) -> State:
    """The state with particles of weight zero, so that the devices have equal shares."""
    old = state.population
    if not (extra := -len(old.sign) % len(devices.in_use())):
        return state
    particles = jax.tree.map(lambda x: np.concatenate([x, np.repeat(x[-1:], extra, 0)]), old.state)
    weights: dict[str, Any] = {
        name: np.pad(getattr(old, name), (0, extra), constant_values=fill)
        for name, fill in _PADDING.items()
    }
    return state._replace(population=old._replace(state=particles, **weights))


def steps(
    kernel: ScaleKernel, key: jax.Array, state: State, size: int, spacing: float, count: int
) -> Iterator[tuple[State, Entry, Health]]:
    """What each of `count` steps gives, on the devices in use. Only the health is fetched."""
    hosts.check_same("their particles", lambda: (key, state, spacing, count))
    mesh, static = devices.mesh(), kernel._static(-(-size // len(devices.in_use())))
    if (name := ("arrays", devices.in_use())) not in kernel._memo:
        kernel._memo[name] = _put(kernel._arrays)
    shared = *_put((key, np.asarray(spacing, kernel.posterior.layout.dtype))), *kernel._memo[name]
    streamed = (rows := kernel.posterior.rows) is not None and rows.stays_on_host
    with hosts.watched(), contextlib.ExitStack() as stack:
        # A step cannot be stopped, but with a thread to wait for it the caller can leave.
        stack.callback((waiter := concurrent.futures.ThreadPoolExecutor(1)).shutdown, wait=False)

        def step(state: State) -> Any:
            return recorded_step(mesh, static, size, state, *shared)

        def launched(state: State) -> Any:
            if not streamed:
                return step(state)
            # Ctrl-C in a callback on this thread would come out as XLA's error, and lose the run.
            launch = waiter.submit(devices.for_a_thread(step), state)
            return pulse.results([launch], beating=not devices.spans_hosts())[0]

        pending = launched(_put(_padded(state), split=True))
        for number in range(count):
            state, entry, health = pending
            if number + 1 < count:
                pending = launched(state)
            fetch = waiter.submit(jax.device_get, health)
            (health,) = pulse.results([fetch], beating=not devices.spans_hosts())
            # Any host may save or summarise the result by itself, so each needs a copy.
            yield *hosts.readable((state, entry)), health
            pulse.beat()
