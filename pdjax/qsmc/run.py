"""Stepping SCALE from the host: a pilot that tunes it, and the record of its checkpoints."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from pdjax.core import checks, hosts
from pdjax.core.errors import SamplingError, warn
from pdjax.core.status import Status, explain
from pdjax.qsmc.kernel import MOST_BOOST, ScaleKernel, State, shared_step
from pdjax.smc import loop
from pdjax.smc.population import StepInfo
from pdjax.targets.posterior import Posterior

COUNTS = ("moves", "events", "rows_read", "lanes")
_DOUBTFUL_RATIO = 0.5
_PILOT_STEPS = 8
_PILOT_ROUNDS = 6
_MOST_CHECKPOINTS = 10**7
_REMEDY = 'Use weights="positive", or a higher `rate`. A narrow spike in the density can do this.'


class Record(NamedTuple):
    """Host arrays with a leading axis of checkpoints, each taken just before any resampling."""

    position: np.ndarray  # (checkpoints, N, d), in the sampler's coordinates
    weight: np.ndarray  # (checkpoints, N), signed, with Σ|w| = 1
    parents: np.ndarray  # (checkpoints, N): the particle that each of the next came from
    log_growth: np.ndarray  # of Σ|w|, since the checkpoint before
    sign_ratio: np.ndarray
    effective_size: np.ndarray
    resampled: np.ndarray
    counts: np.ndarray  # (checkpoints, 4), in the order of `COUNTS`


class Failure(NamedTuple):
    """Why a run ended early."""

    message: str
    violated: bool = False


def whole_checkpoints(time: float, spacing: float) -> int:
    """How many checkpoints cover `time`."""
    if time / spacing > _MOST_CHECKPOINTS:
        raise ValueError(
            f"The run would have {time / spacing:.3g} checkpoints, over the limit of "
            f"{_MOST_CHECKPOINTS:,}. Lower `time`, or raise `spacing`."
        )
    return max(1, math.ceil(time / spacing - 1e-9))


def check_size(particles: int, count: int, posterior: Posterior, clip: bool = False) -> int:
    """`count`, if so long a record fits in memory with the arrays that estimates need.

    A longer one is refused, or with `clip` cut to fit.
    """
    each = (posterior.layout.size + 1) * posterior.layout.dtype.itemsize + 12
    if clip:
        count = max(1, min(count, checks.memory_limit() // (particles * each) - 8))
    checks.fits_in_memory(
        f"Keeping {particles:,} particles at {count:,} checkpoints",
        particles * (count + 8) * each,
        "Use fewer `particles`, a shorter `time` or a wider `spacing`.",
    )
    return count


def checkpoints(
    kernel: ScaleKernel, key: jax.Array, state: State, spacing: float, count: int
) -> Iterator[tuple[State, StepInfo]]:
    """The state after each of `count` steps, and its report as host arrays."""
    zero, duration = jax.device_put(np.array([0, spacing], state.boost.dtype))
    hosts.check_same("their particles", lambda: (key, state, spacing, count))
    step = shared_step(kernel)

    def launch(state: State) -> tuple[State, StepInfo]:
        # Only the growth in each step is kept, since a running sum would lose its precision.
        fresh = state._replace(population=state.population._replace(log_scale=zero))
        return step(key, fresh, duration)

    pending = launch(state)
    for number in range(count):
        state, info = pending
        if number + 1 < count:
            pending = launch(state)
        yield state, jax.device_get(info)


def _failure(kernel: ScaleKernel, info: StepInfo) -> Failure | None:
    now = info.weighted
    if now.status == Status.OK:
        return None
    where, cause = "", explain(int(now.status))
    if now.status != Status.BAD_WEIGHTS:
        free = kernel.setup.place.preconditioner.to_free(now.state.position[now.culprit])
        where = f", with a particle at {kernel.posterior.layout.describe(free)}"
    if now.status == Status.NOT_FINITE and callable(kernel.setup.options.rate):
        cause += ". `rate` must return a finite number above zero"
    elif now.status == Status.NOT_FINITE and now.log_weight.dtype == np.float32:
        cause += (
            ". In float32 a second derivative can overflow by itself, as that of log x does below "
            "5e-20: use float64, or write the density in terms of log x"
        )
    if now.status == Status.OUT_OF_BUDGET:
        cause = (
            "it needed too many events between two checkpoints. Shorten `spacing`, reparameterise "
            "a target that is very stiff there, or use `sample`"
        )
    return Failure(f"`scale` failed{where}: {cause}.", int(now.status) == Status.BOUND_VIOLATED)


def _entry(info: StepInfo) -> Record:
    now = info.weighted
    weight = now.sign * np.exp(now.log_weight) / now.sign.dtype.type(len(now.sign))
    counts = np.array([loop.total(info.counts[name]) for name in COUNTS], np.int64)
    health = now.log_scale, info.sign_ratio, info.effective_size, info.resampled
    return Record._make([now.state.position, weight, info.parents, *health, counts])


def drive(
    kernel: ScaleKernel,
    steps: Iterator[tuple[State, StepInfo]],
    state: State,
    record: Record | None,
    count: int,
    spacing: float,
) -> Iterator[tuple[State, Record | None, Failure | None]]:
    """Add `count` checkpoints to a copy of `record`, one at a time, or end at a failure."""
    filled = first = 0 if record is None else len(record.parents)
    failure, warned, whole = None, False, None
    for after, info in steps:
        failure, ratio = _failure(kernel, info), float(info.sign_ratio)
        fallen = f"Weights of opposite sign cancel: Σw/Σ|w| is {ratio:.2f}"
        fallen += f" at time {(filled + 1) * spacing:g}"
        if failure is None and ratio < _DOUBTFUL_RATIO and not warned:
            warned = True
            warn(f"{fallen}, and errors grow as it falls. {_REMEDY}")
        if failure is None and ratio < np.clip(3 / math.sqrt(info.effective_size), 0.05, 0.3):
            failure = Failure(f"{fallen}, which leaves only noise. {_REMEDY}")
        if failure is not None:
            yield state, record, failure
            return
        entry = _entry(info)
        if whole is None:
            whole = Record(*(np.empty((first + count, *x.shape), x.dtype) for x in entry))
            for column, old in zip(whole, record or (), strict=False):
                column[:first] = old
        for column, value in zip(whole, entry, strict=True):
            column[filled] = value
        state, filled = after, filled + 1
        record = Record(*(column[:filled] for column in whole))
        yield state, record, None


def tune(
    kernel: ScaleKernel, key: jax.Array, state: State, spacing: float, may_shorten: bool
) -> tuple[State, float, bool]:
    """Pilot runs from `state`, which are thrown away.

    They raise the event rate until weights keep their signs, and shorten the spacing until the
    weights stay even between checkpoints. Returns `state` with that rate, the spacing, and
    whether the signs held.
    """
    size, shortest = len(state.population.sign), spacing / 16
    for attempt in range(_PILOT_ROUNDS):
        sizes, ratio = [], 1.0
        own_key = jax.random.fold_in(key, attempt)
        for after, info in checkpoints(kernel, own_key, state, spacing, _PILOT_STEPS):  # noqa: B007
            if failure := _failure(kernel, info):
                raise SamplingError(failure.message)
            sizes.append(info.effective_size / size)
            ratio = min(ratio, float(info.sign_ratio))
        boost, state = float(state.boost), state._replace(boost=after.boost)
        steady = ratio > 1 - 0.002 * _PILOT_STEPS * spacing / kernel.setup.place.unit - 2 / size
        threshold = kernel.setup.options.threshold
        uneven = may_shorten and spacing > shortest and np.median(sizes) < 0.6 * threshold
        if uneven:
            spacing /= 2
        elif steady or boost in (MOST_BOOST, float(after.boost)):
            break
    return state, spacing, steady and float(state.boost) < MOST_BOOST / 2
