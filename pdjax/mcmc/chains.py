"""Drive chains block by block: the host draws the rows, and compiled code runs the loop."""

import collections
import concurrent.futures
import functools
import os
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pdjax.core import devices as mesh
from pdjax.core import hosts
from pdjax.core.compiling import compiled
from pdjax.mcmc import lanes
from pdjax.mcmc.dynamics import Dynamics
from pdjax.mcmc.paths import overgrown
from pdjax.mcmc.plan import Plan
from pdjax.mcmc.sampler import Memory, Sampler, inner_rules, outer_rules
from pdjax.pdmp import thinning
from pdjax.pdmp.thinning import Noise, Ran, Walker
from pdjax.subsampling.gradient import Drawn


class Chain(NamedTuple):
    """One chain's whole state. `block` and `cursor` place it in its own stream of randomness."""

    key: np.ndarray  # two uint32, which seed each block together with its number
    walker: Walker
    block: int = 0
    cursor: int = 0
    outside: bool = False


class Pace(NamedTuple):
    """The process's time between draws, the most steps it may take, and what is recorded."""

    spacing: float
    budget: int
    skeleton: bool = False


class Leg(NamedTuple):
    """What one chain did in one call. `skeleton` is (gaps, positions, velocities), if kept.

    `draws` are whitened, and `free` are the same on the unconstrained scale.
    """

    chain: Chain
    draws: np.ndarray
    free: np.ndarray
    counts: collections.Counter[str]
    skeleton: tuple[np.ndarray, ...] | None


def _wrap(key: Any) -> jax.Array:
    return jax.random.wrap_key_data(key, impl="threefry2x32")


@functools.partial(jax.jit, static_argnums=0)
def _velocity(dynamics: Dynamics, key: Any, position: jax.Array) -> jax.Array:
    return dynamics.velocity(_wrap(key), position).astype(position.dtype)


def start_chain(plan: Plan, seed: np.random.Generator, position: np.ndarray, pace: Pace) -> Chain:
    """A chain at a whitened position, with a fresh velocity and a fresh stream."""
    sampler, dtype = plan.sampler, plan.posterior.layout.dtype
    stream, first = seed.integers(2**32, size=(2, 2), dtype=np.uint32)
    position = np.asarray(position, dtype)
    state = position, np.asarray(_velocity(sampler.dynamics, first, position))
    memory = Memory(dtype.type(0.1 * plan.time_scale / np.sqrt(len(position))), np.False_)
    pieces = 1
    if callable(sampler.bound):
        pieces = jax.eval_shape(
            sampler.bound, sampler.gradient.preconditioner, *state
        ).intercept.shape[0]
    walker = thinning.start(state, memory, pace.spacing, sampler.refresh_period, dtype, pieces)
    return Chain(stream, walker)


def _noise(stream: np.random.Generator, size: int, dtype: Any) -> Noise:
    """`thinning.draw_noise` on the host, where it needs no compiling. Nothing rounds to 0 or 1."""
    limits, key = np.finfo(dtype), _wrap(stream.integers(2**32, size=2, dtype=np.uint32))
    exponential = np.maximum(stream.standard_exponential(size), limits.tiny)
    uniform = np.clip(stream.random(size), limits.tiny, 1 - limits.epsneg)
    return Noise(key, exponential.astype(dtype), uniform.astype(dtype))  # type: ignore[arg-type]


