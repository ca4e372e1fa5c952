"""One pass that certifies every row, sums their expansions, and builds the table to draw them."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pdjax.geometry.expansion import Expansion, chunk_expansion, symmetric
from pdjax.geometry.preconditioner import Preconditioner
from pdjax.subsampling.row_bounds import PROVE, Question, Sizes
from pdjax.subsampling.row_table import Builder, RowTable
from pdjax.targets.posterior import Posterior, Potential
from pdjax.targets.rows import VERY_TALL, Chunk, Rows

# These only tune the speed.
_HEAVY_COUNTS = np.array([0, 16, 64, 256, 1024])
_FLOOR = 0.05  # of the mean weight: a row that is flat on one ball need not be on the next
# Outer balls are seldom visited, but rows that grow fast there must be drawn more often. So a
# row's weight has this much of its bound on the third ball, up to a share of the whole weight.
_GUARD, _MOST_GUARDED = 0.02, 0.3
_SLIGHT = 0.25  # a sum of all the rows' bounds that adds little to a step's cost


class RowBounds(NamedTuple):
    """What a pass found. The `heavy` rows count only in the `expansion`, and are never drawn.

    Attributes:
        table: draws row i with probability pᵢ. None if some row has no finite bound.
        ratio: at least maxᵢ cᵢ/pᵢ, for each kind of bound cᵢ and each ball.
        total: Σᵢ cᵢ.
        switches: for each ball, whether some row's continuity is unproved.
        heavy: the rows that are cheaper to evaluate at every step than to bound, if any.
        expansion: the gradient and the Hessian of all the rows at the centre, if asked for.
    """

    table: RowTable | None
    ratio: Sizes
    total: Sizes
    switches: np.ndarray
    heavy: Chunk | None
    expansion: Expansion | None


class _Heaviest(NamedTuple):
    """Rows, their weights, and the sum of the other rows' weights."""

    rows: np.ndarray = np.zeros(0, int)
    weight: np.ndarray = np.zeros(0)
    rest: float = 0.0

    def joined(self, start: int, weights: np.ndarray) -> "_Heaviest":
        """With a chunk's rows too, by falling weight."""
        most = _HEAVY_COUNTS[-1]
        places = np.flatnonzero(weights > (self.weight[-1] if len(self.weight) == most else 0))
        if len(places) == 0:
            return self._replace(rest=self.rest + float(weights.sum()))
        rest = self.rest + float(np.delete(weights, places).sum())
        index, weight = (
            np.append(self.rows, start + places),
            np.append(self.weight, weights[places]),
        )
        rank = np.argsort(-weight, kind="stable")
        return _Heaviest(index[rank[:most]], weight[rank[:most]], rest + weight[rank[most:]].sum())

    def worth_keeping(self, row_count: int) -> np.ndarray:
        """Those that are cheaper to evaluate at every step than to bound."""
        counts = _HEAVY_COUNTS[min(len(self.rows), row_count // 8) >= _HEAVY_COUNTS]
        remaining = self.rest + np.hstack([np.cumsum(self.weight[::-1])[::-1], 0])[counts]
        # Proposals per unit time, times the cost of one. Exact rows need bounds along segments.
        cost = (remaining + np.where(counts, 40, 1)) * (20 + counts / 2)
        return self.rows[: counts[np.argmin(cost)]]


class _Weighting(NamedTuple):
    """A row's weight is `floor`, plus its first ball's bound, plus `guard` times its third's."""

    floor: float
    guard: float

    def __call__(self, sizes: Sizes) -> np.ndarray:
        inner, outer = sizes.edge[0], sizes.edge[min(2, len(sizes.edge) - 1)]
        with np.errstate(over="ignore", invalid="ignore"):
            weights = inner + self.guard * outer + self.floor
        if weights.max() < np.inf:
            return weights
        # A row with a finite bound must keep a finite weight, or it would never be drawn.
        return np.where(weights < np.inf, weights, inner + self.floor)

    @classmethod
    def suiting(cls, pilot: Sizes, row_count: int) -> "_Weighting":
        """Weights that suit the rows of a pilot. Only the cost rests on them."""
        inner, guard = _typical(pilot.edge[0]), _GUARD
        added = _typical(cls(0, guard)(pilot)) - inner
        if added > _MOST_GUARDED * inner > 0:
            guard, added = guard * _MOST_GUARDED * inner / added, _MOST_GUARDED * inner
        return cls(max(_FLOOR * (inner + added), 1e-12 / row_count), guard)


def _typical(sizes: np.ndarray) -> float:
    """A mean that is trimmed, so that nothing hangs on whether a pilot met a rare, heavy row."""
    seen = np.sort(sizes[np.isfinite(sizes) & (sizes > 1e-30)])
    return float(seen[: int(0.99 * len(seen)) + 1].mean(dtype=np.float64)) if len(seen) else 0.0


@functools.cache
def chunk_work(care: str, expand: bool, chunks: int = 1) -> Any:
    """All that a device does with a chunk, so that it is read once."""

    def work(chunk: Chunk, potential: Potential, preconditioner: Preconditioner, *rest: Any) -> Any:
        given = chunk, potential, preconditioner
        balls = PROVE[care].over(chunks)(*given, *rest)
        return chunk.weight, balls, chunk_expansion.over(chunks)(*given) if expand else ()

    return work


class _Pass:
    """What each chunk gave. A chunk may be done again, with more care or without some rows."""

    def __init__(self, rows: Rows, question: Question, weighted: bool) -> None:
        self.rows, self.question = rows, question
        shape = rows.chunk_count, len(Sizes._fields), len(question.radii)
        self.ratio, self.total = np.zeros((2, *shape), rows.dtype)
        self.switches = np.zeros(shape[::2], bool)
        self.heaviest, self.expansion = _Heaviest(), [0.0, 0.0]
        self.builder = Builder(rows.count, rows.chunk_size) if weighted else None
        if weighted or question.care == "sparing":
            pilot = Chunk(rows.spread(rows.chunk_size), np.ones(rows.chunk_size, rows.dtype))
            self.weighting = _Weighting.suiting(question.answer(pilot)[0], rows.count)
        if question.care == "sparing":
            tight = question._replace(radii=question.radii[:1]).answer(pilot)[0]
            self.usual = max(2 * _typical(tight.edge[0]), _SLIGHT / rows.count) * rows.chunk_size

    @np.errstate(invalid="ignore", over="ignore")
    def _keep(self, question: Question, number: int, found: Any) -> tuple[Any, Any]:
        """Gives the chunk's weights, or None if the largest ball is a poor stand-in for it."""
        live, balls, expansion = found
        sizes, switches = question.sizes(balls)
        weights = np.ones(1, self.rows.dtype) if self.builder is None else self.weighting(sizes)
        self.switches[number] = switches.any(axis=1)
        for kind, size in enumerate(sizes):
            self.total[number, kind] = size.sum(axis=1)
            # An infinite bound over an infinite weight is NaN.
            self.ratio[number, kind] = np.fmin((size / weights).max(axis=1), np.inf)
        if question.care == "sparing":
            total = Sizes(*self.total[number, :, 0])
            smooth = not self.switches[number, 0] and total.kink == 0 and total.third < np.inf
            if not (smooth and total.edge <= self.usual):
                return None, expansion
        if self.builder is not None:
            weights *= live  # A row that is left out has bounds of 0.
            finite = weights.max() < np.inf
            self.builder.fill(number, weights if finite else np.where(weights < np.inf, weights, 0))
        return weights, expansion

    def run(
        self, care: str, numbers: Sequence[int], expand: bool = False, without: Any = ()
    ) -> list[int]:
        """Do some chunks, and give those that need more care."""
        question, loose = self.question._replace(care=care), []
        work = chunk_work(care, expand, question.chunks)
        keep = functools.partial(self._keep, question)
        parts = self.rows.map(work, *question.arguments, only=numbers, without=without, then=keep)
        for number, (weights, expansion) in zip(numbers, parts, strict=True):
            with np.errstate(invalid="ignore", over="ignore"):
                for k, part in enumerate(expansion):
                    self.expansion[k] += part.astype(np.float64)
                if weights is None:
                    loose.append(number)
                elif self.builder is not None and not len(without):
                    self.heaviest = self.heaviest.joined(number * self.rows.chunk_size, weights)
        return loose


def _cares(rows: Rows, thorough: bool) -> tuple[str, str]:
    """The care of a first pass, and that for the chunks which it leaves loose."""
    if rows.count > VERY_TALL:
        return "sparing", "plain"
    return ("thorough", "thorough") if thorough else ("plain", "plain")


def foresee_bounds(posterior: Posterior, radii: np.ndarray, thorough: bool) -> bool:
    """Have `bound_rows` and `bound_prior` compiled, for a dense preconditioner and like `radii`.

    It says whether both could be traced.
    """
    dense = Preconditioner(posterior.layout.start, np.eye(posterior.layout.size))
    question, rows = Question.of(posterior, dense, radii, 1), posterior.rows
    assert rows is not None
    first = question._replace(care=_cares(rows, thorough)[0])
    of_rows = first.program.ahead(rows.stand_in(), *first.arguments)
    return of_rows and question.program.ahead(None, *question.arguments)


def bound_rows(
    posterior: Posterior,
    preconditioner: Preconditioner,
    radii: np.ndarray,
    order: int,
    *,
    weighted: bool = True,
    split: bool = False,
    expand: bool = False,
    norm_weights: np.ndarray | None = None,
    thorough: bool = True,
) -> RowBounds:
    """Certify every row on the balls ‖z‖ ≤ radii, and build the table that draws them.

    With very many rows all the balls are tiny, so a chunk is proved on the largest alone, unless
    that turns out to be loose.

    Args:
        order: how many Taylor terms of each row's gradient the estimator subtracts: 0, 1 or 2.
        weighted: draw rows in proportion to the bound on what is left, or else uniformly.
        split: set the heavy rows apart, if `weighted`.
        expand: sum the rows' gradients and Hessians too.
        norm_weights: a diagonal D ≤ 1. Derivatives are then in w = Dz, on the same balls.
        thorough: spend more on a tight `remainder`, unless the rows are very many.

    Raises:
        Uncertifiable: if the likelihood has an operation with no rule.
    """
    rows = posterior.rows
    assert rows is not None
    question = Question.of(posterior, preconditioner, radii, order)
    first, care = _cares(rows, thorough)
    work = _Pass(rows, question._replace(care=first, norm_weights=norm_weights), weighted)
    work.run(care, work.run(first, range(rows.chunk_count), expand))
    heavy = None
    if split and len(index := work.heaviest.worth_keeping(rows.count)):
        work.run(care, np.unique(index // rows.chunk_size).tolist(), without=index)
        heavy = Chunk(rows.take(index), np.ones(len(index), rows.dtype))

    ratio = work.ratio.max(axis=0).astype(np.float64)
    total = Sizes(*work.total.sum(axis=0, dtype=np.float64))
    table: RowTable | None = RowTable.uniform(rows.count)
    mass = float(rows.count)
    if not np.isfinite(total.edge[0]):
        table, ratio = None, np.full_like(ratio, np.inf)
    elif work.builder is not None:
        table, mass = work.builder.table()
    # The margin covers the rounding of the ratios.
    ratio, switches = Sizes(*ratio * mass * (1 + 1e-5)), np.asarray(work.switches.any(axis=0))
    expansion = symmetric(*work.expansion) if expand else None
    return RowBounds(table, ratio, total, switches, heavy, expansion)
