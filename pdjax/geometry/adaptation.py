"""What warm-up learns from a window of draws. All of it is NumPy, on whitened positions."""

from typing import Any, NamedTuple

import numpy as np

from pdjax.geometry.preconditioner import Preconditioner

MANY = 100
"""The parameters beyond which the noise in a refitted preconditioner needs care."""


class Refit(NamedTuple):
    """A better preconditioner, and its `change`: the largest log ratio of widths, or shift."""

    preconditioner: Preconditioner
    change: float


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, 1e-12 * values[-1]) ** exponent) @ vectors.T


def _dense_part(draws: np.ndarray, gradients: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """Orthonormal directions, and the factor by which to stretch each."""
    count, size = draws.shape
    basis = np.eye(size)
    if size > 2 * count and gradients is not None:
        basis = np.linalg.qr(np.concatenate([draws, gradients]).T)[0]
    draws = draws @ basis
    if gradients is None:
        weight = size / (size + count)
        target = (1 - weight) * draws.T @ draws / count + weight * np.eye(size)
    else:
        gradients = gradients @ basis
        ridge = (1e-4 + 0.1 * min(size / count, 1) ** 2) * np.eye(basis.shape[1])
        root = _power(gradients.T @ gradients / count + ridge, 0.5)
        inverse = np.linalg.inv(root)
        target = inverse @ _power(root @ (draws.T @ draws / count + ridge) @ root, 0.5) @ inverse
    values, vectors = np.linalg.eigh(target)
    stretch = np.sqrt(np.maximum(values, 1e-12))
    # With few draws for each parameter, mild stretches are mostly noise.
    kept = np.abs(np.log(stretch)) > (0 if count > 20 * size else 0.4)
    return basis @ vectors[:, kept], stretch[kept]


def _confirmed_part(draws: np.ndarray, gradients: np.ndarray | None) -> tuple[Any, np.ndarray]:
    """`_dense_part` of half the draws, where the other half bears it out.

    Among many directions some always look stretched, and a dense preconditioner is expensive at
    every step.
    """
    half = len(draws) // 2
    directions, _ = _dense_part(draws[:half], None if gradients is None else gradients[:half])
    stretch = (draws[half:] @ directions).std(axis=0)
    if gradients is not None:
        stretch = np.sqrt(stretch / np.maximum((gradients[half:] @ directions).std(axis=0), 1e-6))
    stretch = np.clip(stretch, 1e-3, 1e3)
    kept = np.abs(np.log(stretch)) > 0.4
    return directions[:, kept], stretch[kept]


def refit(
    preconditioner: Preconditioner,
    draws: np.ndarray,
    gradients: np.ndarray | None,
    dense: bool,
    rough: bool = False,
) -> Refit:
    """Fit a preconditioner to draws of shape (count, d), helped by the gradients of U there.

    The new covariance is the geometric mean of Cov(z) and Cov(∇U)⁻¹. For a Gaussian that is
    exact wherever the draws lie, so it works before the chains have mixed. Gradients miss
    the jumps and edges of a `rough` density, and there no width may exceed that of the draws.
    """
    mean, spread = draws.mean(axis=0), draws.std(axis=0)
    draws = draws - mean
    if gradients is not None:
        pull = gradients.mean(axis=0)
        gradients = gradients - pull
        steepness = gradients.std(axis=0)
        if len(mean) > MANY:
            # Noise in many means adds up to a far centre, from which Boomerang is slow to come
            # back. The gradient has mean zero, so as a control variate it takes most of that out.
            slope = np.mean(draws * gradients, axis=0) / np.maximum(steepness**2, 1e-12)
            mean = mean - np.clip(slope * pull, -spread, spread)
        # On a straight flank the gradient is constant, and says nothing of the width.
        least = 1 / np.maximum(spread, 1e-6) if rough else 0.1 / np.maximum(spread, 1)
        spread = np.sqrt(spread / np.maximum(steepness, least))
    spread = np.clip(spread, 1e-3, 1e3)
    scale = np.asarray(preconditioner.scale, np.float64) * spread
    change = max(np.abs(np.log(spread)).max(), np.abs(mean / spread).max() / 2)
    if dense and len(spread) > 1:
        scaled = None if gradients is None else gradients * spread
        fit = _dense_part if len(spread) <= MANY else _confirmed_part
        directions, stretch = fit(draws / spread, scaled)
        if rough:
            stretch = np.minimum(
                stretch, np.maximum((draws / spread @ directions).std(axis=0), 1e-3)
            )
        if len(stretch):
            scale = Preconditioner(mean, scale).matrix()
            scale = scale + (scale @ directions * (stretch - 1)) @ directions.T
            change = max(change, np.abs(np.log(stretch)).max())
    return Refit(Preconditioner(preconditioner.to_free(mean), scale), float(change))


def simplified(preconditioner: Preconditioner) -> Preconditioner:
    """A diagonal preconditioner, if there are many parameters and it loses little."""
    if preconditioner.scale.ndim == 1 or len(preconditioner.centre) <= MANY:
        return preconditioner
    spread = preconditioner.deviations()
    widths = np.linalg.svd(preconditioner.matrix() / spread[:, None], compute_uv=False)
    if widths[0] < 2 * widths[-1]:
        return Preconditioner(preconditioner.centre, spread)
    return preconditioner


def core(draws: np.ndarray, preconditioner: Preconditioner) -> np.ndarray:
    """Free draws (chain, draw, d), pulled in to their median distance from their median.

    They keep the shape of a law that may have no moments.
    """
    middle = np.median(draws, axis=(0, 1))
    distances = np.linalg.norm(preconditioner._replace(centre=middle).to_whitened(draws), axis=-1)
    reach = np.median(distances) + 1e-300
    return middle + (draws - middle) * (reach / np.maximum(distances, reach))[..., None]


def radius(bulk: Preconditioner, draws: np.ndarray) -> np.ndarray:
    """The log of free draws' whitened distance from the centre, as one more column for them.

    In many dimensions, each coordinate can mix well while that distance hardly changes.
    """
    flat = draws.reshape(-1, draws.shape[-1])
    # In blocks, unless each would invert a dense scale again.
    blocks = np.array_split(flat, 1 + flat.size // 2**17 * (bulk.scale.ndim == 1))
    found = np.concatenate([np.linalg.norm(bulk.to_whitened(x), axis=1) for x in blocks])
    return np.log(1 + found).reshape(*draws.shape[:-1], 1).astype(draws.dtype)


def with_radius(draws: np.ndarray, bulk: Preconditioner) -> np.ndarray:
    """Free draws, with their `radius` as a last column."""
    return np.concatenate([draws, radius(bulk, draws)], axis=-1)


def persistence(draws: np.ndarray) -> np.ndarray:
    """For draws (chain, draw, d), each coordinate's lag-one correlation, or that of its size.

    It is taken about the pooled mean, so chains that lie apart or drift count as persistent.
    """
    centred = draws - draws.mean(axis=(0, 1))

    def lag_one(values: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore", divide="ignore"):
            steps = np.mean(np.diff(values, axis=1) ** 2, axis=(0, 1))
            return np.nan_to_num(1 - steps / (2 * values.var(axis=(0, 1))), nan=1.0)

    return np.maximum(lag_one(centred), lag_one(np.abs(centred)))


def _sticky_persistence(draws: np.ndarray) -> np.ndarray:
    """`persistence`, of being free for a coordinate that is often 0.

    It is lowered to that of an even chance with the same Monte Carlo error, since the few
    visits of a rare coordinate matter little.
    """
    included = (draws != 0).mean(axis=(0, 1))
    own = np.minimum(persistence((draws != 0).astype(float)), 0.999)
    inflation = 4 * included * (1 - included) * (1 + own) / (1 - own)
    return np.where(included > 0.95, persistence(draws), (inflation - 1) / (inflation + 1))


def spacing_factor(draws: np.ndarray, correlation: float, sticky: bool = False) -> float:
    """By how much to multiply the time between draws, for successive ones to have `correlation`."""
    chains, count, size = draws.shape
    noise = np.sqrt(2 * np.log(2 * size) / (chains * count))
    worst = float((_sticky_persistence if sticky else persistence)(draws).max())
    if worst < correlation + noise:
        return 1.0
    worst = min(worst - noise * (1 - worst), 0.99)
    return float(np.clip(np.log(correlation) / np.log(max(worst, correlation)), 1, 4))
