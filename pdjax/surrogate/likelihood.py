"""The rows' potential as a function of the prefix: Σᵢ ℓ(offsetᵢ + Aᵢφ, rowᵢ)."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pdjax.core import checks, devices, pulse
from pdjax.surrogate import design as designs
from pdjax.surrogate.design import Design
from pdjax.surrogate.split import Split
from pdjax.targets.posterior import Posterior
from pdjax.targets.rows import Chunk
from pdjax.tracing.compiling import quick_jit
from pdjax.tracing.hoist import Hoisted, hoist

_CHUNK = 2**16
_COPIES = 4  # of the design, in working precision, that a set-up holds at its peak


@functools.partial(quick_jit, level=2)
def _derivatives(loss: Hoisted, data: Any, predictors: jax.Array) -> Any:
    return jax.vmap(jax.value_and_grad(loss))(predictors, data)


@functools.partial(quick_jit, level=2)
def _own_values(chunk: Chunk, row: Hoisted, free: jax.Array) -> jax.Array:
    return jax.vmap(row, (None, 0))(free, chunk.rows)


@functools.partial(quick_jit, level=2)
def prefix_with_moves(prefix: Hoisted, free: jax.Array, steps: jax.Array) -> Any:
    """φ at a position, and its derivatives along some steps."""
    return prefix(free), jax.vmap(lambda step: jax.jvp(prefix, (free,), (step,))[1])(steps)


@dataclasses.dataclass(frozen=True)
class Likelihood:
    """A `Split` with its rows. `data` holds the columns that ℓ reads.

    The prefix is 0 outside the entries that are `used`, where a NaN would spoil every sum.
    """

    prefix: Hoisted
    loss: Hoisted
    design: Design
    offset: np.ndarray
    data: list[np.ndarray]
    used: np.ndarray

    @property
    def size(self) -> int:
        """p."""
        return len(self.used)

    def take(self, rows: np.ndarray) -> "Likelihood":
        """That of some of the rows."""
        design, data = self.design.take(rows), [column[rows] for column in self.data]
        return dataclasses.replace(self, design=design, offset=self.offset[rows], data=data)

    def map(self, function: Callable[..., Any], *arrays: np.ndarray) -> list[np.ndarray]:
        """The outputs of `function(loss, data, *arrays)` for all the rows, a chunk at a time."""
        count, dtype = len(self.offset), self.offset.dtype
        step, parts = -(-count // -(-count // _CHUNK)), []
        for first in range(0, count, step):
            pulse.beat()
            # The last chunk overlaps the one before it, so that all have one shape.
            span = slice(start := min(first, count - step), start + step)
            with np.errstate(over="ignore"):
                own = [np.asarray(array[span], dtype) for array in arrays]
            found = function(self.loss, [column[span] for column in self.data], *own)
            parts.append([np.asarray(array)[first - start :] for array in found])
        return [np.concatenate(each) for each in zip(*parts, strict=True)]

    def predictors(self, prefix: np.ndarray) -> np.ndarray:
        """Each row's η, of shape (n, K)."""
        return self.offset + self.design.times(np.asarray(prefix, float))

    def values(self, predictors: np.ndarray) -> np.ndarray:
        """Each row's ℓ."""
        return self.map(_derivatives, predictors)[0]

    def slopes(self, predictors: np.ndarray) -> np.ndarray:
        """Each row's ∇ℓ."""
        return self.map(_derivatives, predictors)[1]

    def value_and_gradient(self, prefix: np.ndarray) -> tuple[float, np.ndarray]:
        """The sum over the rows, and its gradient in φ."""
        values, slopes = self.map(_derivatives, self.predictors(prefix))
        return float(values.sum(dtype=float)), self.design.transposed(slopes, self.size)

    def curvatures(self, predictors: np.ndarray, reach: np.ndarray) -> np.ndarray:
        """Each row's mean Hessian of ℓ within `reach` of its η, shape (n, K, K).

        Differences of gradients see kinks, which second derivatives miss. A reach that leaves
        the support is cut.
        """
        count, size = predictors.shape
        least = np.finfo(self.offset.dtype).eps * 1e3 * np.nan_to_num(abs(predictors), posinf=0)
        found = np.full((count, size, size), np.nan, self.offset.dtype)
        for axis, unit in enumerate(np.eye(size)):
            for share in 1, 0.1, 0.01:
                if not (missing := ~np.isfinite(found[:, axis]).all(1, keepdims=True)).any():
                    break
                step = np.maximum(share * reach[:, axis], least[:, axis] + 1e-30)[:, None]
                ahead, behind = (self.slopes(predictors + s * step * unit) for s in (1, -1))
                np.copyto(found[:, axis], (ahead - behind) / (2 * step), where=missing)
        return (found + found.transpose(0, 2, 1)) / 2

    @np.errstate(all="ignore")
    def agrees(self, posterior: Posterior, free: np.ndarray) -> bool:
        """Whether each row's potential at a position is, up to rounding, the model's own."""
        rows = posterior.long_chunks
        assert rows is not None
        free = np.asarray(free, self.offset.dtype)
        prefix = np.asarray(prefix_with_moves(self.prefix, free, free[None])[0], float)
        values, slopes = self.map(_derivatives, self.predictors(prefix))
        own = np.concatenate([*rows.map(_own_values, posterior.potential.row, free)])
        own, design = own[: len(values)], self.design
        sizes = design._replace(dense=abs(design.dense), value=abs(design.value)).times(abs(prefix))
        sizes += np.nan_to_num(abs(self.offset), posinf=0)
        # The last part is for terms that cancel inside ℓ, as those of a large count do.
        slack = (abs(slopes) * sizes).sum(axis=1) + abs(own) + 1
        slack += sum(abs(x).reshape(len(x), -1).max(axis=1, initial=0) for x in self.data)
        near = abs(values - own) <= 256 * np.finfo(own.dtype).eps * slack
        return bool(np.all(near | (~np.isfinite(values) & ~np.isfinite(own))))


