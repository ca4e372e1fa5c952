"""One step of a diffusion's proposal, and its ρ.

For dX = b(X)dt + σ(X)dB, with Σ = σσᵀ = CCᵀ, a step of length s from y goes to

    x = y + s·b(y) + √s·C(y)ξ,    ξ ~ N(ξ; 0, I)·(1 + tanh(√s·a(ξ))).

With a = 0 this is Euler's step. Where Σ varies, its ρ has a term 2a(ξ)/√s, an odd cubic in ξ,
whose variance no event rate can lower. The skew cancels that term, and is drawn exactly by
flipping the sign of a normal ξ. The cubic has d³ coefficients, so it is used in low dimensions.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from pdjax.core.status import Status, flag

_SMALL = 4  # up to this dimension, loops over coordinates are unrolled and steps are skewed


class Diffusion(NamedTuple):
    """Coefficients on flat positions. Both callables are pytrees that hold their own arrays.

    Time is rescaled to [0, 1], so that the horizon is a parameter of the coefficients like any
    other, with a derivative, and no tuning constant has units.
    """

    drift: Callable[[jax.Array], jax.Array]  # (d,)
    noise: Callable[[jax.Array], jax.Array]  # (d, m)
    time: jax.Array

    def velocity(self, x: jax.Array) -> jax.Array:
        return self.time * self.drift(x)

    def covariance(self, x: jax.Array) -> jax.Array:
        noise = self.noise(x)
        return self.time * (noise @ noise.T)


class Local(NamedTuple):
    """The coefficients where a step starts."""

    velocity: jax.Array
    covariance: jax.Array
    root: jax.Array  # C
    whiten: jax.Array  # C⁻¹
    slopes: jax.Array | None  # [k] is the derivative of Σ along column k of C, whitened


def factor(covariance: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The Cholesky factor and its inverse."""
    size = covariance.shape[0]
    identity = jnp.eye(size, dtype=covariance.dtype)
    if size > _SMALL:
        root = jnp.linalg.cholesky(covariance)
        return root, jax.scipy.linalg.solve_triangular(root, identity, lower=True)
    # LAPACK is called once for each particle, which would cost more than all the rest.
    columns, rows, rest = [], [], identity
    for k in range(size):
        scale = jax.lax.rsqrt(covariance[k, k])
        columns.append(jnp.where(jnp.arange(size) >= k, covariance[:, k], 0) * scale)
        rows.append(rest[k] * scale)
        covariance = covariance - jnp.outer(columns[k], columns[k])
        rest = rest - jnp.outer(columns[k], rows[k])
    return jnp.stack(columns, axis=1), jnp.stack(rows)


def congruent(matrix: jax.Array, inner: jax.Array) -> jax.Array:
    return matrix @ inner @ matrix.T


def local(model: Diffusion, y: jax.Array) -> tuple[Local, jax.Array]:
    """The coefficients at y, and a status."""
    velocity, covariance = model.velocity(y), model.covariance(y)
    root, whiten = factor(covariance)
    # Each pivot is the share of a coordinate's variance that earlier coordinates leave over.
    pivots = jnp.diag(root) ** 2 / jnp.diag(covariance)
    status = flag(0, ~(jnp.isfinite(velocity) & jnp.isfinite(covariance)).all(), Status.NOT_FINITE)
    status = flag(status, ~jnp.all(pivots > 16 * y.size * jnp.finfo(y.dtype).eps), Status.SINGULAR)

    def slope(column: jax.Array) -> jax.Array:
        return congruent(whiten, jax.jvp(model.covariance, (y,), (column,))[1])

    slopes = jax.vmap(slope)(root.T) if y.size <= _SMALL else None
    return Local(velocity, covariance, root, whiten, slopes), status


def _cubic(slopes: jax.Array, noise: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """a(ξ) = ¼ Σ slopes[i, j, k]·Hᵢⱼₖ(ξ) for Hermite polynomials H, with gradient and Hessian."""
    tensor = (slopes + slopes.transpose(1, 2, 0) + slopes.transpose(2, 0, 1)) / 12
    matrix, trace = tensor @ noise, jnp.trace(tensor, axis1=1, axis2=2)
    vector = matrix @ noise
    return (vector - 3 * trace) @ noise, 3 * (vector - trace), 6 * matrix


def log_skew(at: Local, noise: jax.Array, gap: jax.Array) -> jax.Array:
    """log(1 + tanh(√s·a(ξ)))."""
    if at.slopes is None:
        return jnp.zeros_like(gap)
    return math.log(2) + jax.nn.log_sigmoid(2 * jnp.sqrt(gap) * _cubic(at.slopes, noise)[0])


def skew(
    at: Local, draw: jax.Array, gap: jax.Array, uniform: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Turn a symmetric `draw` into a skewed one, and give the log of the density's change.

    A flip has no derivative, so its chance is held fixed, and the weight carries the change.
    """
    at, gap = jax.lax.stop_gradient((at, gap))
    draw = jnp.where(2 * uniform < jnp.exp(log_skew(at, draw, gap)), draw, -draw)
    return draw, log_skew(at, draw, gap)


def _divergence(field: Callable[[jax.Array, jax.Array], jax.Array], x: jax.Array) -> jax.Array:
    """Σₖ ∂ₖ field(x, eₖ), one coordinate at a time in high dimensions, to spare memory."""

    def term(axis: jax.Array) -> jax.Array:
        return jax.jvp(lambda x: field(x, axis), (x,), (axis,))[1]

    axes = jnp.eye(x.size, dtype=x.dtype)
    terms = jax.vmap(term)(axes) if x.size <= _SMALL else jax.lax.map(jax.checkpoint(term), axes)
    return terms.sum(axis=0)


def rho(model: Diffusion, at: Local, x: jax.Array, noise: jax.Array, gap: jax.Array) -> jax.Array:
    """(L*q - ∂q/∂s)/q at the point x that the step reaches with ξ = `noise`.

    For Euler's step, with Λ = ∇log q and P = (sΣ(y))⁻¹, this is
    ½tr[(Σ(x) - Σ(y))(ΛΛᵀ - P)] + (div Σ(x) - b(x) + b(y))·Λ + div(½div Σ - b)(x).
    """

    def column(x: jax.Array, axis: jax.Array) -> jax.Array:
        sigma = model.noise(x)
        return model.time * (sigma @ (axis @ sigma))

    def flux(x: jax.Array, axis: jax.Array) -> jax.Array:
        return axis @ (0.5 * _divergence(column, x) - model.velocity(x))

    root_gap = jnp.sqrt(gap)
    change = congruent(at.whiten, model.covariance(x) - at.covariance)
    shift = at.whiten @ (_divergence(column, x) - model.velocity(x) + at.velocity)
    spread = noise @ (change @ noise) - jnp.trace(change)
    plain = spread / (2 * gap) - shift @ noise / root_gap + _divergence(flux, x)
    if at.slopes is None:
        return plain

    # The product rule, for the skew g: ∇g/g = (1 - tanh)∇u, where u = √s·a.
    cubic, gradient, hessian = _cubic(at.slopes, noise)
    tanh, pushed = jnp.tanh(root_gap * cubic), change @ gradient
    singular = 0.5 * jnp.sum(change * hessian) - noise @ pushed - 2 * cubic
    regular = shift @ gradient - tanh * (gradient @ (gradient + pushed))
    return plain + (1 - tanh) * (singular / root_gap + regular)
