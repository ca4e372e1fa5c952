"""The comparisons. Each measures both sides of its ratios back to back."""

import dataclasses
import statistics
from collections.abc import Callable, Iterator
from typing import Any

from benchmarks.speed.launch import Bench

MEMORY_LIMIT = 1.5e9
_OUR_SECONDS = 3


@dataclasses.dataclass
class Row:
    """A line of the table: the geometric mean, over `pairs`, of our speed over theirs.

    `pairs` holds both sides' measurements for each model. A `cold` row compares times alone.
    """

    name: str
    title: str
    floor: float
    aim: float
    pairs: dict[str, Any]
    cold: bool = False
    taken: dict[str, str] = dataclasses.field(default_factory=dict)

    @property
    def runs(self) -> list[dict[str, Any]]:
        return [run for pair in self.pairs.values() for run in pair]

    @property
    def counts(self) -> bool:
        """Whether every answer was right."""
        return all(run["agrees"] for run in self.runs)

    @property
    def busy(self) -> bool:
        return any(run["busy"] for run in self.runs)

    def ratio(self, clock: str = "wall") -> float:
        return statistics.geometric_mean(
            theirs[clock] / ours[clock] * (1 if self.cold else ours["ess"] / theirs["ess"])
            for ours, theirs in self.pairs.values()
        )


def _over_nuts(bench: Bench, model: str, seconds: float, floor: float, aim: float) -> Row:
    pair = (
        bench.measure("ours.warm", model, _OUR_SECONDS),
        bench.measure("nuts.tuned", model, seconds),
    )
    return Row(f"nuts-{model}", f"Over tuned NUTS, {model}", floor, aim, {model: pair})


def _nuts(bench: Bench) -> Iterator[Row]:
    yield _over_nuts(bench, "flights-7", 20, 3000, 10_000)
    yield _over_nuts(bench, "flights-22", 40, 600, 3000)


COMPARISONS: dict[str, Callable[[Bench], Iterator[Row]]] = {"nuts": _nuts}
