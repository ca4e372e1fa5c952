"""The tables and the plot, from the rows that have been saved."""

import json
import pathlib
import re
from collections.abc import Sequence
from typing import Any

from benchmarks.posteriordb import CASES
from benchmarks.speed.rows import Row

_ORDER = ["nuts", "mhss", "hmcecs", "tall", "cold", "scale", "posteriordb"]
_ORDER += ["everyday", "skewed", "cores"]
_COLOURS = {"aim met": "#0072b2", "floor met": "#56b4e9", "floor missed": "#d55e00"}


def saved(results: pathlib.Path) -> list[Row]:
    rows = [Row(**json.loads(path.read_text())) for path in results.glob("*.json")]
    return sorted(rows, key=lambda r: (_ORDER.index(r.name.split("-")[0]), len(r.name), r.name))


def _number(value: float) -> str:
    rounded = float(f"{value:.3g}")
    return f"{rounded:,.0f}" if rounded >= 100 else f"{rounded:g}"


def _verdict(row: Row) -> str:
    if not row.counts:
        return "not counted"
    if row.ratio() < row.floor:
        return "floor missed"
    return "aim met" if row.ratio() >= row.aim else "floor met"


def _table(header: str, lines: Sequence[Sequence[str]]) -> str:
    names = header.split(" | ")
    return "\n".join(f"| {' | '.join(line)} |" for line in [names, ["---"] * len(names), *lines])


def _everyday(pairs: dict[str, Any]) -> str:
    lines = []
    for model, warm in pairs.get("everyday-mean", {}).items():
        speeds = [run["ess"] / run["wall"] for run in warm]
        numbers = [*speeds, speeds[0] / speeds[1]]
        numbers += [run["wall"] for run in pairs["everyday-worst-cold"][model]]
        route = ", ".join(warm[0]["settings"].split(", ")[:3])
        name = model.split("-")[0] if model in CASES else model
        lines.append([name, route, warm[1]["settings"], *map(_number, numbers)])
    header = "Model | pdjax's route | NUTS's mass | ESS/s | NUTS's | Ratio | Cold s | NUTS's"
    return _table(header, lines)


def tables(rows: Sequence[Row]) -> dict[str, str]:
    """Markdown for the ratios, for each measurement behind them, and for the machine."""
    ratios, runs = [], []
    for row in rows:
        measured = [f"{_number(row.ratio(c))}×" if row.counts else "–" for c in ("wall", "cpu")]
        targets = [f"{_number(value)}×" for value in (row.floor, row.aim)]
        ratios.append([row.title, *measured, *targets, _verdict(row) + ", busy" * row.busy])
        for model, pair in {} if row.name.startswith("everyday") else row.pairs.items():
            for run in pair:
                line = [
                    model.split("-")[0] if row.name.startswith("posteriordb") else model,
                    f"{run['label']} ({run['settings']})",
                    *map(_number, [run["ess"], run["wall"], run["cpu"], run["ess"] / run["wall"]]),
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
        "ratios": _table("Measure | By wall time | By CPU time | Floor | Aim | Verdict", ratios),
        "everyday": _everyday({row.name: row.pairs for row in rows}),
        "runs": _table(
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
        text = f"{_number(ratio)}×" + " (busy)" * row.busy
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


def publish(results: pathlib.Path, docs: pathlib.Path) -> None:
    """Replace the marked parts of the page on speed, and its plot."""
    if not (rows := saved(results)):
        raise SystemExit(f"{results} holds no rows. Run `make bench` first.")
    page = docs / "speed.md"
    text = page.read_text()
    for name, table in tables(rows).items():
        marked = rf"(?<=<!-- {name} -->\n).*?(?=<!-- end -->)"
        text = re.sub(marked, f"\n{table}\n\n", text, count=1, flags=re.DOTALL)
    page.write_text(text)
    (docs / "figures").mkdir(exist_ok=True)
    plot(rows, docs / "figures" / "speed.png")
