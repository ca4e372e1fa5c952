"""A rough Gaussian fit, for a posterior whose mode is far from its mass or does not exist."""

import numpy as np

from pdjax.geometry.preconditioner import Preconditioner
from pdjax.targets.posterior import Posterior

_STEPS = 300
_MEMORY = 0.9


def typical_value(posterior: Posterior, fit: Preconditioner) -> float:
    """The upper quartile of U under the fit's Gaussian. A mean would be ruled by one draw."""
    noise = np.random.default_rng(0).standard_normal((16, len(fit.centre)))
    values = posterior.values(fit.to_free(np.concatenate([noise, -noise])))
    return float(np.quantile(np.where(np.isfinite(values), values, np.inf), 0.75, method="lower"))


def log_volume(fit: Preconditioner) -> float:
    scale = np.asarray(fit.scale, np.float64)
    return float(np.log(scale).sum() if scale.ndim == 1 else np.linalg.slogdet(scale)[1])


def fit_score(posterior: Posterior, fit: Preconditioner) -> float:
    """A robust evidence lower bound of the fit's Gaussian: higher is better."""
    return log_volume(fit) - typical_value(posterior, fit)


def mean_field(posterior: Posterior, start: np.ndarray) -> Preconditioner:
    """Independent Gaussians that roughly maximise the evidence lower bound.

    Unlike the mode, that gives credit for volume, and so stays out of a funnel's neck. Steps are
    in units of the fit's own widths, and grow while they keep their direction.
    """
    rng, size = np.random.default_rng(0), len(start)
    centre, scale, gain = start, np.full(size, 0.1), np.ones(size)
    last, mean, square = start, np.zeros((2, size)), np.zeros((2, size))
    for step in range(_STEPS):
        noise = rng.standard_normal(size)
        shift = scale * noise
        (high, plus), (low, minus) = map(
            posterior.value_and_gradient, (centre + shift, centre - shift)
        )
        if not np.isfinite([high, low, *plus, *minus]).all():
            centre, scale, gain = last, 0.8 * scale, np.ones(size)
            continue
        # The slopes in the centre and in the log scale. Taking noise² for its mean of 1 cancels
        # the skew that would inflate the scales. One wild draw must not stall the rest.
        slopes = np.stack([scale * (plus + minus) / 2, shift * (plus - minus) / 2 - noise**2])
        slopes = np.clip(slopes, -10, 10)
        gain = np.maximum(gain * np.where(slopes[0] * mean[0] > 0, 1.2, 0.5), 1)
        mean += (1 - _MEMORY) * (slopes - mean)
        square += (1 - _MEMORY) * (slopes**2 - square)
        move = 0.5 * min(1, 2 - 2 * step / _STEPS) * mean / np.sqrt(square + 0.1)
        last, centre = centre, centre - np.minimum(gain, 1e6) * scale * move[0]
        scale = scale * np.exp(-move[1] / 2)
    return Preconditioner(last, scale)
