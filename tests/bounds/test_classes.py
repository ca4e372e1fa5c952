"""Ordered logistic classes, respelled, against their closed form in float64."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from numpyro import distributions
from scipy import special

from pdjax.bounds import enclose, mend


def of_numpyro(z):
    return distributions.OrderedLogistic(z[0], z[1:], validate_args=False).logits


def by_hand(z):
    below = jnp.concatenate([jnp.zeros(1), jax.nn.sigmoid(z[1:] - z[0]), jnp.ones(1)])
    return jnp.log(jnp.diff(below))


def exact(z):
    above = np.concatenate([[1], special.expit(z[0] - z[1:]), [0]])
    return np.log(-np.diff(above))


PADS = pytest.mark.skipif(
    numpyro.__version__.startswith("0.21."), reason="its `jnp.pad` is left as it is written"
)


@pytest.mark.parametrize("classes", [by_hand, pytest.param(of_numpyro, marks=PADS)])
@pytest.mark.parametrize("z", [[0.3, -1], [0.3, -1, 0.5, 2], [-11, 0, 1, 1.5]])
def test_values_and_gradients_keep_their_digits(classes, z):
    z, steps = np.array(z), 1e-5 * np.eye(len(z))
    slopes = np.array([exact(z + step) - exact(z - step) for step in steps]).T / 2e-5
    values, found = jax.jit(lambda z: (mend(classes)(z), jax.jacrev(mend(classes))(z)))(z)
    np.testing.assert_allclose(values, exact(z), rtol=1e-5)
    np.testing.assert_allclose(found, slopes, atol=1e-5)


def test_cut_points_out_of_order_keep_their_meaning():
    for classes in by_hand, of_numpyro:
        z = jnp.array([0.0, -1, 1, 1, 0.5])
        np.testing.assert_allclose(mend(classes)(z), classes(z), rtol=1e-5)


def test_the_bound_is_sound_and_far_tighter():
    def middle(eta):
        return by_hand(jnp.concatenate([eta, jnp.array([0.0, 0.3])]))[1]

    plain, tight = (enclose(f, jnp.ones(1), 0.1).third for f in (middle, mend(middle)))
    p = special.expit(np.linspace(0.9, 1.1, 99)[:, None] - [0, 0.3])
    assert abs((p * (1 - p) * (1 - 2 * p)).sum(axis=1)).max() <= tight < plain / 10
