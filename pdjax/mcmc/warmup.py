"""Start the chains, and for a run that thins, tune the preconditioner, refreshment and spacing."""

import collections
import dataclasses
import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from pdjax.core.errors import warn
from pdjax.geometry import adaptation
from pdjax.geometry.derivatives import check_derivatives
from pdjax.geometry.mode import check_resolution, on_geometry
from pdjax.geometry.preconditioner import Geometry
from pdjax.geometry.sparse import with_spikes
from pdjax.mcmc.adjusted import tall
from pdjax.mcmc.adjusted.tuning import tuned
from pdjax.mcmc.auto_dynamics import QUARTER_TURN, usual_refresh
from pdjax.mcmc.chains import Chains, last_positions
from pdjax.mcmc.family import bouncy_particle
from pdjax.mcmc.flows import flow_of
from pdjax.mcmc.foresight import foresee
from pdjax.mcmc.options import Settings
from pdjax.mcmc.pilot import PILOT, Pilot, refitted
from pdjax.mcmc.plan import (
    CHEAPER,
    PASSES,
    Adjust,
    Plan,
    adjusted_plan,
    choose_plan,
    has_fine_values,
    make_plan,
    refresh_is_tuned,
)
from pdjax.mcmc.rate_bounds.ball import BallBound, EllipseBound, LineBound
from pdjax.mcmc.run import cost
from pdjax.subsampling.envelope import Envelope, ladder
from pdjax.targets.posterior import Posterior

# None of these bears on exactness: adaptation ends before the first kept draw.
_WINDOWS = [25, 50, 100, 200, 200, 200, 200, 200]  # draws in each of four chains
_GAUSSIAN_WINDOWS = [100, 100, 200, 200, 200, 200]
# The least time between draws, in time scales, and the correlation allowed between them. Near
# its own Gaussian, Boomerang has no slow component that a correlation at lag one would hide.
_SPACING = 3.5, 0.12
_CARRIED_SPACING = 2.2, 0.2
_TAIL_SPACING = 1.5, 0.45  # A trip into a tail is brief, and wider draws would miss it.
_MOST_SPACING = 64.0
_DOUBLINGS = 12
_TALL = 10_000  # rows, from which reading them all is worth a warning


def _first_geometry(posterior: Posterior, found: Geometry, settings: Settings) -> Geometry:
    if posterior.layout.masses is not None:
        found = with_spikes(found, posterior.layout.masses)
    scale, spread = adaptation.simplified(found.bulk).scale, found.bulk.deviations()
    if settings.whiten == "dense":
        scale = found.bulk.scale
    elif settings.whiten == "diagonal":
        scale = spread
    elif not settings.whiten:
        # One scale for all the axes changes only the unit of time.
        scale = np.full(len(spread), np.linalg.norm(scale, 2) if scale.ndim == 2 else spread.max())
    return found.moved(settings.centre, scale)


def _misfit(plan: Plan) -> Envelope | None:
    """A proved bound on ‖∇U(z) − z‖ in the coordinates of the bulk, if the plan holds one."""
    bound, noise = plan.sampler.bound, plan.sampler.noise
    if (
        not (isinstance(bound, BallBound) and plan.proved and plan.geometry.on_bulk)
        or plan.unproved
    ):
        return None
    radii, coefficients = bound.envelope
    if isinstance(bound, LineBound):
        if plan.posterior.layout.has_boundaries:
            return None
        coefficients = coefficients + [0, abs(bound.slope - 1), 0]
    elif isinstance(bound, EllipseBound) and bound.norm_weights is not None and noise is not None:
        coefficients = coefficients + noise.coefficients
    return Envelope(radii, coefficients)


def _dispersed(posterior: Posterior, plan: Plan, steps: np.ndarray) -> np.ndarray:
    """Free positions that are spread wider than the posterior, but not absurdly unlikely."""
    size, bulk, steps = posterior.layout.size, plan.bulk, 1.5 * steps
    steps *= np.minimum(1, (np.sqrt(size) + 2.5) / np.linalg.norm(steps, axis=1, keepdims=True))
    if (typical := plan.geometry.starts) is not None:
        typical = np.resize(typical, steps.shape)
        steps = bulk.to_whitened(
            np.where(typical, typical + bulk.to_free(steps / 4) - bulk.centre, 0)
        )
    if (walls := plan.sampler.walls) is not None:
        # Halfway from a wall, since the density may be 0 on it.
        inside = walls.inside(starts := bulk.to_free(steps))
        steps = bulk.to_whitened(np.where(inside != starts, (inside + walls.anchor) / 2, starts))
    if typical is not None or (plan.geometry.gaussian and not plan.adjusted):
        return bulk.to_free(steps)
    # Each is checked on all the rows, so many chains share their starts.
    count, steps = len(steps), steps[:PILOT]
    for _ in range(30):
        values = posterior.values(bulk.to_free(np.concatenate([0 * steps[:1], steps])))
        with np.errstate(invalid="ignore"):
            unlikely = ~(np.abs(values[1:] - values[0]) < 20 + 3 * size)
        if not unlikely.any():
            break
        # A mode on an edge has the support on one side only.
        steps[unlikely] /= np.where(np.isfinite(values[1:]), 2, -2)[unlikely, None]
    starts = np.where(unlikely[:, None], posterior.layout.start, bulk.to_free(steps))
    return plan.sampler.shown(np.resize(starts, (count, size)), False)


