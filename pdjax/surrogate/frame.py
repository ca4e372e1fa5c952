"""Whiten from products with a Hessian: wholly if it is small, and else where it matters."""

from collections.abc import Callable

import numpy as np

from pdjax.geometry.descent import inverse_root
from pdjax.geometry.mode import DENSE_LIMIT
from pdjax.geometry.preconditioner import Preconditioner
from pdjax.surrogate.chart import Centring, Chart
from pdjax.surrogate.probing import BATCH, signs

DENSE = 400  # parameters
_HUBS, _COUPLED = 128, 0.05  # at most; and the sum of squared correlations that makes one
_BLOCK, _BLOCKS = 32, 6
_MOST_AXES = 64
_UNEVEN, _FAR = 0.35, 1.4  # logs of a curvature: worth an axis, and too far out to leave
_FLOOR = 1e-9

Product = Callable[[np.ndarray], np.ndarray]


def _dense(product: Product, scale: np.ndarray) -> np.ndarray:
    hessian = product(scale.T) @ scale
    return scale @ inverse_root((hessian + hessian.T) / 2, _FLOOR)[0]


def _extremes(product: Product, hubs: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues of a Hessian with a unit diagonal that are far from 1, and their vectors.

    An arrow's are spanned by its hubs and their products, so a Krylov search starts from those.
    """
    basis = (hubs[:, None] == np.arange(size)).astype(float)
    images = product(basis)
    for block in range(_BLOCKS + 1):
        small = images @ basis.T
        values, turn = np.linalg.eigh((small + small.T) / 2)
        basis, images = turn.T @ basis, turn.T @ images
        errors = images - values[:, None] * basis
        doubt = np.linalg.norm(errors, axis=1) / np.sqrt(np.maximum(abs(values), _FLOOR))
        worst = np.argsort(-doubt)[: min(np.sum(doubt > 0.1), _BLOCK if block else _HUBS)]
        if block == _BLOCKS or not len(worst):
            break
        new = errors[worst] / np.linalg.norm(errors[worst], axis=1, keepdims=True)
        for _ in range(2):
            new -= new @ basis.T @ basis
            sizes, turn = np.linalg.eigh(new @ new.T)
            new = (turn[:, sizes > 1e-8] / np.sqrt(sizes[sizes > 1e-8])).T @ new
        if len(new):
            basis, images = np.vstack([basis, new]), np.vstack([images, product(new)])
    values = np.maximum(abs(values), _FLOOR)
    uneven = abs(np.log(values))
    kept = np.argsort(-uneven)[: min(np.sum(uneven > _UNEVEN), _MOST_AXES)]
    return values[kept], basis[kept]


def whitened(centring: Centring, product: Product, spread: np.ndarray) -> Chart:
    """A chart in which the Hessian is near I.

    Args:
        product: from steps in y, of shape (count, d), to their products with the Hessian.
        spread: each coordinate's conditional sd.
    """
    size = len(spread)

    def whole() -> Chart:
        # The second time in the first one's coordinates, where rounding does far less.
        scale = _dense(product, _dense(product, np.diag(spread)))
        return Chart(centring, Preconditioner(np.zeros(size), scale))

    if size <= DENSE:
        return whole()

    def scaled(steps: np.ndarray) -> np.ndarray:
        return product(steps * spread) * spread

    probes = signs(4 * BATCH, size)
    coupling = np.mean((scaled(probes) - probes) ** 2, axis=0)
    if centring.pick is not None:
        coupling += np.sum(centring.pick[: _HUBS // 4], axis=0)
    count = np.clip(np.sum(coupling > _COUPLED), BATCH, _HUBS)
    values, axes = _extremes(scaled, np.argsort(-coupling)[:count], size)
    # More axes would be needed, as for a random walk.
    if len(values) == _MOST_AXES and abs(np.log(values[-1])) > _FAR and size <= DENSE_LIMIT:
        return whole()
    inner = Preconditioner(np.zeros(size), np.ones(size))
    return Chart(centring, inner, spread, *((axes, values**-0.5) if len(values) else ()))
