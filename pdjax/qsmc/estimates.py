"""Averages over time and over interacting particles, with their standard errors.

The sums over particles are made where the record lies, one time after another. The host adds up
the few numbers that they give, in float64.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pdjax.analysis.draws import series_variance
from pdjax.core import devices, lanes
from pdjax.qsmc.record import Record
from pdjax.tracing.compiling import quick_jit

_MOST_POOLED = 2**21  # particles, over all the times
_FEW = 2**16  # numbers in an array, up to which NumPy is done before XLA has compiled

Values = Callable[[Any], jax.Array]
"""From one time's positions to values of shape (N, k)."""


class Sums(NamedTuple):
    """For each time: Σw, and for each of k values a centre c, Σw(f − c) and Σw(f − c)²."""

    mass: np.ndarray
    centre: np.ndarray
    first: np.ndarray
    second: np.ndarray

    def mean(self, times: Any = slice(None)) -> np.ndarray:
        """The average over some times."""
        return (self.mass * self.centre + self.first)[times].sum(axis=0) / self.mass[times].sum()

    def deviations(self, mean: np.ndarray) -> np.ndarray:
        """Each time's Σw(f − mean)."""
        return self.first + self.mass * (self.centre - mean)

    def spread(self, mean: np.ndarray) -> np.ndarray:
        """The standard deviation about `mean`."""
        shift = self.centre - mean
        squares = self.second + shift * (2 * self.first + self.mass * shift)
        return np.sqrt(np.maximum(squares.sum(axis=0) / self.mass.sum(), 0))


def in_place(function: Callable[..., Any], static: int = 0) -> Callable[..., Any]:
    """`function(xp, *args)` as a function of `args`, of which so many first ones are `static`.

    `xp` is NumPy for a CPU's few particles, and otherwise `jax.numpy` in compiled code.
    """
    compiled = quick_jit(function, calls=2**6, static_argnums=range(1 + static))

    def call(*args: Any) -> Any:
        arrays = jax.tree.leaves(args[static:])
        if devices.on_accelerator() or max(map(np.size, arrays)) > _FEW:
            return compiled(jnp, *args)
        with np.errstate(all="ignore"):
            return function(np, *args[:static], *jax.tree.map(np.asarray, args[static:]))

    return call


def _by_family(xp: Any, stride: int, family: Any, offset: Any, values: Any) -> Any:
    """Each family's sums of `values`, which have a row for every `stride`th particle."""
    size, width = len(family), values.shape[1]
    family = family[offset + stride * np.arange(len(values))]
    if xp is jnp:
        return jnp.zeros((size, width), values.dtype).at[family].add(values)
    cells = family[:, None] * width + np.arange(width)
    return np.bincount(cells.ravel(), values.ravel(), size * width).reshape(size, width)


@in_place
def _sums(xp: Any, values: Any, weight: Any) -> Any:
    # About one particle's values and in their own unit, so that float32 keeps their digits.
    centre, weight = values[xp.argmax(xp.abs(weight))], weight[:, None]
    offset = xp.where(weight == 0, 0, values - centre)
    unit = xp.abs(offset).max(axis=0)
    offset /= xp.where(unit > 0, unit, 1)
    moments = [xp.sum(weight * offset**power, axis=0) for power in (0, 1, 2)]
    return xp.stack([centre, unit, *moments])


def sums(record: Record, first: int, values: Values) -> Sums:
    """Those of the times from `first` on."""
    found = []
    for entry in record.entries[first:]:
        found.append(_sums(values(entry.position), entry.weight))
        jax.block_until_ready(found[max(len(found) - 4, 0)])  # or every time's values pile up
    centre, unit, mass, linear, square = np.stack(jax.device_get(found), 1, dtype=np.float64)
    return Sums(mass[:, :1], centre, unit * linear, unit**2 * square)


@functools.partial(in_place, static=1)
def _add(
    xp: Any, stride: int, totals: Any, family: Any, values: Any, weight: Any, *numbers: Any
) -> Any:
    """Add one time's errors to each family's total, and their squares to the sum of squares."""
    offset, (centre, factor) = numbers
    errors = xp.where(weight[:, None] == 0, 0, weight[:, None] * ((values - centre) * factor))
    by_family = _by_family(xp, stride, family, offset, errors)
    return totals[0] + by_family, totals[1] + (errors**2).sum(0)


@in_place
def _products(xp: Any, block: Any, following: Any) -> Any:
    return xp.stack([xp.sum(block[0] * (block[0] + 2 * following[0]), axis=0), block[1]])


