"""Models that JAX runs without complaint, although it computes something else."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pdjax
from pdjax.core import slopes
from pdjax.geometry.derivatives import check_derivatives
from pdjax.geometry.preconditioner import Preconditioner
from pdjax.targets.posterior import prepare

KEY = jax.random.key(0)
GROUP = np.array([1, 2, 1, 2, 3, 1])
slow = pytest.mark.slow


def sample(target, init, **options):
    return pdjax.sample(target, init, key=KEY, **options)


def scale(target, init, **options):
    return pdjax.scale(target, init, key=KEY, **options)


def normal(x):
    return -jnp.sum(x**2) / 2


@pytest.mark.parametrize("run", [sample, scale, pdjax.find_mode])
def test_groups_numbered_from_one_are_refused_with_the_row(run):
    # The product hides the misread element at the start.
    model = pdjax.Model(normal, lambda x, row: -x[0] * x[row["g"]], {"g": GROUP})
    with pytest.raises(ValueError, match=r"row 4, where data\['g'\] is 3.*out of range"):
        run(model, jnp.zeros(3))


@pytest.mark.parametrize("index", [GROUP, 3, -4], ids=["array", "number", "negative"])
def test_an_index_out_of_range_in_a_plain_density_is_refused(index):
    with pytest.raises(ValueError, match="log-density indexes an array out of range"):
        sample(lambda x: normal(x) + normal(x[index] - 1), jnp.zeros(3))


def test_reads_that_are_discarded_or_asked_for_are_allowed():
    def log_likelihood(x, g):
        masked = jnp.where(g < 3, x[g], 0) + (g < 3) * x[g]
        return masked + x[-g] + x[jnp.clip(g, 0, 2)] + x.at[g].get(mode="fill", fill_value=0)

    assert prepare(pdjax.Model(normal, log_likelihood, GROUP), jnp.zeros(3)).row_count == 6


def test_an_integer_column_whose_square_wraps_round_is_refused():
    model = pdjax.Model(normal, lambda x, pay: 1e-9 * pay**2 * x, np.array([46_340, 46_341]))
    with pytest.raises(ValueError, match="row 1, where data is 46341.*overflow"):
        sample(model, 0.0)


def stopped(x):
    return normal(x) - jax.lax.stop_gradient(jnp.sum(x))


def softplus_with(derivative):
    function = jax.custom_jvp(lambda x: jnp.logaddexp(0, x))
    function.defjvps(lambda tangent, value, x: derivative(x) * tangent)
    return function


def rows_with(softplus):
    return pdjax.Model(normal, lambda x, y: y * x - softplus(x), np.array([0.0, 1, 1]))


STEEP = rows_with(softplus_with(lambda x: 1.05 * jax.nn.sigmoid(x)))
UNBENT = rows_with(softplus_with(lambda x: jax.nn.sigmoid(jax.lax.stop_gradient(x))))


@pytest.mark.parametrize(
    "run, target, options",
    [
        (sample, stopped, {"method": "forward"}),
        (sample, stopped, {"bound": "grid"}),
        (sample, stopped, {"bound": 20}),
        pytest.param(sample, STEEP, {"method": "forward"}, marks=slow),
        pytest.param(scale, stopped, {}, marks=slow),
        pytest.param(scale, UNBENT, {}, marks=slow),
        pytest.param(pdjax.find_mode, stopped, {}, marks=slow),
    ],
)
def test_derivatives_that_disagree_with_the_density_are_refused(run, target, options):
    with pytest.raises(pdjax.SamplingError, match="disagree with its values.*stop_gradient"):
        run(target, 0.0, **options)


def test_a_true_derivative_of_ones_own_passes():
    posterior = prepare(rows_with(softplus_with(jax.nn.sigmoid)), 0.0)
    assert check_derivatives(posterior, Preconditioner(np.zeros(1), np.ones(1)), 2) is None


def test_kinks_jumps_and_rounding_are_not_taken_for_a_wrong_derivative():
    def values(t, place, size):
        gap = t - place
        cancelling = (1 / size + size * jnp.sin(gap)) - jax.lax.optimization_barrier(1 / size)
        return jnp.stack([jnp.abs(gap), gap + size * (gap > 0), jnp.tanh(gap / size), cancelling])

    def flagged(factor, *args):
        def curve(t):
            value, slope = jax.jvp(lambda t: values(t, *args), (t,), (0 * t + 1,))
            return value, factor * slope

        return slopes.disagree(curve, 0, jnp.float32)

    rng = np.random.default_rng(0)
    cases = rng.uniform(-0.2, 1.2, 4000), 10 ** rng.uniform(-5, 0, 4000)
    run = jax.jit(jax.vmap(flagged, (None, 0, 0)))
    assert not run(1.0, *cases).any() and run(1.05, *cases).mean() > 0.25


@slow
@pytest.mark.parametrize("part", ["drift", "diffusion"])
def test_cis_refuses_a_coefficient_with_a_stopped_gradient(part):
    def drift(x):
        return -jax.lax.stop_gradient(x) if part == "drift" else -x

    def diffusion(x):
        return jnp.diag(2 + jnp.sin(x if part == "drift" else jax.lax.stop_gradient(x)))

    with pytest.raises(pdjax.SamplingError, match="disagree with its values"):
        pdjax.cis(drift, diffusion, [0.5], 0.3, key=KEY, particles=500)


@slow
@pytest.mark.parametrize(
    "options", [{"bound": 40}, {"estimator": pdjax.Subsample("cv", constants=1.0)}]
)
def test_a_jump_in_the_rows_is_warned_of_under_the_users_bounds(options):
    model = pdjax.Model(normal, lambda x, y: normal(y - x) - (y > x), np.array([0.0, 1]))
    with pytest.warns(pdjax.SamplingWarning, match="continuity is unproved"):
        sample(model, 0.2, method="zigzag", **options)


def test_a_mode_that_no_chain_reaches_is_named():
    def log_density(x):
        return jnp.logaddexp(-(x**2) / 2, jnp.log(0.1) - (x + 25) ** 2 / 2)

    with pytest.warns(pdjax.SamplingWarning, match=r"another mode near x = -2[45]\."):
        result = pdjax.sample(log_density, 0.5, key=KEY, draws=200)
    assert result.draws.min() > -10


def test_a_curved_ridge_is_not_called_another_mode(recwarn):
    def log_density(x):
        return -10 * (x[0] * x[1] - 1) ** 2 - jnp.sum((x - 1) ** 2) / 2

    pdjax.sample(log_density, jnp.full(2, 0.5), key=KEY)
    assert not [w for w in recwarn if "another mode" in str(w.message)]
