"""A user's own bound on a sampler's event rate."""

from collections.abc import Callable
from typing import Any

import jax

from pdjax.geometry.preconditioner import Preconditioner
from pdjax.mcmc.dynamics import Dynamics
from pdjax.pdmp.clock import Bound


def whitened_bound(bound: Any, dynamics: Dynamics, time_unit: float) -> Callable[..., Bound]:
    """The user's bound, in x and the user's time, as one in z and the process's time."""

    def convert(preconditioner: Preconditioner, position: jax.Array, velocity: jax.Array) -> Bound:
        given = bound
        if not isinstance(bound, Bound):
            drift = velocity if dynamics.heading is None else dynamics.heading(velocity)
            given = bound(preconditioner.locate(position), preconditioner.push(drift) / time_unit)
        given = given if isinstance(given, Bound) else Bound(given)
        intercept, slope, horizon = given.as_pieces(position.dtype)
        return Bound(intercept * time_unit, slope * time_unit**2, horizon / time_unit)

    return convert
