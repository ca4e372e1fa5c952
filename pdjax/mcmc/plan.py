"""Put an estimator, a bound and a dynamics together, for a posterior in a given preconditioner."""

import contextlib
import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pdjax.bounds import Uncertifiable, enclose
from pdjax.core.checks import fits_in_memory
from pdjax.geometry.mode import DENSE_LIMIT
from pdjax.geometry.preconditioner import Preconditioner
from pdjax.mcmc import family
from pdjax.mcmc.auto_dynamics import (
    ellipses_may_pay,
    refreshment,
    settled,
    straight,
    takes_noise,
    time_scale,
    usual_refresh,
)
from pdjax.mcmc.auto_estimator import affordable, ball_envelope, choose_estimator, joined
from pdjax.mcmc.dynamics import Dynamics, along, is_boomerang
from pdjax.mcmc.options import Settings
from pdjax.mcmc.rate_bounds.own import whitened_bound
from pdjax.mcmc.rate_bounds.segment import segment_piece
from pdjax.mcmc.sampler import Sampler
from pdjax.mcmc.site import Site
from pdjax.pdmp.clock import Bound
from pdjax.subsampling import build
from pdjax.subsampling.envelope import ladder
from pdjax.subsampling.options import Subsample
from pdjax.subsampling.row_bounds import bound_chunk, bound_prior
from pdjax.subsampling.row_table import RowTable
from pdjax.targets.posterior import Posterior
from pdjax.targets.rows import Chunk

_SHORT = 1e-3  # standard deviations: no run gets far in shorter segments


@dataclasses.dataclass(frozen=True)
class Plan:
    """A sampler that is ready to run, and what was chosen for it.

    Attributes:
        blocker: the operation that forced a grid bound, if any.
        unproved: whether the density may jump inside the balls.
        time_scale: the process's time for a coordinate to move by about 1.
        time_unit: the user's time for one unit of the process's.
        kinked: whether the control variate is taken among kinks of the rows.
    """

    posterior: Posterior
    sampler: Sampler
    table: RowTable | None
    estimator: Subsample | None
    blocker: str | None
    unproved: bool
    time_scale: float
    time_unit: float
    kinked: bool

    @property
    def proved(self) -> bool:
        """Whether the interpreter derived every bound, and so has read the whole density."""
        derived = self.estimator is None or self.estimator.constants is None
        return derived and self.sampler.bound in ("ball", "segment")


def _trace_bound(posterior: Posterior, built: build.Built, dynamics: Dynamics) -> None:
    """Raise `Uncertifiable` now if a bound along a segment would."""

    def trace(gradient: Any) -> Any:
        position = jnp.zeros_like(gradient.preconditioner.centre)
        one = jnp.ones((), position.dtype)
        if dynamics.force is not None and not is_boomerang(dynamics) or not takes_noise(dynamics):
            state = position, dynamics.velocity(jax.random.key(0), position)
            return segment_piece(dynamics, gradient, 0.0, state, one)
        rows, potential = posterior.rows, gradient.potential
        parts = [enclose(lambda t: potential.prior(position + t), one[None], one)]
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
    return segment_piece(family.bouncy_particle(), gradient, 0.0, state, horizon).waste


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
    shape = dynamics.flow, dynamics.force, dynamics.heading, dynamics.signed_rate
    narrow = is_boomerang(dynamics) or shape == (None, None, None, along)
    subsampled = isinstance(settings.estimator, Subsample)
    if subsampled or settings.has_own_bound or not (narrow or settings.bound == "grid"):
        remedy = "Leave `method`, `estimator` and `bound` at 'auto', which needs no matrix."
        fits_in_memory(f"Bounds in all {size:,} directions", 64 * size**2, remedy)


