"""Pictures of results. Each function returns a matplotlib `Figure`; none touches pyplot's state."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from pdjax.core import checks
from pdjax.targets.layout import element_names

__all__ = ["traces"]

_MOST_PANELS = 8
_MOST_POINTS = 2000
_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}  # a user's name may hold a `$`


def _figure(width: float, height: float) -> Any:
    try:
        from matplotlib.figure import Figure
    except ImportError as error:
        raise ImportError("Plots need matplotlib: pip install 'pdjax[plot]'.") from error

    class Picture(Figure):
        # Notebooks show a figure that pyplot does not know only if it can draw itself.
        def _repr_png_(self) -> bytes:
            import io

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
    found = []
    for name in [names] if isinstance(names, str) else names:
        own = [k for k, full in enumerate(known) if full == name or full.startswith(f"{name}[")]
        if not own:
            raise ValueError(f"No parameter is named {name!r}. {checks.suggest(str(name), known)}")
        found += own
    if not found:
        raise ValueError("`names` is empty. Leave it out to get the first parameters.")
    return found


def traces(result: Any, *, names: str | Sequence[str] | None = None) -> Any:
    """Each chain's draws in order, beside its marginal histogram, for a result of `sample`.

    `names` picks parameters as `summary()` names them. By default, the first eight.
    """
    if not hasattr(result, "draws"):
        raise TypeError(f"`traces` needs a result of pdjax.sample; got {type(result).__name__}.")
    known, values = _columns(result.draws, 2)
    columns, count = _chosen(known, names, _MOST_PANELS), values.shape[1]
    figure = _figure(9, 0.7 + 1.3 * len(columns))
    panels = figure.subplots(
        len(columns), 2, squeeze=False, sharex=False, sharey="row", width_ratios=[4, 1]
    )
    shown = np.arange(0, count, max(1, -(-count // _MOST_POINTS)))
    for (trace, marginal), column in zip(panels, columns, strict=True):
        draws = values[..., column]
        edges = np.histogram_bin_edges(draws[np.isfinite(draws)], 30)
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
