"""Effective sample sizes, and the check that a run must pass before its speed counts."""

from typing import Any

import numpy as np
from arviz_stats.base import array_stats
from scipy import special

TOLERANCE = 0.1  # in sds for a mean, and relative for an sd
_STANDARD_ERRORS = 4
_FALSE_ALARMS = 0.01
_LEAST_ESS = 100
_STRETCHES = 4


def least_ess(draws: np.ndarray, tails: bool = True) -> float:
    """The least bulk or tail ESS of draws with axes (chain, draw, parameter)."""
    values = np.moveaxis(draws, -1, 0)
    if not (np.isfinite(values).all() and np.ptp(values, axis=(1, 2)).all()):
        return 0.0  # ArviZ gives constant draws a perfect ESS.
    bulk = array_stats.ess(values, method="bulk")
    if not tails:
        return float(bulk.min())
    return float(np.minimum(bulk, array_stats.ess(values, method="tail", prob=(0.05, 0.95))).min())


def stretch_ess(draws: np.ndarray, length: int) -> float:
    """The least bulk ESS of all the draws, as single chains of `length` draws would put it.

    The least of many noisy estimates is too low, and the more so the shorter the run. This
    gives a long run the same handicap as its peer's short one.
    """
    flat = draws.reshape(-1, draws.shape[-1])
    length = min(length, len(flat))
    starts = np.linspace(0, len(flat) - length, _STRETCHES, dtype=int)
    sizes = [least_ess(flat[None, start : start + length], tails=False) for start in starts]
    return float(np.mean(sizes)) * len(flat) / length


def _standard_errors(standard: np.ndarray) -> np.ndarray:
    """The Monte Carlo errors of the means, and of the sds.

    For an sd, arviz-stats 0.8 takes the ESS of the mean, which is too high if draws alternate.
    """
    values = np.moveaxis(standard - standard.mean((0, 1)), -1, 0)
    mean, variance = (array_stats.mcse(x, method="mean") for x in (values, values**2))
    return np.array([mean, variance / (2 * values.std((1, 2)))])


def moments(draws: np.ndarray) -> dict[str, np.ndarray]:
    """A reference for `check`, with the Monte Carlo errors of its means and sds, in sds."""
    mean, sd = draws.mean((0, 1)), draws.std((0, 1))
    return {"mean": mean, "sd": sd, "noise": _standard_errors((draws - mean) / sd)}


def check(
    draws: np.ndarray, mean: np.ndarray, sd: np.ndarray, noise: Any = (0, 0), tails: bool = True
) -> dict[str, Any]:
    """The ESS, the worst errors, and whether the draws agree with the reference.

    A run too short to resolve the tolerance is allowed four Monte Carlo standard errors,
    or up to five where there are so many parameters that one would pass four by chance. They
    include `noise`, the reference's own errors of a mean and of an sd.
    """
    standard = (draws - mean) / sd
    size = least_ess(standard, tails)
    mean_error, sd_error = np.abs(standard.mean((0, 1))), np.abs(standard.std((0, 1)) - 1)
    errors = {"mean_error": float(mean_error.max()), "sd_error": float(sd_error.max())}
    agrees = size >= _LEAST_ESS
    allowed = max(_STANDARD_ERRORS, -special.ndtri(_FALSE_ALARMS / (4 * draws.shape[-1])))
    if agrees and max(errors.values()) > TOLERANCE:
        each = zip((mean_error, sd_error), _standard_errors(standard), noise, strict=True)
        for error, ours, theirs in each:
            limit = np.maximum(TOLERANCE, allowed * np.hypot(ours, theirs))
            agrees &= bool(np.all(error <= limit))
    return errors | {"ess": size, "count": draws.shape[0] * draws.shape[1], "agrees": agrees}