def make_plan(posterior: Posterior, site: Site, settings: Settings) -> Plan:
    """Resolve every "auto", from the model and its geometry, and never from the clock."""
    size, dtype = posterior.layout.size, posterior.layout.dtype
    preconditioner, radii = site.preconditioner.rounded(dtype), ladder(size) + site.offset
    dynamics = settings.dynamics
    bound: Any = settings.bound
    subsampled = isinstance(settings.estimator, Subsample)
    _check_size(size, settings)
    if dynamics is not None and subsampled and not takes_noise(dynamics):
        raise ValueError(
            "Subsampling needs straight lines or Boomerang's ellipses. Use estimator='full' "
            "with a flow of your own."
        )
    try:
        built, estimator = choose_estimator(
            posterior, site._replace(preconditioner=preconditioner), radii, settings
        )
    except Uncertifiable as error:
        raise ValueError(
            f"Subsampling needs bounds for the rows, and none can be certified: {error} Use "
            "estimator='full', or give your own with pdjax.Subsample(..., constants=...)."
        ) from error

    unproved, blocker, ball = False, None, None
    if settings.has_own_bound:
        built, unproved = built._replace(noise=None), _may_jump(posterior, preconditioner, radii)
    elif built.noise is not None:
        assert built.switches is not None
        kept, unproved = affordable(built.noise, built.switches, posterior.row_count, site)
        built = built._replace(noise=kept)
        if estimator is not None and estimator.constants is not None:
            unproved = _may_jump(posterior, preconditioner, radii)
    if dynamics is None:
        curved = ellipses_may_pay(site, estimator, settings)
        dynamics = family.boomerang() if curved else straight(estimator, settings)

    if not settings.has_own_bound and bound != "grid":
        try:
            simple = is_boomerang(dynamics) or (dynamics.flow is None and dynamics.force is None)
            if simple and size <= DENSE_LIMIT and (site.gaussian or estimator is not None):
                slope = 1.0 if is_boomerang(dynamics) else None
                ball = ball_envelope(posterior, built, radii, slope)
            if ball is None:
                _trace_bound(posterior, built, dynamics)
                if estimator is None:
                    _check_recursion(built)
            bound = "segment" if ball is None else "ball"
        except Uncertifiable as error:
            if bound == "certified":
                raise
            bound, blocker = "grid", error.operation
    if settings.dynamics is None and is_boomerang(dynamics):
        dynamics = settled(site, bound, estimator, settings)

    unit = 1.0 if settings.whiten or is_boomerang(dynamics) else float(preconditioner.scale[0])
    scale = time_scale(dynamics, size, dtype)
    rate, period = refreshment(settings, dynamics, size, unit)
    envelope, norm_weights = None if ball is None else ball[0], None
    if envelope is not None:
        refine = is_boomerang(dynamics) and estimator is not None and estimator.constants is None
        built, envelope, norm_weights = joined(posterior, built, envelope, refine)
    fixed = None
    if settings.has_own_bound:
        bound = convert = whitened_bound(bound, dynamics, unit)
        if isinstance(settings.bound, Bound) and settings.bound.as_pieces(dtype).shape[1] == 1:
            origin = jnp.zeros(size, dtype)
            bound, fixed = "fixed", convert(preconditioner, origin, origin)
    sampler = Sampler(
        built.gradient,
        dynamics,
        bound,
        jax.tree.map(lambda leaf: leaf.astype(dtype), built.noise),
        jax.tree.map(lambda leaf: leaf.astype(dtype), envelope),
        dtype.type(0 if ball is None else ball[1]),
        dtype.type(preconditioner.resolution(dtype) * math.sqrt(size)),
        dtype.type(usual_refresh(dynamics, scale) if rate is None else rate),
        dtype.type(period),
        fixed,
        norm_weights,
    )
    found = estimator, blocker, unproved, scale, unit, built.kinked
    return Plan(posterior, sampler, built.table, *found)


def plan_near(posterior: Posterior, site: Site, settings: Settings) -> tuple[Site, Plan]:
    """`make_plan`, with the centre moved a little if the rows have kinks around it.

    A mode often sits on kinks, where rounding picks each row's slope. The sum over the rows and
    the loop might pick differently, and then the control variate would not cancel.
    """
    plan, preconditioner = make_plan(posterior, site, settings), site.preconditioner
    if not plan.kinked:
        return site, plan
    del plan
    length = max(0.03, 4 * preconditioner.resolution(posterior.layout.dtype))
    step = length * np.random.default_rng(0).standard_normal(len(preconditioner.centre))
    site = site._replace(
        preconditioner=preconditioner._replace(centre=preconditioner.to_free(step))
    )
    return site, make_plan(posterior, site, settings)


def refresh_is_tuned(plan: Plan, settings: Settings) -> bool:
    """Whether neither the user nor the dynamics has fixed the refresh rate."""
    size = plan.posterior.layout.size
    return refreshment(settings, plan.sampler.dynamics, size, plan.time_unit)[0] is None
