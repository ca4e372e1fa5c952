"""SCALE on the full data: from a good start and a bad one, and at event rates that are too low."""

from pathlib import Path
from typing import Any, NamedTuple

import jax
import mixture
import numpy as np
from display import doubts, panels, table
from oracle import Oracle
from scipy import stats

import pdjax

STARTS = {"the prior": stats.norm(0, 2), "U[-10, -5]": stats.uniform(-10, 5)}


class Outcome(NamedTuple):
    history: Any
    distance: float  # Kolmogorov's, from the posterior; NaN if the run was stopped
    warned: bool


def _after(history: Any, burn_in: float) -> tuple[np.ndarray, np.ndarray]:
    """The particles after burn-in, with weights that sum to 1."""
    kept = history.times > burn_in
    weights = history.weights[kept] / history.weights[kept].sum()
    return history.particles[kept].ravel(), weights.ravel()


def attempt(y: np.ndarray, starts: np.ndarray, **options: Any) -> Outcome:
    exact = Oracle(y)
    options |= {"estimator": "full", "spacing": 1.0, "initial_particles": starts}
    with doubts() as caught:
        try:
            history = pdjax.scale(
                mixture.model(y), exact.mode, **mixture.PLAIN_SCALE, **options
            ).history
        except pdjax.SamplingError as error:
            return Outcome(error.partial and error.partial.history, np.nan, True)
    points, weights = _after(history, options["burn_in"])
    below = np.cumsum(np.histogram(points, np.append(-np.inf, exact.x), weights=weights)[0])
    return Outcome(history, np.abs(below - exact.cdf()).max(), bool(caught))


def _draw_starts(outcomes: dict[str, Outcome], exact: Oracle, burn_in: float) -> Any:
    figure, axes = panels(2, 2, sharey=True, width_ratios=[3, 1])
    for (name, outcome), (cloud, side) in zip(outcomes.items(), axes, strict=True):
        cloud.set(title=f"Started from {name}", xlabel="time", ylabel="x")
        side.plot(exact.density, exact.x, "k", label="π")
        if (history := outcome.history) is not None:
            times = np.broadcast_to(history.times[:, None], history.weights.shape)
            cloud.scatter(times, history.particles, 400 * np.abs(history.weights), linewidths=0)
        if np.isfinite(outcome.distance):
            points, weights = _after(history, burn_in)
            side.hist(points, 50, weights=weights, density=True, orientation="horizontal")
        side.set_title(f"after time {burn_in:g}")
        side.legend()
    return figure


def _draw_rates(outcomes: dict[float, list[Outcome]]) -> Any:
    figure, axes = panels(1, len(outcomes), sharex=True, sharey=True)
    figure.set_figwidth(10)
    for (rate, runs), axis in zip(outcomes.items(), axes[0], strict=True):
        for history, distance, _ in runs:
            if history is not None:
                (line,) = axis.plot(history.times, history.sign_ratio, linewidth=1)
                if np.isnan(distance):
                    axis.plot(history.times[-1], history.sign_ratio[-1], "x", c=line.get_color())
        axis.set(title=f"event rate {rate:g}", xlabel="time", ylim=(-0.05, 1.05))
    axes[0, 0].set_ylabel("Σw / Σ|w|  (×: stopped)")
    return figure


def run(
    *,
    folder: Path,
    key: jax.Array,
    rows: int,
    data_sets: int,
    particles: int,
    time: float,
    burn_in: float,
    rate: float,
    lower_rates: list[float],
) -> str:
    good = "the prior"
    outcomes: dict[tuple[str, float], list[Outcome]] = {}
    for start, events in [*((name, rate) for name in STARTS), *((good, r) for r in lower_rates)]:
        for data_set in range(data_sets):
            start_key, run_key = jax.random.split(jax.random.fold_in(key, data_set))
            starts = STARTS[start].ppf(jax.random.uniform(start_key, (particles,)))
            y = mixture.simulate(rows, data_set)
            outcome = attempt(y, starts, key=run_key, rate=events, time=time, burn_in=burn_in)
            outcomes.setdefault((start, events), []).append(outcome)

    first = {name: outcomes[name, rate][0] for name in STARTS}
    exact = Oracle(mixture.simulate(rows, 0))
    _draw_starts(first, exact, burn_in).savefig(folder / "scale-particles.png")
    by_rate = {events: outcomes[good, events] for events in [rate, *lower_rates]}
    _draw_rates(by_rate).savefig(folder / "scale-rates.png")
    lines: list[list[Any]] = []
    for (start, events), runs in outcomes.items():
        each = [
            "stopped" if np.isnan(one.distance) else f"{one.distance:.2f}{'!' * one.warned}"
            for one in runs
        ]
        kept = [one.history for one in runs if one.history is not None]
        negative = sum(bool(np.any(history.weights < 0)) for history in kept)
        lines.append([start, events, ", ".join(each), f"{negative} of {len(runs)}"])
    oracles = [Oracle(mixture.simulate(rows, data_set)) for data_set in range(data_sets)]
    for start, law in STARTS.items():
        times = np.arange(np.floor(burn_in), time) + 1
        gaps = [np.abs(one.scale_cdf(law.pdf, times) - one.cdf()).max() for one in oracles]
        lines.append([start, "∞ particles", ", ".join(f"{gap:.2f}" for gap in gaps), ""])
    distance = "Kolmogorov distance on each data set (!: pdjax warned)"
    return table(["start", "rate", distance, "with negative weights"], lines)
