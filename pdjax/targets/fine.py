"""A float32 posterior whose values are taken in float64, for when they are too large to compare."""

import jax
import numpy as np

from pdjax.targets.posterior import Posterior, Potential
from pdjax.targets.rows import VERY_TALL, Chunk
from pdjax.tracing.widen import CANNOT_WIDEN, in_float64, widened


@jax.jit
def _values(chunk: Chunk | None, potential: Potential, points: jax.Array) -> jax.Array:
    return widened(jax.vmap(Potential.part, (None, 0, None)), potential, points, chunk)


class FinePosterior(Posterior):
    """Values that overflow in float32 still do, since the samplers would meet that."""

    def unmasked(self, points: np.ndarray) -> np.ndarray:
        """U in float64 throughout, even where float32 overflows."""
        fine, potential = np.zeros(len(points)), jax.device_get(self.potential)
        for part in [[None], self.rows.chunks() if self.rows else []]:
            for chunk in part:
                with in_float64(), np.errstate(invalid="ignore"):
                    fine += np.asarray(_values(chunk, potential, self._narrow(points)))
        return fine

    def _values(self, points: np.ndarray) -> np.ndarray:
        coarse = super()._values(points)
        return np.where(np.isfinite(coarse), self.unmasked(points), coarse)


def with_fine_values(posterior: Posterior) -> FinePosterior | None:
    """None if that would be slow, or if some operation has no float64 form."""
    if posterior.row_count > VERY_TALL:
        return None
    fine = FinePosterior(posterior.layout, posterior.potential, posterior.rows, posterior.source)
    try:
        fine.values(posterior.layout.start[None])
    except CANNOT_WIDEN:
        return None
    return fine
