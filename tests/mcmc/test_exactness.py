"""Every dynamics and estimator against quadrature, on a skewed and correlated posterior."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pdjax
from pdjax.mcmc import family, plan

RNG = np.random.default_rng(0)
X = np.column_stack([np.ones(30), RNG.normal(0.7, 1, 30)])
Y = (np.arange(30) < 3).astype(float)
GRID = np.linspace(-14, 4, 400), np.linspace(-7, 6, 400)
KEY = jax.random.key(0)


def log_prior(theta):
    # The second term is skewed, so a bound that left the prior out would show.
    return -jnp.sum(theta**2) / 18 - jax.nn.softplus(2 * theta[1])


def log_likelihood(theta, row):
    eta = row["x"] @ theta
    return row["y"] * eta - jax.nn.softplus(eta)


def truth(theta):
    eta = theta @ X.T
    prior = -np.sum(theta**2, axis=1) / 18 - np.logaddexp(0, 2 * theta[:, 1])
    return prior + np.sum(Y * eta - np.logaddexp(0, eta), axis=1)


MODEL = pdjax.Model(log_prior, log_likelihood, {"x": X, "y": Y})


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def run(**options):
    return pdjax.sample(MODEL, jnp.zeros(2), key=KEY, **{"draws": 2500} | options)


ESTIMATORS = ["full", "cv", "cv2", "uniform", "weighted", "hybrid"]
QUICK = [
    *itertools.product(["zigzag", "bps", "boomerang"], ["full", "cv", "cv2"]),
    ("reflection", "cv"),
    ("resample", "weighted"),
    ("forward", "hybrid"),
]
PAIRS = [
    pair if pair in QUICK else slow(*pair) for pair in itertools.product(family.NAMED, ESTIMATORS)
]


@pytest.mark.parametrize("method, estimator", PAIRS)
def test_agrees_with_quadrature(method, estimator, agrees):
    result = run(method=method, estimator=estimator, draws=10_000)
    found = result.diagnostics
    assert (found.method, found.estimator) == (method, estimator)
    assert found.certified and found.violations == 0 and 0 < found.events < found.proposals
    assert agrees(result.draws, truth, *GRID)


def test_the_laplace_approximation_fails_the_same_test(agrees):
    mode = pdjax.find_mode(MODEL, jnp.zeros(2))
    draws = np.random.default_rng(1).multivariate_normal(mode.position, mode.covariance, (4, 2500))
    assert not agrees(draws, truth, *GRID)


def test_a_wrong_rate_fails_the_same_test(agrees):
    wrong = pdjax.mcmc.bouncy_particle()._replace(signed_rate=lambda v, u: 0.85 * v @ u)
    assert not agrees(run(method=wrong, estimator="cv2").draws, truth, *GRID)


@pytest.mark.parametrize("method", ["boomerang", slow("zigzag"), slow("bps")])
def test_leaving_the_balls_stays_exact(method, agrees, monkeypatch):
    monkeypatch.setattr(plan, "ladder", lambda size: np.linspace(0.8, 1.2, 5))
    result = run(method=method, estimator="cv2")
    assert result.diagnostics.steps_outside > 10_000 and result.diagnostics.certified
    assert agrees(result.draws, truth, *GRID)


def log_speed(z):
    return 0.5 * jnp.tanh(z[0])


@pytest.mark.parametrize(
    "method",
    [
        pdjax.mcmc.zigzag(flip_rate=0.3, directions=[[1, 0], [0.6, 0.8], [-0.6, 0.8]]),
        pdjax.mcmc.reflection(refresh_period=1.3),
        pdjax.mcmc.boomerang(refresh_period=np.pi / 2),
        pdjax.mcmc.forward_event_chain(velocities="sphere", renewal=0.2),
        pdjax.mcmc.variable_speed(log_speed),
        slow(pdjax.mcmc.bouncy_particle(velocities="sphere")),
        slow(pdjax.mcmc.velocity_resampling(velocities="sphere")),
    ],
    ids=lambda method: method.name,
)
def test_variants_of_the_dynamics(method, agrees):
    result = run(method=method, estimator="cv2")
    assert result.diagnostics.certified and agrees(result.draws, truth, *GRID)


NORMS = np.linalg.norm(X, axis=1)


@pytest.mark.parametrize(
    "options",
    [
        {"estimator": pdjax.Subsample("cv", batch=3), "centre": [-1, 0.5], "whiten": False},
        {"estimator": pdjax.Subsample("hybrid", constants=(NORMS, NORMS**2 / 4))},
        slow({"estimator": pdjax.Subsample("weighted", constants=NORMS), "whiten": "diagonal"}),
        slow({"estimator": pdjax.Subsample("cv", constants=NORMS.max() ** 2 / 4)}),
        slow({"estimator": pdjax.Subsample("cv2", constants=0.1 * NORMS**3, batch=2)}),
    ],
    ids=lambda options: options["estimator"].kind,
)
def test_options_of_the_estimators(options, agrees):
    result = run(method="bps", **options)
    assert result.diagnostics.certified == (options["estimator"].constants is None)
    assert agrees(result.draws, truth, *GRID)


def test_constants_that_are_too_small_are_refused():
    estimator = pdjax.Subsample("hybrid", constants=(NORMS / 20, NORMS**2 / 80))
    with pytest.raises(pdjax.SamplingError, match="exceeded its bound"):
        run(method="bps", estimator=estimator)


def test_extend_continues_the_very_same_chains():
    options = {"method": "boomerang", "estimator": "cv2"}
    short, long = run(draws=400, **options), run(draws=1000, **options)
    longer = short.extend(600)
    assert short.draws.shape == (4, 400, 2)
    np.testing.assert_array_equal(longer.draws, long.draws)
    assert longer.diagnostics == long.diagnostics
