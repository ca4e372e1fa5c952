"""Differences that a cache, a rounding or a look near the centre could miss."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats
from scipy import special

import pdjax
from pdjax.bounds import mend
from pdjax.geometry import adaptation
from pdjax.geometry.preconditioner import Preconditioner
from pdjax.subsampling.gradient import Drawn

KEY = jax.random.key(0)
slow = pytest.mark.slow


def test_models_that_differ_only_in_the_column_they_read():
    data = {"a": np.array([-6.0, -4.0]), "b": np.array([4.0, 6.0])}
    for name, column in data.items():
        model = pdjax.Model(lambda m: 0.0, lambda m, row, n=name: -((row[n] - m) ** 2), data)
        assert pdjax.find_mode(model, 0.0).position == pytest.approx(column.mean(), abs=1e-3)


@slow
def test_control_variates_cancel_when_the_mode_sits_on_kinks():
    rng, count, size = np.random.default_rng(1), 5000, 10
    x = np.c_[np.ones(count), rng.integers(0, 4, (count, size - 1)) * 0.7]
    y = x @ np.round(rng.normal(size=size), 1) + np.round(rng.laplace(size=count) * 3) / 10
    model = pdjax.Model(
        lambda b: -b @ b / 200, lambda b, row: -jnp.abs(row["y"] - row["x"] @ b), {"x": x, "y": y}
    )
    options = {"draws": 1, "warmup": 0, "estimator": "cv"}
    plan = pdjax.sample(model, jnp.zeros(size), key=KEY, **options)._run.plan
    gradient, chance = plan.sampler.gradient, plan.table.chances()
    assert plan.estimator.kind == "cv"
    z = rng.normal(size=size).astype(np.float32)
    each = Drawn(plan.posterior.rows.take(np.arange(count)[:, None]), 1 / chance[:, None])
    estimates = jax.jit(lambda g, rows: jax.lax.map(lambda row: g.estimate(z, row), rows))
    b = gradient.preconditioner.to_free(z)
    exact = (b / 100 - np.sign(y - x @ b) @ x) @ gradient.preconditioner.matrix()
    assert np.linalg.norm(chance @ np.asarray(estimates(gradient, each), float) - exact) < 1e-3


@pytest.mark.parametrize("steepness", [1e4, pytest.param(1e6, marks=slow)])
def test_a_smooth_step_between_two_floats_is_adjusted_or_refused(steepness):
    def log_density(x):
        return -((x - 1900) ** 2) / 2 - jax.nn.sigmoid(steepness * (x - 1900.3))

    found = pdjax.sample(log_density, 1900.0, key=KEY, constraints=pdjax.positive).summary()
    drop, normal = 1 - np.exp(-1), jax.scipy.stats.norm
    mean = 1900 - drop * float(normal.pdf(0.3) / (1 - drop * normal.sf(0.3)))
    assert abs(found["mean"][0] - mean) < 4 * found["mcse"][0] < 0.15
    with pytest.raises(pdjax.SamplingError, match="faster than this precision"):
        pdjax.sample(log_density, 1900.0, key=KEY, constraints=pdjax.positive, bound="certified")


@slow
def test_a_recursion_whose_bounds_explode_is_adjusted():
    noise = np.random.default_rng(0).normal(size=202)
    y = noise[2:] + noise[1:-1] + noise[:-2] / 2

    def log_density(theta):
        def step(last, value):
            error = value - theta[0] * last[0] - theta[1] * last[1]
            return (error, last[0]), error

        return -(jnp.sum(jax.lax.scan(step, (0.0, 0.0), y)[1] ** 2) + theta @ theta) / 2

    result = pdjax.sample(log_density, jnp.array([0.5, 0.2]), key=KEY)
    grid = np.stack(np.meshgrid(*np.linspace([0.6, 0.1], [1.4, 0.9], 81).T), -1).reshape(-1, 2)
    mean = special.softmax(jax.vmap(log_density)(grid)) @ grid
    summary = result.summary()
    assert result.diagnostics.bound == "metropolis"
    assert np.all(np.abs(summary["mean"] - mean) < 4 * summary["mcse"])


def test_library_densities_keep_the_digits_of_a_complement():
    def log_density(eta):
        p = jax.nn.sigmoid(eta)
        return stats.bernoulli.logpmf(jnp.array([0, 1]), p).sum() + stats.beta.logpdf(p, 1, 3)

    value, slope = jax.value_and_grad(mend(log_density))(30.0)
    assert (value, slope) == pytest.approx((np.log(3) - 90, -3), rel=1e-5)


@slow
def test_a_probability_keeps_its_digits_near_one():
    def log_density(p):
        return stats.beta.logpdf(p, 0.5, 0.5) + 20 * jnp.log(p)

    summary = pdjax.sample(log_density, 0.5, key=KEY, constraints=pdjax.interval(0, 1)).summary()
    assert abs(summary["mean"] - 20.5 / 21) < 4 * summary["mcse"]


@slow
def test_scale_refuses_a_kink_that_only_its_particles_reach(monkeypatch):
    def log_density(x):
        far = jnp.log(0.3 / 5) - jnp.abs(x - 10) / 2.5
        return jnp.logaddexp(jnp.log(0.7) + stats.norm.logpdf(x), far)

    with pytest.raises(pdjax.SamplingError, match="kink"):
        pdjax.scale(log_density, 0.0, key=KEY)
    # Set-up found it by its shoulder. Blind to that, it leaves the kink to the particles.
    monkeypatch.setattr("pdjax.geometry.probes._NEGLIGIBLE", 0.0)
    with pytest.raises(pdjax.SamplingError, match="kink") as caught:
        pdjax.scale(log_density, 0.0, key=KEY, time=1000.0)
    assert not caught.value.partial.diagnostics.certified


@pytest.mark.slow
def test_the_bound_in_a_norm_that_stresses_a_rare_coefficient_covers_every_row():
    rng, count, size = np.random.default_rng(0), 30_000, 16
    x = np.c_[rng.normal(size=(count, size - 1)), np.arange(count) < 30]
    y = np.float32(rng.uniform(size=count) < special.expit(-1.5 * x[:, -1]))

    def log_likelihood(b, row):
        return row["y"] * (row["x"] @ b) - jax.nn.softplus(row["x"] @ b)

    model = pdjax.Model(lambda b: -b @ b / 12, log_likelihood, {"x": x, "y": y})
    result = pdjax.sample(model, jnp.zeros(size), key=KEY, estimator="cv2")
    plan = result._run.plan
    stress, noise, preconditioner = (
        plan.sampler.bound.norm_weights,
        plan.sampler.noise,
        plan.sampler.gradient.preconditioner,
    )
    assert stress.argmax() == size - 1 and result.diagnostics.certified
    # Each row's remainder in closed form, where it is worst: along the row's own direction.
    along, eta = x @ preconditioner.matrix(), x @ preconditioner.centre
    chance, shares = special.expit(eta), []
    for radius in (-3, -0.5, 0.5, 3):
        z = along / stress**2
        z *= radius / np.linalg.norm(z, axis=1, keepdims=True)
        step = np.sum(along * z, axis=1)
        rest = special.expit(eta + step) - chance - chance * (1 - chance) * step
        found = np.abs(rest) * np.linalg.norm(along / stress, axis=1)
        length = np.linalg.norm(stress * z, axis=1)
        allowed = np.polynomial.polynomial.polyval(length, noise.coefficients[0])
        shares.append(found / plan.table.chances() / allowed)
    assert 0.5 < np.max(shares) <= 1


def brownian(start):
    options = {"key": KEY, "particles": 2000, "events": 4.0, "max_events": 64}
    return pdjax.cis(lambda x: 0 * x, lambda x: jnp.eye(1), start, 1.0, **options)


@slow
def test_cis_checks_a_jump_that_moves_with_a_parameter_of_f():
    run = brownian(jnp.zeros(1))

    def price(strike, gap):
        return run.expectation(lambda x: jnp.where(x[0] > strike, x[0] - strike + gap, 0)).value

    assert np.isnan(jax.grad(price)(0.0, 1.0))
    assert jax.grad(price)(0.0, 0.0) == pytest.approx(-0.5, abs=4 * 0.5 / 2000**0.5)


@slow
def test_cis_warns_that_second_derivatives_are_unchecked():
    def value(start):
        return brownian(start[None]).expectation(lambda x: x[0] ** 2).value

    with pytest.warns(pdjax.SamplingWarning, match="Second derivatives"):
        assert jax.jacfwd(jax.grad(value))(jnp.array(0.0)) == pytest.approx(2, abs=1e-3)


def test_many_parameters_get_a_dense_preconditioner_only_for_a_real_correlation():
    size, rng = 400, np.random.default_rng(0)
    preconditioner = Preconditioner(np.zeros(size), np.ones(size))
    draws = np.log(rng.gamma(5, size=(80, size)))
    assert (
        adaptation.refit(preconditioner, draws, np.exp(draws) - 5, True).preconditioner.scale.ndim
        == 1
    )
    noise, axis = rng.standard_normal((400, size)), np.full(size, size**-0.5)
    along = np.outer(noise @ axis, axis)
    scale = adaptation.refit(
        preconditioner, noise + 9 * along, noise - 0.9 * along, True
    ).preconditioner.matrix()
    assert 5 < np.linalg.norm(axis @ scale) < 20
