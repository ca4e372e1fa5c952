"""Rate bounds from envelopes that were proved once, on balls around the centre."""

from typing import Any

import jax
import jax.numpy as jnp

from pdjax.mcmc.dynamics import Dynamics, along, gain, heading, is_boomerang, join, signed_rates
from pdjax.pdmp.clock import Bound
from pdjax.subsampling.envelope import Envelope

_PROPOSALS = 8.0  # how many a bound should last for: longer ones are looser
_STRIDE = 2.5  # the longest straight step, in standard deviations


def sweep(
    dynamics: Dynamics, position: jax.Array, velocity: jax.Array, horizon: Any
) -> tuple[jax.Array, jax.Array]:
    """Upper bounds on ‖z‖ and on the gain, up to `horizon`, for straight or Boomerang flows."""
    if not is_boomerang(dynamics):
        end = position + horizon * heading(dynamics, velocity)
        reach = jnp.sqrt(jnp.maximum(along(position, position), along(end, end)))
        return reach, gain(dynamics, position, velocity)
    # ‖z(t)‖² = mean + cosine·cos 2t + sine·sin 2t, and ‖v(t)‖² is the same with a minus.
    mean = (along(position, position) + along(velocity, velocity)) / 2
    cosine, sine = along(position, position) - mean, along(position, velocity)
    amplitude = jnp.sqrt(cosine**2 + sine**2)

    def highest(sign: int) -> jax.Array:
        rise = 2 * horizon * (jnp.maximum(sign * sine, 0) + amplitude * horizon)
        return jnp.sqrt(mean + jnp.minimum(sign * cosine + rise, amplitude))

    return highest(1), highest(-1)


def longest(dynamics: Dynamics, position: jax.Array, velocity: jax.Array, radius: Any) -> jax.Array:
    """A time for which the path surely stays within `radius` of the centre."""
    room = radius - jnp.linalg.norm(position)
    if not is_boomerang(dynamics):
        return room / jnp.linalg.norm(heading(dynamics, velocity))
    farthest, fastest = sweep(dynamics, position, velocity, 4.0)
    return jnp.where(farthest < radius, jnp.inf, room / fastest)


def ellipse_bound(
    dynamics: Dynamics, envelope: Envelope, noise: Envelope | None, norm_weights: Any, state: Any
) -> Bound:
    """Boomerang's bound, from inside the balls. Its flow carries z, so only u − z can bounce.

    That is within `envelope`. With an `norm_weights` D, it may have a further error e, with ‖D⁻¹e‖
    within `noise` at ‖Dz‖. This adds ‖Dv‖‖D⁻¹e‖, and (Dz, Dv) moves on an ellipse as well.
    """

    def extent(position: jax.Array, velocity: jax.Array, horizon: Any) -> Any:
        if horizon is None:
            return jnp.linalg.norm(position), jnp.linalg.norm(velocity)
        return sweep(dynamics, position, velocity, horizon)

    def ceiling(horizon: Any) -> jax.Array:
        reach, factor = extent(state[0], state[1], horizon)
        rate = factor * envelope.at(reach, reach)
        if norm_weights is None or noise is None:
            return rate
        length, factor = extent(norm_weights * state[0], norm_weights * state[1], horizon)
        return rate + factor * noise.at(reach, length)

    now = ceiling(None)
    horizon = jnp.minimum(_PROPOSALS / (now + 1e-6), jnp.where(now > 0.5, 0.4, 4.0))
    horizon = jnp.minimum(horizon, longest(dynamics, state[0], state[1], envelope.radii[-1]))
    return Bound(ceiling(horizon), 0.0, horizon)


def line_bound(
    dynamics: Dynamics, envelope: Envelope, slope: Any, position: jax.Array, velocity: jax.Array
) -> Bound:
    """A straight flow's bound, from inside the balls, if ‖u − slope·z‖ is within `envelope`."""
    radius = jnp.linalg.norm(position)
    now = gain(dynamics, position, velocity) * envelope.at(radius, radius)
    horizon = jnp.minimum(
        _PROPOSALS / (now + 1e-6), longest(dynamics, position, velocity, envelope.radii[-1])
    )
    drift = heading(dynamics, velocity)
    horizon = jnp.minimum(horizon, _STRIDE / jnp.linalg.norm(drift))
    reach, factor = sweep(dynamics, position, velocity, horizon)

    def ceiling(point: jax.Array) -> jax.Array:
        rates = signed_rates(dynamics, point, velocity, slope * point)
        return join(rates) + factor * envelope.at(reach, jnp.linalg.norm(point))

    # The ceiling is convex along a line, so it lies under its chord.
    first, last = ceiling(position), ceiling(position + horizon * drift)
    return Bound(first, (last - first) / horizon, horizon)
