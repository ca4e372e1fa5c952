"""Put an estimator, a bound and a dynamics together, for a posterior of a given geometry."""

import contextlib
import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pdjax.bounds import Uncertifiable, enclose
from pdjax.core import devices
from pdjax.geometry.mode import DENSE_LIMIT
from pdjax.geometry.preconditioner import Geometry, Preconditioner
from pdjax.geometry.rounding import NOTICED, value_error
from pdjax.mcmc import auto_dynamics, auto_estimator, family
from pdjax.mcmc.adjusted.corrected import Corrected
from pdjax.mcmc.adjusted.kernel import Adjusted, Metropolis
from pdjax.mcmc.adjusted.schemes import first_step
from pdjax.mcmc.boundaries.spikes import Spikes
from pdjax.mcmc.boundaries.walls import Walls
from pdjax.mcmc.dynamics import Dynamics
from pdjax.mcmc.flows import flow_of
from pdjax.mcmc.options import Settings
from pdjax.mcmc.rate_bounds.ball import EllipseBound, LineBound
from pdjax.mcmc.rate_bounds.base import RateBound
from pdjax.mcmc.rate_bounds.grid import GridBound
from pdjax.mcmc.rate_bounds.own import own_bound
from pdjax.mcmc.rate_bounds.segment import SegmentBound
from pdjax.mcmc.sampler import Sampler
from pdjax.subsampling import build
from pdjax.subsampling.envelope import ladder
from pdjax.subsampling.estimators import Estimator
from pdjax.subsampling.options import Subsample
from pdjax.subsampling.row_bounds import bound_chunk, bound_prior
from pdjax.subsampling.row_table import RowTable
from pdjax.surrogate.expansion import Expansion
from pdjax.surrogate.fit import Fit
from pdjax.targets.posterior import Posterior
from pdjax.targets.rows import Chunk

_SHORT = 1e-3  # standard deviations: no run gets far in shorter segments
PASSES = 4  # over the rows, which a draw of a tuned adjusted run takes near a Gaussian
_MOVE = 100  # rows of a gradient that cost as much as the rest of a move

UNPROVED = "a `where` or a step switches, so the density may jump"
CHEAPER = "by its counts, a Metropolis step is cheaper than the proved bounds"


class Adjust(Exception):
    """Gives up thinning for a Metropolis step, with the reason and any operation in the way."""


@dataclasses.dataclass(frozen=True)
class Plan:
    """A sampler that is ready to run, and what was chosen for it.

    Attributes:
        blocker: the operation through which no bound could be proved, if any.
        unproved: whether the density may jump inside the balls.
        time_scale: the process's time for a coordinate to move by about 1.
        time_unit: the user's time for one unit of the process's.
        kinked: whether the control variate is taken among kinks of the rows.
        reason: why "auto" took a Metropolis step, if it did.
        fit: where a run that moves on a surrogate was expanded.
        memo: what runs have learnt or placed on devices. It changes no draw.
    """

    posterior: Posterior
    geometry: Geometry
    sampler: Sampler
    table: RowTable | None
    estimator: Subsample | Estimator | None
    blocker: str | None
    unproved: bool
    time_scale: float
    time_unit: float
    kinked: bool
    reason: str | None = None
    fit: Fit | None = None
    memo: dict[Any, Any] = dataclasses.field(default_factory=dict)

    @property
    def adjusted(self) -> bool:
        """Whether it has a Metropolis step in place of bounds."""
        return isinstance(self.sampler, Adjusted)

    @property
    def speeds_up(self) -> bool:
        """Whether it is made for heavy tails."""
        return flow_of(self.sampler.dynamics).quickens

    @property
    def bulk(self) -> Any:
        """The coordinates in which the posterior is nearest N(0, I): a chart, if there is one."""
        return self.geometry.bulk if self.fit is None else self.sampler.preconditioner

    @property
    def proved(self) -> bool:
        """Whether it uses no bound but those that the interpreter derived."""
        derived = self.estimator is None or self.estimator.proved
        return derived and self.sampler.bound.name in ("certified", "metropolis")

    @property
    def route(self) -> dict[str, Any]:
        """What each "auto" chose."""
        method, bound = self.sampler.dynamics.name, self.sampler.bound.name
        estimator = "full" if self.estimator is None else self.estimator.kind
        estimator = estimator if self.fit is None else "surrogate"
        return {"method": method, "estimator": estimator, "bound": bound}

    @property
    def thins_correction(self) -> bool:
        """Whether it moves on a surrogate alone, and corrects that from a few rows."""
        if not isinstance(self.sampler, Corrected):
            return False
        return self.sampler.gradient.thinned is not None and self.sampler.gradient.guiding is None

    def tuned(self, **numbers: Any) -> "Plan":
        """With new values for the sampler's numbers, such as `spacing`."""
        for name, value in numbers.items():
            numbers[name] = np.array(
                value, np.int32 if name == "budget" else self.posterior.layout.dtype
            )
        return dataclasses.replace(self, sampler=self.sampler.replace(**numbers))


