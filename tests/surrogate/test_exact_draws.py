"""Draws that are guided by a surrogate, against quadrature on small skewed multilevel models."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import pdjax
from benchmarks.calibration import faults

KEY = jax.random.key(0)
slow = pytest.mark.slow
RNG = np.random.default_rng(0)
# Two groups with 4 events and with none, and rows with no effect. Exposures differ.
G, X = np.repeat([0, 1, 2], [1800, 600, 5600]), RNG.uniform(-7.5, -6, 8000)
Y = 1.0 * (np.arange(8000) < 4)
AXES = np.linspace(-2.5, 2.5, 61), np.linspace(-6, 4, 121), np.linspace(-18, 4, 161)


def rare_counts(centred):
    """θ is the log of the sd, and two effects."""

    def log_prior(theta):
        scale = jnp.exp(theta[0]) if centred else 1.0
        return -2 * theta[0] ** 2 + jax.scipy.stats.norm.logpdf(theta[1:], 0, scale).sum()

    def log_likelihood(theta, row):
        effects = theta[1:] * (1.0 if centred else jnp.exp(theta[0]))
        eta = jnp.append(effects, 0.0)[row["g"]] + row["x"]
        return row["y"] * eta - jnp.exp(eta)

    return pdjax.Model(log_prior, log_likelihood, {"g": G, "x": X, "y": Y})


def prior(points):
    log_sd, u = points[:, 0], points[:, 1:]
    return -2 * log_sd**2 - 2 * log_sd - (u**2).sum(axis=1) / 2 / np.exp(2 * log_sd)


def counts_density(points):
    u = points[:, 1:]
    return prior(points) + u @ np.bincount(G, Y)[:2] - np.exp(u) @ np.bincount(G, np.exp(X))[:2]


def centred_draws(result, centred):
    draws = np.array(result.draws, float)
    draws[..., 1:] *= 1.0 if centred else np.exp(draws[..., :1])
    return draws


def expansion_of(result):
    return result._run.plan.sampler.gradient


@pytest.mark.parametrize(
    ("centred", "estimator", "precision"),
    [
        (True, "surrogate", "float32"),
        pytest.param(False, "surrogate", "float32", marks=slow),
        pytest.param(False, "surrogate", "float64", marks=slow),
        pytest.param(True, "auto", "float32", marks=slow),
        pytest.param(False, "auto", "float32", marks=slow),
    ],
    indirect=["precision"],
)
def test_rare_counts_in_two_groups(agrees, centred, estimator, precision):
    result = pdjax.sample(
        rare_counts(centred), np.zeros(3), key=KEY, chains=2, draws=10_000, estimator=estimator
    )
    assert expansion_of(result).thinned is not None or estimator == "auto"
    assert expansion_of(result).guide is not None
    assert agrees(centred_draws(result, centred), counts_density, *AXES)


@slow
def test_a_heavy_tail_in_a_column_that_most_rows_use_is_left_to_true_gradients(agrees):
    def log_likelihood(theta, row):
        return row["y"] * (eta := theta[0] + row["x"]) - jnp.exp(eta)

    model = pdjax.Model(lambda theta: -theta @ theta / 200, log_likelihood, {"x": X, "y": Y})
    result = pdjax.sample(model, np.zeros(1), key=KEY, draws=10_000, estimator="surrogate")
    assert expansion_of(result).guide is None

    def density(u):
        return (4 * u - np.exp(u) * np.exp(X).sum() - u**2 / 200)[:, 0]

    assert agrees(result.draws, density, np.linspace(-9, 3, 999))


@slow
@pytest.mark.filterwarnings("ignore::pdjax.SamplingWarning")
@pytest.mark.parametrize("fault", [faults.no_remainder, faults.no_jacobian])
def test_quadrature_sees_a_broken_correction(agrees, fault):
    with fault() as options:
        result = pdjax.sample(
            rare_counts(True), np.zeros(3), key=KEY, chains=2, draws=10_000, **options
        )
    assert not agrees(result.draws, counts_density, *AXES)


@slow
def test_many_chains_in_step(agrees):
    result = pdjax.sample(
        rare_counts(False), np.zeros(3), key=KEY, chains=64, draws=300, estimator="surrogate"
    )
    assert agrees(centred_draws(result, False), counts_density, *AXES)


def check_loss(residual, xp):
    return -xp.maximum(0.9 * residual, -0.1 * residual)


def incomplete_beta(residual, xp):
    # No rule encloses this function.
    functions = special if xp is np else jax.scipy.special
    return xp.log(functions.betainc(2.0, 3.0, functions.expit(residual)))


@slow
@pytest.mark.parametrize("row_density", [check_loss, incomplete_beta])
def test_rows_with_no_bound_are_corrected_by_a_pass(agrees, row_density):
    g, y = np.repeat([0, 1], [9, 3]), np.random.default_rng(1).gumbel(size=12)

    def log_prior(theta):
        return (
            -2 * theta[0] ** 2 + jax.scipy.stats.norm.logpdf(theta[1:], 0, jnp.exp(theta[0])).sum()
        )

    def density(points):
        return prior(points) + row_density(y - points[:, 1:][:, g], np).sum(axis=1)

    model = pdjax.Model(
        log_prior, lambda t, row: row_density(row["y"] - t[1:][row["g"]], jnp), {"g": g, "y": y}
    )
    result = pdjax.sample(
        model, np.zeros(3), key=KEY, chains=2, draws=10_000, estimator="surrogate"
    )
    assert expansion_of(result).thinned is None
    axes = np.linspace(-2.5, 3.5, 61), *[np.linspace(-25, 15, 241)] * 2
    assert agrees(result.draws, density, *axes)


@slow
def test_an_indicator_whose_rows_are_all_zero(agrees):
    rng = np.random.default_rng(0)
    x, rare = rng.normal(size=100_000), np.arange(100_000) < 10
    y = np.where(rare, 0, rng.poisson(np.exp(-2 + 0.3 * x)))

    def log_likelihood(theta, row):
        return row["y"] * (eta := row["x"] @ theta) - jnp.exp(eta)

    data = {"x": np.column_stack([np.ones_like(x), x, rare]), "y": 1.0 * y}
    model = pdjax.Model(lambda theta: -theta @ theta / 12.5, log_likelihood, data)
    draws = np.asarray(pdjax.sample(model, np.zeros(3), key=KEY, draws=1000).draws)
    # The other two are known to 1%, which hardly shows in the indicator.
    a, b, _ = draws.mean(axis=(0, 1))
    exposure = np.exp(a + b * x[:10]).sum()
    density = lambda c: (-(c**2) / 12.5 - exposure * np.exp(c))[:, 0]  # noqa: E731
    assert agrees(draws[..., 2], density, np.linspace(-16, 5, 2001))


@slow
def test_an_entry_that_no_row_reads_may_be_undefined(agrees):
    """The log of the empty group's rate is NaN for a sixth of its prior."""
    g, y = np.tile([1, 2], 1500), np.random.default_rng(0).poisson(1.0, 3000)

    def log_likelihood(rates, row):
        return row["y"] * (eta := jnp.log(rates)[row["g"]]) - jnp.exp(eta)

    model = pdjax.Model(
        lambda p: -jnp.sum((p - 1) ** 2) / 2, log_likelihood, {"g": g, "y": 1.0 * y}
    )
    result = pdjax.sample(model, np.ones(3), key=KEY, draws=1000)
    assert expansion_of(result).guide is not None
    assert agrees(
        result.draws[..., 0], lambda p: -((p[:, 0] - 1) ** 2) / 2, np.linspace(-6, 8, 999)
    )


