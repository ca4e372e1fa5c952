"""The warm-up of an adjusted run. It needs no mode: any start and any first scale will do.

Each window climbs to a better step and length by trying their neighbours, and then refits the
preconditioner to all the draws that those trials made. No acceptance rate is aimed at, since
jumps and edges reject moves however small the step.
"""

import contextlib
import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pdjax.geometry import adaptation
from pdjax.geometry.mode import check_resolution
from pdjax.geometry.preconditioner import Geometry
from pdjax.geometry.probes import improper
from pdjax.geometry.rounding import check_values
from pdjax.mcmc.adjusted.kernel import JITTER
from pdjax.mcmc.adjusted.tall import unguided, with_chart
from pdjax.mcmc.chains import Chains, last_positions
from pdjax.mcmc.pilot import PILOT, Pilot, refitted
from pdjax.mcmc.plan import Plan, adjusted_plan
from pdjax.mcmc.run import cost

# None of these bears on exactness: adaptation ends before the first kept draw.
_TRIAL = 100  # draws in all the chains
_USUAL = 700  # draws of a chain in a whole warm-up, for the progress shown
_LEAST_WINDOWS, _USUAL_WINDOWS, _MOST_WINDOWS = 3, 5, 14
_LARGEST_STEP, _MOST_STEPS, _MOST_MOVES = 2.0, 1000, 64
_WATCHED = 2000  # parameters
_TUNING, _KEPT = 0.6, 0.25  # correlations of successive draws
_DEAR = 0.4  # the same where a tall model's correction makes each move worth keeping
_LEAD = 1.25  # by which another length must beat a chart's own, since short trials are noisy
_CHART_STEP = 1.25  # the largest in a chart, where longer steps stick in a skewed tail


class Pace(NamedTuple):
    """The step, the length of a move, and the least time between draws."""

    step: float
    length: float
    spacing: float

    @property
    def moves(self) -> int:
        """The moves between two draws."""
        return int(np.clip(round(self.spacing / self.length), 1, _MOST_MOVES))


class Trial(NamedTuple):
    """A short run's draws `with_radius`, its share of accepted moves, and its passes a draw."""

    pace: Pace
    draws: np.ndarray
    acceptance: float
    cost: float


class _Spent(Exception):
    """The user's `warmup` is used up."""


def _mixing(draws: np.ndarray, window: np.ndarray) -> float:
    """Minus the log of the slowest features' correlation from one draw to the next.

    Features are bounded, since one leap in a heavy tail would decide. Their variance is that of
    the whole window, so that trials are measured alike.
    """
    low, middle, high = np.quantile(window, [0.16, 0.5, 0.84], axis=0)

    def features(free: np.ndarray) -> np.ndarray:
        bounded = np.tanh((free - middle) / np.maximum(high - low, 1e-300))
        return np.concatenate([bounded, np.abs(bounded)], axis=-1)

    jumps = np.mean(np.diff(features(draws), axis=1) ** 2, axis=(0, 1))
    change = np.clip(jumps / np.maximum(2 * features(window).var(axis=0), 1e-12), 1e-9, 0.8)
    return float(np.mean(np.log1p(-change) ** -4.0) ** -0.25)


