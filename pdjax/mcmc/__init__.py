"""Dynamics, their bounds, and pure kernels."""

from pdjax.mcmc.dynamics import Dynamics
from pdjax.mcmc.family import (
    boomerang,
    bouncy_particle,
    forward_event_chain,
    reflection,
    variable_speed,
    velocity_resampling,
    zigzag,
)

__all__ = [
    "Dynamics",
    "boomerang",
    "bouncy_particle",
    "forward_event_chain",
    "reflection",
    "variable_speed",
    "velocity_resampling",
    "zigzag",
]
