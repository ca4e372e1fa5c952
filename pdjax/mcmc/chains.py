"""Chains in groups: one group to a thread on a CPU, and one to each device otherwise."""

import collections
import concurrent.futures
import threading
from typing import Any, NamedTuple

import jax
import numpy as np

from pdjax.core import devices, hosts, lanes, pulse, randomness
from pdjax.core.devices import Placement
from pdjax.core.errors import SamplingError
from pdjax.core.status import Status
from pdjax.geometry.probes import false_edge
from pdjax.mcmc.adjusted.corrected import Corrected
from pdjax.mcmc.group import Advanced, Group, work
from pdjax.mcmc.options import Settings
from pdjax.mcmc.plan import UNPROVED, Plan
from pdjax.mcmc.sampler import Sampler
from pdjax.pdmp.thinning import Loop
from pdjax.targets import blame
from pdjax.tracing.compiling import quick_jit

# These only tune the speed.
_ALONE = 4  # chains, up to which each is a group of its own on any CPU
_ACCELERATOR_STEP = 60_000  # nanoseconds, however few the lanes
_EXAMINED = 8, 2  # chains that met a NaN, and that met −inf
_MET = {
    Status.NOT_FINITE: "a gradient or its bound is not finite",
    Status.STALLED: "no finite bound could be found",
    Status.OUT_OF_BUDGET: "the bounds are too loose to be of use",
    Status.OUTSIDE_SUPPORT: "the support has an edge",
    Status.DISCONTINUOUS: "the density jumps",
    Status.UNRESOLVED: "the density changes faster than gradients can follow",
}


class Chains(NamedTuple):
    """Chains in groups of equal size. The last group may end in copies that never move."""

    groups: tuple[Loop, ...]
    number: int
    placement: Placement

    @property
    def group_size(self) -> int:
        """The chains in a group."""
        return len(self.groups[0].status)

    def fetched(self) -> Loop:
        """All the chains as NumPy arrays, with one leading axis."""
        return jax.tree.map(lambda *parts: np.concatenate(parts)[: self.number], *self.groups)


def _threads() -> int:
    """Two to a core, so that no core idles while a chain waits for the interpreter or for XLA."""
    return 2 * devices.cores() if devices.cores() > 1 else 1


