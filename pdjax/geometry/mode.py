"""The mode, and the Laplace approximation around it."""

import contextlib
import operator
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from pdjax.core.checks import fits_in_memory, known_options
from pdjax.core.errors import SamplingError, warn
from pdjax.core.status import fitted
from pdjax.geometry import walled
from pdjax.geometry.derivatives import check_derivatives
from pdjax.geometry.descent import Point, approach, pilot_of, polish
from pdjax.geometry.expansion import chunk_expansion, has_hessian
from pdjax.geometry.precision import check_precision
from pdjax.geometry.preconditioner import Geometry, Preconditioner
from pdjax.geometry.probes import false_edge, improper, probe, proved_gaussian, support_edge
from pdjax.geometry.tall import tall_mode
from pdjax.geometry.variational import fit_score, log_volume, mean_field, typical_value
from pdjax.targets.blame import blame
from pdjax.targets.posterior import Posterior, part_value_and_gradient, prepare
from pdjax.targets.walls import Region

DENSE_LIMIT = 2000
"""The most parameters for which samplers form a Hessian."""

_COARSEST = 0.1  # rounding of the position, in standard deviations

Made = TypeVar("Made")


class Mode(NamedTuple):
    """What `find_mode` returns."""

    position: Any
    covariance: jax.Array
    converged: bool


def starting_point(posterior: Posterior) -> Point:
    """The user's start, checked. It is nudged off walls, or if only its gradient is undefined."""
    layout = posterior.layout
    start = layout.start if layout.walls is None else walled.start_inside(posterior, layout.walls)
    point = Point(start, *posterior.value_and_gradient(start))
    if not np.isfinite(point.value):
        found = blame(posterior, start, order=0)
        part = "log-density" if found.row is None else f"log-likelihood of row {found.row}"
        advice = (
            "Start inside the support, [declare limited ranges with `constraints`, ]and write "
            "the density in a form that does not overflow."
        )
        raise ValueError(
            f"The {part} is not finite at `init` ({found.place}). "
            + fitted(advice, constrained=found.constrained)
            + "".join(f" {note}" for note in (posterior.source.notes if posterior.source else ()))
        )
    if not point.finite:
        noise = np.random.default_rng(0).uniform(0.5, 1, layout.size)
        position = start + 1e-3 * noise * (1 + np.abs(start))
        point = Point(position, *posterior.value_and_gradient(position))
    if not point.finite:
        found = blame(posterior, point.position)
        part = "" if found.row is None else f" of row {found.row}"
        raise SamplingError(
            f"The gradient{part} is NaN or infinite at `init` ({found.place}). Look for an "
            "overflow, a rate or a scale of exactly 0, or a root or log in the untaken branch of "
            "a `where`."
        )
    return point


def check_resolution(posterior: Posterior, preconditioner: Preconditioner) -> None:
    """Refuse a posterior that the working precision cannot resolve."""
    layout = posterior.layout
    if preconditioner.resolution(layout.dtype) < _COARSEST:
        return
    spread = preconditioner.deviations()
    if not preconditioner._replace(centre=0 * spread).resolution(layout.dtype) < _COARSEST:
        longest = np.linalg.svd(preconditioner.matrix() / spread[:, None])[0][:, 0]
        raise improper(posterior, longest * spread)
    raise SamplingError(
        f"The posterior is too narrow for {layout.dtype} to resolve near "
        f"{layout.describe(preconditioner.centre, np.abs(preconditioner.centre) / spread)}. "
        + fitted("Centre the parameters and the data<, or use float64>.", layout.dtype)
    )


def _edge_message(posterior: Posterior, edge: np.ndarray, bulk: Preconditioner) -> str:
    found = blame(posterior, edge, bulk, order=0)
    advice = (
        "[Declare the range with `constraints`. ]If the cause is an overflow, write the density "
        "in a stable form; if a limit that depends on the data, build it into the parameter."
    )
    return (
        f"The log-density stops being finite near {found}, where it still has mass, and "
        f"gradients cannot see such an edge. {fitted(advice, constrained=found.constrained)}"
    )


