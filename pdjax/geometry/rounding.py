"""Find whether float32 keeps enough of the density's values for a Metropolis step."""

import numpy as np

from pdjax.core.errors import SamplingError, warn
from pdjax.geometry.preconditioner import Preconditioner
from pdjax.targets.fine import with_fine_values
from pdjax.targets.posterior import Posterior

NOTICED, _GROSS = 0.15, 1.0  # errors in the log-density, to warn of and to refuse
_POINTS = 8
_CHORD = 0.1  # standard deviations


def value_error(posterior: Posterior, bulk: Preconditioner, points: np.ndarray) -> float:
    """The typical rounding in the change of the log-density, between some free positions."""
    if posterior.layout.dtype != np.float32:
        return 0.0
    points = points[np.linspace(0, len(points) - 1, _POINTS).astype(int)]
    steps = np.random.default_rng(0).standard_normal(points.shape) / np.sqrt(points.shape[1])
    ends = points + bulk.to_free(_CHORD * steps) - bulk.centre
    both = np.float32(np.concatenate([points, ends])).astype(float)
    with np.errstate(all="ignore"):
        values = posterior.values(both)
        slopes = np.array([posterior.value_and_gradient(point)[1] for point in both])
        told = np.sum((slopes[:_POINTS] + slopes[_POINTS:]) * (both[_POINTS:] - both[:_POINTS]), 1)
        missed = np.abs(values[_POINTS:] - values[:_POINTS] - told / 2)
        # Gradients vouch for most values. They miss jumps too, so float64 has the last word.
        if np.median(missed) < 0.005 or not np.isfinite(missed).any():
            return 0.0
        if (fine := with_fine_values(posterior)) is None:
            return float(np.median(missed[np.isfinite(missed)]))
        errors = values - fine.values(both)
    errors = errors[np.isfinite(errors)]
    return float(np.median(np.abs(np.diff(errors)))) if len(errors) > 1 else 0.0


def check_values(posterior: Posterior, bulk: Preconditioner, points: np.ndarray) -> None:
    """Warn, or refuse, if rounding would decide a Metropolis step."""
    if (error := value_error(posterior, bulk, points)) > NOTICED:
        message = (
            f"Rounding to float32 changes the log-density by about {error:.2g}, which blurs the "
            "Metropolis step: some of its terms are very large. Look for outliers, leave out "
            "constants, or enable float64 with jax.config.update('jax_enable_x64', True)."
        )
        if error > _GROSS:
            raise SamplingError(message)
        warn(message)
