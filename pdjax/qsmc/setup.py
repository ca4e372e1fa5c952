"""Setting SCALE up: its estimator and rates, and what each "auto" becomes."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pdjax.core import randomness
from pdjax.core.errors import warn
from pdjax.geometry.derivatives import check_derivatives
from pdjax.geometry.expansion import Expansion
from pdjax.geometry.preconditioner import Geometry
from pdjax.qsmc.move import Rates, Scheme
from pdjax.qsmc.options import Options
from pdjax.qsmc.proof import Proof, prove, rises_enough, search_bulk, smooth_radii, smoothness
from pdjax.qsmc.smoothness import Roughness
from pdjax.subsampling import build
from pdjax.subsampling.estimators import TAYLOR
from pdjax.subsampling.gradient import Gradient
from pdjax.subsampling.laplacian import Laplacian, is_centred, killing_rate
from pdjax.subsampling.laplacian_bounds import RowLimits, noise_limits
from pdjax.subsampling.options import Subsample
from pdjax.subsampling.row_bounds import Sizes
from pdjax.subsampling.row_table import RowTable
from pdjax.targets.posterior import Posterior
from pdjax.targets.stacks import stack
from pdjax.tracing.compiling import quick_jit
from pdjax.tracing.hoist import hoist

# These only tune the speed.
_BROWNIAN_LIMIT = 4  # dimensions; the variance of Brownian SCALE grows like 1.155^d
_FEW_ROWS = 24
_PILOT_DRAWS = 512
_RADII = 24
_MOST_EVENTS = 2e4  # events per unit time


class Variant(NamedTuple):
    """A variant of SCALE, ready to compile. `options` says what `request` resolved to."""

    scheme: Scheme
    estimator: Laplacian
    rates: Rates
    request: Options
    options: Options
    certified: bool
    can_layer: bool
    notes: tuple[str, ...]
    proved_radius: float  # within which the density is proved smooth
    checked_radius: float  # within which it is proved so, or was searched
    narrow: Roughness | None  # a mild one, which a pilot run must try, or else a warning name


def _operator_and_proposal(
    options: Options, light_tails: bool, size: int, order: int
) -> tuple[str, str]:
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


@functools.partial(quick_jit, calls=_RADII)
def _pilot(estimator: Laplacian, points: jax.Array, pull: Any, words: jax.Array) -> Any:
    """How far the rows move the killing rate, the Laplacian and the gradient at each point."""
    draw = estimator.draw(randomness.wrapped(words), points)
    _, gradient, laplacian, _ = draw.sure
    first, second = draw.gradients
    rate = killing_rate(points, first, second, draw.laplacian, pull)
    rate -= killing_rate(points, gradient, gradient, laplacian, pull)
    shift = jnp.linalg.norm((first + second) / 2 - gradient, axis=-1)
    return jnp.abs(jnp.stack([rate, draw.laplacian - laplacian, shift]))


def _noise(estimator: Laplacian, scheme: Scheme, unit: float, radii: np.ndarray) -> np.ndarray:
    """The steady and singular rates that outweigh nearly all the rows' noise, at each radius."""
    dtype, size = estimator.preconditioner.centre.dtype, len(estimator.preconditioner.centre)
    generator, sizes = np.random.default_rng(0), []
    for radius in radii:
        points = generator.standard_normal((_PILOT_DRAWS, size))
        # A step ends a little farther out than it began.
        points *= (radius + math.sqrt(unit) / 2) / np.linalg.norm(points, axis=1)[:, None]
        words = generator.integers(2**32, size=(2 * estimator.batch * _PILOT_DRAWS, 2), dtype="u4")
        sizes.append(_pilot(estimator, points.astype(dtype), dtype.type(scheme.pull), words))
    seen = np.sort(np.nan_to_num(np.asarray(sizes, np.float64), nan=np.inf), axis=-1)[..., -2]
    rate, laplacian, shift = np.maximum.accumulate(np.minimum(seen, 1e30), axis=0).T
    return np.stack([1.5 * rate, 0 * rate] if scheme.killed else [laplacian, 1.5 * shift])


def _certified_noise(order: int, limits: RowLimits, unit: float, radii: Any, size: int) -> Any:
    """Roughly the rate that layers need for the rows' noise, at each radius."""
    reach = jnp.asarray(1.1 * radii, limits.radii.dtype)
    shift, bend = np.asarray(
        quick_jit(noise_limits, static_argnums=(0, 3))(order, limits, reach, size)
    )
    with np.errstate(over="ignore"):
        return (shift * (shift + radii / unit) + bend) / 2


def _spelt(estimator: str) -> str:
    return "Your `Estimator`" if estimator == "user" else f"estimator={estimator!r}"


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
            f"{_spelt(asked)} would need over {_MOST_EVENTS:,.0f} events in a unit of time on "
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


def _subsampled(
    posterior: Posterior, geometry: Geometry, proof: Proof, options: Options, whole: Expansion
) -> Laplacian:
    """The estimator that draws rows, given the whole potential's gradient and Hessian."""
    rows, preconditioner = posterior.rows, geometry.preconditioner
    assert rows is not None
    drawn = build.drawn_expansion(posterior, preconditioner, proof.heavy, whole)
    estimator = options.own or TAYLOR[Subsample(options.estimator).order]
    if is_centred(estimator) and not all(np.isfinite(part).all() for part in drawn):
        raise ValueError("The likelihood's derivatives are not finite at `centre`. Move it.")
    if options.own is None:
        gradient = build.taylor(posterior, preconditioner, estimator.order, proof.heavy, drawn)
    else:
        gradient = build.from_estimator(posterior, geometry, None, options.own).gradient
    trace = posterior.layout.dtype.type(np.trace(drawn[1]) if is_centred(estimator) else 0)
    table = (proof.drawn and proof.drawn.table) or RowTable.uniform(rows.count)
    return jax.device_put(
        Laplacian(gradient, table.count, trace, stack(rows), table, None, options.batch)
    )


