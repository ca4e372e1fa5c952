"""Heavy rows and narrow features, which `scale` must get right or refuse quickly."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import pdjax

KEY = jax.random.key(0)
slow = pytest.mark.slow
MILD = 60  # a slope that only a pilot run can judge


def step(slope):
    return lambda t: -(t**2) / 2 + jax.nn.sigmoid(slope * (t - 1))


def corner(width):
    return lambda t: -(t**2) / 2 - jnp.sqrt((t - 1) ** 2 + width**2)


def assert_mean(result, grid, log_density, f=lambda t: t):
    value, error = result.expectation(f)
    mass = special.softmax(log_density)
    mean = mass @ grid
    assert abs(value - mean) < 4 * error < np.sqrt(mass @ (grid - mean) ** 2) / 2


@pytest.mark.parametrize(
    "log_density, message",
    [
        (step(1e9), "jumps|narrow"),
        (step(300), "narrow.*times the usual cost.*`sample`"),
        pytest.param(corner(1e-3), "narrow.*times the usual cost", marks=slow),
    ],
)
def test_a_feature_too_narrow_for_the_events_is_refused(log_density, message):
    with pytest.raises(pdjax.SamplingError, match=f"near x = (1|0.9).*({message})"):
        pdjax.scale(log_density, 0.0, key=KEY)


@slow
@pytest.mark.parametrize("log_density", [step(10), corner(0.1)])
def test_a_wider_one_is_sampled(log_density):
    grid = np.linspace(-8, 8, 16001)
    assert_mean(pdjax.scale(log_density, 0.0, key=KEY), grid, np.float64(log_density(grid)))


def leverage(slope):
    rng = np.random.default_rng(0)
    x = np.append(rng.normal(size=5000), 1e4)
    y = np.append(rng.logistic(size=5000) < slope * x[:-1], False)
    return pdjax.Model(
        lambda t: -(t**2) / 12.5,
        lambda t, row: row["y"] * t * row["x"] - jax.nn.softplus(t * row["x"]),
        {"x": x, "y": 1.0 * y},
    )


@slow
@pytest.mark.parametrize("slope, weights", [(1, "auto"), (-0.17, "auto"), (0.5, "positive")])
def test_one_row_of_great_leverage_is_sampled(slope, weights):
    model = leverage(slope)
    grid = np.linspace(-0.02, 0.005, 2501) if slope > 0 else np.linspace(-0.4, 0.005, 2501)
    eta = np.outer(grid, model.data["x"])
    log_density = np.sum(model.data["y"] * eta - np.logaddexp(0, eta), axis=1) - grid**2 / 12.5
    result = pdjax.scale(model, 0.0, key=KEY, weights=weights)
    assert_mean(result, grid, log_density)
    assert result.diagnostics.events < 200 * 1024 * result.time


@slow
@pytest.mark.parametrize(
    "slope, weights",
    [(0, "auto"), (0.2, "auto"), (0.5, "auto"), (0, "positive"), (0.2, "positive")],
)
def test_one_row_of_greater_leverage_is_refused_with_the_cost(slope, weights):
    with pytest.raises(pdjax.SamplingError, match="narrow.*times the usual cost"):
        pdjax.scale(leverage(slope), 0.0, key=KEY, weights=weights)


@slow
def test_a_mild_feature_is_warned_of_where_no_pilot_tries_it():
    message = "may be wrong near x = (1|0.9).*narrow"
    with pytest.warns(pdjax.SamplingWarning, match=message):
        pdjax.scale_kernel(step(MILD), 0.0)
    with pytest.warns(pdjax.SamplingWarning) as said:  # so short a run has other faults too
        pdjax.scale(step(MILD), 0.0, key=KEY, rate=20.0, time=0.5, particles=64)
    assert any(re.search(message, str(warning.message)) for warning in said)
    pdjax.scale_kernel(step(MILD), 0.0, rate=400.0)


@slow
def test_heavy_rows_are_kept_exact():
    rng, rare = np.random.default_rng(0), np.arange(100_000) < 10
    x = rng.normal(size=len(rare))
    y = rng.poisson(np.exp(-2 + 0.3 * x)) * ~rare

    def log_likelihood(theta, row):
        eta = theta[0] + theta[1] * row["x"] + theta[2] * row["rare"]
        return row["y"] * eta - jnp.exp(eta)

    data = {"x": x, "y": y, "rare": 1.0 * rare}
    model = pdjax.Model(lambda theta: -jnp.sum(theta**2) / 12.5, log_likelihood, data)
    result = pdjax.scale(model, jnp.zeros(3), key=KEY)
    # The other two are known so well that they can be fixed at their means.
    level, slope, _ = result.summary()["mean"]
    grid, exposure = np.linspace(-15, 5, 2001), np.exp(level + slope * x[rare]).sum()
    assert_mean(result, grid, -(grid**2) / 12.5 - exposure * np.exp(grid), lambda theta: theta[2])
    assert result.diagnostics.rows_read < 1000 * result.diagnostics.events