def _has_ball_bound(dynamics: Dynamics) -> bool:
    flow = flow_of(dynamics)
    return flow.carries_gaussian or (flow.straight and dynamics.force is None)


def _trace_bound(posterior: Posterior, built: build.Built, dynamics: Dynamics) -> None:
    """Raise `Uncertifiable` now if a bound along a segment would."""

    def trace(gradient: Any) -> Any:
        position = jnp.zeros_like(gradient.preconditioner.centre)
        one = jnp.ones((), position.dtype)
        if not _has_ball_bound(dynamics):
            state = position, dynamics.velocity(jax.random.key(0), position)
            return flow_of(dynamics).slopes(dynamics, gradient, state, one)
        rows, potential = posterior.rows, gradient.potential
        parts = [gradient.replace(exact_rows=None).enclose(lambda t: position + t, one[None], one)]
        if rows is not None and gradient.exact_rows is not None:
            parts.append(
                enclose(lambda t: potential.row(position + t, rows.take(0)), one[None], one)
            )
        return parts

    jax.eval_shape(trace, built.gradient)


@jax.jit
def _waste_at_centre(gradient: Any) -> jax.Array:
    position = jnp.zeros_like(gradient.preconditioner.centre)
    state = position, position + len(position) ** -0.5
    horizon = jnp.asarray(_SHORT, position.dtype)
    sampler = Sampler(gradient, family.bouncy_particle(), bound := SegmentBound())
    return bound.piece(sampler, state, horizon).waste


def _check_recursion(built: build.Built) -> None:
    """Raise `Uncertifiable` if a loop's bounds grow too fast to be of use on any segment."""
    parts = [part for part in built.gradient.potential if part is not None]
    if any(part.has_loop for part in parts) and not _waste_at_centre(built.gradient) < 1:
        raise Uncertifiable("scan", "has bounds that grow at each step, beyond any use")


def _may_jump(posterior: Posterior, preconditioner: Preconditioner, radii: np.ndarray) -> bool:
    """Whether a `where` switches near the bulk, for runs that make no check along the path."""
    rows, found = posterior.rows, False
    with contextlib.suppress(Uncertifiable):
        found = bool(bound_prior(posterior, preconditioner, radii)[1][2])
    if rows is not None:
        # One chunk, spread over the data, since the user's bounds are to cost no pass.
        index = np.linspace(0, rows.count - 1, rows.chunk_size).astype(int)
        some = Chunk(rows.take(index), np.ones(len(index), rows.dtype))
        with contextlib.suppress(Uncertifiable):
            found |= bool(bound_chunk(posterior, preconditioner, radii, some)[1][2])
    return found


def _check_size(size: int, settings: Settings) -> None:
    """Refuse the options whose bounds carry a slope for every pair of parameters, if too many."""
    dynamics = settings.dynamics or family.bouncy_particle()
    wide = not flow_of(dynamics).is_narrow(dynamics) and settings.bound != "grid"
    if wide or settings.has_own_bound or not isinstance(settings.estimator, str):
        remedy = "Leave `method`, `estimator` and `bound` at 'auto', which needs no matrix."
        devices.fits_in_memory(f"Bounds in all {size:,} directions", 64 * size**2, remedy)


def _certified_bound(
    posterior: Posterior,
    geometry: Geometry,
    built: build.Built,
    dynamics: Dynamics,
    estimator: Subsample | Estimator | None,
) -> tuple[build.Built, RateBound]:
    """A bound from the balls where that is the cheaper, and else one along segments."""
    carried, layout = flow_of(dynamics).carries_gaussian, posterior.layout
    # The balls' envelopes know the Taylor terms, but not a surrogate of the user's.
    known = isinstance(estimator, Subsample) or (estimator is None and geometry.gaussian)
    if known and _has_ball_bound(dynamics) and layout.size <= DENSE_LIMIT:
        radii = ladder(layout.size) + geometry.offset
        ball = auto_estimator.ball_envelope(posterior, built, radii, carried)
        if ball is not None:
            refine = carried and estimator is not None and estimator.proved
            built, envelope, weights = auto_estimator.joined(posterior, built, ball[0], refine)
            envelope, line = jax.tree.map(layout.dtype.type, (envelope, ball[1]))
            return built, EllipseBound(envelope, weights) if carried else LineBound(envelope, *line)
    _trace_bound(posterior, built, dynamics)
    return built, SegmentBound()


