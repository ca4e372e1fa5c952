"""Start the chains, and tune the preconditioner, the refresh rate and the spacing."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from pdjax.core.errors import SamplingError
from pdjax.core.status import explain
from pdjax.geometry import adaptation
from pdjax.geometry.derivatives import check_derivatives
from pdjax.geometry.mode import DENSE_LIMIT, check_resolution, laplace
from pdjax.geometry.preconditioner import Preconditioner
from pdjax.mcmc.auto_dynamics import QUARTER_TURN, usual_refresh
from pdjax.mcmc.chains import Chain, Leg, Pace, advance_all, start_chain
from pdjax.mcmc.dynamics import is_boomerang
from pdjax.mcmc.family import bouncy_particle
from pdjax.mcmc.options import Settings
from pdjax.mcmc.plan import Plan, make_plan, plan_near, refresh_is_tuned
from pdjax.mcmc.site import Site
from pdjax.runs.progress import Progress
from pdjax.subsampling.envelope import ladder
from pdjax.subsampling.gradient import Gradient
from pdjax.targets.posterior import Posterior

_WINDOWS = [25, 50, 100, 200, 200, 200, 200, 200]  # draws in each of four chains
_GAUSSIAN_WINDOWS = [100, 100, 200, 200, 200, 200]
# The least time between draws, in time scales, and the correlation allowed between them. Near
# its own Gaussian, Boomerang has no slow component that a correlation at lag one would hide.
_SPACING = 3.5, 0.12
_CARRIED_SPACING = 2.2, 0.2
_MOST_STRETCH = 64.0
_BATCH = 32
_APPROACH_ROUNDS = 12


class Ready(NamedTuple):
    """Chains at the end of warm-up, with the frozen sampler."""

    plan: Plan
    site: Site
    pace: Pace
    chains: list[Chain]


def failure(plan: Plan, legs: list[Leg], stage: str) -> SamplingError | None:
    """The error for the first chain that failed, if any did."""
    for number, leg in enumerate(legs):
        if status := int(leg.chain.walker.status):
            free = plan.sampler.gradient.preconditioner.to_free(leg.chain.walker.state[0])
            where = plan.posterior.layout.describe(free)
            return SamplingError(f"Chain {number} failed {stage} at {where}: {explain(status)}.")
    return None


def _first_site(posterior: Posterior, settings: Settings) -> tuple[Site, Preconditioner]:
    """Where to make the first plan, and the preconditioner that describes the posterior's bulk."""
    found = laplace(posterior)
    preconditioner, spread = (
        adaptation.simplified(found.preconditioner),
        found.preconditioner.deviations(),
    )
    if settings.whiten == "dense":
        preconditioner = found.preconditioner
    elif settings.whiten == "diagonal":
        preconditioner = Preconditioner(preconditioner.centre, spread)
    elif not settings.whiten:
        # One scale for all the axes changes only the unit of time.
        widest = (
            np.linalg.norm(preconditioner.scale, 2)
            if preconditioner.scale.ndim == 2
            else spread.max()
        )
        preconditioner = Preconditioner(preconditioner.centre, np.full(len(spread), widest))
    offset = 0.0
    if settings.centre is not None:
        offset = float(np.linalg.norm(preconditioner.to_whitened(settings.centre)))
        preconditioner = preconditioner._replace(centre=settings.centre)
    return Site(preconditioner, offset, found.gaussian, found.slow_decay), found.preconditioner


def _dispersed(
    posterior: Posterior, bulk: Preconditioner, count: int, rng: Any, gaussian: bool
) -> Any:
    """Free positions that are spread wider than the posterior, but not absurdly unlikely."""
    size = posterior.layout.size
    steps = 1.5 * rng.standard_normal((count, size))
    steps *= np.minimum(1, (np.sqrt(size) + 2.5) / np.linalg.norm(steps, axis=1, keepdims=True))
    for _ in range(0 if gaussian else 30):
        values = posterior.values(bulk.to_free(np.concatenate([0 * steps[:1], steps])))
        unlikely = ~(np.abs(values[1:] - values[0]) < 20 + 3 * size)
        if not unlikely.any():
            break
        steps[unlikely] /= 2
    return bulk.to_free(steps)


