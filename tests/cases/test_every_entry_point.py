"""Inputs that have broken other samplers, through each public call that they can reach."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest

import pdjax
from pdjax import SamplingError, SamplingWarning

KEY = jax.random.key(0)
slow = pytest.mark.slow


def sample(target, init, **options):
    return pdjax.sample(target, init, key=KEY, **options)


def scale(target, init, **options):
    return pdjax.scale(target, init, key=KEY, **options)


def normal(x):
    return -jnp.sum(x**2) / 2


def logistic(theta, row):
    return row["y"] * row["x"] * theta - jax.nn.softplus(row["x"] * theta)


@pytest.mark.parametrize("run", [sample, scale])
@pytest.mark.parametrize(
    "target, init, direction",
    [
        (lambda x: 0.0 * x, 0.0, r"1·x"),
        (lambda x: -jax.nn.softplus(-x), 0.0, r"\+1·x"),
        (lambda x: -(x[0] ** 2), [1, 1], r"direction .1·x\[1\]\."),
        (pdjax.Model(lambda x: 0.0, logistic, {"x": [-1.0, 1.0], "y": [0, 1]}), 0, r"\+1·x"),
    ],
    ids=["flat", "one-sided", "one-of-two", "separated"],
)
def test_improper_targets_are_refused_with_the_direction(run, target, init, direction):
    with pytest.raises(SamplingError, match=f"improper.*{direction}"):
        run(target, init)


@pytest.mark.parametrize("run", [functools.partial(sample, bound="certified"), scale])
@pytest.mark.parametrize("init, error", [(1.0, SamplingError), (-1.0, ValueError)])
@pytest.mark.parametrize(
    "log_density",
    [lambda x: 2 * jnp.log(x) - x, lambda x: jnp.where(x > 0, normal(x), -jnp.inf)],
    ids=["gamma", "half-normal"],
)
def test_an_edge_of_the_support_points_to_constraints(run, init, error, log_density):
    with pytest.raises(error, match="`constraints`"):
        run(log_density, init)


@pytest.mark.parametrize("run", [sample, scale, pdjax.find_mode])
def test_a_broadcast_and_a_mistyped_option_are_named(run):
    with pytest.raises(ValueError, match=r"shape \(2,\)"):
        run(pdjax.Model(normal, lambda x, y: y * x, np.ones(3)), [0, 0])
    with pytest.raises(TypeError, match="Did you mean 'constraints'"):
        run(normal, 0.0, constraint=pdjax.positive)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "zigzag"},
        {"estimator": "cv"},
        {"bound": 3},
    ],
)
def test_bounds_that_need_a_matrix_are_refused_before_it_is_made(options, monkeypatch):
    monkeypatch.setattr("pdjax.core.checks.memory_limit", lambda: 2**27)
    model = pdjax.Model(normal, lambda x, y: y * x[0], np.ones(3))
    with pytest.raises(ValueError, match="all 2,100 directions.*over the limit"):
        sample(model, jnp.ones(2100), draws=10, **options)


def test_the_mode_from_far_away_and_from_a_nan_gradient():
    assert pdjax.find_mode(normal, 1000).position == pytest.approx(0, abs=1e-3)
    mode = pdjax.find_mode(lambda x: -(jnp.linalg.norm(x) ** 2) / 2, jnp.zeros(3))
    np.testing.assert_allclose(mode.position, 0, atol=1e-3)
    np.testing.assert_allclose(mode.covariance, np.eye(3), atol=1e-2)


@slow
def test_scale_with_a_norm_from_the_origin():
    result = scale(lambda x: -(jnp.linalg.norm(x) ** 2) / 2, jnp.zeros(3), time=30)
    value, error = result.expectation(jnp.square)
    assert np.all(np.abs(value - 1) < 4 * error)


@slow
def test_an_error_carries_the_very_draws_that_came_before_it():
    options = {"method": "zigzag", "chains": 1, "warmup": 0, "chain_inits": np.zeros(1)}
    with pytest.raises(SamplingError, match="exceeded its bound") as caught:
        sample(normal, 0.0, bound=3.5, draws=10**5, **options)
    partial = caught.value.partial
    count = partial.draws.shape[1]
    assert count > 0 and partial.diagnostics.stopped == "error"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SamplingWarning)  # the run may be too short to have mixed
        whole = sample(normal, 0.0, bound=3.5, draws=count, **options)
    np.testing.assert_array_equal(partial.draws, whole.draws)


@slow
def test_chains_in_separate_modes_are_warned_of():
    def two_modes(x):
        return jnp.logaddexp(normal(x - 20), normal(x + 20))

    with pytest.warns(SamplingWarning, match="effective sample size"):
        result = sample(two_modes, 20.0, chain_inits=np.array([20.0, 20, -20, -20]), warmup=0)
    assert result.summary()["ess_bulk"][0] < 20


@slow
@pytest.mark.parametrize("warmup", [0, None])
def test_cauchy_tails_that_are_barely_visited_are_warned_of(warmup):
    with pytest.warns(SamplingWarning, match="effective sample size"):
        sample(lambda x: -jnp.log1p(x**2), 0.0, warmup=warmup)


@slow
@pytest.mark.parametrize("run", [sample, scale])
def test_loose_types_give_the_float_calls_result(run):
    def log_likelihood(p, row):
        return normal(row["count"] - p["level"] - row["flag"] * p["shift"].sum())

    def fit(data, init):
        model = pdjax.Model(lambda p: normal(p["shift"]), log_likelihood, data)
        return run(model, init, **({"time": 10} if run is scale else {})).summary()

    columns = {"count": [1, 0, 3], "flag": [True, False, True]}
    floats = {name: np.float32(values) for name, values in columns.items()}
    right = fit(floats, {"level": 0.0, "shift": jnp.zeros(2)})
    for convert in (dict, pd.DataFrame, pl.DataFrame):
        found = fit(convert(columns), {"level": 0, "shift": [0, 0]})
        assert found.names == ["level", "shift[0]", "shift[1]"]
        np.testing.assert_allclose(found["mean"], right["mean"], atol=1e-3)


@slow
@pytest.mark.parametrize(
    "centre, width, start", [(100, 0.01, 0), (0, 1e-11, 0), (0, 1e8, 0), (0, 1, 1000)]
)
def test_cis_at_any_centre_and_scale(centre, width, start):
    given = np.float32([[centre], [width]])
    result = pdjax.cis(
        lambda x: (given[0] - x) / 2, lambda x: given[1][None], [centre + start], 1, key=KEY
    )
    mean = np.float32(centre + start * np.exp(-0.5))
    value, error = result.expectation(lambda x: ((x[0] - mean) / width) ** np.arange(1, 3))
    assert np.all(np.abs(value - np.array([0, -np.expm1(-1)])) < 4 * error)


@slow
@pytest.mark.parametrize(
    "drift, message",
    [
        (lambda x: jnp.sqrt(2 - x) - x, r"near x\[0\] = [12]\..*NaN"),
        (lambda x: 1 / (x + 9) + jnp.log(x), "NaN.*whole line"),
        (lambda x: -jnp.sign(x), "drift jumps"),
    ],
)
def test_cis_refuses_with_the_position(drift, message):
    with pytest.raises(SamplingError, match=message):
        pdjax.cis(drift, lambda x: jnp.ones((1, 1)), [1.0], 1, key=KEY, particles=2000)
