"""How a run went: its traces, path, particles and thinning."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from pdjax.core import checks
from pdjax.pdmp.path import Path
from pdjax.plots.figure import TEXT, bin_edges, new_figure
from pdjax.runs.summary import named
from pdjax.targets.about import About

_MOST_PANELS = 8
_MOST_POINTS = 2000
_MOST_CONTOUR_ROWS = 100_000
_MASSES = [0.95, 0.8, 0.5]


def _columns(tree: Any, leading: int, result: Any = None) -> tuple[list[str], np.ndarray]:
    """The name of every scalar, and their values along a last axis."""
    flat = [np.reshape(leaf, (*leaf.shape[:leading], -1)) for leaf in jax.tree.leaves(tree)]
    return getattr(result, "_about", About()).names(tree, leading), np.concatenate(
        flat, axis=-1, dtype=np.float64
    )


def _chosen(known: list[str], names: str | Sequence[str] | None, most: int) -> list[int]:
    """The columns that `names` asks for. `beta` stands for all of `beta[0]`, `beta[1]`, …"""
    if names is None:
        return list(range(min(most, len(known))))
    names = [names] if isinstance(names, str) else names
    found = [column for name in names for column in named(known, name)]
    if not found:
        raise ValueError("`names` is empty. Leave it out to get the first parameters.")
    return found


def traces(result: Any, *, names: str | Sequence[str] | None = None) -> Any:
    """Each chain's draws in order, beside its marginal histogram, for a result of `sample`.

    `names` picks parameters as `summary()` names them. By default, the first eight.

    Example:
        >>> import jax, jax.numpy as jnp, pdjax
        >>> log_density = lambda x: jnp.sum(3 * x - jnp.exp(x))  # exp(x) is Gamma(3)
        >>> result = pdjax.sample(log_density, jnp.zeros(2), key=jax.random.key(0))
        >>> figure = pdjax.plots.traces(result)
    """
    if not hasattr(result, "draws"):
        raise TypeError(f"`traces` needs a result of pdjax.sample; got {type(result).__name__}.")
    if jax.tree.leaves(result.draws)[0].shape[1] == 0:
        raise ValueError("This result holds no draws.")
    known, values = _columns(result.draws, 2, result)
    columns, count = _chosen(known, names, _MOST_PANELS), values.shape[1]
    figure = new_figure(9, 0.7 + 1.3 * len(columns))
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
        trace.set_ylabel(known[column], **TEXT)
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

    Example:
        >>> import jax, jax.numpy as jnp, pdjax
        >>> log_density = lambda x: jnp.sum(3 * x - jnp.exp(x))  # exp(x) is Gamma(3)
        >>> result = pdjax.sample(log_density, jnp.zeros(2), key=jax.random.key(0), keep_path=True)
        >>> figure = pdjax.plots.path(result)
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
    known, points = _columns(draws, 1, result)
    columns = _chosen(known, names, 2)
    if len(columns) > 2:
        raise ValueError(f"`names` must pick one or two numbers; it picks {len(columns)}.")
    knots = line.times[: checks.count("segments", segments) + 1]
    # Each segment is drawn up to just before its end, where the position may jump.
    times = (knots[:-1, None] + np.diff(knots)[:, None] * np.linspace(0, 1 - 1e-6, 24)).ravel()
    curve = _columns(line.at(times), 1)[1][:, columns]
    figure = new_figure(9, 3.5) if len(columns) == 1 else new_figure(6.5, 6)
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
    panel.set_xlabel(labels[0], **TEXT)
    panel.set_ylabel(labels[1], **TEXT)
    panel.set_title(f"Lines hold 50%, 80% and 95% of the mass, {source}", fontsize="medium")
    return figure


def particles(result: Any, *, names: str | Sequence[str] | None = None) -> Any:
    """The weighted population of a `scale` run over time, above the health of its weights.

    Blue is positive mass and red is negative. `names` is as for `traces`; the default is the
    first four parameters.

    Example:
        >>> import jax, jax.numpy as jnp, pdjax
        >>> population = pdjax.scale(lambda x: 3 * x - jnp.exp(x), 0.0, key=jax.random.key(0))
        >>> figure = pdjax.plots.particles(population)
    """
    if not hasattr(type(result), "history"):
        raise TypeError(f"`particles` needs a result of pdjax.scale; got {type(result).__name__}.")
    history = result.history
    known, values = _columns(history.particles, 2, result)
    columns, times = _chosen(known, names, _MOST_PANELS // 2), history.times
    shown = np.arange(0, len(times), -(-len(times) // 400))
    figure = new_figure(9, 2 + 1.6 * len(columns))
    *panels, health = figure.subplots(len(columns) + 1, sharex=True)
    weights = np.asarray(history.weights[shown], np.float64)
    for panel, column in zip(panels, columns, strict=True):
        places = values[shown, :, column]
        edges = bin_edges(places[weights != 0], 50, 0.0005)
        rows = zip(places, weights, strict=True)
        mass = np.array([np.histogram(row, edges, weights=weight)[0] for row, weight in rows])
        top = np.quantile(np.abs(mass).max(axis=1), 0.9)
        colours = {"cmap": "RdBu", "vmin": -top, "vmax": top, "rasterized": True}
        panel.pcolormesh(np.hstack([0, times[shown]]), edges, mass.T, **colours)
        panel.set_ylabel(known[column], **TEXT)
    health.plot(times, history.effective_size / weights.shape[1], label="effective share")
    health.plot(times, history.sign_ratio, label="sign ratio")
    health.axvline(result.diagnostics.burn_in, color="0.4", linestyle=":", label="end of burn-in")
    health.set(xlabel="time", ylim=(min(0, np.nanmin(history.sign_ratio)), 1.05))
    health.legend(loc="lower right", ncols=3, fontsize="small")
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

    Example:
        >>> import jax, jax.numpy as jnp, pdjax
        >>> log_density = lambda x: jnp.sum(3 * x - jnp.exp(x))  # exp(x) is Gamma(3)
        >>> result = pdjax.sample(log_density, jnp.zeros(2), key=jax.random.key(0))
        >>> figure = pdjax.plots.thinning({"default": result})
    """
    given = list(results.values()) if isinstance(results, Mapping) else results
    given = given if isinstance(given, list | tuple) else [given]
    if not given:
        raise ValueError("`results` is empty.")
    labels, *numbers = zip(*map(_costs, given), strict=True)
    labels = tuple(map(str, results)) if isinstance(results, Mapping) else labels
    proposals, events, sizes = np.array(numbers, float)
    figure, places = new_figure(9, 1.3 + 0.45 * len(given)), np.arange(len(given))
    share, cost = figure.subplots(1, 2)
    bars = share.barh(places, 100 * events / np.maximum(proposals, 1), 0.6)
    counts = [f"{a:,.0f} of {b:,.0f}" for a, b in zip(events, proposals, strict=True)]
    share.bar_label(bars, counts, padding=3, fontsize="small")
    share.set(xlabel="proposals accepted (%)", xlim=(0, 150), xticks=range(0, 101, 25))
    share.set_yticks(places, labels, **TEXT)
    bars = cost.barh(places, proposals / sizes, 0.6, color="C1")
    cost.bar_label(bars, fmt="%.3g", padding=3, fontsize="small")
    cost.set(xlabel="proposals for each effective draw", yticks=[], xmargin=0.25)
    for panel in (share, cost):
        panel.set_ylim(len(given) - 0.5, -0.5)
    return figure
