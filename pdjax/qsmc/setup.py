"""Setting SCALE up: what can be proved about a target, and what each "auto" then becomes."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pdjax.bounds import Uncertifiable
from pdjax.core.errors import warn
from pdjax.geometry.derivatives import check_derivatives
from pdjax.geometry.expansion import expansion, part_expansion
from pdjax.geometry.preconditioner import Geometry as Laplace
from pdjax.geometry.preconditioner import Preconditioner
from pdjax.qsmc.move import Rates, Scheme
from pdjax.qsmc.options import Options
from pdjax.qsmc.smoothness import refuse_roughness
from pdjax.subsampling.laplacian import Laplacian, Terms, killing_rate
from pdjax.subsampling.laplacian_bounds import Envelope, noise_limits
from pdjax.subsampling.options import Subsample
from pdjax.subsampling.row_bounds import RowBounds, Sizes, bound_prior, bound_rows
from pdjax.subsampling.row_table import UNIFORM
from pdjax.targets.posterior import Posterior
from pdjax.tracing.hoist import hoist

_LADDER = np.array([0.7, 1, 1.5, 2.5, 20])  # in units of √d + 5
_BULK = 1  # the rung that holds the mass of a Gaussian
_RISE = 30.0  # with d added, what the certificate for OU asks of -log(π²/N(0, I))
_BROWNIAN_LIMIT = 4  # dimensions; the variance of Brownian SCALE grows like 1.155^d
_FEW_ROWS = 24
_PILOT_DRAWS = 512
_MOST_EVENTS = 2e4  # events per unit time


class Place(NamedTuple):
    """The sampler's preconditioner, and how the Laplace approximation lies in it."""

    preconditioner: Preconditioner
    unit: float  # the least variance, which sets the event rate
    slowest: float  # the greatest, which sets the time to mix
    offset: float  # the distance to the mode


class Proof(NamedTuple):
    """Certified bounds on a ladder of balls. A part that has no rule is None."""

    radii: np.ndarray
    prior: Sizes | None
    rows: RowBounds | None
    total: Sizes | None
    switches: np.ndarray
    obstacle: str


class Setup(NamedTuple):
    """A variant of SCALE, ready to compile. `options` says what `request` resolved to."""

    scheme: Scheme
    estimator: Laplacian
    rates: Rates
    request: Options
    options: Options
    place: Place
    certified: bool
    can_layer: bool
    notes: tuple[str, ...]
    proved_radius: float  # within which the density is proved smooth
    checked_radius: float  # within which it is proved so, or was searched


def _place(posterior: Posterior, laplace: Laplace, centre: Any, whiten: bool) -> Place:
    fitted = laplace.preconditioner
    scale = fitted.scale if whiten else np.eye(posterior.layout.size)
    preconditioner = Preconditioner(fitted.centre if centre is None else centre, scale)
    preconditioner = preconditioner.rounded(posterior.layout.dtype)
    spread = [1.0] if whiten else np.linalg.svd(fitted.matrix(), compute_uv=False)
    offset = float(np.linalg.norm(preconditioner.to_whitened(fitted.centre)))
    return Place(preconditioner, float(spread[-1]) ** 2, float(spread[0]) ** 2, offset)


def _prove(
    posterior: Posterior, place: Place, radii: np.ndarray, order: int, weighted: bool
) -> Proof:
    prior, rows, switches, obstacle = None, None, np.zeros(len(radii), bool), ""
    try:
        prior, switches = bound_prior(posterior, place.preconditioner, radii)
    except Uncertifiable as error:
        obstacle = f"`{error.operation}` has no rule"
    if posterior.rows is not None:
        try:
            rows = bound_rows(
                posterior, place.preconditioner, radii, order, weighted=weighted, thorough=False
            )
            switches = switches | rows.switches
        except Uncertifiable as error:
            obstacle = f"`{error.operation}` has no rule"
    total = None if obstacle else prior
    if total is not None and rows is not None:
        total = Sizes(*map(np.add, total, rows.total))
    return Proof(radii, prior, rows, total, switches, obstacle)


def _checked_rung(laplace: Laplace) -> int:
    return _BULK + 1 if laplace.gaussian else -1


def _smooth_radii(laplace: Laplace, proof: Proof) -> tuple[float, float]:
    """How far smoothness is proved, and how far `_smoothness` has proved it or searched."""
    proved = 0.0
    if proof.total is not None:
        proved = float(proof.radii[(proof.total.kink == 0) & ~proof.switches].max(initial=0))
    return proved, max(proved, float(proof.radii[_checked_rung(laplace)]))


