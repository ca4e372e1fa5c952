"""Six posteriors from posteriordb (Magnusson, Bürkner and Vehtari), written for pdjax.

Their data and reference moments are outside files, which the caller reads.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats

import pdjax


class Case(NamedTuple):
    """A target that starts from zero on the unconstrained scale.

    `report` maps draws to an array whose last axis is in the order of the reference.
    """

    target: Any
    init: Any
    constraints: Any
    report: Callable[[Any], np.ndarray]


def _columns(*names: str) -> Callable[[Any], np.ndarray]:
    return lambda draws: np.concatenate([np.atleast_3d(draws[name]) for name in names], axis=-1)


def _eight_schools(data: dict[str, Any]) -> Case:
    y, sigma = jnp.asarray(data["y"], float), jnp.asarray(data["sigma"], float)

    def log_density(p: Any) -> jax.Array:
        prior = stats.norm.logpdf(p["z"]).sum() + stats.norm.logpdf(p["mu"], 0, 5)
        prior += stats.cauchy.logpdf(p["tau"], 0, 5)
        return prior + stats.norm.logpdf(y, p["mu"] + p["tau"] * p["z"], sigma).sum()

    def report(draws: Any) -> np.ndarray:
        theta = draws["mu"][..., None] + draws["tau"][..., None] * draws["z"]
        return _columns("theta", "mu", "tau")(draws | {"theta": theta})

    init = {"z": np.zeros(len(y)), "mu": 0.0, "tau": 1.0}
    return Case(log_density, init, {"tau": pdjax.positive}, report)


def _garch(data: dict[str, Any]) -> Case:
    y = jnp.asarray(data["y"], float)

    def log_density(p: Any) -> jax.Array:
        # beta1 is a share of what alpha1 leaves, which adds the Jacobian 1 − alpha1.
        beta = p["share"] * (1 - p["alpha1"])

        def step(variance: jax.Array, value: jax.Array) -> tuple[jax.Array, jax.Array]:
            following = p["alpha0"] + p["alpha1"] * (value - p["mu"]) ** 2 + beta * variance
            return following, variance

        _, variances = jax.lax.scan(step, jnp.asarray(data["sigma1"] ** 2, y.dtype), y)
        return stats.norm.logpdf(y, p["mu"], jnp.sqrt(variances)).sum() + jnp.log1p(-p["alpha1"])

    def report(draws: Any) -> np.ndarray:
        beta = draws["share"] * (1 - draws["alpha1"])
        return _columns("mu", "alpha0", "alpha1", "beta1")(draws | {"beta1": beta})

    unit = pdjax.interval(0, 1)
    init = {"mu": 0.0, "alpha0": 1.0, "alpha1": 0.5, "share": 0.5}
    return Case(
        log_density, init, {"alpha0": pdjax.positive, "alpha1": unit, "share": unit}, report
    )


def _gaussian_process(data: dict[str, Any]) -> Case:
    x, y = jnp.asarray(data["x"], float), jnp.asarray(data["y"], float)

    def log_density(p: Any) -> jax.Array:
        kernel = p["alpha"] ** 2 * jnp.exp(-((x[:, None] - x) ** 2) / (2 * p["rho"] ** 2))
        covariance = kernel + p["sigma"] * jnp.eye(len(x))
        prior = stats.gamma.logpdf(p["rho"], 25, scale=1 / 4) + stats.norm.logpdf(p["alpha"], 0, 2)
        prior += stats.norm.logpdf(p["sigma"])
        return prior + stats.multivariate_normal.logpdf(y, jnp.zeros_like(y), covariance)

    init = {"rho": 1.0, "alpha": 1.0, "sigma": 1.0}
    return Case(log_density, init, pdjax.positive, _columns(*init))


def _regression(log_prior: Callable[[Any], jax.Array], x: np.ndarray, y: Any) -> Case:
    def log_likelihood(p: Any, row: Any) -> jax.Array:
        return stats.norm.logpdf(row["y"], row["x"] @ p["beta"], p["sigma"])

    model = pdjax.Model(log_prior, log_likelihood, {"x": x, "y": np.asarray(y, float)})
    init = {"beta": np.zeros(x.shape[1]), "sigma": 1.0}
    return Case(model, init, {"sigma": pdjax.positive}, _columns(*init))


def _kid_scores(data: dict[str, Any]) -> Case:
    x = np.column_stack([np.ones(data["N"]), data["mom_iq"]])
    return _regression(lambda p: stats.cauchy.logpdf(p["sigma"], 0, 2.5), x, data["kid_score"])


def _correlated(data: dict[str, Any]) -> Case:
    def log_prior(p: Any) -> jax.Array:
        return stats.norm.logpdf(p["beta"], 0, 10).sum() + stats.norm.logpdf(p["sigma"], 0, 10)

    return _regression(log_prior, np.asarray(data["X"]), data["y"])


def _mixture(data: dict[str, Any]) -> Case:
    def log_prior(p: Any) -> jax.Array:
        prior = stats.norm.logpdf(p["mu"], 0, 2).sum() + stats.norm.logpdf(p["sigma"], 0, 2).sum()
        return prior + stats.beta.logpdf(p["theta"], 5, 5)

    def log_likelihood(p: Any, y: jax.Array) -> jax.Array:
        first, second = stats.norm.logpdf(y, p["mu"], p["sigma"])
        return jnp.logaddexp(jnp.log(p["theta"]) + first, jnp.log1p(-p["theta"]) + second)

    init = {"mu": np.array([0.0, 1.0]), "sigma": np.ones(2), "theta": 0.5}
    constraints = {"mu": pdjax.ordered, "sigma": pdjax.positive, "theta": pdjax.interval(0, 1)}
    model = pdjax.Model(log_prior, log_likelihood, np.asarray(data["y"]))
    return Case(model, init, constraints, _columns(*init))


CASES: dict[str, Callable[[dict[str, Any]], Case]] = {
    "eight_schools-eight_schools_noncentered": _eight_schools,
    "garch-garch11": _garch,
    "gp_pois_regr-gp_regr": _gaussian_process,
    "kidiq-kidscore_momiq": _kid_scores,
    "low_dim_gauss_mix-low_dim_gauss_mix": _mixture,
    "sblrc-blr": _correlated,
}
