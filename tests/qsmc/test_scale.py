"""`scale` against closed forms, quadrature and outside references."""

import dataclasses
import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import special, stats

import pdjax
from pdjax import datasets
from pdjax.geometry.preconditioner import Geometry, Preconditioner

KEY = jax.random.key(0)
slow = pytest.mark.slow


def log_gamma(x):
    return jnp.sum(x - jnp.exp(x))


def normal(mean, deviation):
    values = jnp.array([mean, deviation], float)
    return lambda x: -(((x - values[0]) / values[1]) ** 2) / 2


def errors(result, f, truth):
    value, error = result.expectation(f)
    return np.abs(value - np.asarray(truth)) / error


def log_gamma_errors(result):
    mean = special.digamma(1)
    return errors(result, lambda x: jnp.array([x, (x - mean) ** 2]), [mean, np.pi**2 / 6])


def test_the_default_is_right_where_the_ou_proposal_is_wrong():
    result = pdjax.scale(log_gamma, 0.0, key=KEY)
    found = result.diagnostics
    assert (found.operator, found.proposal, found.certified) == ("killed", "brownian", True)
    assert found.sign_ratio > 0.95 and 0 < found.events < found.proposals
    assert log_gamma_errors(result).max() < 4
    row = result.summary().row("x")
    quantiles = stats.loggamma.ppf([0.05, 0.5, 0.95], 1)
    np.testing.assert_allclose([row["q05"], row["q50"], row["q95"]], quantiles, atol=0.15)
    assert row["ess"] > 3000
    # Set-up proves a radius of 15. Past 88, exp overflows and nothing can be proved.
    for distance, certified in (30, True), (200, False):
        *healths, last = result.record.healths
        healths.append(last._replace(farthest=np.float32([-distance])))
        record = dataclasses.replace(result.record, healths=tuple(healths))
        moved = dataclasses.replace(result._run, record=record).result("finished")
        assert moved.diagnostics.certified == certified


@slow
def test_the_ou_proposal_warns_where_it_is_wrong():
    with pytest.warns(pdjax.SamplingWarning) as caught:
        result = pdjax.scale(log_gamma, 0.0, key=KEY, operator="killed", proposal="ou")
    assert "wrong law" in str(caught[0].message) and not result.diagnostics.certified
    assert "settled on another law" in str(caught[1].message)
    assert log_gamma_errors(result).min() > 10


@slow
@pytest.mark.parametrize("shape", [20.0, 200.0, 2000.0, 20_000.0])
def test_the_ou_certificate_is_given_only_where_quadrature_finds_no_error(float64, shape):
    value = jnp.asarray(shape)
    kernel = pdjax.scale_kernel(lambda x: value * (x - jnp.exp(x)), 0.1)
    # The killed OU process settles on the ground state of this Schrödinger operator.
    z = np.linspace(-14, 14, 1401)
    slope = np.sqrt(shape) * -np.expm1(z / np.sqrt(shape)) + z / 2
    potential = (slope**2 - np.exp(z / np.sqrt(shape)) + 0.5) / 2
    second = (np.eye(len(z), k=1) + np.eye(len(z), k=-1) - 2 * np.eye(len(z))) / (z[1] - z[0]) ** 2
    limit = np.abs(np.linalg.eigh(np.diag(potential) - second / 2)[1][:, 0]) * np.exp(-(z**2) / 4)
    target = special.softmax(np.sqrt(shape) * z - shape * np.exp(z / np.sqrt(shape)))
    distance = np.abs(limit / limit.sum() - target).sum() / 2
    assert (kernel.setup.options.proposal == "ou") == (shape > 1000)
    assert (distance < 3e-5) == (shape > 20)


@slow
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"estimator": "full"},
        {"estimator": "uniform"},
        {"estimator": "weighted"},
        {"estimator": "cv"},
        {
            "estimator": "cv",
            "centre": [-1.5, 0.3],
            "whiten": False,
            "uniform_rows": True,
        },
        {"estimator": "hybrid"},
        {"estimator": pdjax.Subsample("cv2", batch=2)},
        {"proposal": "student"},
        {"operator": "langevin", "proposal": "brownian"},
        {"operator": "langevin", "proposal": "ou", "estimator": "cv2"},
        {"operator": "langevin"},
        {"weights": "positive"},
    ],
    ids=str,
)
def test_every_variant_matches_quadrature(skewed, options):
    # An unguided Langevin run needs more work for the same precision.
    unguided = options.get("operator") == "langevin" and "proposal" in options
    work = {"time": 60} if unguided else {"time": 20, "particles": 512}
    result = pdjax.scale(skewed.model, jnp.zeros(2), key=KEY, **work, **options)
    assert skewed.errors(result).max() < 4
    # The test has power: it rejects the Laplace approximation's mean.
    assert errors(result, lambda theta: theta, skewed.mode).max() > 8


