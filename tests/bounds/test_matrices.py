"""Diagonals and Cholesky factors of small matrices that depend on the position."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy
from jax import lax
from jax.scipy import linalg, stats

import pdjax
from pdjax.bounds import Uncertifiable, enclose, mend

POINT = np.array([0.5, -1], np.float32)


def covariance(z):
    """Only its lower triangle is meant."""
    return jnp.array([[jnp.exp(z[0]), 9 * z[0]], [z[1] / 2, 1.0]])


def quadratic(z):
    return POINT @ linalg.cho_solve(linalg.cho_factor(covariance(z), lower=True), POINT)


def test_a_factor_of_one_triangle_is_refused_until_it_is_mended():
    def exact(z):
        return (0.25 + z[1] / 2 + jnp.exp(z[0])) / (jnp.exp(z[0]) - z[1] ** 2 / 4)

    @jax.jit
    def measure(z):
        found = enclose(mend(quadratic), jnp.zeros(2), 0.1)
        return found, [jax.grad(f)(z) for f in (exact, mend(quadratic))], jax.hessian(exact)(z)

    with pytest.raises(Uncertifiable, match="`cholesky`.*one triangle"):
        jax.eval_shape(lambda z: enclose(quadratic, z, 0.1), POINT)
    bounds, slopes, hessian = measure(np.float32([-0.07, 0.07]))
    np.testing.assert_allclose(*slopes, rtol=1e-5)
    assert np.linalg.norm(hessian, 2) <= bounds.second < np.inf


def test_a_complex_factor_keeps_its_value():
    def factor(z):
        return jnp.linalg.cholesky(np.array([[4, -2j], [2j, 5]], np.complex64) * z)

    np.testing.assert_allclose(jax.jit(mend(factor))(1.0), [[2, 0], [1j, 2]])


def test_the_size_of_a_factor_is_limited():
    def factor(size):
        function = lambda z: jnp.linalg.cholesky(jnp.eye(size) + z[0])  # noqa: E731
        return jax.eval_shape(lambda z: enclose(function, z, 0.1), POINT)

    assert factor(1).first.shape == (1, 1)
    with pytest.raises(Uncertifiable, match="`cholesky`.*5 rows"):
        factor(6)


def test_a_branch_that_depends_on_the_device_is_refused():
    def function(z):
        return lax.platform_dependent(z, cpu=jnp.exp, default=jnp.sin)

    with pytest.raises(Uncertifiable, match="cond"):
        jax.eval_shape(lambda z: enclose(function, z, 0.1), POINT)


def draw(rows):
    root = np.array([[1, 0, 0], [0.9, 1.2, 0], [-0.2, 0.1, 0.5]])
    return (np.random.default_rng(0).normal(size=(rows, 3)) @ root.T).astype(np.float32)


def posterior_means(y):
    """Scales and a correlation, by importance sampling from the posterior under a Jeffreys prior.

    The model's prior is uniform on the correlations and standard normal on each log scale.
    """
    draws = scipy.stats.invwishart(len(y), y.T.astype(float) @ y).rvs(200_000, random_state=0)
    scales = np.sqrt(np.diagonal(draws, 0, 1, 2))
    # A covariance has the volume element prod(scale^4) in log scales and correlations.
    logs = (-(np.log(scales) ** 2) / 2 - 4 * np.log(scales)).sum(1) + 2 * np.linalg.slogdet(draws)[
        1
    ]
    values = np.column_stack([scales, draws[:, 1, 0] / scales[:, 0] / scales[:, 1]])
    weights = scipy.special.softmax(logs)
    means = weights @ values
    return means, np.sqrt(weights**2 @ (values - means) ** 2)


@pytest.mark.slow
@pytest.mark.parametrize("rows, spelling", [(50, "factor"), (5000, "factor"), (5000, "covariance")])
def test_a_normal_law_with_an_lkj_prior(rows, spelling):
    numpyro, y = pytest.importorskip("numpyro"), draw(rows)
    dist = numpyro.distributions

    def model():
        scales = numpyro.sample("scales", dist.LogNormal(jnp.zeros(3)))
        root = scales[:, None] * numpyro.sample("root", dist.LKJCholesky(3))
        given = (
            {"scale_tril": root} if spelling == "factor" else {"covariance_matrix": root @ root.T}
        )
        with numpyro.plate("rows", rows):
            numpyro.sample("y", dist.MultivariateNormal(jnp.zeros(3), **given), obs=y)

    result = pdjax.sample(pdjax.from_numpyro(model), key=jax.random.key(0), bound="certified")
    assert result.diagnostics.certified
    assert rows < 1000 or result.diagnostics.estimator != "exact"
    names = "scales[0]", "scales[1]", "scales[2]", "root[1, 0]"
    for name, mean, error in zip(names, *posterior_means(y), strict=True):
        row = result.summary().row(name)
        assert abs(row["mean"] - mean) < 4 * np.hypot(row["mcse"], error)


@pytest.mark.slow
def test_a_covariance_that_varies_is_sampled():
    y, shape = draw(12), np.eye(3) + 0.5

    def log_density(variance):
        return stats.multivariate_normal.logpdf(y, jnp.zeros(3), variance * shape).sum()

    result = pdjax.sample(
        log_density, 1.0, key=jax.random.key(0), constraints=pdjax.positive, bound="certified"
    )
    law = scipy.stats.invgamma(y.size / 2 - 1, scale=np.trace(np.linalg.solve(shape, y.T @ y)) / 2)
    summary = result.summary()
    assert result.diagnostics.certified
    assert abs(summary["mean"][0] - law.mean()) < 4 * summary["mcse"][0]
