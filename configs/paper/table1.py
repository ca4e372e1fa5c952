"""Table 1: what an effective sample costs, by simulation, by quadrature, and in the paper."""

import json
from pathlib import Path
from typing import Any, NamedTuple

import jax
import mixture
import numpy as np
import zigzag
from display import cell, doubts, panels, table
from oracle import Oracle

import pdjax

SUM, STEEPEST, CV = "canonical, Σc", "canonical, max g", "cv"
COLUMNS = [SUM, STEEPEST, "subsampled", CV, "weighted cv"]
# Time per effective sample; iterations per unit time; iterations per effective sample.
PAPER = {
    150: [(3.3, 57, 190), (3.3, 11, 36), (14, 57, 800), (22, 210, 4600)],
    1_500: [(0.43, 570, 245), (0.43, 15, 6.4), (8.6, 570, 4900), (2.1, 1000, 2100)],
    15_000: [(0.13, 5600, 730), (0.13, 100, 13), (9.1, 5600, 51000), (0.91, 3800, 3500)],
}
_DRAWS = 5  # for each effective sample
_BATCH = 15  # effective samples
_ROWS_PER_STEP = 50  # of a full gradient, which cost about as much as one subsampled iteration
_FEWEST = 100  # effective samples: a run that could not reach these is not made


class Run(NamedTuple):
    """What was measured on one data set, and what quadrature expects there."""

    effective_samples: float
    measured: np.ndarray  # time per effective sample, iterations and switches per unit time
    expected: np.ndarray


def expected(exact: Oracle, column: str) -> np.ndarray:
    if column in (SUM, STEEPEST):
        time, switches = exact.costs("canonical")
        return np.array([time, exact.slope_sum if column == SUM else exact.steepest, switches])
    time, switches = exact.costs(column)
    return np.array([time, exact.proposal_rate(column), switches])


def draws_per_ess(x: np.ndarray, batch: int) -> float:
    """By overlapping batch means, which unlike ArviZ's estimate do not assume reversibility."""
    sums = np.cumsum(np.append(0, x - x.mean()))
    return np.mean((sums[batch:] - sums[:-batch]) ** 2) / batch / (1 - batch / len(x)) / x.var()


def measure(
    y: np.ndarray, exact: Oracle, column: str, key: jax.Array, wanted: int, budget: int
) -> Run | None:
    """Run for `wanted` effective samples, or for the work of `budget` subsampled iterations."""
    oracle = expected(exact, column)
    process = "canonical" if column == STEEPEST else column
    price = 1 + len(y) / _ROWS_PER_STEP if column == STEEPEST else 1
    length = min(wanted, budget / (price * oracle[0] * oracle[1]))
    if length < min(_FEWEST, wanted):
        return None
    options = {"spacing": oracle[0] / _DRAWS, "draws": int(length * _DRAWS)}
    result = zigzag.sample(y, exact, process, key=key, **options)
    found = result.diagnostics
    time = found.spacing * draws_per_ess(result.draws[0], _BATCH * _DRAWS)
    return Run(
        length, np.array([time, found.proposals / found.time, found.events / found.time]), oracle
    )


def _with_loose_bound(y: np.ndarray, exact: Oracle, key: jax.Array, tight: Run) -> Run:
    """A bound does not change the process, so a short run with Σc need only count iterations."""
    options = {"bound": exact.slope_sum, "spacing": 100 / exact.slope_sum, "draws": 100}
    found = zigzag.sample(y, exact, "canonical", key=key, **options).diagnostics
    measured = tight.measured * [1, 0, 1] + [0, found.proposals / found.time, 0]
    return tight._replace(measured=measured, expected=expected(exact, SUM))


def defaults(y: np.ndarray, exact: Oracle, key: jax.Array) -> dict[str, Any]:
    """`pdjax.sample` with no option, and no bound from us."""
    with doubts() as caught:
        result = pdjax.sample(mixture.model(y), exact.mode, key=key, progress=False)
    found, (row,) = result.diagnostics, map(result.summary().row, result.summary().names)
    return {
        "choice": f"{found.method}, {found.estimator}",
        "iterations": found.proposals / row["ess_bulk"],
        "rows": found.rows_read / row["ess_bulk"],
        "error": abs(row["mean"] - exact.mean) / exact.sd,
        "certified": bool(found.certified),
        "warned": bool(caught),
    }


def _medians(costs: list[np.ndarray]) -> list[float]:
    """The paper's three figures, each as a median over data sets."""
    time, rate, _ = np.transpose(costs)
    return [float(np.median(values)) for values in (time, rate, time * rate)]


def _against_paper(rows: int, column: str, ours: list[float]) -> str:
    if rows not in PAPER or column not in COLUMNS[:4]:
        return ""
    ratios = np.array(ours) / PAPER[rows][COLUMNS.index(column)]
    close = column not in (SUM, "subsampled") or abs(ratios[1] - 1) <= (0.2 if rows == 150 else 0.1)
    if rows == 150:
        return "" if column in (STEEPEST, CV) else "Σc agrees" if close else "DIFFERS"
    factor = 2 if rows == 1_500 else 2.5 if column == CV else 1.5
    return "agrees" if close and np.abs(np.log(ratios)).max() <= np.log(factor) else "DIFFERS"


def _entry(rows: int, column: str, oracles: list[Oracle], runs: list[Run]) -> dict[str, Any]:
    oracle = _medians([expected(exact, column) for exact in oracles])
    entry = {"n": rows, "sampler": column, "oracle": oracle}
    entry["paper"] = _against_paper(rows, column, oracle)
    if runs:
        lengths = [one.effective_samples for one in runs]
        ratios = np.average([one.measured / one.expected for one in runs], 0, lengths)
        # The tolerances are for 5,000 effective samples, and errors fall like their root.
        allowed = np.array([0.25, 0.03, 0.03]) * np.sqrt(max(5000 / sum(lengths), 1))
        entry |= {
            "measured": _medians([one.measured for one in runs]),
            "runs": len(runs),
            "effective_samples": int(sum(lengths)),
            "ratios": ratios.tolist(),
            "agrees": bool(np.all(np.abs(ratios - 1) <= allowed)),
        }
    return entry


