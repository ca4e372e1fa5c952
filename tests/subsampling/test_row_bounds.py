"""What a Taylor expansion misses of a gradient, against the closed form."""

import jax.numpy as jnp
import numpy as np

import pdjax
from pdjax.geometry.preconditioner import Preconditioner
from pdjax.subsampling.envelope import ladder
from pdjax.subsampling.row_pass import bound_rows
from pdjax.targets.posterior import prepare


def test_the_remainder_lies_between_the_truth_and_half_the_third_derivative():
    x = np.linspace(0.1, 0.4, 30)
    model = pdjax.Model(lambda theta: -(theta**2), lambda theta, x: -jnp.exp(x * theta), x)
    radii = ladder(1)
    total = bound_rows(prepare(model, 0.0), Preconditioner(np.zeros(1), np.eye(1)), radii, 2).total
    step = x[:, None] * radii
    missed = np.sum(x[:, None] * (np.expm1(step) - step), axis=0)
    assert np.all(missed <= total.remainder * radii**2)
    assert np.all(total.remainder < 0.9 * total.third / 2)
