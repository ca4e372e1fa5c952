"""Targets of kinds that have broken other samplers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint
from jax.scipy import stats
from scipy import special

import pdjax
from pdjax.mcmc import family
from pdjax.tracing import compiling

KEY = jax.random.key(0)
LINE = np.linspace(-9, 9, 2001)


def normal(centre, width):
    parameters = np.float32([[centre], [width]])
    return lambda x: -jnp.sum(((x - parameters[0]) / parameters[1]) ** 2) / 2


def standard(z):
    return -np.sum(z**2, axis=1) / 2


@pytest.mark.parametrize("centre, width", [(100, 0.01), (0, 1e-11), (0, 1e8)])
def test_any_centre_and_scale(centre, width, agrees):
    result = pdjax.sample(normal(centre, width), [1], key=KEY)
    assert agrees((np.float64(result.draws) - centre) / width, standard, LINE)


@pytest.mark.parametrize("method", ["boomerang", "zigzag"])
def test_a_far_start_leaves_no_transient(method, agrees):
    starts = np.full((4, 1), 1000.0)
    result = pdjax.sample(normal(0, 1), [1000], key=KEY, chain_inits=starts, method=method)
    assert np.abs(result.draws).max() < 5 and agrees(result.draws, standard, LINE)


@pytest.mark.slow
def test_boomerang_comes_in_from_an_exponential_tail(agrees):
    options = {"method": "boomerang", "chain_inits": np.full(4, -300.0)}
    result = pdjax.sample(lambda x: 9 * x - jnp.exp(x), 0.0, key=KEY, **options)
    assert agrees(result.draws, lambda x: (9 * x - np.exp(x))[:, 0], LINE)


def test_a_posterior_that_float32_cannot_resolve_is_refused():
    with pytest.raises(pdjax.SamplingError, match="too narrow for float32"):
        pdjax.sample(normal(1e6, 0.01), [1e6], key=KEY)


@pytest.mark.parametrize("size", [1, 3])
@pytest.mark.parametrize(
    "dynamics",
    [make() for make in family.NAMED.values()] + [family.forward_event_chain(velocities="sphere")],
    ids=lambda dynamics: dynamics.name,
)
def test_a_velocity_along_the_gradient_bounces_back(dynamics, size):
    velocity = dynamics.velocity(KEY, jnp.zeros(size))
    for scale in [1e-30, 1.0, 1e30]:
        jumped = dynamics.jump(KEY, jnp.zeros(size), velocity, scale * velocity)
        assert np.isfinite(jumped).all() and jumped @ velocity < velocity @ velocity


# Missing the mode gives 0.044, and a grid that sometimes steps over it gives 0.132.
@pytest.mark.parametrize(
    "draws, wrong", [(600, 0.044), pytest.param(12_000, 0.132, marks=pytest.mark.slow)]
)
def test_a_narrow_mode_gets_its_mass(draws, wrong):
    def log_density(x):
        parts = jnp.log(0.9) + stats.norm.logpdf(x), jnp.log(0.1) + stats.norm.logpdf(x, 1, 0.003)
        return jnp.logaddexp(*parts)

    result = pdjax.sample(log_density, 0.0, key=KEY, method="zigzag", draws=draws)
    near = np.abs(result.draws - 1) < 0.1
    right = 0.1 + 0.9 * (special.ndtr(1.1) - special.ndtr(0.9))
    error = near.reshape(48, -1).mean(axis=1).std(ddof=1) / np.sqrt(48)
    assert result.diagnostics.certified
    assert abs(near.mean() - right) < 4 * error < right - wrong


@pytest.mark.parametrize("method", ["auto", pytest.param("zigzag", marks=pytest.mark.slow)])
def test_a_kink_drops_to_a_lower_order(method, agrees):
    result = pdjax.sample(lambda x: -(x**2) / 2 - jnp.abs(x), 0.0, key=KEY, method=method)
    assert result.diagnostics.certified
    assert agrees(result.draws, lambda x: standard(x) - np.abs(x[:, 0]), LINE)


@pytest.mark.slow
@pytest.mark.parametrize("estimator, taken", [("auto", "surrogate"), ("cv", "cv")])
def test_a_quantile_loss_is_subsampled(estimator, taken, agrees):
    y = np.random.default_rng(0).exponential(size=3000)

    def loss(residual, maximum):
        return maximum(0.7 * residual, -0.3 * residual)

    model = pdjax.Model(lambda q: -jnp.abs(q), lambda q, y: -loss(y - q, jnp.maximum), y)
    result = pdjax.sample(model, 0.0, key=KEY, estimator=estimator)
    assert result.diagnostics.certified and result.diagnostics.estimator == taken
    grid = np.linspace(0.9, 1.5, 1001)
    assert agrees(result.draws, lambda q: -q[:, 0] - loss(y - q, np.maximum).sum(axis=1), grid)


def test_an_estimator_with_no_finite_bound_is_refused():
    model = pdjax.Model(lambda q: 0.0, lambda q, y: -jnp.abs(y - q), np.array([-3.0, 0, 6]))
    with pytest.raises(pdjax.SamplingError, match="'cv2' has no finite bound"):
        pdjax.sample(model, 0.0, key=KEY, estimator="cv2")


def test_a_skewed_prior_is_in_the_bound(agrees):
    y = np.array([0.5, -1.0, 2.0, 0.1, 1.2])
    model = pdjax.Model(lambda x: x - jnp.exp(x), lambda x, y: -((y - x) ** 2) / 50, y)
    result = pdjax.sample(model, 0.0, key=KEY, method="boomerang", estimator="cv2")

    def truth(x):
        return x[:, 0] - np.exp(x[:, 0]) - np.sum((y - x) ** 2, axis=1) / 50

    assert result.diagnostics.certified and agrees(result.draws, truth, LINE)


@pytest.mark.parametrize(
    "asked, taken", [("cv2", "cv2"), pytest.param("auto", "surrogate", marks=pytest.mark.slow)]
)
def test_rare_skewed_coefficients_in_tall_data(agrees, asked, taken):
    rng = np.random.default_rng(0)
    group = np.repeat([0, 1, 2], [50_000, 4, 7])
    count = np.concatenate([rng.poisson(2, 50_000), [0, 0, 1, 0], [0] * 7])

    def log_likelihood(theta, row):
        return stats.poisson.logpmf(row["count"], jnp.exp(theta[row["group"]]))

    data = {"group": group, "count": count}
    model = pdjax.Model(lambda theta: -theta @ theta / 12.5, log_likelihood, data)
    result = pdjax.sample(model, jnp.zeros(3), key=KEY, estimator=asked)
    assert result.diagnostics.certified and result.diagnostics.estimator == taken
    assert result.diagnostics.rows_read < 4000 * len(group) / 10
    for k, grid in enumerate([np.linspace(0.66, 0.72, 500), 2 * LINE, 2 * LINE]):
        total, rows = count[group == k].sum(), np.sum(group == k)

        def truth(t, total=total, rows=rows):
            return (total * t - rows * np.exp(t) - t**2 / 12.5)[:, 0]

        assert agrees(result.draws[..., k], truth, grid)


@pytest.mark.parametrize(
    "estimator",
    ["cv", "weighted"]
    + [pytest.param(name, marks=pytest.mark.slow) for name in ["full", "cv2", "uniform", "hybrid"]],
)
def test_bounds_follow_the_adapted_preconditioner(estimator, agrees):
    model = pdjax.Model(lambda x: 0.0, lambda x, y: -((y - x) ** 2) / 2, np.array([-3, 0, 6]))
    result = pdjax.sample(model, 0, key=KEY, estimator=estimator)
    assert result.diagnostics.violations == 0
    assert agrees(result.draws, lambda x: 3 * standard(x - 1), LINE)


def test_new_data_of_the_same_shape_compiles_nothing(monkeypatch):
    def fit(mean):
        y = mean + np.linspace(-1, 1, 600)
        model = pdjax.Model(lambda x: -(x**2) / 200, lambda x, y: -((y - x) ** 2) / 2, y)
        return pdjax.sample(model, 0.0, key=KEY).draws.mean()

    assert fit(-5) == pytest.approx(-5, abs=0.01)
    monkeypatch.setattr(compiling, "_build", lambda *args: pytest.fail("compiled again"))
    assert fit(5) == pytest.approx(5, abs=0.01)


@pytest.mark.slow
def test_a_hierarchy_with_no_mode(agrees):
    y, sigma = np.array([28.0, 8, -3, 7, -1, 1, 18, 12]), 4.0

    def centred(p):
        prior = stats.norm.logpdf(p["theta"], 0, p["tau"]).sum() + stats.norm.logpdf(
            p["tau"], 0, 10
        )
        return prior + stats.norm.logpdf(y, p["theta"], sigma).sum()

    def marginal(tau):
        variance = tau**2 + sigma**2
        return -np.sum(np.log(variance) + y**2 / variance, axis=1) / 2 - tau[:, 0] ** 2 / 200

    init = {"theta": jnp.zeros(8), "tau": 1.0}
    result = pdjax.sample(centred, init, key=KEY, constraints={"tau": pdjax.positive})
    assert agrees(result.draws["tau"], marginal, np.linspace(0, 60, 2000))


@pytest.mark.slow
@pytest.mark.parametrize("size", [1000, 3000])
def test_many_badly_scaled_skewed_parameters(size):
    scales = np.geomspace(1e-2, 1e2, size)
    result = pdjax.sample(
        lambda x: jnp.sum(5 * x / scales - jnp.exp(x / scales)), jnp.zeros(size), key=KEY, draws=500
    )
    summary = result.summary()
    error = (summary["mean"] - scales * special.digamma(5)) / summary["mcse"]
    assert result.diagnostics.certified and np.abs(error).max() < 5
    # A slow drift of all the coordinates together shows only in the errors' spread.
    assert error.std() < 1 + 4 / np.sqrt(2 * size)
    assert np.mean(summary["sd"] / scales) == pytest.approx(
        special.polygamma(1, 5) ** 0.5, rel=0.01
    )


def test_constraints_and_structure(agrees):
    def log_density(p):
        return jnp.array([1.0, 0.0, 4.0]) @ jnp.log(p["share"]) + jnp.log(p["rate"]) - p["rate"]

    constraints = {"share": pdjax.simplex, "rate": pdjax.positive}
    init = {"share": [0.2, 0.3, 0.5], "rate": 1}
    draws = pdjax.sample(
        log_density, init, key=jax.random.PRNGKey(0), constraints=constraints
    ).draws
    assert draws["share"].shape == (4, 1000, 3) and draws["rate"].shape == (4, 1000)
    assert agrees(draws["rate"], lambda x: (np.log(x) - x)[:, 0], np.linspace(0.001, 30, 3000))
    unit = np.linspace(0.0005, 0.9995, 1000)
    assert agrees(draws["share"][..., 0], lambda x: (np.log(x) + 5 * np.log1p(-x))[:, 0], unit)


@pytest.mark.slow
def test_a_heavy_shoulder_is_crossed(agrees):
    def log_density(x, np=jnp):
        return np.logaddexp(-(x**2) / 2, np.log(0.05 / 20) - (x / 20) ** 2 / 2).sum(axis=-1)

    result = pdjax.sample(log_density, jnp.ones(1), key=KEY, draws=5000)
    assert result.diagnostics.method == "forward"
    assert agrees(result.draws, lambda x: log_density(x, np), np.linspace(-150, 150, 6001))


def test_the_default_refreshes_at_quarter_turns_and_sees_a_mild_skew(agrees):
    counts = np.arange(200) % 5 == 0
    model = pdjax.Model(lambda x: 0.0, lambda x, count: count * x - jnp.exp(x), counts)
    result = pdjax.sample(model, 0.0, key=KEY, draws=10_000)
    found, grid = result.diagnostics, np.linspace(-3, 0, 1000)
    assert (found.method, found.estimator, found.refreshes) == ("boomerang", "cv2", 40_000)

    def truth(x):
        return 40 * x[:, 0] - 200 * np.exp(x[:, 0])

    assert agrees(result.draws, truth, grid)
    laplace = np.random.default_rng(0).normal(np.log(0.2), 40**-0.5, (4, 10_000))
    assert not agrees(laplace, truth, grid)


@pytest.mark.slow
def test_an_ode_solver_with_no_forward_derivative(agrees):
    def truth(x, decayed=None):
        decayed = np.exp(-np.exp(x[:, 0])) if decayed is None else decayed
        return -8 * (decayed - 0.4) ** 2 - x[..., 0] ** 2 / 2

    def log_density(x):
        path = odeint(lambda y, t, k: -k * y, 1.0, jnp.arange(2.0), jnp.exp(x[0]), rtol=1e-6)
        return truth(x, path[1])

    grid = np.linspace(-8, 8, 16_001)
    mode = pdjax.find_mode(log_density, jnp.ones(1))
    assert mode.position[0] == pytest.approx(grid[truth(grid[:, None]).argmax()], abs=2e-3)
    result = pdjax.sample(log_density, jnp.ones(1), key=KEY, bound="grid")
    assert agrees(result.draws, truth, grid)
    with pytest.raises(ValueError, match="second derivatives"):
        pdjax.scale(log_density, jnp.ones(1), key=KEY)
