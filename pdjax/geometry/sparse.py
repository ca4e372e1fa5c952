"""The shape of a posterior with spikes, from its Laplace approximation. Only speed rests on it.

A Gaussian's coefficients can be integrated out, so its models are cheap to explore on the host.
"""

from collections.abc import Iterator

import numpy as np
import scipy

from pdjax.geometry.preconditioner import Geometry, Preconditioner, Umbrella

_LARGEST = 600  # parameters, beyond which this costs more than it saves
_FLIPS, _DISCARDED, _STARTS = 4000, 1000, 64
_FLOOR = 1 / 16  # of its variance when free, for a coordinate that seldom is
_DOUBT = 0.005  # the least p(1 − p) that earns a term of the umbrella
_SHARE, _MOST_MASS = 0.5, 1.5  # of one term at p = ½, and of all, against the posterior's 1
_FLUX = 0.25  # through 0, for each unit of a term's mass


def _models(
    mean: np.ndarray, covariance: np.ndarray, log_masses: np.ndarray
) -> Iterator[tuple[float, np.ndarray, np.ndarray, np.ndarray]]:
    """Weighted models, by tempered Gibbs sampling (Zanella and Roberts, 2019).

    Each comes as its weight, its mask, its covariance where free, and three rows: each
    coordinate's chance of being free given the others' mask, and its mean and variance if it is.
    """
    rng, free = np.random.default_rng(0), np.ones(len(mean), bool)
    # The precision and the score, swept on the free coordinates (Goodnight, 1979).
    table = np.column_stack([-covariance, mean])
    for flip in range(_FLIPS):
        pivots = np.maximum(np.abs(np.diag(table)), 1e-300)
        variance = np.where(free, pivots, 1 / pivots)
        centre = table[:, -1] * np.where(free, 1, variance)
        odds = centre**2 / (2 * variance) + np.log(2 * np.pi * variance) / 2 - log_masses
        chance, stays = scipy.special.expit(np.clip([odds, np.where(free, odds, -odds)], -200, 200))
        rates = np.cumsum(np.where(log_masses > -np.inf, (chance + 0.05) / stays, 0))
        if flip >= _DISCARDED:
            yield 1 / rates[-1], free.copy(), -table[:, :-1], np.stack([chance, centre, variance])
        k = int(np.searchsorted(rates, rng.random() * rates[-1], side="right"))
        row, pivot = table[k].copy(), table[k, k]
        table -= np.outer(row[:-1], row / pivot)
        table[k], table[:, k] = row / abs(pivot), row[:-1] / abs(pivot)
        table[k, k], free[k] = -1 / pivot, not free[k]


def _umbrella(weights: np.ndarray, given: np.ndarray, masses: np.ndarray) -> Umbrella:
    """Terms with a mass for each coordinate's doubt, and a flux through 0 to match."""
    chance, centre, variance = given[:, 0], given[:, 1], given[:, 2]
    absent = np.maximum(1 - chance, 1e-12)
    stuck = weights @ absent
    doubt = stuck * np.maximum(1 - stuck, 0)
    # A sure effect's term has almost no mass, and frees a chain that starts at or beyond its 0.
    wanted = np.where((doubt > _DOUBT) | (stuck < 0.5), 4 * _SHARE * doubt, 0)
    wanted *= _MOST_MASS / max(wanted.sum(), _MOST_MASS)
    width = np.sqrt(weights @ (absent * variance) / stuck)
    height = np.minimum(_FLUX * wanted * masses / (stuck * width), 1e12)
    which, decay = np.flatnonzero(height > 1), np.zeros(len(masses))
    chance, centre, spread = chance[:, which], centre[:, which], np.sqrt(variance[:, which])
    low, high = 0.01 / width[which], 100 / width[which]
    for _ in range(12):
        rate = decay[which] = np.sqrt(low * high)
        # E[exp(−rate·|x|)] for a normal x, one side at a time.
        sides = np.array([centre, -centre])
        logs = (rate * spread) ** 2 / 2 - rate * sides
        mean = np.exp(logs + scipy.special.log_ndtr(sides / spread - rate * spread)).sum(axis=0)
        heavy = height[which] * (weights @ (chance * mean)) > wanted[which] + 1e-3
        low, high = np.where(heavy, rate, low), np.where(heavy, high, rate)
    return Umbrella(np.where(height > 1, height, 0), decay)


def with_spikes(laplace: Geometry, masses: np.ndarray) -> Geometry:
    """The geometry under spikes: the mean and covariance over models, an umbrella, and starts."""
    bulk, size = laplace.bulk, len(masses)
    unit = bulk.deviations()
    with np.errstate(divide="ignore"):
        centre, log_masses = bulk.centre / unit, np.log(masses := masses / unit)
    if size > _LARGEST:
        odds = (centre**2 + np.log(2 * np.pi)) / 2 - log_masses
        return laplace._replace(chances=scipy.special.expit(odds))
    root = bulk.matrix() / unit[:, None]
    models = _models(centre, root @ root.T, log_masses)
    within, seen = np.zeros((size, size)), []
    for weight, free, covariance, rows in models:
        within += np.outer(weight * free, free) * covariance
        seen.append((weight, free, rows))
    weights, frees, given = map(np.array, zip(*seen, strict=True))
    within, weights = within / weights.sum(), weights / weights.sum()
    mean = weights @ (means := frees * given[:, 1])
    floor = _FLOOR * weights @ ((1 - given[:, 0]) * given[:, 2])
    total = within + ((means - mean).T * weights) @ (means - mean) + np.diag(floor)
    spread = np.sqrt(np.diag(total))
    values, vectors = np.linalg.eigh(total / spread / spread[:, None])
    root = (vectors * np.sqrt(np.maximum(values, 1e-14))) @ vectors.T
    fitted = Preconditioner(unit * mean, (unit * spread)[:, None] * root).rounded(bulk.centre.dtype)
    height, decay = _umbrella(weights, given, masses)
    starts = unit * means[np.random.default_rng(0).choice(len(weights), _STARTS, p=weights)]
    return laplace._replace(
        preconditioner=fitted,
        bulk=fitted,
        umbrella=Umbrella(height, decay / unit),
        starts=starts,
        chances=weights @ given[:, 0],
    )