def _aim(plan: Plan) -> tuple[float, float]:
    if plan.speeds_up:
        return _TAIL_SPACING
    return _CARRIED_SPACING if isinstance(plan.sampler.bound, EllipseBound) else _SPACING


def _spaced(plan: Plan, settings: Settings, factor: float) -> Plan:
    """The plan with `factor` times the least spacing, and a budget of steps to match."""
    spacing = _aim(plan)[0] * plan.time_scale * factor
    if plan.sampler.dynamics.refresh_period == QUARTER_TURN:
        # Draws are least correlated if they fall on the refreshments.
        spacing = QUARTER_TURN * int(factor + 0.7)
    if settings.spacing is not None:
        spacing = settings.spacing / plan.time_unit
    # Steps that read a few rows are about a hundred times cheaper than the others.
    cheap = plan.estimator is not None or settings.has_own_bound
    budget = (2 * 10**7 if cheap else 10**6) * max(1.0, spacing / (100 * plan.time_scale))
    return plan.tuned(spacing=spacing, budget=min(settings.max_steps or budget, 2**31 - 1))


def _schedule(settings: Settings, gaussian: bool, chains: int) -> list[int]:
    lengths = _GAUSSIAN_WINDOWS if gaussian else _WINDOWS
    if settings.warmup is None:
        return [length * max(1, 4 // chains) for length in lengths]
    # The user's total, in windows that double.
    ends = [settings.warmup // 2**k for k in range(8, 0, -1) if settings.warmup // 2**k >= 20]
    return [int(length) for length in np.diff([0, *ends, settings.warmup]) if length]


@dataclasses.dataclass
class WarmUp(Pilot):
    """Windows of draws, until the geometry fits and successive draws are nearly independent."""

    wasteful: bool = False
    parts: Callable[[], Any] = type(None)  # gives the split, if a surrogate is still open

    def _brought_in(self, geometry: Geometry, starts: np.ndarray) -> np.ndarray:
        """Starts within the bulk, reached along straight lines.

        Far out in a tail that is heavier than its Gaussian, Boomerang bounces on the spot.
        """
        edge = ladder(self.posterior.layout.size)[2] + geometry.offset

        def inside(free: np.ndarray) -> bool:
            return np.linalg.norm(geometry.preconditioner.to_whitened(free), axis=1).max() < edge

        if self.settings.has_own_bound or inside(starts):
            return starts
        straight = dataclasses.replace(self.settings, dynamics=bouncy_particle(), estimator="full")
        plan = self.once(make_plan, self.posterior, geometry._replace(gaussian=False), straight)
        chains = self.started(plan := _spaced(plan, straight, 1.0), starts)
        for doubling in range(_DOUBLINGS):
            chains = self.run(plan, chains, 2**doubling)[0].chains
            if inside(starts := last_positions(plan, chains)):
                break
        return starts

    def _window(
        self, plan: Plan, chains: Chains, length: int, done: int, total: int
    ) -> tuple[Chains, np.ndarray]:
        """The chains after a window, and the pilot's free draws after its first fifth."""
        ends = sorted({math.ceil(share * length) for share in (0, 0.2, 0.3, 0.5, 1)})
        parts: list[np.ndarray] = []
        counts, left = collections.Counter[str](), math.inf
        for first, end in itertools.pairwise(ends):
            self.watch.progress.update(
                "warming up", (done + first) / total, min(left, self.watch.left)
            )
            found, seconds = self.run(plan, chains, end - first)
            chains, parts = found.chains, [*parts, found.draws]
            if first:  # the first part may compile, and starts far out
                counts += found.counts
                reason = cost(plan, counts, count := (end - ends[1]) * chains.number)
                left = seconds / (end - first) * (total - done - end + self.draws)
                self._check_rows(plan, counts["rows_read"] / count if count >= 24 else 0, reason)
                self.watch.forecast(left, seconds, reason)
        return chains, np.concatenate(parts, axis=1, dtype=np.float64)[:, length // 5 :]

    def _check_rows(self, plan: Plan, rows_read: float, reason: str) -> None:
        posterior, settings = self.posterior, self.settings
        if self.wasteful or settings.spacing is not None:
            return
        if rows_read <= PASSES * posterior.row_count and not (
            rows_read > tall.TALL and self.parts()
        ):
            return
        self.wasteful = True
        if settings.thrifty and self.once(has_fine_values, posterior, plan.geometry):
            raise Adjust(CHEAPER)
        asked = settings.estimator == "full" or settings.has_own_bound
        if _TALL <= posterior.row_count < rows_read / PASSES and not asked:
            warn(f"This run reads more rows than a full-data sampler would. {reason}")

    def __call__(self, starts: np.ndarray | int) -> tuple[Plan, Chains]:
        """The frozen plan and its chains. `starts` is each one's free position, or their number."""
        posterior, settings, once = self.posterior, self.settings, self.once
        self.watch.progress.update("finding the mode", None, self.watch.left)
        self.parts = functools.cache(functools.partial(tall.parts_of, posterior, settings))
        parts = once(self.parts) if tall.may_come_first(posterior, settings) else None
        why = parts and tall.first_choice(posterior, parts)
        if why or settings.estimator == "surrogate":
            if plan := once(tall.surrogate_plan, posterior, parts, settings, why):
                return tuned(self, plan, self._starts(plan, starts))
            self.parts = lambda: None
        chains = starts if isinstance(starts, int) else len(starts)
        meanwhile = functools.partial(foresee, posterior, settings, chains)
        geometry, plan = on_geometry(
            posterior, self._first_plan, walls=settings.may_adjust, once=once, meanwhile=meanwhile
        )
        if not plan.adjusted:
            try:
                return self._thinning(plan, self._starts(plan, starts))
            except Adjust as need:
                plan = adjusted_plan(posterior, geometry, settings, *need.args)
        why = plan.reason, plan.blocker
        plan = once(tall.surrogate_plan, posterior, once(self.parts), settings, *why) or plan
        return tuned(self, plan, self._starts(plan, starts))

    def _first_plan(self, found: Geometry) -> tuple[tuple[Geometry, Plan], Envelope | None]:
        self.watch.progress.update("proving bounds", None, self.watch.left)
        geometry = _first_geometry(self.posterior, found, self.settings)
        plan = choose_plan(self.posterior, geometry, self.settings)
        return (geometry, plan), _misfit(plan)

    def _starts(self, plan: Plan, given: np.ndarray | int) -> np.ndarray:
        if not isinstance(given, int):
            return given
        steps = self.rng.standard_normal((given, self.posterior.layout.size))
        return np.asarray(self.once(_dispersed, self.posterior, plan, steps))

    def _thinning(self, plan: Plan, starts: np.ndarray) -> tuple[Plan, Chains]:
        posterior, settings, once = self.posterior, self.settings, self.once
        plan, spacing, geometry = _spaced(plan, settings, 1), 1.0, plan.geometry
        if not plan.proved:
            once(check_derivatives, posterior, geometry.bulk, 1)
        if flow_of(plan.sampler.dynamics).carries_gaussian and settings.warmup != 0:
            starts = self._brought_in(plan.geometry, starts)

        chains = self.started(plan, starts)
        windows = _schedule(settings, geometry.gaussian, chains.number)
        movable = bool(settings.whiten) and settings.centre is None
        least = len(windows) if settings.warmup is not None else 1 if geometry.gaussian else 4
        for number, length in enumerate(windows):
            done, total = sum(windows[:number]), sum(windows[: max(least, number + 1)])
            chains, draws = self._window(plan, chains, length, done, total)
            if length < 20:
                continue
            old, factor = plan, 1.0
            if plan.speeds_up:
                draws = adaptation.core(draws, plan.sampler.preconditioner)
            if settings.spacing is None:
                factor = adaptation.spacing_factor(draws, _aim(plan)[1], settings.sticky)
            settled = factor < 1.15 or spacing >= _MOST_SPACING
            # A geometry that Newton's method and the bounds both vouch for needs no check.
            trusted = isinstance(plan.sampler.bound, BallBound) and plan.geometry.gaussian
            trusted |= settings.sticky  # Draws say nothing of a coordinate that was never free.
            if movable and not trusted and number < len(windows) - 1:
                better = once(refitted, plan, draws, settings)
                # New bounds for the rows take passes over the data, so only a poor fit earns them.
                if better.change > (0.2 if plan.estimator is None else 0.8):
                    check_resolution(posterior, fitted := better.preconditioner)
                    moved = Geometry(fitted, fitted, False, geometry.slow_decay)
                    if (plan := once(choose_plan, posterior, moved, settings)).adjusted:
                        raise Adjust(plan.reason, plan.blocker)
                    # A fit to the chains' own draws leaves them atypical of it for a while.
                    settled &= posterior.layout.size <= adaptation.MANY
                    if better.change > 0.8:
                        # The slow mixing so far was the old geometry's.
                        factor, settled = 1 / 2 if spacing > 4 else min(factor, 1.5), False
            if refresh_is_tuned(plan, settings) and not trusted:
                width = plan.sampler.preconditioner.to_whitened(draws).std(axis=(0, 1)).max()
                crossing = plan.time_scale * np.clip(width, 0.5, 16)
                plan = plan.tuned(refresh_rate=usual_refresh(plan.sampler.dynamics, crossing))
            spacing = min(spacing * factor, _MOST_SPACING)
            plan = _spaced(plan, settings, spacing)
            if plan.geometry is not old.geometry:
                chains = self.started(plan, last_positions(old, chains))
            if settled and number + 1 >= least:
                break
        whole = np.full(chains.group_size, plan.sampler.spacing)
        groups = tuple(group._replace(until_draw=whole) for group in chains.groups)
        return plan, chains._replace(groups=groups)
