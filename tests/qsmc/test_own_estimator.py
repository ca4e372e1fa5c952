"""SCALE with the estimators that a user writes for `sample`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pdjax
from pdjax.mcmc import Estimator
from pdjax.subsampling import build

KEY = jax.random.key(0)


class Tangent(Estimator):
    """A control variate whose terms autodiff takes for constant, and whose surrogate is curved."""

    total: jax.Array
    pull: float
    rows: int = 30

    def term(self, gradient, x, centre, row):
        change = gradient(x, row) - gradient(centre, row) - self.pull * (x - centre) / self.rows
        return jax.lax.stop_gradient(change)

    def surrogate(self, x, centre):
        return self.total @ x + self.pull * jnp.sum((x - centre) ** 2) / 2


@pytest.fixture(scope="module")
def tangent(skewed):
    x, y = (np.asarray(skewed.model.data[name]) for name in "xy")
    return Tangent(x.T @ (1 / (1 + np.exp(-x @ skewed.mode)) - y), 1.5)


@pytest.mark.parametrize("plain", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_killing_rate_is_unbiased(skewed, tangent, plain):
    options = {"whiten": False, "centre": skewed.mode, "proposal": "brownian", "rate": 10.0}
    estimator = Estimator() if plain else tangent
    kernel = pdjax.scale_kernel(skewed.model, jnp.zeros(2), estimator=estimator, **options)
    for point in skewed.mode + np.array([[0.3, -0.2], [-1.0, 0.8]]):
        rates = np.asarray(kernel.killing_rate(KEY, np.tile(point, (200_000, 1))), float)
        error = rates.std() / len(rates) ** 0.5
        assert 0 < error < 0.2 and abs(rates.mean() - skewed.killing_rate(point)) < 4 * error


def test_the_gradients_are_unbiased_in_whitened_coordinates(skewed, tangent):
    def gradients(estimator):
        options = {"centre": skewed.mode, "rate": 10.0, "estimator": estimator}
        laplacian = pdjax.scale_kernel(skewed.model, jnp.zeros(2), **options).setup.estimator
        draw = jax.jit(lambda laplacian, z: laplacian.draw(KEY, z).gradients[0])
        return np.asarray(draw(laplacian, np.tile(np.float32([1, -1]), (20_000, 1))), float)

    found, exact = gradients(tangent), gradients("full")[0]
    assert np.all(np.abs(found.mean(axis=0) - exact) < 4 * found.std(axis=0) / len(found) ** 0.5)


@pytest.mark.slow
@pytest.mark.parametrize("operator", ["killed", "langevin"])
def test_a_run_agrees_with_quadrature_and_resumes(skewed, tangent, operator, tmp_path):
    options = {"estimator": tangent, "centre": skewed.mode, "operator": operator}
    result = pdjax.scale(skewed.model, jnp.zeros(2), key=KEY, particles=256, time=40, **options)
    found = result.diagnostics
    assert (found.estimator, found.weights, found.certified) == ("user", "signed", False)
    assert found.rows_read < 15 * found.events and skewed.errors(result).max() < 4
    result.save(tmp_path / "run")
    with pytest.raises(ValueError, match="Pass it to `load` as `estimator=`"):
        pdjax.load(tmp_path / "run", skewed.model)
    loaded = pdjax.load(tmp_path / "run", skewed.model, estimator=tangent)
    np.testing.assert_array_equal(loaded.extend(2).particles, result.extend(2).particles)


def test_what_would_be_wrong_is_refused(skewed, tangent):
    def run(target=skewed.model, **options):
        pdjax.scale(target, jnp.zeros(2), key=KEY, centre=skewed.mode, **options)

    with pytest.raises(ValueError, match="Tangent is biased at"):
        run(estimator=tangent.replace(rows=25))
    with pytest.raises(ValueError, match="of your own has none"):
        run(estimator=tangent, weights="positive")
    with pytest.raises(ValueError, match="needs a pdjax.Model"):
        run(lambda x: -x @ x, estimator=tangent)


class Forgetful(Estimator):
    """A control variate that is never added back."""

    def term(self, gradient, x, centre, row):
        return gradient(x, row) - gradient(centre, row)


@pytest.mark.parametrize("unit", [1e-5, 1e5])
def test_a_bias_is_seen_in_any_units(unit):
    y = unit * np.random.default_rng(0).normal(6, 1, 50)
    model = pdjax.Model(lambda t: 0 * t, lambda t, y: -(((y - t) / unit) ** 2) / 2, y)
    options = {"whiten": False, "centre": y.mean() + unit / 7}
    with pytest.raises(ValueError, match="Forgetful is biased"):
        pdjax.scale_kernel(model, 6 * unit, estimator=Forgetful(), **options)


def test_a_model_that_overflows_a_unit_away_is_no_sign_of_bias():
    x, y = np.linspace(-900, 900, 60), np.arange(60) // 15
    model = pdjax.Model(lambda t: -(t**2), lambda t, r: r[1] * r[0] * t - jnp.exp(r[0] * t), (x, y))
    kernel = pdjax.scale_kernel(model, 0.0, estimator=Estimator(), whiten=False, rate=1.0)
    assert kernel.setup.options.estimator == "user"
    # A loaded run of `sample` knows only its own coordinates.
    wide = kernel.geometry._replace(bulk=kernel.geometry.preconditioner)
    assert build.from_estimator(kernel.posterior, wide, None, Estimator()).table.count == 60