def _time_unit(geometry: Geometry, settings: Settings, dynamics: Dynamics, dtype: Any) -> float:
    whitened = settings.whiten or flow_of(dynamics).carries_gaussian
    return 1.0 if whitened else float(dtype.type(geometry.preconditioner.scale[0]))


def _walls(posterior: Posterior, preconditioner: Preconditioner) -> Walls | None:
    region = posterior.layout.walls
    return None if region is None else Walls.about(region, preconditioner)


def adjusted_plan(
    posterior: Posterior,
    geometry: Geometry,
    settings: Settings,
    reason: str | None = None,
    blocker: str | None = None,
    expansion: Expansion | None = None,
) -> Plan:
    """The plan with a Metropolis step. Its step and length are a guess, for warm-up to tune."""
    if settings.sticky:
        raise ValueError(
            f"A spike needs a thinned process, and this model has only an adjusted one: {reason}. "
            "Write the density so that it can be certified, or use a continuous shrinkage prior."
        )
    size, dtype, dynamics = posterior.layout.size, posterior.layout.dtype, settings.dynamics
    dynamics = dynamics or family.hamiltonian()
    preconditioner = geometry.preconditioner.rounded(dtype)
    unit = _time_unit(geometry, settings, dynamics, dtype)
    scale = auto_dynamics.time_scale(dynamics, size, dtype)
    rate, period = auto_dynamics.refreshment(settings, dynamics, size, unit)
    # Zig-Zag's own rate of 0 suits only its continuous path.
    redrawn = period < math.inf or (not rate and settings.refresh_rate is None)
    gradient: Any = expansion or build.exact(posterior, preconditioner).gradient
    sampler = (Adjusted if expansion is None else Corrected)(
        gradient,
        dynamics,
        Metropolis(),
        refresh_rate=None if redrawn else dtype.type(rate),
        refresh_period=dtype.type(period),
        walls=_walls(posterior, preconditioner),
    )
    length = period if period < math.inf else scale * auto_dynamics.QUARTER_TURN
    step = scale * first_step(dynamics, size)
    plan = Plan(
        posterior, geometry, sampler, None, None, blocker, False, scale, unit, False, reason
    )
    budget = min(settings.max_steps or 2**30, 2**30)
    return plan.tuned(step=step, length=length, spacing=length, budget=budget)


def has_fine_values(posterior: Posterior, geometry: Geometry) -> bool:
    """Whether float32 allows a Metropolis step. Thinning needs only the gradient's digits."""
    steps = np.random.default_rng(0).standard_normal((8, posterior.layout.size))
    return value_error(posterior, geometry.bulk, geometry.bulk.to_free(steps / 2)) < NOTICED / 3


def make_plan(
    posterior: Posterior, geometry: Geometry, settings: Settings, may_adjust: bool = False
) -> Plan:
    """The plan that thins, with every "auto" resolved from the model, and never from the clock."""
    size, dtype, dynamics = posterior.layout.size, posterior.layout.dtype, settings.dynamics
    preconditioner, radii = geometry.preconditioner.rounded(dtype), ladder(size) + geometry.offset
    _check_size(size, settings)
    if dynamics and not isinstance(settings.estimator, str) and not flow_of(dynamics).sweeps:
        raise ValueError(
            "Subsampling needs straight lines, Boomerang's ellipses or a pdjax.mcmc.Flow that "
            "defines `sweep`. Use estimator='full' with a plain function for a flow."
        )
    try:
        rounded = geometry._replace(preconditioner=preconditioner)
        built, estimator, cost = auto_estimator.choose_estimator(
            posterior, rounded, radii, settings
        )
    except Uncertifiable as error:
        raise ValueError(
            f"Subsampling needs bounds for the rows, and none can be certified: {error} Use "
            "estimator='full', or give your own with pdjax.Subsample(..., constants=...)."
        ) from error

    def adjust_if(cheaper: bool) -> None:
        if cheaper and may_adjust and settings.thrifty and has_fine_values(posterior, geometry):
            raise Adjust(CHEAPER)

    adjust_if(estimator is not None and cost > PASSES * posterior.row_count + _MOVE)
    unproved, blocker, noise = False, None, None
    if built.noise is not None and not settings.has_own_bound:
        count = posterior.row_count
        noise, unproved = auto_estimator.affordable(built.noise, built.switches, count, geometry)
    if settings.has_own_bound or not (estimator is None or estimator.proved):
        unproved = _may_jump(posterior, preconditioner, radii)
    if unproved and may_adjust:
        raise Adjust(UNPROVED)
    built = built._replace(noise=noise)
    if dynamics is None:
        curved = auto_dynamics.ellipses_may_pay(geometry, estimator, settings)
        dynamics = family.boomerang() if curved else auto_dynamics.straight(estimator, settings)

    bound: RateBound = GridBound()
    if settings.bound in ("auto", "certified"):
        try:
            built, bound = _certified_bound(posterior, geometry, built, dynamics, estimator)
            if estimator is None and isinstance(bound, SegmentBound):
                # A segment costs four gradients and a proof, and a Hamiltonian step one gradient.
                # But a step that suits the bulk is slow to cross a long shoulder.
                adjust_if(not geometry.slow_decay)
                _check_recursion(built)
        except Uncertifiable as error:
            if settings.bound == "certified":
                raise
            bound, blocker = GridBound(), error.operation
            if may_adjust:
                raise Adjust(f"no bound can be proved through `{blocker}`", blocker) from error
    if settings.dynamics is None and flow_of(dynamics).carries_gaussian:
        dynamics = auto_dynamics.settled(geometry, bound, estimator, settings)
    plan = assembled(posterior, geometry, settings, built, estimator, dynamics, bound)
    return dataclasses.replace(plan, blocker=blocker, unproved=unproved)


