"""Runs with a Metropolis step, on densities that gradients alone would get wrong."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from arviz_stats.base import array_stats
from scipy import special, stats

import pdjax
from pdjax import Status, mcmc
from pdjax.core import devices
from pdjax.geometry import adaptation
from pdjax.mcmc.adjusted import kernel
from tests.mcmc.test_kernels import follows, log_gamma, population
from tests.runs.cases import assert_same_run

KEY = jax.random.key(0)
slow = functools.partial(pytest.param, marks=pytest.mark.slow)
METHODS = ["hamiltonian", "bps", "zigzag", "boomerang"]
# Cells that end on the jump and on the wall.
GRID = -1.5 + (np.arange(500) + 0.5) / 100, -9 + (np.arange(600) + 0.5) / 50


def rough(x, xp=jnp):
    """Skewed and correlated, with a jump at x₀ = 0.5 and a wall at x₀ = −1.5."""
    a, b = x[..., 0], x[..., 1]
    smooth = 2 * a - xp.exp(a) + 1.5 * (b - a / 2) - xp.exp(b - a / 2)
    return xp.where(a > -1.5, smooth - 1.2 * (a > 0.5), -xp.inf)


truth = functools.partial(rough, xp=np)


@functools.cache
def run(method="auto", **options):
    options = {"draws": 8000, "bound": "auto" if method == "auto" else "metropolis"} | options
    return pdjax.sample(rough, np.zeros(2), key=KEY, method=method, **options)


@pytest.mark.parametrize("method", ["auto", "bps", slow("zigzag"), slow("boomerang")])
def test_a_jump_and_a_wall_agree_with_quadrature(method, agrees):
    result = run(method)
    found = result.diagnostics
    assert agrees(result.draws, truth, *GRID) and result.draws[..., 0].min() > -1.5
    assert (found.method, found.bound) == (method.replace("auto", "hamiltonian"), "metropolis")
    assert found.certified and (found.reason is not None) == (method == "auto")
    assert found.not_finite > 0 and found.divergences == 0 and 0.2 < found.acceptance < 1


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_a_velocity_that_is_kept_is_reversed_on_rejection(method, agrees):
    assert agrees(run(method, refresh_rate=0.1).draws, truth, *GRID)


@pytest.mark.parametrize("method", METHODS)
def test_a_kernel_keeps_the_law_however_coarse_its_step(method):
    law = stats.loggamma(0.7)
    starts = law.rvs((20_000, 2), random_state=0)
    density = functools.partial(log_gamma, shape=0.7)
    step = mcmc.kernel(density, method=method, bound="metropolis", time=3.0, step_size=1.7)
    state, info = population(step, starts, 4)
    assert info.certified.all() and np.mean(state.position != np.float32(starts)) > 0.9
    assert follows(state.position.ravel(), law)


@pytest.mark.slow
def test_halved_steps_are_checked_on_the_way_back():
    """A funnel's neck strays at many levels, and a kernel with no such check would leave it."""
    rng = np.random.default_rng(0)
    v = rng.normal(0, 3, 5000)
    starts = np.column_stack([v, np.exp(v / 2)[:, None] * rng.normal(size=(len(v), 2))])

    def funnel(x):
        return -(x[0] ** 2) / 18 - x[0] - jnp.sum(x[1:] ** 2) * jnp.exp(-x[0]) / 2

    state, _ = population(mcmc.kernel(funnel, method="hamiltonian", time=2.0), starts, 6)
    assert np.mean(state.position[v < -4, 0] != np.float32(v[v < -4])) > 0.5
    assert follows(state.position[:, 0], stats.norm(0, 3))
    assert follows(state.position[:, 1] * np.exp(-state.position[:, 0] / 2), stats.norm())


@jax.custom_jvp
def mistaken_exp(x):
    return jnp.exp(x)


mistaken_exp.defjvp(lambda x, dx: (jnp.exp(*x), 0.5 * jnp.exp(*x) * dx[0]))