@slow
def test_a_long_ridge_is_not_cut_by_rounding(agrees):
    """Effects and intercept move together for hundreds of their conditional sds."""
    rng, means = np.random.default_rng(0), np.array([-1.5, -0.4, 0.2, 0.9, 2.0])
    g = np.arange(300_000) % 5
    y = means[g] + rng.normal(size=len(g))

    def log_prior(p):
        effects = jax.scipy.stats.norm.logpdf(p["u"], 0, jnp.exp(p["s"])).sum()
        return effects + p["s"] - jnp.log1p(jnp.exp(2 * p["s"])) - p["a"] ** 2 / 2e4

    model = pdjax.Model(
        log_prior,
        lambda p, row: -((row["y"] - p["a"] - p["u"][row["g"]]) ** 2) / 2,
        {"g": g, "y": y},
    )
    init = {"a": 0.0, "s": 0.0, "u": np.zeros(5)}
    result, seen = pdjax.sample(model, init, key=KEY, draws=2000), np.bincount(g, y) / 60_000

    def density(points):
        a, s = points.T
        spread = np.sum((seen - a[:, None]) ** 2, axis=1) / 2 / np.exp(2 * s)
        return -4 * s - np.log1p(np.exp(2 * s)) - a**2 / 2e4 - spread

    draws = np.stack([result.draws["a"], result.draws["s"]], axis=-1)
    assert agrees(draws, density, np.linspace(-30, 30, 2401), np.linspace(-2, 4.5, 131))