def assembled(
    posterior: Posterior,
    geometry: Geometry,
    settings: Settings,
    built: build.Built,
    estimator: Subsample | Estimator | None,
    dynamics: Dynamics,
    bound: RateBound,
) -> Plan:
    """The plan that thins with these parts."""
    size, dtype = posterior.layout.size, posterior.layout.dtype
    preconditioner = geometry.preconditioner.rounded(dtype)
    unit = _time_unit(geometry, settings, dynamics, dtype)
    scale = auto_dynamics.time_scale(dynamics, size, dtype)
    rate, period = auto_dynamics.refreshment(settings, dynamics, size, unit)
    if posterior.layout.walls is not None and rate == 0 and settings.refresh_rate is None:
        rate = size / 5 / scale  # Zig-Zag would otherwise only go to and fro where U is flat.
    sampler = Sampler(
        built.gradient,
        dynamics,
        own_bound(settings.bound, unit, dtype) if settings.has_own_bound else bound,
        jax.tree.map(dtype.type, built.noise),
        dtype.type(preconditioner.resolution(dtype) * math.sqrt(size)),
        dtype.type(auto_dynamics.usual_refresh(dynamics, scale) if rate is None else rate),
        dtype.type(period),
        batch=0 if estimator is None else estimator.batch,
        walls=_walls(posterior, preconditioner),
    )
    if (masses := posterior.layout.masses) is not None:
        # A kept path must have the posterior's own law.
        umbrella = None if settings.keep_path else geometry.umbrella
        sampler = sampler.replace(spikes=Spikes.about(masses, preconditioner, umbrella))
    found = estimator, None, False, scale, unit, built.kinked
    return Plan(posterior, geometry, sampler, built.table, *found)


def _plan_near(posterior: Posterior, geometry: Geometry, settings: Settings) -> Plan:
    """`make_plan`, with the centre moved a little if the rows have kinks around it.

    A mode often sits on kinks, where rounding picks each row's slope. The sum over the rows and
    the loop might pick differently, and then the control variate would not cancel.
    """
    plan = make_plan(posterior, geometry, settings, settings.may_adjust)
    old = geometry.preconditioner
    if not plan.kinked:
        return plan
    del plan
    length = max(0.03, 4 * old.resolution(posterior.layout.dtype))
    step = length * np.random.default_rng(0).standard_normal(len(old.centre))
    moved = geometry._replace(preconditioner=old._replace(centre=old.to_free(step)))
    return make_plan(posterior, moved, settings, settings.may_adjust)


def choose_plan(posterior: Posterior, geometry: Geometry, settings: Settings) -> Plan:
    """The plan for a new run: one that thins, unless it would be unproved or more expensive."""
    if settings.may_adjust and settings.bound == "metropolis":
        return adjusted_plan(posterior, geometry, settings)
    if geometry.walled:
        return adjusted_plan(posterior, geometry, settings, "the support has an edge")
    try:
        return _plan_near(posterior, geometry, settings)
    except Adjust as why:
        return adjusted_plan(posterior, geometry, settings, *why.args)


def refresh_is_tuned(plan: Plan, settings: Settings) -> bool:
    """Whether neither the user nor the dynamics has fixed the refresh rate."""
    size, dynamics = plan.posterior.layout.size, plan.sampler.dynamics
    return auto_dynamics.refreshment(settings, dynamics, size, plan.time_unit)[0] is None
