"""The paper's three one-dimensional samplers: their switching rates, traces and memory."""

from pathlib import Path
from typing import Any

import jax
import mixture
import numpy as np
from display import doubts, panels, table
from oracle import Oracle
from scipy.signal import correlate

import pdjax

PROCESSES = ["canonical", "subsampled", "cv"]


def sample(y: np.ndarray, exact: Oracle, process: str, **options: Any) -> Any:
    """One chain at unit speed from the mode, with bounds that were derived by hand."""
    slopes, bends = mixture.row_bounds(y)
    own = {
        "canonical": {"estimator": "full", "bound": exact.steepest},
        "subsampled": {"estimator": pdjax.Subsample("weighted", constants=slopes)},
        "cv": {"estimator": pdjax.Subsample("cv", constants=bends.max())},
        "weighted cv": {"estimator": pdjax.Subsample("cv", constants=bends)},
    }
    shared = {"method": "zigzag", "whiten": False, "chains": 1, "warmup": 19, "progress": False}
    options = shared | {"chain_inits": [exact.mode]} | own[process] | options
    # The caller sets the run's length from the oracle, and needs no warning that it is short.
    with doubts():
        return pdjax.sample(mixture.model(y), exact.mode, **options)


def rates(*, folder: Path, key: jax.Array, sizes: list[int], data_set: int) -> str:
    """The gradient, and each process's rate of switching while it moves to the right."""
    figure, axes = panels(len(sizes), 2, sharex=True)
    x, lines = np.linspace(-8, 10, 721), []
    for rows, (left, right) in zip(sizes, axes, strict=True):
        exact = Oracle(mixture.simulate(rows, data_set))
        gradient = exact.gradient(x)
        left.plot(x, gradient, "k")
        left.axhline(0, color="0.7", linewidth=0.7)
        for process in PROCESSES:
            # The rates in the two directions differ by the gradient.
            right.plot(x, (exact.switching(process, x) - gradient) / 2, label=process)
        lines.append([rows, *(float(exact.costs(process)[1]) for process in PROCESSES)])
        left.set_title(f"Gradient of log π, n = {rows:,}")
        right.set_title(f"Switching rate at v = +1, n = {rows:,}")
        for axis in left, right:
            axis.axvline(exact.mode, color="0.5", linestyle=":")
    figure.legend(*right.get_legend_handles_labels(), loc="outside upper right", ncols=3)
    for axis in axes[-1]:
        axis.set_xlabel("x (dotted: the mode)")
    figure.savefig(folder / "switching-rates.png")
    return "Mean switches per unit time, by quadrature:\n\n" + table(["n", *PROCESSES], lines)


def traces(
    *, folder: Path, key: jax.Array, sizes: list[int], data_set: int, effective_samples: int
) -> str:
    """Each process's path and autocorrelation, on one time axis for each n."""
    figure, axes = panels(4, len(sizes))
    figure.set_figheight(7.5)
    lines = []
    for rows, column in zip(sizes, axes.T, strict=True):
        y = mixture.simulate(rows, data_set)
        exact = Oracle(y)
        slowest = max(exact.costs(process)[0] for process in PROCESSES)
        spacing, shown, lags = slowest / 200, 2000, 400
        for number, (process, axis) in enumerate(zip(PROCESSES, column, strict=False)):
            options = {"spacing": spacing, "draws": 200 * effective_samples}
            result = sample(y, exact, process, key=jax.random.fold_in(key, number), **options)
            x, found = result.draws[0], result.diagnostics
            axis.plot(spacing * np.arange(len(x[:shown])), x[:shown], f"C{number}", linewidth=0.7)
            axis.set(title=f"{process}, n = {rows:,}", ylabel="x", xlabel="time")
            axis.sharey(column[0]) if number else None
            memory = correlate(x - x.mean(), x - x.mean())[len(x) - 1 :][:lags]
            column[3].plot(spacing * np.arange(len(memory)), memory / memory[0], label=process)
            switches = found.events / found.time, float(exact.costs(process)[1])
            lines.append([rows, process, *switches])
        column[3].axhline(0, color="0.7", linewidth=0.7)
        column[3].set(xlabel="lag, in time", ylabel="autocorrelation")
        column[3].legend(fontsize="small")
    figure.savefig(folder / "traces.png")
    return table(["n", "process", "switches per unit time", "by quadrature"], lines)
