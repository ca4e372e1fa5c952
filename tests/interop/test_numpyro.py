"""`from_numpyro`, against NumPyro's own densities, closed forms and NUTS."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import pdjax
from pdjax import datasets
from pdjax.bounds import enclose
from pdjax.interop import row_rules
from pdjax.targets.posterior import prepare

numpyro = pytest.importorskip("numpyro")
import numpyro.distributions as dist  # noqa: E402
from numpyro.infer import MCMC, NUTS, util  # noqa: E402

from tests.interop import numpyro_models as models  # noqa: E402

KEY = jax.random.key(0)
DATA = models.make_data(150)
QUICK = [models.group_effects, models.masked, models.subsampled]


def cases(functions, quick=()):
    return [
        pytest.param(
            f, id=getattr(f, "fn", f).__name__, marks=() if f in quick else pytest.mark.slow
        )
        for f in functions
    ]


def numpyro_potential(model, free):
    model = models.logistic if model is models.subsampled else model
    model = numpyro.handlers.seed(model, 0) if model is models.with_param else model
    function = jax.value_and_grad(lambda free: util.potential_energy(model, (DATA,), {}, free))
    value, gradient = jax.jit(function)(free)
    return value, np.concatenate([np.ravel(part) for part in jax.tree.leaves(gradient)])


def assert_same_density(model, target):
    posterior = prepare(target)
    point = np.random.default_rng(1).normal(0, 0.7, posterior.layout.size)
    expected = numpyro_potential(model, posterior.layout.unflatten(jnp.asarray(point))[0])
    for found, wanted in zip(posterior.value_and_gradient(point), expected, strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-9, atol=1e-9)
    return posterior


@pytest.mark.parametrize("model", cases(models.SPLIT, QUICK))
def test_rows_add_up_to_the_potential_and_have_bounds(model, float64):
    target = pdjax.from_numpyro(model, DATA)
    rows = {models.selected: DATA.seen.sum(), models.lagged: DATA.rows - 1}.get(model, DATA.rows)
    assert target.row_count == rows and "full gradient" not in repr(target)
    posterior = assert_same_density(model, target)
    bound = jax.jit(lambda row: enclose(posterior.potential.row, posterior.layout.start, 0.05, row))
    found = bound(posterior.rows.take(0))
    assert np.isfinite(found.third) and not found.switches


@pytest.mark.parametrize("model", cases(models.UNSPLIT, [models.centred_predictor]))
def test_dependent_rows_use_the_full_gradient_and_say_why(model, float64):
    target = pdjax.from_numpyro(model, DATA)
    assert target.row_count == 0 and models.UNSPLIT[model] in target.notes[0]
    assert_same_density(model, target)
    with pytest.raises(ValueError, match="'y' uses the full gradient"):
        pdjax.sample(target, key=KEY, estimator="cv")


def test_a_wrong_rule_is_caught_by_the_check_against_numpyro(monkeypatch):
    monkeypatch.setitem(row_rules.RULES, "cumsum", row_rules.elementwise)
    target = pdjax.from_numpyro(models.running_total, models.make_data(150))
    assert target.row_count == 0 and "do not add up" in target.notes[0]


def test_tall_data_that_cannot_be_split_or_kept_are_warned_of():
    def model(y):
        state = numpyro.sample("state", dist.Normal(0, 1).expand([len(y)]))
        numpyro.deterministic("twice", 2 * state)
        numpyro.sample("y", dist.Normal(state, 1), obs=y)

    with pytest.warns(UserWarning) as caught:
        target = pdjax.from_numpyro(model, y=np.zeros(20_000))
    assert ["'state' has an entry" in str(w.message) for w in caught] == [True, False]
    assert "['twice'] are left out" in target.notes[1] and list(target.derive(target.init)) == [
        "state"
    ]


def test_an_impossible_observation_is_named():
    def counts(y):
        numpyro.sample("y", dist.Poisson(numpyro.sample("rate", dist.Gamma(2.0))), obs=y)

    with pytest.raises(ValueError, match=r"site 'y' has no finite log-density at index \[2\]"):
        pdjax.find_mode(pdjax.from_numpyro(counts, np.array([1.0, 0.0, np.nan, 4.0])))


def test_models_that_cannot_be_sampled_are_refused():
    def discrete():
        numpyro.sample("x", dist.Normal(numpyro.sample("which", dist.Bernoulli(0.5))))

    def minibatch(y):
        mean = numpyro.sample("mean", dist.Normal())
        with numpyro.plate("rows", 100, subsample_size=len(y)):
            numpyro.sample("y", dist.Normal(mean), obs=y)

    with pytest.raises(ValueError, match=r"\['which'\] are discrete"):
        pdjax.from_numpyro(discrete)
    with pytest.raises(ValueError, match="no latent"):
        pdjax.from_numpyro(lambda: None)
    with pytest.raises((TypeError, ValueError), match="Pass all the data"):
        pdjax.from_numpyro(minibatch, np.zeros(10))
    with pytest.raises(TypeError, match="model_fn"):
        pdjax.from_numpyro(3)


def nested():
    """The support of `part` depends on `whole`."""
    whole = numpyro.sample("whole", dist.Gamma(6, 2))
    part = numpyro.sample("part", dist.Uniform(0, whole))
    numpyro.deterministic("rest", whole - part)
    numpyro.sample("shares", dist.Dirichlet(jnp.array([2.0, 3.0, 5.0])))


@pytest.fixture(scope="module")
def nested_target():
    return pdjax.from_numpyro(nested)


def test_positions_are_constrained_values_by_site(nested_target):
    given = {"whole": 50.0, "part": 40.0, "shares": [0.1, 0.2, 0.7]}
    layout = nested_target.layout(given)
    for name, value in layout.position(layout.start).items():
        np.testing.assert_allclose(value, given[name], rtol=1e-5)
    many = jax.tree.map(lambda value: np.stack([value] * 2), layout.position(layout.start))
    np.testing.assert_allclose(layout.flatten_many(many), [layout.start] * 2, atol=1e-5)
    partial = layout.position(layout.flatten({"whole": 0.01}))
    assert 0 < partial["part"] < partial["whole"] == pytest.approx(0.01)
    for bad, message in [
        ({"whole": 1.0, "part": 2.0}, r"init\['part'\].*support"),
        ({"shares": [0.5, 0.4, 0.3]}, "support"),
        ({"shares": [0.5, 0.5]}, r"shape \(3,\)"),
        ({"hole": 1.0}, "Did you mean 'whole'"),
        ({"rest": 1.0}, "not a latent site"),
    ]:
        with pytest.raises(ValueError, match=message):
            pdjax.sample(nested_target, bad, key=KEY)


@pytest.mark.slow
def test_the_mode_is_in_constrained_values(nested_target):
    mode = pdjax.find_mode(nested_target, {"whole": 9.0})
    assert mode.converged and mode.covariance.shape == (4, 4)
    np.testing.assert_allclose([mode.position["whole"], mode.position["part"]], [3, 1.5], rtol=1e-3)


def assert_means(result, expected):
    summary = result.summary()
    for name, value in expected.items():
        row = summary.row(name)
        assert abs(row["mean"] - value) < 4 * row["mcse"], name


@pytest.mark.slow
def test_dependent_supports_and_deterministic_sites(nested_target):
    starts = [{"whole": 1.0, "part": 0.9}, {"whole": 6.0, "part": 5.0}]
    result = pdjax.sample(nested_target, key=KEY, chains=2, chain_inits=starts, draws=3000)
    assert result.draws["shares"].shape == (2, 3000, 3)
    np.testing.assert_allclose(
        result.draws["rest"], result.draws["whole"] - result.draws["part"], atol=1e-5
    )
    assert_means(result, {"whole": 3, "part": 1.5, "rest": 1.5, "shares[0]": 0.2, "shares[2]": 0.5})


COUNTS = np.random.default_rng(0).poisson(0.02, 2000)
POSTERIOR = stats.gamma(2 + COUNTS.sum(), scale=1 / (1 + len(COUNTS)))


def counting(counts=COUNTS):
    rate = numpyro.sample("rate", dist.Gamma(2, 1))
    numpyro.deterministic("wait", 1 / rate)
    numpyro.sample("counts", dist.Poisson(rate), obs=counts)


def test_a_conjugate_model_is_subsampled_exported_and_resumed(tmp_path):
    target = pdjax.from_numpyro(counting)
    result = pdjax.sample(target, key=KEY, centre={"rate": 0.021}, draws=500)
    found = result.diagnostics
    assert found.certified and found.estimator in ("cv", "cv2") and "2,000 rows" in found.notes[0]
    assert_means(result, {"rate": POSTERIOR.mean(), "wait": POSTERIOR.expect(lambda x: 1 / x)})

    result.save(tmp_path / "run")
    resumed = pdjax.load(tmp_path / "run", pdjax.from_numpyro(counting)).extend(50)
    np.testing.assert_array_equal(resumed.draws["rate"], result.extend(50).draws["rate"])
    with pytest.raises(ValueError, match="another target"):
        pdjax.load(tmp_path / "run", pdjax.from_numpyro(counting, COUNTS[::-1]))

    pytest.importorskip("arviz")
    values = result.to_arviz(log_likelihood=True)["log_likelihood"]["counts"]
    rates = np.asarray(result.draws["rate"])[..., None]
    np.testing.assert_allclose(values, stats.poisson.logpmf(COUNTS, rates), rtol=1e-4, atol=1e-5)


@pytest.mark.slow
def test_scale_takes_a_numpyro_model():
    starts = {"rate": POSTERIOR.rvs(1024, random_state=0)}
    result = pdjax.scale(pdjax.from_numpyro(counting), key=KEY, initial_particles=starts, time=40)
    assert_means(result, {"rate": POSTERIOR.mean(), "wait": POSTERIOR.expect(lambda x: 1 / x)})


def schools(data):
    effects, errors = np.array([[28.0, 8, -3, 7, -1, 1, 18, 12], [15, 10, 16, 11, 9, 11, 10, 18]])
    centre = numpyro.sample("centre", dist.Normal(0, 5))
    width = numpyro.sample("width", dist.HalfCauchy(5))
    reparam = numpyro.handlers.reparam(config={"school": numpyro.infer.reparam.LocScaleReparam(0)})
    with numpyro.plate("schools", 8), reparam:
        school = numpyro.sample("school", dist.Normal(centre, width))
        numpyro.sample("effect", dist.Normal(school, errors), obs=effects)


@pytest.mark.parametrize("model", cases([schools, models.ordinal, models.several_sites]))
def test_draws_agree_with_nuts(model):
    data = models.make_data(3000)
    result = pdjax.sample(pdjax.from_numpyro(model, data), key=KEY)
    nuts = MCMC(NUTS(model, target_accept_prob=0.9), num_warmup=500, num_samples=4000)
    nuts.progress_bar = False
    nuts.run(KEY, data)
    theirs, summary = nuts.get_samples(group_by_chain=True), result.summary()
    assert result.diagnostics.certified and theirs.keys() == result.draws.keys()
    columns = np.concatenate([theirs[name].reshape(1, 4000, -1) for name in sorted(theirs)], -1)
    error = columns.std(axis=(0, 1)) / np.sqrt(numpyro.diagnostics.effective_sample_size(columns))
    gap = summary["mean"] - columns.mean(axis=(0, 1))
    assert np.all(np.abs(gap) < 4 * np.hypot(error, summary["mcse"]))


@pytest.mark.slow
def test_flights_are_certified_with_second_order_control_variates():
    pytest.importorskip("pandas")
    from benchmarks.numpyro_flights import numpyro_target

    _, x, delay = datasets.flights_design()
    result = pdjax.sample(numpyro_target(x, delay > 15), key=KEY)
    assert result.diagnostics.certified and result.diagnostics.estimator == "cv2"
    own, plain = result.summary(), pdjax.sample(datasets.flights(), key=jax.random.key(1)).summary()
    assert np.all(np.abs(own["mean"] - plain["mean"]) < 4 * np.hypot(own["mcse"], plain["mcse"]))
