"""How often each row is drawn, and which rows are too heavy to draw. Only the cost rests on it."""

from typing import Any, NamedTuple

import jax
import numpy as np

from pdjax.subsampling.row_bounds import Sizes

_HEAVY_COUNTS = np.array([0, 16, 64, 256, 1024])
_FLOOR = 0.05  # of the mean weight: a row that is flat on one ball need not be on the next
# Outer balls are seldom visited, but rows that grow fast there must be drawn more often. So a
# row's weight has this much of its bound on the third ball, up to a share of the whole weight.
_GUARD, _MOST_GUARDED = 0.02, 0.3


class Heaviest(NamedTuple):
    """Rows, their weights, and the sum of the other rows' weights."""

    rows: Any = np.zeros(0, int)
    weight: Any = np.zeros(0)
    rest: Any = 0.0

    @classmethod
    def among(cls, weights: Any) -> "Heaviest":
        """A chunk's rows, of which a device hands over only those that might be kept."""
        if isinstance(weights, np.ndarray):
            return cls(np.arange(len(weights)), weights)
        weight, rows = jax.lax.top_k(weights, min(len(weights), int(_HEAVY_COUNTS[-1])))
        return cls(rows, weight, weights.at[rows].set(0).sum())

    def joined(self, start: int, chunk: "Heaviest") -> "Heaviest":
        """With those of a chunk that begins at row `start`, by falling weight."""
        most, rest = _HEAVY_COUNTS[-1], self.rest + float(chunk.rest)
        places = np.flatnonzero(chunk.weight > (self.weight[-1] if len(self.rows) == most else 0))
        if len(places) == 0:
            return self._replace(rest=rest + float(chunk.weight.sum()))
        rest += float(np.delete(chunk.weight, places).sum())
        index = np.append(self.rows, start + chunk.rows[places].astype(np.int64))
        weight = np.append(self.weight, chunk.weight[places])
        rank = np.argsort(-weight, kind="stable")
        return Heaviest(index[rank[:most]], weight[rank[:most]], rest + weight[rank[most:]].sum())

    def worth_keeping(self, row_count: int) -> np.ndarray:
        """Those that are cheaper to evaluate at every step than to bound."""
        counts = _HEAVY_COUNTS[min(len(self.rows), row_count // 8) >= _HEAVY_COUNTS]
        remaining = self.rest + np.hstack([np.cumsum(self.weight[::-1])[::-1], 0])[counts]
        # Proposals per unit time, times the cost of one. Exact rows need bounds along segments.
        cost = (remaining + np.where(counts, 40, 1)) * (20 + counts / 2)
        return self.rows[: counts[np.argmin(cost)]]


class Weighting(NamedTuple):
    """A row's weight is `floor`, plus its first ball's bound, plus `guard` times its third's."""

    floor: Any
    guard: Any

    def __call__(self, sizes: Sizes) -> Any:
        inner, outer = sizes.edge[0], sizes.edge[min(2, len(sizes.edge) - 1)]
        with np.errstate(over="ignore", invalid="ignore"):
            weights = inner + self.guard * outer + self.floor
        # A row with a finite bound must keep a finite weight, or it would never be drawn.
        return weights.__array_namespace__().where(weights < np.inf, weights, inner + self.floor)

    @classmethod
    def suiting(cls, pilot: Sizes, row_count: int) -> "Weighting":
        """Weights that suit the rows of a pilot."""
        inner, guard = typical(pilot.edge[0]), _GUARD
        added = typical(cls(0, guard)(pilot)) - inner
        if added > _MOST_GUARDED * inner > 0:
            guard, added = guard * _MOST_GUARDED * inner / added, _MOST_GUARDED * inner
        return cls(max(_FLOOR * (inner + added), 1e-12 / row_count), guard)


def typical(sizes: np.ndarray) -> float:
    """A mean that is trimmed, so that nothing hangs on whether a pilot met a rare, heavy row."""
    seen = np.sort(sizes[np.isfinite(sizes) & (sizes > 1e-30)])
    return float(seen[: int(0.99 * len(seen)) + 1].mean(dtype=np.float64)) if len(seen) else 0.0
