"""General CIS and signed SMC, on ∂ₜp = ½p″ - ½x²p. From N(m, 1), p has mean m·exp(-t)."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import pdjax
from pdjax import smc
from pdjax.smc import importance

KEY = jax.random.key(0)
slow = pytest.mark.slow
BROWNIAN = smc.gaussian_proposal(lambda y, s: (y, s))


def killed(p, x):
    return 0.5 * jax.grad(jax.grad(p))(x) - 0.5 * x**2 * p(x)


def langevin(p, x):
    return 0.5 * jax.grad(jax.grad(p))(x) + jax.grad(lambda x: x * p(x))(x) / 4


def noisy_rho(key, x, y, s):
    return -0.5 * x**2 + jax.random.normal(key)


def flipping_rho(key, x, y, s, rate, chance):
    """An estimate that makes a factor negative with the given chance, on purpose."""
    noise = 2 * (rate + y**2) * (chance - jax.random.bernoulli(key, chance))
    return -0.5 * x**2 + noise


FLIPPING = smc.importance_move(BROWNIAN, rho=flipping_rho, rate=lambda y, rate, _: rate + y**2)
KERNEL = smc.smc(FLIPPING)


def killed_mass(mean, time):
    return np.exp(-time / 2 - mean**2 / 4 * (1 - np.exp(-2 * time)))


def population(kernel, size, key=KEY):
    return kernel.init(smc.walkers(1 + jax.random.normal(key, (size,))))


@pytest.mark.parametrize(
    ("options", "mass", "decay"),
    [
        pytest.param({"operator": killed, "rate": 6}, killed_mass(1, 0.7), 1, marks=slow),
        pytest.param(
            {"rho": noisy_rho, "rate": lambda y: 3 + y**2}, killed_mass(1, 0.7), 1, marks=slow
        ),
        ({"operator": langevin, "rate": 3, "exponent": 0.5}, 1, 1 / 4),
    ],
    ids=["constant", "position-dependent with noisy rho", "singular"],
)
def test_weights_are_unbiased(options, mass, decay):
    kernel = smc.smc(smc.importance_move(BROWNIAN, **options), threshold=0)
    end = jax.jit(lambda: kernel.step(jax.random.key(1), population(kernel, 40_000), 0.7)[0])()
    weight = np.asarray(end.sign * jnp.exp(end.log_weight + end.log_scale))
    for terms, truth in (weight, mass), (weight * end.state.position, mass * np.exp(-0.7 * decay)):
        assert abs(terms.mean() - truth) < 4 * stats.sem(terms) < 0.2 * truth


def test_autodiff_rho_matches_the_formula_far_in_the_tail():
    rho = jax.jit(importance.autodiff_rho(langevin, BROWNIAN))
    x, y, s = jnp.float32(9), jnp.float32(1), jnp.float32(0.1)
    assert rho(KEY, x, y, s) == pytest.approx((1 - 9 * 8 / 0.1) / 4, rel=1e-4)


def test_a_recorded_path_obeys_the_recursion():
    move = smc.importance_move(BROWNIAN, rho=lambda key, x, y, s: -0.5 * x**2, rate=20)
    path = smc.record_path(move, 1, 5, key=KEY)
    assert path.time[0] == 0 and path.time[-1] == pytest.approx(5, rel=1e-5)
    assert abs(len(path.time) - 2 - 100) < 40
    np.testing.assert_allclose(
        path.weight[1:-1], np.cumprod(1 - path.position[1:-1] ** 2 / 40), 1e-4
    )
    assert path.weight[-1] == path.weight[-2]
    assert stats.kstest(np.diff(path.position) / np.sqrt(path.gap[1:]), "norm").pvalue > 0.001


@slow
def test_a_full_path_buffer_is_refused_and_keeps_what_it_has():
    move = smc.importance_move(BROWNIAN, operator=killed, rate=20)
    with pytest.raises(pdjax.SamplingError, match="max_events") as caught:
        smc.record_path(move, 1.0, 5, key=KEY, max_events=10)
    assert len(caught.value.partial.time) == 12


@slow
@pytest.mark.parametrize("scheme", ["systematic", "stratified", "residual", "multinomial"])
@pytest.mark.parametrize("when", [{"threshold": 0.9}, {"every": 2}])
def test_resampling_keeps_the_mass_unbiased(scheme, when):
    mass, moment = replicate(smc.smc(FLIPPING, resampling=scheme, **when), size=8, runs=20_000)[:2]
    assert abs(mass.mean() - killed_mass(1, 2)) < 4 * stats.sem(mass) < 0.02
    assert abs(moment.mean() - killed_mass(1, 2) * np.exp(-2)) < 4 * stats.sem(moment) < 0.05


def replicate(kernel, size, runs):
    """Mean w, w·x and |w| at time 2, for each of many small populations."""

    def one(key):
        first, rest = jax.random.split(key)
        keys = jax.random.split(rest, 4)
        end, _ = jax.lax.scan(
            lambda p, k: kernel.step(k, p, 0.5, 4, 0.05), population(kernel, size, first), keys
        )
        weight = end.sign * jnp.exp(end.log_weight + end.log_scale)
        means = jnp.stack([weight, weight * end.state.position, jnp.abs(weight)]).mean(axis=1)
        return jnp.where(jnp.all(weight == 0), 0, means)

    return np.asarray(jax.jit(jax.vmap(one))(jax.random.split(KEY, runs))).T


@slow
def test_cancellation_is_unbiased_and_lowers_the_absolute_weight():
    cancel = smc.cancel_signs(BROWNIAN, group=12)
    mass, moment, size = replicate(smc.smc(FLIPPING, cancel=cancel), size=32, runs=1500)
    assert abs(mass.mean() - killed_mass(1, 2)) < 4 * stats.sem(mass) < 0.02
    assert abs(moment.mean() - killed_mass(1, 2) * np.exp(-2)) < 4 * stats.sem(moment) < 0.05
    # Left alone, each of 8 or more events would multiply E|W| / E[W] by about 1.1.
    assert size.mean() < 1.5 * mass.mean()


def test_cancellation_gives_the_mixtures_ratio_within_groups_of_neighbours():
    origin, weight = np.array([0.0, 9, 1, 10, 20]), np.array([2.0, 1, -1, -3, -1])
    walker = importance.Walker(jnp.array([0.2, 9.9, 0.4, 9, 0.3]), jnp.array(origin), jnp.ones(5))
    cancel = jax.jit(smc.cancel_signs(BROWNIAN, group=2))
    log_weight, sign = cancel(walker, jnp.log(np.abs(weight)), jnp.sign(weight))
    groups = np.array([0, 1, 0, 1, 2])
    kernels = stats.norm.pdf(np.float64(walker.position)[:, None], origin) * (
        groups[:, None] == groups
    )
    expected = np.abs(weight) * (kernels @ weight) / (kernels @ np.abs(weight))
    np.testing.assert_allclose(sign * jnp.exp(log_weight), expected, rtol=1e-4)


def test_a_run_follows_the_law_over_time():
    times = np.array([0.3, 0.5, 1, 2, 3, 4])
    history = smc.run(
        KERNEL, population(KERNEL, 4000), times, key=jax.random.key(1), args=(20.0, 0.0)
    )
    # The standard errors are about 0.025 and 0.02.
    np.testing.assert_allclose(history.estimates, np.exp(-times), atol=0.1)
    np.testing.assert_allclose(history.log_mean_weight, np.log(killed_mass(1, times)), atol=0.08)
    np.testing.assert_array_equal(history.resampled, history.effective_size < 2000)
    assert history.resampled.any() and not history.resampled.all()
    assert history.counts["moves"] == history.counts["events"] + 6 * 4000


def test_a_decaying_sign_ratio_is_warned_of_and_then_refused():
    with (
        pytest.warns(pdjax.SamplingWarning, match="opposite sign"),
        pytest.raises(pdjax.SamplingError, match="noise") as caught,
    ):
        smc.run(KERNEL, population(KERNEL, 4000), np.arange(1, 99) / 4, key=KEY, args=(4.0, 0.05))
    assert caught.value.partial.sign_ratio[0] > 0.7 > 0.3 > caught.value.partial.sign_ratio[-1]


@pytest.mark.parametrize("rate", [-1.0, np.nan, np.inf])
def test_a_rate_that_is_not_positive_is_refused(rate):
    with pytest.raises(pdjax.SamplingError, match="with a particle at"):
        smc.run(KERNEL, population(KERNEL, 4000), 1, key=KEY, args=(rate, 0.0))


def test_bad_arguments_are_refused():
    with pytest.raises(TypeError, match="exactly one"):
        smc.importance_move(BROWNIAN, rate=1)
    with pytest.raises(ValueError, match="exponent"):
        smc.importance_move(BROWNIAN, operator=killed, rate=1, exponent=0)
    kernel = smc.smc(smc.importance_move(BROWNIAN, rho=lambda key, x, y, s: x, rate=1))
    with pytest.raises(ValueError, match=r"got \(2,\)"):
        kernel.step(KEY, kernel.init(smc.walkers(jnp.zeros((5, 2)))), 1.0)
    with pytest.raises(TypeError, match="walkers"):
        kernel.step(KEY, kernel.init(jnp.zeros(5)), 1.0)
