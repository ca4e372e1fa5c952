"""Ranks of the true parameters among a sampler's draws, which are uniform if it is right.

A replicate is a parameter from the prior and a data set from it. The data are discrete, so
replicates with equal data share one run, made long enough that its own error hardly counts.
Ranks are uniform given the data too, so a quick study may keep only the commonest data sets.
"""

import contextlib
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import stats

import pdjax
from benchmarks.calibration import faults
from benchmarks.calibration.models import PROBLEMS, Problem

BINS = 8
LEVEL = 1e-4  # for each case, so that all the right ones pass together 997 times in 1,000
_DRAWS_EACH = 12  # for one replicate


def _draws(model: Any, problem: Problem, count: int, **options: Any) -> tuple[Any, Any]:
    draws = _DRAWS_EACH * max(count, 50) // 2
    result = pdjax.sample(model, problem.init, chains=2, draws=draws, **options)
    return np.concatenate(np.asarray(result.draws)), np.ones(2 * draws)


def _events(model: Any, problem: Problem, count: int, **options: Any) -> tuple[Any, Any]:
    """The mistake of taking the positions of Zig-Zag's flips for draws."""
    draws = _DRAWS_EACH * max(count, 50) // 2
    paths = pdjax.sample(
        model, problem.init, chains=2, draws=draws, keep_path=True, **options
    ).paths
    flips = [path.positions[1:][np.diff(path.velocities, axis=0).any(axis=1)] for path in paths]
    return np.concatenate(flips), np.ones(sum(map(len, flips)))


def _particles(model: Any, problem: Problem, count: int, **options: Any) -> tuple[Any, Any]:
    time = 8 + max(count, 100) / 10
    history = pdjax.scale(model, problem.init, time=time, burn_in=8, **options).history
    kept = history.times > 8
    return np.concatenate(np.asarray(history.particles)[kept]), history.weights[kept].ravel()


class Case(NamedTuple):
    """A sampler on a problem. `fault` is a context that breaks it, and gives it more options."""

    run: Callable[..., tuple[Any, Any]]
    options: dict[str, Any]
    problem: str = "logistic"
    fault: Callable[[], Any] = lambda: contextlib.nullcontext({})


_SUBSAMPLED = {
    "zigzag": "cv",
    "bps": "uniform",
    "boomerang": "cv2",
    "reflection": "cv",
    "resample": "weighted",
    "forward": "hybrid",
}
_BROWNIAN = {"proposal": "brownian", "estimator": "cv", "weights": "signed"}
_UNIFORM = _BROWNIAN | {"estimator": "uniform"}
RIGHT = {
    **{
        f"{method}-{estimator}": Case(_draws, {"method": method, "estimator": estimator})
        for method, subsampled in _SUBSAMPLED.items()
        for estimator in ("full", subsampled)
    },
    **{
        f"{method}-metropolis": Case(_draws, {"method": method, "bound": "metropolis"})
        for method in ("hamiltonian", "bps", "zigzag", "boomerang")
    },
    "sample-lifetimes": Case(_draws, {}, "lifetimes"),
    "surrogate-groups": Case(_draws, {"estimator": "surrogate"}, "groups"),
    "surrogate-thinned": Case(_draws, {}, "groups", faults.all_thinned),
    "scale-full": Case(_particles, {}),
    "scale-cv": Case(_particles, _BROWNIAN),
    "scale-uniform": Case(_particles, _UNIFORM),
    "scale-langevin-cv2": Case(_particles, {"operator": "langevin", "estimator": "cv2"}),
    "scale-lifetimes": Case(_particles, {}, "lifetimes"),
}
WRONG = {
    "half-bound": Case(_draws, {"estimator": "full"}, fault=faults.half_bound),
    "fresh-row": Case(_draws, {}, fault=faults.fresh_row),
    "repeated-index": Case(_particles, _UNIFORM, fault=faults.repeated_index),
    "no-credit": Case(_draws, {}, fault=faults.no_credit),
    "no-remainder": Case(_draws, {}, "groups", faults.no_remainder),
    "no-jacobian": Case(_draws, {}, "groups", faults.no_jacobian),
    "draws-at-events": Case(_events, {"method": "zigzag", "estimator": "cv"}),
}


class Verdict(NamedTuple):
    """`counts` has a histogram of ranks for each quantity. `warned` counts runs that warned."""

    counts: np.ndarray
    runs: int
    warned: int

    @property
    def chi_square(self) -> float:
        """The largest over the quantities, each with `BINS` − 1 degrees of freedom."""
        return float(stats.chisquare(self.counts, axis=1).statistic.max())

    @property
    def p_value(self) -> float:
        """With Bonferroni's correction for the number of quantities."""
        return min(1.0, len(self.counts) * float(stats.chi2.sf(self.chi_square, BINS - 1)))


def calibrate(case: Case, replicates: int, seed: int = 0, most_runs: int | None = None) -> Verdict:
    """Rank `replicates` true parameters, or those among them with the commonest data."""
    problem, rng = PROBLEMS[case.problem], np.random.default_rng(seed)
    truth, data = problem.simulate(rng, replicates)
    distinct, counts = np.unique(data, axis=0, return_counts=True)
    ranks, warned = [], 0
    for y in distinct[np.argsort(-counts, kind="stable")[:most_runs]]:
        own, key = truth[(data == y).all(axis=1)], jax.random.key(rng.integers(2**31))
        with case.fault() as more, warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", pdjax.SamplingWarning)
            options = case.options | more | {"key": key, "constraints": problem.constraints}
            draws, weights = case.run(problem.model(y), problem, len(own), **options)
        warned += any(issubclass(one.category, pdjax.SamplingWarning) for one in caught)
        columns = []
        drawn = problem.quantities(np.asarray(draws, float), y)
        for values, true in zip(drawn.T, problem.quantities(own, y).T, strict=True):
            order = np.argsort(values)
            below = np.append(0, np.cumsum(weights[order], dtype=float)) / weights.sum(dtype=float)
            columns.append(below[np.searchsorted(values[order], true)])
        ranks.append(np.clip(np.floor(BINS * np.array(columns)), 0, BINS - 1).astype(int))
    histograms = [np.bincount(row, minlength=BINS) for row in np.concatenate(ranks, axis=1)]
    return Verdict(np.array(histograms), len(ranks), warned)
