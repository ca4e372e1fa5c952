"""Pictures of results. Each function returns a matplotlib `Figure`; none touches pyplot's state."""

import io
import math
import re
from collections.abc import Iterable, Mapping, Sequence, Set
from typing import Any

import jax
import numpy as np

from pdjax.core import checks
from pdjax.pdmp.path import Path
from pdjax.runs.summary import named, one_line
from pdjax.targets.layout import element_names, leaf_name

__all__ = ["effects", "particles", "path", "thinning", "traces"]

_MOST_PANELS = 8
_MOST_POINTS = 2000
_MOST_CONTOUR_ROWS = 100_000
_MOST_LABELLED = 120
_MOST_LETTERS = 40
_EXTREMES = 8  # levels named at each end, where there are too many to name all
_MASSES = [0.95, 0.8, 0.5]
_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}  # a user's name may hold a `$`


def _figure(width: float, height: float) -> Any:
    try:
        from matplotlib.figure import Figure
    except ImportError as error:
        raise ImportError("Plots need `pip install matplotlib`.") from error

    class Picture(Figure):
        # Notebooks show a figure that pyplot does not know only if it can draw itself.
        def _repr_png_(self) -> bytes:
            buffer = io.BytesIO()
            self.savefig(buffer, format="png")
            return buffer.getvalue()

    return Picture(figsize=(width, height), layout="constrained")


def _columns(tree: Any, leading: int) -> tuple[list[str], np.ndarray]:
    """The name of every scalar, and their values along a last axis."""
    one = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[leading:], np.float32), tree)
    flat = [np.reshape(leaf, (*leaf.shape[:leading], -1)) for leaf in jax.tree.leaves(tree)]
    return element_names(one), np.concatenate(flat, axis=-1, dtype=np.float64)


def _chosen(known: list[str], names: str | Sequence[str] | None, most: int) -> list[int]:
    """The columns that `names` asks for. `beta` stands for all of `beta[0]`, `beta[1]`, …"""
    if names is None:
        return list(range(min(most, len(known))))
    names = [names] if isinstance(names, str) else names
    found = [column for name in names for column in named(known, name)]
    if not found:
        raise ValueError("`names` is empty. Leave it out to get the first parameters.")
    return found


def bin_edges(values: np.ndarray, count: int, tail: float = 0.0) -> np.ndarray:
    """The edges of `count` bins over the finite values, less the share `tail` at each end."""
    values = values[np.isfinite(values)]
    low, high = np.quantile(values, [tail, 1 - tail]) if values.size else (0.0, 0.0)
    # A derived value, such as the sum of a simplex, may differ only by rounding.
    if high - low <= 4 * count * np.spacing(abs(low)):
        margin = max(0.5, 1e-3 * abs(low))
        low, high = low - margin, high + margin
    return np.linspace(low, high, count + 1)


