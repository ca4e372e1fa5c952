"""What `scale` must refuse, or warn of."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pdjax
from pdjax import SamplingError, SamplingWarning

KEY = jax.random.key(0)
slow = pytest.mark.slow


def log_gamma(x):
    return jnp.sum(x - jnp.exp(x))


@pytest.mark.parametrize(
    ("log_density", "message"),
    [
        (lambda x: -(x**2) / 2 - jnp.abs(x), "kink.*`sample`"),
        (lambda x: -(x**2) / 2 - jnp.where(x < 0, jnp.log(2), 0), "jumps"),
        (lambda x: jnp.where(x > 0, -(x**2) / 2, -jnp.inf), "`constraints`"),
        *(
            pytest.param(*case, marks=slow)
            for case in [
                (lambda x: -(x**2) / 2 - 0.05 * jnp.maximum(x - 2.7, 0), "x = 2.7.*kink"),
                (
                    lambda x: -(x**2) / 2 - jnp.sort(jnp.stack([x, 1 - x]))[1],
                    "x = 0.(5|4999).*kink",
                ),
                (lambda x: 2 * jnp.log(x) - x, "`constraints`"),
                (lambda x: -(x**2) / 2 + 0 * jnp.sqrt(2 - x), "x = 2"),
                (lambda x: -jax.nn.softplus(-x), "improper"),
            ]
        ),
    ],
)
def test_a_density_that_derivatives_misread_is_refused(log_density, message):
    with pytest.raises(SamplingError, match=message):
        pdjax.scale(log_density, 0.3, key=KEY)


@slow
def test_small_kinks_in_many_rows_are_refused():
    data = np.random.default_rng(0).normal(size=20_000)
    model = pdjax.Model(lambda x: -(x**2) / 2, lambda x, y: -jnp.abs(y - x), data)
    with pytest.raises(SamplingError, match="kink"):
        pdjax.scale(model, 0.3, key=KEY)


@slow
def test_a_smooth_switch_runs_with_a_warning_and_no_certificate():
    def huber(x):
        return -jnp.where(jnp.abs(x) < 1, x**2 / 2, jnp.abs(x) - 0.5)

    with pytest.warns(SamplingWarning, match="may switch"):
        result = pdjax.scale(huber, 0.3, key=KEY)
    grid = np.linspace(-30, 30, 60_001)
    value, error = result.expectation(jnp.abs)
    assert abs(value - np.average(np.abs(grid), weights=np.exp(huber(grid)))) < 4 * error
    assert not result.diagnostics.certified
    with pytest.warns(SamplingWarning), pytest.raises(ValueError, match="certified bounds"):
        pdjax.scale(huber, 0.3, key=KEY, weights="positive")


def test_a_falling_sign_ratio_is_warned_of_and_then_refused():
    with (
        pytest.warns(SamplingWarning, match="opposite sign cancel"),
        pytest.raises(SamplingError, match="only noise") as caught,
    ):
        pdjax.scale(lambda x: -(x**2) / 2, 0.0, key=KEY, proposal="brownian", rate=1.0)
    ratio = caught.value.partial.history.sign_ratio
    fallen = float(str(caught.value).split(" is ")[1].split()[0])
    assert max(fallen, 0) < ratio.min() and ratio[0] < 1


@slow
def test_an_overflow_of_the_second_derivative_points_to_float64():
    # It has mass where 1/x² overflows, and the tanh keeps log x from being respelt. Starting near
    # there saves a long wait.
    options = {"constraints": pdjax.positive, "initial_particles": np.full(64, 2e-19)}
    with pytest.raises(SamplingError, match="e-20.*use float64"):
        pdjax.scale(lambda x: -0.3 * jnp.log(jnp.tanh(x)) - x, 1.0, key=KEY, **options)


@slow
def test_a_rate_that_is_not_positive_is_refused():
    with pytest.raises(SamplingError, match="`rate` must return"):
        pdjax.scale(log_gamma, 0.0, key=KEY, rate=lambda x: 30 * (x > -2))


@slow
def test_a_violated_envelope_is_an_error(skewed):
    options = {"weights": "positive", "estimator": "cv", "time": 10}
    result = pdjax.scale(skewed.model, jnp.zeros(2), key=KEY, particles=256, **options)
    setup = result.kernel.setup
    limits = setup.rates.row_limits._replace(limits=setup.rates.row_limits.limits / 50)
    broken = setup._replace(rates=setup.rates._replace(row_limits=limits))
    kernel = dataclasses.replace(result.kernel, setup=broken)
    result = dataclasses.replace(result._run, kernel=kernel).result("finished")
    with pytest.raises(SamplingError, match="exceeded its bound") as caught:
        result.extend(10)
    assert caught.value.partial.diagnostics.violations == 1


@slow
def test_a_collapsed_population_is_warned_of():
    with pytest.warns(SamplingWarning, match="collapsed"):
        pdjax.scale(log_gamma, jnp.zeros(20), key=KEY, particles=64, time=20, operator="killed")


@slow
def test_a_power_tail_that_spoils_the_variance_is_warned_of():
    def student(degrees):
        value = jnp.asarray(degrees)
        return lambda x: -(value + 1) / 2 * jnp.log1p(x**2 / value)

    with pytest.warns(SamplingWarning, match=r"very heavy, like x\^\(-(2.9|3.0)\)"):
        pdjax.scale(student(3.0), 0.1, key=KEY, time=50)
    value, error = pdjax.scale(student(6.0), 0.1, key=KEY, time=50).expectation(jnp.square)
    assert abs(value - 1.5) < 4 * error


@slow
def test_cauchy_tails_are_warned_of():
    with (
        pytest.warns(SamplingWarning, match="very heavy"),
        pytest.warns(SamplingWarning, match="may be wrong near.*narrow"),
    ):
        pdjax.scale(lambda x: -jnp.log1p(x**2), 0.0, key=KEY, time=30)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"particle": 5}, TypeError, "Did you mean 'particles'"),
        ({"proposal": "browian"}, ValueError, "Did you mean 'brownian'"),
        ({"proposal": "student", "degrees_of_freedom": 5}, ValueError, r"E\|W\| is infinite"),
        ({"proposal": "student", "degrees_of_freedom": (5, 0)}, ValueError, "fixed ν"),
        ({"proposal": "student", "operator": "langevin"}, ValueError, "works only with"),
        ({"weights": "positive", "operator": "langevin"}, ValueError, "killed operator"),
        ({"estimator": "cv"}, ValueError, "needs a pdjax.Model"),
        ({"time": float("nan")}, ValueError, "`time`"),
        ({"time": 10, "burn_in": 10}, ValueError, "`burn_in`"),
        ({"threshold": 100}, ValueError, "share of the particles"),
        ({"rate": 0}, ValueError, "`rate`"),
        ({"particles": 10**11}, ValueError, "over the limit"),
        ({"time": 1e15}, ValueError, "over the limit"),
        ({"initial_particles": np.zeros((5, 2))}, ValueError, "shaped like `init`"),
        ({"initial_particles": [0, np.nan]}, ValueError, r"initial_particles\[1\]"),
        ({"initial_particles": np.zeros(9), "particles": 8}, ValueError, "Leave `particles` out"),
        ({"centre": [0, 0]}, ValueError, "`centre`"),
    ],
)
def test_bad_options_are_refused(options, error, message):
    with pytest.raises(error, match=message):
        pdjax.scale(log_gamma, 0.0, key=KEY, **options)


def test_too_many_parameters_are_refused():
    with pytest.raises(ValueError, match="at most 2,000"):
        pdjax.scale(log_gamma, jnp.zeros(2001), key=KEY, time=1, particles=8)
