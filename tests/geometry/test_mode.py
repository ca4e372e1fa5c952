import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize, special

import pdjax
from pdjax.geometry.mode import laplace
from pdjax.targets.posterior import prepare


def logistic(theta, row):
    eta = row["x"] @ theta
    return row["y"] * eta - jax.nn.softplus(eta)


def flat(theta):
    return 0.0


SEPARATED = {"x": np.array([[-1.0], [1.0]]), "y": np.array([0, 1])}


@pytest.mark.parametrize("count, ones", [(1000, 750), (10**6, 750_000), (10**6, 3)])
def test_intercept_only(count, ones):
    data = {"x": np.ones((count, 1)), "y": np.arange(count) < ones}
    mode = pdjax.find_mode(pdjax.Model(flat, logistic, data), [0])
    assert mode.converged
    assert mode.position[0] == pytest.approx(np.log(ones / (count - ones)), abs=1e-4)
    assert mode.covariance[0, 0] == pytest.approx(1 / ones + 1 / (count - ones), rel=1e-3)


@pytest.mark.parametrize("optimizer", [None, optax.adam(0.1), optax.lbfgs(), optax.sgd(1e3)])
def test_separation_with_a_prior(optimizer):
    model = pdjax.Model(lambda theta: -theta @ theta / 2, logistic, SEPARATED)
    mode = pdjax.find_mode(model, jnp.zeros(1), optimizer=optimizer)
    right = optimize.brentq(lambda b: 2 * special.expit(-b) - b, 0, 2)
    assert mode.converged and mode.position[0] == pytest.approx(right, abs=1e-4)


@pytest.mark.parametrize("centre, width", [(0, 1e-11), (3e8, 1e8), (100, 0.01)])
def test_tolerance_scales_with_the_posterior(centre, width):
    parameters = np.float32([centre, width])
    mode = pdjax.find_mode(lambda x: -(((x - parameters[0]) / parameters[1]) ** 2) / 2, 1.0)
    assert mode.converged
    assert abs(mode.position - centre) < 0.01 * width
    assert np.sqrt(mode.covariance[0, 0]) / width == pytest.approx(1, rel=1e-3)


def test_collinear_and_badly_scaled_in_float32():
    rng = np.random.default_rng(0)
    year = 2000 + rng.normal(size=500)
    x = np.float32(np.column_stack([np.ones(500), year, 1e-4 * rng.normal(size=500)]))
    y = np.float32(0.01 * (year - 2000) + rng.normal(size=500))
    model = pdjax.Model(flat, lambda b, row: -((row[1] - row[0] @ b) ** 2) / 2, (x, y))
    mode = pdjax.find_mode(model, jnp.zeros(3))
    covariance = np.linalg.inv(np.float64(x).T @ np.float64(x))
    error = mode.position - covariance @ (np.float64(x).T @ y)
    assert mode.converged and np.all(np.abs(error) < 0.02 * np.sqrt(np.diag(covariance)))
    np.testing.assert_allclose(np.diag(mode.covariance), np.diag(covariance), rtol=0.01)


def test_constraints_add_their_jacobian_and_keep_the_structure():
    def log_density(p):
        return 2 * jnp.log(p["rate"]) - p["rate"] - jnp.sum((p["shift"] - 1) ** 2) / 8

    mode = pdjax.find_mode(
        log_density, {"rate": 1, "shift": [0, 0]}, constraints={"rate": pdjax.positive}
    )
    assert mode.position["rate"] == pytest.approx(3, rel=1e-4)
    np.testing.assert_allclose(mode.position["shift"], [1, 1], atol=1e-4)
    np.testing.assert_allclose(mode.covariance, np.diag([1 / 3, 4, 4]), atol=1e-3)


def test_a_saddle_is_not_a_mode():
    mode = pdjax.find_mode(lambda x: -((x**2 - 4) ** 2), 0.0)
    assert mode.converged and abs(mode.position) == pytest.approx(2, abs=1e-4)


@pytest.mark.parametrize(
    "log_density", [lambda x: -jnp.abs(x - 3), lambda x: -((x - 3) ** 4)], ids=["kink", "quartic"]
)
def test_a_mode_without_curvature_takes_its_width_from_probes(log_density):
    preconditioner = laplace(prepare(log_density, 0.0)).preconditioner
    assert preconditioner.centre[0] == pytest.approx(3, abs=0.1)
    assert 0.3 < preconditioner.deviations()[0] < 3


def test_a_funnel_is_not_started_in_its_neck():
    def funnel(x):
        return -(x[0] ** 2) / 18 - 4.5 * x[0] - jnp.sum(x[1:] ** 2) * jnp.exp(-x[0]) / 2

    assert abs(laplace(prepare(funnel, jnp.zeros(10))).preconditioner.centre[0]) < 3


@pytest.mark.parametrize(
    "target, init, direction",
    [
        (lambda x: 0.0 * x, 0.0, r"1·x"),
        (lambda x: -jax.nn.softplus(-x), 0.0, r"\+1·x"),
        (lambda x: x, 0.0, r"\+1·x"),
        (lambda x: -(x[0] ** 2), [1, 1], r"direction .1·x\[1\]\."),
        (lambda x: -((x[0] + 2 * x[1]) ** 2), [1, 1], r"1·x\[0\] .0\.5·x\[1\]"),
        (pdjax.Model(flat, logistic, SEPARATED), [0], r"\+1·x\[0\]"),
    ],
)
def test_improper_targets_are_refused_with_the_direction(target, init, direction):
    with pytest.raises(pdjax.SamplingError, match=f"improper.*{direction}"):
        pdjax.find_mode(target, init)
    with pytest.raises(pdjax.SamplingError, match=f"improper.*{direction}"):
        laplace(prepare(target, init))


@pytest.mark.parametrize(
    "log_density",
    [lambda x: 2 * jnp.log(x) - x, lambda x: jnp.where(x > 0, -(x**2) / 2, -jnp.inf)],
    ids=["gamma", "half-normal"],
)
def test_an_edge_of_the_support_points_to_constraints(log_density):
    with pytest.raises(pdjax.SamplingError, match="`constraints`"):
        laplace(prepare(log_density, 1.0))
    with pytest.raises(ValueError, match="`constraints`"):
        pdjax.find_mode(log_density, -1.0)


def test_a_hessian_beyond_memory_is_refused():
    with pytest.raises(ValueError, match="dense Hessian"):
        pdjax.find_mode(lambda x: -x @ x, jnp.zeros(300_000))