@pytest.mark.parametrize("bound", ["auto", slow("metropolis")])
def test_a_wrong_custom_derivative_costs_only_speed(bound, agrees):
    result = pdjax.sample(lambda x: 2 * x - mistaken_exp(x), 0.0, key=KEY, bound=bound, draws=3000)
    assert agrees(result.draws, lambda x: (2 * x - np.exp(x))[:, 0], np.linspace(-9, 4, 2000))


@pytest.mark.parametrize("as_rows", [slow(True), False])
def test_float32_keeps_the_accept_step_on_tall_data(as_rows):
    """The log-density is about −10⁷, where float32's numbers are a whole nat apart."""
    count, events = 20_000, 3
    y = np.float32(np.arange(count) < events)
    constant = 500 + np.random.default_rng(0).uniform(size=count).astype(np.float32)

    def row(t, data):
        return data["y"] * t - jnp.exp(t) / count - data["constant"] / 100

    data = {"y": y, "constant": constant}
    if as_rows:
        target = pdjax.Model(lambda t: -1e7 + 0 * t, row, data)
    else:
        target = lambda t: jnp.sum(row(t, data)) - 1e7  # noqa: E731
    result = pdjax.sample(target, 0.0, key=KEY, bound="metropolis", draws=1500)
    summary = result.summary()
    assert abs(summary["mean"][0] - special.digamma(events)) < 4 * summary["mcse"][0] < 0.06
    assert result.diagnostics.acceptance > 0.7


def far_jump(x):
    """Logistic wherever a short warm-up looks, and nine times as high beyond 9."""
    return jax.scipy.stats.logistic.logpdf(x) + jnp.where(x > 9, jnp.log(9.0), 0)


@pytest.mark.slow
def test_a_jump_in_a_tail_starts_every_chain_again(tmp_path):
    options = {"key": KEY, "method": "bps", "warmup": 20}
    short = pdjax.sample(far_jump, 0.0, draws=20, **options)
    assert short.diagnostics.bound == "certified"
    short.save(tmp_path / "run")
    whole = pdjax.sample(far_jump, 0.0, draws=100_000, **options)
    found, tail = whole.diagnostics, 9 * stats.logistic.sf(9)
    assert found.bound == "metropolis" and found.certified and "dropped" in found.reason
    beyond = np.asarray(whole.extend(1_900_000).draws > 9).reshape(100, -1).mean(axis=1)
    assert (
        abs(beyond.mean() - tail / (tail + stats.logistic.cdf(9)))
        < 4 * stats.sem(beyond)
        < tail / 2
    )
    for start in short, pdjax.load(tmp_path / "run", far_jump):
        longer = start.extend(100_000 - 20)
        assert longer.draws.shape == whole.draws.shape and "dropped" in longer.diagnostics.reason
    assert short.diagnostics.bound == "certified" and short.draws.shape == (4, 20)


def test_a_resumed_run_is_the_run_that_never_stopped(tmp_path):
    (first := run(draws=40)).save(tmp_path / "run")
    assert_same_run(pdjax.load(tmp_path / "run"), first)
    resumed = pdjax.load(tmp_path / "run", rough).extend(7960)
    assert_same_run(resumed, run("auto"))
    assert_same_run(first.extend(13).extend(7947), resumed)
    longer = first.extend(25)
    watched = adaptation.with_radius(longer._free, longer._bulk)
    np.testing.assert_allclose(longer._with_radius(longer._free), watched, rtol=1e-6)
    # The draws that are judged do not depend on how the run was cut.
    for every in 2, 7, 50:
        np.testing.assert_array_equal(longer._of_chains([1], every), longer._free[1:2, ::every])


@pytest.mark.parametrize("method", ["hamiltonian", slow("zigzag")])
def test_lanes_of_an_accelerator_agree_with_quadrature(method, agrees, monkeypatch):
    monkeypatch.setattr(devices, "is_accelerator", lambda device: True)
    result = run(method, chains=64, draws=300, device=jax.devices()[0])
    assert isinstance(result._parts[0], jax.Array) and len(result._run.chains.groups) == 1
    assert agrees(result.draws, truth, *GRID)