def likelihood(posterior: Posterior, parts: Split) -> Likelihood | None:
    """A model's rows in terms of its prefix, if memory holds them."""
    rows, size = posterior.long_chunks, len(parts.infinite)
    assert rows is not None
    entries = jax.jit(jax.vmap(parts.entries))
    some = np.sort(np.random.default_rng(0).integers(rows.count, size=rows.chunk_size))
    index, value, _ = jax.device_get(entries(rows.take(some)))
    columns = designs.dense_columns(index, value, size)
    room = min(checks.memory_limit(), devices.memory_limit()) / (_COPIES * rows.dtype.itemsize)
    found, offsets = [], []
    for index, value, offset in rows.map(lambda chunk: entries(chunk.rows)):
        if not np.isfinite(value).all():
            return None
        found.append(designs.of_terms(index, value, columns, size))
        offsets.append(offset)
        if rows.count * offset.shape[1] * (found[-1].width + offset.shape[1] + 4) > room:
            return None
    design = designs.joined(found).take(slice(rows.count))
    offset = np.concatenate(offsets, dtype=rows.dtype)[: rows.count]
    if parts.infinite.any():
        signs = design.times(parts.infinite)
        offset[signs != 0] = signs[signs != 0] * np.inf
    leaves = jax.tree.leaves(rows.columns)
    data = [rows.cast(leaves[k][:]) for k in parts.read]
    read = design._replace(dense=design.dense != 0, value=design.value != 0)
    used = (read.transposed(np.ones(offset.shape), size) > 0) & (parts.infinite == 0)
    start = posterior.layout.start.astype(posterior.layout.dtype)
    prefix = hoist(lambda free: jnp.where(used, parts.prefix(free), 0), start)
    return Likelihood(prefix, parts.loss, design, offset, data, used)
