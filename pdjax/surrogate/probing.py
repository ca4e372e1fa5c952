"""What a model's prior and prefix say of its effects and their hyperparameters.

All of it is measured from gradients, so any spelling will do, and none of it bears on exactness.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pdjax.core import pulse
from pdjax.core.compiling import quick_jit
from pdjax.surrogate.chart import Centring
from pdjax.targets.posterior import Potential, sum_in_parts
from pdjax.tracing.hoist import Hoisted

BATCH = 8
_STEP = 0.25  # of a hyperparameter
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


@functools.partial(quick_jit, level=0)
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


def effects(plain: Local, used: np.ndarray) -> np.ndarray:
    """Which coordinates the `used` entries of the prefix depend on, and only linearly.

    Such a coordinate's derivative stays as it is when it moves, with any others like it.
    """
    rng, size = np.random.default_rng(0), len(plain.centring.centre)
    base, weights = rng.uniform(0.1, 0.4, size), used * rng.uniform(1, 2, len(used))
    slope = plain.pulled(base, weights)[1][0]
    found, unsure = np.zeros(size, bool), slope != 0

    def steady(moved: np.ndarray) -> np.ndarray:
        there = plain.pulled(base + moved / 2, weights)[1]
        return (moved & (abs(there - slope) <= 1e-5 * abs(slope))).any(axis=0)

    for share in [0.5, 0.3, 0.15] * 10:
        if unsure.sum() <= _FEW:
            return found | steady(_one_hot(np.flatnonzero(unsure), size))
        found |= steady(unsure & (rng.random((BATCH, size)) < share))
        unsure &= ~found
    return found


def _one_hot(places: np.ndarray, size: int) -> np.ndarray:
    return (places if len(places) else np.array([-1]))[:, None] == np.arange(size)


def _precisions(plain: Local, offset: np.ndarray, steps: np.ndarray, roots: np.ndarray) -> Any:
    """For each coordinate: the prior's precision and gradient, and the rows' precision."""
    ahead, data = plain.pulled(offset + steps, roots)
    behind = plain.pulled(offset - steps, roots)[0]
    prior = np.sqrt(np.mean((ahead - behind) ** 2, axis=0)) / (2 * abs(steps[0]))
    return prior, (ahead + behind).mean(axis=0) / 2, np.mean(data**2, axis=0)


def centring(
    plain: Local, linear: np.ndarray, spread: np.ndarray, diagonal: np.ndarray, hypers: Any
) -> tuple[Centring, np.ndarray, np.ndarray]:
    """The centring at a point, the hyperparameters' places, and each effect's precision.

    Args:
        linear: the mask of `effects`.
        spread: a guess at each coordinate's conditional sd.
        diagonal: that of the rows' Hessian in φ.
        hypers: the places found before, or None to search.
    """
    centre, size = plain.centring.centre, len(linear)
    steps = signs(BATCH, size) * linear * spread
    roots = signs(BATCH, len(diagonal), 1) * np.sqrt(abs(diagonal))
    prior, pull, data = _precisions(plain, np.zeros(size), steps, roots)
    # A flat prior has nothing to follow.
    moving = linear & (prior > 0) & np.isfinite(prior + pull + data)

    def influence(place: int) -> np.ndarray:
        step = _STEP * (np.arange(size) == place)
        ends = (_precisions(plain, sign * step, steps, roots) for sign in (1, -1))
        up, down = (np.stack([np.log(p), np.log(d) / 2, -g / p]) for p, g, d in ends)
        found = np.nan_to_num((up - down) / (2 * _STEP), posinf=0, neginf=0)
        return np.where(moving & (abs(found) > 0.01), found, 0)

    if hypers is None:
        candidates = np.flatnonzero(~linear)[: _MOST_CANDIDATES // size // BATCH]
        reach = np.array([np.count_nonzero(influence(place)[:2]) for place in candidates])
        shifts = [place for place in candidates[reach == 0] if influence(place).any()]
        scales = candidates[np.argsort(-reach, kind="stable")[: np.count_nonzero(reach)]]
        hypers = np.array([*scales, *shifts], int)[: max(_MOST_INFLUENCES // size, 8)]
    if not len(hypers):
        return Centring(centre), hypers, prior + data
    total = np.where(moving, prior + data, 1)
    found = Centring(
        centre,
        _one_hot(hypers, size),
        np.stack([influence(place) for place in hypers], axis=1),
        np.stack([np.where(moving, prior / total, 1), np.where(moving, data / total, 0)]),
        np.where(moving, pull / total, 0),
    )
    return jax.tree.map(lambda leaf: leaf.astype(centre.dtype), found), hypers, prior + data
