"""The result of `sample`."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pdjax.analysis.draws import Draws
from pdjax.core import checks, devices
from pdjax.core.errors import warn
from pdjax.geometry.adaptation import radius
from pdjax.mcmc import selection
from pdjax.mcmc.diagnostics import COUNTS, SampleDiagnostics
from pdjax.mcmc.paths import ChainPath, chain_paths
from pdjax.mcmc.saving import pack_chains
from pdjax.runs import convergence, limits
from pdjax.runs.limits import Limits
from pdjax.runs.result import Result, check_reach
from pdjax.runs.storage.trees import on_device, pack_tree, unpack_tree
from pdjax.runs.summary import Summary
from pdjax.tracing.values import eagerly

_UNSHOWN = "steps", "bounds", "moves", "accepted"  # counts that a file keeps too
_FEW = 20  # draws, too few for any check of mixing


def _columns(draws: Any) -> np.ndarray:
    leaves = jax.device_get(jax.tree.leaves(draws))
    flat = [leaf.reshape(*leaf.shape[:2], math.prod(leaf.shape[2:])) for leaf in leaves]
    return np.concatenate(flat, axis=-1)


@jax.jit
def _moments(leaf: jax.Array) -> jax.Array:
    """One draw, and the mean and sd of all the offsets from it, which keep float32's digits."""
    leaf = leaf.reshape(*leaf.shape[:2], -1).astype(jnp.result_type(leaf, jnp.float32))
    offset = leaf - leaf[0, 0]
    mean = offset.mean(axis=1).mean(axis=0)
    return jnp.stack([leaf[0, 0], mean, jnp.sqrt(((offset - mean) ** 2).mean(axis=1).mean(axis=0))])


