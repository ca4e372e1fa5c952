"""Continuous-time Monte Carlo with piecewise deterministic Markov processes."""

from pdjax.core.errors import SamplingError, SamplingWarning

__version__ = "0.1.0"

__all__ = [
    "SamplingError",
    "SamplingWarning",
]
