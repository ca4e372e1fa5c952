"""The mixture's posterior, its logarithm, and SCALE's incremental weight ρ = -π″/2π."""

from pathlib import Path

import jax
import mixture
import numpy as np
from display import panels
from oracle import Oracle

import pdjax


def rho(y: np.ndarray, x: np.ndarray, key: jax.Array, estimator: str, centre: float) -> np.ndarray:
    """An estimate of ρ at each of `x`, as the paper's SCALE would make it."""
    kernel = pdjax.scale_kernel(
        mixture.model(y),
        centre,
        estimator=estimator,
        uniform_rows=True,
        centre=centre,
        rate=1.0,
        **mixture.PLAIN_SCALE,
    )
    return -np.asarray(kernel.killing_rate(key, x))


def run(*, folder: Path, key: jax.Array, rows: int, data_set: int) -> str:
    y = mixture.simulate(rows, data_set)
    exact = Oracle(y)
    values = rho(y, exact.x, key, "full", exact.mode)
    figure, axes = panels(1, 3, sharex=True)
    curves = {"π": exact.density, "log π": np.log(exact.density), "ρ": values}
    for axis, (name, curve) in zip(axes[0], curves.items(), strict=True):
        axis.plot(exact.x, curve)
        axis.set(title=name, xlabel="x")
    figure.savefig(folder / "posterior.png")
    return (
        f"Mode {exact.mode:.3f}, mean {exact.mean:.3f}, sd {exact.sd:.3f}. The least ρ is "
        f"{values.min():.3g}. E ρ = {exact.expect(values):.1e} by quadrature, and should be 0."
    )
