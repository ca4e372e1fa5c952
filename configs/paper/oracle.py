"""What a one-dimensional sampler must cost on the mixture, by quadrature. No sampler is used.

At unit speed, with λ(x) the sum of the switching rates in the two directions,

    time per effective sample = 2 E[λ(x) ψ(x)²] / Var x,    ψ(x) = ∫ₓ^∞ (u - E x) π(u) du / π(x).
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from mixture import PRIOR_VARIANCE, peak_odds, row_bounds
from scipy.integrate import cumulative_trapezoid
from scipy.linalg import eigh_tridiagonal
from scipy.special import expit

_DEPTH = 12.0  # a valley this far below the peak of log π is not crossed in any run here


def time_per_ess(x: np.ndarray, density: np.ndarray, switching: np.ndarray) -> float:
    """The formula above, for a density and λ given on a grid."""
    density = density / np.trapezoid(density, x)
    centred = x - np.trapezoid(x * density, x)
    flux = cumulative_trapezoid(centred * density, x, initial=0)
    return (
        2 * np.trapezoid(switching * flux**2 / density, x) / np.trapezoid(centred**2 * density, x)
    )


class Oracle:
    """The posterior for data `y`, on a grid `x` that covers all a run can reach from the mode."""

    def __init__(self, y: np.ndarray, bin_width: float = 0.02) -> None:
        self.rows = len(y)
        slopes, bends = row_bounds(y)
        self.slope_sum, self.slope_max, self.bend_max = slopes.sum(), slopes.max(), bends.max()
        # Rows that nearly coincide are merged, so that the cost does not grow with n.
        bins = ((y - y.min()) / bin_width).astype(int)
        count = np.bincount(bins)
        self._count = count[count > 0]
        self._y, self._slopes, self._bends = (
            np.bincount(bins, values)[count > 0] / self._count for values in (y, slopes, bends)
        )

        x = np.linspace(-12, 12, 241)
        self.steepest = 1.01 * np.abs(self.gradient(x)).max()
        for size in [61, 401]:
            height = self.log_density(x)
            low, peak = height < height.max() - _DEPTH, height.argmax()
            first = np.flatnonzero(np.append(True, low[1:peak]))[-1]
            last = peak + np.argmax(np.append(low[peak:-1], True))
            x = np.linspace(x[first], x[last], size)
        height = self.log_density(x)
        self.x, density = x, np.exp(height - height.max())
        self.density = density / np.trapezoid(density, x)
        near = x[height.argmax()] + (x[1] - x[0]) * np.array([-1, 1])
        self.mode = float(np.interp(0, -self.gradient(near), near))
        self.mean = self.expect(x)
        self.sd = np.sqrt(self.expect((x - self.mean) ** 2))

    def _odds(self, x: np.ndarray) -> np.ndarray:
        return peak_odds(self._y) - (x[:, None] - self._y) ** 2 / 2

    def _row_gradients(self, x: np.ndarray) -> np.ndarray:
        return (self._y - x[:, None]) * expit(self._odds(x))

    def log_density(self, x: np.ndarray) -> np.ndarray:
        """log π, up to a constant."""
        return np.log1p(np.exp(self._odds(x))) @ self._count - x**2 / (2 * PRIOR_VARIANCE)

    def gradient(self, x: np.ndarray) -> np.ndarray:
        return self._row_gradients(x) @ self._count - x / PRIOR_VARIANCE

    def expect(self, values: np.ndarray) -> float:
        """The posterior mean of values given on the grid."""
        return float(np.trapezoid(values * self.density, self.x))

    def cdf(self) -> np.ndarray:
        return cumulative_trapezoid(self.density, self.x, initial=0)

    def draw(self, random: np.random.Generator, count: int) -> np.ndarray:
        return np.interp(random.random(count), self.cdf(), self.x)

    def scale_cdf(self, start: Callable[[np.ndarray], Any], times: np.ndarray) -> np.ndarray:
        """The mean cdf over `times` of SCALE with infinitely many particles, on the grid.

        It solves ∂ₜp = p″/2 - pπ″/2π by finite differences, from the density `start`.
        """
        x, step = np.linspace(-12, 12, 601, retstep=True)
        rise = np.diff(self.log_density(x))
        diagonal = -(np.append(np.exp(rise), 0) + np.append(0, np.exp(-rise)))
        rates, shapes = eigh_tridiagonal(diagonal, np.ones(len(rise)))
        laws = (np.exp(np.outer(times, rates) / (2 * step**2)) * (start(x) @ shapes)) @ shapes.T
        mean = np.mean(laws / laws.sum(axis=1, keepdims=True), axis=0)
        return np.interp(self.x, x + step / 2, np.cumsum(mean))

    def switching(self, process: str, x: np.ndarray) -> np.ndarray:
        """λ(x, +1) + λ(x, -1), which is the mean size of the gradient's estimate."""
        if process == "canonical":
            return np.abs(self.gradient(x))
        rows, known = self._row_gradients(x), -x / PRIOR_VARIANCE
        if process != "subsampled":
            at_mode = self._row_gradients(np.array([self.mode]))
            rows, known = rows - at_mode, known + at_mode @ self._count
        chance = {"subsampled": self._slopes, "cv": 1 + 0 * self._y, "weighted cv": self._bends}
        share = chance[process] / (chance[process] @ self._count)
        return np.abs(known[:, None] * share + rows) @ self._count

    def costs(self, process: str) -> tuple[float, float]:
        """The time per effective sample, and the switches per unit time."""
        switching = self.switching(process, self.x)
        return time_per_ess(self.x, self.density, switching), self.expect(switching) / 2

    def proposal_rate(self, process: str) -> float:
        """The mean of a subsampled process's bound: the rows' part, plus the prior's rate."""
        prior = self.expect(np.abs(self.x)) / PRIOR_VARIANCE / 2
        if process == "subsampled":
            return self.slope_sum + prior
        lipschitz = self.rows * self.bend_max if process == "cv" else self._bends @ self._count
        return lipschitz * self.expect(np.abs(self.x - self.mode))
