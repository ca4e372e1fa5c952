"""Piecewise deterministic processes: Poisson clocks, the thinning loop, paths and generators."""

from pdjax.pdmp.clock import first_arrival
from pdjax.pdmp.generators import adjoint, check_invariance, generator
from pdjax.pdmp.path import Path
from pdjax.pdmp.process import Process
from pdjax.pdmp.simulation import simulate

__all__ = [
    "Path",
    "Process",
    "adjoint",
    "check_invariance",
    "first_arrival",
    "generator",
    "simulate",
]
