"""The result of `sample`, which can also go on sampling."""

import collections
import dataclasses
import functools
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pdjax.core import checks
from pdjax.core.errors import warn
from pdjax.runs import convergence
from pdjax.runs.chains import advance_all
from pdjax.runs.diagnostics import SampleDiagnostics
from pdjax.runs.paths import ChainPath, chain_paths, overgrown
from pdjax.runs.progress import Progress
from pdjax.runs.settings import Settings
from pdjax.runs.summary import Summary
from pdjax.runs.warmup import Ready, failure
from pdjax.targets.layout import element_names

_ROUND = 0.5  # seconds that the chains run between looks from the host


def check_size(chains: int, draws: int, size: int) -> None:
    """Refuse a draw array that memory cannot hold."""
    checks.fits_in_memory(
        f"{chains:,} chains of {draws:,} draws of {size:,} parameters",
        16 * chains * draws * size,
        "Ask for fewer draws, with a wider `spacing` if you need a long run.",
    )


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Samples:
    """Draws at evenly spaced times, and the state of the chains that made them."""

    _settings: Settings
    _ready: Ready
    _free: np.ndarray  # (chain, draw, d), unconstrained
    _counts: collections.Counter[str]
    _skeletons: tuple[list[Any], ...] = ()  # for each round, each chain's records

    draws: Any = dataclasses.field(init=False)
    """Shaped like `init`, with leading axes (chain, draw)."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "draws", self._ready.plan.posterior.report(self._free))

    @classmethod
    def _empty(cls, settings: Settings, ready: Ready) -> "Samples":
        layout, chains = ready.plan.posterior.layout, ready.chains
        free = np.zeros((len(chains), 0, layout.size), layout.dtype)
        starts = [
            (np.zeros(1, layout.dtype), *(np.asarray(part)[None] for part in chain.walker.state))
            for chain in chains
        ]
        skeletons = (starts,) if settings.keep_path else ()
        return cls(settings, ready, free, collections.Counter(), skeletons)

    @property
    def diagnostics(self) -> SampleDiagnostics:
        """What was chosen, and what the draws cost."""
        plan, _, pace, chains = self._ready
        sampler, estimator = plan.sampler, plan.estimator
        proved = sampler.bound in ("ball", "segment")
        proved &= estimator is None or estimator.constants is None
        unproved = plan.unproved or any(chain.walker.memory.unproved for chain in chains)
        bound = {"ball": "certified", "segment": "certified", "grid": "grid"}
        return SampleDiagnostics(
            certified=proved and not unproved,
            method=sampler.dynamics.name,
            estimator="full" if estimator is None else estimator.kind,
            bound=bound.get(sampler.bound, "user"),
            blocker=plan.blocker,
            continuity_unproved=unproved,
            refresh_rate=float(sampler.refresh_rate) / plan.time_unit,
            spacing=pace.spacing * plan.time_unit,
            time=pace.spacing * plan.time_unit * self._free.shape[0] * self._free.shape[1],
            **{name: self._counts[name] for name in SampleDiagnostics.COUNTS},
        )

    @functools.cached_property
    def paths(self) -> list[ChainPath]:
        """Each chain's whole path after warm-up, if `keep_path` was set."""
        return chain_paths(self._ready.plan, self._skeletons)

    def summary(self) -> Summary:
        """Mean, sd, 5% and 95% quantiles, the mean's Monte Carlo error, ESS and R-hat."""
        chains, count = self._free.shape[:2]
        leaves = [np.reshape(leaf, (chains, count, -1)) for leaf in jax.tree.leaves(self.draws)]
        one = jax.tree.map(
            lambda leaf: jax.ShapeDtypeStruct(leaf.shape[2:], jnp.float32), self.draws
        )
        return Summary(element_names(one), convergence.describe(np.concatenate(leaves, axis=-1)))

    @checks.known_options
    def extend(self, draws: int, *, progress: bool | None = None) -> "Samples":
        """A new result with `draws` more in each chain, just as one longer run would give."""
        draws = checks.count("draws", draws)
        check_size(self._free.shape[0], self._free.shape[1] + draws, self._free.shape[2])
        with Progress(progress) as shown:
            result = self._grow(draws, shown)
        result._warn()
        return result

    def _grow(self, draws: int, progress: Progress) -> "Samples":
        plan, _, pace, chains = self._ready
        frame, counts = plan.sampler.gradient.frame, self._counts.copy()
        parts, skeletons, done, error = [self._free], self._skeletons, 0, None
        length = 1000 if plan.sampler.bound == "ball" and plan.estimator is not None else 10
        while done < draws and error is None:
            progress.update("sampling", done, draws)
            began = time.monotonic()
            legs = advance_all(plan, chains, min(length, draws - done), pace)
            error = failure(plan, legs, f"after {self._free.shape[1] + done:,} draws")
            chains, made = [leg.chain for leg in legs], min(len(leg.draws) for leg in legs)
            whitened = np.stack([leg.draws[:made] for leg in legs])
            parts.append(frame.to_free(whitened).astype(self._free.dtype))
            for leg in legs:
                counts.update(leg.counts)
            if pace.skeleton:
                skeletons += ([leg.skeleton for leg in legs],)
                error = error or overgrown(sum(a.nbytes for a in jax.tree.leaves(skeletons)))
            done += made
            # The clock only cuts the work into rounds, which changes no draw.
            length = max(1, int(length * min(20, _ROUND / (time.monotonic() - began + 1e-6))))
        progress.update("sampling", done, draws)
        ready = self._ready._replace(chains=chains)
        result = Samples(self._settings, ready, np.concatenate(parts, axis=1), counts, skeletons)
        if error is not None:
            error.partial = result
            raise error
        return result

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
        if reason := convergence.doubt(self._free, self._ready.plan.posterior.layout.free_names):
            warn(reason)

    def __repr__(self) -> str:
        chains, count, size = self._free.shape
        return f"Samples({chains:,} chains of {count:,} draws, {size:,} parameters)"
