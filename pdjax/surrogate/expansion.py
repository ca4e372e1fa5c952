"""A tall model in a chart: a gradient that reads no row, and the means to correct it exactly."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pdjax.core.parts import Part
from pdjax.surrogate import cells, matrices
from pdjax.surrogate.chart import Chart
from pdjax.surrogate.fit import Fit
from pdjax.surrogate.likelihood import Likelihood, prefix_with_moves
from pdjax.surrogate.matrices import Mover
from pdjax.surrogate.surrogate import Surrogate, surrogate, worst_rows
from pdjax.surrogate.thinned import Expanded, Thinned
from pdjax.targets.posterior import Posterior, Potential
from pdjax.tracing.hoist import Hoisted

_MISFIT = 2.5  # the sd of a surrogate's error, beyond which true gradients are the cheaper guide


class Expansion(Part):
    """It stands for a sampler's `Gradient`, with a chart for its `preconditioner`.

    Attributes:
        guide: the surrogate, or None if it fits too poorly, so that gradients read every row.
        unfitted: the rows that the guide leaves to their own gradients, if there are a few.
        thinned: the correction from a few rows, or None if a pass is cheaper or none is proved.
        costs: roughly the nanoseconds of a gradient and of a correction.
        true_cost: those of a gradient that reads every row.
    """

    potential: Potential
    preconditioner: Chart
    mover: Mover
    loss: Hoisted
    rows: Expanded
    guide: Surrogate | None
    unfitted: Expanded | None
    thinned: Thinned | None
    costs: Any
    true_cost: Any

    def unguided(self) -> "Expansion":
        """The same with true gradients."""
        costs = self.costs - self.costs[0] + self.true_cost
        return self.replace(guide=None, unfitted=None, costs=costs)

    @property
    def exact_count(self) -> int:
        """How many rows a pass reads."""
        return len(self.rows.value)

    @property
    def guiding(self) -> Expanded | None:
        """The rows that every gradient reads."""
        return self.rows if self.guide is None else self.unfitted

    def estimate(self, position: jax.Array, drawn: None) -> jax.Array:
        """The gradient that guides a move. It need not be U's."""

        def parts(whitened: jax.Array) -> tuple[jax.Array, jax.Array]:
            free, volume = self.preconditioner.placed(whitened)
            return self.potential.prior(free) - volume.sum(), self.mover(free)

        def total(move: jax.Array, rows: Expanded) -> jax.Array:
            return rows.rises(self.loss, matrices.times(rows.design, move)).sum()

        (value, move), pull = jax.vjp(parts, position)
        slope = 0 if self.guide is None else self.guide(move)
        if self.guiding is not None:
            slope += jax.grad(total)(move, self.guiding)
        return pull((jnp.ones_like(value), slope))[0]


def _cost(tree: Any) -> float:
    """Roughly the nanoseconds of products with some arrays. Look-ups by integers are slow."""
    leaves = map(np.asarray, jax.tree.leaves(tree))
    return sum(leaf.size / (1 if leaf.dtype.kind == "i" else 16) for leaf in leaves)


def expansion(posterior: Posterior, rows: Likelihood, fit: Fit, thin: bool = False) -> Expansion:
    """The expansion about a fit. With `thin`, rows are thinned wherever bounds allow it."""
    at, moves = jax.device_get(prefix_with_moves(rows.prefix, fit.anchor, fit.steps))
    predictors = rows.predictors(at).astype(at.dtype)
    mover, design, moves = matrices.whitened(rows.prefix, at, rows.design, moves.astype(float))
    rows = dataclasses.replace(rows, design=design)
    # An array of no size would keep the loop from being compiled as one kernel.
    design = design if len(design.columns) else design._replace(columns=None, dense=None)
    every = Expanded(design, rows.data, predictors, rows.values(predictors))
    whole = len(predictors) * cells.row_cost(predictors.shape[1] * design.width)
    found, misfit = surrogate(rows, predictors, moves)
    guide, unfitted, few, step, cost = None, None, None, 3 * whole, whole
    left = np.zeros(len(predictors), bool)
    # Tiny groups can spoil a fit that suits all the others.
    if not misfit < _MISFIT and (left := worst_rows(rows, predictors, moves)).any():
        found, misfit = surrogate(rows.take(~left), predictors[~left], moves)
    if misfit < _MISFIT:
        parts = fit.chart, mover.pick, mover.root, found
        guide, step = found, 2000 + 30 * len(fit.anchor) + _cost(parts)
        if left.any():
            unfitted, step = every.take(left), step + 3 * whole * left.mean()
    if thin or guide is not None:
        thinning = cells.thinned(rows, every, moves, np.inf if thin else whole / 2, 2 * step)
        few, cost = thinning or (few, cost)
    if few is None:
        every = every._replace(design=matrices.ByColumn.of(design))
    costs = np.array([step, step + cost], at.dtype), at.dtype.type(3 * whole)
    potential = posterior.potential._replace(row=None)
    return Expansion(potential, fit.chart, mover, rows.loss, every, guide, unfitted, few, *costs)
