"""Find where float32 changes the answer, by taking gradients again in float64.

In whitened coordinates, an error in the gradient moves the posterior by as many standard
deviations. So one measure serves for rounded data and for arithmetic that cancels.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from pdjax.core import pulse
from pdjax.core.errors import SamplingError, warn
from pdjax.geometry.preconditioner import Preconditioner
from pdjax.targets.posterior import Posterior, Potential, part_value_and_gradient
from pdjax.targets.rows import Chunk
from pdjax.tracing.compiling import quick_jit
from pdjax.tracing.widen import CANNOT_WIDEN, in_float64, widened

# Shifts, in standard deviations: to warn of, and to refuse if a cast is the cause or in any case.
NOTICED, _GROSS_CAST, _GROSS = 0.03, 0.25, 1.0
_POINTS = 7
_MOST_CHUNKS = 16
_REMEDY = "or enable float64 with jax.config.update('jax_enable_x64', True)"

Slope = Callable[[Chunk | None, Potential, np.ndarray], Any]


def _gradient(chunk: Chunk | None, potential: Potential, free: jax.Array) -> jax.Array:
    parts = [None] if chunk is None else [None, chunk]
    return jax.grad(lambda x: sum(potential.part(x, part) for part in parts))(free)


@functools.partial(quick_jit, level=0)
def _widened_gradient(chunk: Chunk | None, potential: Potential, free: jax.Array) -> jax.Array:
    return widened(_gradient, chunk, potential, free)


def _wide(chunk: Chunk | None, potential: Potential, free: np.ndarray) -> np.ndarray:
    with in_float64():
        return np.asarray(_widened_gradient(chunk, potential, free))


def _narrow(chunk: Chunk | None, potential: Potential, free: np.ndarray) -> np.ndarray:
    found = np.asarray(part_value_and_gradient(None, potential, free)[1], np.float64)
    if chunk is None:
        return found
    # The error of a sum depends on its order, which differs from sampler to sampler.
    order = np.random.default_rng(free.view(np.uint32)[:4]).permutation(len(chunk.weight))
    chunk = jax.tree.map(lambda column: _single(column).take(order, axis=0), chunk)
    return found + np.asarray(part_value_and_gradient(chunk, potential, free)[1])


def _single(values: np.ndarray) -> np.ndarray:
    return values.astype(np.float32) if values.dtype == np.float64 else values


def _sample(posterior: Posterior, count: int) -> list[Chunk | None]:
    """At most `count` chunks, whose mean stands for all the rows. Floats keep all their digits.

    The first holds the rows with the most extreme cells, which a random choice would miss.
    """
    rows = posterior.rows
    if rows is None:
        return [None]
    size, heavy = rows.chunk_size, np.array(posterior.extreme_rows[: rows.chunk_size // 2], int)
    weight: np.ndarray
    if rows.chunk_count <= count:
        every = np.arange(rows.chunk_count * size).reshape(-1, size)
        index, weight = every % rows.count, (every < rows.count) * rows.chunk_count
    else:
        index = np.random.default_rng(0).integers(rows.count, size=(count, size))
        index.sort(axis=1)
        places = np.linspace(0, size - 1, len(heavy)).astype(int)
        weight = ~np.isin(index, heavy) * (rows.count / (size - len(heavy)))
        index[0, places], weight[:, places] = heavy, 0
        weight[0, places] = count

    def read(chosen: np.ndarray) -> Any:
        return jax.tree.map(
            lambda column, cast: np.array(column[chosen]) if column.dtype == np.float64 else cast,
            rows.columns,
            rows.take(chosen),
        )

    return [Chunk(read(i), w.astype(np.float32)) for i, w in zip(index, weight, strict=True)]


def _rounded(values: np.ndarray) -> np.ndarray:
    """As a cast to float32 leaves them. Integers meet that cast in the model's arithmetic."""
    return values.astype(np.float32).astype(values.dtype)


def jittered(steps: int, values: Any) -> Any:
    """Floats that may have been rounded before they came here, moved by some of their spacings."""
    if values.dtype != np.float32:
        return values
    signs = np.random.default_rng(0).choice(np.array([-steps, steps], np.float32), values.shape)
    exact = ~np.isfinite(values) | (np.abs(values) <= 2**24) & (values == np.round(values))
    return np.where(exact, values, values + signs * np.spacing(values))


def if_it_grows(shifts: Callable[[int], np.ndarray]) -> np.ndarray:
    """The shifts from a jitter of one step. A broken tie's, which do not grow, count as none."""
    near = shifts(1)
    return near if near.max() < NOTICED or shifts(16).max() > 1.5 * near.max() else 0 * near


def complain(what: str, shift: float | None, cause: str, gross: float = _GROSS) -> None:
    """Warn of a shift, or refuse one that is `gross` or could not be measured."""
    size = "" if shift is None else f" by about {shift:.2g} standard deviations"
    message = f"Rounding to float32 moves {what}{size}: {cause}, {_REMEDY}."
    if shift is None or shift > gross:
        raise SamplingError(message)
    warn(message)


