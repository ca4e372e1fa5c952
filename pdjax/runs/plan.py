"""Choose the estimator, the bound and the dynamics for a posterior in a given frame."""

import contextlib
import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pdjax.bounds import Uncertifiable, enclose
from pdjax.core.checks import fits_in_memory
from pdjax.core.rows import Chunk
from pdjax.estimators import build
from pdjax.estimators.emphasis import emphasised
from pdjax.estimators.envelope import Envelope, ladder
from pdjax.estimators.options import Subsample
from pdjax.estimators.row_bounds import bound_chunk, bound_prior
from pdjax.estimators.row_table import RowTable
from pdjax.mcmc import family
from pdjax.mcmc.dynamics import Dynamics, along, is_boomerang, speed
from pdjax.mcmc.sampler import Sampler
from pdjax.mcmc.segment_bound import segment_piece
from pdjax.mcmc.user_bound import whitened_bound
from pdjax.pdmp.clock import Bound
from pdjax.runs.settings import Settings
from pdjax.targets.frame import Frame
from pdjax.targets.mode import DENSE_LIMIT
from pdjax.targets.posterior import Posterior

QUARTER_TURN = math.pi / 2  # in which Boomerang swaps its position for its fresh velocity
_TALL = 500  # rows, below which "auto" subsamples only a smooth posterior that is near Gaussian
_FEW = 50  # rows, below which it never does
_MANY = 30  # parameters, from which straight lines change the distance from the centre too slowly
# Costs, in rows of a gradient: of a subsampled proposal, and of bounding a row for a unit of time.
_PROPOSAL, _SEGMENTS = 20, 12
_SHORT = 1e-3  # standard deviations: no run gets far in shorter stretches


class Site(NamedTuple):
    """Where a plan is made: a frame, the bulk's distance from its centre, and what probes saw."""

    frame: Frame
    offset: float
    gaussian: bool
    shoulder: bool = False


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


def _own_estimator(posterior: Posterior, frame: Frame, radii: Any, settings: Settings) -> Any:
    chosen = settings.estimator
    assert isinstance(chosen, Subsample)
    if posterior.rows is None:
        raise ValueError(
            f"estimator={chosen.kind!r} draws rows, and a plain log-density has none. Pass a "
            "pdjax.Model, or use estimator='full'."
        )
    if chosen.order == 2 and posterior.layout.size > DENSE_LIMIT:
        raise ValueError(f"estimator='cv2' is for up to {DENSE_LIMIT} parameters. Use 'cv'.")
    if chosen.constants is None and not settings.has_own_bound:
        return build.certified(posterior, frame, radii, chosen)
    if chosen.constants is None and chosen.kind in ("weighted", "hybrid"):
        raise ValueError(
            f"With your own bound, estimator={chosen.kind!r} needs your weights too: pass "
            f"pdjax.Subsample({chosen.kind!r}, constants=...)."
        )
    return build.from_constants(posterior, frame, radii, chosen)


def _estimator(
    posterior: Posterior, site: Site, radii: np.ndarray, settings: Settings
) -> tuple[build.Built, Subsample | None]:
    frame, row_count = site.frame, posterior.row_count
    if isinstance(settings.estimator, Subsample):
        return _own_estimator(posterior, frame, radii, settings), settings.estimator
    dynamics = settings.dynamics
    may_subsample = (
        settings.estimator == "auto"
        and settings.bound in ("auto", "certified")
        and row_count > (_FEW if site.gaussian else _TALL)
        and posterior.layout.size <= DENSE_LIMIT
        and (dynamics is None or _takes_noise(dynamics))
    )
    best, least = None, float(_SEGMENTS * row_count)
    for kind in [] if not may_subsample else ["cv2", "cv"] if row_count > _TALL else ["cv2"]:
        try:
            built = build.certified(posterior, frame, radii, Subsample(kind))
        except build.NoFiniteBound:
            continue
        except Uncertifiable:
            break
        assert built.noise is not None
        if row_count <= _TALL and np.any(built.switches):
            break  # Only the full gradient can check for jumps along the path.
        edges, heavy = built.noise.edges(), built.gradient.exact_rows
        count = 0 if heavy is None else heavy.weight.size
        # A chain leaves the second ball now and then, which is dear if there is no third.
        stranded = not _worthwhile(edges, row_count, site)[2]
        cost = edges[0] * (_PROPOSAL + count / 2) + _SEGMENTS * (count + stranded * row_count / 4)
        if cost < least:
            best, least = (built, Subsample(kind)), cost
            if count == 0 and not stranded:
                break
    return best or (build.exact(posterior, frame), None)