def traces(result: Any, *, names: str | Sequence[str] | None = None) -> Any:
    """Each chain's draws in order, beside its marginal histogram, for a result of `sample`.

    `names` picks parameters as `summary()` names them. By default, the first eight.
    """
    if not hasattr(result, "draws"):
        raise TypeError(f"`traces` needs a result of pdjax.sample; got {type(result).__name__}.")
    if jax.tree.leaves(result.draws)[0].shape[1] == 0:
        raise ValueError("This result holds no draws.")
    known, values = _columns(result.draws, 2)
    columns, count = _chosen(known, names, _MOST_PANELS), values.shape[1]
    figure = _figure(9, 0.7 + 1.3 * len(columns))
    panels = figure.subplots(
        len(columns), 2, squeeze=False, sharex=False, sharey="row", width_ratios=[4, 1]
    )
    shown = np.arange(0, count, max(1, -(-count // _MOST_POINTS)))
    for (trace, marginal), column in zip(panels, columns, strict=True):
        draws = values[..., column]
        edges = bin_edges(draws, 30)
        for chain in draws:
            (line,) = trace.plot(shown, chain[shown], linewidth=0.5, alpha=0.7)
            heights = np.histogram(chain, edges)[0] / (count * np.diff(edges))
            marginal.stairs(heights, edges, orientation="horizontal", color=line.get_color())
        trace.set_ylabel(known[column], **_TEXT)
        trace.margins(x=0)
        marginal.set_xticks([])
    panels[-1, 0].set_xlabel("draw")
    panels[-1, 1].set_xlabel("density")
    if names is None and len(known) > len(columns):
        figure.suptitle(f"The first {len(columns)} of {len(known):,} parameters")
    return figure


def _exact_density(posterior: Any, free: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """On a grid around two-dimensional free draws: positions, densities, and cells' masses."""
    ends = np.quantile(free.reshape(-1, 2), [0.001, 0.999], axis=0).astype(np.float64)
    axes = np.linspace(1.2 * ends[0] - 0.2 * ends[1], 1.2 * ends[1] - 0.2 * ends[0], 80)
    grid = np.stack(np.meshgrid(*axes.T, indexing="ij"), axis=-1).reshape(-1, 2)
    heights = np.nan_to_num(-posterior.values(grid), nan=-np.inf)
    log_density = heights - np.float64(jax.vmap(posterior.layout.unflatten)(grid)[1])
    density, mass = (np.exp(one - one.max()).reshape(80, 80) for one in (log_density, heights))
    return _columns(posterior.report(grid), 1)[1].reshape(80, 80, 2), density, mass


def _smoothed_density(points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`_exact_density` from points of shape (n, 2), by a Gaussian kernel along their own axes."""
    from scipy.ndimage import gaussian_filter

    centre, spread = points.mean(axis=0), np.where(np.ptp(points, axis=0) > 0, points.std(0), 1)
    points = (points - centre) / spread
    root = np.linalg.cholesky(np.cov(points.T) + 1e-9 * np.eye(2))
    edges = np.linspace(-5, 5, 101)
    first, second = np.linalg.solve(root, points.T)
    counts = np.histogram2d(first, second, bins=[edges, edges])[0]
    density = gaussian_filter(counts, 10 * len(points) ** (-1 / 6))
    middles = (edges[1:] + edges[:-1]) / 2
    grid = np.stack(np.meshgrid(middles, middles, indexing="ij"), axis=-1)
    return centre + spread * (grid @ root.T), density, density


def _contours(panel: Any, grid: np.ndarray, density: np.ndarray, mass: np.ndarray) -> None:
    order = np.argsort(-density, axis=None)
    held = np.cumsum(mass.ravel()[order]) / mass.sum()
    levels = np.unique(density.ravel()[order[np.searchsorted(held, _MASSES)]])
    lines = panel.contour(grid[..., 0], grid[..., 1], density, levels, colors="0.55", linewidths=1)
    # The view is to fit the contours and the path, not the whole grid.
    panel.ignore_existing_data_limits, panel.use_sticky_edges = True, False
    panel.update_datalim(np.concatenate([line.vertices for line in lines.get_paths()]))


def path(
    result: Any, *, names: str | Sequence[str] | None = None, chain: int = 0, segments: int = 150
) -> Any:
    """The first `segments` of a path, over contours that hold 50%, 80% and 95% of the mass.

    `result` is from `sample(..., keep_path=True)`, or is a `Path`. `names` picks two parameters,
    or one to draw against time. The contours are the target's own if it has two parameters and at
    most 100,000 rows. Otherwise they are the pair's marginal, estimated from the run.
    """
    if isinstance(result, Path):
        line, draws = result, result.resample(result.duration / 10_000)
    elif hasattr(type(result), "paths"):
        if checks.count("chain", chain, minimum=0) >= len(result.paths):
            raise ValueError(f"`chain` must be below {len(result.paths)}; got {chain}.")
        line = result.paths[chain]
        draws = jax.tree.map(lambda leaf: np.reshape(leaf, (-1, *leaf.shape[2:])), result.draws)
    else:
        raise TypeError(f"`path` needs a result of sample, or a Path; got {type(result).__name__}.")
    known, points = _columns(draws, 1)
    columns = _chosen(known, names, 2)
    if len(columns) > 2:
        raise ValueError(f"`names` must pick one or two numbers; it picks {len(columns)}.")
    knots = line.times[: checks.count("segments", segments) + 1]
    # Each segment is drawn up to just before its end, where the position may jump.
    times = (knots[:-1, None] + np.diff(knots)[:, None] * np.linspace(0, 1 - 1e-6, 24)).ravel()
    curve = _columns(line.at(times), 1)[1][:, columns]
    figure = _figure(9, 3.5) if len(columns) == 1 else _figure(6.5, 6)
    panel, source = figure.subplots(), "estimated from the run"
    if len(columns) == 1:
        curve, labels = np.column_stack([times, curve]), ["time", known[columns[0]]]
        for level in np.quantile(points[:, columns[0]], 0.5 + np.outer([-0.5, 0.5], _MASSES)).flat:
            panel.axhline(level, color="0.55", linewidth=0.6)
    else:
        labels = [known[column] for column in columns]
        posterior = None if isinstance(result, Path) else result._posterior
        plain = posterior is not None and posterior.derive is None and len(known) == 2
        if plain and posterior.layout.size == 2 and posterior.row_count <= _MOST_CONTOUR_ROWS:  # type: ignore[union-attr]
            grid, density, mass = _exact_density(posterior, result._free)
            _contours(panel, grid[..., columns], density, mass)
            source = "from the density"
        else:
            _contours(panel, *_smoothed_density(points[:, columns]))
    panel.plot(*curve.T, linewidth=0.9)
    panel.plot(*curve[0], "o", color="black", markersize=4)
    panel.set_xlabel(labels[0], **_TEXT)
    panel.set_ylabel(labels[1], **_TEXT)
    panel.set_title(f"Lines hold 50%, 80% and 95% of the mass, {source}", fontsize="medium")
    return figure


def particles(result: Any, *, names: str | Sequence[str] | None = None) -> Any:
    """The weighted population of a `scale` run over time, above the health of its weights.

    Blue is positive mass and red is negative. `names` is as for `traces`; the default is the
    first four parameters.
    """
    if not hasattr(type(result), "history"):
        raise TypeError(f"`particles` needs a result of pdjax.scale; got {type(result).__name__}.")
    history = result.history
    known, values = _columns(history.particles, 2)
    columns, times = _chosen(known, names, _MOST_PANELS // 2), history.times
    shown = np.arange(0, len(times), -(-len(times) // 400))
    figure = _figure(9, 2 + 1.6 * len(columns))
    *panels, health = figure.subplots(len(columns) + 1, sharex=True)
    weights = np.asarray(history.weights[shown], np.float64)
    for panel, column in zip(panels, columns, strict=True):
        places = values[shown, :, column]
        edges = bin_edges(places[weights != 0], 50, 0.0005)
        rows = zip(places, weights, strict=True)
        mass = np.array([np.histogram(row, edges, weights=weight)[0] for row, weight in rows])
        top = np.quantile(np.abs(mass).max(axis=1), 0.9)
        colours = {"cmap": "RdBu", "vmin": -top, "vmax": top, "rasterized": True}
        panel.pcolormesh(np.append(0, times[shown]), edges, mass.T, **colours)
        panel.set_ylabel(known[column], **_TEXT)
    health.plot(times, history.effective_size / weights.shape[1], label="effective share")
    health.plot(times, history.sign_ratio, label="sign ratio")
    health.axvline(result.diagnostics.burn_in, color="0.4", linestyle=":", label="end of burn-in")
    health.set(xlabel="time", ylim=(min(0, np.nanmin(history.sign_ratio)), 1.05))
    health.legend(loc="lower right", ncols=3, fontsize="small")
    return figure


def _picked(tree: Any, name: str) -> tuple[np.ndarray, list[str]]:
    """The values of a name like `z` or `z[:, 0]`, with axes (_, _, level), and their indices."""
    if not isinstance(name, str):
        raise TypeError(f"`name` must be the name of one parameter; got {name!r}.")
    leaves = {leaf_name(key): leaf for key, leaf in jax.tree_util.tree_leaves_with_path(tree)}
    parts = None if name in leaves else re.fullmatch(r"(.*)\[([^\[]*)\]", name, re.DOTALL)
    stem = parts[1] if parts else name
    if stem not in leaves:
        raise ValueError(f"No parameter is named {stem!r}. {checks.suggest(stem, leaves)}")
    leaf = np.asarray(leaves[stem])
    shape, size = leaf.shape[2:], math.prod(leaf.shape[2:])
    try:
        index = [
            slice(*(int(end) if end.strip() else None for end in part.split(":")))
            if ":" in part
            else int(part)
            for part in (parts[2].split(",") if parts else [])
        ]
        places = np.arange(size).reshape(shape)[tuple(index)].ravel()
    except (IndexError, TypeError, ValueError):
        raise ValueError(
            f"{name!r} is no part of {stem!r}, whose shape is {shape}. Index it with whole "
            "numbers and slices."
        ) from None
    if len(places) < 2:
        raise ValueError(f"`effects` needs an array of effects; {name!r} has size {len(places)}.")
    indices = [", ".join(map(str, one)) for one in np.transpose(np.unravel_index(places, shape))]
    return leaf.reshape(*leaf.shape[:2], size)[..., places], indices


def _intervals(values: np.ndarray, weights: np.ndarray | None, mass: float) -> np.ndarray:
    """The mean and the ends of a central interval, for each column. Weights may be negative."""
    shares = [(1 - mass) / 2, (1 + mass) / 2]
    found = np.empty((values.shape[1], 3))
    for row, column in zip(found, values.T, strict=True):
        column = column.astype(np.float64)
        if not np.isfinite(column).all():
            row[:] = np.nan
        elif weights is None:
            row[:] = column.mean(), *np.quantile(np.sort(column), shares)
        else:
            order = np.argsort(column)
            below = np.maximum.accumulate(np.cumsum(weights[order]))
            row[:] = weights @ column, *column[order[np.searchsorted(below[:-1], shares)]]
    return found


def _level_labels(labels: Any, name: str, count: int) -> list[str]:
    if isinstance(labels, str | bytes | Mapping | Set) or not isinstance(labels, Iterable):
        raise TypeError(
            f"`labels` must list the levels in the array's order; got {type(labels).__name__}."
        )
    texts = [one_line(str(label)) for label in labels]
    if len(texts) != count:
        raise ValueError(f"{name!r} has {count:,} effects, but there are {len(texts):,} `labels`.")
    return [text[: _MOST_LETTERS - 1] + "…" if text[_MOST_LETTERS:] else text for text in texts]


def effects(result: Any, name: str, *, labels: Any = None, mass: float = 0.9) -> Any:
    """An array's elements in order of their means, with intervals that each hold `mass`.

    `result` is from `sample` or `scale`. `name` is an array, or a part of one such as `"z[:, 0]"`.
    `labels` names its levels, in the array's order. Of more than 120, only the extremes are named.
    """
    if (mass := checks.positive_number("mass", mass)) >= 1:
        raise ValueError(f"`mass` must be between 0 and 1, such as 0.9; got {mass:g}.")
    if hasattr(result, "draws"):
        (values, texts), weights = _picked(result.draws, name), None
        values = values.reshape(-1, len(texts))
    elif hasattr(type(result), "history"):
        history = result.history
        kept = (history.times > result.diagnostics.burn_in)[:, None] & (history.weights != 0)
        values, texts = _picked(history.particles, name)
        values, weights = values[kept], history.weights[kept].astype(np.float64)
        weights /= weights.sum()
    else:
        raise TypeError(
            f"`effects` needs a result of sample or scale; got {type(result).__name__}."
        )
    if len(values) == 0:
        raise ValueError("This result holds no draws.")
    texts = texts if labels is None else _level_labels(labels, name, len(texts))
    found = _intervals(values, weights, mass)
    order = np.argsort(found[:, 0], kind="stable")[: np.isfinite(found[:, 0]).sum()]
    if (count := len(order)) == 0:
        raise ValueError(f"Every element of {name!r} has draws that are not finite.")
    (mean, low, high), ranks, few = found[order].T, np.arange(1, count + 1), count <= _MOST_LABELLED
    ordered = [texts[level] for level in order]
    figure = _figure(7, 1.3 + min(0.22 * count, 3 + 0.11 * count) if few else 6.5)
    panel = figure.subplots()
    if few:
        panel.hlines(ranks, low, high, linewidth=1.5)
        panel.plot(mean, ranks, "o", color="black", markersize=3.5)
        panel.set_yticks(ranks, ordered, fontsize="medium" if count <= 30 else 7, **_TEXT)
        panel.set_ylim(0.3, count + 0.7)
        panel.grid(axis="y", color="0.93")
        panel.set_axisbelow(True)
    else:
        # Lines that share a pixel are faint, so that the shade shows how many reach that far.
        shade = float(np.clip(400 / count, 0.02, 1))
        panel.hlines(ranks, low, high, linewidth=0.8, alpha=shade, rasterized=count > 1000)
        panel.plot(mean, ranks, ".", color="black", markersize=2, rasterized=count > 1000)
        panel.set_ylabel("rank of the mean")
        panel.margins(y=0.01)
        ends = [
            ("Highest", ordered[-_EXTREMES:], 1, "top"),
            ("Lowest", ordered[:_EXTREMES], 0, "bottom"),
        ]
        for title, some, height, side in ends:
            text = "\n".join([f"{title}:", *reversed(some)])
            place = {"transform": panel.transAxes, "va": side, "fontsize": "small"}
            panel.text(1.02, height, text, **place, **_TEXT)
    if low.min() < 0 < high.max():
        panel.axvline(0, color="0.4", linestyle=":")
    panel.set_xlabel(one_line(name), **_TEXT)
    title = f"Means and {100 * mass:g}% intervals of {count:,} effects"
    left = f", leaving out {len(texts) - count:,} not finite" * (count < len(texts))
    panel.set_title(title + left, fontsize="medium")
    return figure


def _costs(result: Any) -> tuple[str, float, float, float]:
    """A label, the proposals, the events, and the least effective sample size."""
    if hasattr(result, "draws"):
        found, sizes = result.diagnostics, result.summary()["ess_bulk"]
        label = f"{found['method']}, {found['estimator']}"
    elif isinstance(result, Path) and hasattr(result, "diagnostics"):
        found = result.diagnostics
        label, sizes = found["method"], np.hstack([*map(np.ravel, jax.tree.leaves(result.ess()))])
    else:
        raise TypeError(f"`thinning` needs results of sample or simulate; got {result!r}.")
    return label, found["proposals"], found["events"], np.fmin.reduce(sizes)


def thinning(results: Any) -> Any:
    """The share of proposals accepted, and the proposals spent on each effective draw.

    `results` is one result of `sample` or `simulate`, a list of them, or a dict from labels to
    them. A low share means a loose bound, but only the cost of a draw compares two samplers.
    """
    given = list(results.values()) if isinstance(results, Mapping) else results
    given = given if isinstance(given, list | tuple) else [given]
    if not given:
        raise ValueError("`results` is empty.")
    labels, *numbers = zip(*map(_costs, given), strict=True)
    labels = tuple(map(str, results)) if isinstance(results, Mapping) else labels
    proposals, events, sizes = np.array(numbers, float)
    figure, places = _figure(9, 1.3 + 0.45 * len(given)), np.arange(len(given))
    share, cost = figure.subplots(1, 2)
    bars = share.barh(places, 100 * events / np.maximum(proposals, 1), 0.6)
    counts = [f"{a:,.0f} of {b:,.0f}" for a, b in zip(events, proposals, strict=True)]
    share.bar_label(bars, counts, padding=3, fontsize="small")
    share.set(xlabel="proposals accepted (%)", xlim=(0, 150), xticks=range(0, 101, 25))
    share.set_yticks(places, labels, **_TEXT)
    bars = cost.barh(places, proposals / sizes, 0.6, color="C1")
    cost.bar_label(bars, fmt="%.3g", padding=3, fontsize="small")
    cost.set(xlabel="proposals for each effective draw", yticks=[], xmargin=0.25)
    for panel in (share, cost):
        panel.set_ylim(len(given) - 0.5, -0.5)
    return figure
