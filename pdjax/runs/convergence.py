"""Effective sample sizes and R-hat, and the doubts that they raise.

The estimators are ArviZ's (Vehtari et al., 2021), and are tested against it. They are written here
for a block of parameters at once, since ArviZ takes milliseconds over each.
"""

import functools
import statistics
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy

from pdjax.geometry.adaptation import persistence
from pdjax.runs.summary import SHORT, parameters

_MEASURED = 2**20  # draws of a parameter, beyond which some chains stand for all
_BLOCK = 2**17  # numbers worked on at once, few enough to stay in the cache
_CHECKED_DRAWS = 1000
_CHECKED_PARAMETERS = 4
_CLEARLY_APART = 1.25  # an R-hat that no number of parameters excuses
_FEW_FOR_TAILS = 1000  # draws in all
_TAIL_SHARES = 0.5, 0.1, 0.9, 0.025, 0.975
HEAVY_TAIL = 1.5  # a Cauchy law reads 1.0, Student's t with 3 degrees 2.1

Columns = dict[str, np.ndarray]


def _in_blocks(measure: Callable[[np.ndarray], Columns], draws: np.ndarray) -> Columns:
    """`measure` of draws (chain, draw, parameter), in float64, a few parameters at a time."""
    chains, count, size = draws.shape
    width = max(1, _BLOCK // max(chains * count, 1))
    with np.errstate(divide="ignore", invalid="ignore"):
        parts = [
            measure(np.asarray(draws[..., start : start + width], np.float64))
            for start in range(0, size, width)
        ]
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _rows(draws: np.ndarray) -> np.ndarray:
    """Each parameter's pooled draws, in order of size. Quantiles of these are quick."""
    rows = draws.reshape(-1, draws.shape[-1]).T.copy()
    rows.sort()
    return rows


def _split(values: np.ndarray) -> np.ndarray:
    """Values of shape (parameter, chain, draw), with each half of a chain as a chain."""
    half = values.shape[2] // 2
    return np.concatenate([values[..., :half], values[..., -half:]], axis=1)


@functools.lru_cache(2)
def _scores_by_rank(count: int) -> np.ndarray:
    """For the ranks 1, 1.5, …, `count`. Importing SciPy for them would delay a first fit."""
    shares = (np.arange(2, count + 2) / 2 - 3 / 8) / (count + 1 / 4)
    lower = np.fromiter(map(statistics.NormalDist().inv_cdf, shares.tolist()), float)
    return np.concatenate([lower, -lower[-2::-1]])


def _normal_scores(values: np.ndarray) -> np.ndarray:
    """The normal quantile of each value's rank within its parameter. Ties share their mean rank."""
    count = values[0].size
    order = np.argsort(values.reshape(-1, count))
    order = (order + count * np.arange(len(values))[:, None]).ravel()
    ordered = values.ravel()[order]
    table = _scores_by_rank(count)
    scores = np.empty(values.size)
    scores[order] = np.tile(table[::2], len(values))
    equal = ordered[1:] == ordered[:-1]
    equal[count - 1 :: count] = False
    first, last = np.flatnonzero(np.diff(equal, prepend=False, append=False)).reshape(-1, 2).T
    tied = np.append(equal, False) | np.append(False, equal)
    scores[order[tied]] = np.repeat(table[first % count + last % count], last - first + 1)
    return scores.reshape(values.shape)


def _ess(values: np.ndarray) -> np.ndarray:
    """The ESS of each parameter's mean, from split chains, by Geyer's initial monotone sequence."""
    size, chains, count = values.shape
    unit = 2 ** max(count.bit_length() - 2, 0)  # up to 8 of these make a quick length for an FFT
    means, length = values.mean(axis=2, keepdims=True), -(-2 * count // unit) * unit
    spectrum = np.fft.rfft(values - means, length).view(np.float64)
    power = np.einsum("pcf,pcf->pf", spectrum, spectrum)
    covariance = np.fft.irfft(power[:, ::2] + power[:, 1::2], length)[:, :count] / (chains * count)
    within, total = covariance[:, :1], covariance[:, :1] + means.var(axis=1, ddof=1)
    correlation = 1 - (within * count / (count - 1) - covariance) / total
    correlation[:, 0] = 1
    lags = 2 * ((count - 1) // 2)
    even, pairs = correlation[:, :lags:2], correlation[:, :lags:2] + correlation[:, 1:lags:2]
    summed = np.logical_and.accumulate(pairs[:, :-1] > 0, axis=1)
    end = np.arange(size), summed.sum(axis=1)
    time = 2 * np.sum(np.minimum.accumulate(pairs, axis=1)[:, :-1], axis=1, where=summed) - 1
    time += np.where(pairs[end] >= 0, even[end], np.maximum(even[end], 0))
    time = np.maximum(time, 1 / np.log10(chains * count))
    return chains * count / np.where(total[:, 0] > 0, time, 1)


def _r_hat(halves: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """The greater R-hat of split chains' normal `scores`, and of their distance from the median."""
    count, ordered = halves.shape[2], np.sort(halves.reshape(len(halves), -1))
    middle = ordered.shape[1] // 2
    median = ordered[:, middle - 1 : middle + 1].mean(axis=1)
    bulk, tail = (
        one.mean(axis=2).var(axis=1, ddof=1) / one.var(axis=2, ddof=1).mean(axis=1)
        for one in (scores, _normal_scores(np.abs(halves - median[:, None, None])))
    )
    return np.sqrt(np.fmax(bulk, tail) + (count - 1) / count)


def _measures(draws: np.ndarray, names: Sequence[str]) -> Columns:
    """For one block: the bulk and tail ESS, and `mcse` and `r_hat` if they are among `names`."""
    by_parameter = np.moveaxis(draws, -1, 0)
    found = {name: np.full(len(by_parameter), np.nan) for name in names}
    if draws.shape[1] < 8:
        return found
    spread, by_parameter = by_parameter.std(axis=(1, 2)), np.ascontiguousarray(by_parameter)
    # Constant draws would get a perfect ESS, and very narrow ones would underflow.
    moving = np.isfinite(spread) & (spread > 0) & (np.ptp(by_parameter, axis=(1, 2)) > 0)
    if not moving.any():
        return found
    values = by_parameter[moving]
    values = (values - values.mean(axis=(1, 2), keepdims=True)) / spread[moving, None, None]
    halves, pooled = _split(values), values.reshape(len(values), -1)
    scores = _normal_scores(halves)
    found["ess_bulk"][moving] = _ess(scores)
    ends = np.quantile(np.sort(pooled), [0.05, 0.95], axis=1, overwrite_input=True)
    found["ess_tail"][moving] = np.minimum(*(_ess(halves <= end[:, None, None]) for end in ends))
    if "mcse" in names:
        found["mcse"][moving] = spread[moving] * pooled.std(axis=1, ddof=1) / np.sqrt(_ess(halves))
    if "r_hat" in names:
        if len(draws) == 1:  # its halves stand for two chains
            scores = _normal_scores(halves := _split(halves))
        found["r_hat"][moving] = _r_hat(halves, scores)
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
    found = _in_blocks(lambda block: _measures(block, ["ess_bulk", "ess_tail"]), draws)
    return np.minimum(found["ess_bulk"], found["ess_tail"])


def _described(draws: np.ndarray) -> Columns:
    pooled = draws.reshape(-1, draws.shape[-1])
    low, high = np.quantile(_rows(draws), [0.05, 0.95], axis=1, overwrite_input=True)
    spread = pooled.std(axis=0, ddof=min(1, len(pooled) - 1))
    found = _measures(draws, ["mcse", "ess_bulk", "ess_tail", "r_hat"])
    return {"mean": pooled.mean(axis=0), "sd": spread, "q05": low, "q95": high} | found


def describe(draws: np.ndarray, chains: int | None = None) -> Columns:
    """The columns of a summary, for draws of shape (chain, draw, parameter).

    If these stand for more `chains`, the ESS and the Monte Carlo error are those of them all.
    """
    found, factor = _in_blocks(_described, draws), (chains or len(draws)) / len(draws)
    for name, power in ("mcse", -0.5), ("ess_bulk", 1), ("ess_tail", 1):
        found[name] *= factor**power
    return found


def _tail_indices(quantiles: np.ndarray) -> np.ndarray:
    """Each column's α, from its quantiles at `_TAIL_SHARES`."""
    # Each side by itself: pooled, a one-sided exponential tail would read as a power.
    offsets = quantiles[1:] - quantiles[0]
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.min(np.log(4) / np.log(offsets[2:] / offsets[:2]), axis=0)


def tail_index(values: np.ndarray, weights: np.ndarray | None = None) -> tuple[float, int]:
    """The least α for which a column's tail looks like x^(-α), and that column."""
    ends = np.quantile(values, _TAIL_SHARES, axis=0, weights=weights, method="inverted_cdf")
    index = _tail_indices(ends)
    return float(np.min(index)), int(np.argmin(index))


def _screen(draws: np.ndarray) -> Columns:
    """Cheap signs of chains that lie apart, of slow ones, and of a heavy tail."""
    rows, half = _rows(draws), draws.shape[1] // 2
    # Sums along the draws are several times quicker if those are adjacent in memory.
    draws = np.moveaxis(np.ascontiguousarray(np.moveaxis(draws, -1, 0)), 0, -1)
    halves = np.concatenate([draws[:, :half], draws[:, -half:]])
    apart = halves.mean(axis=1).var(axis=0) + halves.std(axis=1).var(axis=0)
    ends = np.quantile(rows, _TAIL_SHARES, axis=1, method="inverted_cdf", overwrite_input=True)
    return {
        "apart": np.nan_to_num(apart / rows.var(axis=1), nan=np.inf),
        "slow": persistence(draws),
        "tail": _tail_indices(ends),
    }


def _families(names: Sequence[str]) -> list[np.ndarray]:
    """The columns of the scalars and short arrays, and those of the long arrays.

    Each family is judged by itself, so that thousands of effects neither hide nor excuse their sd.
    """
    long = np.zeros(len(names), bool)
    for columns in parameters(names).values():
        long[columns] = len(columns) > SHORT
    return [np.flatnonzero(family) for family in (~long, long) if family.any()]


def _slack(size: int, chains: int) -> float:
    """How much worse the worst of `size` parameters looks by chance than the worst of a few.

    Chance acts on R-hat and the ESS through the variance between half-chains, which is a χ².
    """
    if size <= SHORT:
        return 1.0
    many, few = scipy.special.chdtri(2 * chains - 1, 0.5 / np.array([size, SHORT]))
    return many / few


def _unmixed(draws: np.ndarray, names: Sequence[str], slack: np.ndarray) -> str | None:
    chains, count, _ = draws.shape
    found = _in_blocks(lambda block: _measures(block, ["ess_bulk", "ess_tail", "r_hat"]), draws)
    sizes = np.nan_to_num(np.minimum(found["ess_bulk"], found["ess_tail"]))
    r_hats = np.nan_to_num(found["r_hat"], nan=np.inf)
    excess = 0.01 + 10 / count  # short chains raise R-hat by chance alone
    limits = np.minimum(1 + slack * excess, max(1 + excess, _CLEARLY_APART))
    failed = np.flatnonzero((slack * sizes < min(400, chains * count / 10)) | (r_hats > limits))
    if len(failed) == 0:
        return None
    slow, apart = failed[sizes[failed].argmin()], failed[r_hats[failed].argmax()]
    return (
        f"The chains have not mixed: {names[slow]} has an effective sample size "
        f"of {sizes[slow]:.0f}, and {names[apart]} an R-hat of "
        f"{r_hats[apart]:.3f}. Extend the run. If that does not help, look for separate modes, "
        "heavy tails or a funnel, and reparameterise."
    )


def _heavy_tail(indices: np.ndarray, names: Sequence[str], count: int) -> str | None:
    """Ranks mix well in a heavy tail, however little of it the chains' `count` draws have seen."""
    # 1/α has a relative error of about √(30/count)/log 4, and the worst of many lies further out.
    many, few = np.sqrt(2 * np.log(2 * np.array([max(len(indices), SHORT), SHORT])))
    limit = HEAVY_TAIL / (1 + (many - few) * np.sqrt(30 / count) / np.log(4))
    worst = int(np.argmin(np.nan_to_num(indices, nan=np.inf)))
    if count < _FEW_FOR_TAILS or not indices[worst] < limit:
        return None
    return (
        f"The tail of {names[worst]} is very heavy, like x^(-{indices[worst]:.1f}), or holds "
        "another mode. The chains barely reach its far end, so the effective sample size "
        "overstates what is known of its mean, spread and extreme quantiles. Reparameterise it, "
        "or use method='speedup'."
    )


def stride(count: int) -> int:
    """Of a chain's `count` draws, `doubt` looks at one in so many."""
    return -(-count // _CHECKED_DRAWS)


def doubt(draws: np.ndarray, names: Sequence[str], gauges: int = 0) -> str | None:
    """Why draws of shape (chain, draw, parameter) should not be trusted, if there is a reason.

    The cost does not grow with the run: it looks at an evenly spaced thousand draws of each
    chain, and at the parameters that a cheap screen finds slowest or most at odds. The last
    `gauges` columns are not parameters: they show how the chains mix, and their tails mean nothing.
    """
    chains, count, _ = draws.shape
    if count < 20:
        return None
    draws = np.asarray(draws[:, :: stride(count)])
    signs, families = _in_blocks(_screen, draws), _families(names)
    signs["tail"][len(names) - gauges :] = np.inf
    slack = np.zeros(len(names))
    for family in families:
        for sign in "apart", "slow":
            worst = family[np.argsort(-signs[sign][family])[: _CHECKED_PARAMETERS // 2]]
            slack[worst] = _slack(len(family), chains)
    checked = np.flatnonzero(slack).tolist()
    reason = _unmixed(draws[..., checked], [names[k] for k in checked], slack[checked])
    for family in families:
        own = signs["tail"][family], [names[k] for k in family]
        reason = reason or _heavy_tail(*own, chains * draws.shape[1])
    return reason
