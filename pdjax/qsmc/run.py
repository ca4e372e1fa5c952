"""A run of `scale` as the driver takes it, and the pilot that tunes it."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np

from pdjax.core import devices, hosts, randomness
from pdjax.core.errors import SamplingError, warn
from pdjax.core.status import Status, explain
from pdjax.qsmc import particles
from pdjax.qsmc.kernel import ScaleKernel, State
from pdjax.qsmc.move import MOST_BOOST
from pdjax.qsmc.record import Entry, Health, Record, Room, whole_times
from pdjax.qsmc.result import MEMORY, ScaleResult
from pdjax.qsmc.smoothness import Roughness, narrow_feature
from pdjax.runs import limits
from pdjax.runs.driver import Run
from pdjax.runs.limits import Limits
from pdjax.smc import loop
from pdjax.targets.blame import blame
from pdjax.targets.posterior import Posterior

_DOUBTFUL_RATIO = 0.5
_PILOT_STEPS = 8
_PILOT_TRIES = 6
_MOST_MOVES = 150.0  # by a particle in a unit of time: 30 times the usual cost
# Curvatures in z: one that marks a feature, and one at which a few particles take all the weight.
_SHARP, _TOO_SHARP = 10.0, 60.0
_FEW_CELLS = 2**14  # numbers in one move of all the particles, below which a CPU is the faster
_REMEDY = 'Use weights="positive", or a higher `rate`. A narrow spike in the density can do this.'


def placed(kernel: ScaleKernel, size: int, placement: devices.Placement) -> devices.Placement:
    """With the loop on the devices that suit so many particles."""
    cells = kernel._cells(kernel.setup.estimator.gradient.exact_count)
    return placement.for_loop(small=size * max(cells, 64) < _FEW_CELLS)


def _failure(kernel: ScaleKernel, health: Health) -> str | None:
    if health.status == Status.OK:
        return None
    where, cause = "", explain(int(health.status))
    if health.status != Status.BAD_WEIGHTS:
        free = kernel.geometry.preconditioner.to_free(health.culprit)
        found = blame(kernel.posterior, free, kernel.geometry.bulk, order=2)
        where = f", with a particle at {found}"
        cause = explain(int(health.status), kernel.posterior.layout.dtype, found.constrained)
    if health.status == Status.NOT_FINITE and callable(kernel.setup.options.rate):
        cause += ". `rate` must return a finite number above zero"
    elif health.status == Status.NOT_FINITE and health.culprit.dtype == np.float32:
        cause += (
            ". In float32 a second derivative can overflow by itself, as that of log x does below "
            "5e-20: use float64, or write the density in terms of log x"
        )
    if health.status == Status.OUT_OF_BUDGET:
        cause = (
            "it needed too many events between two resampling times. Shorten `spacing`, "
            "reparameterise a target that is very stiff there, or use `sample`"
        )
    return f"`scale` failed{where}: {cause}."


def _feature(kernel: ScaleKernel, state: State, rate: float, costly: bool) -> Roughness | None:
    """A sharp feature that makes the pilot `costly`, or that would spoil layers' weights.

    Many dimensions or noisy rows are costly too, but they leave the result right. With signed
    weights it is `mild` if there are no rows to pay for, or if heavy tails may be its cause.
    """
    setup, geometry, unit = kernel.setup, kernel.geometry, kernel.geometry.variances()[0]
    if costly and setup.narrow:
        return setup.narrow._replace(mild=False)
    if not costly and not setup.scheme.positive:
        return None
    now = state.population
    killing, log_weight = jax.device_get((now.state.anchor, now.log_weight))
    killing = np.where(log_weight > -np.inf, killing, np.inf)
    # Curvature lowers the killing rate by half its size, so a Gaussian's stays above -d/2.
    curvature = -2 * killing.min() * unit - kernel.posterior.layout.size
    if not curvature > (_SHARP if costly else _TOO_SHARP):
        return None
    free = geometry.preconditioner.to_free(np.asarray(now.state.position)[killing.argmin()])
    mild = not setup.scheme.positive and (geometry.slow_decay or kernel.posterior.rows is None)
    return narrow_feature(kernel.posterior, geometry, free, max(rate, curvature / unit), mild)


def tune(
    kernel: ScaleKernel, key: jax.Array, state: State, spacing: float, may_shorten: bool
) -> tuple[Any, float, bool]:
    """Pilot runs from `state`, which are thrown away.

    They raise the event rate until weights keep their signs, and shorten the spacing until the
    weights stay even between resampling times. Returns the boost of the rate, the spacing, and
    whether the signs held. A feature that they cannot cope with is refused.
    """
    size, shortest, unit = len(state.population.sign), spacing / 16, kernel.geometry.variances()[0]
    feature = None
    for attempt in range(_PILOT_TRIES):
        sizes, ratio, moves, own_key = [], 1.0, 0.0, randomness.folded(key, attempt)
        steps = particles.steps(kernel, own_key, state, size, spacing, _PILOT_STEPS)
        for after, _, health in steps:
            if failure := _failure(kernel, health):
                raise SamplingError(failure)
            sizes.append(health.effective_size / size)
            ratio = min(ratio, float(health.sign_ratio))
            # The mean over all the steps can pass its limit before they have been taken.
            moves += (rate := loop.total(health.counts[0]) / (size * spacing)) / _PILOT_STEPS
            feature = _feature(kernel, after, rate, moves * unit > _MOST_MOVES) or feature
            if feature and not feature.mild:
                raise feature.refusal()
        boost, state = float(state.boost), state._replace(boost=np.asarray(after.boost))
        steady = ratio > 1 - 0.002 * _PILOT_STEPS * spacing / unit - 2 / size
        threshold = kernel.setup.options.threshold
        uneven = may_shorten and spacing > shortest and np.median(sizes) < 0.6 * threshold
        if uneven:
            spacing /= 2
        elif steady or boost in (MOST_BOOST, float(after.boost)):
            break
    if feature:
        feature.warn()
    return state.boost, spacing, steady and float(state.boost) < MOST_BOOST / 2


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class ParticleRun(Run):
    """Tuned particles, and their record. `settings` holds plain values, and is saved as it is."""

    kernel: ScaleKernel
    state: State
    record: Record
    key: jax.Array
    settings: dict[str, Any]
    placement: devices.Placement
    memo: dict[Any, Any] = dataclasses.field(default_factory=dict)

    @property
    def posterior(self) -> Posterior:
        return self.kernel.posterior

    @property
    def length(self) -> int:
        return len(self.record)

    @property
    def route(self) -> dict[str, Any]:
        options = self.kernel.setup.options
        found = {name: getattr(options, name) for name in ("operator", "proposal", "estimator")}
        return found | {"weights": "positive" if self.kernel.setup.scheme.positive else "signed"}

    def _room(self) -> Room:
        with devices.using(self.placement.loop):
            return hosts.agreed(Room.of(self.record.particles, self.posterior.layout))

    def planned(self, amount: Any, watch: Limits) -> int:
        more = whole_times(amount, self.settings["spacing"])
        return self._room().check(self.length, more, watch.may_stop)

    def first_look(self, target_ess: float) -> int:
        slowest, burn_in = self.kernel.geometry.variances()[1], self.settings["burn_in"] or 0
        return math.ceil(max(3 * MEMORY * slowest, 2 * burn_in) / self.settings["spacing"])

    def cost(self) -> str:
        moves, _, rows, _ = (loop.total(tally) for tally in self.record.healths[-1].counts)
        each = self.record.particles * self.settings["spacing"]
        return (
            f"In a unit of time each particle makes {moves / each:,.0f} moves, and reads "
            f"{rows / each:,.0f} rows. Use fewer `particles` or a shorter `time`, or use `sample`."
        )

    def _cancellation(self, health: Health, time: int, lowest: float) -> str | None:
        """Warn as the signs first fall far, and say if they have fallen too far."""
        fallen = f"Weights of opposite sign cancel: Σw/Σ|w| is {health.sign_ratio:.2f}"
        fallen += f" at time {time * self.settings['spacing']:g}"
        if health.sign_ratio < _DOUBTFUL_RATIO <= lowest:
            warn(f"{fallen}, and errors grow as it falls. {_REMEDY}")
        if health.sign_ratio < np.clip(3 / math.sqrt(health.effective_size), 0.05, 0.3):
            return f"{fallen}, which leaves only noise. {_REMEDY}"
        return None

    def advanced(self, length: int) -> "ParticleRun":
        state, entries, healths, failure = self.state, list[Entry](), list[Health](), None
        lowest = min((health.sign_ratio for health in self.record.healths), default=1)
        size, spacing, room = self.record.particles, self.settings["spacing"], self._room()
        with devices.using(self.placement.loop):
            for after, entry, health in particles.steps(
                self.kernel, self.key, state, size, spacing, length
            ):
                time = self.length + len(entries) + 1
                failure = _failure(self.kernel, health) or self._cancellation(health, time, lowest)
                if failure:
                    break
                state, lowest = after, min(lowest, health.sign_ratio)
                entries.append(entry if health.resampled else entry._replace(parents=None))
                healths.append(health)
            record = self.record.added(entries, healths, room.stride(self.length + len(entries)))
        run = dataclasses.replace(self, state=state, record=record)
        if failure:
            violations = int(health.status == Status.BOUND_VIOLATED)
            run = dataclasses.replace(run, settings=self.settings | {"violations": violations})
            raise SamplingError(failure, run.result(limits.FAILED) if len(record) else None)
        return run

    def result(self, stopped: str) -> ScaleResult:
        return ScaleResult(self.record, self.settings | {"stopped": stopped}, self)
