"""Sticky samplers, against enumeration and quadrature."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from arviz_stats.base import array_stats
from jax.scipy.stats import norm
from scipy import special, stats

import pdjax
from pdjax.geometry.preconditioner import Geometry
from pdjax.mcmc import plan, selection, warmup
from pdjax.mcmc.boundaries.spikes import Spikes
from tests.mcmc.test_exactness import GRID, MODEL, slow, truth

KEY = jax.random.key(0)
MASKS = np.array(list(itertools.product([False, True], repeat=10)))


def assert_means(values, expected):
    values = np.moveaxis(np.asarray(values, float), -1, 0)
    # An indicator that never changed has the error of one that changed once.
    scale = array_stats.mcse(values, method="mean")
    errors = (values.mean(axis=(1, 2)) - expected) / np.where(scale > 0, scale, 1 / values[0].size)
    assert np.abs(errors).max() < 4, errors


def linear(rows):
    """Ten correlated columns with a prior inclusion of 0.3, and each model's chance and mean."""
    rng, lags = np.random.default_rng(0), np.abs(np.subtract.outer(range(10), range(10)))
    x = rng.multivariate_normal(np.zeros(10), 0.8**lags, rows)
    y = x[:, [1, 4, 5, 8]] @ [8, 3, -3, 4] / np.sqrt(rows) + rng.standard_normal(rows)
    logs, means = np.zeros(len(MASKS)), np.zeros(MASKS.shape)
    for k, mask in enumerate(MASKS):
        precision, score = x[:, mask].T @ x[:, mask] + np.eye(mask.sum()), x[:, mask].T @ y
        means[k, mask] = np.linalg.solve(precision, score)
        logs[k] = (score @ means[k, mask] - np.linalg.slogdet(precision)[1]) / 2
    model = pdjax.Model(
        lambda b: norm.logpdf(b).sum(), lambda b, row: norm.logpdf(row[1], row[0] @ b), (x, y)
    )
    return model, special.softmax(logs + MASKS.sum(axis=1) * special.logit(0.3)), means


def fit_linear(model, **options):
    spike = pdjax.spike(pdjax.spike_mass(0.3, norm.logpdf))
    return pdjax.sample(model, np.zeros(10), key=KEY, constraints=spike, **options)


@pytest.fixture(scope="module")
def correlated():
    model, chances, means = linear(2000)
    return model, fit_linear(model, draws=1500), chances, means


def test_inclusion_agrees_with_enumeration(correlated):
    _, result, chances, means = correlated
    summary, found = result.summary(), result.diagnostics
    assert found.certified and found.estimator == "cv2"
    assert result._run.plan.sampler.spikes.umbrella.height.max() > 10
    assert np.all(np.abs(summary["inclusion"] - chances @ MASKS) < 4 * summary["inclusion_mcse"])
    assert summary["inclusion_mcse"].max() < 0.015
    assert_means(result.draws, chances @ means)


def test_the_most_visited_models_have_their_own_chances(correlated):
    _, result, chances, _ = correlated
    visited = result.models(5)
    assert len(visited) == 5 and visited == sorted(visited, key=lambda one: -one.probability)
    for included, probability, error in visited:
        mask = [f"x[{k}]" in included for k in range(10)]
        assert abs(probability - chances[(mask == MASKS).all(axis=1)][0]) < 4 * error


def test_a_run_is_saved_resumed_exported_and_plotted(correlated, tmp_path):
    model, result, *_ = correlated
    result.save(tmp_path / "run")
    read, resumed = pdjax.load(tmp_path / "run"), pdjax.load(tmp_path / "run", model)
    assert read.models() == result.models()
    np.testing.assert_array_equal(read.summary()["inclusion"], result.summary()["inclusion"])
    np.testing.assert_array_equal(resumed.extend(20).draws, result.extend(20).draws)
    np.testing.assert_array_equal(result.to_arviz().posterior["x"], result.draws)
    bars = pdjax.plots.inclusion(read).axes[0].patches
    assert sorted(bar.get_width() for bar in bars) == sorted(result.summary()["inclusion"])
    with pytest.raises(ValueError, match="spikes and walls are saved"):
        pdjax.load(tmp_path / "run", model, constraints=pdjax.spike(1.0))


@pytest.mark.slow
@pytest.mark.parametrize("rows, method", [(40, "auto"), (5000, "auto"), (2000, "zigzag")])
def test_long_runs_agree_with_enumeration(rows, method):
    model, chances, means = linear(rows)
    draws = fit_linear(model, method=method, draws=4000).draws
    assert_means(np.dstack([draws != 0, draws]), np.append(chances @ MASKS, chances @ means))


