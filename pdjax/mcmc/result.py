"""The result of `sample`, which can also go on sampling."""

import collections
import dataclasses
import functools
import math
import time
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pdjax.core import checks, hosts
from pdjax.core.errors import warn
from pdjax.mcmc.chains import advance_all
from pdjax.mcmc.options import Settings
from pdjax.mcmc.paths import ChainPath, chain_paths, overgrown
from pdjax.mcmc.saving import pack_chains
from pdjax.mcmc.warmup import Ready, failure
from pdjax.runs import arviz_export, convergence, limits
from pdjax.runs.diagnostics import SampleDiagnostics
from pdjax.runs.limits import Limits, Stage
from pdjax.runs.progress import Progress
from pdjax.runs.storage import archive
from pdjax.runs.storage.target import check_precision, pack_target
from pdjax.runs.storage.trees import pack_tree
from pdjax.runs.summary import Summary
from pdjax.targets.layout import element_names
from pdjax.targets.posterior import Posterior

_ROUND = 0.5  # seconds that the chains run between looks from the host
_CHAIN_ROUND = 0.03  # the least for each chain, which takes a few ms to take up again
_DRAWS = 1000
_BYTES = 16  # for one number of one draw, with its copies
_FEW = 20  # draws, too few for any check of mixing


def wanted_draws(draws: int | None, shape: tuple[int, ...], watch: Limits) -> int:
    """How many draws to add to an array of `shape`. Too many for memory are refused."""
    chains, done, size = shape
    if draws is None:
        draws = max(_DRAWS, math.ceil(100 * (watch.target_ess or 0) / chains))
    if watch.may_stop:
        draws = max(1, min(draws, checks.memory_limit() // (_BYTES * chains * size) - done))
    checks.fits_in_memory(
        f"{chains:,} chains of {done + draws:,} draws of {size:,} parameters",
        _BYTES * chains * (done + draws) * size,
        "Ask for fewer draws, with a wider `spacing` if you need a long run.",
    )
    return draws


class Draws:
    """What a result of `sample` offers with or without its target."""

    draws: Any
    diagnostics: SampleDiagnostics
    _free: np.ndarray

    @property
    def _posterior(self) -> Posterior | None:
        return None

    def _columns(self) -> np.ndarray:
        leaves = [np.asarray(leaf) for leaf in jax.tree.leaves(self.draws)]
        flat = [leaf.reshape(*leaf.shape[:2], math.prod(leaf.shape[2:])) for leaf in leaves]
        return np.concatenate(flat, axis=-1)

    def summary(self) -> Summary:
        """Mean, sd, 5% and 95% quantiles, the mean's Monte Carlo error, ESS and R-hat."""
        one = jax.tree.map(
            lambda leaf: jax.ShapeDtypeStruct(leaf.shape[2:], jnp.float32), self.draws
        )
        return Summary(element_names(one), convergence.describe(self._columns()))

    @checks.known_options
    def to_arviz(self, *, log_likelihood: bool = False) -> Any:
        """The draws as ArviZ's `InferenceData`, or from ArviZ 1.0 as a `DataTree`.

        `sample_stats` has each draw's `time` on its chain's clock, the diagnostics as attributes,
        and the log-density `lp` where that is cheap. `log_likelihood` adds that of each
        observation at each draw, and is refused if memory cannot hold it.
        """
        posterior, (chains, count, _) = self._posterior, self._free.shape
        arviz_export.check_pointwise(log_likelihood, posterior)
        groups = {"posterior": arviz_export.dataset(self.draws)}
        stats = {"time": np.tile(self.diagnostics.spacing * np.arange(1, count + 1), (chains, 1))}
        if posterior is not None:
            if log_likelihood:
                values = arviz_export.pointwise(posterior, self._free)
                groups["log_likelihood"] = arviz_export.dataset(values)
            stats |= arviz_export.log_density(posterior, self._free)
        groups["sample_stats"] = arviz_export.dataset(stats, attributes=self.diagnostics)
        return arviz_export.assemble(groups)

    def __repr__(self) -> str:
        chains, count, size = self._free.shape
        return f"Samples({chains:,} chains of {count:,} draws, {size:,} parameters)"


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class _Run:
    """A run's state, which is cheap to make after every round."""

    settings: Settings
    ready: Ready
    parts: tuple[np.ndarray, ...]  # each (chain, draw, d), unconstrained
    counts: collections.Counter[str]
    skeletons: tuple[list[Any], ...] = ()  # for each round, each chain's records
    before: SampleDiagnostics | None = None  # of the run so far, when it was loaded
    # What holds all through a run: the target as `save` packs it, and the draws in a round.
    memo: dict[str, Any] = dataclasses.field(default_factory=dict)


class Samples(Draws):
    """Draws at evenly spaced times, and the state of the chains that made them.

    Attributes:
        draws: shaped like `init`, with leading axes (chain, draw).
        diagnostics: what was chosen, and what the draws cost.
    """

    def __init__(self, run: _Run, stopped: str) -> None:
        self._free = np.concatenate(run.parts, axis=1)
        self._run = dataclasses.replace(run, parts=(self._free,))
        self._ready = run.ready
        self.draws = run.ready.plan.posterior.report(self._free)
        self.diagnostics = _diagnose(self._run, stopped)

    @property
    def _posterior(self) -> Posterior:
        return self._ready.plan.posterior

    @functools.cached_property
    def paths(self) -> list[ChainPath]:
        """Each chain's whole path after warm-up, if `keep_path` was set."""
        return chain_paths(self._ready.plan, self._run.skeletons)

    @checks.known_options
    def extend(
        self,
        draws: int | None = None,
        *,
        target_ess: float | None = None,
        time_limit: float | None = None,
        checkpoint: Any = None,
        checkpoint_every: float = 60.0,
        progress: bool | None = None,
    ) -> "Samples":
        """A new result with `draws` more in each chain, just as one longer run would give.

        The options are those of `sample`.
        """
        watch = Limits(target_ess, time_limit, checkpoint, checkpoint_every)
        draws = None if draws is None else checks.count("draws", draws)
        check_precision(self._free.dtype)
        with Progress(progress) as shown:
            result = carry_on(self._run, wanted_draws(draws, self._free.shape, watch), watch, shown)
        result._warn()
        return result

    def save(self, path: Any) -> None:
        """Write the result to one file, for `pdjax.load`. It is replaced whole, or not at all."""
        run, plan = self._run, self._ready.plan
        archive.destination(path)
        check_precision(self._free.dtype)
        if "target" not in run.memo:
            run.memo["target"] = pack_target(plan.posterior, run.ready.site.preconditioner)
        paths = []
        for rounds in zip(*run.skeletons, strict=True):
            parts = map(np.concatenate, zip(*filter(None, rounds), strict=True))
            paths.append(dict(zip(("gap", "position", "velocity"), parts, strict=True)))
        content = {
            "kind": "sample",
            "draws": pack_tree(self.draws),
            "unconstrained": self._free,
            "diagnostics": dict(self.diagnostics),
            "counts": dict(run.counts),
            "paths": paths,
            "target": run.memo["target"],
            "chains": pack_chains(run.settings, run.ready),
        }
        archive.write(path, content)

    def _least_ess(self) -> float:
        """The least bulk or tail ESS. A parameter that never moved has none."""
        least = float(np.nan_to_num(convergence.effective_sizes(self._free)).min())
        columns = self._columns()
        if columns.shape == self._free.shape and np.array_equal(columns, self._free):
            return least
        return float(np.nanmin(convergence.effective_sizes(columns), initial=least))

    def _warn(self) -> None:
        found = self.diagnostics
        if found.continuity_unproved:
            warn(
                "A `where`, `sign` or comparison switches where the chains go, so the density's "
                "continuity is unproved and the run is not certified. A jump would bias the "
                "draws. Write kinks with abs, maximum or minimum, and smooth any jump."
            )
        if found.violations:
            warn(
                f"The grid bound was below the event rate at {found.violations:,} of "
                f"{found.proposals:,} proposals, so the draws may be biased. Write the density "
                "so that it can be certified, or give your own `bound`."
            )
        if found.stopped == limits.TIMED_OUT and self._free.shape[1] < _FEW:
            warn(
                f"The time limit left only {self._free.shape[1]} draws in each chain, too few to "
                "check. It counts set-up and warm-up too. Extend the run."
            )
        if reason := convergence.doubt(self._free, self._posterior.layout.free_names):
            warn(reason)


def _diagnose(run: _Run, stopped: str) -> SampleDiagnostics:
    plan, pace, before = run.ready.plan, run.ready.pace, run.before
    sampler, estimator, source = plan.sampler, plan.estimator, plan.posterior.source
    proved = sampler.bound in ("ball", "segment")
    proved &= estimator is None or estimator.constants is None
    unproved = plan.unproved or any(chain.walker.memory.unproved for chain in run.ready.chains)
    notes = () if source is None else source.notes
    if before is not None:
        proved, unproved = proved and before.certified, unproved or before.continuity_unproved
        notes = tuple(dict.fromkeys((*before.notes, *notes)))
    bound = {"ball": "certified", "segment": "certified", "grid": "grid"}
    return SampleDiagnostics(
        certified=proved and not unproved,
        method=sampler.dynamics.name,
        estimator="full" if estimator is None else estimator.kind,
        bound=bound.get(sampler.bound, "user"),
        blocker=plan.blocker,
        continuity_unproved=unproved,
        refresh_rate=float(sampler.refresh_rate + 1 / sampler.refresh_period) / plan.time_unit,
        spacing=pace.spacing * plan.time_unit,
        time=pace.spacing * plan.time_unit * math.prod(run.parts[0].shape[:2]),
        stopped=stopped,
        notes=notes,
        **{name: run.counts[name] for name in SampleDiagnostics.COUNTS},
    )


def begin(settings: Settings, ready: Ready) -> _Run:
    """A run with no draws yet."""
    layout, chains = ready.plan.posterior.layout, ready.chains
    free = np.zeros((len(chains), 0, layout.size), layout.dtype)
    starts = [
        (np.zeros(1, layout.dtype), *(np.asarray(part)[None] for part in chain.walker.state))
        for chain in chains
    ]
    skeletons = (starts,) if settings.keep_path else ()
    return _Run(settings, ready, (free,), collections.Counter(), skeletons)


def resume(
    saved: dict[str, Any], settings: Settings, ready: Ready, before: SampleDiagnostics
) -> Samples:
    """The result that `save` wrote, given its restored chains."""
    paths = [(path["gap"], path["position"], path["velocity"]) for path in saved["paths"]]
    counts, skeletons = collections.Counter(saved["counts"]), (paths,) if paths else ()
    run = _Run(settings, ready, (saved["unconstrained"],), counts, skeletons, before)
    return Samples(run, before.stopped)


def _round(run: _Run, draws: int, done: int) -> _Run:
    """The run after `draws` more. An error keeps what came before it."""
    plan, pace = run.ready.plan, run.ready.pace
    legs = advance_all(plan, run.ready.chains, draws, pace)
    error, made = failure(plan, legs, f"after {done:,} draws"), min(len(leg.draws) for leg in legs)
    counts, skeletons = run.counts.copy(), run.skeletons
    for leg in legs:
        counts.update(leg.counts)
    if pace.skeleton:
        skeletons += ([leg.skeleton for leg in legs],)
        error = error or overgrown(sum(a.nbytes for a in jax.tree.leaves(skeletons)))
    run = dataclasses.replace(
        run,
        ready=run.ready._replace(chains=[leg.chain for leg in legs]),
        parts=(*run.parts, np.stack([leg.free[:made] for leg in legs])),
        counts=counts,
        skeletons=skeletons,
    )
    if error is not None:
        error.partial = Samples(run, limits.FAILED)
        raise error
    return run


def _stages(run: _Run, draws: int, watch: Limits, progress: Progress) -> Iterator[Stage]:
    plan, chains = run.ready.plan, len(run.ready.chains)
    first = done = sum(part.shape[1] for part in run.parts)
    end, target, ended, share = first + draws, watch.target_ess, None, 0.0
    end = hosts.agreed(end)  # it may have been cut to fit in memory
    quick = plan.sampler.bound == "ball" and plan.estimator is not None
    length = 1 if run.settings.spacing is not None else 100 if quick else 10
    if not watch.may_stop and watch.path is None:  # a stop or a checkpoint may be due at once
        length = run.memo.get("length", length)
    while ended is None:
        progress.update("sampling", max(share, (done - first) / draws, watch.spent))
        # An ESS from a few draws is not to be trusted.
        look = end if target is None else limits.next_look(done, max(100, int(target / chains / 4)))
        count, began = min(length, look - done, end - done), time.monotonic()
        run, done = _round(run, count, done), done + count
        # The clock only cuts the work into rounds, which changes no draw.
        fits = count * max(_ROUND, chains * _CHAIN_ROUND) / (time.monotonic() - began + 1e-6)
        length = run.memo["length"] = hosts.agreed(max(1, int(min(20 * length, fits))))
        if target is not None and done in (look, end):
            share = Samples(run, limits.RUNNING)._least_ess() / target
        ended = limits.REACHED if share >= 1 else limits.FINISHED if done == end else None
        if ended:
            progress.update("sampling", 1)
        yield Stage(functools.partial(Samples, run), ended)


def carry_on(run: _Run, draws: int, watch: Limits, progress: Progress) -> Samples:
    """The result after `draws` more, or after fewer if `watch` stops it."""
    return watch.supervise(_stages(run, draws, watch, progress))
