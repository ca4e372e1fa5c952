"""Likelihoods as people write them get finite, smooth bounds that hold."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax, nn
from jax.scipy import special, stats

from benchmarks.soundness.uncompiled import run
from pdjax.bounds import enclose

X = np.array([[1, 0.5, -0.2], [0.3, -1, 0.8], [1.5, 0.1, 0.4]], np.float32)
COUNTS = np.array([0, 1, 3], np.int32)
CENTER = np.array([0.1, -0.2, 0.15], np.float32)
RADIUS = 0.3


def numpyro():
    return pytest.importorskip("numpyro.distributions")


def bernoulli(p, y):
    return (y > 0) * jnp.log(p) + (1 - (y > 0)) * jnp.log(1 - p)


def ordinal(eta, z, y):
    cuts = jnp.cumsum(jnp.concatenate([z[:1], jnp.exp(z[1:2] + 1)]))
    below = jnp.concatenate([jnp.zeros(1), nn.sigmoid(cuts - eta / 4), jnp.ones(1)])
    return jnp.log(jnp.diff(below)[y % 3])


def negative_binomial(eta, z, y):
    size, mean = jnp.exp(z[0]), jnp.exp(eta)
    choices = special.gammaln(y + size) - special.gammaln(size) - special.gammaln(y + 1.0)
    return choices + size * jnp.log(size / (size + mean)) + y * jnp.log(mean / (size + mean))


# Each is one row's log-likelihood, given its linear predictor, the position and an integer.
SMOOTH = {
    "softplus": lambda eta, z, y: y * eta - nn.softplus(eta),
    "log_sigmoid": lambda eta, z, y: nn.log_sigmoid(jnp.where(y > 0, eta, -eta)),
    "log(1 + exp)": lambda eta, z, y: y * eta - jnp.log(1 + jnp.exp(eta)),
    "sigmoid": lambda eta, z, y: bernoulli(nn.sigmoid(eta), y),
    "1 / (1 + exp)": lambda eta, z, y: bernoulli(1 / (1 + jnp.exp(-eta)), y),
    "relu + log1p": lambda eta, z, y: nn.relu(eta) - eta * y + jnp.log1p(jnp.exp(-abs(eta))),
    "min - log1p": lambda eta, z, y: jnp.minimum(eta, 0) - jnp.log1p(jnp.exp(-abs(eta))),
    "bernoulli": lambda eta, z, y: stats.bernoulli.logpmf(y % 2, special.expit(eta)),
    "optax logistic": lambda eta, z, y: optax.sigmoid_binary_cross_entropy(eta, y > 0),
    "optax softmax": lambda eta, z, y: optax.softmax_cross_entropy_with_integer_labels(
        eta * z, y % 3
    ),
    "logcdf": lambda eta, z, y: stats.norm.logcdf((2 * (y > 0) - 1) * eta),
    "logsf": lambda eta, z, y: stats.norm.logsf(y, eta, jnp.exp(z[0])),
    "cdf": lambda eta, z, y: bernoulli(stats.norm.cdf(eta), y),
    "erf": lambda eta, z, y: bernoulli(0.5 + 0.5 * special.erf(eta / 2**0.5), y),
    "cloglog": lambda eta, z, y: jnp.log(-jnp.expm1(-jnp.exp(eta))),
    "log_softmax": lambda eta, z, y: nn.log_softmax(eta + z)[y % 3],
    "softmax": lambda eta, z, y: jnp.log(nn.softmax(eta * z)) @ nn.one_hot(y % 3, 3),
    "logsumexp": lambda eta, z, y: z[y % 3] - special.logsumexp(z * y + eta),
    "poisson": lambda eta, z, y: stats.poisson.logpmf(y, jnp.exp(eta)),
    "binomial": lambda eta, z, y: stats.binom.logpmf(y, 5, nn.sigmoid(eta)),
    "nbinom": lambda eta, z, y: stats.nbinom.logpmf(y, jnp.exp(z[0]), nn.sigmoid(eta)),
    "negative binomial": negative_binomial,
    "student": lambda eta, z, y: stats.t.logpdf(y, 2 + jnp.exp(z[0]), eta, jnp.exp(z[1])),
    "cauchy": lambda eta, z, y: stats.cauchy.logpdf(y, eta, nn.softplus(z[1])),
    "gamma": lambda eta, z, y: stats.gamma.logpdf(y + 1, jnp.exp(z[0]), scale=jnp.exp(eta)),
    "beta": lambda eta, z, y: stats.beta.logpdf(nn.sigmoid(eta), 8 * jnp.exp(z[0]), jnp.exp(z[1])),
    "exponential": lambda eta, z, y: stats.expon.logpdf(y + 1, scale=jnp.exp(eta)),
    "logit": lambda eta, z, y: stats.logistic.logpdf(special.logit(nn.sigmoid(eta))),
    "dirichlet": lambda eta, z, y: special.xlogy(y + X[0] ** 2, nn.softmax(z)).sum(),
    "densities": lambda eta, z, y: jnp.log(
        nn.sigmoid(z[0]) * stats.norm.pdf(y, eta) + (1 - nn.sigmoid(z[0])) * stats.norm.pdf(y, z[1])
    ),
    "multivariate": lambda eta, z, y: stats.multivariate_normal.logpdf(z * eta, X[0], X @ X.T),
    "ordinal": ordinal,
    "network": lambda eta, z, y: (jnp.tanh(X @ z) @ nn.gelu(z) + nn.silu(eta) - y) ** 2,
    "numpyro Bernoulli": lambda eta, z, y: numpyro().Bernoulli(logits=eta).log_prob(y % 2),
    "numpyro probs": lambda eta, z, y: numpyro().Bernoulli(nn.sigmoid(eta)).log_prob(y % 2),
    "numpyro Binomial": lambda eta, z, y: numpyro().Binomial(y + 2, logits=eta).log_prob(y),
    "numpyro Categorical": lambda eta, z, y: numpyro().Categorical(logits=z * eta).log_prob(y % 3),
    "numpyro Poisson": lambda eta, z, y: numpyro().Poisson(jnp.exp(eta)).log_prob(y),
    "numpyro NegativeBinomial2": lambda eta, z, y: (
        numpyro().NegativeBinomial2(jnp.exp(eta), jnp.exp(z[0])).log_prob(y)
    ),
    "numpyro StudentT": lambda eta, z, y: (
        numpyro().StudentT(jnp.exp(z[0]), eta, jnp.exp(z[1])).log_prob(y * 1.0)
    ),
    "numpyro Gamma": lambda eta, z, y: numpyro().Gamma(*jnp.exp(z[:2])).log_prob(jnp.exp(eta)),
    "numpyro Beta": lambda eta, z, y: numpyro().Beta(*jnp.exp(z[:2])).log_prob(nn.sigmoid(eta)),
    "numpyro HalfCauchy": lambda eta, z, y: numpyro().HalfCauchy(2.0).log_prob(jnp.exp(eta)),
    "numpyro LogNormal": lambda eta, z, y: numpyro().LogNormal(z[0]).log_prob(jnp.exp(eta)),
    "numpyro Dirichlet": lambda eta, z, y: (
        numpyro().Dirichlet(X[0] ** 2, validate_args=False).log_prob(nn.softmax(z))
    ),
    "numpyro Multivariate": lambda eta, z, y: (
        numpyro().MultivariateNormal(z, X @ X.T).log_prob(X[0])
    ),
    "numpyro OrderedLogistic": lambda eta, z, y: (
        numpyro().OrderedLogistic(eta / 4, z[:2] / 4 + np.arange(2)).log_prob(y % 3)
    ),
    "numpyro Mixture": lambda eta, z, y: (
        numpyro()
        .MixtureSameFamily(numpyro().Categorical(nn.softmax(z)), numpyro().Normal(z * eta))
        .log_prob(y * 1.0)
    ),
}
KINKED = {
    "laplace": lambda eta, z, y: stats.laplace.logpdf(y, eta, jnp.exp(z[0])),
    "quantile by max": lambda eta, z, y: jnp.maximum(0.3 * (y - eta), 0.7 * (eta - y)),
    "quantile by where": lambda eta, z, y: jnp.where(y > eta, 0.3 * (y - eta), 0.7 * (eta - y)),
    "quantile by indicator": lambda eta, z, y: (y - eta) * (0.3 - (y - eta < 0)) / jnp.exp(z[0]),
    "optax huber": lambda eta, z, y: optax.huber_loss(eta, y * 1.0),
    "huber by where": lambda eta, z, y: jnp.where(
        abs(y - eta) <= 0.7, 0.5 * (y - eta) ** 2, 0.7 * (abs(y - eta) - 0.35)
    ),
    "leaky relu": lambda eta, z, y: nn.leaky_relu(eta),
}


def summed(row):
    def log_density(z):
        return jax.vmap(jax.jit(row), (0, None, 0))(X @ z, z, jnp.asarray(COUNTS)).sum()

    return log_density


def certify(log_density, center, radius):
    """The enclosure after a round trip through a jaxpr, checked against values and gradients."""
    closed = jax.make_jaxpr(log_density)(center)
    bounds = run(
        lambda c: enclose(
            lambda z: jax.core.eval_jaxpr(closed.jaxpr, closed.consts, z)[0], c, radius
        ),
        center,
    )
    steps = np.random.default_rng(0).normal(size=(16, len(center))).astype(np.float32)
    points = center + radius * steps / np.linalg.norm(steps, axis=1, keepdims=True)
    values, gradients = run(jax.vmap(jax.value_and_grad(log_density)), points)
    assert not bounds.switches
    assert np.isfinite([bounds.lower, bounds.upper, bounds.first, bounds.kink, bounds.bend]).all()
    assert bounds.lower <= values.min() and values.max() <= bounds.upper
    assert np.linalg.norm(gradients, axis=1).max() <= bounds.first
    turn, apart = (np.linalg.norm(np.diff(x, axis=0), axis=1) for x in (gradients, points))
    assert (turn <= bounds.kink + bounds.bend * apart + 1e-5 * bounds.first).all()
    return bounds


@pytest.mark.parametrize("name", SMOOTH)
def test_a_smooth_likelihood_has_three_bounded_derivatives(name):
    bounds = certify(summed(SMOOTH[name]), CENTER, RADIUS)
    assert np.isfinite(bounds.third) and bounds.kink == 0 and bounds.bend == bounds.second


@pytest.mark.parametrize("name", KINKED)
def test_a_kinked_likelihood_is_continuous(name):
    bounds = certify(summed(KINKED[name]), CENTER, RADIUS)
    assert bounds.kink > 0 and bounds.second == bounds.third == np.inf


def eight_schools(z, data):
    scale = jnp.exp(z[9])
    prior = stats.norm.logpdf(z[:8]).sum() + stats.norm.logpdf(z[8], 0, 5)
    prior += stats.cauchy.logpdf(scale, 0, 5) + z[9]
    return prior + stats.norm.logpdf(data["y"], z[8] + scale * z[:8], data["sigma"]).sum()


def garch(z, data):
    floor, shock = jnp.exp(z[1]), nn.sigmoid(z[2])
    memory = (1 - shock) * nn.sigmoid(z[3])

    def step(scale, y):
        return jnp.sqrt(floor + shock * (y - z[0]) ** 2 + memory * scale**2), scale

    return stats.norm.logpdf(data["y"], z[0], lax.scan(step, data["sigma1"], data["y"])[1]).sum()


def kidiq(z, data):
    fit = stats.norm.logpdf(data["kid_score"], z[0] + z[1] * data["mom_iq"], jnp.exp(z[2]))
    return fit.sum() + stats.cauchy.logpdf(jnp.exp(z[2]), 0, 2.5) + z[2]


def mixture(z, data):
    means, weight = jnp.cumsum(jnp.array([z[0], jnp.exp(z[1])])), nn.sigmoid(z[4])
    parts = stats.norm.logpdf(data["y"][:, None], means, jnp.exp(z[2:4]))
    fit = special.logsumexp(parts + jnp.log(jnp.array([weight, 1 - weight])), axis=1)
    return fit.sum() + stats.beta.logpdf(weight, 5, 5) + stats.norm.logpdf(means, 0, 2).sum()


def regression(z, data):
    fit = stats.norm.logpdf(data["y"], data["X"] @ z[:5], jnp.exp(z[5]))
    return fit.sum() + stats.norm.logpdf(jnp.append(z[:5], jnp.exp(z[5])), 0, 10).sum()


@pytest.mark.parametrize(
    "name, model, size",
    [
        ("eight_schools-eight_schools_noncentered", eight_schools, 10),
        ("garch-garch11", garch, 4),
        ("kidiq-kidscore_momiq", kidiq, 3),
        ("low_dim_gauss_mix-low_dim_gauss_mix", mixture, 5),
        ("sblrc-blr", regression, 6),
    ],
)
def test_posteriordb_models(shared, name, model, size):
    data = shared(f"posteriordb/{name}.json")["data"]
    data = {key: np.asarray(value, np.float32) for key, value in data.items()}
    bounds = certify(lambda z: model(z, data), np.zeros(size, np.float32), 0.1)
    assert np.isfinite(bounds.third)
