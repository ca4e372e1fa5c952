"""Textbook models that are hard for a sampler with no Metropolis step, written in NumPyro.

Each function makes its own data, and returns a model that takes no arguments.
"""

import json
import pathlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import special

Model = Callable[[], None]

# Hits in 45 times at bat, of 18 players (Efron and Morris, 1975).
HITS = np.array([18, 17, 16, 15, 14, 14, 13, 12, 11, 11, 10, 10, 10, 10, 10, 9, 8, 7])


def truncated() -> Model:
    y = np.linspace(0.2, 0.8, 20)

    def model() -> None:
        mu = numpyro.sample("mu", dist.Normal(0.5, 1))
        numpyro.sample("y", dist.TruncatedNormal(mu, 0.25, low=0, high=1), obs=y)

    return model


def leverage_data() -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    x = rng.normal(size=5000)
    return np.append(x, 1e4), np.append(rng.uniform(size=5000) < special.expit(x), 0.0)


def leverage() -> Model:
    x, y = leverage_data()

    def model() -> None:
        slope = numpyro.sample("slope", dist.Normal(0, 2.5))
        with numpyro.plate("rows", len(x)):
            numpyro.sample("y", dist.Bernoulli(logits=slope * x), obs=y)

    return model


def small_beta() -> Model:
    def model() -> None:
        numpyro.sample("p", dist.Beta(0.1, 5001))

    return model


def gaussian_process() -> Model:
    x = np.linspace(-1, 1, 25)
    y = np.sin(3 * x) + 0.15 * np.random.default_rng(0).normal(size=25)

    def model() -> None:
        variance, length, noise = (
            numpyro.sample(name, dist.LogNormal(0, 10)) for name in ("variance", "length", "noise")
        )
        kernel = variance * jnp.exp(-(((x[:, None] - x) / length) ** 2) / 2)
        covariance = kernel + (noise + 1e-6) * jnp.eye(len(x))
        numpyro.sample("y", dist.MultivariateNormal(jnp.zeros(len(x)), covariance), obs=y)

    return model


def beta_binomial() -> Model:
    def model() -> None:
        m = numpyro.sample("m", dist.Uniform(0, 1))
        kappa = numpyro.sample("kappa", dist.Pareto(1, 1.5))
        with numpyro.plate("players", len(HITS)):
            p = numpyro.sample("p", dist.Beta(m * kappa, (1 - m) * kappa))
            numpyro.sample("hits", dist.Binomial(45, probs=p), obs=HITS)

    return model


def volatility_data() -> np.ndarray:
    rng = np.random.default_rng(0)
    return np.exp(np.cumsum(0.15 * rng.normal(size=100))) * rng.standard_t(8, size=100)


def volatility() -> Model:
    returns = volatility_data()

    def model() -> None:
        sd = numpyro.sample("sd", dist.Exponential(10))
        walk = numpyro.sample("walk", dist.GaussianRandomWalk(sd, len(returns)))
        nu = numpyro.sample("nu", dist.Gamma(2, 0.1))
        numpyro.sample("returns", dist.StudentT(nu, 0, jnp.exp(walk)), obs=returns)

    return model


def hidden_markov() -> Model:
    rng = np.random.default_rng(0)
    y = 3.0 * (np.cumsum(rng.uniform(size=100) < 0.15) % 2) - 1 + rng.normal(size=100)

    def model() -> None:
        moves = numpyro.sample("moves", dist.Dirichlet(jnp.ones((2, 2))).to_event(1))
        means = numpyro.sample("means", dist.Normal(jnp.array([-1.0, 2.0]), 1).to_event(1))
        sd = numpyro.sample("sd", dist.HalfNormal(2))

        def step(forward: jax.Array, value: jax.Array) -> tuple[jax.Array, None]:
            reached = jax.nn.logsumexp(forward[:, None] + jnp.log(moves), axis=0)
            return reached + dist.Normal(means, sd).log_prob(value), None

        last, _ = jax.lax.scan(step, jnp.log(jnp.full(2, 0.5)), y)
        numpyro.factor("y", jax.nn.logsumexp(last))

    return model