def _row_limits(proof: Proof, geometry: Geometry, dtype: Any) -> RowLimits:
    nothing = Sizes(*np.zeros((len(Sizes._fields), len(proof.radii))))
    ratio = proof.drawn.ratio if proof.drawn else nothing
    limits = np.stack([ratio.first, ratio.bend, ratio.third], axis=1)
    limits[proof.switches | (ratio.kink > 0)] = np.inf
    spread = len(geometry.bulk.centre) * max(geometry.variances()[1], 1)
    grain = 2 * geometry.preconditioner.resolution(dtype) * math.sqrt(spread)
    with np.errstate(over="ignore"):
        return RowLimits(proof.radii.astype(dtype), limits.astype(dtype), dtype.type(grain))


def _named(options: Options, count: int) -> tuple[str, Subsample]:
    """The estimator's name, and the subsampled one whose bounds are proved for it."""
    asked = options.estimator
    if count == 0 and asked not in ("auto", "full"):
        raise ValueError(
            f"{_spelt(asked)} draws rows, so it needs a pdjax.Model; a plain log-density has "
            'only "full".'
        )
    name = asked if asked != "auto" else "cv2" if count > _FEW_ROWS else "full"
    return name, Subsample("cv2" if name in ("full", "user") else name, batch=options.batch)


def read_rows(
    posterior: Posterior, geometry: Geometry, options: Options
) -> tuple[Proof, Expansion]:
    """The proof, and the potential's gradient and Hessian. Together they take one pass."""
    name, named = _named(options, posterior.row_count)
    proof = prove(posterior, geometry, named, name != "full" and not options.uniform_rows)
    return proof, build.whole_expansion(posterior, geometry.preconditioner, proof.drawn)


def set_up(
    posterior: Posterior,
    geometry: Geometry,
    options: Options,
    known: tuple[Proof, Expansion] | None = None,
) -> Variant:
    """Check that SCALE suits a target, and resolve the options. It depends on no key.

    `known` is what `read_rows` gave, if it has been called.
    """
    size, count, dtype = posterior.layout.size, posterior.row_count, posterior.layout.dtype
    request, asked, positive = options, options.estimator, options.weights == "positive"
    name, named = _named(options, count)
    order, (unit, slowest) = (options.own or named).order, geometry.variances()
    proof, whole = known or read_rows(posterior, geometry, options)
    if proof.obstacle:
        check_derivatives(posterior, geometry.bulk, 2)
    narrow = search_bulk(posterior, geometry, options, proof)
    if narrow and not narrow.mild:
        raise narrow.refusal()
    smooth, note = smoothness(geometry, proof)
    can_layer = smooth and proof.total is not None and options.own is None
    if positive and not can_layer:
        raise ValueError(
            f'weights="positive" needs certified bounds on three derivatives. {note} Use '
            'weights="signed", which needs none.'
        )

    light_tails = rises_enough(proof, *whole)
    operator, proposal = _operator_and_proposal(options, light_tails, size, order)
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

    row_limits = _row_limits(proof, geometry, dtype) if positive else None
    estimator = None if name == "full" else _subsampled(posterior, geometry, proof, options, whole)
    bulk = geometry.offset + (math.sqrt(size) + 1.5) * math.sqrt(slowest)
    radii = np.append(0, bulk * np.geomspace(0.2, 40, _RADII))
    noise = np.zeros((2, len(radii)))
    if estimator is not None and (positive or options.rate is None):
        if row_limits is not None:
            cost, limit = _certified_noise(order, row_limits, unit, radii, size), 10.0 * count
        else:
            noise = _noise(estimator, scheme, unit, radii)
            # Noise that is cheap to outweigh still spreads the weights, so its rate is capped.
            cost, limit = noise[0] + 2 * noise[1] ** 2, np.clip(count / 2, 50, 300) + count / 30
        reach = _reach(asked, radii, cost * unit, limit, bulk, count)
        if reach == 0:
            options, estimator = dataclasses.replace(options, estimator="full"), None
        # Where no particle goes, the branch need not be compiled.
        elif positive or not (geometry.gaussian and reach > (3 if light_tails else 8) * bulk):
            estimator = estimator.replace(reach=jnp.asarray(reach, dtype))
            notes.append(f"Every row is read beyond {reach:.3g} from the centre.")
    if estimator is None:
        every = None if posterior.rows is None else stack(posterior.rows.snug)
        gradient = Gradient(posterior.potential, geometry.preconditioner, every)
        estimator = Laplacian(gradient, np.uint32(count))
    elif heavy := estimator.gradient.exact_count:
        notes.append(f"The {heavy:,} rows with the largest bounds are read at every event.")
    if own := options.estimator == "user":
        notes.append("Your estimator is unbiased at the two points checked. That is not a proof.")

    floor = (1.0 if light_tails and scheme.pull else 4.0) / unit
    numbers = [np.asarray(part, dtype) for part in (floor, unit, radii, *noise)]
    rates = Rates._make([*numbers, _given_rate(options.rate, posterior), row_limits])
    certified = smooth and (light_tails or not risky) and not own
    can_layer &= scheme.killed and proposal != "student"
    found = certified, can_layer, (*notes,), *smooth_radii(geometry, proof), narrow
    estimator, rates = jax.device_put((estimator, rates))
    return Variant(scheme, estimator, rates, request, options, *found)
