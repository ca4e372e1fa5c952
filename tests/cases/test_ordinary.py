"""Textbook models give right, exact draws by default, in float32, with no warning."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from arviz_stats.base import array_stats
from scipy import special, stats

import pdjax
from benchmarks import ordinary

KEY = jax.random.key(0)
QUICK = ["uniform-limit"]


def assert_moments(draws, mean, sd, ess=np.inf):
    """Within 4.5 standard errors of both sides, which 200 right moments pass 999 times in 1,000."""
    each = np.moveaxis((np.asarray(draws, float) - mean) / sd, -1, 0)
    for values, expected in (each, 0), (each**2, 1):
        noise = array_stats.mcse(values, method="mean") ** 2 + values.var(axis=(1, 2)) / ess
        assert np.all(np.abs(values.mean(axis=(1, 2)) - expected) < 4.5 * np.sqrt(noise))
    assert array_stats.ess(each, method="bulk").min() > 400


@pytest.mark.parametrize(
    "name", [n if n in QUICK else pytest.param(n, marks=pytest.mark.slow) for n in ordinary.MODELS]
)
def test_an_ordinary_model(name):
    model = ordinary.MODELS[name]()
    result = pdjax.sample(pdjax.from_numpyro(model), key=KEY)
    assert result.diagnostics.certified and result.diagnostics.divergences == 0
    if name == "small-beta":  # Float32 cannot hold its least draws, but it holds their logits.
        assert_moments(result._free, **ordinary.reference(name))
    else:
        assert_moments(ordinary.unconstrained(model, result.draws), **ordinary.reference(name))


def test_the_stored_references_agree_with_closed_forms():
    logit = special.digamma([0.1, 5001]) @ [1, -1], special.polygamma(1, [0.1, 5001]).sum() ** 0.5
    limit = stats.pareto(10, scale=ordinary.UNIFORM_DATA.max()).expect(lambda t: np.log(t - 1))
    for name, key, expected in [
        ("truncated", "mean", 0.5),
        ("staircase", "mean", 1),
        ("small-beta", "mean", logit[0]),
        ("small-beta", "sd", logit[1]),
        ("uniform-limit", "mean", limit),
    ]:
        assert ordinary.reference(name)[key][0] == pytest.approx(expected, rel=1e-3)


@pytest.mark.slow
def test_a_tiny_beta_under_interval():
    def log_density(p):
        return jax.scipy.stats.beta.logpdf(p, 0.1, 5001)

    result = pdjax.sample(log_density, 0.5, key=KEY, constraints=pdjax.interval(0, 1))
    assert_moments(result._free, **ordinary.reference("small-beta"))


@pytest.mark.slow
@pytest.mark.parametrize("size", [1000, 3000])
def test_thousands_of_skewed_parameters(size):
    scales = np.geomspace(0.1, 10, size)
    result = pdjax.sample(
        lambda x: jnp.sum(2 * x / scales - jnp.exp(x / scales)), np.zeros(size), key=KEY, draws=500
    )
    assert result._run.plan.geometry.preconditioner.scale.ndim == 1
    pooled = np.asarray(result.draws / scales)
    found = np.stack([pooled.mean(axis=-1), (pooled**2).mean(axis=-1)])
    law = stats.loggamma(2)
    errors = found.mean(axis=(1, 2)) - [law.mean(), law.moment(2)]
    assert np.all(np.abs(errors) < 4 * array_stats.mcse(found, method="mean"))