@dataclasses.dataclass
class Tuning:
    """An adjusted plan and its chains, as warm-up changes them."""

    pilot: Pilot
    plan: Plan
    chains: Chains
    pace: Pace
    done: int = 0
    window: list[np.ndarray] = dataclasses.field(default_factory=list)

    def _paced(self, pace: Pace) -> Plan:
        return self.plan.tuned(step=pace.step, length=pace.length, spacing=pace.moves * pace.length)

    def _allowed(self, pace: Pace) -> Pace:
        period, spacing = float(self.plan.sampler.refresh_period), self.pilot.settings.spacing
        longest = math.inf if spacing is None else spacing / self.plan.time_unit
        largest = _LARGEST_STEP if self.plan.fit is None else _CHART_STEP
        step = min(pace.step, largest * self.plan.time_scale)
        length = min(period if period < math.inf else pace.length, _MOST_STEPS * step, longest)
        return Pace(min(step, (1 + JITTER) * length), length, pace.spacing)

    def _try(self, pace: Pace, size: float = 1.0) -> Trial:
        pilot, asked, number = self.pilot, self.pilot.settings.warmup, self.chains.number
        usual = _USUAL * 4 // min(number, 25)
        size *= 1 if asked is None else min(asked / usual, 1)
        count = max(round(size * _TRIAL / min(number, PILOT)), 4)
        if asked is not None and (count := min(count, asked - self.done)) < 2:
            raise _Spent
        total = asked or max(usual, self.done + 4 * count)
        pilot.watch.progress.update("warming up", self.done / total, pilot.watch.left)
        found, seconds = pilot.run(self._paced(pace), self.chains, count)
        self.chains, self.done, counts = found.chains, self.done + count, found.counts
        left = seconds / count * (total - self.done + pilot.draws)
        pilot.watch.forecast(left, seconds, cost(self.plan, counts, count * number))
        self.window.append(draws := adaptation.with_radius(found.draws, self.plan.bulk))
        judging = counts["moves"] * self.plan.sampler.correction_cost  # type: ignore[attr-defined]
        passes = (counts["proposals"] + judging) / (count * number)
        return Trial(pace, draws, counts["accepted"] / counts["moves"], passes)

    def _climb(
        self, name: str, start: Pace, factor: float, score: Callable[[Trial], float], size: float
    ) -> Trial:
        """The best of the paces that differ from `start` by powers of `factor` in one number."""
        tried = {0: self._try(start, size)}
        for _ in range(7):
            best = max(tried, key=lambda rung: score(tried[rung]))
            paces = {
                rung: self._allowed(start._replace(**{name: getattr(start, name) * factor**rung}))
                for rung in (best + 1, best - 1)
            }
            known = [trial.pace for trial in tried.values()]
            new = [rung for rung, pace in paces.items() if rung not in tried and pace not in known]
            if not new:
                break
            tried[new[0]] = self._try(paces[new[0]], size)
        return max(tried.values(), key=score)

    def _tune(self, factor: float, size: float) -> Trial:
        """One window, which first shortens the moves until some are accepted. Its best trial."""
        for _ in range(20):
            self.window = []
            if self._try(self.pace._replace(spacing=0), 0.5).acceptance > 0.15:
                break
            self.pace = self._allowed(Pace(self.pace.step / 3, self.pace.length / 3, 0))
        self.window, spacing = [], self.pace.spacing
        # On a smooth density in many dimensions, this is greatest where four in five are accepted.
        single = self.pace._replace(spacing=0)
        best = self._climb("step", single, factor, lambda t: t.acceptance**2 / t.cost, size)
        self.pace = best.pace._replace(spacing=spacing)

        # Only the slowest columns count, and quantiles of very many would take most of the time.
        slow: Any = slice(None)
        if self.window[0].shape[2] > _WATCHED:
            slow = np.argsort(-adaptation.persistence(self.window[0]))[:_WATCHED]

        def efficiency(trial: Trial) -> float:
            own = math.isclose(trial.pace.length, _first_pace(self.plan).length)
            lead = _LEAD if own and self.plan.fit is not None else 1
            return lead * _mixing(trial.draws[..., slow], self._pooled(slow)) / trial.cost

        best = self._climb("length", self.pace, factor, efficiency, size)
        self.pace = best.pace
        return best

    def _drops_guide(self, guided: Trial) -> bool:
        """Go over to true gradients, if the surrogate does so poorly that they may do better."""
        expansion: Any = self.plan.sampler.gradient
        if self.plan.fit is None or expansion.guide is None:
            return False
        first = self._allowed(_first_pace(self.plan))

        def worth(trial: Trial, step_cost: Any) -> float:
            # Rejections come in runs, and short moves diffuse.
            reach = trial.acceptance * min(trial.pace.length / first.length, 1)
            return reach**2 / (trial.cost * float(step_cost))

        old, hoped = worth(guided, expansion.costs[0]), Trial(first, guided.draws, 0.8, 5.0)
        if old > worth(hoped, expansion.true_cost):
            return False
        other = unguided(self.plan)
        chains = self.pilot.started(other, last_positions(self.plan, self.chains))
        tried = Tuning(self.pilot, other, chains, first, self.done)
        better = worth(tried._try(first, 0.3), expansion.true_cost) > old
        self.done = tried.done
        if better:
            self.plan, self.chains, self.pace = other, tried.chains, first
        return better

    def _pooled(self, columns: Any = slice(None)) -> np.ndarray:
        pooled = np.concatenate([draws[..., columns] for draws in self.window], axis=1)
        return pooled.reshape(-1, pooled.shape[2])

    def _space(self, correlation: float, size: float, most: float) -> bool:
        """Widen the spacing towards a correlation between draws. Whether it was wide enough."""
        pace = self.pace
        factor = min(adaptation.spacing_factor(self._try(pace, size).draws, correlation), most)
        moves = min(math.ceil(pace.moves * factor - 0.25), _MOST_MOVES)
        self.pace = pace._replace(spacing=moves * pace.length)
        return moves == pace.moves

    def _refit(self, better: adaptation.Refit) -> None:
        pilot, old, fitted = self.pilot, self.plan, better.preconditioner
        if not fitted.deviations().max() < np.finfo(old.posterior.layout.dtype).max ** 0.45:
            raise improper(old.posterior, fitted.deviations())
        if old.fit is None:
            check_resolution(old.posterior, fitted)
            geometry = Geometry(fitted, fitted, False, old.geometry.slow_decay)
            plan = adjusted_plan(old.posterior, geometry, pilot.settings, old.reason, old.blocker)
        else:
            plan = with_chart(old, old.fit.chart.replace(inner=fitted))
        self.plan, self.chains = plan, pilot.started(plan, last_positions(old, self.chains))
        if better.change > 1:
            first = _first_pace(plan)
            self.pace = self._allowed(first._replace(step=math.sqrt(first.step * self.pace.step)))

    def _adapt(self) -> None:
        settings, gaussian = self.pilot.settings, self.plan.geometry.gaussian
        movable, change = bool(settings.whiten) and settings.centre is None, 0 if gaussian else 2.0
        for number in range(1, _MOST_WINDOWS + 1):
            rough = change > 1 and number < _MOST_WINDOWS
            best = self._tune(2 if rough else 1.5, 0.7 if rough else 1.5)
            better = self.pilot.once(refitted, self.plan, self._pooled()[:, :-1], settings)
            change = better.change if movable else 0
            allowed = 0.3 if number < _USUAL_WINDOWS else 1
            if self.plan.fit is not None and self.plan.bulk.spread is not None:
                # Of many widths some always look wrong, and a refit would add noise to them all.
                allowed = max(allowed, 0.15 * math.log10(self.plan.posterior.layout.size))
            settled = change < allowed and (gaussian or number >= _LEAST_WINDOWS)
            if settled or number == _MOST_WINDOWS:
                # Not before, since a surrogate is poor while the chains are far from the bulk.
                if self._drops_guide(best):
                    continue
                break
            if change <= 1:
                self._space(_TUNING, 1, 2)
            if movable:
                self._refit(better)
        if self.plan.thins_correction and best.acceptance < 0.9:
            # Such moves cost little beside the set-up, so one rejection need not repeat a draw.
            self.pace = self.pace._replace(spacing=max(self.pace.spacing, 2 * self.pace.length))
        correlation = _KEPT if self.plan.fit is None else _DEAR
        while settings.spacing is None and not self._space(correlation, 3, 4):
            pass
        if settings.warmup is not None:
            self._try(self.pace, max(settings.warmup, 4 * _USUAL) * PILOT / _TRIAL)


def _first_pace(plan: Plan) -> Pace:
    return Pace(float(plan.sampler.step), float(plan.sampler.length), 0)  # type: ignore[attr-defined]


def tuned(pilot: Pilot, plan: Plan, starts: np.ndarray) -> tuple[Plan, Chains]:
    """The frozen plan and its chains, from a free start for each."""
    tuning = Tuning(pilot, plan, pilot.started(plan, starts), _first_pace(plan))
    tuning.pace = tuning._allowed(tuning.pace)
    if plan.fit is not None:  # a chart gives typical points, so a refusal need not wait
        typical = plan.bulk.to_free(np.random.default_rng(0).standard_normal((8, starts.shape[1])))
        pilot.once(check_values, plan.posterior, plan.geometry.bulk, typical)
    with contextlib.suppress(_Spent):
        tuning._adapt()
    if (plan := tuning._paced(tuning.pace)).fit is None:
        seen = tuning._pooled()[:, :-1] if tuning.window else starts
        pilot.once(check_values, plan.posterior, plan.geometry.bulk, seen)
    if pilot.settings.spacing is not None:
        plan = plan.tuned(spacing=pilot.settings.spacing / plan.time_unit)
    return plan, tuning.chains
