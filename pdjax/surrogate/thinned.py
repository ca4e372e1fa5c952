"""The rows' exact part in a Metropolis step, from a few of them.

A row's potential is its Taylor quadratic, which is summed once, plus a remainder Rᵢ. Given bounds
bᵢ on rᵢ = Rᵢ(δ) − Rᵢ(δ′) that are the same both ways, draw Sᵢ ~ Poisson(κbᵢ − rᵢ/2) by thinning,
and multiply the ratio of acceptance by ∏ᵢ ((κbᵢ + rᵢ/2)/(κbᵢ − rᵢ/2))^Sᵢ. That keeps detailed
balance exactly. It is of the family of Zhang, Cooper and De Sa (2020).

Rows that use the same columns make a cell. With the cell's norm m = ‖Rδ‖, a row's predictors move
by at most ρᵢm, and so bᵢ = wᵢ(m³ + m′³ + 1), where wᵢ comes from a certified third derivative.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pdjax.core import lanes, randomness
from pdjax.core.parts import Part, static
from pdjax.core.randomness import Stream
from pdjax.surrogate.design import Design
from pdjax.surrogate.logarithm import vectorised
from pdjax.surrogate.matrices import Matrix, look_up, times
from pdjax.targets.posterior import sum_in_parts
from pdjax.tracing.compiling import apart
from pdjax.tracing.hoist import Hoisted

MOST_BATCHES = 24  # expected in one move, beyond which a pass is taken
_GROSS = 2.0  # times a bound: more than rounding can explain
MOST_BLUR = 0.1
_NARROW = 16  # numbers, beyond which a row of an array fills cache lines of its own


class Expanded(NamedTuple):
    """Rows with their predictors at the anchor, and there ℓ and its first two derivatives."""

    design: Design
    data: Any
    predictors: Any
    value: Any
    slope: Any = None
    curvature: Any = None

    def take(self, index: Any) -> "Expanded":
        """Some of the rows."""
        found = lanes.take(self._replace(design=self.design._replace(columns=None)), index)
        return found._replace(design=found.design._replace(columns=self.design.columns))

    def rises(self, loss: Hoisted, steps: jax.Array) -> jax.Array:
        """The change of each ℓ when the predictors move by `steps`, less any Taylor terms."""
        found = jax.vmap(loss)(self.predictors + steps, self.data) - self.value
        if self.slope is None:
            return found
        bent = jnp.sum(self.curvature * steps[:, None], axis=2)
        return found - jnp.sum((self.slope + bent / 2) * steps, axis=1)

    def height(self, loss: Hoisted, move: jax.Array, often: bool = False) -> jax.Array:
        """Terms that add up to the `rises` for a δ. If `often`, longer compiling is repaid."""
        steps, rises = apart(times, self.design, move), functools.partial(self.rises, loss)
        return sum_in_parts(vectorised(rises, steps) if often else rises(steps))


class Cells(NamedTuple):
    """Each cell's norm and rows. The cell is the last axis.

    Attributes:
        index, root: the L entries of δ that its rows use, and R, of shape (L, L, cells).
        radius: the m within which the bounds hold.
        weight: the sum of its rows' wᵢ.
        first, count: its run of `slots`, which list each row in proportion to its wᵢ.
    """

    index: Any
    root: Any
    radius: Any
    weight: Any
    first: Any
    count: Any
    slots: Any

    def norms(self, move: jax.Array) -> jax.Array:
        """m, for each cell."""
        return jnp.sqrt(jnp.sum(jnp.sum(self.root * look_up(move, self.index), axis=1) ** 2, 0))


def _interval(ends: jax.Array, points: jax.Array) -> jax.Array:
    """The first of some rising ends that each point does not pass, or else the last.

    On a CPU, `searchsorted` would take a third of a move's time.
    """
    last = len(ends) - 1

    def halve(turn: jax.Array, low: jax.Array) -> jax.Array:
        probe = jnp.minimum(low + (1 << last.bit_length() - 1 - turn), last).astype(low.dtype)
        return jnp.where(look_up(ends, probe - 1) < points, probe, low)

    first = jnp.zeros(points.shape, jnp.int32)
    return jax.lax.fori_loop(0, last.bit_length(), halve, first) if last else first


def _is_packed(leaf: Any, dtype: Any) -> bool:
    same = jax.dtypes.canonicalize_dtype(leaf.dtype) == dtype
    return same and math.prod(leaf.shape[1:]) <= _NARROW


def packed(every: Expanded, weight: np.ndarray, slope: Any, curvature: Any) -> np.ndarray:
    """Each row's numbers side by side, since a drawn row misses the cache once for each array."""
    dtype = every.value.dtype
    own = [leaf for leaf in jax.tree.leaves(every) if _is_packed(leaf, dtype)]
    parts = [part.reshape(len(weight), -1) for part in (weight, slope, curvature, *own)]
    return np.concatenate(parts, axis=1, dtype=dtype)


