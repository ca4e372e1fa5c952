"""Work out the moments of the ordinary models, with no help from pdjax, in float64.

One parameter is integrated on a grid. The change point is drawn directly. The rest take long runs
of NumPyro's NUTS with short steps. Name models to redo only those.
"""

import json
import sys
from typing import Any

import jax
import numpy as np
from arviz_stats.base import array_stats
from numpyro import infer
from scipy import special

from benchmarks import ordinary

_GRIDS = {
    "truncated": ("mu", -1, 2),
    "leverage": ("slope", -0.03, 0.005),
    "small-beta": ("p", -300, 0),
    "staircase": ("t", -8, 10),
    "uniform-limit": ("theta", np.log(ordinary.UNIFORM_DATA.max() - 1), 4),
}
_POINTS, _DRAWS = 40_001, 25_000


def _on_grid(model: ordinary.Model, site: str, low: float, high: float) -> dict[str, Any]:
    def potential(free: jax.Array) -> jax.Array:
        return infer.util.potential_energy(model, (), {}, {site: free})

    grid = low + (high - low) * (np.arange(_POINTS) + 0.5) / _POINTS
    weights = special.softmax(-np.asarray(jax.lax.map(potential, grid, batch_size=100)))
    mean = weights @ grid
    return {"mean": [mean], "sd": [np.sqrt(weights @ (grid - mean) ** 2)], "ess": [1e12]}


def _change_point() -> dict[str, np.ndarray]:
    """Given the rows before the change, each level is normal, and can be integrated out."""
    (t, y), rng, shape = ordinary.change_point_data(), np.random.default_rng(0), (4, 10 * _DRAWS)
    before, count = np.cumsum(y)[:-1], np.arange(1, len(y))
    sums, precisions = np.c_[before, y.sum() - before], 1.0 + np.c_[count, len(y) - count]
    chances = special.softmax(np.sum(sums**2 / precisions - np.log(precisions), axis=1) / 2)
    gap = rng.choice(len(chances), shape, p=chances)
    levels = rng.normal(sums[gap] / precisions[gap], precisions[gap] ** -0.5)
    return {"c": rng.uniform(t[gap], t[gap + 1]), "levels": levels}


def _nuts(model: ordinary.Model) -> dict[str, Any]:
    run = infer.MCMC(
        infer.NUTS(model, target_accept_prob=0.97, init_strategy=infer.init_to_median),
        num_warmup=1000,
        num_samples=_DRAWS,
        num_chains=4,
        chain_method="sequential",
        progress_bar=False,
    )
    run.run(jax.random.key(0))
    print("Divergences:", run.get_extra_fields()["diverging"].sum())
    return run.get_samples(group_by_chain=True)


def moments(name: str) -> dict[str, Any]:
    model = ordinary.MODELS[name]()
    if name in _GRIDS:
        return _on_grid(model, *_GRIDS[name])
    draws = ordinary.unconstrained(
        model, _change_point() if name == "change-point" else _nuts(model)
    )
    each = np.moveaxis(draws, -1, 0)
    size = np.minimum(*(array_stats.ess(each, method=method) for method in ("mean", "sd")))
    return {"mean": draws.mean((0, 1)), "sd": draws.std((0, 1)), "ess": size.round()}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    path = ordinary.REFERENCE
    found = json.loads(path.read_text()) if path.exists() else {}
    for name in sys.argv[1:] or ordinary.MODELS:
        found[name] = {key: [float(f"{x:.6g}") for x in xs] for key, xs in moments(name).items()}
        lines = (f" {json.dumps(key)}: {json.dumps(value)}" for key, value in found.items())
        path.write_text("{\n" + ",\n".join(lines) + "\n}\n")
        print(f"{name}: least ESS {min(found[name]['ess']):,.0f}", flush=True)