def test_positive_weights_are_right_on_a_plain_density():
    result = pdjax.scale(log_gamma, 0.0, key=KEY, time=40, weights="positive")
    assert result.history.weights.min() >= 0 and result.diagnostics.weights == "positive"
    assert log_gamma_errors(result).max() < 4 < errors(result, lambda x: x, 0)


def test_auto_turns_to_positive_weights_if_the_pilot_loses_its_signs(monkeypatch):
    monkeypatch.setattr("pdjax.qsmc.scale.tune", lambda *args: (args[2].boost, args[3], False))
    result = pdjax.scale(log_gamma, 0.0, key=KEY, time=20)
    assert result.history.weights.min() >= 0 and result.diagnostics.weights == "positive"
    assert log_gamma_errors(result).max() < 4


@slow
def test_positive_weights_match_quadrature_with_subsampling(skewed):
    options = {"weights": "positive", "estimator": "cv2", "time": 20, "particles": 512}
    result = pdjax.scale(skewed.model, jnp.zeros(2), key=KEY, **options)
    found = result.diagnostics
    assert (found.negative_weights, found.violations, found.sign_ratio) == (0, 0, 1)
    # A stop reads 2 rows, or all 30 far out. Nine in ten are to be of the first kind.
    assert found.certified and found.rows_read < (0.9 * 2 + 0.1 * 30) * found.proposals
    assert skewed.errors(result).max() < 4 < errors(result, lambda x: x, skewed.mode).max()


@slow
@pytest.mark.parametrize("weights", ["auto", "positive"])
def test_constraints_and_pytrees(precision, weights):
    def log_density(position):
        share = position["share"]
        return jnp.log(position["rate"]) - position["rate"] + jnp.log(share) + 4 * jnp.log1p(-share)

    limits = {"rate": pdjax.positive, "share": pdjax.interval(0, 1)}
    start = {"rate": 1, "share": 0.5}
    result = pdjax.scale(log_density, start, key=KEY, time=50, constraints=limits, weights=weights)
    value, error = result.expectation(lambda position: position)
    assert abs(value["rate"] - 2) < 4 * error["rate"] < 0.1
    assert abs(value["share"] - 2 / 7) < 4 * error["share"] < 0.02
    assert result.particles["rate"].dtype == precision


@slow
def test_many_skewed_dimensions_use_the_langevin_operator():
    result = pdjax.scale(log_gamma, jnp.zeros(12), key=KEY)
    assert (result.diagnostics.operator, result.diagnostics.proposal) == ("langevin", "guided")
    assert errors(result, jnp.mean, special.digamma(1)) < 4
    assert errors(result, lambda x: jnp.exp(2 * x).mean(), 2) < 4


@slow
def test_any_scale_and_start_with_one_compile(programs):
    pdjax.scale(normal(0, 1), 1.0, key=KEY, time=10)
    programs.clear()
    cases = [(100, 0.01, 0), (0, 1e-11, 1e-11), (0, 1e8, 0), (0, 1, 1000), (-5, 1, 0), (5, 1, 0)]
    for seed, (mean, deviation, start) in enumerate(cases):
        result = pdjax.scale(normal(mean, deviation), start, key=jax.random.PRNGKey(seed), time=30)
        assert result.diagnostics.proposal == "ou"
        assert any("distant mode" in note for note in result.diagnostics.notes)
        row = result.summary().row("x")
        assert abs(row["mean"] - mean) < 4 * row["mcse"]
        assert row["sd"] == pytest.approx(deviation, rel=0.03)
    assert "recorded_step" not in programs


@slow
def test_new_data_of_the_same_shape_compiles_once(programs):
    noise, sizes = np.random.default_rng(0).normal(size=200), []
    for mean in (-5, 5):
        model = pdjax.Model(lambda x: 0.0, lambda x, y: -((y - x) ** 2) / 2, noise + mean)
        result = pdjax.scale(model, 0, key=KEY, time=20)
        assert errors(result, lambda x: x, noise.mean() + mean) < 4
        sizes.append(programs.count("recorded_step"))
    assert sizes[0] == sizes[1] and result.diagnostics.estimator == "cv2"


