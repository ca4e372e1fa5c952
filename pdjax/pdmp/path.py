"""A whole continuous path, held as its skeleton, and integrals along it."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from pdjax.core import checks
from pdjax.core.errors import warn
from pdjax.core.estimate import Estimate

_NODES = 5  # in each piece, which is exact for polynomials of degree 9
_TOLERANCE = 1e-6  # in standard deviations along the path
_ENOUGH_PIECES = 2**17


@functools.partial(jax.jit, static_argnums=0)
def _flow_each(flow: Callable[[Any, Any], Any], states: Any, offsets: Any) -> Any:
    return jax.vmap(flow)(states, offsets)


def in_batches(function: Callable[[Any], Any], tree: Any, size: int) -> Any:
    """`function` along a leading axis, padded to one size so that it compiles once."""
    count = len(jax.tree.leaves(tree)[0])

    def batch(start: int) -> Any:
        index = np.minimum(np.arange(start, start + size), count - 1)
        found = function(jax.tree.map(lambda leaf: np.asarray(leaf)[index], tree))
        return jax.tree.map(lambda leaf: np.asarray(leaf)[: count - start], found)

    return jax.tree.map(lambda *parts: np.concatenate(parts), *map(batch, range(0, count, size)))


def _flat(tree: Any) -> np.ndarray:
    leaves = jax.tree.leaves(tree)
    if not leaves or any(np.iscomplexobj(leaf) for leaf in leaves):
        raise TypeError("`f` must return real numbers.")
    return np.concatenate([leaf.reshape(len(leaf), -1) for leaf in leaves], 1, dtype=np.float64)


class _Moments(NamedTuple):
    """Time averages of m numbers. `example` is their pytree, with a leading axis."""

    mean: np.ndarray
    variance: np.ndarray
    squared_error: np.ndarray
    covariance: np.ndarray | None
    example: Any

    def shaped(self, values: np.ndarray) -> Any:
        leaves, structure = jax.tree.flatten(self.example)
        parts = np.split(values, np.cumsum([leaf[0].size for leaf in leaves])[:-1])
        pairs = zip(parts, leaves, strict=True)
        return jax.tree.unflatten(
            structure, [part.reshape(leaf.shape[1:])[()] for part, leaf in pairs]
        )


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Path:
    """A path, as `simulate` and `sample(..., keep_path=True).paths` give it.

    Its averages are over continuous time, (1/T)∫f(x(t))dt. They are sums in float64 of
    Gauss-Legendre rules that never straddle a jump. `mean` and `covariance` are exact on straight
    lines. Elsewhere the pieces are halved until two rules agree to 10⁻⁶ standard deviations.

    Attributes:
        times: float64, shape (n,): the start, every jump, and the end. A chain's path also has
            the time of each draw.

    Example:
        >>> import jax, jax.numpy as jnp, pdjax
        >>> log_density = lambda x: jnp.sum(3 * x - jnp.exp(x))  # exp(x) is Gamma(3)
        >>> result = pdjax.sample(log_density, jnp.zeros(2), key=jax.random.key(0), keep_path=True)
        >>> round(float(result.paths[0].expectation(jnp.exp).value[0]))
        3
    """

    times: np.ndarray
    _states: Any
    _flow: Callable[[Any, Any], Any]
    _straight: bool = False
    _unit: float = 1.0  # of `times`, for one unit of the flow's own time

    def _show(self, states: Any) -> Any:
        """The positions of states with a leading axis."""
        return states

    @property
    def positions(self) -> Any:
        """Where the path is just after each of `times`. These are not draws from the target."""
        return self._show(self._states)

    @property
    def duration(self) -> float:
        """The time from the start to the end."""
        return float(self.times[-1] - self.times[0])

    @property
    def _width(self) -> int:
        return sum(leaf[0].size for leaf in jax.tree.leaves(self._states))

    @property
    def _batch(self) -> int:
        return int(np.clip(2**19 // self._width, 64, 2**13))

    def _moved(self, index: np.ndarray, offsets: np.ndarray) -> Any:
        """The states that lie `offsets` after the skeleton's entries `index`."""
        leaves = jax.tree.leaves(self._states)
        narrow = not any(leaf.dtype == np.float64 for leaf in leaves)
        offsets = (offsets / self._unit).astype(np.float32 if narrow else np.float64)

        def move(part: Any) -> Any:
            states = jax.tree.map(lambda leaf: leaf[part[0]], self._states)
            return _flow_each(self._flow, states, part[1])

        return in_batches(move, (index, offsets), self._batch)

    def _segment(self, times: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.times, times, side="right") - 1

    def at(self, times: Any) -> Any:
        """The positions at any `times` within the path, whose shape leads each array's."""
        times = np.asarray(times, np.float64)
        start, end, slack = self.times[0], self.times[-1], _TOLERANCE * self.duration
        if not (times.size and np.all((times >= start - slack) & (times <= end + slack))):
            raise ValueError(f"`times` must be one or more times from {start:g} to {end:g}.")
        self._check_size(times.size)
        flat = np.clip(times.ravel(), start, end)
        index = self._segment(flat)
        found = self._show(self._moved(index, flat - self.times[index]))
        return jax.tree.map(lambda leaf: leaf.reshape(times.shape + leaf.shape[1:]), found)

    def _check_size(self, count: float) -> None:
        size = 24 * count * (self._width + 2)
        checks.fits_in_memory(f"{count:,.0f} positions", size, "Ask for fewer.")

    def resample(self, spacing: float) -> Any:
        """The positions at every multiple of `spacing` after the start: draws from the path."""
        spacing = checks.positive_number("spacing", spacing)
        count = self.duration / spacing
        self._check_size(count)
        # A length that is a whole number of spacings up to rounding keeps its last draw.
        count = math.floor(count + min(_TOLERANCE * count / 2, 0.5))
        if count == 0:
            raise ValueError(f"`spacing` is {spacing:g}, but the path lasts {self.duration:g}.")
        return self.at(self.times[0] + spacing * np.arange(1, count + 1))

    def after(self, burn_in: float) -> Self:
        """The path without its first `burn_in` units of time."""
        start = self.times[0] + checks.positive_number("burn_in", burn_in, allow_zero=True)
        if start >= self.times[-1]:
            raise ValueError(f"`burn_in` is {burn_in:g}, but the path lasts {self.duration:g}.")
        index = self._segment(np.array([start]))
        first, rest = self._moved(index, start - self.times[index]), slice(index[0] + 1, None)
        states = jax.tree.map(lambda a, b: np.concatenate([a, b[rest]]), first, self._states)
        return dataclasses.replace(self, times=np.hstack([start, self.times[rest]]), _states=states)

    def _quadrature(
        self, observe: Callable[[Any], Any], batches: int, cells: int, nodes: int, cross: bool
    ) -> _Moments:
        """One rule, on pieces cut at every jump and on a grid of `cells` in each batch."""
        times = self.times - self.times[0]
        grid = np.linspace(0, times[-1], batches * cells + 1)
        cuts = np.union1d(times, grid)
        shares, weights = np.polynomial.legendre.leggauss(nodes)
        example = observe(self._show(self._moved(np.zeros(1, int), np.zeros(1))))
        size, step = _flat(example).shape[1], self._batch // nodes
        if cross:
            checks.fits_in_memory("The covariance", 24 * size**2, "Use `expectation` on parts.")
        sums, squares, products, origin = np.zeros((batches, size)), np.zeros(size), 0.0, None
        for first in range(0, len(cuts) - 1, step):
            ends = cuts[first : first + step + 1]
            left, half = ends[:-1], np.diff(ends)[:, None] / 2
            index = np.searchsorted(times, left, side="right") - 1
            offsets = (left - times[index])[:, None] + half * (1 + shares)
            states = self._moved(np.repeat(index, nodes), offsets.ravel())
            values = _flat(observe(self._show(states)))
            # About a point of the path, so that a far centre cancels nothing.
            origin = np.nan_to_num(values[0]) if origin is None else origin
            values = values - origin
            weighted = values * (half * weights / times[-1]).reshape(-1, 1)
            batch = (np.searchsorted(grid, left, side="right") - 1) // cells
            np.add.at(sums, batch, weighted.reshape(len(left), nodes, size).sum(axis=1))
            squares += np.sum(weighted * values, axis=0)
            products += weighted.T @ values if cross else 0
        mean = sums.sum(axis=0)
        return _Moments(
            origin + mean,
            np.maximum(squares - mean**2, 0),
            batches * sums.var(axis=0, ddof=1),
            products - np.outer(mean, mean) if cross else None,
            example,
        )

    def _observer(self, f: Callable[[Any], Any] | None) -> Callable[[Any], Any]:
        if f is None:
            return lambda positions: positions
        if not callable(f):
            raise TypeError(f"`f` must be a function of one position; got {f!r}.")
        return functools.partial(in_batches, jax.jit(jax.vmap(f)), size=self._batch)

    def _moments(self, f: Any, batches: int | None = None, cross: bool = False) -> _Moments:
        count, observe = len(self.times), self._observer(f)
        if batches is None:
            batches = max(20, round(count ** (1 / 3)))
        batches = checks.count("batches", batches, minimum=2)
        self._check_size(batches)
        if f is None and self._straight:
            return self._quadrature(observe, batches, 1, 2, cross)
        # All the pieces are refined together. Refining only where a narrow feature was seen
        # would correct the hits and not the misses, which is a bias.
        cells = -(-count // batches)
        with np.errstate(invalid="ignore", over="ignore"):
            fine = self._quadrature(observe, batches, cells, _NODES, False)
            while np.isfinite(fine.mean).all():
                coarse, cells = fine, 2 * cells
                fine = self._quadrature(observe, batches, cells, _NODES, cross)
                spread = np.sqrt(fine.variance)
                change = np.abs(fine.mean - coarse.mean)
                allowed = _TOLERANCE * spread + np.finfo(np.float32).eps * np.abs(fine.mean) / 8
                if np.all(change + np.abs(spread - np.sqrt(coarse.variance)) <= allowed):
                    return fine
                if batches * cells >= max(_ENOUGH_PIECES, 4 * count):
                    if np.any(change > allowed + np.sqrt(fine.squared_error)):
                        warn(
                            "The quadrature's error is above the Monte Carlo error, as `f` or the "
                            "flow varies too fast. Average over `resample` with a fine spacing."
                        )
                    return fine
            warn("The function is NaN or infinite somewhere on the path, and so is its average.")
            return self._quadrature(observe, batches, cells, _NODES, True) if cross else fine

    def mean(self) -> Any:
        """The time average of the position, shaped like one position."""
        found = self._moments(None)
        return found.shaped(found.mean)

    def covariance(self) -> np.ndarray:
        """The position's covariance over time, shape (d, d), in `ravel_pytree` order."""
        return np.asarray(self._moments(None, cross=True).covariance)

    def expectation(self, f: Callable[[Any], Any], *, batches: int | None = None) -> Estimate:
        """The time average of `f(position)`, an array or a pytree, and its standard error.

        The error comes from the means over `batches` equal spans of time, each of which must be
        long against the path's memory. The default is n^(1/3) for n jumps, and at least 20.
        """
        found = self._moments(f, batches)
        return Estimate(found.shaped(found.mean), found.shaped(np.sqrt(found.squared_error)))

    def ess(self, f: Callable[[Any], Any] | None = None, *, batches: int | None = None) -> Any:
        """Var f over the squared standard error: the effective sample size of `f`'s average.

        By default `f` is the position. It can exceed the number of jumps, and is NaN for a
        constant. Its relative error is about √(2/`batches`).
        """
        found = self._moments(f, batches)
        error = np.where(found.squared_error > 0, found.squared_error, np.nan)
        return found.shaped(found.variance / error)

    def __repr__(self) -> str:
        return (
            f"Path({len(self.times):,} points, from time {self.times[0]:g} to {self.times[-1]:g})"
        )