def smooth_within(posterior: Posterior, place: Place, radius: float) -> bool:
    """Whether the density is proved smooth on a ball that lies between the rungs of set-up."""
    # As many radii as the ladder has, so that its compiled bounds serve again.
    proof = _prove(posterior, place, np.full(len(_LADDER), radius), 2, False)
    return proof.total is not None and proof.total.kink[0] == 0 and not proof.switches[0]


def _smoothness(posterior: Posterior, laplace: Laplace, proof: Proof) -> tuple[bool, str]:
    """Whether the bulk is proved smooth, and a note. A kink or a jump that is found is refused."""
    rung = _checked_rung(laplace)
    parts = {"prior": proof.prior}
    if posterior.rows is not None:
        parts["rows"] = proof.rows and proof.rows.total
    doubtful = [
        name
        for name, sizes in parts.items()
        if sizes is None or sizes.kink[rung] > 0 or proof.switches[rung]
    ]
    if doubtful:
        refuse_roughness(
            posterior, laplace.preconditioner, 3.0 if laplace.gaussian else 30.0, doubtful
        )
    kink = np.inf if proof.total is None else proof.total.kink[_BULK]
    if kink == 0 and not proof.switches[_BULK]:
        radius = _smooth_radii(laplace, proof)[0]
        return True, f"The density is proved smooth within {radius:.3g} of the centre."
    if proof.switches[_BULK] or kink < np.inf:
        warn(
            "The density has a `where`, `abs`, `max` or the like that may switch where there is "
            "mass. A search found no kink or jump there, but one that it missed would bias "
            "`scale`. Write the density with smooth functions to have it certified."
        )
    reason = proof.obstacle or "the bounds do not exclude a kink"
    return False, f"A search found no kink or jump, but none is ruled out: {reason}."


def _rises_enough(proof: Proof, gradient: np.ndarray, hessian: np.ndarray) -> bool:
    """Whether 2U - ‖z‖²/2 provably rises by 30 + d from the centre to the edge of some ball."""
    if proof.total is None or not np.isfinite(hessian).all():
        return False
    radius = proof.radii[:, None] * np.linspace(0.02, 1, 50)
    third = np.where(proof.switches, np.inf, proof.total.third)[:, None]
    rise = (np.linalg.eigvalsh(hessian)[0] - 0.5) * radius**2 - third * radius**3 / 3
    return bool(np.any(rise - 2 * np.linalg.norm(gradient) * radius >= _RISE + len(gradient)))


def _variant(options: Options, light_tails: bool, size: int, order: int) -> tuple[str, str]:
    """The operator and the proposal. Left to itself, it picks a pair that converges to π."""
    operator, proposal = options.operator, options.proposal
    if operator == "auto":
        free = options.weights != "positive" and options.rate is None
        wide = proposal == "auto" and size > _BROWNIAN_LIMIT
        langevin = free and not light_tails and (wide or proposal == "ou")
        operator = "langevin" if langevin or proposal == "guided" else "killed"
    if proposal == "auto" and operator == "langevin":
        proposal = "guided" if order == 2 else "ou"
    elif proposal == "auto":
        proposal = "ou" if light_tails else "brownian"
    return operator, proposal


@jax.jit
def _pilot(estimator: Laplacian, points: jax.Array, pull: Any, number: Any) -> Any:
    """How far the rows move the killing rate, the Laplacian and the gradient at each point."""
    draw = estimator.draw(jax.random.fold_in(jax.random.key(0), number), points)
    _, gradient, laplacian, _ = draw.sure
    first, second = draw.gradients
    rate = killing_rate(points, first, second, draw.laplacian, pull)
    rate -= killing_rate(points, gradient, gradient, laplacian, pull)
    shift = jnp.linalg.norm((first + second) / 2 - gradient, axis=-1)
    return jnp.abs(jnp.stack([rate, draw.laplacian - laplacian, shift]))


