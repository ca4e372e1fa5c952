"""log(1 + eᶻ) − yz, however it is written, at z = 0 and z = ±1,000."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import special, stats

import pdjax
from pdjax.targets.posterior import prepare

KEY = jax.random.key(0)
STABLE = {
    "softplus": lambda z, y: y * z - jax.nn.softplus(z),
    "logaddexp": lambda z, y: y * z - jnp.logaddexp(0, z),
    "log_sigmoid": lambda z, y: y * jax.nn.log_sigmoid(z) + (1 - y) * jax.nn.log_sigmoid(-z),
    "maximum": lambda z, y: y * z - jnp.maximum(z, 0) - jnp.log1p(jnp.exp(-jnp.abs(z))),
    "relu": lambda z, y: y * z - jax.nn.relu(z) - jnp.log1p(jnp.exp(-jnp.abs(z))),
    "logsumexp": lambda z, y: y * z - special.logsumexp(jnp.stack([0 * z, z])),
}
OVERFLOWING = {
    "log": lambda z, y: y * z - jnp.log(1 + jnp.exp(z)),
    "log1p": lambda z, y: y * z - jnp.log1p(jnp.exp(z)),
    "sigmoid": lambda z, y: (
        y * jnp.log(jax.nn.sigmoid(z)) + (1 - y) * jnp.log(1 - jax.nn.sigmoid(z))
    ),
    "bernoulli": lambda z, y: stats.bernoulli.logpmf(y, jax.nn.sigmoid(z)),
}
SPELLINGS = STABLE | OVERFLOWING
# The first two rows have z = 0 at the start, and the others are always near ±1,000.
DATA = {"shift": np.array([0.0, 0, 1e3, -1e3, 1e3]), "y": np.array([1.0, 1, 1, 0, 0])}
GRID = np.linspace(-12, 12, 4801)
Z = GRID[:, None] + DATA["shift"]
LOG_DENSITY = np.sum(DATA["y"] * Z - np.logaddexp(0, Z), axis=1) - GRID**2 / 2
MEAN = np.average(GRID, weights=np.exp(LOG_DENSITY - LOG_DENSITY.max()))


def model(name, rows=5):
    data = {column: values[:rows] for column, values in DATA.items()}
    return pdjax.Model(
        lambda x: -(x**2) / 2, lambda x, row: SPELLINGS[name](x + row["shift"], row["y"]), data
    )


@pytest.mark.parametrize("name", SPELLINGS)
def test_the_gradient_is_right_at_zero_and_far_out(name):
    rows, expected = (5, 0.0) if name in STABLE else (2, -1.0)
    gradient = prepare(model(name, rows), 0.0).value_and_gradient(np.zeros(1))[1]
    assert gradient == pytest.approx(expected, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", SPELLINGS)
def test_the_same_posterior_or_a_refusal_that_names_the_overflow(name):
    try:
        mode = pdjax.find_mode(model(name), 0.0)
    except (ValueError, pdjax.SamplingError) as error:
        assert name in OVERFLOWING and "overflow" in str(error)
        for run in (pdjax.sample, pdjax.scale):
            with pytest.raises(type(error), match="overflow"):
                run(model(name), 0.0, key=KEY)
        return
    assert mode.converged and mode.position == pytest.approx(GRID[LOG_DENSITY.argmax()], abs=5e-3)
    assert mode.covariance[0, 0] == pytest.approx(2 / 3, rel=1e-3)
    drawn = pdjax.sample(model(name), 0.0, key=KEY)
    summary = drawn.summary()
    assert drawn.diagnostics.certified and abs(summary["mean"] - MEAN) < 4 * summary["mcse"]
    value, error = pdjax.scale(model(name), 0.0, key=KEY, time=30).expectation(lambda x: x)
    assert abs(value - MEAN) < 4 * error
