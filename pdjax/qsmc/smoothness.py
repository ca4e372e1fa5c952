"""A search for kinks, jumps and edges, which the Laplacian from autodiff would silently miss.

It runs only where the bounds could not prove the density smooth and gentle. Along a chord, the
value and slope at the two ends must agree with the derivatives there, up to an error that vanishes
with the chord's length. Halving toward the worse half leaves only what does not vanish. An error
that vanishes late marks a smooth feature that is too narrow for the events to see.
"""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pdjax.core import pulse
from pdjax.core.errors import SamplingError, warn
from pdjax.core.status import Status, explain
from pdjax.geometry.preconditioner import Geometry, Preconditioner
from pdjax.qsmc.options import Options
from pdjax.targets.blame import blame
from pdjax.targets.posterior import Posterior

_CHORDS = 4096
_AT_ONCE = 256
_HALVINGS = 24
_LEAST_KINK = 3e-3  # in the slope, per standard deviation
_LEAST_JUMP = 1e-2
_NARROW = 0.03  # standard deviations: the events see any feature that is wider
# Event rates that a narrow feature needs: to be noted, and to be refused without a pilot run.
_GENTLE, _STEEP = 100.0, 400.0
_NEGLIGIBLE = 30.0  # with d added: a rise of the potential beyond which no particle goes
_JUDGED = 64
_KINDS = [Status.OK, Status.NOT_SMOOTH, Status.DISCONTINUOUS, Status.OUTSIDE_SUPPORT]


class Roughness(NamedTuple):
    """A kink, a jump or a narrow feature. Only a pilot run can show that a `mild` one is safe."""

    place: str
    cause: str
    mild: bool = False

    def refusal(self, partial: Any = None) -> SamplingError:
        """The error to raise."""
        return SamplingError(f"`scale` cannot be used near {self.place}: {self.cause}.", partial)

    def warn(self) -> None:
        """Warn of a mild feature that no pilot run will try."""
        warn(f"`scale` may be wrong near {self.place}: {self.cause}.")


def narrow_feature(
    posterior: Posterior, geometry: Geometry, free: np.ndarray, rate: float, mild: bool = False
) -> Roughness:
    """The finding for a feature at `free` that needs events at this `rate`."""
    needed, unit = float(f"{rate:.1g}"), geometry.variances()[0]
    cause = (
        f"the density has a feature there so narrow that each particle may need "
        f"{needed:g} or more events in a unit of time to see it, or {1e5 * needed * unit:.0e} in a "
        f"run of the default size, which is {needed * unit / 5:,g} times the usual cost. With "
        f"fewer the result could be biased. Widen the feature, use `sample`, or pass "
        f"rate={needed:g} or more, with many more `particles`"
    )
    return Roughness(blame(posterior, free, geometry.bulk).place, cause, mild)