@pytest.mark.slow
def test_keeping_every_draw_under_the_umbrella_fails_the_same_test(monkeypatch):
    monkeypatch.setattr(Spikes, "keeps", lambda self, state, uniform: uniform < 2)
    model, chances, means = linear(2000)
    # No other test has this method, so none shares its compiled loop.
    draws = fit_linear(model, method="resample").draws
    with pytest.raises(AssertionError):
        assert_means(draws, chances @ means)


MASSES = np.array([400.0, 3.0])


def features(points):
    return np.concatenate([points != 0, np.tanh(points / 2), points[..., 1:] > 0.5], axis=-1)


def by_quadrature(allowed=lambda points: True, masses=MASSES):
    """The features' means for the skewed logistic model. Each axis has an atom at 0."""
    axes = [np.append(axis, 0) for axis in GRID]
    cells = [np.append(np.gradient(a), m) for a, m in zip(GRID, masses, strict=True)]
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 2)
    weights = np.exp(truth(points)) * np.outer(*cells).ravel() * allowed(points)
    # The step's own edge would fall between two nodes.
    smooth = np.clip((points[:, 1] - 0.5) / (GRID[1][1] - GRID[1][0]) + 0.5, 0, 1)
    return weights @ np.column_stack([features(points)[:, :-1], smooth]) / weights.sum()


def fit_logistic(**options):
    options = {"draws": 2000, "constraints": pdjax.spike(MASSES)} | options
    return pdjax.sample(MODEL, jnp.zeros(2), key=KEY, **options)


@pytest.mark.parametrize(
    "options",
    [
        {},
        slow({"estimator": "cv2"}),
        slow({"method": "zigzag", "estimator": "cv"}),
        slow({"method": "zigzag", "estimator": "full"}),
        slow({"method": "reflection", "estimator": "weighted"}),
        slow({"method": pdjax.mcmc.zigzag(directions=[[1, 0], [0, 1], [1, 1]])}),
        slow({"whiten": "diagonal"}),
        slow({"whiten": False, "bound": "grid"}),
    ],
)
def test_a_logistic_model_agrees_with_quadrature(options):
    result = fit_logistic(**options)
    assert result.diagnostics.certified == ("bound" not in options)
    assert_means(features(np.asarray(result.draws)), by_quadrature())


@pytest.mark.slow
def test_leaving_the_balls_and_float64(monkeypatch, float64):
    for module in plan, warmup:
        monkeypatch.setattr(module, "ladder", lambda size: np.linspace(0.8, 1.2, 5))
    result = fit_logistic(estimator="cv2", draws=1000)
    assert result.diagnostics.steps_outside > 10_000 and result.draws.dtype == np.float64
    assert_means(features(np.asarray(result.draws)), by_quadrature())


@pytest.mark.slow
def test_a_path_and_a_pure_kernel_hold_exact_zeros():
    paths = fit_logistic(keep_path=True, draws=2000, constraints=pdjax.spike([0, 3])).paths
    along = np.stack([path.at(np.linspace(0, path.duration, 2000)) for path in paths])
    assert_means(features(along), by_quadrature(masses=[0, 3]))
    kernel = pdjax.sample_kernel(MODEL, jnp.zeros(2), key=KEY, constraints=pdjax.spike(MASSES))

    def step(state, key):
        state = kernel.step(key, state)[0]
        return state, state.position

    start = kernel.init(jnp.array([-2.0, 0.0]))
    assert start.position[1] == 0
    draws = jax.lax.scan(step, start, jax.random.split(KEY, 10_000))[1]
    assert_means(features(np.asarray(draws)[None]), by_quadrature())


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "zigzag"])
def test_a_spike_beside_a_wall(method):
    edge = (GRID[0][260] + GRID[0][261]) / 2
    model = pdjax.Model(
        lambda p: MODEL.log_prior(jnp.stack([p["a"], p["b"]])),
        lambda p, row: MODEL.log_likelihood(jnp.stack([p["a"], p["b"]]), row),
        MODEL.data,
    )
    constraints = {"a": pdjax.walls([1], edge), "b": pdjax.spike(3)}
    options = {"key": KEY, "constraints": constraints, "draws": 5000, "method": method}
    draws = pdjax.sample(model, {"a": -4.0, "b": 0.0}, **options).draws
    expected = by_quadrature(lambda points: points[:, 0] < edge, [0, 3])
    assert_means(features(np.dstack([draws["a"], draws["b"]]))[..., 1:], expected[1:])