@contextlib.contextmanager
def _blaming_casts(posterior: Posterior) -> Iterator[None]:
    """Data that a cast has flattened can make a search fail, and are then the cause to name."""
    try:
        yield
    except SamplingError:
        _check_casts(posterior)
        raise


def _check_casts(posterior: Posterior) -> None:
    start = posterior.layout.start
    check_precision(posterior, Preconditioner(start, np.ones(len(start))), failed=True)


def _diagonal_preconditioner(posterior: Posterior, centre: np.ndarray) -> Preconditioner:
    """Scales from how the gradient changes over random steps, with no Hessian."""
    rng, scale = np.random.default_rng(0), np.full(len(centre), 0.1)
    at_centre = posterior.value_and_gradient(centre)[1]
    for _ in range(6):
        steps = scale * rng.choice([-0.5, 0.5], (8, len(centre)))
        changes = [posterior.value_and_gradient(centre + step)[1] - at_centre for step in steps]
        with np.errstate(all="ignore"):
            stiffness = 2 * scale * np.sqrt(np.mean(np.square(changes), axis=0))
            scale = scale * np.clip(np.nan_to_num(stiffness**-0.5), 0.01, 100)
    if np.max(scale) > 1e10:
        raise improper(posterior, scale)
    return Preconditioner(centre, scale)


def laplace(posterior: Posterior, walls: bool = False) -> Geometry:
    """The geometry of the Laplace approximation, unless the mode misleads.

    Raises `SamplingError` for a flat direction, a posterior too narrow for the precision, or an
    edge of the support unless the sampler can meet `walls`. Warns or raises if rounding to
    float32 moves the posterior.
    """
    with _blaming_casts(posterior):
        if (region := posterior.layout.walls) is None:
            geometry, curved = _laplace(posterior, walls)
        else:
            geometry = _within_walls(posterior, region)
            curved = geometry.bulk
    check_precision(posterior, curved)
    return geometry


def on_geometry(
    posterior: Posterior,
    make: Callable[[Geometry], tuple[Made, Any]],
    *,
    walls: bool = False,
    once: Callable[..., Any] = operator.call,
    meanwhile: Callable[[], None] = lambda: None,
) -> Made:
    """What `make` builds on `laplace`'s geometry, with fewer passes if the data are tall.

    Those are taken to be Gaussian until `make` is done, since its proofs most often say all that
    the probes would. It also gives the arguments of `proved_gaussian`, in the sampler's
    coordinates, or None. `once` runs each costly step. `meanwhile` is called while the programs
    that find the mode compile.
    """
    plain = posterior.layout.walls is None and posterior.layout.size <= DENSE_LIMIT
    if plain:
        once(foresee_mode, posterior)
        once(meanwhile)
    near = once(tall_mode, posterior) if plain else None
    made = near and once(_if_gaussian, posterior, near, make)
    return (made or once(make, once(laplace, posterior, walls)))[0]


def foresee_mode(posterior: Posterior) -> None:
    """Have the gradient and the Hessian compiled."""
    layout, pilot = posterior.layout, pilot_of(posterior)[0]
    plain = Preconditioner(layout.start, np.eye(layout.size)).rounded(layout.dtype)
    pilot.ahead(part_value_and_gradient, plain.centre, rows=pilot.long_chunks)
    posterior.ahead(chunk_expansion.over(posterior.chunks), plain)


def _if_gaussian(posterior: Posterior, near: Preconditioner, make: Callable[..., Any]) -> Any:
    bulk = near.rounded(posterior.layout.dtype)
    made, refusal = (None, None), None
    try:
        made = make(Geometry(bulk, bulk, True))
    except (SamplingError, ValueError) as error:
        refusal = error  # The probes may find a cause that lies behind it.
    with _blaming_casts(posterior):
        if not (made[1] and proved_gaussian(*made[1]) or probe(posterior, near).gaussian):
            return None
        check_resolution(posterior, near)
    check_precision(posterior, near)
    if refusal is not None:
        raise refusal
    return made