def _report(entries: list[dict], automatic: dict[int, list[dict]], savings: list) -> str:
    def triple(values: Any) -> str:
        return "; ".join(map(cell, values or []))

    first, second, third = [], [], []
    for entry in entries:
        rows, column = entry["n"], entry["sampler"]
        paper = dict(zip(COLUMNS, PAPER.get(rows, []), strict=False)).get(column)
        figures = map(triple, [entry.get("measured"), entry["oracle"], paper])
        first.append([rows, column, *figures, entry["paper"]])
        if "runs" in entry:
            ratios = (f"{ratio:.3f}" for ratio in entry["ratios"])
            verdict = "agrees" if entry["agrees"] else "DIFFERS"
            second.append(
                [rows, column, entry["runs"], entry["effective_samples"], *ratios, verdict]
            )
    for rows, runs in automatic.items():
        choices = " / ".join(sorted({one["choice"] for one in runs}))
        costs = (float(np.median([one[name] for one in runs])) for name in ["iterations", "rows"])
        counts = (
            f"{sum(one[name] for one in runs)} of {len(runs)}" for name in ["certified", "warned"]
        )
        third.append([rows, choices, *costs, f"{max(one['error'] for one in runs):.3f}", *counts])
    titles = {
        "Medians of time per ESS; iterations per unit time; iterations per ESS": table(
            ["n", "sampler", "simulated", "quadrature", "paper", "quadrature against paper"], first
        ),
        "Simulation over quadrature, on the same data": table(
            ["n", "sampler", "runs", "ESS", "time per ESS", "iterations", "switches", ""], second
        ),
        "pdjax's defaults, per ESS": table(
            ["n", "choice", "iterations", "rows", "worst error (sd)", "certified", "warned"], third
        ),
        "Savings over the bound n·max cᵢ": table(["n", "by Σcᵢ", "by max g"], savings),
    }
    return "\n\n".join(f"{title}\n\n{text}" for title, text in titles.items())


def _draw(entries: list[dict], automatic: dict[int, list[dict]]) -> Any:
    figure, ((steps, reads),) = panels(1, 2, sharex=True)
    figure.set_size_inches(10, 4)
    for number, column in enumerate(COLUMNS):
        own = [entry for entry in entries if entry["sampler"] == column]
        sizes = np.array([entry["n"] for entry in own])
        paper = [dict(enumerate(PAPER.get(n, []))).get(number, [np.nan] * 3)[2] for n in sizes]
        measured = [entry.get("measured", [np.nan] * 3)[2] for entry in own]
        for axis, factor in [(steps, 1), (reads, sizes if column in (SUM, STEEPEST) else 1)]:
            oracle = np.array([entry["oracle"][2] for entry in own])
            axis.loglog(sizes, oracle * factor, f"C{number}", label=column)
            axis.loglog(sizes, np.multiply(measured, factor), f"C{number}o")
            axis.loglog(sizes, np.multiply(paper, factor), f"C{number}x")
    for axis, name in [(steps, "iterations"), (reads, "rows")]:
        costs = [np.median([one[name] for one in runs]) for runs in automatic.values()]
        axis.loglog(list(automatic), costs, "ko:", label="pdjax's defaults")
        axis.set(title=f"{name.capitalize()} per effective sample", xlabel="n")
    figure.legend(*steps.get_legend_handles_labels(), loc="outside right center")
    figure.supxlabel("lines: quadrature     ●: simulated     ×: the paper", fontsize="medium")
    return figure


def run(
    *,
    folder: Path,
    key: jax.Array,
    sizes: list[int],
    oracle_data_sets: int,
    data_sets: int,
    effective_samples: int,
    most_iterations: int,
    most_rows_without_cv: int,
) -> str:
    entries, automatic, savings = [], {}, []
    for rows in sizes:
        oracles = [
            Oracle(mixture.simulate(rows, k)) for k in range(max(oracle_data_sets, data_sets))
        ]
        runs: dict[str, list[Run]] = {column: [] for column in COLUMNS}
        for data_set, exact in enumerate(oracles[:data_sets]):
            y = mixture.simulate(rows, data_set)
            keys = jax.random.split(jax.random.fold_in(jax.random.fold_in(key, rows), data_set), 6)
            for number in range(1 if rows <= most_rows_without_cv else 3, len(COLUMNS)):
                column = COLUMNS[number]
                one = measure(y, exact, column, keys[number], effective_samples, most_iterations)
                if one is not None:
                    runs[column].append(one)
                if one is not None and column == STEEPEST:
                    runs[SUM].append(_with_loose_bound(y, exact, keys[0], one))
            automatic.setdefault(rows, []).append(defaults(y, exact, keys[5]))
        entries += [_entry(rows, column, oracles, runs[column]) for column in COLUMNS]
        gains = [rows * one.slope_max / np.array([one.slope_sum, one.steepest]) for one in oracles]
        savings.append([rows, *map(float, np.median(gains, axis=0))])
        # Written as it grows, so that a failure at a large n loses nothing.
        figures = {"entries": entries, "defaults": automatic, "savings": savings}
        (folder / "table1.json").write_text(json.dumps(figures, indent=1), encoding="utf-8")
    _draw(entries, automatic).savefig(folder / "table1.png")
    return _report(entries, automatic, savings)