def _takes_noise(dynamics: Dynamics) -> bool:
    return dynamics.flow is None or is_boomerang(dynamics)


def _leading(usable: np.ndarray) -> int:
    return int(np.argmin(np.append(usable, False)))


def _worthwhile(edges: np.ndarray, row_count: int, site: Site) -> np.ndarray:
    """Which balls are cheaper than all the rows, with the program that reads them."""
    limit = max(row_count, 100 * edges[0], 1000)
    # A Gaussian spends so little time beyond the second ball that the third may be dear.
    return edges < limit * np.where(site.gaussian & (np.arange(len(edges)) == 2), 30, 1)


def _affordable(
    noise: Envelope, switches: Any, row_count: int, site: Site
) -> tuple[Envelope, bool]:
    """The balls that are worth their cost, and whether continuity is unproved on them."""
    edges = noise.edges()
    usable = _worthwhile(edges, row_count, site) & (switches <= switches[2])
    # The user's constants hold everywhere, and the likelihood may have no certificate.
    count = _leading(np.isfinite(edges) if noise.radii[-1] >= build.EVERYWHERE else usable)
    return noise.first(max(count, 1)), bool(switches[:count].any())


def _ball_envelope(
    posterior: Posterior, built: build.Built, radii: np.ndarray, slope: float | None
) -> tuple[Envelope, float] | None:
    """An envelope for the exact part, and its slope, if that is cheaper than segment bounds."""
    noise = built.noise or Envelope(radii, np.zeros((len(radii), 3)))
    smooth, slope = build.exact_part_envelope(posterior, built.gradient, noise.radii, slope)
    root, edges = math.sqrt(posterior.layout.size), smooth.edges()
    allowed = np.maximum(10 + 40 / root, 3 * noise.edges())
    if built.noise is None and posterior.row_count > _TALL:
        allowed = allowed / 4
    # Balls beyond the bulk are seldom entered, so they may be dearer.
    beyond = np.maximum(noise.radii / radii[0], 1)
    count = _leading(edges < allowed * beyond**6)
    enough = noise.radii[-1] if noise.radii[-1] >= build.EVERYWHERE else radii[2]
    if count == 0 or noise.radii[count - 1] < min(enough, noise.radii[-1]):
        return None
    return smooth.first(count), slope


def _joined(
    posterior: Posterior, built: build.Built, smooth: Envelope, refine: bool
) -> tuple[build.Built, Envelope, np.ndarray | None]:
    """The estimator on the exact part's balls, and the sampler's `envelope` and `emphasis`."""
    if built.noise is None:
        return built, smooth, None
    noise = built.noise.first(int(np.searchsorted(built.noise.radii, smooth.radii[-1])) + 1)
    built = built._replace(noise=noise)
    if refine and (better := emphasised(posterior, built)):
        return better[0], smooth, better[1]
    return built, Envelope(smooth.radii, smooth.coefficients + noise.coefficients), None


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _time_scale(dynamics: Dynamics, size: int, dtype: Any) -> jax.Array:
    def one(key: jax.Array) -> jax.Array:
        position = jnp.zeros(size, dtype)
        return speed(dynamics, position, dynamics.velocity(key, position)) ** 2

    return jnp.sqrt(size / jnp.mean(jax.vmap(one)(jax.random.split(jax.random.key(0), 256))))


def time_scale(dynamics: Dynamics, size: int, dtype: Any) -> float:
    """The time in which a whitened coordinate moves by about 1."""
    standard = family.boomerang, family.bouncy_particle, family.forward_event_chain, family.zigzag
    if dynamics._replace(refresh_period=None) in [make() for make in standard]:
        return 1.0
    found = float(_time_scale(dynamics, size, dtype))
    if not 0 < found < math.inf:
        raise ValueError("The dynamics does not move: its speed at the centre is 0 or not finite.")
    return found


