"""The gradient and Hessian of the potential at the centre, in whitened coordinates."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pdjax.geometry.preconditioner import Preconditioner
from pdjax.targets.posterior import Posterior, Potential
from pdjax.targets.rows import Chunk
from pdjax.tracing.compiling import quick_jit

Expansion = tuple[np.ndarray, np.ndarray]


@functools.partial(quick_jit, level=2, calls=2)
def chunk_expansion(
    chunk: Chunk | None, potential: Potential, preconditioner: Preconditioner
) -> Any:
    """Those of one chunk's rows, or for None of the prior, on the device."""

    def slope(whitened: jax.Array) -> Any:
        gradient = jax.grad(potential.part)(preconditioner.locate(whitened), chunk)
        return (preconditioner.pull(gradient),) * 2

    return jax.jacfwd(slope, has_aux=True)(jnp.zeros_like(preconditioner.centre))[::-1]


def symmetric(gradient: Any, hessian: Any) -> Expansion:
    """Sums of `chunk_expansion` in float64, without the asymmetry that rounding leaves."""
    gradient = np.asarray(gradient, np.float64).reshape(-1)
    hessian = np.asarray(hessian, np.float64).reshape(len(gradient), -1)
    with np.errstate(invalid="ignore"):
        return gradient, (hessian + hessian.T) / 2


def expansion(posterior: Posterior, preconditioner: Preconditioner) -> Expansion:
    """Those of the whole potential, summed in float64."""
    rounded = preconditioner.rounded(posterior.layout.dtype)
    return symmetric(*posterior.total(chunk_expansion.over(posterior.chunks), rounded))


def part_expansion(
    posterior: Posterior, preconditioner: Preconditioner, chunk: Chunk | None
) -> Expansion:
    """Those of one chunk's rows, or for None of the prior."""
    rounded = preconditioner.rounded(posterior.layout.dtype)
    return symmetric(*chunk_expansion.over(posterior.chunks)(chunk, posterior.potential, rounded))


def has_hessian(posterior: Posterior) -> bool:
    """Whether autodiff gives one. An ODE solver or a callback may have a gradient alone."""
    layout, rows = posterior.layout, posterior.rows
    plain = Preconditioner(layout.start, np.eye(layout.size)).rounded(layout.dtype)
    try:
        for part in (None, rows and rows.stand_in()):
            chunk_expansion.trace(part, posterior.potential, plain)
    except (TypeError, ValueError, NotImplementedError):
        return False
    return True
