"""Probes along lines through the mode, which see what derivatives at one point cannot."""

from typing import NamedTuple

import numpy as np

from pdjax.core.errors import SamplingError
from pdjax.targets.frame import Frame
from pdjax.targets.posterior import Posterior

_REACH = 3.0  # in standard deviations
_RISE = _REACH**2 / 2
_NEGLIGIBLE = 40.0  # a rise of the potential beyond which no run goes
_RIVAL = 5.0  # a rise below which another mode holds about a hundredth of the mass, or more
_SEARCHED = 10**5  # the most rows times parameters for which lines are searched for another mode


class Survey(NamedTuple):
    """A frame rescaled by what the probes found.

    `gaussian` says that the given frame fitted. `edge` is a point near which the density stops
    being finite while it still has mass, or None. `lowest` says that no probe found lower ground.
    `shoulder` says that beyond its bulk the density falls more slowly than a log-concave one can.
    """

    frame: Frame
    gaussian: bool
    edge: np.ndarray | None
    lowest: bool
    shoulder: bool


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


def support_edge(posterior: Posterior, base: np.ndarray, steps: np.ndarray) -> np.ndarray | None:
    """A point where the density stops being finite before it has become negligible."""
    steps = steps[~np.isfinite(_rises(posterior, base, steps))]
    if len(steps) == 0:
        return None
    inside, outside = np.zeros(len(steps)), np.ones(len(steps))
    for _ in range(10):
        middle = (inside + outside) / 2
        finite = np.isfinite(_rises(posterior, base, middle[:, None] * steps))
        inside, outside = np.where(finite, middle, inside), np.where(finite, outside, middle)
    rises = _rises(posterior, base, inside[:, None] * steps)
    nearest = np.argmin(rises)
    return base + outside[nearest] * steps[nearest] if rises[nearest] < _NEGLIGIBLE else None


def improper(posterior: Posterior, direction: np.ndarray) -> SamplingError:
    """The error for a density that does not fall off along a direction of the free vector."""
    return SamplingError(
        "The target is improper, or too flat for this precision: its density does not fall off "
        f"along the direction {posterior.layout.describe_direction(direction)}. Give these "
        "parameters a proper prior, and look for separated or collinear data. If it is proper, "
        "rescale it or use float64."
    )


def _refuse_flat(posterior: Posterior, frame: Frame, axes: np.ndarray, reach: np.ndarray) -> None:
    centre, size = frame.centre, len(frame.centre)
    guesses = np.array([centre, centre - posterior.layout.start])
    lines = np.concatenate([np.diag(frame.deviations()), guesses[guesses.any(axis=1)], axes])
    lines = np.concatenate([lines, -lines])
    # Start off the centre, since a proper funnel has a ridge of no width that never falls.
    offset = np.random.default_rng(0).uniform(0.1, 0.2, size) / np.sqrt(size)
    base = centre + (offset * np.minimum(reach, 1)) @ axes
    if np.isfinite(posterior.values(base[None])[0]):
        flat = np.isinf(_distances(posterior, base, lines))
        if flat.any():
            raise improper(posterior, lines[np.argmax(flat)])


def survey(posterior: Posterior, frame: Frame) -> Survey:
    """Probe both ways along a dense frame's principal axes, and refuse a flat direction."""
    centre, spread = np.asarray(frame.centre, np.float64), frame.deviations()
    frame = Frame(centre, frame.matrix())
    rotation = np.linalg.svd(frame.scale / spread[:, None])[2]
    axes = _REACH * rotation @ frame.scale.T
    steps = np.concatenate([axes, -axes])
    # A funnel is Gaussian along each axis, but not between them.
    slanted = np.random.default_rng(0).standard_normal((8, len(centre)))
    slanted = slanted / np.linalg.norm(slanted, axis=1, keepdims=True) @ axes
    rises = _rises(posterior, centre, np.concatenate([3 * steps, steps, slanted]))
    far, rises = np.split(rises, [len(steps)])
    near = rises[: len(steps)]
    shoulder = bool(np.any((near > 1) & (far < np.minimum(2.7 * near, _NEGLIGIBLE / 2))))
    if np.all((rises > _RISE / 1.3) & (rises < _RISE * 1.3)) and not shoulder:
        return Survey(frame, True, None, True, False)
    sides = _distances(posterior, centre, steps).reshape(2, -1)
    _refuse_flat(posterior, frame, axes, sides.min(axis=0))
    sides = np.where(np.isfinite(sides), sides, 1.0)
    reach = sides.mean(axis=0)
    both = np.tile(reach, 2)[:, None] * steps
    edge = support_edge(posterior, centre, 2.5 * both)
    noise = 1e-3 + 8 * np.finfo(posterior.layout.dtype).eps * abs(posterior.values(centre[None])[0])
    lowest = not np.any(_rises(posterior, centre, both / 100) < -noise)
    # Curvature is the finer measure, so it is overruled only where it is far out.
    factor = np.where((reach > 0.4) & (reach < 2.5), 1.0, reach)
    scale = frame.scale @ (rotation.T * factor) @ rotation
    return Survey(Frame(centre, scale), False, edge, lowest, shoulder)


def unreached_mode(posterior: Posterior, frame: Frame, draws: np.ndarray) -> np.ndarray | None:
    """A point of high density behind a valley, on an axis of the frame, that no draw came near.

    `draws` are free positions, shape (count, d). A problem too large to search cheaply gets None.
    """
    size = len(frame.centre)
    if size * max(posterior.row_count, 5000) > _SEARCHED:
        return None
    if any(part is not None and part.is_open_ended for part in posterior.potential):
        return None  # So far out, a solver may never finish.
    distances = np.geomspace(1.5, 60, 64)
    axes = np.concatenate([np.eye(size), -np.eye(size)])
    points = frame.to_free(distances[:, None] * axes[:, None])
    rises = _rises(posterior, frame.centre, points.reshape(-1, size) - frame.centre)
    rises = np.where(np.isfinite(rises), rises, np.inf).reshape(len(axes), -1)
    reached = (frame.to_whitened(draws) @ axes.T).max(axis=0)
    valley = np.maximum.accumulate(rises, axis=1) > rises + 2
    # The far flank of a mode that the chains did reach is not another one.
    valley[:, 1:] &= rises[:, 1:] <= rises[:, :-1]
    found = valley & (rises < _RIVAL) & (distances > reached[:, None])
    return points[found][np.argmin(rises[found])] if found.any() else None


def fit_score(posterior: Posterior, frame: Frame) -> float:
    """A robust evidence lower bound of the frame's Gaussian: higher is a better fit."""
    noise = np.random.default_rng(0).standard_normal((16, len(frame.centre)))
    values = posterior.values(frame.to_free(np.concatenate([noise, -noise])))
    typical = np.quantile(np.where(np.isfinite(values), values, np.inf), 0.75, method="lower")
    return float(np.linalg.slogdet(frame.matrix())[1] - typical)