def test_extending_is_the_same_as_never_stopping():
    whole = pdjax.scale(log_gamma, 0.0, key=KEY, time=25)
    first = pdjax.scale(log_gamma, 0.0, key=KEY, time=15)
    jax.tree.map(np.testing.assert_array_equal, first.extend(10).history, whole.history)
    assert (first.time, whole.time) == (15, 25)
    assert json.loads(json.dumps(whole.settings)) == whole.settings
    assert whole.history.particles.shape == whole.history.weights.shape == (50, 1024)
    assert whole.history.times[-1] == 25 and whole.weights.sum() == pytest.approx(1)
    np.testing.assert_array_equal(whole.history.particles[-1], whole.particles)


@pytest.mark.slow
def test_standard_errors_match_the_spread_over_seeds():
    found = [
        pdjax.scale(normal(0, 1), 1.0, key=jax.random.key(seed), time=20).expectation(lambda x: x)
        for seed in range(30)
    ]
    value, error = np.transpose(found)
    low, high = stats.chi2.ppf([0.0005, 0.9995], 30)
    assert low < np.sum((value / error) ** 2) < high
    # Treating the 16 kept checkpoints as independent would halve the errors.
    assert error.mean() > 1.7 / np.sqrt(16 * 1024)


@slow
def test_a_preconditioner_that_is_too_narrow_keeps_errors_honest_and_is_warned_of(monkeypatch):
    # A funnel gets unit scales, whatever its widths. This is a cheap stand-in for one.
    unit = Preconditioner(np.zeros(1, np.float32), np.ones((1, 1), np.float32))
    monkeypatch.setattr("pdjax.geometry.mode.laplace", lambda *_: Geometry(unit, unit, False))
    with pytest.warns(pdjax.SamplingWarning, match="much wider"):
        early = pdjax.scale(normal(0, 5), 1.0, key=KEY, operator="langevin", particles=256)
    result = early.extend(300)
    assert errors(result, jnp.square, 25) < 4
    # This is an OU process that forgets at rate 1/50, averaged over a time of 320.
    exact = np.sqrt(25 * 100 / 320 * (1 + np.expm1(-6.4) / 6.4) / 256)
    assert result.expectation(lambda x: x).standard_error > 0.85 * exact


def test_a_far_population_is_warned_of_until_it_settles():
    start = np.random.default_rng(0).uniform(29, 31, 1024)
    options = {"key": KEY, "initial_particles": start}
    with pytest.warns(pdjax.SamplingWarning, match="still drifting"):
        early = pdjax.scale(normal(0, 1), 1.0, time=12, **options)
    assert errors(early.extend(88), lambda x: x, 0) < 4


@slow
def test_a_narrow_mode_is_found_or_the_run_is_refused():
    def mixture(width):
        narrow = jnp.asarray(width)
        return lambda x: jnp.logaddexp(np.log(9) + norm.logpdf(x), norm.logpdf(x, 1, narrow))

    truth = 0.1 * special.erf(1 / np.sqrt(2)) + 0.9 * (stats.norm.cdf(1.1) - stats.norm.cdf(0.9))
    with pytest.warns(pdjax.SamplingWarning, match="may be wrong near.*narrow"):
        result = pdjax.scale(mixture(0.1), 0.0, key=KEY, time=40)
    assert errors(result, lambda x: (x > 0.9) & (x < 1.1), truth) < 4
    with pytest.raises(pdjax.SamplingError, match="a feature there so narrow.*the usual cost"):
        pdjax.scale(mixture(0.003), 0.0, key=KEY, time=20)


@slow
def test_a_million_particles(shared):
    reference = shared("reference/flights-7.json")
    result = pdjax.scale(datasets.flights("flights-7"), key=KEY, particles=2**20, time=8)
    summary = result.summary()
    np.testing.assert_array_less(abs(summary["mean"] - reference["mean"]) / reference["sd"], 0.05)
    np.testing.assert_allclose(summary["sd"], reference["sd"], rtol=0.05)
    assert result.diagnostics.certified and len(result.weights) == 2**20


@slow
@pytest.mark.parametrize("weights", ["auto", "positive"])
def test_flights(shared, precision, weights):
    reference = shared("reference/flights-7.json")
    result = pdjax.scale(datasets.flights("flights-7"), key=KEY, weights=weights)
    summary, found = result.summary(), result.diagnostics
    assert summary.names == reference["names"]
    np.testing.assert_array_less(np.abs(summary["mean"] - reference["mean"]) / reference["sd"], 0.1)
    np.testing.assert_allclose(summary["sd"], reference["sd"], rtol=0.1)
    assert (found.certified, found.violations, found.negative_weights) == (True, 0, 0)
    assert (found.proposal, found.estimator) == ("ou", "cv2")