def _unpacked(table: jax.Array, every: Expanded, index: jax.Array) -> tuple[Expanded, jax.Array]:
    """Some rows with their Taylor terms, and their wᵢ, from the `packed` table."""
    left, size = look_up(table, index), every.predictors.shape[1]

    def cut(*shape: int) -> jax.Array:
        nonlocal left
        part, left = left[:, : math.prod(shape)], left[:, math.prod(shape) :]
        return part.reshape(len(index), *shape)

    weight, slope, curvature = cut(), cut(size), cut(size, size)
    rows = jax.tree.map(
        lambda leaf: cut(*leaf.shape[1:]) if _is_packed(leaf, table.dtype) else leaf,
        every.take(index),
    )
    assert not left.size
    return rows._replace(slope=slope, curvature=curvature), weight


class Judged(NamedTuple):
    """What thinning found. Unless it `applied`, the move needs a pass over all the rows."""

    applied: Any
    log_ratio: Any
    batches: Any
    violated: Any


class Thinned(Part):
    """A tall sum of rows as a quadratic, a few heavy rows, and remainders to thin.

    Attributes:
        linear, quadratic: the Taylor terms of all but the heavy rows.
        blur: rounding spoils the quadratic by under about Σ blur·δ²/2. That matters where effects
            and an intercept move far together, and past `MOST_BLUR` a pass is taken.
        table: every row's wᵢ, Taylor terms and other numbers, `packed`.
        excess: κ.
    """

    loss: Hoisted
    linear: Any
    quadratic: Matrix
    blur: Any
    heavy: Expanded | None
    table: Any
    cells: Cells
    excess: Any
    batch: int = static()

    @property
    def heavy_count(self) -> int:
        """How many rows every move reads."""
        return 0 if self.heavy is None else len(self.heavy.value)

    def height(self, move: jax.Array) -> jax.Array:
        """Terms that add up to the rows' potential without the remainders, up to a constant."""
        polynomial = sum_in_parts(move * (self.linear + self.quadratic @ move / 2))
        if self.heavy is None:
            return polynomial
        return jnp.concatenate([polynomial, self.heavy.height(self.loss, move)])

    def judge(self, every: Expanded, moves: Any, norms: Any, key: jax.Array, wanted: Any) -> Judged:
        """The remainders' factor in the ratio, if `wanted`, from δ and its norms at both ends."""
        cells, dtype, (here, there) = self.cells, moves.dtype, norms
        mass = here**3 + there**3 + 1
        rates = (self.excess + 0.5) * jnp.cumsum(cells.weight * mass)
        # These tests give the same for the reverse move.
        applied = (jnp.maximum(here, there) <= cells.radius).all()
        applied &= jnp.sum(moves**2 * self.blur, axis=1).max() <= MOST_BLUR
        applied &= rates[-1] <= MOST_BATCHES * self.batch

        def batch(carry: tuple[jax.Array, Judged]) -> tuple[jax.Array, Judged]:
            time, found = carry
            words = Stream(key, found.batches.astype(jnp.uint32)).words(2 * self.batch)
            (wait, coin), (high, low) = words[: self.batch].T, words[self.batch :].T
            arrivals = time + jnp.cumsum(randomness.as_exponential(wait, dtype))
            cell = _interval(rates, arrivals)
            slot = cells.first[cell] + randomness.as_integer(high, low, cells.count[cell])
            rows, weight = _unpacked(self.table, every, cells.slots[slot])
            before, after = jax.vmap(lambda x: rows.rises(self.loss, times(rows.design, x)))(moves)
            share = jnp.where(arrivals < rates[-1], before - after, 0)
            share /= weight * mass[cell]
            half = jnp.clip(share, -1, 1) / 2
            kept = randomness.as_uniform(coin, dtype) * (self.excess + 0.5) < self.excess - half
            each = jnp.log1p(2 * half / (self.excess - half))
            return arrivals[-1], found._replace(
                log_ratio=found.log_ratio + jnp.where(kept, each, 0).sum(),
                batches=found.batches + 1,
                violated=found.violated | ~(jnp.abs(share) <= _GROSS).all(),
            )

        zero, going = jnp.zeros((), dtype), wanted & applied
        first = zero, Judged(applied, zero, jnp.int32(0), jnp.asarray(False))
        return jax.lax.while_loop(lambda carry: going & (carry[0] < rates[-1]), batch, first)[1]
