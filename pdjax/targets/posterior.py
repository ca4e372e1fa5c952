"""Any target as a potential U = −log π on one free vector, split into a prior and rows."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pdjax.bounds import mend
from pdjax.core import pulse
from pdjax.core.checks import fits_in_memory
from pdjax.targets.constraints import real
from pdjax.targets.integers import check_integers
from pdjax.targets.layout import Layout
from pdjax.targets.model import Described, Model
from pdjax.targets.rows import VERY_TALL, Chunk, Rows, chunk_size
from pdjax.targets.stacks import Stack, sum_over
from pdjax.targets.unusable import refuse_if_read
from pdjax.tracing.compiling import QuickJit, quick_jit
from pdjax.tracing.hoist import Hoisted, hoist, widest
from pdjax.tracing.repeats import batched
from pdjax.tracing.terms import terms

_POINTS_AT_ONCE = 16
_FEW_CHUNKS = 16
_BLOCK = 128  # rows
_FEW_TERMS = 128  # which are added as they are


class Potential(NamedTuple):
    """U(x) = prior(x) + Σᵢ row(x, rowᵢ), as a pytree to pass to compiled code.

    `prior` includes the constraints' Jacobian. For a plain log-density it is all of U, and
    `row` is None.
    """

    prior: Hoisted
    row: Hoisted | None

    def _weighted(self, free: jax.Array, chunk: Chunk) -> jax.Array:
        assert self.row is not None
        each = jax.vmap(self.row, (None, 0))(free, chunk.rows)
        return jnp.where(chunk.weight > 0, each * chunk.weight, 0)

    def of_chunk(self, free: jax.Array, chunk: Chunk) -> jax.Array:
        """The weighted sum of the rows' potentials over one chunk."""
        count, block = len(chunk.weight), max(_BLOCK, len(free))
        if free.dtype == jnp.float64 or count <= 4 * block:
            return jnp.sum(self._weighted(free, chunk))

        def blocks(leaf: jax.Array, mode: str = "edge") -> jax.Array:
            padding = [(0, -count % block)] + [(0, 0)] * (leaf.ndim - 1)
            return jnp.pad(leaf, padding, mode).reshape(-1, block, *leaf.shape[1:])

        # A gradient is one long sum in float32. Over like rows, as in sorted data, its roundings
        # all go one way. So each block reads its own copy of the position, and is summed apart.
        parts = Chunk(jax.tree.map(blocks, chunk.rows), blocks(chunk.weight, "constant"))
        copies = jnp.broadcast_to(free, (len(parts.weight), len(free)))
        return jnp.sum(jax.vmap(self._weighted)(copies, parts))

    def total(self, free: jax.Array, stacked: Stack | None) -> jax.Array:
        """The prior plus the rows in `stacked`, whose leading axes are (chunk, row)."""
        if stacked is None:
            return self.prior(free)
        return self.prior(free) + sum_over(lambda chunk: self.of_chunk(free, chunk), stacked)

    def part(self, free: jax.Array, chunk: Chunk | None) -> jax.Array:
        """One chunk's potential, or the prior's for None."""
        return self.prior(free) if chunk is None else self.of_chunk(free, chunk)

    def terms(self, free: jax.Array, chunk: Chunk | None) -> jax.Array:
        """A few numbers that add up to `part`, and keep the digits that float32 would lose."""
        if chunk is None:
            arrays = [self.prior(free)] if free.dtype == jnp.float64 else terms(self.prior, free)
        else:
            arrays = [self._weighted(free, chunk)]
        return jnp.concatenate([sum_in_parts(array.ravel()) for array in arrays])


def sum_in_parts(each: jax.Array) -> jax.Array:
    """One or two numbers that add up to the sum of a vector, and keep its digits."""
    if each.dtype == jnp.float64 or len(each) <= _FEW_TERMS:
        return each.sum(keepdims=True)
    # Summed whole in float32, a chunk of like rows can be out by many nats. So whole multiples
    # of a power of two are added as integers, and only what is left over as floats.
    finite = jnp.where(jnp.isfinite(each), each, 0)
    size = jnp.clip(jnp.abs(finite).sum(), 1, jnp.finfo(each.dtype).max)
    unit = jnp.ldexp(jnp.ones((), each.dtype), jnp.frexp(size)[1] - 22)
    whole = jnp.round(finite / unit)
    large = whole.astype(jnp.int32).sum().astype(each.dtype) * unit
    return jnp.stack([large, (each - whole * unit).sum()])


@quick_jit
def part_value_and_gradient(chunk: Chunk | None, potential: Potential, free: Any) -> Any:
    """One chunk's potential and its gradient, or the prior's for None."""
    return jax.value_and_grad(potential.part)(free, chunk)


@quick_jit
def _values(chunk: Chunk | None, potential: Potential, points: jax.Array) -> jax.Array:
    """Terms that add up to the potential, shape (points, terms), for the host to sum."""
    return jax.vmap(potential.terms, (0, None))(points, chunk)


