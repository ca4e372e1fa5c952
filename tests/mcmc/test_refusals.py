"""Runs that must fail or warn, and users' own bounds."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pdjax
from pdjax.runs import convergence
from pdjax.runs.convergence import describe, doubt

KEY = jax.random.key(0)
LINE = np.linspace(-25, 25, 4001)


def normal(x):
    return -jnp.sum(x**2) / 2


def skewed(x):
    """Its gradient lies between −3 and 1, and changes by at most 1 for each unit of x."""
    return jnp.sum(x - 4 * jax.nn.softplus(x))


def skewed_truth(x):
    return (x - 4 * np.logaddexp(0, x))[:, 0]


def affine(x, v):
    return pdjax.Bound(-v @ jax.grad(skewed)(x), v @ v)


def piecewise(x, v):
    now = -v @ jax.grad(skewed)(x)
    return pdjax.Bound(jnp.stack([now + 0.5, now + 1.5]), 0, jnp.array([0.5, 1.0]))


@pytest.mark.parametrize("bound", [3, affine, piecewise], ids=["constant", "affine", "piecewise"])
def test_a_users_own_bound(bound, agrees):
    result = pdjax.sample(skewed, [0], key=KEY, method="zigzag", bound=bound)
    found = result.diagnostics
    assert found.bound == "user" and not found.certified
    assert agrees(result.draws, skewed_truth, LINE)
    if bound == 3:
        assert abs(found.proposals - 3 * found.time) < 4 * np.sqrt(3 * found.time)


def test_a_bound_at_half_the_rate_is_refused_with_the_draws_so_far():
    with pytest.raises(pdjax.SamplingError, match="x.0. = .*exceeded its bound") as caught:
        pdjax.sample(skewed, [0], key=KEY, method="zigzag", bound=1.5, warmup=0)
    assert caught.value.partial.draws.shape[0] == 4


def test_a_grid_bound_is_right_on_smooth_targets(agrees):
    result = pdjax.sample(skewed, [0], key=KEY, bound="grid")
    assert not result.diagnostics.certified and agrees(result.draws, skewed_truth, LINE)


def test_violations_of_a_grid_bound_are_counted_and_warned_of():
    def spiky(x):
        return normal(x) + 0.01 * jnp.exp(-(((x - 1) / 0.01) ** 2))

    with pytest.warns(pdjax.SamplingWarning, match="grid bound was below"):
        result = pdjax.sample(spiky, 0.0, key=KEY, bound="grid", draws=3000)
    assert result.diagnostics.violations > 0


def test_certified_means_certified_or_refused():
    def log_density(x):
        return normal(x) + jnp.linalg.cholesky(jnp.eye(6) + x[0] * x[0])[1, 1]

    with pytest.raises(ValueError, match="cholesky"):
        pdjax.sample(log_density, [0, 0], key=KEY, bound="certified")


@pytest.mark.parametrize("bound", ["certified", "grid"])
def test_a_jump_in_the_density_is_refused(bound):
    def halved(x):
        return normal(x) + jnp.where(x < 0, jnp.log(0.5), 0)

    with pytest.raises(pdjax.SamplingError, match="density jumps"):
        pdjax.sample(halved, 1.0, key=KEY, bound=bound)


def test_a_continuous_where_is_right_but_not_certified(agrees):
    with pytest.warns(pdjax.SamplingWarning, match="continuity is unproved"):
        result = pdjax.sample(
            lambda x: jnp.where(x**3 > 0, -2 * x, x), 1.0, key=KEY, method="forward"
        )
    assert not result.diagnostics.certified
    assert agrees(result.draws, lambda x: np.minimum(-2 * x, x)[:, 0], LINE)


def test_a_nan_gradient_is_never_read_as_no_event():
    def log_density(x):
        return normal(x) + jnp.where(x > 2, 0, 1e-3 * jnp.sqrt(2 - x) ** 4)

    with pytest.raises(pdjax.SamplingError, match=r"at x = (1\.9|2)"):
        pdjax.sample(log_density, 0.0, key=KEY, method="forward")


def test_a_norm_from_the_origin(agrees):
    result = pdjax.sample(lambda x: -(jnp.linalg.norm(x) ** 2) / 2, jnp.zeros(3), key=KEY)
    assert agrees(result.draws[..., 0], lambda x: -(x[:, 0] ** 2) / 2, LINE)


def test_the_budget_of_steps_ends_a_run():
    with pytest.raises(pdjax.SamplingError, match="budget"):
        pdjax.sample(skewed, [0], key=KEY, method="zigzag", bound=1e6, max_steps=1000)


@pytest.mark.parametrize(
    "options, error, message",
    [
        ({"refresh": 5}, TypeError, "Did you mean 'refresh_rate'"),
        ({"method": "zigzog"}, ValueError, "Did you mean 'zigzag'"),
        ({"estimator": "cv3"}, ValueError, "Did you mean 'cv"),
        ({"estimator": "cv"}, ValueError, "plain log-density has none"),
        ({"bound": -1}, ValueError, "`bound`"),
        ({"draws": 0}, ValueError, "`draws`"),
        ({"chains": 2.5}, ValueError, "`chains`"),
        ({"draws": 10**13}, ValueError, "over the limit"),
        ({"key": 0}, TypeError, "jax.random.key"),
        ({"chain_inits": np.zeros((3, 2))}, ValueError, "each of the 4"),
        ({"chain_inits": np.zeros((4, 3))}, ValueError, "shaped like `init`"),
        (
            {"method": pdjax.mcmc.bouncy_particle()._replace(signed_rate=lambda v, u: abs(v @ u))},
            ValueError,
            "linear in the gradient",
        ),
    ],
)
def test_bad_options(options, error, message):
    with pytest.raises(error, match=message):
        pdjax.sample(normal, jnp.zeros(2), **{"key": KEY} | options)


def test_stuck_chains_never_get_a_high_sample_size():
    rng = np.random.default_rng(0)
    good = rng.normal(size=(4, 500, 9))
    names = list("abcdefghi")
    assert doubt(good, names) is None and doubt(1e-20 * good, names) is None
    constant, apart, heavy = good.copy(), good.copy(), good.copy()
    constant[..., 4] = 1.0
    apart[:2, :, 5] += 6
    heavy[0, 100:160, 6] += 300
    for draws, name in [(constant, "e"), (apart, "f"), (heavy, "g")]:
        assert f"{name} has an effective sample size" in doubt(draws, names)
    assert np.isnan(describe(constant)["ess_bulk"][4])


def test_the_chains_that_stand_for_many_do_not_share_one_start():
    for chains in (2**12, 2**20):
        assert len(set(convergence.some_chains(chains, 100, most=0) % 64)) > 32