def _within_walls(posterior: Posterior, region: Region, optimizer: Any = None) -> Geometry:
    """The geometry of the Laplace approximation, with a barrier at each wall."""
    if posterior.layout.size > DENSE_LIMIT:
        raise ValueError(
            f"A target with walls may have at most {DENSE_LIMIT:,} parameters; this one has "
            f"{posterior.layout.size:,}. Use `positive`, `interval` or `ordered` in their place."
        )
    barred = walled.with_barrier(posterior, region)
    start = starting_point(barred)
    near = approach(barred, start, optimizer).position
    near = walled.least_point(posterior, region, near, walled.barrier_weight(region))
    found = probe(barred, polish(barred, Point(near, *barred.value_and_gradient(near)))[0])
    bulk, dtype = found.preconditioner, posterior.layout.dtype
    if not (found.lowest and bulk.resolution(dtype) < _COARSEST):
        # The search has gone down a funnel. A Gaussian crosses any barrier, so this fit has none.
        fit = mean_field(posterior, start.position)
        inside = fit.to_free(region.about(fit.centre, fit.matrix()).inner_point(0.5))
        bulk, found = Preconditioner(inside, fit.matrix()), found._replace(slow_decay=False)
    check_resolution(posterior, bulk)
    bulk = bulk.rounded(dtype)
    return Geometry(bulk, bulk, found.gaussian and found.lowest, found.slow_decay)


def _better_fit(
    posterior: Posterior, start: np.ndarray, laplace: Preconditioner, at_mode: bool
) -> Preconditioner | None:
    """A variational fit, if the mode misleads: a funnel's is deep in its neck, or nowhere."""
    size, typical = len(start), typical_value(posterior, laplace)
    score = log_volume(laplace) - typical + 2
    rise = typical - float(posterior.values(laplace.centre[None])[0])
    plain = Preconditioner(start, np.ones(size))
    if at_mode and rise < 2 * size + 10 and not fit_score(posterior, plain) > score:
        return None
    fit = mean_field(posterior, start)
    # Independence costs the fit about a nat for each parameter, which warm-up soon wins back.
    return fit if fit_score(posterior, fit) > score - size * (not at_mode) else None


def _laplace(posterior: Posterior, walls: bool) -> tuple[Geometry, Preconditioner]:
    """Also the best guess of the bulk from derivatives, which coarse values cannot mislead."""
    start = starting_point(posterior)
    point = approach(posterior, start, None)
    dtype = posterior.layout.dtype
    if posterior.layout.size > DENSE_LIMIT:
        bulk = _diagonal_preconditioner(posterior, point.position)
        bulk = (_better_fit(posterior, start.position, bulk, False) or bulk).rounded(dtype)
        return Geometry(bulk, bulk, False), bulk
    preconditioner, smooth = polish(posterior, point)
    found = probe(posterior, preconditioner)
    laplace, lowest = found.preconditioner, found.lowest
    if not found.gaussian and (fit := _better_fit(posterior, start.position, laplace, lowest)):
        fit, smooth = fit._replace(scale=fit.matrix()), False
        edge = support_edge(posterior, fit.centre, 3 * np.concatenate([fit.scale, -fit.scale]))
        found = found._replace(preconditioner=fit, edge=edge, slow_decay=False)
    if (edge := found.edge) is not None and walls:
        edge = false_edge(posterior, found.preconditioner, found.preconditioner.centre, edge)
    if edge is not None:
        raise SamplingError(_edge_message(posterior, edge, found.preconditioner))
    check_resolution(posterior, found.preconditioner)
    bulk = found.preconditioner.rounded(dtype)
    geometry = Geometry(bulk, bulk, found.gaussian, found.slow_decay, walled=found.edge is not None)
    return geometry, preconditioner if smooth else bulk


