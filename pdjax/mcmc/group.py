"""One group of chains on one device. Each call of its compiled loop hands back a few totals."""

import collections
import functools
import threading
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pdjax.core import devices, lanes
from pdjax.mcmc.adjusted.corrected import Corrected
from pdjax.mcmc.flows import flow_of
from pdjax.mcmc.paths import overgrown
from pdjax.mcmc.plan import Plan
from pdjax.mcmc.rate_bounds.base import Memory
from pdjax.mcmc.sampler import Sampler
from pdjax.pdmp import thinning
from pdjax.pdmp.thinning import Buffer, Counts, Loop, Ran
from pdjax.subsampling.gradient import Drawn
from pdjax.targets.stacks import stack
from pdjax.tracing.compiling import compile_ahead, compiled, quick_jit

# These only tune the speed.
GROUP_DRAWS = 2**8  # that each chain of a larger group makes before the host takes them
_MOST_STEPS = 2**14  # in one call

_LIMBS = np.array([0, 5, 10, 15], np.int32)


class Advanced(NamedTuple):
    """Chains after some draws.

    Attributes:
        draws: unconstrained, of shape (chain, draw, d). Accelerators keep them.
        skeletons: each chain's (gaps, positions, velocities), if kept.
        diverged: the (chain, draw) of each draw before which a move diverged.
    """

    chains: Any
    draws: Any
    counts: collections.Counter[str]
    skeletons: list[Any]
    diverged: np.ndarray


def work(plan: Plan, rows: int) -> int:
    """Roughly the numbers that one step of a chain works on, if it reads so many rows."""
    held = sum(constant.size for constant in plan.posterior.potential.prior.constants)
    return plan.posterior.layout.size * (1 + plan.sampler.batch + rows) + held


def _call(outer: bool, width: int, sampler: Sampler, ran: Ran, block: Any, limits: Any) -> Any:
    """One call of the loop, and its totals as one array."""
    ran = sampler.advance(ran, limits[0], limits[1], outer, width, block)
    loop, wanted = ran.loop, (ran.draws.filled < limits[0]) & (ran.loop.status == 0)
    unproved = loop.memory.unproved if isinstance(loop.memory, Memory) else loop.outer & False
    flags = wanted & ~loop.outer, wanted & loop.outer, loop.status != 0, unproved
    ends = jnp.stack([ran.draws.filled.min(), ran.counts.steps.max()])
    # In limbs, since the sum over many chains passes 32 bits.
    limbs = (jnp.stack(ran.counts)[:, None] >> _LIMBS[:, None]) & 31
    totals = jnp.stack(flags).any(axis=1), ends, limbs.sum(axis=2).ravel()
    return ran._replace(counts=None), jnp.concatenate(totals, dtype=jnp.int32)


_noise = quick_jit(thinning.noise_ahead, 2, static_argnums=(0, 1, 2))


@jax.jit
def _located(sampler: Sampler, whitened: jax.Array, marks: Any) -> jax.Array:
    return sampler.shown(jax.vmap(jax.vmap(sampler.preconditioner.locate))(whitened), marks)