@pytest.mark.slow
def test_the_tuned_sampler_is_a_pure_kernel_too(agrees):
    tuned = pdjax.sample_kernel(rough, np.zeros(2), key=KEY)

    def chain(key, state):
        def step(state, key):
            state, _ = tuned.step(key, state)
            return state, state.position

        return jax.lax.scan(step, state, jax.random.split(key, 3000))[1]

    assert agrees(jax.vmap(chain)(jax.random.split(KEY, 4), tuned.warm), truth, *GRID)


@pytest.mark.slow
def test_divergences_are_reported_with_where_they_happen(monkeypatch, tmp_path):
    monkeypatch.setattr(kernel, "HALVINGS", 1)  # as if the neck were a thousand times narrower

    def funnel(p):
        return -(p["v"] ** 2) / 18 - 2 * p["v"] - jnp.sum(p["x"] ** 2) * jnp.exp(-p["v"]) / 2

    with pytest.warns(pdjax.SamplingWarning) as caught:
        result = pdjax.sample(funnel, {"v": 0.0, "x": np.ones(4)}, key=KEY, method="hamiltonian")
    assert any("moves diverged, typically near" in str(one.message) for one in caught)
    marked, v = result.diverging, np.asarray(result.draws["v"])
    assert 0 < marked.sum() <= result.diagnostics.divergences
    assert np.median(v[marked]) < np.median(v[~marked]) - 1
    result.save(tmp_path / "run")
    np.testing.assert_array_equal(pdjax.load(tmp_path / "run").diverging, marked)
    np.testing.assert_array_equal(result.to_arviz().sample_stats["diverging"], marked)


def half_undefined(x):
    return jnp.sum(-(x**2) / 2 + 0 * jnp.sqrt(x + 1))


def test_nan_where_the_density_has_mass_is_a_fault():
    with pytest.raises(pdjax.SamplingError, match="still has mass"):
        pdjax.sample(half_undefined, 0.0, key=KEY, bound="metropolis")
    step = mcmc.kernel(half_undefined, method="hamiltonian")
    state, _ = population(step, np.zeros((50, 1)), 30)
    failed = np.asarray(state.status) == Status.UNDEFINED
    assert failed.mean() > 0.5 and np.isnan(state.position[failed]).all()


@pytest.mark.parametrize(
    "options, message",
    [
        ({"method": "forward", "bound": "metropolis"}, "no adjusted form"),
        ({"method": "hamiltonian", "bound": "certified"}, "needs a Metropolis step"),
        ({"bound": "metropolis", "keep_path": True}, "needs a true path"),
        ({"bound": "metropolis", "estimator": "cv"}, "reads every row"),
        ({"method": "hamiltonian", "refresh_rate": 0}, "above 0"),
    ],
)
def test_options_that_contradict_each_other_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        pdjax.sample(rough, np.zeros(2), key=KEY, **options)


@pytest.mark.parametrize(
    "options", [{"bound": "certified"}, {"method": "forward"}, {"keep_path": True}]
)
def test_an_explicit_choice_is_never_overridden(options):
    with pytest.raises(pdjax.SamplingError, match="stops being finite"):
        pdjax.sample(rough, np.zeros(2), key=KEY, **options)


@pytest.mark.parametrize(
    "log_density",
    [
        lambda x: 0.02 * x - 0.04 * jnp.log(1 + jnp.exp(x)),
        slow(lambda x: jnp.log(jnp.prod(jax.scipy.stats.norm.pdf(np.linspace(-1, 1, 78), x)))),
    ],
    ids=["overflow", "underflow"],
)
def test_the_end_of_float32_is_not_taken_for_an_edge(log_density):
    with pytest.raises(pdjax.SamplingError, match="still has mass"):
        pdjax.sample(log_density, 0.0, key=KEY)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["bps", "zigzag"])