def horseshoe_data() -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    x = rng.normal(size=(100, 10))
    return x, x[:, :3] @ np.array([2.0, -1.0, 0.5]) + rng.normal(size=100)


def horseshoe() -> Model:
    x, y = horseshoe_data()

    def model() -> None:
        overall = numpyro.sample("overall", dist.HalfCauchy(1))
        local = numpyro.sample("local", dist.HalfCauchy(jnp.ones(10)).to_event(1))
        z = numpyro.sample("z", dist.Normal(jnp.zeros(10), 1).to_event(1))
        sd = numpyro.sample("sd", dist.HalfNormal(2))
        numpyro.sample("y", dist.Normal(x @ (overall * local * z), sd), obs=y)

    return model


def correlations() -> Model:
    covariance = [[1, 0.5, 0.2], [0.5, 2, -0.4], [0.2, -0.4, 0.5]]
    y = np.random.default_rng(0).multivariate_normal(np.zeros(3), covariance, 50)

    def model() -> None:
        factor = numpyro.sample("factor", dist.LKJCholesky(3))
        sd = numpyro.sample("sd", dist.HalfNormal(2 * jnp.ones(3)).to_event(1))
        with numpyro.plate("rows", len(y)):
            law = dist.MultivariateNormal(jnp.zeros(3), scale_tril=sd[:, None] * factor)
            numpyro.sample("y", law, obs=y)

    return model


def change_point_data() -> tuple[np.ndarray, np.ndarray]:
    t = np.linspace(0, 1, 5000)
    return t, np.where(t < 0.3, 0.0, 0.5) + np.random.default_rng(0).normal(size=len(t))


def change_point() -> Model:
    t, y = change_point_data()

    def model() -> None:
        c = numpyro.sample("c", dist.Uniform(0, 1))
        levels = numpyro.sample("levels", dist.Normal(jnp.zeros(2), 1).to_event(1))
        with numpyro.plate("rows", len(t)):
            numpyro.sample("y", dist.Normal(jnp.where(t < c, levels[0], levels[1]), 1), obs=y)

    return model


def staircase() -> Model:
    def model() -> None:
        t = numpyro.sample("t", dist.Normal())
        numpyro.factor("steps", jnp.floor(1e4 * t) / 1e4)

    return model


UNIFORM_DATA = np.array([0.4, 1.7, 0.9, 1.3, 0.2, 1.1, 1.6, 0.7])


def uniform_limit() -> Model:
    def model() -> None:
        theta = numpyro.sample("theta", dist.Pareto(1, 2))
        inside = theta >= UNIFORM_DATA.max()
        numpyro.factor("y", jnp.where(inside, -len(UNIFORM_DATA) * jnp.log(theta), -jnp.inf))

    return model


MODELS: dict[str, Callable[[], Model]] = {
    make.__name__.replace("_", "-"): make
    for make in [
        *(truncated, leverage, small_beta, gaussian_process, beta_binomial, volatility),
        *(hidden_markov, horseshoe, correlations, change_point, staircase, uniform_limit),
    ]
}


REFERENCE = pathlib.Path(__file__).parent / "reference" / "ordinary.json"


def unconstrained(model: Model, draws: dict[str, Any]) -> np.ndarray:
    """Draws (chain, draw, …) of each site as one array, on scales where their moments exist."""
    sites = numpyro.handlers.trace(numpyro.handlers.seed(model, 0)).get_trace()
    columns = [
        dist.biject_to(site["fn"].support).inv(jnp.asarray(draws[name]))
        for name, site in sorted(sites.items())
        if not site.get("is_observed", True)
    ]
    return np.concatenate([np.reshape(c, (*c.shape[:2], -1)) for c in columns], axis=-1)


def reference(name: str) -> dict[str, np.ndarray]:
    """The `mean` and `sd` of `unconstrained` draws, and the `ess` that they rest on."""
    found = json.loads(REFERENCE.read_text())[name]
    return {key: np.array(found[key], float) for key in ("mean", "sd", "ess")}
