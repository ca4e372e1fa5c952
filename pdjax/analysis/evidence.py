"""The log of a density's integral, by bridge sampling (Meng and Wong, 1996).

With l = log q − log g for the density q and a normalised proposal g, log ∫q is the r at which
E_g σ(l − r) = E_posterior σ(r − l), where σ is the logistic function. Both terms are bounded, so
neither law's tails need cover the other's. The first half of the run fits g, and the second meets
it: the same draws for both would bias the answer downwards.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from pdjax.analysis import likelihoods, proposal, tilts
from pdjax.analysis.draws import Draws, arrays
from pdjax.core.errors import warn
from pdjax.core.estimate import Estimate
from pdjax.targets.posterior import Posterior

_FEWEST_DRAWS, _MOST_DRAWS = 256, 2**14
_FITTED_CELLS = 2**24  # draws times parameters
_FEWEST_PROPOSED = 2000  # where they are cheap
_NOISY = 0.05  # nats of rounding, from which every point is evaluated in float64
_OVERLAP = 10.0  # proposals' worth, below which the error is itself in doubt


class Bridge(NamedTuple):
    """The log evidence, each of some draws' part in its error, and the variance of all else."""

    value: float
    draws: Draws
    errors: np.ndarray
    variance: float
    doubt: str | None


def _excess(potentials: jax.Array, real: jax.Array, _: None) -> jax.Array:
    # Differences from the first point are small, so float32 can add them.
    return jnp.where(real[:, None], potentials - potentials[:, :1], 0).sum(axis=0)


def _potentials(posterior: Posterior, points: np.ndarray) -> tuple[np.ndarray, float]:
    """U at points, the first few of which are draws, and the variance of its rounding."""
    lost, prior = likelihoods.rounding(posterior, points), dataclasses.replace(posterior, rows=None)
    fine = bool(lost.std() > _NOISY)
    found = likelihoods.fine_values(prior, points) if fine else prior.values(points)
    if posterior.rows is not None:
        rows = likelihoods.Likelihoods(posterior, points, observations=False, fine=fine)
        for _, sums in rows.blocks(_excess):
            found += sums.sum(axis=0, dtype=np.float64)
    exact = posterior.values(points[: len(lost)]) + lost
    shifts = exact - found[: len(lost)]
    # The data, and numbers written in the model, were rounded too, in the same way for like rows.
    unseen = np.finfo(posterior.layout.dtype).eps / 2 * np.abs(exact).mean()
    return found + shifts.mean(), shifts.var() / len(shifts) + unseen**2


def _crossing(own: np.ndarray, weights: np.ndarray, proposed: np.ndarray) -> float:
    def gap(level: float) -> float:
        return scipy.special.expit(proposed - level).mean() - weights @ scipy.special.expit(
            level - own
        )

    finite = np.concatenate([own, proposed])
    finite = finite[np.isfinite(finite)]
    low, high = finite.min() - 50, finite.max() + 50
    if not gap(low) > 0 > gap(high):
        raise ValueError(
            "No law could be fitted that overlaps the posterior, so the evidence cannot be found. "
            "Extend the run, or reparameterise the model."
        )
    return scipy.optimize.brentq(gap, low, high, maxiter=1000)


def bridge(
    posterior: Posterior, bulk: Any, draws: Draws, most: int | None, rng: np.random.Generator
) -> Bridge:
    """The evidence from at most `most` draws and as many proposals. `bulk` whitens the draws."""
    layout, early = posterior.layout, draws.times < draws.grid[1] / 2
    if early.all():  # chains of one draw
        early = np.arange(len(draws)) < len(draws) / 2
    if min(early.sum(), (~early).sum()) < proposal.FEWEST:
        raise ValueError(f"{len(draws)} draws are too few to find the evidence. Extend the run.")
    if most is None:
        affordable = likelihoods.WORK / 2 / max(posterior.row_count, 1)
        most = int(
            np.clip(min(affordable, _FITTED_CELLS / layout.size), _FEWEST_DRAWS, _MOST_DRAWS)
        )
    fitted = draws.where(early).thinned(min(_MOST_DRAWS, _FITTED_CELLS // layout.size), rng)
    late = draws.where(~early).thinned(most, rng)
    law = proposal.Proposal(fitted.free(fitted.index).astype(np.float64), bulk, layout.masses)
    with np.errstate(all="ignore"):
        proposed = law.sample(max(len(late), min(most, _FEWEST_PROPOSED)), rng)
        points = np.concatenate([late.free(late.index), proposed]).astype(layout.dtype)
        potentials, rounding = _potentials(posterior, points)
        log_ratios = -potentials - law.log_density(points.astype(np.float64))
    own, other = np.split(log_ratios, [len(late)])
    if not np.isfinite(potentials[: len(late)]).all():
        raise ValueError("The log-density is not finite at some draws, so it has no evidence.")
    # Where the density is NaN, as beyond the edge of its support, the chains take it for zero.
    other[~np.isfinite(other)] = -np.inf
    if layout.walls is not None:
        other[(layout.walls.slack(points[len(late) :]) < 0).any(axis=1)] = -np.inf
    value = _crossing(own, late.weights, other)
    above, below = scipy.special.expit(other - value), scipy.special.expit(value - own)
    overlap = max(above.mean(), np.finfo(float).tiny)
    variance, doubt = (above / overlap).var() / len(above) + rounding, None
    if above.sum() < _OVERLAP:
        variance += 1 / (overlap * len(above))
        doubt = (
            "The posterior is too far from any Gaussian fitted to its draws, so neither the "
            "evidence nor its standard error is reliable. Extend the run and raise `draws`, or "
            "reparameterise the model."
        )
    return Bridge(value, late, late.weights * (1 - below / overlap), variance, doubt)


def tilted(found: Bridge, draws: Draws, tilt: Callable[[Any], Any] | None) -> Estimate:
    """The evidence of the density times exp(tilt). It reads no rows, and can be traced."""
    if found.doubt:
        warn(found.doubt)
    weights, shift = tilts.reweighted(draws, tilt)
    xp = arrays(weights)
    value, errors, used = found.value + shift, found.errors, found.draws
    if tilt is not None:
        # Some draws serve both the bridge and the tilt, so their errors are added before squaring.
        errors = xp.concatenate([errors, tilts.fixed(weights) - draws.weights])
        used = used.joined(draws)
    variance = used.variance(errors[:, None])[0] + found.variance
    if xp is jnp:
        variance += (np.finfo(value.dtype).eps / 2 * tilts.fixed(value)) ** 2
    return Estimate(xp.asarray(value)[()], xp.sqrt(variance))
