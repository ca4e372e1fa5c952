"""One particle of continuous-time importance sampling, for dX = sin(X) dt + dB."""

import itertools
from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

from pdjax import smc


def forward(density: Callable[[jax.Array], jax.Array], x: jax.Array) -> jax.Array:
    """The Fokker-Planck operator, from which pdjax derives ρ."""
    transport = jax.grad(lambda u: jnp.sin(u) * density(u))(x)
    return jax.grad(jax.grad(density))(x) / 2 - transport


def one_path(key: jax.Array, rate: float, time: float) -> tuple[np.ndarray, ...]:
    """The time, S, Y and W at the start, at each event, and at the end."""
    euler = smc.gaussian_proposal(lambda y, s: (y + s * jnp.sin(y), s))
    move = smc.importance_move(euler, rate=rate, operator=forward)
    return smc.record_path(move, 0.0, time, key=key)


def run(*, folder: Path, key: jax.Array, rate: float, time: float) -> str:
    path_key, bridge_key = jax.random.split(key)
    times, gaps, positions, weights = one_path(path_key, rate, time)
    random = np.random.default_rng(np.asarray(jax.random.key_data(bridge_key)))
    figure = Figure(figsize=(9, 5), dpi=90, layout="constrained")
    axes = figure.subplot_mosaic("XS;XY;wW", sharex=True)
    proposal, weight, clock, anchor, again = (axes[name] for name in "XwSYW")
    share = np.linspace(0, 1, 60)
    for (begin, low), (end, high) in itertools.pairwise(zip(times, positions, strict=True)):
        # The algorithm never needs the path between events. It is a Brownian bridge.
        walk = np.cumsum(np.append(0, random.normal(0, np.sqrt((end - begin) / 59), 59)))
        bridge = low + walk + share * (high - low - walk[-1])
        proposal.plot(begin + share * (end - begin), bridge, "C0", linewidth=0.7)
        clock.plot([begin, end], [0, end - begin], "C0")
    proposal.plot(times[1:-1], positions[1:-1], "C3.", label="events")
    proposal.legend()
    for axis, values in [(weight, weights), (anchor, positions), (again, weights)]:
        axis.hlines(values[:-1], times[:-1], times[1:])
    proposal.set(title="As a proposal and its weight", ylabel="X")
    clock.set(title="As a piecewise deterministic process", ylabel="S: time since\nthe last event")
    weight.set(ylabel="W", xlabel="time")
    anchor.set_ylabel("Y: X at\nthe last event")
    again.set(ylabel="W", xlabel="time")
    figure.savefig(folder / "cis-path.png")
    return f"{len(gaps) - 2} events by time {time:g}; the last weight is {weights[-1]:.3g}."
