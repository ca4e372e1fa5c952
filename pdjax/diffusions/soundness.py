"""What could make a diffusion's weights untrustworthy: rough coefficients and heavy tails."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pdjax import bounds
from pdjax.core import slopes
from pdjax.core.errors import SamplingError, warn
from pdjax.core.status import Status, explain
from pdjax.diffusions import jumps
from pdjax.diffusions.euler import Diffusion
from pdjax.diffusions.move import Particle

_SEGMENTS = 12
_CHORDS = 32
HEAVY_TAIL = 0.55

_ADVICE = {
    Status.NOT_FINITE: (
        "the drift, the diffusion or a derivative of them is NaN or infinite. Gaussian steps can "
        "reach any point, so write a process with a limited range in coordinates that cover the "
        "whole line, such as log x; also check that the process does not explode"
    ),
    Status.NOT_SMOOTH: (
        "the drift jumps, or the covariance σσᵀ has a kink or a jump. Autodiff misses those, so "
        "the weights would be biased. Smooth the coefficient"
    ),
    Status.OUT_OF_BUDGET: (
        "a particle needed more than `max_events` events. The process is stiff, explosive or "
        "nearly singular there; shorten `time`, or raise `max_events`"
    ),
    Status.BAD_WEIGHTS: "the weights overflowed. Shorten `time`, or raise `events`",
}
REMEDY = (
    "Raise `particles`, `events` or `max_events`, shorten `time`, or change coordinates so "
    "that the noise varies less with the position."
)


def advice(status: Any) -> str:
    return _ADVICE.get(Status(int(status))) or explain(status)


def suspicion(model: Diffusion, start: jax.Array, where: jax.Array) -> np.ndarray:
    """How much each coordinate has to do with a failure: is its drift or noise NaN, or it far."""
    drift, variance = model.velocity(where), jnp.sum(model.noise(where) ** 2, axis=1)
    if not (sound := np.isfinite(drift) & (variance > 0) & np.isfinite(variance)).all():
        return 1.0 * ~np.asarray(sound)
    return np.abs(where - start) / np.sqrt(variance)


def roughness(
    model: Diffusion, start: jax.Array, centre: jax.Array, state: Particle, order: int
) -> tuple[jax.Array, jax.Array]:
    """Whether the particles met a jump in b or Σ′ (order 0), or in b′ or Σ″ (order 1), and where.

    Values need order 0 to be free of jumps. The weights hold div b and Σ″, so their gradients
    need order 1 as well.
    """
    model, start, centre, state = jax.lax.stop_gradient((model, start, centre, state))
    unit = jnp.sqrt(jnp.diag(model.covariance(start)))
    ends = jumps.outliers(state.farthest, _SEGMENTS), jumps.outliers(state.offset, _SEGMENTS)

    def covariance(x: jax.Array, direction: jax.Array) -> jax.Array:
        return (model.covariance(x) / unit / unit[:, None]).ravel()

    def both(x: jax.Array, direction: jax.Array) -> jax.Array:
        level, slope = covariance(x, direction), jumps.along(covariance)(x, direction)
        return jnp.concatenate([model.velocity(x) / unit, level, slope])

    steps = jnp.concatenate(ends) + (centre - start)
    return jumps.find_jump(jumps.along(both) if order else both, start, steps, unit)


def function_jumps(f: Callable[[jax.Array], jax.Array], points: jax.Array) -> jax.Array:
    """Whether f, whose values have unit spread, jumps among the points."""
    points = jax.lax.stop_gradient(points)
    steps = jumps.outliers(points, _SEGMENTS) - points[0]
    unit = jnp.std(points, axis=0)
    return jumps.find_jump(lambda x, _: jax.lax.stop_gradient(f(x)), points[0], steps, unit)[0]


@jax.custom_jvp
def guard_gradient(value: jax.Array, factor: jax.Array) -> jax.Array:
    """`value`, with its derivatives multiplied by `factor`, which is 1 or NaN."""
    return value


@guard_gradient.defjvp
def _guard_gradient_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    return guard_gradient(*primals), tangents[0] * (primals[1] * _tripwire(primals[0]))


@jax.custom_jvp
def _tripwire(value: jax.Array) -> jax.Array:
    """Ones. As a factor of the first derivative, it is differentiated only for a second."""
    return jnp.ones_like(value)


@_tripwire.defjvp
def _tripwire_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    warn(
        "Second derivatives through `cis` are not checked. They are biased if `f` has a kink, or "
        "if the drift's second derivative or the third of σσᵀ jumps. Compare them with "
        "differences of gradients under one key."
    )
    return _tripwire(*primals), jnp.zeros_like(primals[0])


@jax.jit
def _enclose(model: Diffusion, centre: jax.Array, state: Particle) -> tuple[jax.Array, jax.Array]:
    lowest, highest = state.lowest.min(axis=0), state.highest.max(axis=0)
    middle, axes = centre + (lowest + highest) / 2, (highest - lowest) / 2
    ball = jnp.zeros_like(centre), jnp.asarray(math.sqrt(centre.size), centre.dtype)
    drift = bounds.enclose(lambda z: model.drift(middle + axes * z), *ball)
    noise = bounds.enclose(lambda z: model.noise(middle + axes * z), *ball)
    bounded = jnp.all(jnp.isfinite(drift.first)) & jnp.all(jnp.isfinite(noise.second))
    kinked = jnp.any((noise.kink > 0) & (noise.kink < jnp.inf))
    return jnp.any(drift.switches) | jnp.any(noise.switches) | kinked, bounded


@jax.jit
def _wrong_derivatives(model: Diffusion, centre: jax.Array, state: Particle) -> jax.Array:
    """Whether b′, Σ′ or Σ″ by autodiff miss the differences, on chords among the particles."""
    unit = jnp.sqrt(jnp.diag(model.covariance(centre)))
    points = jnp.resize(state.offset, (_CHORDS, centre.size))
    steps = unit * jax.random.normal(jax.random.key(0), points.shape, points.dtype) / 5
    grain = 5 * jnp.finfo(unit.dtype).eps * jnp.max(jnp.abs(centre + points) / unit)

    def on_chord(start: jax.Array, step: jax.Array) -> jax.Array:
        def covariance(time: jax.Array) -> jax.Array:
            return (model.covariance(start + time * step) / unit / unit[:, None]).ravel()

        def values(time: jax.Array) -> jax.Array:
            level, slope = jax.jvp(covariance, (time,), (jnp.ones_like(time),))
            return jnp.concatenate([model.velocity(start + time * step) / unit, level, slope])

        return slopes.disagree(lambda t: jax.jvp(values, (t,), (0 * t + 1,)), grain, unit.dtype)

    return jax.vmap(on_chord)(centre + points, steps).any()


def prove_smooth(model: Diffusion, centre: jax.Array, state: Particle) -> tuple[str, bool]:
    """What the bounds say of a region that holds every position visited, and whether to warn."""
    try:
        rough, bounded = _enclose(model, centre, state)
    except bounds.Uncertifiable as error:
        if _wrong_derivatives(model, centre, state):
            raise SamplingError(
                "The derivatives of the drift or the diffusion disagree with its values, which "
                f"would bias the weights. {slopes.REMEDY}."
            ) from error
        return f"unproved: no rule bounds `{error.operation}`", False
    if rough:
        return "unproved: the coefficients switch between branches near the particles", True
    if not bounded:
        return "unproved: the derivatives have no finite bound near the particles", False
    return "proved", False


def tail_index(log_size: jax.Array) -> jax.Array:
    """Hill's estimate of k in P(|w| > t) ~ t^(-1/k). The variance is finite only for k < ½."""
    count = max(1, min(log_size.size // 5, int(3 * math.sqrt(log_size.size))))
    top = jax.lax.top_k(jax.lax.stop_gradient(log_size), count + 1)[0]
    return jnp.mean(top[:-1] - top[-1])
