"""The comparisons. Each measures both sides of its ratios back to back."""

import dataclasses
import functools
import math
import os
import statistics
from collections.abc import Callable, Iterator
from typing import Any

from benchmarks import multilevel
from benchmarks.posteriordb import CASES
from benchmarks.released import RELEASE, released
from benchmarks.speed import everyday, flights
from benchmarks.speed.launch import Bench, NotMeasured

_OUR_SECONDS = 2
_COLD_ESS = 2000
_KEPT = 0.85  # the share of the release's speed that must remain
_RESPELLING = 3  # how many times slower a centred spelling may be
# NUTS's seconds, the floor and aim when warm, the floor from cold, and the limit on memory.
_TALL = {
    "flights-dest": (40, 200, 1000, 10, 2e9),
    "flights-tail": (100, 10, 100, 4, 2e9),
    "flights-wide": (60, 200, 1000, 10, math.inf),
    "flights-dummies": (120, 10, 100, 1, math.inf),
    "flights-horseshoe": (40, 10, 100, 1, math.inf),
    "flights-ordinal": (15, 10, 100, 1, math.inf),
    "flights-quantile": (10, 10, 100, 1, math.inf),
}


@dataclasses.dataclass
class Row:
    """A line of the table: the geometric mean, over `pairs`, of our speed over theirs.

    `pairs` holds both sides' measurements for each model. A `cold` row compares times alone,
    and a `worst` row takes the least ratio in place of the mean. `memory` limits our peak.
    """

    name: str
    title: str
    floor: float
    aim: float
    pairs: dict[str, Any]
    cold: bool = False
    worst: bool = False
    memory: float = 1.5e9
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
        return (min if self.worst else statistics.geometric_mean)(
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


def _likelihoods(bench: Bench) -> Iterator[Row]:
    for model in ("flights-t", "flights-probit", "flights-poisson"):
        yield _over_nuts(bench, model, 20, 1000, 5000)


def _subsampled(bench: Bench) -> Iterator[Row]:
    for model in ("flights-7", "flights-22"):
        theirs = bench.measure("mhss.warm", model, 4)
        ours = bench.measure("ours.warm", model, _OUR_SECONDS)
        yield Row(f"mhss-{model}", f"Over MH-SS, {model}", 20, 200, {model: (ours, theirs)})


def _hmcecs(bench: Bench) -> Iterator[Row]:
    # On flights-22 its bias is near the tolerance, so that a short run would pass by chance.
    for model, aim, seconds in [("flights-7", 200, 3), ("flights-22", 100, 20)]:
        ours = bench.measure("ours.warm", model, _OUR_SECONDS)
        theirs = bench.measure("numpyro_peers.hmcecs", model, seconds)
        yield Row(f"hmcecs-{model}", f"Over HMCECS, {model}", 20, aim, {model: (ours, theirs)})


def _tall(model: str, bench: Bench) -> Iterator[Row]:
    """One posterior of `benchmarks.multilevel`: warm, from cold, and in its other spellings."""
    seconds, floor, aim, cold_floor, memory = _TALL[model]
    nuts = bench.measure("tall_nuts.tuned", model, seconds)

    def measure(name: str) -> dict[str, Any]:
        ours = max(_OUR_SECONDS, seconds / 10)
        return bench.measure("ours.multilevel_model", name, ours, stretch=nuts["count"])

    row, ours = functools.partial(Row, memory=memory), measure(model)
    yield row(f"tall-{model}", f"Over tuned NUTS, {model}", floor, aim, {model: (ours, nuts)})
    cold = {model: (ours | ours["cold"] | {"label": "pdjax, cold"}, nuts)}
    title = f"From cold, over warm tuned NUTS, {model}"
    yield row(f"tall-{model}-cold", title, cold_floor, cold_floor, cold)
    for name, case in multilevel.MODELS.items():
        if case.posterior == model:
            pairs = {name: (measure(name), ours | {"label": "pdjax, non-centred"})}
            yield row(f"tall-{name}", f"Over non-centred, {name}", 1 / _RESPELLING, 1, pairs)


def _cold(bench: Bench) -> Iterator[Row]:
    pair = [bench.measure(f"{side}.cold", "flights-7") for side in ("ours", "numpyro_peers")]
    for run in pair:
        run["agrees"] &= run["ess"] > _COLD_ESS
    yield Row("cold", "Cold time against NumPyro, flights-7", 15, 50, {"flights-7": pair}, True)


def _scale(bench: Bench) -> Iterator[Row]:
    pair = [bench.measure(f"scale.{variant}", "flights-7") for variant in ("default", "brownian")]
    yield Row("scale", "Default over Brownian SCALE, flights-7", 10, 50, {"flights-7": pair})


def _posteriordb(bench: Bench) -> Iterator[Row]:
    over_nuts, over_pdmp = {}, {}
    for model in CASES:
        nuts = bench.measure("dense_nuts.warm", model, 1)
        ours = bench.measure("ours.everyday_model", model, _OUR_SECONDS)
        over_nuts[model] = ours, nuts
        over_pdmp[model] = ours, bench.measure("pdmp_peer.warm", model, 0.8)
    yield Row("posteriordb-pdmp-jax", "Over pdmp-jax, posteriordb", 5, 50, over_pdmp)
    yield Row("posteriordb-nuts", "Over dense NUTS, posteriordb", 0.1, 1, over_nuts)


def _beside_nuts(bench: Bench, model: str, masses: list[str]) -> tuple[Any, Any]:
    """The warm pair and the cold one, each with NUTS's better mass. None if NUTS fails."""
    ours = bench.measure("ours.everyday_model", model, _OUR_SECONDS)
    runs = [bench.measure(f"everyday.{mass}", model, _OUR_SECONDS) for mass in masses]
    runs = [run for run in runs if run["agrees"] or not ours["agrees"]]
    if not runs:
        return None, None
    warm = max(runs, key=lambda run: run["ess"] / run["cpu"])
    cold = ours, min(runs, key=lambda run: run["cold"]["cpu"])
    return (ours, warm), [run | run["cold"] for run in cold]


def _everyday(bench: Bench) -> Iterator[Row]:
    from benchmarks.ordinary import MODELS

    warm, cold = {}, {}
    for model in (*CASES, *MODELS):
        one = model in MODELS and len(everyday.reference(model)[0]) == 1
        pairs = _beside_nuts(bench, model, ["diagonal"] if one else ["diagonal", "dense"])
        if pairs[0] is not None:
            warm[model], cold[model] = pairs
    title = f"NumPyro's NUTS, {len(warm)} everyday models"
    yield Row("everyday-mean", f"Over {title}", 2, 5, warm)
    yield Row("everyday-worst", f"Over {title}: the worst", 0.5, 1, warm, worst=True)
    yield Row(
        "everyday-worst-cold", f"Cold time against {title}: the worst", 1 / 1.5, 2, cold, True, True
    )


def _skewed(bench: Bench) -> Iterator[Row]:
    # A dense mass cannot be learnt from as many draws as there are parameters.
    if (pair := _beside_nuts(bench, everyday.SKEWED, ["diagonal"])[0]) is None:
        raise NotMeasured("NUTS failed its check.")
    title = "Over NumPyro's NUTS, 1,000 skewed parameters"
    yield Row("skewed", title, 1, 3, {everyday.SKEWED: pair})


def _cores(bench: Bench) -> Iterator[Row]:
    if not (spare := os.sched_getaffinity(0) - {bench.core}):
        raise NotMeasured("It needs two cores.")
    both = {bench.core, min(spare)}
    # The ratio is small beside a shared machine's noise, so the sides take turns.
    pairs = {
        f"flights-7, turn {turn}": [
            bench.measure("ours.warm", "flights-7", 4, cores=c) for c in (both, {bench.core})
        ]
        for turn in range(1, 9)
    }
    yield Row("cores", "Two cores over one, flights-7", 1.6, 1.9, pairs)


def _release(bench: Bench) -> Iterator[Row]:
    """pdjax's side of the release's warm rows, beside the release's own benchmark of them."""
    with released("benchmarks") as folder:
        old = dataclasses.replace(bench, tree=folder)

        def row(name: str, models: list[str], sampler: str, then: str | None = None) -> Row:
            pairs = {}
            for turn, model in enumerate(models, 1):
                ours = bench.measure(sampler, model, _OUR_SECONDS)
                theirs = old.measure(then or sampler, model, _OUR_SECONDS)
                pairs[f"{model}, turn {turn}"] = ours, theirs | {"label": f"pdjax {RELEASE}"}
            return Row(f"release-{name}", f"Over release {RELEASE}, {name}", _KEPT, 1, pairs)

        for model in flights.MODELS:
            yield row(model, [model] * 3, "ours.warm")
        yield row("SCALE", ["flights-7"] * 2, "scale.default")
        yield row("posteriordb", list(CASES), "ours.everyday_model", "ours.warm_small")


COMPARISONS: dict[str, Callable[[Bench], Iterator[Row]]] = {
    "nuts": _nuts,
    "likelihoods": _likelihoods,
    "subsampled": _subsampled,
    "hmcecs": _hmcecs,
    **{model.removeprefix("flights-"): functools.partial(_tall, model) for model in _TALL},
    "cold": _cold,
    "scale": _scale,
    "posteriordb": _posteriordb,
    "everyday": _everyday,
    "skewed": _skewed,
    "cores": _cores,
    "release": _release,
}
