"""Prove the bounds by which `Thinned` draws its rows, if counts say that it beats a pass."""

import functools
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pdjax.bounds import Uncertifiable, enclose
from pdjax.core import pulse
from pdjax.surrogate.design import Design
from pdjax.surrogate.likelihood import Likelihood
from pdjax.surrogate.matrices import Matrix, square_root
from pdjax.surrogate.thinned import MOST_BATCHES, MOST_BLUR, Cells, Expanded, Thinned, packed
from pdjax.tracing.compiling import quick_jit
from pdjax.tracing.hoist import Hoisted

# These only tune the speed.
_SDS = 6.0  # of a cell's widest direction, which its radius allows
_MASS = 4.5  # a typical m³ + m′³ + 1
_HEAVY = 0.03  # a wᵢ with which a row would be drawn for most moves
_NOISES = 0.1, 0.03  # variances that thinning may add to the log of the ratio
_PROBES = 4

_SLACK = 1.01  # for rounding in a cell's norm


def row_cost(numbers: float, drawn: bool = False) -> float:
    """Roughly the nanoseconds to evaluate a row of so many numbers, in order or drawn."""
    return 100 + 4 * numbers if drawn else 4 + numbers / 2


def _patterns(index: np.ndarray, size: int) -> np.ndarray:
    """A number for each row, which rows share if they use the same columns."""
    code = np.zeros(len(index), int)
    for column in index.T:
        code = np.unique(code * size + column, return_inverse=True)[1]
    return code


