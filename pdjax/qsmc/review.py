"""The checks on a finished `scale` run, and the warnings that they raise."""

import functools
import math
from typing import TYPE_CHECKING, Any

import numpy as np

from pdjax.core.errors import SamplingError, warn
from pdjax.qsmc import estimates
from pdjax.qsmc.smoothness import find_roughness
from pdjax.runs import limits
from pdjax.runs.convergence import HEAVY_TAIL, tail_index
from pdjax.runs.result import check_reach

if TYPE_CHECKING:
    from pdjax.qsmc.result import ScaleResult

_SETTLING = 10.0  # the time to spread out, in units of the greatest variance
_SURPRISE = 5.0  # standard errors
_FEW_FAMILIES = 8.0
_POWER_TAIL = 4.5  # at 4 and below, the estimate of a variance has no variance of its own
_STRETCH = 4.0


def _search_new_ground(result: "ScaleResult") -> None:
    """Look for roughness among particles that went farther than set-up looked."""
    (distance, particle), kernel = result._farthest, result.kernel
    if distance > kernel.setup.checked_radius:
        geometry, parts = kernel.geometry, dict.fromkeys(("prior", "rows"), np.inf)
        widest = np.abs(geometry.bulk.to_whitened(geometry.preconditioner.to_free(particle))).max()
        options = kernel.setup.options
        found = find_roughness(kernel.posterior, geometry, options, max(widest, 3), parts)
        if found and not found.mild:
            raise found.refusal(result)
        if found and not kernel.setup.narrow:  # else it was tried, or warned of, at the start
            found.warn()


@estimates.in_place
def _place_and_spread(xp: Any, middle: Any, position: Any) -> Any:
    return xp.concatenate([position - middle, abs(position - middle)], axis=1)


def _drift(result: "ScaleResult") -> tuple[float, int]:
    """The largest gap between the two halves of the run, in standard errors, and where."""
    (position, weight), record, first = result._some, result.record, result._first
    middle = np.einsum(
        "tn,tnd->d", weight / weight.sum(), np.where(weight[..., None] > 0, position, 0)
    )
    values = estimates.remembered(functools.partial(_place_and_spread, position.dtype.type(middle)))
    found = estimates.sums(record, first, values)
    early = np.arange(len(found.mass)) < len(found.mass) // 2
    means, halves = (found.mean(early), found.mean(~early)), early[:, None]
    factor = np.where(halves, 1 / found.mass[early].sum(), -1 / found.mass[~early].sum())
    centre, factor = np.broadcast_arrays(np.where(halves, *means), factor)
    # With few families their variance can be zero. An autocorrelation would take drift for noise.
    variance = estimates.family_variance(record, first, result._span, values, centre, factor)
    scores = np.abs(means[0] - means[1]) / np.sqrt(variance.max(axis=0) + 1e-300)
    return float(np.max(scores)), int(np.argmax(scores)) % len(middle)


def _heavy_tail(result: "ScaleResult") -> tuple[float, int] | None:
    """The α of a tail like x^(-α) that is too heavy for a diffusion, and its coordinate."""
    position, weight = result._some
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
    points = result.kernel.geometry.preconditioner.to_free(np.concatenate([position[ends], outer]))
    near, far = result.kernel.posterior.values(points).reshape(2, -1)
    index = np.where(np.isfinite(far), (far - near) / math.log(_STRETCH) - 1, np.inf)
    least = np.argmin(index)
    return (max(index[least], 0), int(axes[least])) if index[least] < _POWER_TAIL else None


def review(result: "ScaleResult", new: bool) -> None:
    """Warn if the population has collapsed, is still drifting, or is not at the target."""
    _search_new_ground(result)
    record, first = result.record, result._first
    unit, slowest = result.kernel.geometry.variances()
    count, size = len(record), record.particles // record.stride
    back, times = math.ceil(slowest / result.settings["spacing"]), np.linspace(first, count - 1, 9)
    with result._where_it_lies():
        families = np.median(
            [estimates.effective_families(record, t - back, t) for t in map(int, times)]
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
    with result._where_it_lies():
        score, where = _drift(result)
    decay, error = result._decay()
    allowed = (0.01 + 10 / size) / unit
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
    elif new and result.settings["stopped"] != limits.INTERRUPTED:
        geometry, (position, weight) = result.kernel.geometry, result._some
        free = geometry.preconditioner.to_free(position[weight > 0])
        remedy = "Start some `initial_particles` at each mode, or use `sample` with `chain_inits`."
        check_reach(result.kernel.posterior, geometry.bulk, free, remedy)