def _noise(estimator: Laplacian, scheme: Scheme, place: Place, radii: np.ndarray) -> np.ndarray:
    """The steady and singular rates that outweigh nearly all the rows' noise, at each radius."""
    dtype, size = estimator.preconditioner.centre.dtype, len(estimator.preconditioner.centre)
    generator, sizes = np.random.default_rng(0), []
    for number, radius in enumerate(radii):
        points = generator.standard_normal((_PILOT_DRAWS, size))
        # A step ends a little farther out than it began.
        points *= (radius + math.sqrt(place.unit) / 2) / np.linalg.norm(points, axis=1)[:, None]
        sizes.append(_pilot(estimator, points.astype(dtype), dtype.type(scheme.pull), number))
    seen = np.sort(np.nan_to_num(np.asarray(sizes, np.float64), nan=np.inf), axis=-1)[..., -2]
    rate, laplacian, shift = np.maximum.accumulate(np.minimum(seen, 1e30), axis=0).T
    return np.stack([1.5 * rate, 0 * rate] if scheme.killed else [laplacian, 1.5 * shift])


def _certified_noise(order: int, envelope: Envelope, place: Place, radii: Any, size: int) -> Any:
    """Roughly the rate that layers need for the rows' noise, at each radius."""
    reach = jnp.asarray(1.1 * radii, envelope.radii.dtype)
    shift, bend = np.asarray(
        jax.jit(noise_limits, static_argnums=(0, 3))(order, envelope, reach, size)
    )
    with np.errstate(over="ignore"):
        return (shift * (shift + radii / place.unit) + bend) / 2


def _reach(
    asked: str, radii: np.ndarray, cost: np.ndarray, limit: float, bulk: float, count: int
) -> float:
    """The radius beyond which to read every row, given the event rate that subsampling costs."""
    if asked not in ("auto", "hybrid"):
        # An estimator that was asked for by name serves the bulk, even where it is the more
        # expensive.
        limit = max(limit, 2 * cost[np.searchsorted(radii, bulk)])
    reach = radii[cost <= min(limit, _MOST_EVENTS)].max(initial=0)
    if asked == "auto":
        # Few rows are read faster in every lane at once than in the far lanes one by one.
        return reach if reach >= bulk * (1.4 if count < 1000 else 1) else 0
    if reach < bulk / 2 and asked != "hybrid":
        warn(
            f"estimator={asked!r} would need over {_MOST_EVENTS:,.0f} events in a unit of time on "
            'this model, so every row is read instead. Use estimator="auto".'
        )
    return reach if reach >= bulk / 2 else 0


def _given_rate(rate: Any, posterior: Posterior) -> Any:
    layout = posterior.layout
    if not callable(rate):
        return None if rate is None else layout.dtype.type(rate)

    def of_free(free: jax.Array) -> jax.Array:
        value = jnp.asarray(rate(layout.constrained(free)), free.dtype)
        if value.size != 1:
            raise ValueError(f"`rate` must return one number; it returned shape {value.shape}.")
        return value.reshape(())

    return hoist(of_free, jax.ShapeDtypeStruct((layout.size,), layout.dtype))


def _estimator(
    posterior: Posterior, preconditioner: Preconditioner, proof: Proof, options: Options, rows: Any
) -> Laplacian:
    """The estimator named in `options`, given the rows' gradient and Hessian at the centre."""
    order = None if options.estimator == "full" else Subsample(options.estimator).order
    table = UNIFORM if order is None or proof.rows is None else proof.rows.table or UNIFORM
    gradient, hessian = rows
    if order and not (np.isfinite(gradient).all() and np.isfinite(hessian).all()):
        raise ValueError("The likelihood's derivatives are not finite at `centre`. Move it.")
    kept = [np.zeros(()), gradient, np.trace(hessian), hessian]
    kept = [
        part if least <= (order or 0) else np.zeros_like(part)
        for least, part in zip((0, 1, 1, 2), kept, strict=True)
    ]
    centre = Terms(*(jnp.asarray(np.asarray(part, preconditioner.centre.dtype)) for part in kept))
    data = None if posterior.rows is None else posterior.rows.stacked
    potential, preconditioner, table = jax.device_put((posterior.potential, preconditioner, table))
    count = posterior.row_count
    return Laplacian(
        potential, preconditioner, data, table, centre, None, order, count, options.batch
    )