class Samples(Result):
    """Draws at evenly spaced times, and the state of the chains that made them.

    Attributes:
        diagnostics: what was chosen, and what the draws cost.

    Example:
        >>> import jax, jax.numpy as jnp, pdjax
        >>> log_density = lambda x: jnp.sum(3 * x - jnp.exp(x))  # exp(x) is Gamma(3)
        >>> result = pdjax.sample(log_density, jnp.zeros(2), key=jax.random.key(0))
        >>> result.extend(500)
        Samples(4 chains of 1,500 draws, 2 parameters)
        >>> print(f"{result.summary().row('x[0]')['r_hat']:.1f}")
        1.0
    """

    _kind = "sample"

    def __init__(self, parts: tuple[Any, ...], diagnostics: SampleDiagnostics, run: Any) -> None:
        self._parts, self.diagnostics, self._run = parts, diagnostics, run
        self._shape = len(parts[0]), sum(part.shape[1] for part in parts), parts[0].shape[2]

    @classmethod
    def _from_file(cls, saved: dict[str, Any]) -> "Samples":
        diagnostics = SampleDiagnostics.from_saved(saved["diagnostics"])
        result = cls((saved["unconstrained"],), diagnostics, None)
        result._file, result.draws = saved, on_device(unpack_tree(saved["draws"]))
        return result

    def _of_chains(self, chains: Any, every: int = 1) -> np.ndarray:
        """Some chains' unconstrained draws, on the host: the first, and one in `every` after it."""
        taken, start = [], 0
        for part in jax.device_get([part[chains] for part in self._parts]):
            taken.append(part[:, -start % every :: every])
            start += part.shape[1]
        return devices.end_to_end(taken)

    @property
    def _free(self) -> np.ndarray:
        return self._of_chains(slice(None))

    def _derived(self, name: str, function: Callable[[np.ndarray], Any]) -> Any:
        """`function` of the free draws. What it gave for the result that this extends is reused."""
        known, found = self._run.memo.get(name, ((), None))
        if not 0 < len(known) < len(self._parts) or known[-1] is not self._parts[len(known) - 1]:
            found = function(self._free)
        else:
            new = function(devices.end_to_end(jax.device_get(self._parts[len(known) :])))
            both = jax.device_get((found, new))
            found = jax.tree.map(lambda *two: jax.device_put(devices.end_to_end(two)), *both)
        self._run.memo[name] = self._parts, found
        return found

    def _with_radius(self, free: np.ndarray) -> np.ndarray:
        """Some of the draws `free`, with their distance from the centre as a last column."""
        # A short run keeps every draw's distance, so that an extension measures only its own.
        every = 1 if free.shape[1] < 2000 else convergence.stride(free.shape[1])
        some, measure = free[:, ::every], functools.partial(radius, self._bulk)
        last = self._derived("radius", measure) if some.shape == self._shape else measure(some)
        return np.concatenate([some, last], axis=-1)

    @functools.cached_property
    def draws(self) -> Any:
        """Shaped like `init`, with leading axes (chain, draw). An accelerator keeps its own."""
        # The precision of the run, which JAX's may no longer be.
        with jax.enable_x64(
            self._parts[0].dtype == np.float64 or jax.config.read("jax_enable_x64")
        ):
            # Many derived values need the host's batches, and its check of memory.
            wide = self._run.posterior.reported_size > 2 * self._shape[2]
            if wide or isinstance(self._parts[-1], np.ndarray):
                return self._derived("reported", self._run.posterior.report)
            if "report" not in self._run.memo:
                each = jax.vmap(jax.vmap(self._run.posterior.report_one))
                self._run.memo["report"] = jax.jit(lambda parts: each(jnp.concatenate(parts, 1)))
            return self._run.memo["report"](self._parts)

    @functools.cached_property
    def _pooled(self) -> Draws:
        chains, count, _ = self._shape
        # An accelerator hands over only the draws that are asked for.
        xp: Any = np if isinstance(self._parts[-1], np.ndarray) else jnp

        def at(leaf: Any, index: np.ndarray) -> np.ndarray:
            with eagerly():
                return np.asarray(xp.asarray(leaf)[np.divmod(index, count)])

        def free(index: np.ndarray) -> np.ndarray:
            with eagerly():
                return at(self._free if xp is np else jnp.concatenate(self._parts, 1), index)

        return Draws(
            (chains, count, 1),
            np.arange(chains * count),
            np.broadcast_to(1 / (chains * count), chains * count),
            lambda index: jax.tree.map(lambda leaf: at(leaf, index), self.draws),
            free,
        )

    @property
    def _bulk(self) -> Any:
        return self._run.plan.bulk

    @functools.cached_property
    def paths(self) -> list[ChainPath]:
        """Each chain's whole path after warm-up, if `keep_path` was set."""
        if self._run is None:
            raise ValueError("A saved run's paths need its target. Use pdjax.load(path, target).")
        return chain_paths(self._run.plan, self._run.skeletons)

    @property
    def diverging(self) -> np.ndarray:
        """Whether a move diverged on the way to each draw, with axes (chain, draw)."""
        places = self._file["diverged"] if self._file else self._run.diverged
        flags = np.zeros(self._shape[:2], bool)
        flags[places[:, 0], places[:, 1]] = True
        return flags

    @functools.cached_property
    def _spiked(self) -> np.ndarray | None:
        """Which of the summary's rows have a spike, if any do."""
        return self._file["spiked"] if self._file else selection.spiked(self._run.posterior)

    def models(self, count: int = 10) -> list[selection.Visited]:
        """Under a spike, the `count` most visited sets of entries that are not 0.

        Each has the names that it `included`, its `probability`, and that one's `standard_error`.
        """
        if self._spiked is None:
            raise ValueError("`models` is for a run with a pdjax.spike among its `constraints`.")
        names = np.array(self._about.names(self.draws, 2))[self._spiked].tolist()
        return selection.models(_columns(self.draws)[..., self._spiked], names, count)

    def summary(self) -> Summary:
        """Mean, sd, 5% and 95% quantiles, the mean's Monte Carlo error, ESS and R-hat.

        With very many chains, some that hold about a million draws stand for the
        rest, in every column but the mean and the sd. Under a spike, `inclusion` is the
        probability of not being 0, and `inclusion_mcse` its error.
        """
        (chains, count, _), leaves = self._shape, jax.tree.leaves(self.draws)
        names = self._about.names(self.draws, 2)
        some = convergence.some_chains(chains, count)
        columns = _columns(leaves if isinstance(some, slice) else [leaf[some] for leaf in leaves])
        found = convergence.describe(columns, chains)
        if self._spiked is not None:
            found |= selection.inclusion(columns, self._spiked)
        if isinstance(some, slice):
            return Summary(names, found)
        first, offset, spread = np.hstack([_moments(leaf) for leaf in leaves], dtype=np.float64)
        return Summary(names, found | {"mean": first + offset, "sd": spread})

    @checks.known_options
    def to_arviz(
        self,
        *,
        log_likelihood: bool = False,
        posterior_predictive: bool = False,
        key: Any = None,
        thin: int = 1,
    ) -> Any:
        """The draws as ArviZ's `InferenceData`, or from ArviZ 1.0 as a `DataTree`.

        `sample_stats` has each draw's `time` on its chain's clock, the diagnostics as attributes,
        an adjusted run's `diverging`, and the log-density `lp` where that is cheap.
        `log_likelihood` adds that of each observation at each draw, and `posterior_predictive`
        adds responses drawn with `key`. Each is refused if memory cannot hold it. `thin` keeps
        every so many draws.
        """
        request = self._request(log_likelihood, posterior_predictive, key)
        kept, (chains, count, _) = np.s_[:, :: checks.count("thin", thin)], self._shape
        times = np.tile(self.diagnostics.spacing * np.arange(1, count + 1), (chains, 1))
        stats = {"time": times[kept]}
        if self.diagnostics.bound == "metropolis":
            stats["diverging"] = self.diverging[kept]
        draws = jax.tree.map(lambda leaf: leaf[kept], self.draws)
        return request.export(request.groups(draws, self._free[kept], stats, self.diagnostics))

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
        watch = Limits(target_ess, time_limit, checkpoint, checkpoint_every, progress)
        return self._extended(None if draws is None else checks.count("draws", draws), watch)

    def _contents(self) -> Any:
        run, paths = self._run, []
        for parts in zip(*run.skeletons, strict=True):
            whole = map(np.concatenate, zip(*parts, strict=True))
            paths.append(dict(zip(("gap", "position", "velocity"), whole, strict=True)))
        return run.plan.geometry.preconditioner, {
            "draws": pack_tree(self.draws),
            "unconstrained": self._free,
            "counts": {name: run.counts[name] for name in (*COUNTS, *_UNSHOWN)},
            "diverged": run.diverged,
            "spiked": self._spiked,
            "paths": paths,
            "chains": pack_chains(run.settings, run.plan, run.chains),
        }

    def _least_ess(self) -> float:
        """The least bulk or tail ESS. A parameter that never moved has none."""
        free = self._of_chains(convergence.some_chains(*self._shape[:2]))
        if self._spiked is not None:
            return selection.least_ess(free) * self._shape[0] / len(free)
        least = float(np.nan_to_num(convergence.effective_sizes(free)).min())
        columns = _columns(self._run.posterior.report(free))
        if columns.shape != free.shape or not np.array_equal(columns, free):
            least = float(np.nanmin(convergence.effective_sizes(columns), initial=least))
        return least * self._shape[0] / len(free)

    def _review(self, new: bool) -> None:
        found, posterior = self.diagnostics, self._run.posterior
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
        if len(places := self._run.diverged[:100]):
            there = np.median(self._of_chains(places[:, 0])[range(len(places)), places[:, 1]], 0)
            unusual = np.abs(there - (bulk := self._run.plan.geometry.bulk).centre)
            warn(
                f"{found.divergences:,} moves diverged, typically near "
                f"{posterior.layout.describe(there, unusual / bulk.deviations())}. The density "
                "bends too sharply there for the smallest step, so the chains may miss a part of "
                "it, such as a funnel's neck. Reparameterise it. `diverging` marks the draws."
            )
        if found.stopped == limits.TIMED_OUT and self._shape[1] < _FEW:
            warn(
                f"The time limit left only {self._shape[1]} draws in each chain, too few to "
                "check. It counts set-up and warm-up too. Extend the run."
            )
        # If only `doubt` reads the draws, those that it skips are not copied.
        needs_all = new or self._run.plan.adjusted or self._spiked is not None
        every = 1 if needs_all else convergence.stride(self._shape[1])
        free = self._of_chains(convergence.some_chains(*self._shape[:2], most=0), every)
        watched, names = free, posterior.layout.free_names
        if self._run.plan.adjusted:
            watched, names = self._with_radius(free), (*names, "the distance from the centre")
        gauges = len(names) if self._run.plan.speeds_up else len(names) - free.shape[2]
        if self._spiked is not None:
            if reason := selection.unswitched(free, self._run.plan.geometry, names):
                warn(reason)
            watched, names, gauges = selection.watched(free, names)
        if names and (reason := convergence.doubt(watched, names, gauges)):
            warn(reason)
        if new and found.stopped != limits.INTERRUPTED:
            drawn = free.reshape(-1, free.shape[2])[:: 1 + free.size // 10**6]
            remedy = "Extend it, or start chains at each mode with `chain_inits` to compare them."
            check_reach(posterior, self._run.plan.geometry.preconditioner, drawn, remedy)

    def __repr__(self) -> str:
        chains, count, size = self._shape
        return f"Samples({chains:,} chains of {count:,} draws, {size:,} parameters)"
