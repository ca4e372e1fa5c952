"""Figures and tables in one style."""

import contextlib
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

from matplotlib.figure import Figure

import pdjax


def panels(down: int, across: int, **options: Any) -> tuple[Figure, Any]:
    """A figure, and its axes as a 2-d array."""
    figure = Figure(figsize=(max(9, 3.4 * across), 0.4 + 2.5 * down), dpi=90, layout="constrained")
    return figure, figure.subplots(down, across, squeeze=False, **options)


def cell(value: Any) -> str:
    if not isinstance(value, float):
        return f"{value:,}" if isinstance(value, int) else str(value)
    rounded = float(f"{value:.3g}")
    return f"{rounded:,.0f}" if abs(rounded) >= 100 else f"{rounded:g}"


def table(header: list[str], rows: Iterable[Iterable[Any]]) -> str:
    """A Markdown table, aligned so that it also reads as text."""
    lines = [header, ["---"] * len(header), *([cell(value) for value in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)


@contextlib.contextmanager
def doubts() -> Iterator[list[warnings.WarningMessage]]:
    """Collect pdjax's warnings, for experiments that count them."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", pdjax.SamplingWarning)
        yield caught