def grouped(plan: Plan, loop: Loop, placement: Placement) -> Chains:
    """The chains along a leading axis, divided among the devices that suit their work."""
    count, cells = len(loop.status), work(plan, plan.sampler.gradient.exact_count)
    step = 500 + cells + plan.sampler.preconditioner.scale.size // 4  # nanoseconds on one core
    step = plan.sampler.step_cost if isinstance(plan.sampler, Corrected) else step
    cheap = step * -(-count // devices.cores()) < _ACCELERATOR_STEP
    # A chain that leaves its balls needs all the rows, and the host may have more room for them.
    large = (rows := plan.posterior.rows) is not None and rows.size > devices.memory_limit()
    placement = placement.for_loop(small=cheap or large)
    number = len(placement.loop)
    if not devices.is_accelerator(placement.loop[0]):
        threads = hosts.agreed(_threads()) * len({one.process_index for one in placement.loop})
        number = max(number, threads, _ALONE)
    size, loop = -(-count // number), jax.device_get(loop)
    starts = range(0, count, size)
    groups = [lanes.take(loop, np.minimum(first + np.arange(size), count - 1)) for first in starts]
    return Chains(tuple(groups), count, placement)


@quick_jit
def _start(sampler: Sampler, words: Any, positions: Any, horizon: Any) -> Loop:
    def one(words: jax.Array, position: jax.Array) -> Loop:
        velocity = sampler.motion.velocity(randomness.wrapped(words[1]), position)
        return sampler.start(words[0], position, velocity, horizon)

    return jax.vmap(one)(words, positions)


def started(plan: Plan, seed: np.random.Generator, whitened: np.ndarray) -> Loop:
    """Chains at whitened positions, each with a fresh velocity and a fresh stream."""
    dtype = plan.posterior.layout.dtype
    words = seed.integers(2**32, size=(len(whitened), 2, 2), dtype=np.uint32)
    horizon = dtype.type(0.1 * plan.time_scale / np.sqrt(whitened.shape[1]))
    return _start(plan.sampler, words, whitened.astype(dtype), horizon)


def last_positions(plan: Plan, chains: Chains) -> np.ndarray:
    """Each chain's free position."""
    return plan.sampler.preconditioner.to_free(chains.fetched().state[0])


def foresee_chains(plan: Plan, count: int, keep_path: bool) -> None:
    """Have the start and the loop of a few chains compiled, for a plan like this."""
    if count <= _ALONE:
        dtype, size = plan.posterior.layout.dtype, plan.posterior.layout.size
        words, positions = np.zeros((count, 2, 2), np.uint32), np.zeros((count, size), dtype)
        given = plan.sampler, words, positions, dtype.type(1)
        if _start.ahead(*given):
            Group(plan, lanes.take(_start.zeros(*given), slice(1)), 1, keep_path).foresee()


def _joined(parts: list[Any], count: int, room: np.ndarray) -> Any:
    """The groups' draws as one array, up to the last draw that every chain has made."""
    made = min(part.shape[1] for part in parts)
    if room.size and not devices.spans_hosts():
        return room.reshape(-1, *room.shape[2:])[:count, :made]
    parts = [part[:, :made] for part in parts]
    if isinstance(parts[0], np.ndarray):
        return np.concatenate(parts)[:count]
    return (parts[0] if len(parts) == 1 else devices.side_by_side(parts))[:count]


def advance(
    plan: Plan, chains: Chains, draws: int, keep_path: bool = False, kept: int | None = None
) -> Advanced:
    """Run every chain for `draws` more draws, or until one fails. Each host has a share.

    The paths do not depend on how a run is cut into calls. With `kept`, only so many chains' draws
    are returned.
    """
    hosts.check_same("their chains", lambda: (chains.groups, draws, plan.sampler.spacing))
    # A CPU's threads fill one array. A copy after they end would leave all cores but one idle.
    each = min(kept or chains.number, chains.group_size), draws, plan.posterior.layout.size
    shape = (0,) if devices.is_accelerator(chains.placement.loop[0]) else each
    room = np.empty((len(chains.groups), *shape), plan.posterior.layout.dtype)
    stop, own, shared = threading.Event(), devices.own(chains.placement.loop), devices.spans_hosts()

    def run(number: int) -> Advanced:
        live = min(chains.group_size, chains.number - number * chains.group_size)
        group = Group(plan, chains.groups[number], live, keep_path)
        found = group.advance(draws, stop, kept, room[number])
        return Advanced._make([*jax.device_get(found[:2]), *found[2:]]) if shared else found

    def share(numbers: list[int]) -> list[Advanced]:
        with concurrent.futures.ThreadPoolExecutor(max(_threads(), len(own))) as pool:
            try:
                pending = [
                    pool.submit(devices.for_a_thread(run, [own[place % len(own)]]), number)
                    for place, number in enumerate(numbers)
                ]
                # Other hosts would not beat in time with this one.
                return pulse.results(pending, beating=not shared)
            finally:
                stop.set()

    found = hosts.divided(share, [*range(len(chains.groups))])
    groups, parts, counts, paths, diverged = zip(*found, strict=True)
    total, after = sum(counts, collections.Counter[str]()), chains._replace(groups=groups)
    made = _joined([*parts], min(kept or chains.number, chains.number), room)
    places = np.concatenate([at + [k * chains.group_size, 0] for k, at in enumerate(diverged)])
    return Advanced(after, made, total, sum(paths, []), places[places[:, 1] < made.shape[1]])


def _failed(plan: Plan, advanced: Advanced) -> tuple[int, Status, np.ndarray] | None:
    """The first chain that failed, why, and its free position."""
    if not advanced.counts["failed"] and not advanced.counts["not_finite"]:
        return None
    loop, to_free = advanced.chains.fetched(), plan.sampler.preconditioner.to_free
    if advanced.counts["failed"]:
        number = int(np.argmax(loop.status != 0))
        return number, Status(loop.status[number]), to_free(loop.state[0][number])
    # A step that leaps into an overflow is only rejected. One beside the density's mass is not.
    for met, most in zip((loop.memory.undefined, loop.memory.outside), _EXAMINED, strict=True):
        for number in np.flatnonzero(np.isfinite(met).all(axis=1))[:most]:
            ends = to_free([loop.state[0][number], met[number]])
            if (edge := false_edge(plan.posterior, plan.geometry.bulk, *ends)) is not None:
                return int(number), Status.UNDEFINED, edge
    return None


def _lost_by_surrogate(plan: Plan, advanced: Advanced) -> np.ndarray | None:
    """A point that matters, at which the model has a value and its expansion has none."""
    if plan.fit is None or not advanced.counts["not_finite"]:
        return None
    loop, to_free = advanced.chains.fetched(), plan.sampler.preconditioner.to_free
    for met in loop.memory.undefined, loop.memory.outside:
        for number in np.flatnonzero(np.isfinite(met).all(axis=1))[: _EXAMINED[1]]:
            here = loop.state[0][number]
            # A little beyond, since rounding may put a true edge on either side of the point.
            ends = to_free([here, met[number], met[number] + (met[number] - here) / 100])
            value, *others = plan.posterior.values(ends)
            if all(value - 20 - 5 * len(here) ** 0.5 < other < np.inf for other in others):
                return ends[1]
    return None


def failure(plan: Plan, advanced: Advanced, stage: str) -> SamplingError | None:
    """The error for the first chain that failed, if any did."""
    if (failed := _failed(plan, advanced)) is None:
        if (lost := _lost_by_surrogate(plan, advanced)) is None:
            return None
        return SamplingError(
            f"The rows' linear predictors are not finite at {plan.posterior.layout.describe(lost)}"
            f", met {stage}, though the log-density is. Keep every value that a row looks up "
            "finite, or pass estimator='full'."
        )
    cause = blame.failure(plan.posterior, failed[1], failed[2], plan.geometry.bulk)
    return SamplingError(f"Chain {failed[0]} failed {stage} at {cause}.")


def need_to_adjust(plan: Plan, settings: Settings, advanced: Advanced) -> str | None:
    """What thinned chains have met that a Metropolis step would get past, if they may take one."""
    if not (settings.may_adjust and plan.proved) or plan.adjusted:
        return None
    if (failed := _failed(plan, advanced)) is None:
        return UNPROVED if advanced.counts["unproved"] else None
    _, status, free = failed
    asked = status == Status.OUT_OF_BUDGET and settings.max_steps is not None
    if asked or status not in _MET or np.isnan(plan.posterior.values(free[None])[0]):
        return None
    return f"{_MET[status]} near {plan.posterior.layout.describe(free)}"
