"""What a run of `sample` chose, and what it cost."""

import dataclasses

from pdjax.runs.diagnostics import Diagnostics

COUNTS = "violations", "proposals", "events", "refreshes", "rows_read", "steps_outside"


@dataclasses.dataclass(frozen=True)
class SampleDiagnostics(Diagnostics):
    """Totals are over all the chains, after warm-up.

    Attributes:
        certified: whether every bound used was proved, and the density proved continuous.
        method, estimator, bound: what was used, with each "auto" resolved.
        blocker: the operation that forced a grid bound, if any.
        continuity_unproved: whether a `where` switched where the chains went.
        violations: proposals whose rate was above a grid bound. Other bounds raise an error.
        proposals, events, refreshes: proposed jumps, accepted ones, and refreshments.
        rows_read: rows of data used for gradients and bounds.
        steps_outside: steps taken beyond the certified balls, with all the rows at hand.
        refresh_rate, spacing, time: the rate of refreshment, the time between draws, and in all.
        stopped: why the run ended: "finished", "target_ess", "time_limit", "interrupt" or
            "error". It is "checkpoint" in a file that was written along the way.
        notes: what an adapter, or `load`, has to say.
        setup_device, loop_device: where the set-up and the chains ran, such as "gpu:0".
    """

    certified: bool
    method: str
    estimator: str
    bound: str
    blocker: str | None
    continuity_unproved: bool
    violations: int
    proposals: int
    events: int
    refreshes: int
    rows_read: int
    steps_outside: int
    refresh_rate: float
    spacing: float
    time: float
    stopped: str
    notes: tuple[str, ...]
    setup_device: str | None = None
    loop_device: str | None = None