def _norm(rows: np.ndarray, moves: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """For a cell's (n, K, L) matrices and its typical moves: R, each ρᵢ, and the radius.

    ‖Aᵢδ‖ ≤ ‖AᵢR⁻¹‖·‖Rδ‖ for any R. The mean of the product is least if RᵀR is the geometric mean of
    the rows' Gram matrix and the moves' precision. R is scaled to give typical moves a norm of 1.
    """
    flat = rows.reshape(-1, rows.shape[2])
    root = square_root(flat.T @ flat / len(rows))
    seen = moves @ root.T
    variances, turn = np.linalg.eigh(seen.T @ seen / len(seen))
    # A few moves cannot show how small the least variances are.
    variances = abs(variances) + variances.mean() * len(root) / len(seen) / 4 + 1e-200
    shares = np.sqrt(variances) / np.sqrt(variances).sum()
    root = (turn * np.sqrt(shares / variances)).T @ root
    reach = np.sqrt(((flat @ np.linalg.inv(root)) ** 2).reshape(len(rows), -1).sum(axis=1))
    return root, _SLACK * reach, 1 + _SDS * np.sqrt(shares.max())


@functools.partial(quick_jit, level=2)
def _proved(loss: Hoisted, data: Any, predictors: Any, unit: Any, radius: Any) -> Any:
    def one(row: Any, centre: jax.Array, unit: jax.Array, radius: jax.Array) -> Any:
        found = enclose(lambda z: loss(centre + unit * z, row), jnp.zeros_like(unit), radius)
        return jax.grad(loss)(centre, row), jax.hessian(loss)(centre, row), found.third

    return jax.vmap(one)(data, predictors, unit, radius)


@functools.partial(quick_jit, level=2)
def _remainders(loss: Hoisted, data: Any, steps: Any, *terms: Any) -> Any:
    return [Expanded(Design(*[None] * 4), data, *terms).rises(loss, steps)]


def _rounding(rows: Likelihood, terms: list[np.ndarray], moves: np.ndarray) -> np.ndarray:
    """An allowance for rounding in each remainder: from its terms, and as tiny moves show it."""
    predictors, value, slope, _ = terms
    steps = (rows.design.times(move / 100) for move in moves[:_PROBES])
    seen = np.max([abs(rows.map(_remainders, step, *terms)[0]) for step in steps], axis=0)
    sizes = abs(value) + abs(slope * predictors).sum(axis=1)
    usual = np.mean(seen[np.isfinite(seen)]) if np.isfinite(seen).any() else 0
    return 4 * np.finfo(value.dtype).eps * sizes + 8 * seen + 4 * usual + 1e-30


def _table(cell: np.ndarray, weight: np.ndarray, count: int) -> tuple[np.ndarray, ...]:
    """Weights rounded up to whole slots, so that each chance is exact; and the cells' runs."""
    unit = np.bincount(cell, weight, count) / np.bincount(cell, minlength=count).clip(1) / 2
    copies = np.ceil(weight / unit[cell]).astype(int)
    counts, order = np.bincount(cell, copies, count).astype(int), np.argsort(cell, kind="stable")
    runs = np.cumsum(counts) - counts, counts, np.repeat(order, copies[order])
    return copies * unit[cell], counts * unit, *runs


@np.errstate(all="ignore")
def thinned(
    rows: Likelihood, every: Expanded, moves: np.ndarray, budget: float, travel: float
) -> tuple[Thinned, float] | None:
    """The thinned correction for `every` row, and its nanoseconds, if under `budget`.

    `moves` are typical values of δ, of shape (count, p). Making one takes `travel` nanoseconds.
    """
    design, dtype, (count, size) = rows.design, rows.offset.dtype, rows.offset.shape
    width, numbers = design.width, size * design.width + 2 * size**2
    pattern = _patterns(design.index, rows.size)
    sizes = np.bincount(pattern)
    # A cell's norm costs as much as some rows, so those of a small cell are kept exact.
    large = np.flatnonzero(sizes * row_cost(numbers) > width**2)
    if len(large) * width**2 + (count - sizes[large].sum()) * row_cost(numbers) > budget:
        return None

    unit = np.sqrt(np.mean(design.deviations(moves[:8]) ** 2, axis=0)) + 1e-30
    members = np.split(np.argsort(pattern, kind="stable"), np.cumsum(sizes))
    cell, reach, radii = np.full(count, -1), np.zeros(count), np.zeros(len(large) + 1)
    index, roots = np.zeros((len(large), width), np.int32), np.zeros((len(large), width, width))
    for number, own in enumerate(members[k] for k in large):
        pulse.beat()
        index[number], cell[own] = [*design.columns, *design.index[own[0]]], number
        local = np.concatenate([design.dense[own], design.value[own]], axis=2) / unit[:, None]
        roots[number], reach[own], radii[number] = _norm(local, moves[:, index[number]])
    try:
        given = every.predictors, np.broadcast_to(unit, (count, size)), reach * radii[cell]
        slope, curvature, third = rows.map(_proved, *given)
    except Uncertifiable:
        return None
    terms = [every.predictors, every.value, slope, curvature]
    weight = third * reach**3 / 6 + _rounding(rows, terms, moves)
    ends = [rows.map(_remainders, design.times(move), *terms)[0] for move in moves[: 2 * _PROBES]]
    noise = np.mean(np.diff(ends, axis=0) ** 2, axis=0) / weight / _MASS

    def choice(limit: float, variance: float) -> tuple[float, float, float, float, np.ndarray]:
        """The cost of a draw and of a correction, κ and the rows drawn, if light wᵢ are < limit."""
        light = (weight < limit) & (cell >= 0)
        excess = max(0.6, noise[light].sum() / variance)
        drawn = (excess + 0.5) * _MASS * weight[light].sum()
        cost = np.count_nonzero(np.bincount(cell[light])) * width**2
        cost += np.sum(~light) * row_cost(numbers) + drawn * row_cost(numbers, True)
        # Noise rejects moves, and most of all where a chain is far out, so that it lingers.
        effective = (travel + cost) * (1 + 2 * variance**0.5)
        return effective if light.any() and cost < budget else np.inf, cost, excess, drawn, light

    # Where thinning is asked for, it is used for every row that it can serve.
    limits = _HEAVY * 0.5 ** np.arange(10 if budget < np.inf else 1)
    choices = itertools.starmap(choice, itertools.product(limits, _NOISES))
    effective, cost, excess, drawn, light = min(choices, key=lambda found: found[0])
    if not effective < np.inf or count >= 2**29:
        return None
    kept, cell = np.unique(cell[light], return_inverse=True)
    weight[light], totals, first, counts, slots = _table(cell, weight[light], len(kept))
    linear = design.transposed(np.where(light[:, None], slope, 0), rows.size)
    quadratic = design.gram(np.where(light[:, None, None], curvature, 0), rows.size)
    typical = np.sqrt(np.mean(moves**2, axis=0)) + 1e-30
    blur = np.finfo(dtype).eps * (abs(quadratic) @ typical) / typical
    if np.mean(moves**2 @ blur > MOST_BLUR) > 0.1:
        return None
    batch = max(min(drawn, 512), 4 * drawn / MOST_BATCHES, 8)
    found = Thinned(
        rows.loss,
        linear.astype(dtype),
        Matrix.of(quadratic, dtype),
        blur.astype(dtype),
        None if light.all() else every.take(~light),
        packed(every, np.where(light, weight, 0), slope, curvature),
        Cells(
            index[kept].T.copy(),
            roots[kept].transpose(1, 2, 0).astype(dtype, order="C"),
            radii[kept].astype(dtype),
            totals.astype(dtype),
            first.astype(np.int32),
            counts.astype(np.uint32),
            np.flatnonzero(light)[slots].astype(np.int32),
        ),
        dtype.type(excess),
        2 ** int(np.ceil(np.log2(batch))),
    )
    return found, cost
