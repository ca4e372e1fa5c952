"""Constraints reach the parameters that they were meant for, and the usual priors certify."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats

import pdjax
from benchmarks.soundness.uncompiled import run
from pdjax.bounds import enclose, mend

SQUARE = np.array([[1, 0.5, -0.2], [0.3, -1, 0.8], [1.5, 0.1, 0.4]], np.float32)


@pytest.mark.parametrize(
    "shares",
    [
        lambda z: pdjax.simplex.constrain(z)[0],
        lambda z: jax.nn.softmax(jnp.append(z, 0)),
        lambda z: jnp.exp(jnp.append(z, 0)) / jnp.exp(jnp.append(z, 0)).sum(),
    ],
)
def test_a_dirichlet_prior_on_shares_is_smooth(shares):
    function = mend(lambda z: stats.dirichlet.logpdf(shares(z), np.array([2.0, 3.0, 4.0])))
    origin = np.zeros(2, np.float32)
    bounds = run(lambda z: enclose(function, z, 2.0), origin)
    assert not bounds.switches and np.isfinite(bounds.third)
    value, gradient = run(jax.value_and_grad(function), origin)
    assert (value, *gradient) == pytest.approx((np.log(3360 / 3**6), -1, 0), abs=1e-4)


@pytest.mark.parametrize(
    "total",
    [
        lambda u: (u / u.sum(1, keepdims=True)).sum(1),
        lambda u: (u / u.sum(0)).T.sum(1),
        lambda u: (u / u.sum(1)).sum(1),
        lambda u: (u / u.sum(1)).sum(0),
        lambda u: (u / u.sum(0)).sum(1),
        lambda u: (u.T / u.sum(0)).sum(0),
        lambda u: (u[0] / (u[0] * SQUARE[0]).sum()).sum(),
        lambda u: jnp.exp(u[0] - jnp.log(u[0].sum())).sum(),
        lambda u: jnp.full(2, u[0, 0] / jnp.full(3, u[0, 0]).sum()).sum(),
    ],
)
def test_only_a_sum_of_whole_shares_becomes_one(total):
    np.testing.assert_allclose(run(mend(total), np.exp(SQUARE)), run(total, np.exp(SQUARE)), 1e-6)


def test_a_list_of_constraints_for_a_dict_is_refused():
    # In JAX's sorted order this would make `mu` positive, and leave `sigma` free.
    with pytest.raises(TypeError, match="must be one too"):
        pdjax.find_mode(jnp.sum, {"sigma": 1.0, "mu": 1.0}, constraints=[pdjax.positive, None])
