"""What a run of `sample` chose, and what it cost."""

import dataclasses

from pdjax.runs.diagnostics import Diagnostics

COUNTS = (
    *("violations", "proposals", "events", "refreshes", "rows_read", "steps_outside"),
    *("divergences", "not_finite"),
)


@dataclasses.dataclass(frozen=True)
class SampleDiagnostics(Diagnostics):
    """Totals are over all the chains, after warm-up.

    Attributes:
        certified: whether nothing unproved was relied on. An adjusted run relies on no bound.
        method, estimator, bound: what was used, with each "auto" resolved.
        blocker: the operation through which no bound could be proved, if any.
        continuity_unproved: whether a `where` switched where the chains went.
        violations: proposals whose rate was above a grid bound. Other bounds raise an error.
        proposals, events, refreshes: proposed jumps, accepted ones, and refreshments. In an
            adjusted run, every step of a move counts as a proposal.
        rows_read: rows of data used for gradients and bounds.
        steps_outside: steps taken beyond the certified balls, with all the rows at hand.
        refresh_rate, spacing, time: the rate of refreshment, the time between draws, and in all.
        stopped: why the run ended: "finished", "target_ess", "time_limit", "interrupt" or
            "error". It is "checkpoint" in a file that was written along the way.
        notes: what an adapter, or `load`, has to say.
        setup_device, loop_device: where the set-up and the chains ran, such as "gpu:0".
        reason: why "auto" took a Metropolis step or a surrogate, if it did.
        step_size, acceptance: an adjusted run's largest step, and its share of accepted moves.
        divergences: moves that no step was small enough to follow.
        not_finite: moves that were rejected because the log-density at their end was not finite.
        passes: how many times the set-up read all the rows, with the `Model`'s check of its cells.
            Some of the chunks count as a fraction. None in a file that did not keep it.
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
    reason: str | None = None
    step_size: float | None = None
    acceptance: float | None = None
    divergences: int = 0
    not_finite: int = 0
    # A set-up that was stopped and taken up again reads more, and is the same run.
    passes: float | None = dataclasses.field(default=None, compare=False)
