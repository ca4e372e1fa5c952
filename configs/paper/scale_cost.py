"""What control variates do for SCALE: the variance of ρ̂, and the cost of a time 1/n."""

from pathlib import Path

import jax
import jax.numpy as jnp
import mixture
import numpy as np
from display import doubts, panels, table
from oracle import Oracle
from posterior import rho

import pdjax

# The distance from x̂ to the mode, in standard deviations.
METHODS = {"full data": None, "x̂ at the mode": 0, "x̂ one sd away": 1, "x̂ three sd away": 3}


def cost(
    y: np.ndarray, exact: Oracle, offset: float | None, key: jax.Array, replicates: int
) -> tuple[float, float]:
    """The rows that a particle reads in a time 1/n from a start at π, and the variance of W."""
    # As arrays these are data to the compiled loop, which all the data sets then share.
    rows, centre = jnp.array([len(y)], float), jnp.array([exact.mode + (offset or 0) * exact.sd])
    options = {"estimator": "full", "rate": len(y) / 2}
    if offset is not None:
        options = {
            "estimator": "cv",
            "uniform_rows": True,
            "centre": centre[0],
            "rate": lambda x: 2 * rows + 4 * rows**2 * (x - centre) ** 2,
        }
    kernel = pdjax.scale_kernel(
        mixture.model(y), exact.mode, threshold=0, **mixture.PLAIN_SCALE, **options
    )
    random = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    state, info = kernel.step(key, kernel.init(exact.draw(random, replicates)), 1 / len(y))
    if state.population.status != 0:
        raise pdjax.SamplingError(f"A step failed with status {state.population.status}.")
    read = pdjax.smc.total(info.counts["rows_read"])
    return read / replicates, float(np.var(kernel.weights(state), ddof=1))


def run(
    *,
    folder: Path,
    key: jax.Array,
    sizes: list[int],
    data_sets: int,
    replicates: int,
    most_rows_in_full: int,
    variance_rows: int,
    variance_draws: int,
) -> str:
    figure, ((noise, reads, spread),) = panels(1, 3)
    figure.set_figheight(3.6)
    y = mixture.simulate(variance_rows, 0)
    mode, away = Oracle(y).mode, np.linspace(-4, 4, 33)
    points, variances = np.repeat(mode + away, variance_draws), []
    for estimator, label in [("uniform", "plain"), ("cv", "control variates")]:
        variances.append(rho(y, points, key, estimator, mode).reshape(len(away), -1).var(axis=1))
        noise.plot(away, variances[-1], label=label, color="k" if estimator == "uniform" else "C1")
    noise.set(title=f"Variance of ρ̂, n = {variance_rows:,}", xlabel="x - x̂")
    noise.legend()
    far = np.isclose(np.abs(away), 3)
    ratio = np.mean(variances[1][far] / variances[0][far])

    found = np.full((len(METHODS), len(sizes), data_sets, 2), np.nan)
    with doubts() as caught:
        for column, data_set in np.ndindex(len(sizes), data_sets):
            y = mixture.simulate(sizes[column], data_set)
            exact, own = Oracle(y), jax.random.fold_in(key, data_set)
            for row, offset in enumerate(METHODS.values()):
                if offset is not None or len(y) <= most_rows_in_full:
                    found[row, column, data_set] = cost(y, exact, offset, own, replicates)
    medians = np.median(found, axis=2)
    for name, values in zip(METHODS, medians, strict=True):
        reads.loglog(sizes, values[:, 0], "o-", label=name)
        spread.loglog(sizes, values[:, 1], "o-")
    reads.set(title="Rows read in a time 1/n", xlabel="n")
    spread.set(title="Var W after a time 1/n", xlabel="n")
    reads.legend(fontsize="small")
    figure.savefig(folder / "scale-cost.png")

    lines = [
        [name, size, *map(float, pair)]
        for name, values in zip(METHODS, medians, strict=True)
        for size, pair in zip(sizes, values, strict=True)
        if not np.isnan(pair[0])
    ]
    return (
        f"Three units from x̂, control variates multiply the variance of ρ̂ by {ratio:.1f}.\n"
        f"Medians over {data_sets} data sets, with {len(caught)} warnings:\n\n"
        + table(["method", "n", "rows read", "Var W"], lines)
    )
