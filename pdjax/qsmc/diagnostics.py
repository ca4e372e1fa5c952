"""What a run of `scale` chose, what it cost, and how its weights fared."""

import dataclasses

from pdjax.runs.diagnostics import Diagnostics


@dataclasses.dataclass(frozen=True)
class ScaleDiagnostics(Diagnostics):
    """Totals over a `scale` run after its set-up, and what each "auto" chose."""

    certified: bool  # smoothness, any layers and any OU proposal all rest on proofs
    violations: int  # always 0 in a finished run, since a violated bound is an error
    proposals: int  # stops of any kind: events, walls of layers, resampling times
    events: int
    rows_read: int
    negative_weights: int  # summed over the resampling times
    sign_ratio: float  # Σw/Σ|w| at the end
    effective_size: float  # of the weights, the median over the resampling times
    resamplings: int
    decay_rate: float  # of the total weight; 0 for a population at the target
    useful_lanes: float
    operator: str
    proposal: str
    estimator: str
    weights: str
    spacing: float
    burn_in: float
    notes: tuple[str, ...]
    stopped: str  # why the run ended, as for `sample`
    setup_device: str | None = None
    loop_device: str | None = None
