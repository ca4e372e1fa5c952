"""A stand-in for the gradient of the rows' potential in δ, which reads no row.

It is g + Hδ + Σₘ Bₘ·skewₘ(Bₘ·δ). Each row belongs to the group, or sparse column, m that moves it
most, and Bₘ·δ is the mean move of that group's rows. skewₘ is what the quadratic misses when they
all move by so much, from a table. A Metropolis step is exact whatever gradient guides it.

The table may hold the quadratic in that mean move too. H then keeps only the scatter of rows within
their groups, in which a large factor's own effects cancel.
"""

import functools
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from pdjax.core.parts import Part
from pdjax.surrogate.design import Design
from pdjax.surrogate.fit import REACH
from pdjax.surrogate.likelihood import Likelihood
from pdjax.surrogate.matrices import Matrix, look_up
from pdjax.tracing.compiling import apart, quick_jit

# The knots lie at t = 3·sd·u/(1 − |u|), for u from −14/17 to 14/17.
_UNIT, _PARTS, _SIDE = 3.0, 17, 14
_PAIRS = 8
_WORK, _FILL = 100, 3  # products and new entries for each of H's, which its scatter may take
_CANCELLED = 1e-10  # a correlation that is only rounding
_TAIL, _LINES = 4.5, 3  # how many sds out tails are compared, and along how many lines


class Skews(Part):
    """Piecewise linear functions of the groups' mean moves.

    Attributes:
        means, back: B over each group's unit, and its transpose.
        level, slope: of each group's pieces, flat.
    """

    means: Matrix
    back: Matrix
    level: Any
    slope: Any

    def __call__(self, move: jax.Array) -> jax.Array:
        mean = apart(operator.matmul, self.means, move)
        piece = jnp.floor(_PARTS * mean / (1 + jnp.abs(mean))).astype(jnp.int32)
        at = jnp.clip(piece, -_SIDE, _SIDE - 1) + _SIDE * (1 + 2 * jnp.arange(len(mean)))
        return self.back @ (look_up(self.level, at) + look_up(self.slope, at) * mean)


class Surrogate(Part):
    """From δ to the gradient."""

    linear: Any
    quadratic: Matrix
    skews: Skews | None

    def __call__(self, move: jax.Array) -> jax.Array:
        found = self.linear + self.quadratic @ move
        return found if self.skews is None else found + self.skews(move)


def _owners(design: Design, curvatures: np.ndarray, size: int) -> Design:
    """The design of each row's own group alone: the one of whose information it holds most."""
    weight = np.einsum("nks,nk->ns", design.value**2, abs(np.einsum("nkk->nk", curvatures)))
    totals = np.bincount(design.index.ravel(), weight.ravel(), size)
    # By the column's values and not the row's curvature, which may be 0.
    slot = np.argmax((design.value**2).sum(axis=1) / (totals + 1e-30)[design.index], axis=1)
    rows = np.arange(len(slot))
    own = design.index[rows, slot, None], design.value[rows, :, slot, None]
    return Design(design.columns[:0], design.dense[..., :0], *own)


def _within(hessian: Any, means: Any, stiffness: np.ndarray) -> Any:
    """H less the quadratics in the groups' mean moves, or None unless that is much the sparser."""
    # Two large crossed factors would fill a block with the square of one's levels.
    work = np.sum(np.diff(means.indptr).astype(float) ** 2)
    fill = min(work, np.count_nonzero(np.bincount(means.indices) > 1) ** 2)
    if work > _WORK * hessian.nnz or fill > _FILL * hessian.nnz:
        return None
    rest = scipy.sparse.coo_array(hessian - means.T @ scipy.sparse.diags_array(stiffness) @ means)
    widths = np.sqrt(abs(hessian.diagonal()))
    rest.data[abs(rest.data) < _CANCELLED * widths[rest.row] * widths[rest.col]] = 0
    return rest if rest.count_nonzero() < hessian.nnz / 2 else None


def _skews(
    rows: Likelihood,
    predictors: np.ndarray,
    curvatures: np.ndarray,
    hessian: Any,
    moves: np.ndarray,
    sds: Any,
) -> tuple[Any, Skews | None]:
    """What the skews leave of the Hessian, and the skews."""
    owners, dtype = _owners(rows.design, curvatures, rows.size), rows.offset.dtype
    sums = rows.design.gram(curvatures, rows.size, owners)
    along, owner = owners.value[..., 0], owners.index[:, 0]
    each = np.einsum("nk,nkl,nl->n", along, curvatures, along, dtype=float)
    total = np.bincount(owner, each, rows.size)
    # Where the rows' curvatures cancel, their mean move is not defined.
    groups = np.flatnonzero(total > 0.3 * np.bincount(owner, abs(each), rows.size))
    means = scipy.sparse.diags_array(1 / total[groups]) @ sums[groups]
    unit = _UNIT * np.sqrt(np.mean((means @ moves.T) ** 2, axis=1))
    # Nor where other predictors pull on a weak one, so that it would move more than its rows do.
    sizes = (
        np.bincount(owner, (x**2).sum(1), rows.size)[groups] for x in (sds * (along != 0), along)
    )
    kept = (unit > 0) & (unit < 2 * _UNIT * np.sqrt(np.divide(*sizes)))
    groups, means, unit = groups[kept], means[kept], unit[kept]
    if not len(groups):
        return hessian, None
    knots = (side := np.arange(-_SIDE, _SIDE + 1)) / (_PARTS - abs(side))
    step = along * np.bincount(groups, unit, rows.size)[owner, None]
    pulls = ((rows.slopes(predictors + knot * step) * step).sum(axis=1) for knot in knots)
    table = np.stack([np.bincount(owner, pull, rows.size)[groups] for pull in pulls], axis=1)
    stiffness = total[groups] * unit**2
    table -= table[:, _SIDE, None] + np.outer(stiffness, knots)
    # Beyond the support, and where it would overflow, the quadratic alone is left.
    table = np.where(abs(table) < 1e15, table, 0)
    slope = np.diff(table, axis=1) / np.diff(knots)
    level, means = table[:, :-1] - slope * knots[:-1], scipy.sparse.diags_array(1 / unit) @ means
    if (rest := _within(hessian, means, stiffness)) is not None:
        hessian, slope = rest, slope + stiffness[:, None]
    found = Matrix.of(means, dtype), Matrix.of(means.T, dtype)
    return hessian, Skews(*found, level.ravel().astype(dtype), slope.ravel().astype(dtype))