class Group:
    """The host's side of the loop, on the device in use. Only the first `live` chains move."""

    def __init__(self, plan: Plan, loop: Loop, live: int, keep_path: bool) -> None:
        layout, rows = plan.posterior.layout, plan.posterior.rows
        self.plan, self.live, self.size = plan, live, len(loop.status)
        self.device, self.programs = devices.local()[0], dict[bool, Any]()
        self.counts: collections.Counter[str] = collections.Counter()
        self.xp: Any = jnp if devices.on_accelerator() else np
        self.memory = self._once("memory", devices.memory_limit)  # which is slow to ask for
        # Rows that stay on the host are drawn by it, a block of steps ahead. So are those of a lone
        # chain on a CPU, for which that is faster.
        self.block: Any = None
        self.block_size, self.used = 0, 0
        lone = self.size == 1 and not devices.on_accelerator()
        if plan.table is not None and rows is not None and (lone or rows.stays_on_host):
            cells = plan.sampler.batch * sum(one[0].size for one in jax.tree.leaves(rows.columns))
            most = 2**19 if self.size == 1 else 2**23 // self.size
            self.block_size = self.used = int(np.clip(most // cells, 1, _MOST_STEPS))
        room = self.memory // (8 * self.size * layout.size * layout.dtype.itemsize)
        most = 2**13 if self.size == 1 else min(GROUP_DRAWS, max(room, 1))
        self.capacity = min(max(2**16 // layout.size, 32), most)
        skeleton = self._buffer((loop.since_record, loop.state)) if keep_path else None
        draws = self._buffer(plan.sampler.kept(loop))
        self.ran = Ran(jax.device_put(loop, self.device), draws, skeleton)

    def _once(self, name: str, make: Callable[[], Any]) -> Any:
        """What `make` gives, which all the plan's groups on this device share."""
        with self.plan.memo.setdefault("lock", threading.Lock()):
            if (name, self.device) not in self.plan.memo:
                self.plan.memo[name, self.device] = make()
        return self.plan.memo[name, self.device]

    def _buffer(self, entry: Any) -> Buffer:
        def zeros(leaf: Any) -> Any:
            return self.xp.zeros((self.size, self.capacity + 1, *leaf.shape[1:]), leaf.dtype)

        return Buffer(np.zeros(self.size, np.int32), jax.tree.map(zeros, entry))

    def _placed(self, name: str, make: Any) -> Any:
        """Large arrays, which reach each device once."""
        return self._once(name, lambda: jax.device_put(make(), self.device))

    def _sampler(self, outer: bool) -> Sampler:
        plan, rows = self.plan, self.plan.posterior.rows
        held = {"gradient": self._placed("gradient", lambda: plan.sampler.gradient)}
        if plan.table is not None and rows is not None and (outer or not self.block_size):
            held["rows"] = self._placed("rows", lambda: stack(rows))
        if plan.table is not None and not self.block_size:
            held["table"] = self._placed("table", lambda: plan.table)
        return jax.device_put(plan.sampler.replace(**held), self.device)

    def _width(self, outer: bool) -> int:
        """How many chains step together: on a CPU one, and else all that memory allows."""
        sampler, rows = self.plan.sampler, self.plan.posterior.rows
        if not devices.on_accelerator():
            return 1
        read = sampler.gradient.exact_count if rows is None or not outer else rows.count
        cells = work(self.plan, read if rows is None else min(read, rows.chunk_size))
        if sampler.bound.reads_rows and not flow_of(sampler.motion).is_narrow(sampler.motion):
            cells *= self.plan.posterior.layout.size
        if isinstance(sampler, Corrected):
            cells = work(self.plan, 0) + sampler.lane_cells
        most = min(self.size, lanes.few(read)) if outer else self.size
        return int(np.clip(self.memory // (128 * cells), 1, most))

    def _with_rows(self, noise: thinning.Noise) -> Any:
        table, rows = self.plan.table, self.plan.posterior.rows
        assert rows is not None and table is not None
        index, weight = table.look_up(np.asarray(noise.data), rows.dtype)
        block = self.ran.loop.stream.count, noise._replace(data=Drawn(rows.take(index), weight))
        return jax.device_put(block, self.device)

    def foresee(self) -> None:
        """Have the programs compiled, for a group whose rows the host draws."""
        plan, stream = self.plan, self.ran.loop.stream
        given = self.block_size, plan.posterior.layout.dtype, plan.sampler.batch, stream
        block, limits = self._with_rows(_noise.zeros(*given)), np.zeros(2, np.int32)
        compile_ahead(_call, (False, 1), self._sampler(False), self.ran, block, limits)
        _noise.ahead(*given)

    def _draw_block(self) -> None:
        plan, stream = self.plan, self.ran.loop.stream
        # A lone chain's block outlives the call, or most of one would be wasted in each.
        name = self.size == 1 and ("block", self.device, np.asarray(stream.key).tobytes())
        if name and (kept := plan.memo.get(name)) is not None:
            self.block = kept
            self.used = int(np.asarray(stream.count)[0]) - int(np.asarray(kept[0])[0])
            if 0 <= self.used < self.block_size:
                return
        noise = _noise(self.block_size, plan.posterior.layout.dtype, plan.sampler.batch, stream)
        self.block, self.used = self._with_rows(noise), 0
        if name:
            plan.memo[name] = self.block

    def _call(self, outer: bool, draws: int) -> list[int]:
        memo, steps = self.plan.memo, self.plan.memo.get(("steps", outer), 2**8)
        if self.block_size and self.used == self.block_size:
            self._draw_block()
        limits = np.array(
            [draws, min(steps, (self.block_size or _MOST_STEPS) - self.used)], np.int32
        )
        if outer not in self.programs:
            # The outer rules are large and seldom needed, so they compile on first use.
            sampler, static = self._sampler(outer), (outer, self._width(outer))
            fuse = False if outer else self.plan.thins_correction or None
            program = compiled(_call, static, sampler, self.ran, self.block, limits, fuse=fuse)
            self.programs[outer] = functools.partial(program, sampler)
        began = time.monotonic()
        self.ran, totals = self.programs[outer](self.ran, self.block, limits)
        *found, most = (totals := np.asarray(totals))[:6].tolist()
        # A call must end soon enough for Ctrl-C and the time limit. Its length changes no draw.
        factor = min(max(self.size / 100, 0.5), 5) / (time.monotonic() - began + 1e-6)
        memo["steps", outer] = int(min(max(factor * max(most, 1), 1), _MOST_STEPS))
        self.used += most if self.block_size else 0
        self._count(outer, Counts(*(totals[6:].reshape(-1, 4).astype(int) @ 2**_LIMBS).tolist()))
        return found

    def _count(self, outer: bool, counts: Counts) -> None:
        sampler = self.plan.sampler
        # An upper limit outside the balls, where a few proposals still read one batch only.
        every = sampler.gradient.exact_count
        every = self.plan.posterior.row_count if outer or not sampler.batch else every
        bounds = counts.bounds if outer or sampler.bound.reads_rows else 0
        read = counts.proposals * (sampler.batch + every) + bounds * every
        read = sampler.rows_read(counts) if isinstance(sampler, Corrected) else read
        self.counts.update(counts._asdict(), rows_read=read, steps_outside=outer * counts.steps)

    def _drain(self, skeleton: Buffer, paths: list[list[Any]]) -> None:
        filled, (gaps, states) = jax.device_get(skeleton)
        for lane, path in enumerate(paths):
            path.append([part[lane, : filled[lane]].copy() for part in (gaps, *states)])
        self.counts["held"] += int(filled.sum()) * sum(a[0, 0].nbytes for a in (gaps, *states))
        if error := overgrown(self.counts["held"]):
            raise error
        self.ran = self.ran._replace(skeleton=Buffer(0 * filled, skeleton.kept))

    def advance(self, draws: int, stop: threading.Event, kept: int | None, into: Any) -> Advanced:
        """Run every chain for `draws` more, or until one fails or `stop` is set.

        Only the draws of the first `kept` chains are returned, if that is given. A CPU writes them
        `into` an array of shape (chain, draw, d).
        """
        sampler, parts = self.plan.sampler, []
        paths: list[Any] = [[] for _ in range(self.live)] if self.ran.skeleton else []
        diverged = [np.zeros((0, 2), int)]
        unmade = np.where(np.arange(self.size) < self.live, 0, self.capacity).astype(np.int32)
        for first in range(0, draws, self.capacity):
            self.ran = self.ran._replace(draws=self.ran.draws._replace(filled=unmade))
            outer, wanted = False, min(self.capacity, draws - first)
            while True:
                inside, outside, failed, unproved, made = self._call(outer, wanted)
                if self.ran.skeleton is not None:
                    self._drain(self.ran.skeleton, paths)
                if stop.is_set() or not (inside or outside):
                    break
                outer = bool(outside) and not (outer and inside)
            positions, flags = self.ran.draws.kept
            if self.counts["divergences"]:
                diverged.append(np.argwhere(np.asarray(flags)[: self.live, :made]) + [0, first])
            if self.xp is np:
                # One product for each draw, so that its rounding does not depend on their number.
                whitened = np.asarray(positions)[:kept, :made, None]
                marks = sampler.spikes and np.asarray(flags)[:kept, :made, None]
                free = sampler.preconditioner.to_free(whitened).astype(whitened.dtype)
                into[:, first : first + made] = sampler.shown(free, marks)[:, :, 0]
            else:
                gradient = self._placed("gradient", lambda: sampler.gradient)
                placed = sampler.replace(gradient=gradient)
                marks = sampler.spikes and flags[:kept]
                parts.append(_located(placed, positions[:kept], marks)[:, :made])
            if failed or stop.is_set():
                break
        self.counts.update(failed=failed, unproved=unproved)
        self.counts.pop("held", None)
        paths = [tuple(map(np.concatenate, zip(*path, strict=True))) for path in paths]
        found = into[:, : first + made] if self.xp is np else jnp.concatenate(parts, axis=1)
        return Advanced(self.ran.loop, found, self.counts, paths, np.concatenate(diverged))