def current_block(plan: Plan, chain: Chain) -> Noise:
    """The chain's current block, with its rows. Only the drawn rows are read."""
    rows, dtype = plan.posterior.rows, plan.posterior.layout.dtype
    stream = np.random.default_rng([*chain.key.tolist(), chain.block])
    if plan.table is None:
        return _noise(stream, 2**12, dtype)
    assert rows is not None and plan.estimator is not None
    batch = plan.estimator.batch
    cells = batch * sum(column[0].size for column in jax.tree.leaves(rows.columns))
    size = int(np.clip(2**19 // cells, 16, 2**14))
    # NumPy draws integers by rejection, so every slot is exactly as likely.
    slots = stream.integers(plan.table.size(rows.count), size=(size, batch))
    index, weight = plan.table.look_up(slots, rows.count, dtype)
    return _noise(stream, size, dtype)._replace(data=Drawn(rows.take(index), weight))


def _run(
    outside: bool, capacity: int, skeleton: bool, sampler: Sampler, all_rows: Any, *args: Any
) -> Ran:
    walker, noise, cursor, spacing, ticks, budget = args
    return thinning.run(
        outer_rules(sampler, all_rows) if outside else inner_rules(sampler),
        walker,
        noise,
        cursor,
        spacing=spacing,
        ticks=ticks,
        budget=budget,
        capacity=capacity,
        keep=(lambda state: state) if skeleton else (lambda state: state[:1]),
        skeleton=skeleton,
    )


def _rows_read(plan: Plan, outside: bool, proposals: int, bounds: int) -> int:
    exact = plan.sampler.gradient.exact_rows
    every = 0 if exact is None else exact.weight.size
    if outside or plan.estimator is None:
        # An upper limit outside the balls, where a few proposals still read one batch only.
        every = plan.posterior.row_count
    bounds = bounds if outside or plan.sampler.bound in ("segment", "grid") else 0
    batch = 0 if plan.estimator is None else plan.estimator.batch
    return proposals * (batch + every) + bounds * every


def _capacity(plan: Plan, most: int = 2**13) -> int:
    return int(np.clip(2**16 // plan.posterior.layout.size, 32, most))


def _server(plan: Plan, pace: Pace) -> Callable[[lanes.Request], Ran]:
    """The thinning loop for one chain at a time."""
    rows, spacing = plan.posterior.rows, plan.posterior.layout.dtype.type(pace.spacing)
    sampler, programs = jax.device_put(plan.sampler), {}

    def serve(request: lanes.Request) -> Ran:
        outside, walker, noise, cursor, ticks = request
        all_rows = rows.stacked if outside and rows is not None else None
        args = sampler, all_rows, walker, noise, cursor, spacing, ticks, np.int32(pace.budget)
        if outside not in programs:
            # The outer rules are large and seldom needed, so they compile on first use.
            static = outside, _capacity(plan), pace.skeleton
            programs[outside] = compiled(_run, static, *args, fuse=not outside)
        return jax.tree.map(np.asarray, programs[outside](*args))

    return serve


def _journey(plan: Plan, chain: Chain, draws: int, pace: Pace, stop: Any) -> lanes.Journey:
    """The host's side of `advance`. It yields each call of the loop, and returns the `Leg`."""
    layout, capacity = plan.posterior.layout, _capacity(plan)
    counts: collections.Counter[str] = collections.Counter()
    kept, done, noise, outside = [], 0, None, chain.outside
    held = 0
    while done < draws and chain.walker.status == 0 and not stop.is_set():
        noise = current_block(plan, chain) if noise is None else noise
        wanted = np.int32(min(draws - done, capacity))
        ran = yield lanes.Request(outside, chain.walker, noise, np.int32(chain.cursor), wanted)
        filled, *buffers = ran.records
        kept.append(jax.tree.map(lambda buffer, end=filled: buffer[:end].copy(), buffers))
        done += int(ran.ticks)
        held += sum(part.nbytes for part in jax.tree.leaves(kept[-1]))
        if pace.skeleton and (error := overgrown(held)):
            raise error
        counts.update({name: int(count) for name, count in ran.counts._asdict().items()})
        counts["rows_read"] += _rows_read(
            plan, outside, int(ran.counts.proposals), int(ran.counts.bounds)
        )
        counts["steps_outside"] += outside * (int(ran.cursor) - chain.cursor)
        walker, block, cursor = ran.walker, chain.block, int(ran.cursor)
        if ran.paused:
            # Each set of rules makes its own bounds.
            outside, walker = not outside, walker._replace(pieces=0 * walker.pieces)
        if cursor == len(noise.uniform):
            block, cursor, noise = block + 1, 0, None
        chain = Chain(chain.key, walker, block, cursor, outside)
    if not kept:
        none = np.zeros((0, layout.size), layout.dtype)
        return Leg(chain, none, none, counts, None)
    states, gaps, is_tick = jax.tree.map(lambda *parts: np.concatenate(parts), *kept)
    whitened = states[0][is_tick] if pace.skeleton else states[0]
    # One product for each draw, so that its rounding does not depend on the call's length.
    free = plan.sampler.gradient.preconditioner.to_free(whitened[:, None])[:, 0].astype(
        layout.dtype
    )
    return Leg(chain, whitened, free, counts, (gaps, *states) if pace.skeleton else None)


def advance(plan: Plan, chain: Chain, draws: int, pace: Pace, stop: threading.Event) -> Leg:
    """Run one chain for `draws` more draws, or until it fails or `stop` is set.

    The path does not depend on how a run is cut into calls.
    """
    journey, serve = _journey(plan, chain, draws, pace, stop), _server(plan, pace)
    try:
        request = next(journey)
        while True:
            request = journey.send(serve(request))
    except StopIteration as end:
        return end.value


def _in_lanes(plan: Plan, chains: list[Chain], draws: int, pace: Pace) -> list[Leg]:
    layout, exact = plan.posterior.layout, plan.sampler.gradient.exact_rows
    journeys = [_journey(plan, chain, draws, pace, threading.Event()) for chain in chains]
    capacity = _capacity(plan, 2**11)
    program = lanes.program(_run, pace.skeleton, capacity // lanes.ROUND)
    shared = plan.sampler, layout.dtype.type(pace.spacing), np.int32(pace.budget)
    scratch = sum(leaf.nbytes for leaf in jax.tree.leaves(current_block(plan, chains[0])[1:]))
    scratch += 16 * layout.size * (capacity + (0 if exact is None else exact.weight.shape[1]))
    return lanes.drive(journeys, program, shared, _server(plan, pace), scratch)


def _threads() -> int:
    """Two to a core, so that no core idles while a chain waits for the interpreter or for XLA."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return 2 * cores if cores and cores > 1 else 1


def _on_host(plan: Plan, chains: list[Chain], draws: int, pace: Pace) -> list[Leg]:
    if mesh.on_accelerator() or mesh.mesh(own=True) is not None:
        return _in_lanes(plan, chains, draws, pace)
    stop, wide = threading.Event(), jax.dtypes.canonicalize_dtype(float) == jnp.float64
    device = mesh._default()

    def work(chain: Chain) -> Leg:
        # JAX's precision and device are set for each thread.
        with jax.enable_x64(wide), jax.default_device(device):
            return advance(plan, chain, draws, pace, stop)

    with concurrent.futures.ThreadPoolExecutor(min(len(chains), _threads())) as pool:
        try:
            return list(pool.map(work, chains))
        finally:
            stop.set()


def advance_all(plan: Plan, chains: list[Chain], draws: int, pace: Pace) -> list[Leg]:
    """`advance` for every chain: in threads on one CPU, else in lanes. Each host has a share."""
    hosts.check_same("their chains", lambda: (chains, draws, pace))
    return hosts.divided(lambda own: _on_host(plan, own, draws, pace), chains)