def _trace_bound(posterior: Posterior, built: build.Built, dynamics: Dynamics) -> None:
    """Raise `Uncertifiable` now if a bound along a segment would."""

    def trace(gradient: Any) -> Any:
        position = jnp.zeros_like(gradient.frame.centre)
        one = jnp.ones((), position.dtype)
        if dynamics.force is not None and not is_boomerang(dynamics) or not _takes_noise(dynamics):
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
    position = jnp.zeros_like(gradient.frame.centre)
    state = position, position + len(position) ** -0.5
    horizon = jnp.asarray(_SHORT, position.dtype)
    return segment_piece(family.bouncy_particle(), gradient, 0.0, state, horizon).waste


def _check_recursion(built: build.Built) -> None:
    """Raise `Uncertifiable` if a loop's bounds grow too fast to be of use on any stretch."""
    parts = [part for part in built.gradient.potential if part is not None]
    if any(part.has_loop for part in parts) and not _waste_at_centre(built.gradient) < 1:
        raise Uncertifiable("scan", "has bounds that grow at each step, beyond any use")


def _may_jump(posterior: Posterior, frame: Frame, radii: np.ndarray) -> bool:
    """Whether a `where` switches near the bulk, for runs that make no check along the path."""
    rows, found = posterior.rows, False
    with contextlib.suppress(Uncertifiable):
        found = bool(bound_prior(posterior, frame, radii)[1][2])
    if rows is not None:
        # One chunk, spread over the data, since the user's bounds are to cost no pass.
        index = np.linspace(0, rows.count - 1, rows.chunk_size).astype(int)
        some = Chunk(rows.take(index), np.ones(len(index), rows.dtype))
        with contextlib.suppress(Uncertifiable):
            found |= bool(bound_chunk(posterior, frame, radii, some)[1][2])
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


def _refresh(settings: Settings, dynamics: Dynamics, size: int, unit: float) -> Any:
    """The refresh rate, None if warm-up is to choose it, and the period, in the process's time."""
    rate = settings.refresh_rate
    if rate is None:
        rate = 0.0 if dynamics.refresh_period is not None else dynamics.refresh_rate  # type: ignore[assignment]
    rate = rate(size) if callable(rate) else rate
    period = math.inf if dynamics.refresh_period is None else dynamics.refresh_period / unit
    return None if rate is None else rate * unit, period


def usual_refresh(dynamics: Dynamics, crossing: float) -> float:
    """A refreshment in the time `crossing`, or fewer where every bounce brings new randomness."""
    return (0.45 if dynamics.name == "forward" else 1.0) / crossing


def _straight(estimator: Subsample | None, settings: Settings) -> Dynamics:
    """What "auto" is where it is not Boomerang."""
    exact = estimator is None and settings.whiten and not settings.has_own_bound
    return family.forward_event_chain() if exact else family.bouncy_particle()


def _ellipses_may_pay(site: Site, estimator: Subsample | None, settings: Settings) -> bool:
    """Whether the Gaussian part may be most of the gradient. Ellipses seldom cross a shoulder."""
    carried = (estimator is None or estimator.order == 2) and not site.shoulder
    whitened = settings.whiten in ("auto", "dense") and site.offset == 0
    return carried and whitened and not settings.has_own_bound


def _settled(site: Site, bound: Any, estimator: Subsample | None, settings: Settings) -> Dynamics:
    """What "auto" is, where ellipses may pay, once the kind of bound is known."""
    # A bound along an ellipse is several times as dear as one along a line.
    if bound == "ball" or (bound == "grid" and site.gaussian):
        return family.boomerang(
            refresh_period=QUARTER_TURN if settings.refresh_rate is None else None
        )
    return family.boomerang() if len(site.frame.centre) >= _MANY else _straight(estimator, settings)