def family_variance(
    record: Record, first: int, span: int, values: Values, centre: np.ndarray, factor: np.ndarray
) -> np.ndarray:
    """The variance of Σ w·(f − centre)·factor by the family trees, and as if all were independent.

    `centre` and `factor` have shape (times from `first`, k), and the result (2, k). Time is cut
    into blocks of `span`. Particles with no common ancestor a block ago are taken as independent,
    as are blocks that are not neighbours. This rests on hundreds of families, so it is steady, but
    it misses memory longer than a block.
    """
    dtype = jax.dtypes.canonicalize_dtype(record.last.weight.dtype)
    numbers = np.stack([centre, factor], axis=1).astype(dtype)
    total = np.zeros((2, centre.shape[1]))
    zeros = np.zeros((len(record.last.weight), centre.shape[1]), dtype), total[0].astype(dtype)
    zeros = jax.device_put(zeros)
    for start in range(first, len(record), span):
        blocks = [zeros, zeros]
        for time, family in record.lineage(start - span, start + 2 * span):
            if time >= start:
                (position, weight, _), block = record.entries[time], (time - start) // span
                own = values(position), weight, time % record.stride, numbers[time - first]
                blocks[block] = _add(record.stride, blocks[block], family, *own)
        total += np.asarray(_products(*blocks))
    return np.maximum(total, 0)


def remembered(values: Values) -> Values:
    """`values`, which keeps what it gives for the record's positions, up to a few megabytes."""
    kept: dict[int, Any] = {}

    def of(position: Any) -> Any:
        if (found := kept.get(id(position))) is None:
            found = values(position)
            if (len(kept) + 1) * found.size <= _MOST_POOLED:
                kept[id(position)] = found
        return found

    return of


def estimate(record: Record, first: int, span: int, values: Values) -> tuple[np.ndarray, ...]:
    """Each value's mean, standard deviation, and the mean's standard error."""
    values = remembered(values)
    with np.errstate(invalid="ignore", over="ignore", divide="ignore"):
        found = sums(record, first, values)
        mean, mass = found.mean(), found.mass.sum()
        unit = np.where((spread := found.spread(mean)) > 0, spread, 1)
        centre, factor = np.broadcast_arrays(mean, 1 / unit, found.centre)[:2]
        families = family_variance(record, first, span, values, centre, factor)[0]
        series = series_variance((found.deviations(mean) / unit)[None])
        return mean, spread, np.sqrt(np.maximum(families, series)) * unit / mass


def pooled(record: Record, first: int, span: int) -> tuple[Any, np.ndarray, np.ndarray]:
    """Positions and weights from time `first`, on the host, and the `families` of a `Draws`.

    The first two have leading axes (time, particle). Of very many particles, evenly spaced ones
    stand for the rest.
    """
    count, size, whole = len(record) - first, record.particles // record.stride, record.particles
    stride = min(-(-count * size // _MOST_POOLED), size)
    parts, families = [], np.zeros((2, count, size // stride), np.int64)

    def slots(time: int) -> np.ndarray:
        return time % stride + stride * np.arange(size // stride)

    for time in range(first, len(record)):
        parts.append(lanes.take(jax.device_get(record.entries[time][:2]), slots(time)))
    # The first block has none before it, so it is filed under a block that has no other member.
    families[1] = -1
    for start in range(first, len(record), span):
        for time, family in record.lineage(start - span, start + 2 * span):
            if time >= start:
                ancestors = np.asarray(family)[time % record.stride + record.stride * slots(time)]
                families[(time - start) // span, time - first] = ancestors + np.int64(start * whole)
    position, weight = jax.tree.map(lambda *leaves: np.stack(leaves), *parts)
    return position, weight, families.reshape(2, -1)


@functools.partial(in_place, static=1)
def _effective_families(xp: Any, stride: int, family: Any, offset: Any, weight: Any) -> Any:
    totals = _by_family(xp, stride, family, offset, abs(weight)[:, None])
    return totals.sum() ** 2 / xp.sum(totals**2)


def effective_families(record: Record, start: int, time: int) -> float:
    """(Σ|W|)²/ΣW² for the total weights W, at `time`, of the families that began at `start`."""
    *_, (_, family) = record.lineage(start, time + 1)
    weight = record.entries[time].weight
    return float(_effective_families(record.stride, family, time % record.stride, weight))


def greatest_variance(position: np.ndarray, weight: np.ndarray) -> float:
    """The variance along the widest direction, which sets how long a diffusion remembers.

    `position` has shape (times, N, d), and `weight` is not negative. Half of the
    particles choose the direction and the rest measure it, or noise in many dimensions would
    inflate it.
    """
    weight = (weight / weight.sum(axis=1, keepdims=True)).astype(position.dtype)[..., None]
    position = np.where(weight > 0, position, 0)
    offset = np.sqrt(weight) * (position - np.sum(weight * position, axis=1, keepdims=True))
    half, size = position.shape[1] // 2, position.shape[2]
    first, second = offset[:, :half].reshape(-1, size), offset[:, half:].reshape(-1, size)
    direction = np.random.default_rng(0).standard_normal((size,)).astype(position.dtype)
    for _ in range(12):
        direction = (first @ direction) @ first
        direction /= np.linalg.norm(direction) or 1
    return float(np.sum((second @ direction) ** 2) / (weight[:, half:].sum() or 1))
