"""Work out the moments of the ordinary models, with no help from pdjax, in float64.

One parameter is integrated on a grid. The change point and the beta-binomial are drawn directly.
The rest take long runs of NumPyro's NUTS with short steps. Name models to redo only those.
"""

import json
import sys
from typing import Any

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from arviz_stats.base import array_stats
from jax.scipy.linalg import solve_triangular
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
_POINTS, _DRAWS = 40_001, 10_000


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


def _beta_binomial() -> dict[str, np.ndarray]:
    """The players are integrated out, which leaves a grid of logit m and log(κ − 1)."""
    rng, hits = np.random.default_rng(0), ordinary.HITS
    u, w = (a.ravel() for a in np.meshgrid(np.linspace(-2.5, 0.5, 400), np.linspace(-2, 16, 1500)))
    m, kappa = special.expit(u), 1 + np.exp(w)
    a, b = (m * kappa)[:, None], ((1 - m) * kappa)[:, None]
    fit = np.sum(special.betaln(a + hits, b + 45 - hits) - special.betaln(a, b), axis=1)
    chances = special.softmax(fit + np.log(m * (1 - m)) + w - 2.5 * np.log(kappa))
    at = rng.choice(len(chances), (4, 10 * _DRAWS), p=chances)
    return {"m": m[at], "kappa": kappa[at], "p": rng.beta(a[at] + hits, b[at] + 45 - hits)}


def _volatility() -> dict[str, Any]:
    """The walk's steps are the parameters, which takes the funnel away."""
    returns = ordinary.volatility_data()

    def model() -> None:
        sd = numpyro.sample("sd", dist.Exponential(10))
        steps = numpyro.sample("steps", dist.Normal(np.zeros(len(returns))))
        walk = numpyro.deterministic("walk", sd * steps.cumsum())
        nu = numpyro.sample("nu", dist.Gamma(2, 0.1))
        numpyro.sample("returns", dist.StudentT(nu, 0, jax.numpy.exp(walk)), obs=returns)

    return _nuts(model)


def _horseshoe() -> dict[str, Any]:
    """Given the scales, the coefficients are normal, and can be integrated out."""
    x, y = ordinary.horseshoe_data()

    def model() -> None:
        overall = numpyro.sample("overall", dist.HalfCauchy(1))
        scales = overall * numpyro.sample("local", dist.HalfCauchy(np.ones(10)))
        sd = numpyro.sample("sd", dist.HalfNormal(2))
        root = jax.numpy.linalg.cholesky(np.eye(10) + x.T @ x * scales * scales[:, None] / sd**2)
        pull = solve_triangular(root, scales * (y @ x) / sd**2, lower=True)
        size = len(y) * jax.numpy.log(sd) + jax.numpy.log(root.diagonal()).sum()
        numpyro.factor("y", (pull @ pull - y @ y / sd**2) / 2 - size)
        noise = numpyro.sample("noise", dist.Normal(np.zeros(10)))
        numpyro.deterministic("z", solve_triangular(root.T, pull + noise))

    return _nuts(model)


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
    own = {
        "change-point": _change_point,
        "beta-binomial": _beta_binomial,
        "volatility": _volatility,
        "horseshoe": _horseshoe,
    }
    draws = ordinary.unconstrained(model, own[name]() if name in own else _nuts(model))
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
