"""Set up a gradient estimator for a posterior, with the envelopes of its parts."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pdjax.core.errors import SamplingError
from pdjax.geometry.expansion import Expansion, expansion, part_expansion
from pdjax.geometry.preconditioner import Geometry, Preconditioner, product
from pdjax.subsampling.envelope import Envelope
from pdjax.subsampling.estimators import TAYLOR, Estimator
from pdjax.subsampling.gradient import Gradient
from pdjax.subsampling.options import Subsample
from pdjax.subsampling.row_bounds import Sizes, bound_chunk, bound_prior
from pdjax.subsampling.row_pass import RowBounds, bound_rows
from pdjax.subsampling.row_table import RowTable, weighted_table
from pdjax.targets.posterior import Posterior
from pdjax.targets.rows import Chunk

EVERYWHERE = 1e6  # a whitened radius that no run reaches


class NoFiniteBound(SamplingError):
    """Some row's bound is infinite, even on the innermost ball."""


class Built(NamedTuple):
    """An estimator, with ‖estimate − exact part‖ ≤ `noise` on its balls.

    `switches` says, for each ball, whether the continuity of some drawn row is unproved.
    `kinked` says that the control variate is taken among kinks of the rows.
    """

    gradient: Gradient
    table: RowTable | None = None
    noise: Envelope | None = None
    switches: np.ndarray | None = None
    kinked: bool = False


def exact(posterior: Posterior, preconditioner: Preconditioner) -> Built:
    """The full gradient."""
    stacked = None if posterior.rows is None else posterior.rows.snug.stacked
    return Built(Gradient(posterior.potential, preconditioner, stacked))


def chord(radii: np.ndarray, order: int, centre: np.ndarray, edge: np.ndarray) -> Envelope:
    """Each row's bound is linear in ‖z‖^order, so their maximum lies under its chord."""
    coefficients = np.zeros((len(radii), 3))
    with np.errstate(invalid="ignore"):
        coefficients[:, 0] = centre
        coefficients[:, order] += np.where(edge < np.inf, edge - centre, np.inf) / radii**order
    return Envelope(radii, coefficients)


def split_rows(
    posterior: Posterior,
    preconditioner: Preconditioner,
    radii: np.ndarray,
    options: Subsample,
    **how: Any,
) -> RowBounds:
    """The bounds of the rows to be drawn, and the heavy rows that are kept exact instead."""
    usual = {"weighted": options.weighted, "expand": options.order == 2}
    how = usual | {"split": options.kind in ("cv", "cv2")} | how
    return bound_rows(posterior, preconditioner, radii, options.order, **how)


def whole_expansion(
    posterior: Posterior, preconditioner: Preconditioner, found: RowBounds | None = None
) -> Expansion:
    """The potential's gradient and Hessian. They take a pass, unless `found` has the rows'."""
    if found is None or found.expansion is None:
        return expansion(posterior, preconditioner)
    prior = part_expansion(posterior, preconditioner, None)
    with np.errstate(invalid="ignore"):
        return found.expansion[0] + prior[0], found.expansion[1] + prior[1]


def drawn_expansion(
    posterior: Posterior, preconditioner: Preconditioner, heavy: Chunk | None, whole: Expansion
) -> Expansion:
    """The drawn rows' share of the `whole` potential's gradient and Hessian."""
    for chunk in [None] if heavy is None else [None, heavy]:
        part = part_expansion(posterior, preconditioner, chunk)
        with np.errstate(invalid="ignore"):
            whole = whole[0] - part[0], whole[1] - part[1]
    return whole


