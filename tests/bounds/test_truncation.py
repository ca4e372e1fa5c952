"""Truncated laws, and the sums of exponentials with signs that normalise them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy
from jax.scipy import special, stats

import pdjax
from benchmarks.soundness.uncompiled import run
from pdjax.bounds import enclose, mend


def numpyro():
    return pytest.importorskip("numpyro.distributions")


def truncated(name, mean, scale, high=1.0):
    base = getattr(numpyro(), name)(mean, scale)
    return numpyro().TruncatedDistribution(base, low=0.0, high=high)


def by_hand(y, mean, scale):
    mass = stats.norm.cdf(1, mean, scale) - stats.norm.cdf(0, mean, scale)
    return stats.norm.logpdf(y, mean, scale) - jnp.log(mass)


NORMALS = {
    "numpyro": lambda y, mean, scale: truncated("Normal", mean, scale).log_prob(y),
    "truncnorm": lambda y, m, s: stats.truncnorm.logpdf(y, -m / s, (1 - m) / s, m, s),
    "by hand": by_hand,
}


def on(function, center, radius):
    return run(lambda c: enclose(mend(function), c, radius), np.array(center, np.float32))


def test_a_signed_sum_is_bounded_wherever_its_sign_is_sure():
    def signed(z, **options):
        return special.logsumexp(z[0] * jnp.array([3.0, 2.0]), b=jnp.array([1, -1]), **options)

    # It is 2z + log|exp(z) - 1|, whose second derivative is -1 / (2 sinh(z / 2))^2.
    for center in (-2, 2):
        size = on(lambda z: jnp.prod(jnp.stack(signed(z, return_sign=True))), [center], 1.0)
        assert not size.switches and np.sign(size.lower + size.upper) == 1
        assert size.second == pytest.approx(1 / (2 * np.sinh(0.5)) ** 2, rel=1e-3)
    assert on(signed, [-2], 1.0).first == on(signed, [0.5], 1.0).first == np.inf


def test_a_weight_that_passes_through_zero_keeps_its_slope():
    def size(z):
        terms, weights = jnp.zeros(2), jnp.stack([z[0], -1.0])
        top = jax.lax.stop_gradient(jnp.max(terms * z[0]))
        return jnp.log(abs(jnp.sum(jnp.exp(terms * z[0] - top) * weights))) + top

    assert on(size, [0], 0.0).first >= 1


@pytest.mark.parametrize("name", NORMALS)
def test_a_truncated_normal_is_right_in_both_tails_and_smooth_between(name):
    def log_density(z):
        return NORMALS[name](np.float32(1e-3), z[0], jnp.exp(z[1]))

    def truth(mean):
        return scipy.stats.truncnorm.logpdf(1e-3, -4 * mean, 4 - 4 * mean, mean, 0.25)

    means = np.array([-4, -1.5, 0, 0.4, 1, 5])
    points = np.stack([means, np.full(6, np.log(0.25))], 1).astype(np.float32)
    values, slopes = run(jax.vmap(jax.value_and_grad(mend(log_density))), points)
    np.testing.assert_allclose(values, truth(means), atol=1e-4)
    np.testing.assert_allclose(
        slopes[:, 0], (truth(means + 1e-5) - truth(means - 1e-5)) / 2e-5, 0, 1e-2
    )
    # The mean crosses both limits, and the datum is next to one.
    bounds = on(log_density, [0.5, -1], 0.7)
    assert not bounds.switches and np.isfinite(bounds.third)


@pytest.mark.parametrize("width", [0.01, 1, 30, np.inf])
def test_the_curvature_of_a_normal_mass_is_bounded_within_a_small_factor(width):
    def mass(z):
        return jnp.log(special.ndtr(width - z[0]) - special.ndtr(-z[0]))

    # The second derivative is the truncated variance less 1, and the slope the truncated mean.
    bounds, law = on(mass, [-5], 4.0), scipy.stats.truncnorm(9, 9 + width)
    assert 1 - law.var() <= bounds.second < 1.2 and law.mean() <= bounds.first < 1.2 * law.mean()


@pytest.mark.parametrize(
    "name, high", [("Cauchy", 1.0), ("Logistic", 1.0), ("SoftLaplace", 1.0), ("Normal", None)]
)
def test_a_law_is_smooth_where_numpyro_changes_tails(name, high):
    def log_density(z):
        return truncated(name, z[0], jnp.exp(z[1]), high).log_prob(0.5)

    bounds = on(log_density, [0, -1], 0.05)
    assert not bounds.switches and np.isfinite(bounds.third)


def test_an_infinite_limit_is_no_switch():
    def function(z):
        inside = (1 - z[0]) / jnp.exp(z[1]) < (np.array([np.inf, 5]) - z[0]) / jnp.exp(z[1])
        return jnp.where(inside, -(z[0] ** 2), -np.inf).sum()

    bounds = on(function, [0.1, 0.2], 0.1)
    assert not bounds.switches and bounds.second == pytest.approx(4, 1e-3)


def test_a_masked_row_whose_limits_cross_leaves_the_gradient_alone():
    def function(z):
        mass = special.ndtr(jnp.array([1, -999.0]) - z) - special.ndtr(jnp.zeros(2) - z)
        return jnp.where(np.array([True, False]), jnp.log(mass), 0).sum()

    mean = scipy.stats.truncnorm(-0.1, 0.9).mean()
    assert run(jax.grad(mend(function)), 0.1) == pytest.approx(mean, 1e-4)


LAWS = {"Normal": "norm", "Cauchy": "cauchy", "Logistic": "logistic", "Laplace": "laplace"}


def check(result, names, log_density, *axes):
    """Compare means with quadrature on a grid, whose faces must hold no mass."""
    grid = np.meshgrid(*axes, indexing="ij")
    logs = log_density(*grid)
    weights = scipy.special.softmax(logs)
    assert weights.sum() - weights[(slice(1, -1),) * len(axes)].sum() < 1e-4
    assert result.diagnostics.certified
    summary = result.summary()
    for name, values in zip(names, grid, strict=True):
        row = summary.row(name)
        assert abs(row["mean"] - (weights * values).sum()) < 4 * row["mcse"]


def likelihood(law, y, mean, scale):
    mass = law.cdf(1, mean, scale) - law.cdf(0, mean, scale)
    return sum(law.logpdf(one, mean, scale) for one in y) - len(y) * np.log(mass)


@pytest.mark.slow
@pytest.mark.parametrize("name", LAWS)
def test_the_mean_of_a_few_truncated_points(name):
    y = np.linspace(0.2, 0.8, 20) if name == "Normal" else np.linspace(0.01, 0.35, 20)
    sample = pytest.importorskip("numpyro").sample
    # Below a mean of -3, float32 loses the Laplace law's mass in a difference of two CDFs. And the
    # `sign` in its CDF is not proved continuous where the mean crosses a limit.
    sd, bound = (0.5, "auto") if name == "Laplace" else (1, "certified")

    def model():
        sample("y", truncated(name, sample("mean", numpyro().Normal(0.5, sd)), 0.25), obs=y)

    def log_density(mean):
        law = getattr(scipy.stats, LAWS[name])
        return likelihood(law, y, mean, 0.25) + scipy.stats.norm.logpdf(mean, 0.5, sd)

    result = pdjax.sample(pdjax.from_numpyro(model), key=jax.random.key(0), bound=bound)
    check(
        result,
        ["mean"],
        log_density,
        np.linspace(*((-1, 2) if name == "Normal" else (-5, 5)), 4001),
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Normal", "Cauchy", "Logistic", "truncnorm", "by hand"])
def test_thousands_of_truncated_rows_are_subsampled(name):
    law, rows = getattr(scipy.stats, LAWS.get(name, "norm")), 5000
    levels = np.random.default_rng(0).uniform(*law.cdf([0, 1], 0.3, 0.25), rows)
    y = law.ppf(levels, 0.3, 0.25).astype(np.float32)
    sample = pytest.importorskip("numpyro").sample

    def model():
        mean = sample("mean", numpyro().Normal(0.5, 1))
        scale = jnp.exp(sample("log_scale", numpyro().Normal(0, 1)))
        sample("y", truncated(name, mean, scale), obs=y)

    def log_prior(p):
        return -((p["mean"] - 0.5) ** 2 + p["log_scale"] ** 2) / 2

    def log_likelihood(p, one):
        return NORMALS[name](one, p["mean"], jnp.exp(p["log_scale"]))

    def log_density(mean, log_scale):
        prior = log_prior({"mean": mean, "log_scale": log_scale})
        return prior + likelihood(law, y.astype(float), mean, np.exp(log_scale))

    target = (
        pdjax.from_numpyro(model) if name in LAWS else pdjax.Model(log_prior, log_likelihood, y)
    )
    init = {"mean": 0.5, "log_scale": -1.0}
    result = pdjax.sample(target, init, key=jax.random.key(0), bound="certified")
    assert result.diagnostics.estimator != "exact"
    axes = np.linspace(0.15, 0.45, 61), np.linspace(-1.7, -1.1, 61)
    check(result, ["mean", "log_scale"], log_density, *axes)
