"""CIS for a diffusion on the particle loop, free or guided to an end point."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from pdjax.core import randomness
from pdjax.core.status import Status, flag
from pdjax.diffusions import euler
from pdjax.diffusions.euler import Diffusion, Local, congruent
from pdjax.diffusions.guide import fit, guided_noise
from pdjax.smc import loop, sharded, weights
from pdjax.smc.importance import draw_gap

FEWEST_EVENTS = 24


class Particle(NamedTuple):
    """Positions are offsets from a centre, so that float32 keeps the smallest steps."""

    offset: jax.Array
    pace: jax.Array  # events per unit time, as last chosen
    lowest: jax.Array  # these three record the ground covered
    highest: jax.Array
    farthest: jax.Array


class Aim(NamedTuple):
    """Where guided particles go."""

    end: jax.Array
    pilot: jax.Array  # unguided particles from another run, to which the guide is fitted


def _choose_pace(
    key: jax.Array, model: Diffusion, at: Local, y: jax.Array, last: jax.Array, ample: float
) -> jax.Array:
    """Events per unit time, from how much the coefficients change over a typical step.

    Differences are used because a derivative can vanish at y and be large one step away. If ρ has
    variance v, events at pace n add about 2v/n to log E[W²]; the pace follows v up to `ample`.
    Steps are stable only at a pace above the drift's slope, so that term has no cap.
    """
    gap = 1 / last
    steps = jnp.ones((1, 1), y.dtype)
    if y.size > 1:
        steps = jax.random.normal(key, (2, y.size), y.dtype)

    def changes(step: jax.Array) -> jax.Array:
        x = y + gap * at.velocity + jnp.sqrt(gap) * (at.root @ step)
        drift = at.whiten @ (model.velocity(x) - at.velocity)
        noise = congruent(at.whiten, model.covariance(x) - at.covariance)
        return jnp.stack([jnp.sum(drift**2), jnp.sum(noise**2)]) / gap

    drift, noise = jax.vmap(changes)(jnp.concatenate([steps, -steps])).mean(axis=0)
    wanted = 8 * jnp.sqrt(drift) + jnp.minimum(16 * drift + 30 * noise * (1 + noise), ample)
    # A probe that left the model's domain calls for shorter steps.
    wanted = jnp.where(jnp.isfinite(wanted), wanted, 4 * last)
    return jnp.clip(jnp.maximum(wanted, 0.7 * last), FEWEST_EVENTS, 1e12)


def _draw_gap(
    exponential: jax.Array, pace: jax.Array, steady: jax.Array, remaining: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """`draw_gap` for the hazard √(pace/2s) + steady, whose integral is quadratic in √s."""
    singular = 2 * exponential / (1 + jnp.sqrt(1 + 2 * steady * exponential / pace))
    gap, event, hazard = draw_gap(singular, jnp.sqrt(pace / 2), 0.5, remaining)
    return gap, event, hazard + steady


def simulate(
    key: jax.Array,
    model: Diffusion,
    start: jax.Array,
    events: jax.Array | None,
    aim: Aim | None,
    *,
    particles: int,
    budget: int,
    differentiable: bool,
    axis_name: str | None = None,
) -> loop.Advanced:
    """Weighted particles at the horizon, as offsets from `start`, so that E[W f(X)] = E f.

    Given an `aim`, they go to its end point and are offsets from it, and E[W] is the
    transition density. The hazard is √(n/2s), which gives about n events; n is `events` if given.
    Otherwise the hazard gains a constant on the way to an end point far in the tail.
    """
    centre, dtype = (start if aim is None else aim.end), start.dtype
    least = steady = jnp.zeros((), dtype)
    if aim is not None:
        guide = fit(model, aim.pilot, aim.end)
        # An end point far in the tail is reached at speed, which calls for more events.
        surprise = jnp.sum((aim.end - aim.pilot.mean(axis=0)) ** 2 / aim.pilot.var(axis=0))
        least = jnp.fmin(2 * jax.lax.stop_gradient(surprise), budget / 3)
        # A long Euler step may find it exponentially too likely, so long gaps must be as rare.
        if events is None:
            steady = jnp.maximum(least / 2 - 4 * start.size, 0)
    first, status = euler.local(model, start)
    spread = jax.lax.stop_gradient(jnp.sqrt(jnp.diag(first.covariance)))

    def reach(offset: jax.Array) -> jax.Array:
        return jnp.sum(((offset + (centre - start)) / spread) ** 2)

    def move(key: jax.Array, old: Particle, remaining: jax.Array, *drawn: Any) -> loop.Moved:
        exponential, draw = drawn
        probe_key, step_key = jax.random.split(key)
        # Idle lanes redo a first step, since a NaN there would reach the gradient.
        offset = jnp.where(remaining > 0, old.offset, start - centre)
        exponential = jnp.where(remaining > 0, exponential, 1e-2)
        remaining = jnp.where(remaining > 0, remaining, 1)
        at, status = euler.local(model, centre + offset)
        pace = old.pace
        if events is None:
            frozen = jax.lax.stop_gradient((model, at, centre + offset))
            pace = jnp.maximum(_choose_pace(probe_key, *frozen, pace, budget / 3), least)
        gap, event, hazard = _draw_gap(exponential, pace, steady, remaining)

        if aim is None:
            noise, log_skew = euler.skew(at, draw, gap, randomness.uniform(step_key, (), dtype))
            log_ratio = -log_skew
        else:
            noise, log_ratio = guided_noise(step_key, guide, at, offset, draw, gap, remaining)
        log_ratio += euler.log_skew(at, noise, gap)
        moved = offset + gap * at.velocity + jnp.sqrt(gap) * (at.root @ noise)
        excess = euler.rho(model, at, centre + jnp.where(event, moved, offset), noise, gap)
        factor = 1 + jnp.where(event, excess, 0) / hazard
        log_factor, sign = weights.split_sign(factor)

        moved = jnp.where(status == 0, moved, offset)
        finite = jnp.isfinite(factor) & jnp.isfinite(moved).all()
        status = flag(status, ~finite, Status.NOT_FINITE)
        seen = jax.lax.stop_gradient(moved)
        farthest = jnp.where(reach(seen) > reach(old.farthest), seen, old.farthest)
        extent = jnp.minimum(old.lowest, seen), jnp.maximum(old.highest, seen), farthest
        new = Particle(moved, pace, *extent)
        return loop.Moved(new, gap, log_factor + log_ratio, sign, {"events": event}, status)

    def batch(key: jax.Array, old: Particle, remaining: jax.Array) -> loop.Moved:
        own_key, clock_key, step_key = jax.random.split(key, 3)
        exponential = randomness.exponential(clock_key, remaining.shape, dtype)
        draws = jax.random.normal(step_key, old.offset.shape, dtype)
        keys = jax.random.split(own_key, remaining.shape[0])
        return jax.vmap(move)(keys, old, remaining, exponential, draws)

    offset = jnp.broadcast_to(start - centre, (particles, start.size))
    pace = jnp.full(particles, FEWEST_EVENTS if events is None else events, dtype)
    state = Particle(offset, *jax.lax.stop_gradient((pace, offset, offset, offset)))
    ones = jnp.ones(particles, dtype)
    status = flag(status, ~jnp.all(jnp.isfinite(offset[0]) & (pace[0] > 0)), Status.NOT_FINITE)
    duration = jnp.where(status == 0, 1, 0)
    options: Any = {"budget": budget, "differentiable": differentiable, "axis_name": axis_name}
    done = sharded.advance(key, batch, state, 0 * ones, ones, duration, **options)
    return done._replace(status=flag(status, True, done.status))