def taylor(
    posterior: Posterior,
    preconditioner: Preconditioner,
    order: int,
    heavy: Chunk | None,
    drawn: Expansion | None = None,
) -> Gradient:
    """The gradient with control variates of some order. `drawn` is `drawn_expansion`, if known."""
    terms: Any = drawn or ()
    if drawn is None and order == 1:
        # No Hessian, of which there may be none.
        others = dataclasses.replace(posterior, rows=None).value_and_gradient(
            preconditioner.centre
        )[1]
        if heavy is not None:
            kept = jax.grad(posterior.potential.of_chunk)(preconditioner.centre, heavy)
            others = others + np.asarray(kept, np.float64)
        whole = posterior.value_and_gradient(preconditioner.centre)[1]
        terms = [(whole - others) @ preconditioner.matrix()]
    elif drawn is None and order == 2:
        terms = drawn_expansion(
            posterior, preconditioner, heavy, expansion(posterior, preconditioner)
        )
    cast = (np.asarray(term, posterior.layout.dtype) for term in terms[:order])
    stacked = jax.tree.map(lambda leaf: leaf[None], heavy)
    return Gradient(posterior.potential, preconditioner, stacked, TAYLOR[order], *cast)


def _hybrid(built: Built, plain: np.ndarray) -> Built:
    """Drop the control variate where its bound passes `plain`, that of weighted rows alone."""
    assert built.noise is not None
    radii, coefficients = built.noise
    # The exact part keeps the linear term, so dropping it counts as noise.
    plain = plain + np.linalg.norm(built.gradient.linear)
    with np.errstate(all="ignore"):
        meets = np.nan_to_num((plain - coefficients[:, 0]) / coefficients[:, 1], posinf=np.inf)
    switch = float(np.clip(np.minimum(meets, radii).max(), 0, radii[-1]))
    near = coefficients[np.minimum(np.arange(len(radii)), np.searchsorted(radii, switch))]
    inner = Envelope(np.minimum(radii, switch * (1 - 1e-4)), near)
    outer = np.maximum(radii, switch)
    holder = np.searchsorted(radii, outer)
    far = np.zeros_like(coefficients)
    far[:, 0] = np.maximum(plain[holder], 1.001 * inner.edges()[-1])
    assert built.switches is not None
    return Built(
        built.gradient.replace(switch=built.gradient.linear.dtype.type(switch)),
        built.table,
        Envelope(np.concatenate([inner.radii, outer]), np.concatenate([near, far])),
        np.concatenate(
            [built.switches[np.searchsorted(radii, inner.radii)], built.switches[holder]]
        ),
    )


def certified(
    posterior: Posterior, preconditioner: Preconditioner, radii: np.ndarray, options: Subsample
) -> Built:
    """A subsampled estimator, with an envelope that the interpreter proves on each ball."""
    found, order = split_rows(posterior, preconditioner, radii, options), options.order
    noise = chord(radii, order, found.ratio.centre, found.ratio.edge)
    if found.table is None or not np.isfinite(noise.edges()[0]):
        raise NoFiniteBound(
            f"estimator={options.kind!r} has no finite bound near the centre: some row's "
            "likelihood has a kink, a pole or an overflow there. Use estimator='auto'."
        )
    drawn = None
    if order == 2:
        whole = whole_expansion(posterior, preconditioner, found)
        drawn = drawn_expansion(posterior, preconditioner, found.heavy, whole)
    gradient = taylor(posterior, preconditioner, order, found.heavy, drawn)
    built = Built(gradient, found.table, noise, found.switches)
    if options.kind == "hybrid":
        built = _hybrid(built, found.ratio.first * 1.0001)
    return built._replace(kinked=order == 1 and bool(found.total.kink[0] > 0))


