"""A run of `sample`, as the driver takes it."""

import collections
import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from pdjax.core import checks, devices
from pdjax.mcmc.adjusted.kernel import Adjusted
from pdjax.mcmc.chains import Chains, advance, failure, last_positions, need_to_adjust
from pdjax.mcmc.diagnostics import COUNTS, SampleDiagnostics
from pdjax.mcmc.group import GROUP_DRAWS
from pdjax.mcmc.options import Settings
from pdjax.mcmc.paths import overgrown
from pdjax.mcmc.plan import Plan
from pdjax.mcmc.rate_bounds.ball import BallBound
from pdjax.mcmc.result import Samples
from pdjax.runs import limits
from pdjax.runs.driver import Run, StartAgain
from pdjax.runs.limits import Limits
from pdjax.targets.posterior import Posterior

_DRAWS = 1000


def wanted_draws(draws: int | None, shape: tuple[int, ...], watch: Limits, loop: Any) -> int:
    """How many draws to add to an array of `shape`. Too many for memory are refused."""
    chains, done, size = shape
    if draws is None:
        draws = max(_DRAWS, math.ceil(100 * (watch.target_ess or 0) / chains))
    with devices.using(loop):
        # The bytes of one draw of each chain, with their copies. Accelerators share them out.
        kept = devices.on_accelerator() and not devices.spans_hosts()
        each = chains * size * (8 / len(loop) if kept else 16)
        memory: Any = devices if kept else checks
        if watch.may_stop:
            draws = max(1, min(draws, int(memory.memory_limit() // each) - done))
        memory.fits_in_memory(
            f"{chains:,} chains of {done + draws:,} draws of {size:,} parameters",
            each * (done + draws),
            "Ask for fewer draws, with a wider `spacing` if you need a long run.",
        )
    return draws


def cost(plan: Plan, counts: collections.Counter[str], draws: int) -> str:
    """What `draws` draws in all spent their time on, and what would shorten it."""
    steps, rows = (counts[name] / max(draws, 1) for name in ("steps", "rows_read"))
    if plan.fit is not None:
        return (
            f"Each draw takes {steps:,.0f} steps and reads {rows:,.0f} rows, of "
            f"{plan.posterior.row_count:,} in the data. Ask for fewer draws."
        )
    if plan.adjusted:
        return (
            f"Each draw takes {steps:,.0f} gradients of the whole density. Reparameterise it if "
            "that is in the hundreds, or ask for fewer draws."
        )
    if rows > plan.posterior.row_count > 0:
        return (
            f"Each draw reads {rows:,.0f} rows, of {plan.posterior.row_count:,} in the data: the "
            "rows' bounds are loose, or the posterior is far from Gaussian. Centre and scale the "
            "covariates, tighten the priors of rare effects, or use bound='metropolis'."
        )
    if steps > 100:
        return (
            f"Each draw takes {steps:,.0f} steps: the bounds are loose, or the posterior is badly "
            "scaled. Reparameterise it, or use bound='metropolis'."
        )
    return f"Each draw takes {steps:,.0f} steps. Ask for fewer draws, or make the density cheaper."


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class ChainRun(Run):
    """Warmed-up chains, and what they have drawn."""

    settings: Settings
    plan: Plan
    chains: Chains
    parts: tuple[Any, ...]  # each (chain, draw, d), unconstrained
    counts: collections.Counter[str]
    skeletons: tuple[list[Any], ...]  # for each part of the run, each chain's records
    diverged: np.ndarray  # the (chain, draw) of each draw before which a move diverged
    again: Callable[["ChainRun", str, np.ndarray], Any]  # to the set-up of an adjusted run
    before: SampleDiagnostics | None = None  # of the run so far, when it was loaded
    passes: float | None = None  # over the rows, before the first draw
    memo: dict[Any, Any] = dataclasses.field(default_factory=dict)

    @classmethod
    def begun(cls, settings: Settings, plan: Plan, chains: Chains, again: Any) -> "ChainRun":
        """A run with no draws yet."""
        skeletons: Any = ()
        if settings.keep_path:
            states = zip(*chains.fetched().state, strict=True)
            skeletons = ([(np.zeros(1, z.dtype), z[None], v[None]) for z, v in states],)
        return cls(
            settings,
            plan,
            chains,
            (),
            collections.Counter(),
            skeletons,
            np.zeros((0, 2), int),
            again,
            passes=plan.posterior.passes,
        )

    @property
    def posterior(self) -> Posterior:
        return self.plan.posterior

    @property
    def placement(self) -> devices.Placement:
        return self.chains.placement

    @property
    def length(self) -> int:
        return sum(part.shape[1] for part in self.parts)

    @property
    def route(self) -> dict[str, Any]:
        return self.plan.route

    def planned(self, amount: Any, watch: Limits) -> int:
        shape = self.chains.number, self.length, self.posterior.layout.size
        return wanted_draws(amount, shape, watch, self.placement.loop)

    def first_look(self, target_ess: float) -> int:
        return max(100, int(target_ess / self.chains.number / 4))

    def batches(self) -> tuple[int, int]:
        quick = isinstance(self.plan.sampler.bound, BallBound) and self.plan.estimator is not None
        first = 1 if self.settings.spacing is not None else 100 if quick else 10
        if self.chains.group_size == 1:
            return first, 1
        # The chains of a group wait for each other at the end of a batch.
        return max(1, min(first, 2**16 // self.chains.number)), GROUP_DRAWS

    def cost(self) -> str:
        return cost(self.plan, self.counts, self.length * self.chains.number)

    def advanced(self, length: int) -> "ChainRun":
        found = advance(self.plan, self.chains, length, self.settings.keep_path)
        # A loaded run that was never certified goes on as it was.
        sure = self.before is None or self.before.certified
        if sure and (reason := need_to_adjust(self.plan, self.settings, found)):
            # From the first draws, so that it does not matter how the run was cut into batches.
            first = np.asarray((*self.parts, found.draws)[0][:, :1], np.float64)
            if not first.size:
                first = last_positions(self.plan, self.chains)
            raise StartAgain(self.again(self, reason, first.reshape(self.chains.number, -1)))
        error = failure(self.plan, found, f"after {self.length:,} draws")
        run = dataclasses.replace(
            self,
            chains=found.chains,
            parts=(*self.parts, found.draws),
            counts=self.counts + found.counts,
            diverged=np.concatenate([self.diverged, found.diverged + [0, self.length]]),
            skeletons=(*self.skeletons, found.skeletons) if self.skeletons else (),
        )
        if error := error or overgrown(sum(a.nbytes for a in jax.tree.leaves(run.skeletons))):
            error.partial = run.result(limits.FAILED)
            raise error
        return run

    def result(self, stopped: str) -> Samples:
        plan, before, sampler = self.plan, self.before, self.plan.sampler
        proved, unproved = plan.proved, plan.unproved or self.counts["unproved"] > 0
        notes = () if self.posterior.source is None else self.posterior.source.notes
        if before is not None:
            proved, unproved = proved and before.certified, unproved or before.continuity_unproved
            notes = tuple(dict.fromkeys((*before.notes, *notes)))
        spacing = float(sampler.spacing) * plan.time_unit
        counts = {key: self.counts[key] for key in COUNTS}
        found: dict[str, Any] = plan.route | self.placement.described() | counts
        if isinstance(sampler, Adjusted):
            found["step_size"] = float(sampler.step) * plan.time_unit
            found["acceptance"] = self.counts["accepted"] / max(self.counts["moves"], 1)
        diagnostics = SampleDiagnostics(
            certified=proved and not unproved,
            blocker=plan.blocker,
            reason=plan.reason,
            continuity_unproved=unproved,
            refresh_rate=float(sampler.refreshment) / plan.time_unit,
            spacing=spacing,
            time=spacing * self.length * self.chains.number,
            stopped=stopped,
            notes=notes,
            passes=self.passes if before is None else before.passes,
            **found,
        )
        return Samples(self.parts, diagnostics, self)