@jax.jit
def _gradients(gradient: Gradient, positions: jax.Array) -> jax.Array:
    return jax.lax.map(lambda position: gradient.estimate(position, None), positions)


def _refit(plan: Plan, draws: np.ndarray, settings: Settings) -> adaptation.Refit:
    gradient, size = plan.sampler.gradient, draws.shape[-1]
    draws, gradients = draws.reshape(-1, size), None
    if plan.estimator is None:
        padded = np.resize(draws, (-(-len(draws) // _BATCH), _BATCH, size))
        gradient = jax.device_put(gradient)
        gradients = np.concatenate([_gradients(gradient, part) for part in padded])[: len(draws)]
        gradients = np.nan_to_num(gradients).astype(np.float64)
    dense = settings.whiten != "diagonal" and size <= DENSE_LIMIT
    return adaptation.refit(
        plan.sampler.gradient.preconditioner, draws.astype(np.float64), gradients, dense
    )


def _aim(plan: Plan) -> tuple[float, float]:
    carried = plan.sampler.bound == "ball" and is_boomerang(plan.sampler.dynamics)
    return _CARRIED_SPACING if carried else _SPACING


def _pace(plan: Plan, settings: Settings, stretch: float) -> Pace:
    spacing = _aim(plan)[0] * plan.time_scale * stretch
    if plan.sampler.dynamics.refresh_period == QUARTER_TURN:
        # Draws are least correlated if they fall on the refreshments.
        spacing = QUARTER_TURN * int(stretch + 0.7)
    if settings.spacing is not None:
        spacing = settings.spacing / plan.time_unit
    # Steps that read a few rows are about a hundred times cheaper than the others.
    cheap = plan.estimator is not None or settings.has_own_bound
    budget = (2 * 10**7 if cheap else 10**6) * max(1.0, spacing / (100 * plan.time_scale))
    return Pace(spacing, int(min(settings.max_steps or budget, 2**31 - 1)))


def _schedule(settings: Settings, gaussian: bool, chains: int) -> list[int]:
    lengths = _GAUSSIAN_WINDOWS if gaussian else _WINDOWS
    if settings.warmup is None:
        return [length * max(1, 4 // chains) for length in lengths]
    # The user's total, in windows that double.
    ends = [settings.warmup // 2**k for k in range(8, 0, -1) if settings.warmup // 2**k >= 20]
    return [int(length) for length in np.diff([0, *ends, settings.warmup]) if length]


def _brought_in(
    posterior: Posterior, site: Site, settings: Settings, rng: Any, starts: np.ndarray
) -> np.ndarray:
    """Starts within the bulk, reached along straight lines.

    Far out in a tail that is heavier than its Gaussian, Boomerang bounces on the spot.
    """
    preconditioner, edge = site.preconditioner, ladder(posterior.layout.size)[2] + site.offset
    if (
        settings.has_own_bound
        or np.linalg.norm(preconditioner.to_whitened(starts), axis=1).max() < edge
    ):
        return starts
    straight = dataclasses.replace(settings, dynamics=bouncy_particle(), estimator="full")
    plan = make_plan(posterior, site._replace(gaussian=False), straight)
    preconditioner, pace = plan.sampler.gradient.preconditioner, _pace(plan, straight, 1.0)
    chains = [
        start_chain(plan, rng, position, pace) for position in preconditioner.to_whitened(starts)
    ]
    for doubling in range(_APPROACH_ROUNDS):
        legs = advance_all(plan, chains, 2**doubling, pace)
        if error := failure(plan, legs, "in warm-up"):
            raise error
        chains, ends = [leg.chain for leg in legs], np.stack([leg.draws[-1] for leg in legs])
        if np.linalg.norm(ends, axis=1).max() < edge:
            break
    return preconditioner.to_free(ends)


def warm_up(
    posterior: Posterior,
    settings: Settings,
    rng: np.random.Generator,
    starts: np.ndarray | int,
    progress: Progress,
) -> Ready:
    """Run windows of draws until the geometry fits and successive draws are nearly independent.

    `starts` is the free position of each chain, or just their number.
    """
    progress.update("finding the mode")
    site, bulk = _first_site(posterior, settings)
    if isinstance(starts, int):
        starts = np.asarray(_dispersed(posterior, bulk, starts, rng, site.gaussian))
    progress.update("proving bounds")
    (site, plan), stretch = plan_near(posterior, site, settings), 1.0
    if not plan.proved:
        check_derivatives(posterior, bulk, 1)
    pace = _pace(plan, settings, stretch)
    if is_boomerang(plan.sampler.dynamics) and settings.warmup != 0:
        starts = _brought_in(posterior, site, settings, rng, starts)

    def started(free: Any) -> list[Chain]:
        whitened = plan.sampler.gradient.preconditioner.to_whitened(free)
        return [start_chain(plan, rng, position, pace) for position in whitened]

    chains, windows = started(starts), _schedule(settings, site.gaussian, len(starts))
    movable, least = bool(settings.whiten) and settings.centre is None, 1 if site.gaussian else 4
    for number, length in enumerate(windows):
        progress.update("warming up", number, len(windows))
        legs = advance_all(plan, chains, length, pace)
        if error := failure(plan, legs, "in warm-up"):
            raise error
        chains = [leg.chain for leg in legs]
        if length < 20:
            continue
        preconditioner = plan.sampler.gradient.preconditioner
        draws = np.stack([leg.draws for leg in legs])[:, length // 5 :]
        factor = 1.0
        if settings.spacing is None:
            factor = adaptation.spacing_factor(preconditioner.to_free(draws), _aim(plan)[1])
        settled = factor < 1.15 or stretch >= _MOST_STRETCH
        # A preconditioner that Newton's method and the bounds both vouch for needs no check.
        trusted = plan.sampler.bound == "ball" and site.gaussian
        if movable and not trusted and number < len(windows) - 1:
            better = _refit(plan, draws, settings)
            # New bounds for the rows take passes over the data, so only a poor fit earns them.
            if better.change > (0.2 if plan.estimator is None else 0.8):
                check_resolution(posterior, better.preconditioner)
                site = Site(better.preconditioner, 0.0, False, site.slow_decay)
                site, plan = plan_near(posterior, site, settings)
                # A preconditioner fitted to the chains' own draws leaves them atypical of it for a
                # while.
                settled &= posterior.layout.size <= adaptation.MANY
                if better.change > 0.8:
                    # The slow mixing so far was the old preconditioner's.
                    factor, settled = (
                        (1 / min(stretch, 2) if stretch > 4 else min(factor, 1.5)),
                        False,
                    )
        if refresh_is_tuned(plan, settings) and not trusted:
            whitened = plan.sampler.gradient.preconditioner.to_whitened(
                preconditioner.to_free(draws)
            )
            width = np.clip(whitened.std(axis=(0, 1)).max(), 0.5, 16)
            usual = usual_refresh(plan.sampler.dynamics, plan.time_scale * width)
            rate = posterior.layout.dtype.type(usual)
            plan = dataclasses.replace(
                plan, sampler=dataclasses.replace(plan.sampler, refresh_rate=rate)
            )
        stretch = min(stretch * factor, _MOST_STRETCH)
        pace = _pace(plan, settings, stretch)
        if plan.sampler.gradient.preconditioner is not preconditioner:
            chains = started(preconditioner.to_free(draws[:, -1]))
        if settled and settings.warmup is None and number + 1 >= least:
            break
    return Ready(plan, site, pace._replace(skeleton=settings.keep_path), _on_pace(chains, pace))


def _on_pace(chains: list[Chain], pace: Pace) -> list[Chain]:
    """The chains with a whole spacing to go until their next draw."""
    return [
        chain._replace(
            walker=chain.walker._replace(
                until_tick=np.asarray(pace.spacing, chain.walker.until_tick.dtype)
            )
        )
        for chain in chains
    ]
