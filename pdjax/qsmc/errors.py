"""Standard errors for an average over time and over interacting particles.

Both functions take each particle's share of the error, w·(f - mean), at each resampling time.
"""

import numpy as np


def _by_family(shares: np.ndarray, family: np.ndarray) -> np.ndarray:
    count, width = shares.shape
    cells = (family[:, None] * width + np.arange(width)).ravel()
    return np.bincount(cells, shares.ravel(), count * width).reshape(count, width)


def family_variance(shares: np.ndarray, parents: np.ndarray, first: int, span: int) -> np.ndarray:
    """The variance of the total of `shares`, from the particles' family trees.

    `shares` has shape (resampling times, N, k), and covers the resampling times from `first` on.
    `parents` covers them all. Time is cut into blocks of `span` resampling times. Particles with no
    common ancestor a block ago are taken as independent, as are blocks that are not neighbours.
    This rests on hundreds of families, so it is steady, but it misses memory longer than a block.
    """
    total, end = np.zeros(shares.shape[-1]), len(parents)
    for start in range(first, end, span):
        family = np.arange(shares.shape[1])
        blocks = np.zeros((2, *shares.shape[1:]))
        for step in range(max(start - span, 0), min(start + 2 * span, end)):
            if step >= start:
                blocks[(step - start) // span] += _by_family(shares[step - first], family)
            family = family[parents[step]]
        total += np.sum(blocks[0] * (blocks[0] + 2 * blocks[1]), axis=0)
    return np.maximum(total, 0)


def series_variance(series: np.ndarray) -> np.ndarray:
    """The variance of the total of a centred series (resampling times, k), by Geyer's monotone sum.

    It is noisy for a short run, but it sees slow memory and a population of few families.
    """
    count = len(series)
    if count < 4:
        return np.sum(series**2, axis=0)
    spectrum = np.abs(np.fft.rfft(series, 2 * count, axis=0)) ** 2
    products = np.fft.irfft(spectrum, axis=0)[: count - count % 2]
    pairs = np.minimum.accumulate(np.maximum(products[::2] + products[1::2], 0), axis=0)
    return np.maximum(2 * pairs.sum(axis=0) - products[0], products[0])


def effective_families(weights: np.ndarray, parents: np.ndarray) -> float:
    """(Σ|W|)²/ΣW² for the total weights W of the families that `parents` leads to."""
    family = np.arange(len(weights))
    for step in parents:
        family = family[step]
    totals = np.bincount(family, np.abs(weights))
    return float(totals.sum() ** 2 / np.sum(totals**2))


def greatest_variance(position: np.ndarray, weight: np.ndarray) -> float:
    """The variance along the widest direction, which sets how long a diffusion remembers.

    `position` has shape (resampling times, N, d), and `weight` is not negative. Half of the
    particles choose the direction and the rest measure it, or noise in many dimensions would
    inflate it.
    """
    weight = (weight / weight.sum(axis=1, keepdims=True)).astype(position.dtype)[..., None]
    position = np.where(weight > 0, position, 0)
    offset = np.sqrt(weight) * (position - np.sum(weight * position, axis=1, keepdims=True))
    half, size = position.shape[1] // 2, position.shape[2]
    first, second = offset[:, :half].reshape(-1, size), offset[:, half:].reshape(-1, size)
    direction = np.random.default_rng(0).standard_normal((size,)).astype(position.dtype)
    for _ in range(12):
        direction = (first @ direction) @ first
        direction /= np.linalg.norm(direction) or 1
    return float(np.sum((second @ direction) ** 2) / (weight[:, half:].sum() or 1))