def _search_chord(
    function: Any, preconditioner: Preconditioner, grain: Any, share: Any, chord: Any, *row: Any
) -> Any:
    """The least smooth point of a chord, its index into `_KINDS`, and the curvature unseen."""
    start, length = chord[0], jnp.linalg.norm(chord[1])
    direction = chord[1] / length
    along, eps = preconditioner.push(direction), jnp.finfo(start.dtype).eps

    def measure(time: jax.Array) -> jax.Array:
        free = preconditioner.locate(start + time * direction)
        both = jax.value_and_grad(lambda free: function(free, *row))
        (value, gradient), (_, bent) = jax.jvp(both, (free,), (along,))
        return jnp.stack([time, value, jnp.sum(gradient * along), jnp.sum(bent * along)])

    def defects(left: jax.Array, right: jax.Array) -> jax.Array:
        (step, rise, turn, _), (_, _, slope, bend) = right - left, (left + right) / 2
        reach, height, steepness, curve = jnp.maximum(jnp.abs(left), jnp.abs(right))
        slip = 8 * grain * (1 + reach + jnp.linalg.norm(start))
        kink = jnp.abs(turn - step * bend) - 256 * eps * steepness - slip * curve
        jump = jnp.abs(rise - step * slope) - 64 * eps * height - slip * steepness
        sizes = jnp.stack([kink / (_LEAST_KINK * share), jump / (_LEAST_JUMP * share)])
        edge = jnp.isfinite(left[1]) != jnp.isfinite(right[1])
        return jnp.append(jnp.where(sizes > 0, sizes, 0), jnp.where(edge, jnp.inf, 0))

    def halve(_: int, carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        (left, right), unseen = carry
        middle = measure((left[0] + right[0]) / 2)
        first, second = defects(left, middle), defects(middle, right)
        lower = (first[2] > 0) | (first.sum() > second.sum())
        step, worse = middle[0] - left[0], jnp.where(lower, first, second)[:2]
        # The curvature that would make up these defects within the step.
        each = jnp.stack([2 * _LEAST_KINK / step, 4 * _LEAST_JUMP / step**2])
        needed = jnp.where((worse > 1) & (step > 0) & (step < _NARROW), worse * each, 0).max()
        ends = jnp.where(lower, jnp.stack([left, middle]), jnp.stack([middle, right]))
        return ends, jnp.maximum(unseen, needed)

    ends = jax.vmap(measure)(jnp.stack([0 * length, length]))
    (left, right), unseen = jax.lax.fori_loop(0, _HALVINGS, halve, (ends, 0 * length))
    kind = jnp.max(jnp.where(defects(left, right) > 1, jnp.arange(1, 4), 0))
    # Step back from an edge, so that the whole density can be judged there.
    time = jnp.where(jnp.isfinite(left[1]), left[0], right[0])
    time += jnp.where(kind == 3, jnp.where(jnp.isfinite(left[1]), -1e-3, 1e-3), 0)
    return start + time * direction, kind, unseen


@jax.jit
def _search(
    function: Any, preconditioner: Preconditioner, grain: Any, share: Any, chords: Any, *rows: Any
) -> Any:
    return jax.vmap(lambda *own: _search_chord(function, preconditioner, grain, share, *own))(
        chords, *rows
    )


def _chords(generator: np.random.Generator, count: int, size: int, widest: float) -> np.ndarray:
    """Starts and steps, of many lengths, with most of them in the bulk of N(0, I)."""
    spread = 1.5 * (widest / 1.5) ** (generator.uniform(size=(count, 1)) ** 2)
    start, end = spread * generator.standard_normal((2, count, size))
    return np.stack([start, (end - start) * generator.choice([1, 1, 0.3, 0.05], (count, 1))], 1)


def _findings(
    posterior: Posterior, preconditioner: Preconditioner, widest: float, parts: dict[str, float]
) -> Iterator[Any]:
    layout, potential, rows = posterior.layout, posterior.potential, posterior.rows
    generator, number = np.random.default_rng(0), layout.dtype.type
    settings = preconditioner.rounded(layout.dtype), number(preconditioner.resolution(layout.dtype))

    def chords(count: int) -> np.ndarray:
        return _chords(generator, count, layout.size, widest).astype(layout.dtype)

    def search(name: str, function: Any, share: float, *chords_and_rows: Any) -> Any:
        found = _search(function, *settings, number(share), *chords_and_rows)
        points, kinds, unseen = jax.device_get(found)
        pulse.beat()
        # What a proof rules out can only be rounding.
        rates = np.where(unseen * share <= 4 * parts[name], unseen, 0)
        kinds = kinds * (parts[name] == np.inf)
        return [part[(kinds > 0) | (rates > _GENTLE)] for part in (points, kinds, rates)]

    if "prior" in parts:
        for _ in range(_CHORDS // _AT_ONCE):
            yield search("prior", potential.prior, 1, chords(_AT_ONCE))
    if "rows" in parts and rows is not None:
        # A row's slope is of order n^(-1/2), and so is a kink that matters.
        # One extreme row can make a feature by itself, so those get many chords each.
        firsts = range(0, max(2 * _CHORDS, 2 * rows.count), _CHORDS)
        every = (np.arange(first, first + _CHORDS) % rows.count for first in firsts)
        for index in itertools.chain(every, [np.resize(posterior.extreme_rows or [0], _CHORDS)]):
            yield search("rows", potential.row, rows.count**-0.5, chords(_CHORDS), rows.take(index))


def may_be_narrow(bend: float, third: float) -> bool:
    """Whether bounds on the second and third derivatives leave room for a narrow feature."""
    return min(bend, third * _NARROW) > _GENTLE


def _rate_allowed(posterior: Posterior, options: Options, free: np.ndarray) -> float:
    rate, layout = options.rate or 0, posterior.layout
    if callable(rate):
        rate = np.max(rate(layout.constrained(jnp.asarray(free, layout.dtype))))
    return float(rate)


def find_roughness(
    posterior: Posterior, geometry: Geometry, options: Options, widest: float, parts: Any
) -> Roughness | None:
    """The worst kink, jump or narrow feature where there is mass, unless `rate` allows for it.

    Layers are no cure: they see a narrow feature, but at a like cost and with uneven weights.
    `parts` maps the "prior" or the "rows" to a proved bound on their curvature, which is infinite
    unless they are smooth. The search reaches about `widest` standard deviations along each axis.
    """
    size, bulk, unit = posterior.layout.size, geometry.bulk, geometry.variances()[0]
    kept = [np.zeros((0, size)), np.zeros(0, int), np.zeros(0)]
    for found in _findings(posterior, bulk, widest, parts):
        kept = [np.concatenate(both) for both in zip(kept, found, strict=True)]
        nearest = np.lexsort((np.linalg.norm(kept[0], axis=1), kept[1] == 0))[:_JUDGED]
        kept = [part[nearest] for part in kept]
    points, kinds, rates = kept
    if len(points) == 0:
        return None
    free = bulk.to_free(np.concatenate([np.zeros((1, size)), points]))
    values, free = posterior.values(free), free[1:]
    rises = np.where(np.isfinite(values[1:]), values[1:] - values[0], np.inf)
    worst = np.argmin(broken := np.where(kinds > 0, rises, np.inf))
    if broken[worst] < _NEGLIGIBLE + size:
        return Roughness(blame(posterior, free[worst], bulk).place, explain(_KINDS[kinds[worst]]))
    felt = np.minimum(rates, 1e30) * np.exp(-np.maximum(rises - (size - 1), 0)) * (kinds == 0)
    needed = float(f"{rates[worst := np.argmax(felt)] / unit:.1g}")
    if felt[worst] <= _GENTLE or needed <= _rate_allowed(posterior, options, free[worst]):
        return None
    return narrow_feature(posterior, geometry, free[worst], needed, felt[worst] <= _STEEP)
