"""The benchmark's own report: every saved row, with its floor, its aim and its measurements."""

import json
import pathlib
from collections.abc import Sequence
from typing import Any

from benchmarks.posteriordb import CASES
from benchmarks.speed.rows import Row

_ORDER = ["nuts", "mhss", "hmcecs", "tall", "cold", "scale", "posteriordb"]
_ORDER += ["everyday", "skewed", "cores", "release"]
_COLOURS = {"aim met": "#0072b2", "floor met": "#56b4e9", "floor missed": "#d55e00"}


def order(name: str) -> tuple[int, int, str]:
    return _ORDER.index(name.split("-")[0]), len(name), name


def saved(results: pathlib.Path) -> list[Row]:
    rows = [Row(**json.loads(path.read_text())) for path in results.glob("*.json")]
    return sorted(rows, key=lambda row: order(row.name))


def number(value: float) -> str:
    rounded = float(f"{value:.3g}")
    return f"{rounded:,.0f}" if rounded >= 100 else f"{rounded:g}"


def short(model: str) -> str:
    return model.split("-")[0] if model in CASES else model


def route(run: dict[str, Any]) -> str:
    return ", ".join(run["settings"].split(", ")[:3])


def _verdict(row: Row) -> str:
    if not row.counts:
        return "not counted"
    if row.ratio() < row.floor:
        return "floor missed"
    return "aim met" if row.ratio() >= row.aim else "floor met"


def table(header: str, lines: Sequence[Sequence[str]]) -> str:
    names = header.split(" | ")
    return "\n".join(f"| {' | '.join(line)} |" for line in [names, ["---"] * len(names), *lines])


def _everyday(pairs: dict[str, Any]) -> str:
    lines = []
    for model, warm in pairs.get("everyday-mean", {}).items():
        speeds = [run["ess"] / run["wall"] for run in warm]
        numbers = [*speeds, speeds[0] / speeds[1]]
        numbers += [run["wall"] for run in pairs["everyday-worst-cold"][model]]
        lines.append([short(model), route(warm[0]), warm[1]["settings"], *map(number, numbers)])
    header = "Model | pdjax's route | NUTS's mass | ESS/s | NUTS's | Ratio | Cold s | NUTS's"
    return table(header, lines)


def tables(rows: Sequence[Row]) -> dict[str, str]:
    """Markdown for the ratios, for each measurement behind them, and for the machine."""
    ratios, runs = [], []
    for row in rows:
        measured = [f"{number(row.ratio(c))}×" if row.counts else "–" for c in ("wall", "cpu")]
        targets = [f"{number(value)}×" for value in (row.floor, row.aim)]
        ratios.append([row.title, *measured, *targets, _verdict(row) + ", busy" * row.busy])
        for model, pair in {} if row.name.startswith("everyday") else row.pairs.items():
            for run in pair:
                line = [
                    short(model),
                    f"{run['label']} ({run['settings']})",
                    *map(number, [run["ess"], run["wall"], run["cpu"], run["ess"] / run["wall"]]),
                    f"{run['mean_error']:.2f}, {run['sd_error']:.0%}"
                    + ("" if run["agrees"] else ": fails"),
                    f"{run['peak_memory'] / 1e9:.2f}",
                ]
                runs += [line] * (line not in runs)
    versions = {
        f"{name} {version}"
        for row in rows
        for run in row.runs
        for name, version in run["versions"].items()
    }
    processors, commits = (sorted({r.taken[key] for r in rows}) for key in ("processor", "commit"))
    return {
        "ratios": table("Measure | By wall time | By CPU time | Floor | Aim | Verdict", ratios),
        "everyday": _everyday({row.name: row.pairs for row in rows}),
        "runs": table(
            "Model | Sampler | ESS | Wall s | CPU s | ESS per wall s | Errors | Peak GB", runs
        ),
        "machine": f"{'; '.join(processors)}. pdjax at {', '.join(commits)}. "
        f"{', '.join(sorted(versions))}.",
    }


def plot(rows: Sequence[Row], path: pathlib.Path) -> None:
    """Each counted ratio on a log axis, with its floor and aim."""
    from matplotlib.figure import Figure

    rows = [row for row in rows if row.counts]
    figure = Figure(figsize=(9, 1.4 + 0.36 * len(rows)), layout="constrained")
    axes = figure.subplots()
    for place, row in enumerate(rows):
        ratio, verdict = row.ratio(), _verdict(row)
        axes.plot([row.floor, row.aim], [place] * 2, color="0.85", lw=10, label="floor to aim")
        axes.plot(ratio, place, "o", color=_COLOURS[verdict], label=verdict)
        text = f"{number(ratio)}×" + " (busy)" * row.busy
        axes.annotate(text, (max(ratio, row.aim), place), (9, -3), textcoords="offset points")
    for line in axes.lines:
        line.set_solid_capstyle("butt")
    axes.axvline(1, color="0.4", lw=0.8, zorder=0)
    axes.set(xscale="log", xlabel="times faster, by wall time")
    axes.set_yticks(range(len(rows)), [row.title for row in rows])
    axes.set_xlim(right=10 * axes.get_xlim()[1])
    axes.invert_yaxis()
    axes.spines[["top", "right"]].set_visible(False)
    entries = {label: line for line, label in zip(*axes.get_legend_handles_labels(), strict=True)}
    axes.legend(entries.values(), entries, loc="lower right", frameon=False)
    figure.savefig(path, dpi=110)