@functools.partial(quick_jit, calls=3)
def _at(surrogate: Surrogate, moves: jax.Array) -> jax.Array:
    return jax.lax.map(surrogate, moves)


def _tails(columns: np.ndarray, hessian: Any, errors: np.ndarray, moves: np.ndarray) -> np.ndarray:
    """Far moves of the dense columns, which have no skews, along the lines of worst error."""
    values, vectors = np.linalg.eigh(hessian[columns][:, columns].toarray())
    root = vectors / np.sqrt(abs(values) + 1e-9 * abs(values).max(initial=0) + 1e-30)
    worst = np.linalg.svd(np.nan_to_num(errors[:, columns] @ root, posinf=0, neginf=0))[2][:_LINES]
    # The prior may hold a line more tightly than the rows do, but a chart's widths are only rough.
    sds = 1.5 * np.std(moves[:, columns] @ np.linalg.solve(root.T, worst.T), axis=0)
    lines = np.zeros((len(worst), moves.shape[1]))
    lines[:, columns] = _TAIL * np.minimum(sds, 1)[:, None] * worst @ root.T
    return np.concatenate([lines, -lines])


@np.errstate(all="ignore")
def worst_rows(rows: Likelihood, predictors: np.ndarray, moves: np.ndarray) -> np.ndarray:
    """A mask of the tenth of the rows whose slopes bend most over some typical moves."""
    middle, bend = rows.slopes(predictors), np.zeros(len(predictors))
    for step in map(rows.design.times, moves[: 2 * _PAIRS]):
        odd = rows.slopes(predictors + step) + rows.slopes(predictors - step) - 2 * middle
        bend += np.nan_to_num(abs(odd * step).sum(axis=1), nan=np.inf)
    return bend > np.quantile(bend, 0.9, method="higher")


@np.errstate(all="ignore")
def surrogate(
    rows: Likelihood, predictors: np.ndarray, moves: np.ndarray
) -> tuple[Surrogate, float]:
    """The surrogate about some predictors, and its misfit.

    That is the sd of the error in its potential or, if greater, its excess in a tail. A chain
    seldom enters or leaves a tail that is heavier than its guide's.
    `moves` are typical values of δ, of shape (count, p).
    """
    design, dtype = rows.design, rows.offset.dtype
    sds = design.deviations(moves[: 2 * _PAIRS])
    curvatures = np.nan_to_num(rows.curvatures(predictors, REACH * sds), posinf=0, neginf=0)
    hessian = design.gram(curvatures, rows.size)
    quadratic, skews = _skews(rows, predictors, curvatures, hessian, moves, sds)
    found = Surrogate(np.zeros(rows.size, dtype), Matrix.of(quadratic, dtype), skews)

    def errors(tried: np.ndarray) -> np.ndarray:
        slopes = (rows.slopes(predictors + design.times(move)) for move in tried)
        true = np.array([design.transposed(slope, rows.size) for slope in slopes])
        guessed = _at(found, np.resize(tried, (2 * _PAIRS, rows.size)).astype(dtype))
        return true - np.asarray(guessed)[: len(true)]

    near = errors(tried := np.concatenate([moves[-_PAIRS:], -moves[-_PAIRS:]]))
    near -= (linear := near.mean(axis=0))
    # An error of the third order is a third of its slope along the move. Many groups make the mean
    # slope differ from that at the anchor, and there `linear` takes most of the error away.
    rest = errors(0 * tried[:1]) - linear
    misfit = np.std(np.sum(((near - rest) / 3 + rest) * tried, axis=1))
    if len(design.columns):
        far = _tails(design.columns, hessian, near, moves)
        # From a typical move and its mirror. With every effect at rest, the slopes are atypical.
        beyond = errors(np.concatenate([far + tried[0], far - tried[0]])) - linear
        excess = (near[0] + near[_PAIRS] - beyond[: len(far)] - beyond[len(far) :]) / 2
        misfit = np.nanmax([0, *np.sum(excess * far, axis=1) / 3]).clip(misfit)
    return found.replace(linear=linear.astype(dtype)), float(misfit)