def test_the_distance_from_the_centre_mixes_in_many_dimensions(method):
    options = {"method": method, "bound": "metropolis"}
    draws = np.asarray(pdjax.sample(log_gamma, np.zeros(50), key=KEY, **options).draws, float)
    squares = np.mean(draws**2, axis=-1)
    error = array_stats.mcse(squares, method="mean")
    assert abs(squares.mean() - stats.loggamma(2).moment(2)) < 4 * error < 0.03


@pytest.mark.slow
def test_a_short_warm_up_still_adapts():
    result = pdjax.sample(log_gamma, np.zeros(5), key=KEY, method="hamiltonian", warmup=200)
    assert result._run.plan.geometry.bulk.centre.mean() == pytest.approx(0.42, abs=0.2)  # mode 0.69


def test_moves_that_never_refresh_are_warned_of():
    with pytest.warns(pdjax.SamplingWarning, match="may never reach"):
        mcmc.kernel(log_gamma, method="zigzag", bound="metropolis", refresh_rate=0)
    with pytest.raises(ValueError, match="above 0"):
        mcmc.kernel(log_gamma, method="hamiltonian", refresh_rate=0)
    with pytest.raises(ValueError, match="bound='metropolis'"):
        mcmc.kernel(log_gamma, step_size=0.1)


@pytest.mark.slow
def test_a_kernel_that_cannot_move_is_not_certified():
    step = mcmc.kernel(lambda x: log_gamma(1e6 * x), method="hamiltonian")
    state, info = population(step, np.zeros((4, 1)), 1)
    assert not state.position.any() and not info.certified.any()


@pytest.mark.skipif(not hasattr(jax, "new_ref"), reason="this JAX has no mutable arrays")
@pytest.mark.parametrize("bound", ["auto", slow("metropolis")])
def test_writes_to_a_mutable_array_are_kept(bound, agrees):
    def log_density(x):
        total = jax.new_ref(jnp.zeros(()))
        total[...] += jnp.log(jax.nn.sigmoid(3 * x))
        return total[...] - x**2 / 2

    result = pdjax.sample(log_density, 0.0, key=KEY, bound=bound)
    grid = np.linspace(-6, 6, 2000)
    assert agrees(result.draws, lambda x: (special.log_expit(3 * x) - x**2 / 2)[:, 0], grid)


@pytest.mark.slow
def test_auto_adjusts_where_proofs_would_cost_more():
    found = pdjax.sample(log_gamma, np.zeros(5), key=KEY).diagnostics
    assert found.bound == "metropolis" and found.reason
    assert (
        pdjax.sample(log_gamma, np.zeros(5), key=KEY, method="bps").diagnostics.bound == "certified"
    )


@pytest.mark.slow
def test_a_flat_ridge_does_not_carry_warm_up_away(agrees):
    """Along x₀ + x₁ there is no curvature at the mode. Across it the law is narrow and skewed."""

    def density(along, across, xp):
        return -((along / 30) ** 4) + 2 * across - xp.exp(across)

    result = pdjax.sample(
        lambda x: density(x[0] + x[1], 10 * (x[0] - x[1]), jnp),
        np.zeros(2),
        key=KEY,
        draws=4000,
        bound="metropolis",
    )
    turned = np.asarray(result.draws, float) @ [[1, 10], [1, -10]]
    axes = np.linspace(-70, 70, 281), np.linspace(-9, 4, 261)
    assert agrees(turned, lambda points: density(*points.T, np), *axes)


@pytest.mark.slow
def test_heavy_tails_do_not_carry_warm_up_away():
    """Student's t with 3 degrees of freedom, from a start far out in its tail."""
    result = pdjax.sample(
        lambda x: -2 * jnp.log1p(x**2 / 3).sum(),
        np.full(2, 1000.0),
        key=KEY,
        draws=10_000,
        bound="metropolis",
    )
    levels = np.array([0.02, 0.25, 0.5, 0.75, 0.98])
    draws = np.moveaxis(np.asarray(result.draws), -1, 0)
    below = 1.0 * (draws < stats.t.ppf(levels, 3)[:, None, None, None])
    errors = below.mean(axis=(2, 3)) - levels[:, None]
    assert np.all(abs(errors) < 4 * array_stats.mcse(below, method="mean"))
