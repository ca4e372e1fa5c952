"""Guess the route, and have its programs compiled while the set-up reads the rows.

A wrong guess costs time and changes no draw: nothing here is run, and no number is kept.
"""

import jax
import numpy as np

from pdjax.geometry import adaptation
from pdjax.geometry.preconditioner import Geometry, Preconditioner
from pdjax.mcmc import auto_dynamics
from pdjax.mcmc.chains import foresee_chains
from pdjax.mcmc.options import Settings
from pdjax.mcmc.plan import Plan, assembled
from pdjax.mcmc.rate_bounds.ball import EllipseBound
from pdjax.subsampling import build
from pdjax.subsampling.envelope import Envelope, ladder
from pdjax.subsampling.options import Subsample
from pdjax.subsampling.row_pass import foresee_bounds
from pdjax.subsampling.row_table import RowTable
from pdjax.targets.posterior import Posterior
from pdjax.tracing.compiling import can_work_ahead

_PROVED = 2**10  # rows, from which "auto" always tries to bound them
_GAUSSIAN = 2**12  # rows for each parameter, from which a posterior is most often near Gaussian


def _usual_plan(posterior: Posterior, settings: Settings) -> Plan:
    """One with the shapes of Boomerang on second-order control variates."""
    size, dtype = posterior.layout.size, posterior.layout.dtype
    plain = Preconditioner(posterior.layout.start, np.eye(size)).rounded(dtype)
    geometry, estimator = Geometry(plain, plain, True), Subsample("cv2")
    envelope = jax.tree.map(dtype.type, Envelope(radii := ladder(size), np.ones((len(radii), 3))))
    gradient, bound = build.taylor(posterior, plain, 2, None, plain), EllipseBound(envelope)
    built = build.Built(gradient, RowTable.uniform(posterior.row_count), envelope)
    dynamics = auto_dynamics.settled(geometry, bound, estimator, settings)
    plan = assembled(posterior, geometry, settings, built, estimator, dynamics, bound)
    return plan.tuned(spacing=1, budget=1)


def foresee(posterior: Posterior, settings: Settings, chains: int) -> None:
    """Start on the programs that follow the mode, if the options leave the route to "auto"."""
    size, usual = posterior.layout.size, settings.estimator == "auto" and settings.dynamics is None
    usual &= settings.bound in ("auto", "certified") and settings.whiten in ("auto", "dense")
    if not (usual and can_work_ahead() and size <= adaptation.MANY):
        return
    if posterior.row_count >= _PROVED and not foresee_bounds(posterior, ladder(size), True):
        return
    plain = settings.centre is None and not posterior.layout.has_boundaries
    if plain and posterior.row_count >= _GAUSSIAN * size:
        foresee_chains(_usual_plan(posterior, settings), chains, settings.keep_path)
