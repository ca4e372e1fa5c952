"""Probes along lines through the mode, which see what derivatives at one point cannot."""

from typing import Any, NamedTuple

import numpy as np

from pdjax.core.errors import SamplingError
from pdjax.core.status import fitted
from pdjax.geometry.preconditioner import Preconditioner
from pdjax.targets.fine import FinePosterior, with_fine_values
from pdjax.targets.posterior import Posterior

_REACH = 3.0  # in standard deviations
_RISE = _REACH**2 / 2
_NEGLIGIBLE = 40.0  # a rise of the potential beyond which no run goes
_MATTERS = 12.0  # a rise beyond which lies a few millionths of the mass
_RIVAL = 5.0  # a rise below which another mode holds about a hundredth of the mass, or more
_SEARCHED = 10**5  # the most rows times parameters for which lines are searched for another mode


class Probes(NamedTuple):
    """A preconditioner rescaled by what the probes found.

    `gaussian` says that the given preconditioner fitted. `edge` is a point near which the density
    stops being finite while it still has mass, or None. `lowest` says that no probe found lower
    ground. `slow_decay` says that beyond its bulk the density falls more slowly than a log-concave
    one can.
    """

    preconditioner: Preconditioner
    gaussian: bool
    edge: np.ndarray | None
    lowest: bool
    slow_decay: bool


def _rises(posterior: Posterior, base: np.ndarray, steps: np.ndarray) -> np.ndarray:
    values = posterior.values(np.concatenate([base[None], base + steps]))
    with np.errstate(invalid="ignore"):
        return values[1:] - values[0]