def from_constants(
    posterior: Posterior, preconditioner: Preconditioner, radii: np.ndarray, options: Subsample
) -> Built:
    """A subsampled estimator that holds everywhere, with the user's constants or with none."""
    count, order = posterior.row_count, options.order
    given = options.constants if options.kind == "hybrid" else [options.constants]
    constants = [np.asarray(1.0 if values is None else values, float) for values in given]
    if any(values.shape not in [(), (count,)] for values in constants):
        raise ValueError(f"`constants` must be one number, or one for each of the {count} rows.")
    table, inverse = RowTable.uniform(count), np.asarray(count, float)
    if options.weighted and any(values.ndim for values in constants):
        weights = sum(np.broadcast_to(values / values.mean(), count) for values in constants)
        table = weighted_table(np.asarray(weights))[0]
        inverse = 1 / np.where(weights > 0, table.chances(), np.inf)
    dtype, stretch = posterior.layout.dtype, np.linalg.norm(preconditioner.matrix(), 2)
    radii = np.hstack([radii[:-1], EVERYWHERE])
    coefficients = np.zeros((len(radii), 3))
    size = np.max(constants[-1] * inverse) * stretch ** (order + 1) / max(order, 1)
    coefficients[:, order] = size
    # The constants may be attained, so leave room for the rounding of the position.
    coefficients[:, 0] += size * (1e-5 + 8 * order * preconditioner.resolution(dtype))
    gradient = taylor(posterior, preconditioner, order, None)
    built = Built(gradient, table, Envelope(radii, coefficients), np.zeros(len(radii), bool))
    if options.kind != "hybrid":
        return built
    return _hybrid(built, np.full(len(radii), 1.0001 * np.max(constants[0] * inverse) * stretch))


@jax.jit
def _term_sums(chunk: Chunk, gradient: Gradient, free: Any) -> jax.Array:
    assert gradient.estimator is not None
    terms = jax.vmap(functools.partial(gradient.term, gradient.estimator, free))(chunk.rows)
    return product(chunk.weight, jnp.stack([terms, jnp.abs(terms)]))


def _check_unbiased(posterior: Posterior, bulk: Preconditioner, gradient: Gradient) -> None:
    """Refuse terms that do not add up. Points and errors are in the posterior's own widths."""
    rows, dtype, matrix = posterior.rows, posterior.layout.dtype, bulk.matrix()
    assert rows is not None
    preconditioner = gradient.preconditioner
    for step in np.random.default_rng(0).standard_normal((2, len(matrix))):
        for shrink in 4.0 ** np.arange(12):  # An overflow of the model is not the estimator's.
            position: Any = preconditioner.to_whitened(bulk.to_free(step / shrink)).astype(dtype)
            free = np.asarray(preconditioner.locate(position))
            if np.isfinite(truth := posterior.value_and_gradient(free)[1]).all():
                break
        total, size = rows.total(_term_sums, gradient, free).reshape(2, -1)
        exact = np.asarray(jax.grad(gradient.exact_potential)(position)) @ preconditioner.inverse()
        missed = (truth - total - exact) @ matrix
        allowed = 1e-3 + 16 * np.finfo(dtype).eps * size @ np.abs(matrix)
        if not np.all(np.abs(missed) <= allowed + 4 * bulk.resolution(dtype)):
            fault = "biased" if np.isfinite(missed).all() else "not finite"
            raise ValueError(
                f"{type(gradient.estimator).__name__} is {fault} at "
                f"{posterior.layout.describe(free)}: its terms and its `surrogate` do not add up "
                "to the gradient of all the rows."
            )


def from_estimator(
    posterior: Posterior, geometry: Geometry, radii: np.ndarray | None, estimator: Estimator
) -> Built:
    """The user's own estimator, which is refused if its terms do not add up to the gradient.

    Without `radii` it gets no envelope, as the rate's bound is the user's too.
    """
    rows, dtype, preconditioner = posterior.rows, posterior.layout.dtype, geometry.preconditioner
    assert rows is not None
    gradient = taylor(posterior, preconditioner, estimator.order, None).replace(estimator=estimator)
    _check_unbiased(posterior, geometry.bulk, gradient)
    if radii is None:
        return Built(gradient, RowTable.uniform(rows.count))
    limits = np.asarray(estimator.limits(preconditioner.centre), float)
    if limits.shape != (3,) or not np.all(np.isfinite(limits) & (limits >= 0)):
        raise ValueError(f"`limits` must give three finite numbers, none negative; got {limits}.")
    stretch, radii = np.linalg.norm(preconditioner.matrix(), 2), np.hstack([radii[:-1], EVERYWHERE])
    limits = 1.0001 * rows.count * limits * stretch ** np.arange(1, 4)
    limits[0] += 8 * preconditioner.resolution(dtype) * limits[1:].sum()
    noise = Envelope(radii, np.tile(limits, (len(radii), 1)))
    return Built(gradient, RowTable.uniform(rows.count), noise, np.zeros(len(radii), bool))


