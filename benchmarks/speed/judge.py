"""Effective sample sizes, and the check that a run must pass before its speed counts."""

from typing import Any

import numpy as np
from arviz_stats.base import array_stats

TOLERANCE = 0.1  # in sds for a mean, and relative for an sd
_STANDARD_ERRORS = 4
_LEAST_ESS = 100


def least_ess(draws: np.ndarray) -> float:
    """The least bulk or tail ESS of draws with axes (chain, draw, parameter)."""
    values = np.moveaxis(draws, -1, 0)
    if not (np.isfinite(values).all() and np.ptp(values, axis=(1, 2)).all()):
        return 0.0  # ArviZ gives constant draws a perfect ESS.
    bulk = array_stats.ess(values, method="bulk")
    return float(np.minimum(bulk, array_stats.ess(values, method="tail", prob=(0.05, 0.95))).min())


def check(draws: np.ndarray, mean: np.ndarray, sd: np.ndarray) -> dict[str, Any]:
    """The ESS, the worst errors, and whether the draws agree with the reference.

    A run too short to resolve the tolerance is allowed four Monte Carlo standard errors.
    """
    standard = (draws - mean) / sd
    size = least_ess(standard)
    mean_error, sd_error = np.abs(standard.mean((0, 1))), np.abs(standard.std((0, 1)) - 1)
    errors = {"mean_error": float(mean_error.max()), "sd_error": float(sd_error.max())}
    agrees = size >= _LEAST_ESS
    for error, method in [(mean_error, "mean"), (sd_error, "sd")]:
        if agrees and error.max() > TOLERANCE:
            noise = array_stats.mcse(np.moveaxis(standard, -1, 0), method=method)
            agrees = bool(np.all(error <= np.maximum(TOLERANCE, _STANDARD_ERRORS * noise)))
    return errors | {"ess": size, "count": draws.shape[0] * draws.shape[1], "agrees": agrees}