@dataclasses.dataclass(frozen=True)
class Posterior:
    """A checked target. Its methods take and return NumPy arrays, and sum in float64."""

    layout: Layout
    potential: Potential
    rows: Rows | None
    source: Described | None = None
    extreme_rows: tuple[int, ...] = ()
    model: Model | None = None
    chunks: int = 1  # of all the rows, even in a subset, which is to share their programs

    @property
    def derive(self) -> Callable[[Any], Any] | None:
        """The map from a position to what results report, if that is not the position itself."""
        return None if self.source is None else self.source.derive

    @property
    def row_count(self) -> int:
        """The number of rows: 0 for a plain log-density."""
        return 0 if self.rows is None else self.rows.count

    @property
    def passes(self) -> float:
        """How many times the rows have been read so far, with the `Model`'s check of its cells."""
        return 0.0 if self.rows is None else round(1 + self.rows.passes, 2)

    @functools.cached_property
    def long_chunks(self) -> Rows | None:
        """The rows, for passes that need no derivative of each. A row may read few parameters."""
        rows, row = self.rows, self.potential.row
        if rows is None or row is None or rows.chunk_count <= _FEW_CHUNKS:
            return rows
        start = self.layout.start.astype(self.layout.dtype)
        size = chunk_size(widest(functools.partial(row, start), rows.take(0)), rows.count)
        if size < 4 * rows.chunk_size:
            return rows
        return rows.in_chunks(size)

    @functools.cached_property
    def _derived_size(self) -> int:
        if (derive := self.derive) is None:
            return 0
        free = jax.ShapeDtypeStruct((self.layout.size,), self.layout.dtype)
        shown = jax.eval_shape(lambda one: derive(self.layout.constrained(one)), free)
        return sum(leaf.size for leaf in jax.tree.leaves(shown))

    @property
    def reported_size(self) -> int:
        """How many numbers `report` works with for each position."""
        return max(self.layout.size, self._derived_size)

    def report_one(self, free: jax.Array) -> Any:
        """What results show for one free vector. It can be traced."""
        position = self.layout.constrained(free)
        with jax.default_matmul_precision("highest"):
            return position if self.derive is None else self.derive(position)

    def report(self, free: Any) -> Any:
        """What results show for free vectors with any leading axes."""
        if self.source is None and all(one is real for one in self.layout.constraints):
            return jax.device_put(self.layout.split(np.asarray(free, self.layout.dtype)))
        leading, flat = np.shape(free)[:-1], np.reshape(free, (-1, self.layout.size))

        def batch(start: int) -> Any:
            # Batches of one size, so that a new number of draws compiles nothing.
            part = flat[start : start + step]
            padding = np.broadcast_to(self.layout.start, (step - len(part), self.layout.size))
            whole = np.concatenate([part, padding], dtype=self.layout.dtype)
            shown = jax.vmap(self.report_one)(jnp.asarray(whole))
            return jax.tree.map(lambda leaf: np.asarray(leaf)[: len(part)], shown)

        def joined(*parts: np.ndarray) -> jax.Array:
            return jax.device_put(np.concatenate(parts).reshape(leading + parts[0].shape[1:]))

        width, many = self.reported_size, len(flat) > 2**14
        if self._derived_size:
            size = len(flat) * width * self.layout.dtype.itemsize
            remedy = "Keep fewer draws or particles, or derive fewer values from each."
            fits_in_memory(f"{width:,} values at each of {len(flat):,} positions", size, remedy)
        step = max(min(2**21 // width, 2**8), min(2**18 // width, 2**16 if many else 2**12), 16)
        return jax.tree.map(joined, *map(batch, range(0, max(len(flat), 1), step)))

    def sketch(self) -> Any:
        """A few arrays that tell this target from most others, with no pass over the rows."""
        index = np.linspace(0, self.row_count - 1, 64).astype(int)
        return (
            self.layout.start,
            self.potential,
            self.row_count,
            self.rows and self.rows.take(index),
        )

    def total(self, function: Callable[..., Any], argument: Any, rows: Any = None) -> Any:
        """The sum of `function(chunk, potential, argument)` over the prior, None, and the rows."""
        pulse.beat()
        prior = jax.tree.map(
            lambda x: np.asarray(x, np.float64), function(None, self.potential, argument)
        )
        if self.rows is None:
            return prior
        data = (rows or self.rows).total(function, self.potential, argument)
        with np.errstate(invalid="ignore", over="ignore"):
            return jax.tree.map(np.add, prior, data)

    def ahead(self, function: QuickJit, *arguments: Any, rows: Any = None) -> None:
        """Have `function(chunk, potential, *arguments)` compiled for the rows and the prior."""
        for chunk in [None] if self.rows is None else [(rows or self.rows).stand_in(), None]:
            function.ahead(chunk, self.potential, *arguments)

    def _narrow(self, free: Any) -> np.ndarray:
        with np.errstate(over="ignore"):
            return np.asarray(free, self.layout.dtype)

    def value_and_gradient(self, free: np.ndarray) -> tuple[float, np.ndarray]:
        """U and its gradient at one point."""
        value, gradient = self.total(part_value_and_gradient, self._narrow(free), self.long_chunks)
        return float(value), np.reshape(gradient, -1)

    def values(self, points: np.ndarray) -> np.ndarray:
        """U at each of the points, which have shape (count, d)."""
        step = _POINTS_AT_ONCE
        if self.row_count > VERY_TALL:
            step = min(8 * -(-len(points) // 8), 4 * step)
        padded = np.concatenate([points, np.repeat(points[:1], -len(points) % step, 0)])
        batches = self._narrow(padded).reshape(-1, step, self.layout.size)
        return np.concatenate([self._values(batch) for batch in batches])[: len(points)]

    def _values(self, points: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore", over="ignore"):
            pulse.beat()
            prior = np.asarray(_values(None, self.potential, points), np.float64).sum(axis=1)
            if (rows := self.long_chunks) is None:
                return prior
            return prior + rows.total(_values, self.potential, points).sum(axis=1)


def _scalar(name: str, value: Any, dtype: Any) -> jax.Array:
    if value is None or not jax.tree_util.all_leaves([value]):
        raise TypeError(f"{name} must return one number; it returned {type(value).__name__}.")
    if jnp.shape(value) != ():
        raise ValueError(
            f"{name} must return a scalar; it returned shape {jnp.shape(value)}. Sum the terms "
            "that belong together, and look for an unintended broadcast."
        )
    if jnp.iscomplexobj(value):
        raise TypeError(f"{name} must return a real number; it returned a complex one.")
    return jnp.asarray(value, dtype)


def _layout(source: Described | None, init: Any, constraints: Any) -> Layout:
    layout = Layout(init, constraints) if source is None else source.layout(init)
    excused = False
    if source is not None and source.marks is not None:
        layout.mark(source.marks)
    if source is not None and layout.walls is not None:
        # A start that the target chose is moved inside later. Only the user's is refused.
        excused = layout.walls.slack(layout.start) == layout.walls.slack(source.layout(None).start)
    layout.check_inside(layout.start, "init", excused)
    return layout


def prepare(target: Any, init: Any = None, constraints: Any = None) -> Posterior:
    """Check a target, and trace it on the free vector of `init`."""
    source = None
    if isinstance(target, Described):
        source = target if constraints is None else target.constrained(constraints)
        target = source.target
    if not isinstance(target, Model) and not callable(target):
        raise TypeError(
            "`target` must be a pdjax.Model or a log-density function; got "
            f"{type(target).__name__}."
        )
    if init is None and source is None:
        raise TypeError("`init` is required: a starting position, such as jnp.zeros(d).")
    layout = _layout(source, init, constraints)
    start = jax.ShapeDtypeStruct((layout.size,), layout.dtype)
    is_model = isinstance(target, Model)

    def prior(free: jax.Array) -> jax.Array:
        position, log_jacobian = layout.unflatten(free)
        if is_model:
            return -_scalar("`log_prior`", target.log_prior(position), free.dtype) - log_jacobian
        return -_scalar("The log-density", target(position), free.dtype) - log_jacobian

    def traceable(function: Callable[..., jax.Array]) -> Callable[..., jax.Array]:
        return mend(batched(function) if layout.has_many_leaves else function)

    def checked(row: Hoisted | None, rows: Rows | None) -> Posterior:
        potential = Potential(hoist(traceable(prior), start), row)
        check_integers(potential.prior, row, rows, layout.start.astype(layout.dtype))
        of_model = (target.extreme_rows, target, rows.places) if rows else ()
        return Posterior(layout, potential, rows, source, *of_model)

    if not is_model:
        return checked(None, None)

    @traceable
    def row(free: jax.Array, values: Any) -> jax.Array:
        value = target.log_likelihood(layout.unflatten(free)[0], values)
        return -_scalar("`log_likelihood`, which is given one row,", value, free.dtype)

    width = max(layout.size, *(column[0].size for column in jax.tree.leaves(target.data)))

    def traced(booleans: Any) -> tuple[Hoisted, Rows]:
        rows = Rows(
            target.data, layout.dtype, chunk_size(width, target.row_count), booleans=booleans
        )
        refuse_if_read(row, start, rows.take(0))
        return hoist(row, start, rows.take(0)), rows

    # Booleans add up to a logical or, so they are read as floats unless the model needs logic or
    # an index. An adapter's code was traced with the booleans themselves.
    kinds = [layout.dtype, bool] if source is None else [bool]
    has_booleans = any(column.dtype.kind == "b" for column in jax.tree.leaves(target.data))
    for booleans in kinds if has_booleans else []:
        try:
            found = traced(booleans)
        except (TypeError, IndexError, ValueError):
            continue
        return checked(*found)
    return checked(*traced(jax.dtypes.canonicalize_dtype(int)))