def exact_part_envelope(
    posterior: Posterior, gradient: Gradient, radii: np.ndarray, carried: bool
) -> tuple[Envelope, tuple[Any, Any]]:
    """Bounds on ‖exact part − offset − slope·z‖ on each ball, and the slope and the offset.

    If the flow has `carried` z, these are 1 and 0. Otherwise the slope is a fitted number, but
    spikes and walls move the bulk off the mode, and then they are the Hessian and the gradient.

    The bounds add up the gradient left at the centre, the error of the whitening, and the certified
    remainder of the prior and the exact rows. A ball where continuity is unproved gets inf.
    """
    preconditioner, size = gradient.preconditioner, posterior.layout.size
    sizes, switches = bound_prior(posterior, preconditioner, radii)
    parts = [(sizes, switches)]
    if gradient.estimator is None:
        found = None
        if posterior.rows is not None:
            found = bound_rows(posterior, preconditioner, radii, 1, weighted=False, expand=True)
            parts.append((found.total, found.switches))
        at_centre, hessian = whole_expansion(posterior, preconditioner, found)
    else:
        at_centre, hessian = part_expansion(posterior, preconditioner, None)
        if gradient.exact_rows is not None:
            heavy = jax.tree.map(lambda leaf: leaf[0], gradient.exact_rows)
            parts.append(bound_chunk(posterior, preconditioner, radii, heavy))
            terms = part_expansion(posterior, preconditioner, heavy)
            at_centre, hessian = at_centre + terms[0], hessian + terms[1]
    known = np.zeros((size, size)) if gradient.quadratic is None else gradient.quadratic
    hessian = hessian + known
    at_centre = at_centre + (0 if gradient.linear is None else gradient.linear)
    if not (np.isfinite(hessian).all() and np.isfinite(at_centre).all()):
        return Envelope(radii, np.full((len(radii), 3), np.inf)), (0.0, 0.0)
    curvatures = np.linalg.eigvalsh(hessian)
    slope: Any = 1.0 if carried else float(curvatures[0] + curvatures[-1]) / 2
    offset, matrix = 0 * at_centre, slope * np.eye(size)
    if posterior.layout.has_boundaries and not carried:
        offset, slope, matrix = at_centre, hessian, hessian
    total = Sizes(*np.sum([part[0] for part in parts], axis=0))
    rounding = 64 * np.finfo(posterior.layout.dtype).eps * np.sqrt(size)
    # The order-1 `centre` holds any kinks, and the allowance for rounding.
    constant = np.linalg.norm(at_centre - offset) + rounding * np.linalg.norm(at_centre)
    constant += total.centre
    misfit = np.linalg.norm(hessian - matrix, 2)
    misfit += rounding * (np.abs(curvatures).max() + total.bend)
    smooth = Envelope(radii, np.column_stack([constant, misfit, total.remainder]))
    misfit = np.linalg.norm(known - matrix, 2) + total.bend + rounding * np.abs(curvatures).max()
    rough = Envelope(radii, np.column_stack([constant, misfit * (1 + rounding), 0 * radii]))
    better = (smooth.edges() <= rough.edges())[:, None]
    coefficients = np.where(better, smooth.coefficients, rough.coefficients)
    coefficients[np.any([part[1] for part in parts], axis=0)] = np.inf
    return Envelope(radii, coefficients), (slope, offset)
