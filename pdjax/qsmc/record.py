"""The weighted particles at every resampling time, kept where they were made.

A record too long for memory keeps every `stride`th particle of each time, from an offset that
moves on by one each time. It always keeps the whole family tree, and the whole of the last time.
"""

import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from pdjax.core import checks, devices, lanes
from pdjax.targets.layout import Layout
from pdjax.tracing.compiling import quick_jit

COUNTS = ("moves", "events", "rows_read", "lanes")
_MOST_TIMES = 10**7
_FEWEST_KEPT = 2**12  # particles of each time


class Entry(NamedTuple):
    """One time, just before any resampling. Several devices may add padding of weight zero."""

    position: Any  # (N, d), in the sampler's coordinates
    weight: Any  # (N,), signed, with Σ|w| = 1
    parents: Any  # (N,): the particle that each of the next came from; None if not resampled


class Health(NamedTuple):
    """The few numbers that the host reads at each time."""

    log_growth: Any  # of Σ|w|, since the time before
    sign_ratio: Any
    effective_size: Any
    resampled: Any
    negative_weights: Any
    counts: Any  # tallies, in the order of `COUNTS`
    farthest: Any  # the position farthest from the centre
    status: Any
    culprit: Any  # the position at fault


def whole_times(time: float, spacing: float) -> int:
    """How many resampling times cover `time`."""
    if time / spacing > _MOST_TIMES:
        raise ValueError(
            f"The run would have {time / spacing:.3g} resampling times, over the limit of "
            f"{_MOST_TIMES:,}. Lower `time`, or raise `spacing`."
        )
    return max(1, math.ceil(time / spacing - 1e-9))


class Room(NamedTuple):
    """What a record may hold: `limit` bytes, at `each` for a particle, its weight and parent."""

    particles: int
    each: int
    limit: int

    @classmethod
    def of(cls, particles: int, layout: Layout) -> "Room":
        """That of this machine. The devices in use must hold the population itself."""
        each = (layout.size + 1) * layout.dtype.itemsize + 12
        size = 8 * each * particles / (len(devices.in_use()) if devices.on_accelerator() else 1)
        devices.fits_in_memory(f"Moving {particles:,} particles", size, "Use fewer `particles`.")
        return cls(particles, each, checks.memory_limit())

    def _strides(self) -> list[int]:
        return [2**k for k in range(max(self.particles // _FEWEST_KEPT, 1).bit_length())]

    def _per_time(self, stride: int) -> float:
        return self.particles * (self.each if stride == 1 else self.each / stride + 4)

    def _longest(self, stride: int) -> int:
        return int((self.limit - 8 * self.particles * self.each) // self._per_time(stride))

    def stride(self, count: int) -> int:
        """The least stride at which `count` times fit."""
        return next((k for k in self._strides() if self._longest(k) >= count), self._strides()[-1])

    def check(self, done: int, more: int, clip: bool) -> int:
        """`more`, if so many further times fit. Too many are refused, or with `clip` cut."""
        widest = self._strides()[-1]
        more = max(1, min(more, self._longest(widest) - done)) if clip else more
        checks.fits_in_memory(
            f"Keeping {self.particles:,} particles at {done + more:,} resampling times",
            (done + more) * self._per_time(widest) + 8 * self.particles * self.each,
            "Use fewer `particles`, a shorter `time` or a wider `spacing`.",
            self.limit,
        )
        return more


@functools.partial(quick_jit, calls=2**6, static_argnums=2)
def strided(tree: Any, offset: Any, stride: int) -> Any:
    """Every `stride`th particle from `offset`, in an array whose length is the same for each."""
    return lanes.take(tree, offset + stride * np.arange(len(jax.tree.leaves(tree)[0]) // stride))


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Record:
    """The entries so far, each with its health, and the `last` one whole."""

    particles: int
    entries: tuple[Entry, ...] = ()
    healths: tuple[Health, ...] = ()
    stride: int = 1
    last: Any = None

    def __len__(self) -> int:
        return len(self.entries)

    @functools.cached_property
    def health(self) -> Health:
        """Every time's, with a leading axis."""
        return Health(*map(np.array, zip(*self.healths, strict=True)))

    def added(self, entries: list[Entry], healths: list[Health], stride: int) -> "Record":
        """The record with more times, which are whole, and with at least `stride`."""
        stride, kept = max(stride, self.stride), []
        for time, entry in enumerate([*self.entries, *entries]):
            had = self.stride if time < len(self) else 1
            if stride > had:
                # The slots of a wider stride lie among those of a narrower one.
                position, weight = strided(entry[:2], time % stride // had, stride // had)
                entry = Entry(position, weight, entry.parents)
            kept.append(entry)
        if devices.on_accelerator() and kept:
            each = sum(leaf.nbytes for leaf in jax.tree.leaves(kept[-1][:2])) + 4 * self.particles
            held = max(len(self), len(devices.in_use()) * devices.memory_limit() // each)
            kept[held:] = jax.device_get(kept[held:])  # the host takes what the devices cannot
        last = entries[-1] if entries else self.last
        return Record(self.particles, tuple(kept), (*self.healths, *healths), stride, last)

    def lineage(self, start: int, end: int) -> Iterator[tuple[int, Any]]:
        """Each recorded time in a range, with its particles' ancestors at the first of them."""
        family = np.arange(len(self.last.weight), dtype=np.int32)
        for time in range(max(start, 0), min(end, len(self))):
            yield time, family
            if (parents := self.entries[time].parents) is not None:
                family = _descend(family, parents)

    def fetched(self, first: int = 0, most: float = math.inf) -> tuple[Any, np.ndarray]:
        """Positions and weights from time `first` on the host, with leading axes (time, particle).

        If there are over about `most`, they are evenly spaced times and particles.
        """
        size = self.particles // self.stride
        excess = (len(self) - first) * size / most
        gap = max(1, min(math.ceil(excess), (len(self) - first) // 16))
        stride, parts = max(1, min(math.ceil(excess / gap), size)), []
        for time in range(first, len(self), gap):
            both = self.entries[time][:2]
            parts.append(both if stride == 1 else strided(both, time % stride, stride))
        return jax.tree.map(lambda *x: np.stack(x)[:, : size // stride], *jax.device_get(parts))


@functools.partial(quick_jit, calls=2**6)
def _descend(family: Any, parents: Any) -> jax.Array:
    return family[parents]
