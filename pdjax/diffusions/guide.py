"""Steps guided toward an end point, which transition densities need for a finite variance.

Each step is Euler's, conditioned on a linear diffusion then reaching the end point. Any such
guide is unbiased once weighted; the closer the linear model, the lower the variance. Positions
here are offsets from the end point, and time runs to 1.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from pdjax.core import randomness
from pdjax.diffusions import euler
from pdjax.diffusions.euler import Diffusion, Local

_KNOTS = 256


class Guide(NamedTuple):
    """The linear model over a time r: x goes to N(flow·x + r·shift, r·C·shape·Cᵀ).

    C is the local noise. Rows are for r = 0, 1/256, ..., 1.
    """

    flow: jax.Array
    shift: jax.Array
    shape: jax.Array


def fit(model: Diffusion, points: jax.Array, end: jax.Array) -> Guide:
    """Regress the drift on `points`, drawn from the unguided process.

    Over a short time that gives the local slope. Over a long one it gives a stable model with the
    right mean and spread, which the slope at any one point would not.
    """
    model, points, end = jax.lax.stop_gradient((model, points, end))
    size, identity = end.size, jnp.eye(end.size, dtype=end.dtype)
    root, whiten = euler.factor(jax.vmap(model.covariance)(points).mean(axis=0))
    velocity, centre = jax.vmap(model.velocity)(points) @ whiten.T, points.mean(axis=0)
    inputs = (points - centre) @ whiten.T
    gram = inputs.T @ inputs
    inverse = euler.factor(gram + 1e-5 * jnp.diag(jnp.diag(gram)))[1]
    slope = (velocity - velocity.mean(axis=0)).T @ inputs @ inverse.T @ inverse
    level = velocity.mean(axis=0) + slope @ whiten @ (end - centre)

    # Implicit midpoint steps are stable however stiff the slope.
    half = jnp.linalg.inv(identity - slope / (2 * _KNOTS))
    step = 2 * half - identity

    def extend(moments: tuple[jax.Array, ...], knot: jax.Array) -> tuple[tuple, Guide]:
        flow, shift, shape = moments
        flow, shift = step @ flow, step @ shift + half @ level
        shape = step @ shape @ step.T + half @ half.T
        return (flow, shift, shape), Guide(root @ flow @ whiten, root @ shift / knot, shape / knot)

    knots = jnp.arange(1, _KNOTS + 1, dtype=end.dtype)
    _, rows = jax.lax.scan(extend, (identity, jnp.zeros(size, end.dtype), 0 * identity), knots)
    first = Guide(identity, root @ level, identity)
    fitted = jax.tree.map(lambda first, rest: jnp.concatenate([first[None], rest]), first, rows)
    # Too few points, or a model that blows up, leave a Brownian bridge.
    tame = (jnp.max(jnp.abs(fitted.shape)) < 1e3) & jnp.all(jnp.isfinite(fitted.shift))
    tame &= len(points) > 4 * size
    plain = Guide(identity, jnp.zeros_like(end), identity)
    return jax.tree.map(lambda fitted, plain: jnp.where(tame, fitted, plain), fitted, plain)


def _after(guide: Guide, time: jax.Array) -> Guide:
    knot = jnp.minimum((time * _KNOTS).astype(jnp.int32), _KNOTS - 1)
    part = time * _KNOTS - knot.astype(time.dtype)
    return jax.tree.map(lambda rows: (1 - part) * rows[knot] + part * rows[knot + 1], guide)


def _log_normal(noise: jax.Array) -> jax.Array:
    return -0.5 * (noise @ noise + noise.size * math.log(2 * math.pi))


def guided_noise(
    key: jax.Array,
    guide: Guide,
    at: Local,
    offset: jax.Array,
    draw: jax.Array,
    gap: jax.Array,
    left: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """The ξ of a guided step, from a normal `draw`, and log(N(ξ; 0, I) / guide's density).

    The last step, which spans all the time `left`, lands on the end point, and its weight is
    the density of doing so.
    """
    last = gap >= left
    rest = jnp.where(last, left, left - gap)
    mean, ahead = offset + gap * at.velocity, _after(guide, rest)
    scale = euler.factor(ahead.shape)[1] @ at.whiten * jax.lax.rsqrt(rest)
    miss = scale @ (ahead.flow @ mean + rest * ahead.shift)
    gain = jnp.sqrt(gap) * (scale @ (ahead.flow @ at.root))
    identity = jnp.eye(draw.size, dtype=draw.dtype)
    narrow = euler.factor(identity + gain.T @ gain)[1]

    # Σ may grow along a long step, so such steps are sometimes drawn twice as wide.
    chance = gap / left / 4
    wide, flip = randomness.uniform(key, (2,), draw.dtype)
    draw, log_skew = euler.skew(at, draw * jnp.where(wide < chance, 2, 1), gap, flip)
    log_guide = log_skew + jnp.logaddexp(
        jnp.log1p(-chance) + _log_normal(draw),
        jnp.log(chance) + _log_normal(draw / 2) - draw.size * math.log(2),
    )
    passing = (draw - narrow @ (miss @ gain)) @ narrow
    landing = -(at.whiten @ mean) * jax.lax.rsqrt(gap)
    noise = jnp.where(last, landing, passing)
    volume = jnp.where(last, jnp.diag(at.whiten) * jax.lax.rsqrt(gap), jnp.diag(narrow))
    return noise, _log_normal(noise) + jnp.sum(jnp.log(volume)) - jnp.where(last, 0, log_guide)
