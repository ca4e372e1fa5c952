"""The checks on a finished `scale` run, and the warnings that they raise."""

import math
from typing import TYPE_CHECKING

import numpy as np

from pdjax.core.errors import SamplingError, warn
from pdjax.qsmc.errors import (
    effective_families,
    family_variance,
)
from pdjax.qsmc.smoothness import refuse_roughness
from pdjax.runs.convergence import HEAVY_TAIL, tail_index

if TYPE_CHECKING:
    from pdjax.qsmc.result import ScaleResult

_SETTLING = 10.0  # the time to spread out, in units of the greatest variance
_SURPRISE = 5.0  # standard errors
_FEW_FAMILIES = 8.0
_POWER_TAIL = 4.5  # at 4 and below, the estimate of a variance has no variance of its own
_STRETCH = 4.0


def _search_new_ground(result: "ScaleResult") -> None:
    """Refuse a kink or a jump among particles that went farther than set-up looked."""
    (distance, particle), setup = result._farthest, result.kernel.setup
    if distance > setup.checked_radius:
        preconditioner = result.kernel.laplace.preconditioner
        widest = np.abs(
            preconditioner.to_whitened(setup.place.preconditioner.to_free(particle))
        ).max()
        try:
            refuse_roughness(
                result.kernel.posterior, preconditioner, max(widest, 3), ("prior", "rows")
            )
        except SamplingError as error:
            error.partial = result
            raise


def _drift(result: "ScaleResult") -> tuple[float, int]:
    """The largest gap between the two halves of the run, in standard errors, and where."""
    shares, record = result._shares[..., None], result.record
    early = (np.arange(len(shares)) < len(shares) // 2)[:, None, None]
    shares = shares / np.where(early, np.sum(shares * early), np.sum(shares * ~early))
    scores = []
    for column in np.moveaxis(record.position[result._first :], -1, 0):
        column = column.astype(np.float64)[..., None]
        column = column - np.sum(shares * column) / 2
        values = np.concatenate([column, np.abs(column)], axis=-1)
        means = [np.sum(shares * values * half, axis=(0, 1)) for half in (early, ~early)]
        errors = shares * np.where(early, values - means[0], means[1] - values)
        variance = family_variance(errors, record.parents, result._first, result._span)
        # With few families that can be zero. An autocorrelation would take drift for noise.
        variance = np.maximum(variance, np.sum(errors**2, axis=(0, 1)))
        scores.append(np.max(np.abs(means[0] - means[1]) / np.sqrt(variance + 1e-300)))
    return float(np.max(scores)), int(np.argmax(scores))


def _heavy_tail(result: "ScaleResult") -> tuple[float, int] | None:
    """The α of a tail like x^(-α) that is too heavy for a diffusion, and its coordinate."""
    position, weight = result._thinned()
    position, weight = position[weight > 0], weight[weight > 0]
    seen = tail_index(position, weight)
    if seen[0] < HEAVY_TAIL:
        return seen
    # Quantiles cannot tell a milder power from an exponential tail, and the particles cut it
    # short. So the density itself is read, beyond the outermost of them.
    offset = position - np.median(position, axis=0)
    ends = np.concatenate([offset.argmin(axis=0), offset.argmax(axis=0)])
    axes = np.arange(len(ends)) % position.shape[1]
    # A Gaussian's extremes are within 4.5 of these units, and need no pass over the data.
    beyond = np.abs(offset[ends, axes]) - 4.5 * np.quantile(np.abs(offset), 0.8, axis=0)[axes]
    chosen = np.argsort(-beyond)[: min(8, np.sum(beyond > 0))]
    if len(chosen) == 0:
        return None
    ends, axes = ends[chosen], axes[chosen]
    outer = position[ends]
    outer[np.arange(len(ends)), axes] += (_STRETCH - 1) * offset[ends, axes]
    points = result.kernel.setup.place.preconditioner.to_free(
        np.concatenate([position[ends], outer])
    )
    near, far = result.kernel.posterior.values(points).reshape(2, -1)
    index = np.where(np.isfinite(far), (far - near) / math.log(_STRETCH) - 1, np.inf)
    least = np.argmin(index)
    return (max(index[least], 0), int(axes[least])) if index[least] < _POWER_TAIL else None


def review(result: "ScaleResult") -> None:
    """Warn if the population has collapsed, is still drifting, or is not at the target."""
    _search_new_ground(result)
    record, first = result.record, result._first
    count, size = record.weight.shape
    back = math.ceil(result.kernel.setup.place.slowest / result.settings["spacing"])
    families = np.median(
        [
            effective_families(record.weight[step], record.parents[max(step - back, 0) : step])
            for step in np.linspace(first, count - 1, 9).astype(int)
        ]
    )
    if families < max(_FEW_FAMILIES, size / 200):
        warn(
            f"The population has collapsed: in effect it descends from {families:.1f} of its "
            f"{size:,} particles over one unit of time, so estimates are biased and their "
            "errors too small. Use more `particles` or a shorter `spacing`, or try "
            'operator="langevin" or `sample`.'
        )
        return
    if count - first < 2 * back:
        warn(
            "The run is too short to tell whether the population has settled. Raise `time`, "
            "or `extend` it."
        )
        return
    score, where = _drift(result)
    decay, error = result._decay()
    allowed = (0.01 + 10 / size) / result.kernel.setup.place.unit
    excess = (abs(decay) - _SURPRISE * error) / allowed
    names = result.kernel.posterior.layout.free_names
    if heavy := _heavy_tail(result):
        tail, heaviest = heavy
        warn(
            f"The tail of {names[heaviest]} is very heavy, like x^(-{tail:.1f}), or holds "
            "another mode. Diffusions barely reach its far end, so means and spreads may be "
            "wrong by more than their errors say. Reparameterise it, or compare a longer run."
        )
    elif score > _SURPRISE:
        warn(
            f"The population is still drifting: {names[where]} "
            f"differs by {score:.1f} standard errors between the two halves of the run. "
            "`extend` it, or raise `burn_in`. Heavy tails and separate modes mix slowly."
        )
    elif excess > 1:
        message = (
            f"The total weight changes at rate {-decay:.3g} ± {error:.1g}, and would be steady "
            "at the target. The particles have settled on another law, or are too few. Use "
            "more `particles`; for a mode much narrower than the rest, use `sample`."
        )
        # A variant that was asked for by name may be wanted for its very error.
        if excess > 4 and result.settings["automatic"]:
            raise SamplingError(message, result)
        warn(message)
    elif result.time < _SETTLING * result._unforeseen_variance:
        # The two halves of such a run are too noisy to show that it is still spreading.
        warn(
            "The target is much wider than the approximation that set the unit of time, so "
            "the particles may still be spreading, and spreads may be too small. Raise `time` "
            f"to at least {_SETTLING * result._unforeseen_variance:.0f}, or `extend` the run; or "
            "rescale the widest parameters, or use `sample`."
        )
