"""The mode of tall data: from a subset, then larger ones, and about one pass over all the rows."""

import numpy as np

from pdjax.core import devices
from pdjax.geometry.descent import PILOT_ROWS, Point, inverse_root, lbfgs, pilot_of, polish
from pdjax.geometry.expansion import chunk_expansion, has_hessian, part_expansion, symmetric
from pdjax.geometry.preconditioner import Preconditioner
from pdjax.targets.posterior import Posterior
from pdjax.targets.rows import Rows

# None of these bears on exactness: the bounds cover whatever gradient is left at the centre.
_FEW = 16  # parameters, for which Newton is done before L-BFGS has been imported and compiled
_GROWTH = 16  # from one subset to the next
_STEPS = 8  # on each
_GOOD = 0.05  # nats a row above the mode
_LOOSEST = 0.25  # the error of the mode, in standard deviations


def _newton(
    posterior: Posterior, rows: Rows, stride: int, near: Preconditioner, tolerance: float
) -> Preconditioner | None:
    """Steps on every `stride`-th chunk of `rows`, which stand for them all. None if they fail."""
    dtype, numbers = posterior.layout.dtype, range(0, rows.chunk_count, stride)
    # Backwards, to share a file's cache with the passes before and after. Hosts keep their chunks.
    numbers = numbers if devices.spans_hosts() else numbers[::-1]
    factor, eps = posterior.row_count / rows.live(numbers), float(np.finfo(dtype).eps)
    expand = chunk_expansion.over(posterior.chunks)
    for _ in range(_STEPS):
        near = near.rounded(dtype)
        some = symmetric(*rows.total(expand, posterior.potential, near, only=numbers))
        prior = part_expansion(posterior, near, None)
        gradient, hessian = (factor * one + other for one, other in zip(some, prior, strict=True))
        if not (np.isfinite(gradient).all() and np.isfinite(hessian).all()):
            return None
        root, values, _ = inverse_root(hessian, 100 * eps)
        if not values[0] > 0:
            return None
        step, scale = -root.T @ gradient, near.matrix() @ root
        near = Preconditioner(near.centre + scale @ step, scale)
        if not (resolution := near.resolution(dtype)) < 1:
            return None
        # A step errs by its length times the Hessian's change along it. The change since the last
        # step or subset is the guess at that, and is large if a subset has missed something.
        change = np.linalg.norm(hessian - np.eye(len(root)), 2)
        if change < 0.1 and change * np.linalg.norm(step) / 2 < max(tolerance, resolution):
            return near
    return None


@np.errstate(all="ignore")
def tall_mode(posterior: Posterior) -> Preconditioner | None:
    """The Laplace approximation, if the rows are many and plain Newton steps converge."""
    rows, layout, pilot = posterior.rows, posterior.layout, pilot_of(posterior)[0]
    if rows is None or pilot.rows is None or pilot is posterior or not has_hessian(posterior):
        return None
    if not (start := Point(layout.start, *pilot.value_and_gradient(layout.start))).finite:
        return None
    near: Preconditioner | None
    near, converged = polish(pilot, start) if layout.size <= _FEW else (None, False)
    if not converged:
        position = lbfgs(pilot.value_and_gradient, start, layout.dtype).position
        near = Preconditioner(position, np.eye(layout.size))
    strides = [stride for stride in (_GROWTH**2, _GROWTH) if rows.count > 4 * PILOT_ROWS * stride]
    for subset, stride in [(pilot.rows, 1), *((rows, stride) for stride in strides)]:
        near = near and _newton(posterior, subset, stride, near, 1)
    # One more pass costs in proportion to the rows, and an error left in the mode does not.
    near = near and _newton(posterior, rows, 1, near, min(rows.count / 4e7, _LOOSEST))
    # A good start may be held in its basin by a few rows that the subsets lack.
    if near and start.value - pilot.value_and_gradient(near.centre)[0] < _GOOD * PILOT_ROWS:
        before, after = (posterior.value_and_gradient(x)[0] for x in (layout.start, near.centre))
        return near if after < before + 1 + 8 * np.finfo(layout.dtype).eps * abs(before) else None
    return near
