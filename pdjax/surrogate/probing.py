"""What a model's prior and prefix say of its effects and their hyperparameters.

All of it is measured from gradients, so any spelling will do, and none of it bears on exactness.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pdjax.core import pulse
from pdjax.surrogate.chart import Centring
from pdjax.targets.posterior import Potential, sum_in_parts
from pdjax.tracing.compiling import quick_jit
from pdjax.tracing.hoist import Hoisted

BATCH = 8
_STEP, _WIDENED = 0.25, 5.0  # moves of a hyperparameter
_MOST_INFLUENCES = 2**20  # hyperparameters times parameters
_MOST_CANDIDATES = 2**24
_FEW = 256  # coordinates, which are tested one by one


@functools.partial(quick_jit, level=0)
def _height(potential: Potential, prefix: Hoisted, centring: Centring, offset: Any) -> Any:
    moved, volume = centring.moved(offset)
    free = centring.centre + moved
    return jnp.concatenate([potential.terms(free, None), -sum_in_parts(volume)]), prefix(free)


@functools.partial(quick_jit, level=0)
def _pushed(prefix: Hoisted, centring: Centring, steps: Any) -> Any:
    def of(offset: jax.Array) -> jax.Array:
        return prefix(centring.centre + centring.moved(offset)[0])

    return jax.vmap(lambda step: jax.jvp(of, (0 * step,), (step,))[1])(steps)


@quick_jit
def _pulled(prior: Hoisted, prefix: Hoisted, centring: Centring, offsets: Any, weights: Any) -> Any:
    def both(offset: jax.Array) -> jax.Array:
        moved, volume = centring.moved(offset)
        return prior(centring.centre + moved) - volume.sum()

    def one(offset: jax.Array, weight: jax.Array) -> Any:
        pull = jax.vjp(lambda y: prefix(centring.centre + centring.moved(y)[0]), offset)[1]
        return jax.grad(both)(offset), pull(weight)[0]

    return jax.vmap(one)(offsets, weights)


@dataclasses.dataclass(frozen=True)
class Local:
    """The prior, with the Jacobian, and the prefix, as functions of a centring's offsets."""

    potential: Potential
    prefix: Hoisted
    centring: Centring

    def _batched(self, function: Callable[..., Any], *arrays: np.ndarray) -> Any:
        count, dtype, parts = len(arrays[0]), self.centring.centre.dtype, []
        for first in range(0, count, BATCH):
            pulse.beat()
            rows = np.minimum(np.arange(first, first + BATCH), count - 1)
            with jax.default_matmul_precision("highest"):
                parts.append(function(*(array[rows].astype(dtype) for array in arrays)))
        return jax.tree.map(lambda *each: np.concatenate(each, dtype=float)[:count], *parts)

    def height(self, offset: np.ndarray) -> tuple[float, np.ndarray]:
        """The prior's potential, and φ."""
        offset = offset.astype(self.centring.centre.dtype)
        with jax.default_matmul_precision("highest"):
            terms, prefix = _height(self.potential, self.prefix, self.centring, offset)
        return float(np.sum(np.asarray(terms, float))), np.asarray(prefix, float)

    def pushed(self, steps: np.ndarray) -> np.ndarray:
        """The derivatives of φ along steps from the centre."""
        return self._batched(functools.partial(_pushed, self.prefix, self.centring), steps)

    def pulled(self, offsets: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gradients of the prior's potential and of weights·φ. Leading axes broadcast."""
        count = max(len(np.atleast_2d(array)) for array in (offsets, weights))
        both = (np.broadcast_to(array, (count, array.shape[-1])) for array in (offsets, weights))
        parts = self.potential.prior, self.prefix, self.centring
        return self._batched(functools.partial(_pulled, *parts), *both)


def signs(count: int, size: int, seed: int = 0) -> np.ndarray:
    """Random probes of ±1."""
    return np.random.default_rng(seed).choice([-1.0, 1.0], (count, size))


def _passing(unsure: np.ndarray, test: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Which coordinates pass a test of masks, alone or among others that move with them."""
    rng, size = np.random.default_rng(0), len(unsure)
    found = np.zeros(size, bool)
    for share in [0.5, 0.3, 0.15] * 10:
        few = unsure.sum() <= _FEW
        some = _one_hot(np.flatnonzero(unsure), size) if few else rng.random((BATCH, size)) < share
        found |= (some & unsure & test(some & unsure)).any(axis=0)
        unsure = unsure & ~found
        if few:
            break
    return found


class Roles(NamedTuple):
    """Masks of the coordinates. The first of the `levels` holds those that the rows read linearly.

    Each later level holds the means of the one before, as a centred nested model has them.
    `gaussian` marks all that no row reads and in which the prior is Gaussian.
    """

    levels: list[np.ndarray]
    gaussian: np.ndarray


def roles(plain: Local, used: np.ndarray) -> Roles:
    """The roles of the coordinates, given which entries of the prefix are `used`."""
    rng, size = np.random.default_rng(0), len(plain.centring.centre)
    base, weights = rng.uniform(0.1, 0.4, size), used * rng.uniform(1, 2, len(used))
    (pull,), (slope,) = plain.pulled(base, weights)

    def steady(moved: np.ndarray) -> np.ndarray:
        return abs(plain.pulled(base + moved / 2, weights)[1] - slope) <= 1e-5 * abs(slope)

    def straight(moved: np.ndarray) -> np.ndarray:
        ahead, behind = (plain.pulled(base + sign * moved, weights)[0] for sign in (1, -1))
        return abs(ahead + behind - 2 * pull) < 1e-3 * abs(ahead - behind)

    levels, gaussian = [_passing(slope != 0, steady)], _passing(slope == 0, straight)
    while True:
        there = plain.pulled(base + levels[-1] * rng.uniform(1, 2, size), weights)[0][0]
        above = gaussian & ~np.any(levels, axis=0) & (abs(there - pull) > 1e-4 * abs(pull))
        if not above.any():
            return Roles(levels, gaussian)
        levels.append(above)


def _one_hot(places: np.ndarray, size: int) -> np.ndarray:
    return (places if len(places) else np.array([-1]))[:, None] == np.arange(size)


def _precisions(plain: Local, steps: np.ndarray, roots: np.ndarray, offset: np.ndarray) -> Any:
    """For each coordinate: the prior's precision and gradient, and the rows' precision."""
    ahead, data = plain.pulled(offset + steps, roots)
    behind = plain.pulled(offset - steps, roots)[0]
    prior = np.sqrt(np.mean((ahead - behind) ** 2, axis=0)) / (2 * abs(steps[0]))
    return prior, (ahead + behind).mean(axis=0) / 2, np.mean(data**2, axis=0)


def _influence(probe: Callable[..., Any], base: np.ndarray, moving: Any, place: int) -> np.ndarray:
    """α, β and μ of one hyperparameter, shape (3, d)."""
    step = _STEP * (np.arange(len(base)) == place)
    ends = (probe(base + sign * step) for sign in (1, -1))
    up, down = (np.stack([np.log(p), np.log(d) / 2, -g / p]) for p, g, d in ends)
    found = np.nan_to_num((up - down) / (2 * _STEP), posinf=0, neginf=0)
    return np.where(moving & (abs(found) > 0.01), found, 0)


def _hypers(influence: Callable[[int], np.ndarray], free: np.ndarray, gaussian: Any) -> np.ndarray:
    """The places, among the `free` ones, of the scales that reach furthest and then of shifts."""
    size = len(free)
    places = np.concatenate([np.flatnonzero(free & ~gaussian), np.flatnonzero(free & gaussian)])
    places = places[: _MOST_CANDIDATES // size // BATCH]
    counts = np.reshape([np.count_nonzero(influence(k), axis=1) for k in places], (-1, 3))
    order = np.argsort(-counts[:, :2].sum(axis=1), kind="stable")
    return places[order[counts[order].any(axis=1)]][: max(_MOST_INFLUENCES // size, 8)]


def centring(
    plain: Local, found: Roles, spread: np.ndarray, diagonal: np.ndarray, hypers: list[np.ndarray]
) -> tuple[Centring, np.ndarray]:
    """The centring at a point, and the precision of each effect that the rows read.

    Args:
        spread: a guess at each coordinate's conditional sd.
        diagonal: that of the rows' Hessian in φ.
        hypers: each level's hyperparameters. If it is empty, they are searched for and put in it.
    """
    centre, size = plain.centring.centre, len(spread)
    roots = signs(BATCH, len(diagonal), 1) * np.sqrt(abs(diagonal))
    base, free, share, depth = np.zeros(size), np.ones(size, bool), 1.0, 0
    shares, pulls, influences = np.outer([1.0, 0.0], free), np.zeros(size), dict[int, Any]()
    for number, level in enumerate(found.levels):
        steps = signs(BATCH, size) * level * spread
        probe = functools.partial(_precisions, plain, steps, roots)
        (prior, pull, data), free = probe(base), free & ~level
        if number:
            # At `base` the level below is too wide to count, so its precision is what is missing.
            data = share * np.maximum(probe(0 * base)[0] - prior, 0)
        else:
            precision = prior + data
        # A flat prior has nothing to follow.
        moving = level & (prior > 0) & np.isfinite(prior + pull + data)
        influence = functools.cache(functools.partial(_influence, probe, base, moving))
        if number == len(hypers):
            hypers.append(_hypers(influence, free & (base == 0), found.gaussian))
        if not len(hypers[number]) or not moving.any():
            break
        shares[:, moving] = (np.stack([prior, data]) / (prior + data))[:, moving]
        pulls[moving], share = (pull / (prior + data))[moving], shares[1, moving].mean()
        base, depth = base.copy(), depth + 1
        for place in hypers[number]:
            influences[place] = influences.get(place, 0) + influence(place)
            base[place] = -_WIDENED * np.sign(influence(place)[0].sum())
    if not depth:
        return Centring(centre), precision
    parts = _one_hot(np.array([*influences]), size), np.stack([*influences.values()], axis=1)
    pick, slopes, shares, pulls = (np.asarray(x, centre.dtype) for x in (*parts, shares, pulls))
    return Centring(centre, pick, slopes, shares, pulls, depth), precision