def make_plan(posterior: Posterior, site: Site, settings: Settings) -> Plan:
    """Resolve every "auto". The choices depend on the model and the frame, never on the clock."""
    size, dtype = posterior.layout.size, posterior.layout.dtype
    frame, radii = site.frame.rounded(dtype), ladder(size) + site.offset
    dynamics = settings.dynamics
    bound: Any = settings.bound
    subsampled = isinstance(settings.estimator, Subsample)
    _check_size(size, settings)
    if dynamics is not None and subsampled and not _takes_noise(dynamics):
        raise ValueError(
            "Subsampling needs straight lines or Boomerang's ellipses. Use estimator='full' "
            "with a flow of your own."
        )
    try:
        built, estimator = _estimator(posterior, site._replace(frame=frame), radii, settings)
    except Uncertifiable as error:
        raise ValueError(
            f"Subsampling needs bounds for the rows, and none can be certified: {error} Use "
            "estimator='full', or give your own with pdjax.Subsample(..., constants=...)."
        ) from error

    unproved, blocker, ball = False, None, None
    if settings.has_own_bound:
        built, unproved = built._replace(noise=None), _may_jump(posterior, frame, radii)
    elif built.noise is not None:
        assert built.switches is not None
        kept, unproved = _affordable(built.noise, built.switches, posterior.row_count, site)
        built = built._replace(noise=kept)
        if estimator is not None and estimator.constants is not None:
            unproved = _may_jump(posterior, frame, radii)
    if dynamics is None:
        curved = _ellipses_may_pay(site, estimator, settings)
        dynamics = family.boomerang() if curved else _straight(estimator, settings)

    if not settings.has_own_bound and bound != "grid":
        try:
            simple = is_boomerang(dynamics) or (dynamics.flow is None and dynamics.force is None)
            if simple and size <= DENSE_LIMIT and (site.gaussian or estimator is not None):
                slope = 1.0 if is_boomerang(dynamics) else None
                ball = _ball_envelope(posterior, built, radii, slope)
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
        dynamics = _settled(site, bound, estimator, settings)

    unit = 1.0 if settings.whiten or is_boomerang(dynamics) else float(frame.scale[0])
    scale = time_scale(dynamics, size, dtype)
    rate, period = _refresh(settings, dynamics, size, unit)
    envelope, emphasis = None if ball is None else ball[0], None
    if envelope is not None:
        refine = is_boomerang(dynamics) and estimator is not None and estimator.constants is None
        built, envelope, emphasis = _joined(posterior, built, envelope, refine)
    fixed = None
    if settings.has_own_bound:
        bound = convert = whitened_bound(bound, dynamics, unit)
        if isinstance(settings.bound, Bound) and settings.bound.as_pieces(dtype).shape[1] == 1:
            origin = jnp.zeros(size, dtype)
            bound, fixed = "fixed", convert(frame, origin, origin)
    sampler = Sampler(
        built.gradient,
        dynamics,
        bound,
        jax.tree.map(lambda leaf: leaf.astype(dtype), built.noise),
        jax.tree.map(lambda leaf: leaf.astype(dtype), envelope),
        dtype.type(0 if ball is None else ball[1]),
        dtype.type(frame.resolution(dtype) * math.sqrt(size)),
        dtype.type(usual_refresh(dynamics, scale) if rate is None else rate),
        dtype.type(period),
        fixed,
        emphasis,
    )
    found = estimator, blocker, unproved, scale, unit, built.kinked
    return Plan(posterior, sampler, built.table, *found)


def plan_near(posterior: Posterior, site: Site, settings: Settings) -> tuple[Site, Plan]:
    """`make_plan`, with the centre moved a little if the rows have kinks around it.

    A mode often sits on kinks, where rounding picks each row's slope. The sum over the rows and
    the loop might pick differently, and then the control variate would not cancel.
    """
    plan, frame = make_plan(posterior, site, settings), site.frame
    if not plan.kinked:
        return site, plan
    del plan
    length = max(0.03, 4 * frame.resolution(posterior.layout.dtype))
    step = length * np.random.default_rng(0).standard_normal(len(frame.centre))
    site = site._replace(frame=frame._replace(centre=frame.to_free(step)))
    return site, make_plan(posterior, site, settings)


def refresh_is_tuned(plan: Plan, settings: Settings) -> bool:
    """Whether neither the user nor the dynamics has fixed the refresh rate."""
    size = plan.posterior.layout.size
    return _refresh(settings, plan.sampler.dynamics, size, plan.time_unit)[0] is None
