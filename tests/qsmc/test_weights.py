"""The estimates of the killing rate, their envelope, and the weights that they make."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import pdjax
from pdjax.geometry.preconditioner import Preconditioner
from pdjax.qsmc.proposals import student_excess
from pdjax.subsampling import laplacian
from pdjax.subsampling.laplacian import killing_rate
from pdjax.subsampling.laplacian_bounds import half_range
from pdjax.tracing.hoist import hoist

KEY = jax.random.key(0)
slow = pytest.mark.slow


@pytest.mark.parametrize(
    "estimator",
    ["cv2", *(pytest.param(name, marks=slow) for name in ["uniform", "weighted", "cv", "full"])],
)
def test_the_killing_rate_is_unbiased_with_any_centre(skewed, estimator):
    options = {"estimator": estimator, "whiten": False, "centre": [-1.0, 0.2], "rate": 1.0}
    kernel = pdjax.scale_kernel(skewed.model, jnp.zeros(2), **options)
    point = np.array([-3.0, 1.5])
    draws = np.asarray(kernel.killing_rate(KEY, np.tile(point, (200_000, 1))), np.float64)
    assert abs(draws.mean() - skewed.killing_rate(point)) < 4 * stats.sem(draws) + 1e-5
    if estimator != "full":
        # One row used twice, as the paper prints it, fails the same test.
        z = kernel.whiten(np.tile(point, (20_000, 1)))
        draw = jax.jit(type(kernel.setup.estimator).draw)(kernel.setup.estimator, KEY, z)
        twice = np.asarray(killing_rate(z, draw.gradients[0], draw.gradients[0], draw.laplacian, 0))
        assert twice.mean() - skewed.killing_rate(point) > 10 * stats.sem(twice)


@pytest.mark.parametrize(
    ("estimator", "pull"),
    [
        ("cv2", 1.0),
        *(pytest.param(name, 0.0, marks=slow) for name in ["uniform", "cv", "cv2", "full"]),
    ],
)
def test_the_envelope_holds_near_the_centre_and_far_beyond_the_balls(skewed, estimator, pull):
    options = {"estimator": estimator, "weights": "positive"}
    setup = pdjax.scale_kernel(skewed.model, jnp.zeros(2), **options).setup
    generator, count = np.random.default_rng(0), 4000
    z = generator.normal(size=(count, 2)) * np.geomspace(0.01, 300, count)[:, None]
    radius, angle = generator.uniform(0, 1, count) ** 3, generator.uniform(0, 7, count)
    x = z + radius[:, None] * np.column_stack([np.cos(angle), np.sin(angle)])

    @jax.jit
    def change_and_bound(estimator, envelope):
        _, gradient, laplacian, hessian = estimator.draw(KEY, z).sure
        curvature = jnp.linalg.norm(pull * jnp.eye(2) - hessian, axis=(1, 2))
        local = pull * z - gradient, curvature, jnp.asarray(radius), pull, True
        draw = estimator.draw(KEY, x, True, estimator.is_far(z))
        change = killing_rate(x, *draw.gradients, draw.laplacian, pull)
        change -= killing_rate(z, gradient, gradient, laplacian, pull)
        return jnp.abs(change), half_range(estimator, envelope, jnp.asarray(z), *local)

    z, x = jnp.asarray(z), jnp.asarray(x)
    change, bound = change_and_bound(setup.estimator, setup.rates.row_limits)
    assert np.isfinite(bound).mean() > 0.99
    assert 0.3 < np.max(change / bound) <= 1


def test_the_student_terms_agree_with_autodiff_and_survive_float32():
    size, degrees = 3, (6.0, 5.0)
    time, square = map(np.ravel, np.meshgrid(np.geomspace(1e-3, 3, 9), [0.1, 3.0, 25.0]))

    def log_density(x, time):
        freedom = degrees[0] + degrees[1] / time
        scale = jax.lax.lgamma((freedom + size) / 2) - jax.lax.lgamma(freedom / 2)
        scale -= size * jnp.log(freedom * time) / 2
        return scale - (freedom + size) / 2 * jnp.log1p(x @ x / time / freedom)

    def by_autodiff(square, time):
        x = jnp.full(size, jnp.sqrt(square * time / size))
        slope, growth = jax.grad(log_density, (0, 1))(x, time)
        return (slope @ slope + jnp.trace(jax.hessian(log_density)(x, time))) / 2 - growth

    excess = jax.jit(student_excess, static_argnums=(2, 3))
    with jax.enable_x64(True):
        exact = jax.jit(jax.vmap(by_autodiff))(square, time)
        np.testing.assert_allclose(excess(square, time, size, degrees), exact, atol=1e-6)
        brief = excess(square, time * 1e-6, size, degrees)
    np.testing.assert_allclose(excess(square, time * 1e-6, size, degrees), brief, atol=1e-4)
    # It has a limit as s falls to 0, where a fixed ν would give 1/s.
    assert np.ptp(np.reshape(np.asarray(brief), (3, -1)), axis=1).max() < 0.01


@slow
@pytest.mark.filterwarnings("ignore:The killed operator with the OU")
@pytest.mark.parametrize(
    "options",
    [
        # A plain product has a small variance only if the rate is above half of φ̂.
        {"estimator": "cv", "whiten": False, "rate": lambda theta: 200 + 10 * jnp.sum(theta**2)},
        {"estimator": "full", "rate": 100},
        {"estimator": "full"},
        {"estimator": "full", "proposal": "student"},
        {"estimator": "cv2", "weights": "positive", "operator": "killed", "proposal": "ou"},
        {"estimator": "cv2", "operator": "langevin", "proposal": "brownian"},
        {"estimator": "full", "operator": "langevin", "proposal": "ou", "rate": 3},
    ],
    ids=lambda options: re.sub(" at 0x\\w+", "", str(options)),
)
def test_independent_weights_keep_the_target_stationary(skewed, options):
    kernel = pdjax.scale_kernel(skewed.model, jnp.zeros(2), threshold=0, **options)
    state, _ = jax.jit(kernel.step)(KEY, kernel.init(skewed.draw(100_000)), 0.4)
    assert state.population.status == 0
    weight = np.asarray(kernel.weights(state), np.float64)
    offset = np.asarray(kernel.positions(state)) - skewed.mean
    for centred in [weight - 1, *(weight * offset.T)]:
        assert abs(centred.mean()) < 4 * stats.sem(centred) < 0.03


def test_a_row_with_a_reverse_rule_has_the_laplacian_of_its_plain_form():
    ruled = jax.custom_vjp(lambda x: jnp.exp(x))
    ruled.defvjp(lambda x: (jnp.exp(x), x), lambda x, weight: (weight * jnp.exp(x),))
    row, z = np.float32([0.5, -1]), np.float32([0.3, 0.2])
    frame = Preconditioner(np.float32([0.1, 0.4]), np.float32([[1, 0.5], [0, 2]]))
    value = np.exp(row @ frame.to_free(z))
    for function in jnp.exp, ruled:
        potential = hoist(lambda free, row, f=function: f(row @ free), z, row)
        found = laplacian._of_one_row(potential, frame, row, z)
        assert found == pytest.approx((value, value * np.sum((row @ frame.scale) ** 2)), rel=1e-5)


def test_a_masked_power_has_no_laplacian_where_it_is_masked():
    """Forward mode alone would give ∞·0 there."""
    z, frame = np.float32([0.3]), Preconditioner(np.float32([0.1]), np.float32([[2]]))
    potential = hoist(lambda free, on: jnp.where(on, jnp.exp(free[0]), 0) ** 1.5, z, np.True_)
    assert laplacian._of_one_row(potential, frame, np.False_, z) == (0, 0)
