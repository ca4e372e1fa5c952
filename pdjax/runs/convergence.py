"""Effective sample sizes and R-hat, from ArviZ, and the doubts that they raise."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from pdjax.geometry.adaptation import persistence

_MEASURED = 2**20  # draws of a parameter, beyond which some chains stand for all
_CHECKED_DRAWS = 1000
_CHECKED_PARAMETERS = 4
_FEW_FOR_TAILS = 1000  # draws in all
HEAVY_TAIL = 1.5  # a Cauchy law reads 1.0, Student's t with 3 degrees 2.1


def _measures(draws: np.ndarray, with_error: bool) -> dict[str, np.ndarray]:
    from arviz_stats.base import array_stats  # slow to import, and needed only after a run

    by_parameter = np.moveaxis(np.asarray(draws, np.float64), -1, 0)
    spread = by_parameter.std(axis=(1, 2))
    # ArviZ gives constant draws a perfect ESS, and takes very narrow ones for constant.
    moving = np.isfinite(spread) & (np.ptp(by_parameter, axis=(1, 2)) > 0) & (draws.shape[1] >= 8)
    names = ["mcse", "ess_bulk", "ess_tail", "r_hat"]
    found = {name: np.full(len(spread), np.nan) for name in names}
    if moving.any():
        values = by_parameter[moving]
        values = (values - values.mean(axis=(1, 2), keepdims=True)) / spread[moving, None, None]
        half = values.shape[2] // 2
        halves = np.concatenate([values[..., :half], values[..., -half:]], axis=1)
        with np.errstate(divide="ignore", invalid="ignore"):
            found["ess_bulk"][moving] = array_stats.ess(values, method="bulk")
            found["ess_tail"][moving] = array_stats.ess(values, method="tail", prob=(0.05, 0.95))
            found["r_hat"][moving] = array_stats.rhat(values if values.shape[1] > 1 else halves)
            if with_error:
                found["mcse"][moving] = array_stats.mcse(values, method="mean") * spread[moving]
    return found


def some_chains(chains: int, draws: int, most: int = _MEASURED) -> Any:
    """An index of chains that hold about `most` draws, and of no fewer than 64 chains.

    They are scattered, since evenly spaced ones might all have been given the same start.
    """
    if (count := max(64, most // max(draws, 1))) > chains // 2:
        return slice(None)
    return np.sort(np.random.default_rng(0).choice(chains, count, replace=False))


def effective_sizes(draws: np.ndarray) -> np.ndarray:
    """The lesser of each parameter's bulk and tail ESS, or NaN if it never moved."""
    found = _measures(draws, False)
    return np.minimum(found["ess_bulk"], found["ess_tail"])


def describe(draws: np.ndarray, chains: int | None = None) -> dict[str, np.ndarray]:
    """The columns of a summary, for draws of shape (chain, draw, parameter).

    If these stand for more `chains`, the ESS and the Monte Carlo error are those of them all.
    """
    pooled = np.asarray(draws, np.float64).reshape(-1, draws.shape[-1])
    low, high = np.quantile(pooled, [0.05, 0.95], axis=0)
    spread = pooled.std(axis=0, ddof=min(1, len(pooled) - 1))
    found, factor = _measures(draws, True), (chains or len(draws)) / len(draws)
    for name, power in ("mcse", -0.5), ("ess_bulk", 1), ("ess_tail", 1):
        found[name] *= factor**power
    return {"mean": pooled.mean(axis=0), "sd": spread, "q05": low, "q95": high} | found


def tail_index(values: np.ndarray, weights: np.ndarray | None = None) -> tuple[float, int]:
    """The least α for which a column's tail looks like x^(-α), and that column."""
    quantile = functools.partial(np.quantile, axis=0, weights=weights, method="inverted_cdf")
    # Each side by itself: pooled, a one-sided exponential tail would read as a power.
    middle = quantile(values, 0.5)
    inner, outer = (quantile(values, [share, 1 - share]) - middle for share in (0.1, 0.025))
    with np.errstate(divide="ignore", invalid="ignore"):
        index = np.min(np.log(4) / np.log(outer / inner), axis=0)
    return float(np.min(index)), int(np.argmin(index))


def _heavy_tail(pooled: np.ndarray, names: Sequence[str]) -> str | None:
    """Ranks mix well in a heavy tail, however little of it the chains have seen."""
    index, worst = tail_index(pooled)
    if len(pooled) < _FEW_FOR_TAILS or not index < HEAVY_TAIL:
        return None
    return (
        f"The tail of {names[worst]} is very heavy, like x^(-{index:.1f}), or holds another mode. "
        "The chains barely reach its far end, so the effective sample size overstates what is "
        "known of its mean, spread and extreme quantiles. Reparameterise it."
    )


def doubt(draws: np.ndarray, names: Sequence[str]) -> str | None:
    """Why draws of shape (chain, draw, parameter) should not be trusted, if there is a reason.

    The cost does not grow with the run: it looks at an evenly spaced thousand draws of each
    chain, and at the parameters that a cheap screen finds slowest or most at odds.
    """
    chains, count, _ = draws.shape
    if count < 20:
        return None
    draws = np.asarray(draws[:, :: -(-count // _CHECKED_DRAWS)], np.float64)
    count, half = draws.shape[1], draws.shape[1] // 2
    halves = np.concatenate([draws[:, :half], draws[:, -half:]])
    with np.errstate(divide="ignore", invalid="ignore"):
        apart = halves.mean(axis=1).var(axis=0) + halves.std(axis=1).var(axis=0)
        apart = np.nan_to_num(apart / draws.var(axis=(0, 1)), nan=np.inf)
    worst = np.union1d(
        *(np.argsort(-s)[: _CHECKED_PARAMETERS // 2] for s in (apart, persistence(draws)))
    )
    found = _measures(draws[..., worst], False)
    sizes = np.nan_to_num(np.minimum(found["ess_bulk"], found["ess_tail"]))
    r_hats = np.nan_to_num(found["r_hat"], nan=np.inf)
    # Short chains raise R-hat by chance alone.
    if sizes.min() >= min(400, chains * count / 10) and r_hats.max() <= 1.01 + 10 / count:
        return _heavy_tail(draws.reshape(chains * count, -1), names)
    return (
        f"The chains have not mixed: {names[worst[sizes.argmin()]]} has an effective sample size "
        f"of {sizes.min():.0f}, and {names[worst[r_hats.argmax()]]} an R-hat of "
        f"{r_hats.max():.3f}. Extend the run. If that does not help, look for separate modes, "
        "heavy tails or a funnel, and reparameterise."
    )
