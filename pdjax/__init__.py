"""Continuous-time Monte Carlo with piecewise deterministic Markov processes."""

from pdjax import mcmc, pdmp, plots, smc
from pdjax.core.errors import SamplingError, SamplingWarning
from pdjax.core.status import Status
from pdjax.estimators.options import Subsample
from pdjax.interop.numpyro import from_numpyro
from pdjax.pdmp.clock import Bound
from pdjax.runs.cis import cis
from pdjax.runs.loading import load
from pdjax.runs.sample import sample
from pdjax.runs.sample_kernel import sample_kernel
from pdjax.runs.scale import scale
from pdjax.runs.scale_kernel import scale_kernel
from pdjax.targets.constraints import interval, ordered, positive, simplex
from pdjax.targets.mode import find_mode
from pdjax.targets.model import Model

__version__ = "0.1.0"

__all__ = [
    "Bound",
    "Model",
    "SamplingError",
    "SamplingWarning",
    "Status",
    "Subsample",
    "cis",
    "find_mode",
    "from_numpyro",
    "interval",
    "load",
    "mcmc",
    "ordered",
    "pdmp",
    "plots",
    "positive",
    "sample",
    "sample_kernel",
    "scale",
    "scale_kernel",
    "simplex",
    "smc",
]
