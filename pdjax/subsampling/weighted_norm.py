"""A norm ‖Dz‖ in which the rows' remainders are small, for a diagonal D with entries up to 1.

A few rare coefficients often carry most of the bound. In the Euclidean norm they are charged for
every coordinate of the position and the velocity, although they depend on one or two.
"""

import functools
import math
from typing import Any

import jax
import numpy as np

from pdjax.subsampling.build import Built, chord
from pdjax.subsampling.envelope import Envelope
from pdjax.subsampling.gradient import Gradient
from pdjax.subsampling.row_pass import bound_rows
from pdjax.targets.posterior import Posterior
from pdjax.tracing.compiling import quick_jit

_ROWS = 1024
_EXPENSIVE = 8.0  # proposals in a unit of time, below which another pass is not worth its cost
_GAIN = 1.4


@functools.partial(quick_jit, calls=1)
def _slopes(gradient: Gradient, rows: Any) -> jax.Array:
    row, preconditioner = gradient.potential.row, gradient.preconditioner
    assert row is not None
    return jax.vmap(
        lambda one: preconditioner.pull(jax.grad(row.__call__)(preconditioner.centre, one))
    )(rows)


def _fit(shares: np.ndarray) -> tuple[np.ndarray, float]:
    """The D that minimises ‖D‖³·mean ‖u/D‖³, given the squares of unit vectors u, and its gain."""
    squares = np.ones(shares.shape[1])
    for _ in range(20):
        squares = np.sqrt(np.sqrt(shares @ (1 / squares)) @ shares)
        squares = np.maximum(squares / squares.max(), 0.01)
    cost = np.mean((squares.sum() * shares @ (1 / squares)) ** 1.5)
    return np.sqrt(squares), len(squares) ** 1.5 / cost


def _rate(noise: Envelope, length: float) -> float:
    """Roughly the proposals in a unit of time, if positions and velocities have this length."""
    return length * float(noise.coefficients[0] @ length ** np.arange(3))


def in_weighted_norm(posterior: Posterior, built: Built) -> tuple[Built, np.ndarray] | None:
    """A second-order estimator with ‖D⁻¹(estimate − exact part)‖ ≤ noise(‖Dz‖), and D.

    The balls stay Euclidean. Since D ≤ 1, the new envelope holds in the Euclidean norm too.
    A guess at the rows' directions picks D, and only the cost rests on it. None if it gains little.
    """
    rows, noise, table, gradient = posterior.rows, built.noise, built.table, built.gradient
    assert rows is not None and noise is not None and table is not None
    before = _rate(noise, math.sqrt(posterior.layout.size))
    assert gradient.estimator is not None
    if before < _EXPENSIVE or gradient.estimator.order != 2 or gradient.exact_rows is not None:
        return None
    words = np.random.default_rng(0).integers(2**32, size=(_ROWS, 2), dtype=np.uint32)
    drawn = np.asarray(table.look_up(words, np.float32)[0])
    shares = np.asarray(_slopes(gradient, rows.take(drawn)), np.float64) ** 2
    shares = shares[(shares.sum(axis=1) > 0) & np.isfinite(shares).all(axis=1)]
    if len(shares) == 0:
        return None
    norm_weights, gain = _fit(shares / shares.sum(axis=1, keepdims=True))
    if gain < _GAIN:
        return None
    norm_weights = norm_weights.astype(posterior.layout.dtype)
    found = bound_rows(
        posterior, gradient.preconditioner, noise.radii, 2, norm_weights=norm_weights
    )
    noise = chord(noise.radii, 2, found.ratio.centre, found.ratio.edge)
    after = _rate(noise, float(np.linalg.norm(norm_weights)))
    if not (np.isfinite(noise.edges()).all() and after < before):
        return None
    return built._replace(table=found.table, noise=noise), norm_weights
