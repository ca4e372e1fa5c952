"""Continuous-time Monte Carlo with piecewise deterministic Markov processes."""

from pdjax import smc
from pdjax.core.errors import SamplingError, SamplingWarning
from pdjax.runs.cis import cis
from pdjax.targets.constraints import interval, ordered, positive, simplex
from pdjax.targets.mode import find_mode
from pdjax.targets.model import Model

__version__ = "0.1.0"

__all__ = [
    "Model",
    "SamplingError",
    "SamplingWarning",
    "cis",
    "find_mode",
    "interval",
    "ordered",
    "positive",
    "simplex",
    "smc",
]