@known_options
def find_mode(
    target: Any, init: Any = None, *, optimizer: Any = None, constraints: Any = None
) -> Mode:
    """Find the mode of a target's unconstrained density, Jacobian included.

    An optax optimiser comes near, on a subsample if the data are tall. Newton steps on every
    row finish, until a step is under 10⁻⁴ posterior standard deviations or is lost in rounding.

    Args:
        target: a `Model`, or a function from a position to its log-density.
        init: the start, any pytree of arrays, in constrained values.
        optimizer: any optax optimiser. The default is L-BFGS.
        constraints: a pytree prefix or partial dict of constraints.

    Returns:
        `position`, shaped like `init`; `covariance`, the inverse Hessian on the unconstrained
        scale in `ravel_pytree` order, shape (d, d); and `converged`. At a mode with no
        curvature to go by, such as a kink, the covariance comes from the density's width.
        Where autodiff gives no Hessian, as through an ODE solver, it comes from differences.
        Under `walls` the mode is within them, and the covariance allows for them roughly. A
        `spike` plays no part.

    Example:
        >>> import jax, jax.numpy as jnp, pdjax
        >>> mode = pdjax.find_mode(lambda x: 4 * x - jnp.exp(x), 0.0)
        >>> print(f"{jnp.exp(mode.position):.2f}, {mode.covariance[0, 0]:.2f}")
        4.00, 0.25
    """
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(
            f"`optimizer` must be an optax optimiser, such as optax.adam(0.1); got {optimizer!r}."
        )
    posterior = prepare(target, init, constraints)
    layout = posterior.layout
    fits_in_memory(
        f"The dense Hessian of {layout.size:,} parameters, with its factors,",
        64 * layout.size**2,
        "`sample` needs no Hessian at this size.",
    )
    with _blaming_casts(posterior):
        preconditioner, bulk, converged = _search(posterior, optimizer)
    if converged:
        check_precision(posterior, bulk)
    else:
        _check_casts(posterior)
        warn(
            f"No mode was found: the search ended at {blame(posterior, preconditioner.centre)}. A "
            "hierarchical model may have none. Try another `init` or `optimizer`."
        )
    covariance = jnp.asarray(bulk.matrix() @ bulk.matrix().T, layout.dtype)
    return Mode(layout.position(preconditioner.centre), covariance, converged)


def _search(posterior: Posterior, optimizer: Any) -> tuple[Preconditioner, Preconditioner, bool]:
    """Where Newton's steps end, the best guess of the bulk, and whether that is a mode."""
    layout = posterior.layout
    if layout.walls is not None:
        bulk = _within_walls(posterior, layout.walls, optimizer).bulk
        mode = walled.least_point(posterior, layout.walls, bulk.to_free(0 * bulk.centre), 1e-8)
        # A search that goes down a funnel's neck ends in no bulk, and far above the mass.
        rise = np.diff(posterior.values(np.stack([mode, bulk.centre])))[0]
        return bulk._replace(centre=mode), bulk, bool(rise < 2 * layout.size + 10)
    preconditioner, smooth = polish(
        posterior, approach(posterior, starting_point(posterior), optimizer)
    )
    found = probe(posterior, preconditioner)
    check_derivatives(posterior, found.preconditioner, 2 if has_hessian(posterior) else 1)
    if found.edge is not None:
        message = _edge_message(posterior, found.edge, found.preconditioner)
        if not smooth:
            raise SamplingError(message)
        warn(message)
    converged = found.lowest and (
        smooth or found.preconditioner.resolution(layout.dtype) < _COARSEST
    )
    if converged and smooth:
        check_resolution(posterior, preconditioner)
    elif found.lowest and not converged:
        check_resolution(posterior, found.preconditioner)
    return preconditioner, preconditioner if smooth else found.preconditioner, bool(converged)