@pytest.mark.slow
def test_a_kinked_slab_in_a_numpyro_model():
    import numpyro
    import numpyro.distributions as dist

    y = np.array([0.3, 1.5, 3.0])

    def model():
        numpyro.sample("scale", dist.HalfNormal(1))
        beta = numpyro.sample("beta", dist.Laplace(0, 2).expand([3]))
        numpyro.deterministic("twice", 2 * beta)
        numpyro.sample("y", dist.Normal(beta, 1), obs=y)

    target, spike = (
        pdjax.from_numpyro(model),
        pdjax.spike(pdjax.spike_mass(0.5, dist.Laplace(0, 2))),
    )
    result = pdjax.sample(target, key=KEY, constraints={"beta": spike}, draws=4000)
    grid = np.linspace(-20, 20, 4001)[:, None]
    slab = 0.01 * np.sum(stats.laplace.pdf(grid, 0, 2) * stats.norm.pdf(y - grid), axis=0)
    assert_means(result.draws["beta"] != 0, slab / (slab + stats.norm.pdf(y)))
    assert {name[:4] for one in result.models() for name in one.included} == {"beta"}
    with pytest.raises(ValueError, match="already limited"):
        pdjax.sample(target, key=KEY, constraints={"scale": spike})


@pytest.mark.slow
def test_a_strong_effect_leaves_a_start_at_or_beyond_zero_or_is_warned_of():
    def log_density(b):
        return norm.logpdf(b, 0, 100) + norm.logpdf(0.5, b, 0.01)

    options = {"key": KEY, "constraints": pdjax.spike(1000), "chain_inits": [0, 0, -0.1, 0.5]}
    assert_means(pdjax.sample(log_density, 0.0, **options).draws[..., None], 0.5)
    with pytest.warns(pdjax.SamplingWarning, match="x was always 0"):
        pdjax.sample(log_density, 0.0, keep_path=True, **options | {"chain_inits": np.zeros(4)})


def test_an_entry_that_was_never_zero_is_warned_of_only_near_a_gaussian():
    free, near = np.ones((4, 500, 2)), Geometry(None, None, True, chances=np.array([0.99, 0.5]))
    assert "b was never 0" in selection.unswitched(free, near, "ab")
    assert selection.unswitched(free, near._replace(gaussian=False), "ab") is None
    free[0, :9, 1] = 0
    assert selection.unswitched(free, near, "ab") is None


def test_the_mass_of_a_prior_inclusion():
    mass = pdjax.spike_mass([0.2, 1], lambda x: norm.logpdf(x, 0, 2))
    np.testing.assert_allclose(mass, [4 * 2 * np.sqrt(2 * np.pi), 0], rtol=1e-6)


def gaussian(x):
    return -jnp.sum(x**2) / 2


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: pdjax.spike(-1), "0 or more"),
        (lambda: pdjax.spike([1, np.nan]), "finite"),
        (lambda: pdjax.spike("much"), "must be a number"),
        (lambda: pdjax.spike_mass(0, norm.logpdf), "above 0"),
        (lambda: pdjax.spike_mass(0.5, 1.0), "log-density"),
        (lambda: pdjax.spike_mass(0.5, jnp.log), "at 0 must be finite"),
        (lambda: fit_logistic(constraints=pdjax.spike([1, 2, 3])), r"shape \(3,\)"),
        (lambda: fit_logistic(method="boomerang"), "straight lines"),
        (lambda: fit_logistic(method="speedup"), "straight lines"),
        (lambda: fit_logistic(method="hamiltonian"), "thinned process"),
        (lambda: fit_logistic(bound=5.0), "Leave `bound` out"),
        (lambda: fit_logistic(estimator="surrogate"), "cannot take spikes"),
        (lambda: pdjax.scale(gaussian, 0.0, key=KEY, constraints=pdjax.spike(1)), "a spike"),
    ],
)
def test_refusals(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_a_model_with_only_an_adjusted_route_says_so():
    def edged(x):
        return jnp.where(x > -1, gaussian(x), -jnp.inf)

    with pytest.raises(ValueError, match="only an adjusted one: the support has an edge"):
        pdjax.sample(edged, 0.5, key=KEY, constraints=pdjax.spike(1))
