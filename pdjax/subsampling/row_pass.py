"""One pass that certifies every row, sums their expansions, and builds the table to draw them."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from pdjax.core import devices
from pdjax.geometry.expansion import Expansion, chunk_expansion, symmetric
from pdjax.geometry.preconditioner import Preconditioner
from pdjax.subsampling.row_bounds import PROVE, Balls, Question, Sizes, Sizing
from pdjax.subsampling.row_table import Blocks, Builder, RowTable
from pdjax.subsampling.row_weights import Heaviest, Weighting, typical
from pdjax.targets.posterior import Posterior
from pdjax.targets.rows import VERY_TALL, Chunk, Rows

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


class _Tally(NamedTuple):
    """All that the host keeps of a chunk. `ratio` and `total` have an entry for each size."""

    ratio: Any
    total: Any
    switches: Any
    block: Any
    heaviest: Heaviest | None


@np.errstate(invalid="ignore", over="ignore")
def _tally(
    live: Any, balls: Balls, sizing: Sizing, weighting: Weighting, block: Blocks | None
) -> _Tally:
    """With no `block` the rows are drawn uniformly. NumPy's arrays need no program."""
    xp, (sizes, switches) = live.__array_namespace__(), sizing(balls)
    weights: Any = 1
    made = heaviest = None
    if block is not None:
        weights = weighting(sizes)
        heaviest = Heaviest.among(weights * live)
        weights = xp.fmin(weights, np.finfo(live.dtype).max / 2**28)  # so that their sum is finite
        made = block(weights * live)  # A row that is left out has bounds of 0.
    total = [size.sum(axis=1) for size in sizes]
    # A compiled maximum may lose a NaN, but a sum keeps it.
    ratio = [
        xp.where(xp.isnan(sum_), np.inf, (size / weights).max(axis=1))
        for size, sum_ in zip(sizes, total, strict=True)
    ]
    return _Tally(ratio, total, switches.any(axis=1), made, heaviest)


@functools.cache
def chunk_work(care: str, expand: bool, chunks: int = 1) -> Any:
    """All that a device does with a chunk, so that it is read once.

    Given `tallying`, which is what `_tally` takes after the balls, it tallies them too.
    """
    tally = jax.jit(_tally)

    def work(chunk: Chunk, tallying: Any, *arguments: Any) -> Any:
        found: Any = chunk.weight, PROVE[care].over(chunks)(chunk, *arguments)
        found = found if tallying is None else tally(*found, *tallying)
        return found, chunk_expansion.over(chunks)(chunk, *arguments[:2]) if expand else ()

    return work


class _Pass:
    """What each chunk gave. A chunk may be done again, with more care or without some rows."""

    def __init__(self, rows: Rows, question: Question, weighted: bool) -> None:
        self.rows, self.question = rows, question
        shape = rows.chunk_count, len(Sizes._fields), len(question.radii)
        self.ratio, self.total = np.zeros((2, *shape), rows.dtype)
        self.switches = np.zeros(shape[::2], bool)
        self.heaviest, self.expansion = Heaviest(), [0.0, 0.0]
        self.builder = Builder(rows.count, rows.chunk_size) if weighted else None
        self.weighting = Weighting(1.0, 0.0)
        if weighted or question.care == "sparing":
            pilot = Chunk(rows.spread(rows.chunk_size), np.ones(rows.chunk_size, rows.dtype))
            self.weighting = Weighting.suiting(question.answer(pilot)[0], rows.count)
        if question.care == "sparing":
            tight = question._replace(radii=question.radii[:1]).answer(pilot)[0]
            self.usual = max(2 * typical(tight.edge[0]), _SLIGHT / rows.count) * rows.chunk_size

    def _keep(self, tallying: Any, number: int, found: Any) -> tuple[Heaviest | None, Any]:
        """Store a chunk's tally, which is made here if `tallying` is given."""
        tally, expansion = found
        tally = tally if tallying is None else _tally(*tally, *tallying)  # type: ignore[call-arg]
        self.switches[number] = tally.switches
        for kind, both in enumerate(zip(tally.ratio, tally.total, strict=True)):
            self.ratio[number, kind], self.total[number, kind] = both
        if self.builder is not None:
            self.builder.fill(number, tally.block)
        return tally.heaviest, expansion

    def _is_tight(self, number: int) -> bool:
        """Whether the largest ball was a good stand-in for the others, on some chunk."""
        total = Sizes(*self.total[number, :, 0])
        smooth = not self.switches[number, 0] and total.kink == 0 and total.third < np.inf
        return smooth and total.edge <= self.usual

    def run(
        self, care: str, numbers: Sequence[int], expand: bool = False, without: Any = ()
    ) -> list[int]:
        """Do some chunks, and give those that need more care."""
        question, loose = self.question._replace(care=care), []
        tallying = question.sizing, self.weighting, self.builder and self.builder.block
        # On a CPU, NumPy tallies in less time than a program for it takes to compile.
        there, here = (tallying, None) if devices.on_accelerator() else (None, tallying)
        work, keep = chunk_work(care, expand, question.chunks), functools.partial(self._keep, here)
        parts = self.rows.map(
            work, there, *question.arguments, only=numbers, without=without, then=keep
        )
        for number, (heaviest, expansion) in zip(numbers, parts, strict=True):
            with np.errstate(invalid="ignore", over="ignore"):
                for k, part in enumerate(expansion):
                    self.expansion[k] += part.astype(np.float64)
                if care == "sparing" and not self._is_tight(number):
                    loose.append(number)
                elif heaviest is not None and not len(without):
                    self.heaviest = self.heaviest.joined(number * self.rows.chunk_size, heaviest)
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