class _Trial:
    """Gradients at a few points of the bulk, on a bounded number of rows."""

    def __init__(self, posterior: Posterior, bulk: Preconditioner, chunks: int) -> None:
        noise = np.random.default_rng(0).standard_normal((_POINTS, posterior.layout.size))
        self.points = bulk.to_free(noise).astype(np.float32)
        self.bulk = bulk
        self.given = jax.device_get(posterior.potential), _sample(posterior, chunks)
        self.narrow = self.gradients(_narrow, self.given)
        try:
            self.wide = self.gradients(_wide, self.given)
        except CANNOT_WIDEN:
            self.wide = self.narrow  # An operation of the user's own may have no float64 form.

    def gradients(self, slope: Slope, given: Any) -> np.ndarray:
        """The whitened gradient at each point."""
        pulse.beat()
        potential, chunks = given
        found = np.mean([[slope(c, potential, x) for x in self.points] for c in chunks], axis=0)
        return found * self.bulk.scale if self.bulk.scale.ndim == 1 else found @ self.bulk.scale

    def shifts(self, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        """The typical error along each whitened axis, in standard deviations."""
        finite = np.isfinite(one - other).all(axis=1)
        if finite.sum() < 3:
            return np.zeros(one.shape[1])
        # Where the bulk was guessed too wide, the gradient's own spread gives the true width.
        width = np.maximum(np.median(np.abs(one - np.median(one[finite], 0))[finite], axis=0), 1)
        return np.median(np.abs(one - other)[finite], axis=0) / width

    def changed(self, change: Any, only: int | None) -> Any:
        """The inputs with `change` made to one array of the potential and a row, or to all."""

        def each(tree: Any, first: int) -> Any:
            arrays, structure = jax.tree.flatten(tree)
            return jax.tree.unflatten(
                structure,
                [change(x) if only in (None, k) else x for k, x in enumerate(arrays, first)],
            )

        potential, chunks = self.given
        count = len(jax.tree.leaves(potential))
        return each(potential, 0), [c and c._replace(rows=each(c.rows, count)) for c in chunks]

    def cast(self, only: int) -> np.ndarray:
        """The shifts that come from casting one array."""
        return self.shifts(self.wide, self.gradients(_wide, self.changed(_rounded, only)))

    def earlier_cast(self, only: int | None = None) -> np.ndarray:
        """The likely shifts from whatever rounding made the float32 arrays."""

        def moved(steps: int) -> np.ndarray:
            given = self.changed(functools.partial(jittered, steps), only)
            return self.shifts(self.narrow, self.gradients(_narrow, given)) / np.sqrt(12)

        return if_it_grows(moved)

    def worst(self) -> np.ndarray:
        """The shifts from every cause."""
        return np.maximum(self.shifts(self.wide, self.narrow), self.earlier_cast())


def _cause(trial: _Trial, shift: float) -> tuple[str, float]:
    """The cause in words with a remedy, and the shift from which it is refused."""
    potential, (chunk, *_) = trial.given
    named = [(f"a closed-over array of shape {x.shape}", x) for x in jax.tree.leaves(potential)] + [
        (f"data{jax.tree_util.keystr(path)}", x)
        for path, x in jax.tree_util.tree_leaves_with_path(chunk and chunk.rows)
    ]

    def effect(number: int) -> float:
        values = named[number][1]
        if values.dtype == np.float32:
            return float(trial.earlier_cast(number).max())
        lossy = values.dtype.kind in "if" and np.any(_rounded(values) != values)
        return float(trial.cast(number).max()) if lossy and trial.wide is not trial.narrow else 0

    effects = [*map(effect, range(len(named)))]
    if max(effects, default=0) > shift / 3:
        name, values = named[np.argmax(effects)]
        size = np.float32(np.abs(values).max())
        return (
            f"{name} has values near {size:.3g}, where float32 keeps only steps of "
            f"{np.spacing(size):.2g}. Centre it in NumPy, before it reaches the model",
            _GROSS if values.dtype == np.float32 else _GROSS_CAST,
        )
    return "large terms cancel in the log-density. Look for outliers, centre the data", _GROSS


def check_precision(posterior: Posterior, bulk: Preconditioner, *, failed: bool = False) -> None:
    """Warn or refuse if float32 moves the posterior, naming the column or the parameter.

    After a search that `failed`, `bulk` is only a guess, and only a gross cast is reported.
    """
    layout = posterior.layout
    if layout.dtype != np.float32:
        return
    # Rounding of the position itself is `check_resolution`'s to judge.
    least = _GROSS_CAST if failed else max(NOTICED, bulk.resolution(layout.dtype))
    with np.errstate(all="ignore"):
        # Scaled up from a few rows, random errors are overstated, so more rows must agree.
        several = posterior.rows is not None and posterior.rows.chunk_count > 1
        for chunks in (1, _MOST_CHUNKS) if several else (1,):
            trial = _Trial(posterior, bulk, chunks)
            if not (shifts := trial.worst()).max() > least:
                return
        cause, gross = _cause(trial, shifts.max())
    if failed and gross != _GROSS_CAST:
        return
    moves = shifts if bulk.scale.ndim == 1 else np.abs(bulk.scale) @ shifts / bulk.deviations()
    what = f"the posterior of {layout.free_names[np.argmax(moves)]}"
    complain(what, None if failed else shifts.max(), cause, gross)
