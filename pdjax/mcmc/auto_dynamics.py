"""Choose the dynamics, and its unit of time and refreshment."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp

from pdjax.geometry.preconditioner import Geometry
from pdjax.mcmc import family
from pdjax.mcmc.dynamics import Dynamics, speed
from pdjax.mcmc.options import Settings
from pdjax.mcmc.rate_bounds.ball import BallBound
from pdjax.subsampling.estimators import Estimator
from pdjax.subsampling.options import Subsample

QUARTER_TURN = math.pi / 2  # in which Boomerang swaps its position for its fresh velocity
_MANY = 30  # parameters, from which straight lines change the distance from the centre too slowly


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _time_scale(dynamics: Dynamics, size: int, dtype: Any) -> jax.Array:
    def one(key: jax.Array) -> jax.Array:
        position = jnp.zeros(size, dtype)
        return speed(dynamics, position, dynamics.velocity(key, position)) ** 2

    return jnp.sqrt(size / jnp.mean(jax.vmap(one)(jax.random.split(jax.random.key(0), 256))))


def time_scale(dynamics: Dynamics, size: int, dtype: Any) -> float:
    """The time in which a whitened coordinate moves by about 1."""
    standard = "boomerang", "bps", "forward", "zigzag", "speedup", "hamiltonian"
    if dynamics._replace(refresh_period=None) in map(family.resolve, standard):
        return 1.0
    found = float(_time_scale(dynamics, size, dtype))
    if not 0 < found < math.inf:
        raise ValueError("The dynamics does not move: its speed at the centre is 0 or not finite.")
    return found


def refreshment(settings: Settings, dynamics: Dynamics, size: int, unit: float) -> Any:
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


def straight(estimator: Subsample | Estimator | None, settings: Settings) -> Dynamics:
    """What "auto" is where it is not Boomerang."""
    exact = estimator is None and settings.whiten and not settings.has_own_bound
    return family.forward_event_chain() if exact else family.bouncy_particle()


def ellipses_may_pay(
    geometry: Geometry, estimator: Subsample | Estimator | None, settings: Settings
) -> bool:
    """Whether the Gaussian part may be most of the gradient. Ellipses seldom cross a long tail."""
    carried = (estimator is None or estimator.order == 2) and not geometry.slow_decay
    whitened = settings.whiten in ("auto", "dense") and geometry.offset == 0
    return carried and whitened and not (settings.has_own_bound or settings.sticky)


def settled(
    geometry: Geometry, bound: Any, estimator: Subsample | Estimator | None, settings: Settings
) -> Dynamics:
    """What "auto" is, where ellipses may pay, once the kind of bound is known."""
    # A bound along an ellipse is several times as expensive as one along a line.
    if isinstance(bound, BallBound) or (bound.name == "grid" and geometry.gaussian):
        return family.boomerang(
            refresh_period=QUARTER_TURN if settings.refresh_rate is None else None
        )
    if len(geometry.preconditioner.centre) >= _MANY:
        return family.boomerang()
    return straight(estimator, settings)
