"""Find where float32 changes a diffusion's law, by evaluating its coefficients in float64.

An error e in the drift moves a coordinate by about e·τ, where τ is the time for which it
remembers. In standard deviations that is e·√τ/σ, and τ is about the variance over σ².
"""

import contextlib
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pdjax.diffusions.euler import Diffusion
from pdjax.geometry import precision
from pdjax.tracing.compiling import quick_jit
from pdjax.tracing.widen import CANNOT_WIDEN, in_float64, widened

_SOME = 256  # particles


def _coefficients(model: Diffusion, points: jax.Array) -> Any:
    return jax.vmap(lambda x: (model.velocity(x), jnp.diag(model.covariance(x))))(points)


_narrow = quick_jit(_coefficients, level=0)
_wide = quick_jit(functools.partial(widened, _coefficients), level=0)


def check_precision(model: Diffusion, start: Any, offsets: Any, names: list[str]) -> None:
    """Warn or refuse if float32 moves the law of the particles, which lie at start + offsets."""
    if start.dtype != np.float32:
        return
    model, offsets = jax.device_get(model), np.array(offsets[:_SOME], np.float64)
    points = np.asarray(start, np.float64) + offsets
    wide = narrow = np.array(_narrow(model, points.astype(np.float32)), np.float64)
    with contextlib.suppress(*CANNOT_WIDEN), in_float64():
        wide = np.array(_wide(model, points))
    unit = np.sqrt(np.median(narrow[1], axis=0))
    spread = np.hypot(offsets.std(axis=0), unit / len(offsets))

    def shifts(other: np.ndarray) -> np.ndarray:
        drift, variance = np.nan_to_num(np.median(np.abs(other - narrow), axis=1))
        return drift / unit * np.minimum(spread / unit, 1) + variance / unit**2 / 2

    def jittered(steps: int) -> np.ndarray:
        moved = jax.tree.map(functools.partial(precision.jittered, steps), model)
        return shifts(np.array(_narrow(moved, points.astype(np.float32)))) / np.sqrt(12)

    size = np.maximum(np.abs(start), np.median(np.abs(points), axis=0)).astype(np.float32)
    causes = {
        "float32's steps are that coarse there. Measure it from a nearer origin": (
            np.spacing(size) / np.sqrt(12) / spread
        ),
        "large terms cancel in the drift or the diffusion. Centre them in NumPy": np.maximum(
            shifts(wide), precision.if_it_grows(jittered)
        ),
    }
    for cause, found in causes.items():
        if found.max() > precision.NOTICED:
            precision.complain(f"the law of {names[found.argmax()]}", found.max(), cause)
