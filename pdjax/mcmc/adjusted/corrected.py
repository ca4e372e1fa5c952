"""The adjusted sampler on a tall model's surrogate. It moves with no row, and corrects exactly."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pdjax.core import lanes
from pdjax.mcmc.adjusted.kernel import Adjusted, Verdict
from pdjax.pdmp.thinning import Counts
from pdjax.surrogate.expansion import Expansion
from pdjax.targets.posterior import sum_in_parts


class Height(NamedTuple):
    """Terms of U. Those of the rows leave out what is thinned, which needs δ and its norms."""

    prior: Any
    rows: Any
    move: Any = None
    norms: Any = None


class Corrected(Adjusted):
    """Its `gradient` is an `Expansion`, and its `preconditioner` a `Chart`."""

    gradient: Expansion  # type: ignore[assignment]

    @property
    def correction_cost(self) -> float:
        step, correction = np.asarray(self.gradient.costs)
        return correction / step

    @property
    def step_cost(self) -> float:
        """Roughly the nanoseconds of a step on one core, with its share of a correction."""
        return np.asarray(self.gradient.costs) @ [1, 1 / 4]

    @property
    def lane_cells(self) -> int:
        """Roughly the numbers that a step holds for its rows. A rare pass is shared by lanes."""
        few, guiding = self.gradient.thinned, self.gradient.guiding
        if few is None:
            return self.gradient.rows.predictors.size // 8
        parts = [part.predictors.size for part in (few.heavy, guiding) if part is not None]
        return sum(parts) // 4 + few.cells.root.size + few.batch * few.table[0].size

    def rows_read(self, counts: Counts) -> int:
        """The rows that some moves have read."""
        few, guiding = self.gradient.thinned, self.gradient.guiding
        some = 0 if few is None else counts.moves * few.heavy_count + counts.batches * few.batch
        some += 0 if guiding is None else counts.proposals * len(guiding.value)
        return counts.bounds * self.gradient.exact_count + some

    def _pass(self, move: jax.Array) -> jax.Array:
        return self.gradient.rows.height(self.gradient.loss, move, self.gradient.thinned is None)

    def _height(self, position: jax.Array) -> Height:
        (free, volume), few = self.gradient.preconditioner.placed(position), self.gradient.thinned
        move, prior = self.gradient.mover(free), self.gradient.potential.terms(free, None)
        prior = jnp.concatenate([prior, -sum_in_parts(volume)])
        if few is None:
            return Height(prior, self._pass(move))
        return Height(prior, few.height(move), move, few.cells.norms(move))

    def _terms(self, height: Height) -> jax.Array:
        return jnp.concatenate([height.prior, height.rows])

    def _verdict(self, old: Height, new: Height, judged: jax.Array, key: jax.Array) -> Verdict:
        prior, rows = jnp.sum(new.prior - old.prior), jnp.sum(new.rows - old.rows)
        if (few := self.gradient.thinned) is None:
            return Verdict(prior + rows, judged)
        moves, norms = jnp.stack([old.move, new.move]), jnp.stack([old.norms, new.norms])
        found = few.judge(self.gradient.rows, moves, norms, key, judged)

        def whole(moves: jax.Array) -> jax.Array:
            before, after = jax.lax.map(self._pass, moves)
            return jnp.sum(after - before)

        needed, width = judged & ~found.applied, lanes.few(self.gradient.exact_count)
        rows = lanes.rarely(needed, width, whole, moves, rows - found.log_ratio)
        return Verdict(prior + rows, 2 * needed, found.batches, found.violated)
