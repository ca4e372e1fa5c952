"""What a run of `scale` chose, what it cost, and how its weights fared."""

import dataclasses

from pdjax.runs.diagnostics import Diagnostics


@dataclasses.dataclass(frozen=True)
class ScaleDiagnostics(Diagnostics):
    """Totals over a `scale` run after its set-up, and what each "auto" chose.

    Attributes:
        certified: whether smoothness, the estimator, any layers and any OU proposal rest on proofs.
        violations: always 0 in a finished run, since a violated bound is an error.
        proposals: stops of any kind: events, walls of layers, and resampling times.
        events, rows_read, resamplings: how many there were of each.
        negative_weights: their number, summed over the resampling times.
        sign_ratio: Σw/Σ|w| at the end.
        effective_size: that of the weights, as the median over the resampling times.
        decay_rate: how fast the total weight falls; 0 for a population at the target.
        useful_lanes: the share of the vectorised work that moved a particle.
        operator, proposal, estimator, weights, spacing, burn_in: the options that were used.
        notes: what was proved, and what was left out.
        stopped, setup_device, loop_device: why the run ended and where it ran, as for `sample`.
        passes: how many times the set-up read all the rows, as for `sample`.
    """

    certified: bool
    violations: int
    proposals: int
    events: int
    rows_read: int
    negative_weights: int
    sign_ratio: float
    effective_size: float
    resamplings: int
    decay_rate: float
    useful_lanes: float
    operator: str
    proposal: str
    estimator: str
    weights: str
    spacing: float
    burn_in: float
    notes: tuple[str, ...]
    stopped: str
    setup_device: str | None = None
    loop_device: str | None = None
    # A set-up that was stopped and taken up again reads more, and is the same run.
    passes: float | None = dataclasses.field(default=None, compare=False)