def _distances(posterior: Posterior, base: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """The multiple of each step at which the potential has risen by `_RISE`, or inf."""
    limit = np.finfo(posterior.layout.dtype).max ** 0.45
    size = np.abs(steps).max(axis=1)
    near, far = np.zeros(len(steps)), np.full(len(steps), np.inf)
    trial, active = np.ones(len(steps)), np.ones(len(steps), bool)
    for attempt in range(40):
        rises = _rises(posterior, base, trial[active, None] * steps[active])
        risen = ~(rises < _RISE) | np.isinf(rises)
        far[active] = np.where(risen, trial[active], far[active])
        near[active] = np.where(risen, near[active], trial[active])
        active &= (far > 1.5 * near) & (near * size < limit) & (far * size > 1 / limit)
        if not active.any():
            break
        stride = 2.0 ** min(attempt + 1, 24)
        with np.errstate(invalid="ignore"):
            between = np.where(near == 0, far / stride, np.sqrt(near * far))
        trial = np.where(np.isinf(far), np.minimum(near * stride, 1.01 * limit / size), between)
    return far


def _edges(posterior: Posterior, base: np.ndarray, steps: np.ndarray) -> tuple[Any, np.ndarray]:
    """The points on some steps where the density stops being finite, and the rise up to each."""
    steps = steps[~np.isfinite(_rises(posterior, base, steps))]
    if len(steps) == 0:
        return steps, np.zeros(0)
    inside, outside = np.zeros(len(steps)), np.ones(len(steps))
    for _ in range(10):
        middle = (inside + outside) / 2
        finite = np.isfinite(_rises(posterior, base, middle[:, None] * steps))
        inside, outside = np.where(finite, middle, inside), np.where(finite, outside, middle)
    return base + outside[:, None] * steps, _rises(posterior, base, inside[:, None] * steps)


def support_edge(posterior: Posterior, base: np.ndarray, steps: np.ndarray) -> np.ndarray | None:
    """A point where the density stops being finite before it has become negligible."""
    points, rises = _edges(posterior, base, steps)
    return points[np.argmin(rises)] if np.any(rises < _NEGLIGIBLE) else None


def false_edge(
    posterior: Posterior, bulk: Preconditioner, base: np.ndarray, end: np.ndarray
) -> np.ndarray | None:
    """A point between two, with mass enough beside it to matter, where arithmetic fails.

    There the log-density turns NaN or +inf, or it turns −inf only by an overflow of float32.
    """
    points, rises = _edges(posterior, base, (end - base)[None])
    if not np.any(rises < _MATTERS):
        return None
    if not posterior.values(points)[0] > -np.inf:
        return points[0]
    if posterior.layout.dtype != np.float32 or (fine := with_fine_values(posterior)) is None:
        return None
    # A little beyond, since rounding may put a true edge on either side of the point.
    beyond = points + 0.1 * (end - base) / np.linalg.norm(
        bulk.to_whitened(bulk.centre + end - base)
    )
    with np.errstate(invalid="ignore"):
        lost = np.isinf(posterior.values(beyond)) & np.isfinite(fine.unmasked(beyond))
    return points[0] if lost[0] else None


def improper(posterior: Posterior, direction: np.ndarray) -> SamplingError:
    """The error for a density that does not fall off along a direction of the free vector."""
    return SamplingError(
        "The target is improper, or too flat for this precision: its density does not fall off "
        f"along the direction {posterior.layout.describe_direction(direction)}. Give these "
        "parameters a proper prior, and look for separated or collinear data. If it is proper, "
        + fitted("rescale it< or use float64>.", posterior.layout.dtype)
    )


def _refuse_flat(
    posterior: Posterior, preconditioner: Preconditioner, axes: np.ndarray, reach: np.ndarray
) -> None:
    centre, size = preconditioner.centre, len(preconditioner.centre)
    guesses = np.array([centre, centre - posterior.layout.start])
    lines = np.concatenate(
        [np.diag(preconditioner.deviations()), guesses[guesses.any(axis=1)], axes]
    )
    lines = np.concatenate([lines, -lines])
    # Start off the centre, since a proper funnel has a ridge of no width that never falls.
    offset = np.random.default_rng(0).uniform(0.1, 0.2, size) / np.sqrt(size)
    base = centre + (offset * np.minimum(reach, 1)) @ axes
    if np.isfinite(posterior.values(base[None])[0]):
        flat = np.isinf(_distances(posterior, base, lines))
        if flat.any():
            raise improper(posterior, lines[np.argmax(flat)])


def _slow_decay(near: np.ndarray, far: np.ndarray) -> bool:
    """From the rises at `_REACH`, and at three times as far."""
    return bool(np.any((near > 1) & (far < np.minimum(2.7 * near, _NEGLIGIBLE / 2))))


def _as_gaussian(rises: np.ndarray) -> bool:
    return bool(np.all((rises > _RISE / 1.3) & (rises < _RISE * 1.3)))


def proved_gaussian(radii: np.ndarray, coefficients: np.ndarray) -> bool:
    """Whether `probe` must find a Gaussian, if ‖∇U(z) − z‖ ≤ c₀ + c₁‖z‖ + c₂‖z‖² on some balls."""
    powers = np.arange(1, 4)

    def rises(reach: float) -> np.ndarray:
        """The least and the greatest, from the error's integral through each ball in turn."""
        spans = np.diff(
            np.minimum(np.hstack([0, radii]), reach)[:, None] ** powers / powers, axis=0
        )
        error = coefficients[spans > 0] @ spans[spans > 0] if reach <= radii[-1] else np.inf
        return reach**2 / 2 + np.array([-error, error])

    near, far = rises(_REACH), rises(3 * _REACH)
    return _as_gaussian(near) and bool(np.isfinite(far).all()) and not _slow_decay(near, far[0])


def probe(posterior: Posterior, preconditioner: Preconditioner) -> Probes:
    """Probe both ways along a dense preconditioner's axes, and refuse a flat direction."""
    centre, spread = np.asarray(preconditioner.centre, np.float64), preconditioner.deviations()
    preconditioner = Preconditioner(centre, preconditioner.matrix())
    rotation = np.linalg.svd(preconditioner.scale / spread[:, None])[2]
    axes = _REACH * rotation @ preconditioner.scale.T
    steps = np.concatenate([axes, -axes])
    # A funnel is Gaussian along each axis, but not between them.
    slanted = np.random.default_rng(0).standard_normal((8, len(centre)))
    slanted = slanted / np.linalg.norm(slanted, axis=1, keepdims=True) @ axes
    rises = _rises(posterior, centre, np.concatenate([3 * steps, steps, slanted]))
    far, rises = np.split(rises, [len(steps)])
    slow_decay = _slow_decay(rises[: len(steps)], far)
    if _as_gaussian(rises) and not slow_decay:
        return Probes(preconditioner, True, None, True, False)
    if posterior.layout.dtype == np.float32 and not isinstance(posterior, FinePosterior):
        # One far outlier makes values so large that they round by more than the bulk's whole rise.
        short = np.abs(_rises(posterior, centre, slanted / 4))
        if np.any((short == 0) | (short > 2)) and (fine := with_fine_values(posterior)):
            return probe(fine, preconditioner)
    sides = _distances(posterior, centre, steps).reshape(2, -1)
    _refuse_flat(posterior, preconditioner, axes, sides.min(axis=0))
    sides = np.where(np.isfinite(sides), sides, 1.0)
    reach = sides.mean(axis=0)
    both = np.tile(reach, 2)[:, None] * steps
    edge = support_edge(posterior, centre, 2.5 * both)
    noise = 1e-3 + 8 * np.finfo(posterior.layout.dtype).eps * abs(posterior.values(centre[None])[0])
    lowest = not np.any(_rises(posterior, centre, both / 100) < -noise)
    # Curvature is the finer measure, so it is overruled only where it is far out.
    factor = np.where((reach > 0.4) & (reach < 2.5), 1.0, reach)
    scale = preconditioner.scale @ (rotation.T * factor) @ rotation
    return Probes(Preconditioner(centre, scale), False, edge, lowest, slow_decay)


def _narrowing(posterior: Posterior, bulk: Preconditioner, point: np.ndarray, axis: int) -> float:
    """Minus the log of the width at a point, across one whitened axis. A thin ridge has no mass."""
    steps = np.delete(bulk.matrix().T, axis % len(point), axis=0) / 2
    rises = _rises(posterior, point, np.concatenate([steps, -steps])).reshape(2, -1)
    curvatures = 4 * np.nan_to_num(rises, posinf=0).sum(axis=0)
    return float(np.log(np.maximum(curvatures, 1)).sum() / 2)


def unreached_mode(
    posterior: Posterior, preconditioner: Preconditioner, draws: np.ndarray
) -> np.ndarray | None:
    """A point of high density behind a valley, on a whitened axis, that no draw came near.

    `draws` are free positions, shape (count, d). A problem too large to search cheaply gets None.
    """
    size = len(preconditioner.centre)
    if size * max(posterior.row_count, 5000) > _SEARCHED:
        return None
    if any(part is not None and part.is_open_ended for part in posterior.potential):
        return None  # So far out, a solver may never finish.
    distances = np.geomspace(1.5, 60, 64)
    axes = np.concatenate([np.eye(size), -np.eye(size)])
    points = preconditioner.to_free(distances[:, None] * axes[:, None])
    rises = _rises(
        posterior, preconditioner.centre, points.reshape(-1, size) - preconditioner.centre
    )
    rises = np.where(np.isfinite(rises), rises, np.inf).reshape(len(axes), -1)
    if posterior.layout.walls is not None:
        rises[posterior.layout.walls.crossed(points).any(axis=-1)] = np.inf
    # The centre of a curved posterior is not on its ridge.
    some = draws[:: 1 + len(draws) // 15] - preconditioner.centre
    rises -= np.nanmin(_rises(posterior, preconditioner.centre, some), initial=0)
    reached = (preconditioner.to_whitened(draws) @ axes.T).max(axis=0)
    valley = np.maximum.accumulate(rises, axis=1) > rises + 2
    # The far flank of a mode that the chains did reach is not another one.
    valley[:, 1:] &= rises[:, 1:] <= rises[:, :-1]
    found = valley & (rises < _RIVAL) & (distances > reached[:, None])
    for axis in np.argsort(np.where(found, rises, np.inf).min(axis=1))[: found.any(axis=1).sum()]:
        best = np.argmin(np.where(found[axis], rises[axis], np.inf))
        if (
            rises[axis, best] + _narrowing(posterior, preconditioner, points[axis, best], axis)
            > _RIVAL
        ):
            continue
        # Rounding makes valleys in large values, but cannot turn the slope round.
        way = np.append(distances[:best], np.linspace(distances[best] / 1.07, distances[best], 16))
        line = preconditioner.to_free(axes[axis]) - preconditioner.centre
        along = (preconditioner.centre + distance * line for distance in way[::-1])
        if any(posterior.value_and_gradient(point)[1] @ line < 0 for point in along):
            return points[axis, best]
    return None
