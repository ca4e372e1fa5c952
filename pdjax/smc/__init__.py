"""Pure particle kernels: importance sampling in continuous time, and signed-weight SMC."""

from pdjax.smc.cancellation import cancel_signs
from pdjax.smc.history import record_path, run
from pdjax.smc.importance import Proposal, gaussian_proposal, importance_move, walkers
from pdjax.smc.loop import Moved, per_particle, total
from pdjax.smc.population import smc

__all__ = [
    "Moved",
    "Proposal",
    "cancel_signs",
    "gaussian_proposal",
    "importance_move",
    "per_particle",
    "record_path",
    "run",
    "smc",
    "total",
    "walkers",
]