def set_up(posterior: Posterior, laplace: Laplace, centre: Any, options: Options) -> Setup:
    """Check that SCALE suits a target, and resolve the options. It depends on no key."""
    size, count, dtype = posterior.layout.size, posterior.row_count, posterior.layout.dtype
    request, asked, positive = options, options.estimator, options.weights == "positive"
    if count == 0 and asked not in ("auto", "full"):
        raise ValueError(
            f"estimator={asked!r} draws rows, so it needs a pdjax.Model; a plain log-density has "
            'only "full".'
        )
    name = asked if asked != "auto" else "cv2" if count > _FEW_ROWS else "full"
    order = 2 if name == "full" else Subsample(name).order
    place = _place(posterior, laplace, centre, options.whiten)
    balls = place.offset + _LADDER * (math.sqrt(size) + 5) * math.sqrt(place.slowest)
    proof = _prove(posterior, place, balls, order, name != "full" and not options.uniform_rows)
    if proof.obstacle:
        check_derivatives(posterior, laplace.preconditioner, 2)
    smooth, note = _smoothness(posterior, laplace, proof)
    can_layer = smooth and proof.total is not None
    if positive and not can_layer:
        raise ValueError(
            f'weights="positive" needs certified bounds on three derivatives. {note} Use '
            'weights="signed", which needs none.'
        )

    whole, prior = (
        expansion(posterior, place.preconditioner),
        part_expansion(posterior, place.preconditioner, None),
    )
    light_tails = _rises_enough(proof, *whole)
    operator, proposal = _variant(options, light_tails, size, order)
    options = dataclasses.replace(options, operator=operator, proposal=proposal, estimator=name)
    scheme = Scheme(operator, proposal, positive, options.degrees_of_freedom)
    notes, risky = [note], scheme.killed and proposal == "ou"
    if risky and light_tails:
        notes.append(
            "The tails are proved light enough for the OU proposal on a ball around the centre. "
            "That proof is local, and cannot see a distant mode."
        )
    elif risky:
        notes.append("The OU proposal is not proved valid here, so the result is approximate.")
        warn(
            "The killed operator with the OU proposal settles on the wrong law if the tails are "
            "heavier than N(0, 2I) in whitened coordinates, and that could not be ruled out. "
            'Use proposal="auto", or operator="langevin".'
        )

    with np.errstate(invalid="ignore"):
        of_rows = whole[0] - prior[0], whole[1] - prior[1]
    estimator = _estimator(posterior, place.preconditioner, proof, options, of_rows)
    envelope = None
    if positive:
        nothing = Sizes(*np.zeros((len(Sizes._fields), len(proof.radii))))
        ratio = proof.rows.ratio if proof.rows else nothing
        limits = np.stack([ratio.first, ratio.bend, ratio.third], axis=1)
        limits[proof.switches | (ratio.kink > 0)] = np.inf
        grain = 2 * place.preconditioner.resolution(dtype) * math.sqrt(size * max(place.slowest, 1))
        with np.errstate(over="ignore"):
            envelope = Envelope(proof.radii.astype(dtype), limits.astype(dtype), dtype.type(grain))

    bulk = place.offset + (math.sqrt(size) + 1.5) * math.sqrt(place.slowest)
    radii = np.append(0, bulk * np.geomspace(0.2, 40, 24))
    noise, reach = np.zeros((2, len(radii))), None
    if name != "full" and (positive or options.rate is None):
        if envelope is not None:
            cost, limit = _certified_noise(order, envelope, place, radii, size), 10.0 * count
        else:
            noise = _noise(estimator, scheme, place, radii)
            # Noise that is cheap to outweigh still spreads the weights, so its rate is capped.
            cost, limit = noise[0] + 2 * noise[1] ** 2, np.clip(count / 2, 50, 300) + count / 30
        reach = _reach(asked, radii, cost * place.unit, limit, bulk, count)
        if reach == 0:
            options, reach = dataclasses.replace(options, estimator="full"), None
            estimator = _estimator(posterior, place.preconditioner, proof, options, of_rows)
        elif not positive and laplace.gaussian and light_tails and reach > 3 * bulk:
            reach = None  # no particle goes there, so the branch need not be compiled
        if reach is not None:
            estimator = dataclasses.replace(estimator, reach=jnp.asarray(reach, dtype))
            notes.append(f"Every row is read beyond {reach:.3g} from the centre.")

    floor = (1.0 if light_tails and scheme.pull else 4.0) / place.unit
    numbers = [np.asarray(part, dtype) for part in (floor, place.unit, radii, *noise)]
    rates = Rates._make([*numbers, _given_rate(options.rate, posterior), envelope])
    certified = smooth and (light_tails or not risky)
    can_layer &= scheme.killed and proposal != "student"
    rates = jax.device_put(rates)
    found = certified, can_layer, (*notes,), *_smooth_radii(laplace, proof)
    return Setup(scheme, estimator, rates, request, options, place, *found)
