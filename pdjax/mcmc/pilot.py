"""What every warm-up does: run the chains, watch a few of them, and refit their geometry."""

import dataclasses
import functools
import time
from typing import Any

import jax
import numpy as np

from pdjax.core.devices import Placement
from pdjax.geometry import adaptation
from pdjax.geometry.mode import DENSE_LIMIT
from pdjax.mcmc.chains import Chains, advance, failure, grouped, need_to_adjust, started
from pdjax.mcmc.group import Advanced
from pdjax.mcmc.options import Settings
from pdjax.mcmc.plan import Adjust, Plan
from pdjax.runs.driver import Journal
from pdjax.runs.limits import Limits
from pdjax.subsampling.gradient import Gradient
from pdjax.targets.posterior import Posterior
from pdjax.tracing.compiling import quick_jit

PILOT = 64  # chains, which tune for all
_MOST_GRADIENTS, _MOST_NUMBERS = 1000, 2**23


def _piloted(
    plan: Plan, settings: Settings, chains: Chains, draws: int
) -> tuple[Advanced, float, str | None]:
    began, found = time.monotonic(), advance(plan, chains, draws, kept=PILOT)
    seconds, need = time.monotonic() - began, need_to_adjust(plan, settings, found)
    if need is None and (error := failure(plan, found, "in warm-up")):
        raise error
    return found._replace(draws=np.array(found.draws)), seconds, need


@functools.partial(quick_jit, calls=20)
def _slopes(gradient: Gradient, positions: jax.Array) -> jax.Array:
    return jax.lax.map(lambda position: gradient.estimate(position, None), positions)


def refitted(plan: Plan, draws: np.ndarray, settings: Settings) -> adaptation.Refit:
    """A preconditioner for some free draws, whose last axis is the parameters.

    For a chart, it is the inner one.
    """
    preconditioner: Any = plan.sampler.preconditioner
    draws, gradients = draws.reshape(-1, size := draws.shape[-1]), None
    if plan.estimator is None:
        count = min(len(draws), _MOST_GRADIENTS, max(_MOST_NUMBERS // size, _MOST_GRADIENTS // 4))
        draws = draws[np.linspace(0, len(draws) - 1, count).astype(int)]
    whitened = preconditioner.to_whitened(draws)
    dense = settings.whiten != "diagonal" and size <= DENSE_LIMIT
    if plan.fit is not None:
        preconditioner, dense = preconditioner.inner, preconditioner.spread is None
        batches = np.resize(whitened, (-(-len(draws) // 50), 50, size)).astype(
            plan.fit.anchor.dtype
        )
        found = np.concatenate([_slopes(plan.sampler.gradient, batch) for batch in batches])
        gradients = np.nan_to_num(found[: len(draws)].astype(float), posinf=0, neginf=0)
    elif plan.estimator is None and not (plan.sampler.walls or plan.speeds_up):
        # Gradients do not see walls, and say little of a heavy tail's core.
        gradients = np.array([plan.posterior.value_and_gradient(free)[1] for free in draws])
        gradients, scale = np.nan_to_num(gradients, posinf=0, neginf=0), preconditioner.scale
        gradients = gradients * scale if scale.ndim == 1 else gradients @ scale
    return adaptation.refit(preconditioner, whitened, gradients, dense, plan.adjusted)


@dataclasses.dataclass
class Pilot:
    """The circumstances of a warm-up. `draws` are to follow in each chain, for the forecast."""

    posterior: Posterior
    settings: Settings
    placement: Placement
    rng: np.random.Generator
    once: Journal
    watch: Limits
    draws: int

    def started(self, plan: Plan, free: np.ndarray) -> Chains:
        """Chains at free positions."""
        loop = started(plan, self.rng, plan.sampler.preconditioner.to_whitened(free))
        return grouped(plan, loop, self.placement)

    def run(self, plan: Plan, chains: Chains, draws: int) -> tuple[Advanced, float]:
        """`advance`, with the pilot's draws alone, and the seconds that it took."""
        self.watch.progress.route = ", ".join(plan.route.values())
        found, seconds, need = self.once(_piloted, plan, self.settings, chains, draws)
        if need is not None:
            raise Adjust(need)
        return found, seconds
