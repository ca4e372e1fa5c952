"""`to_arviz`, under whichever ArviZ is installed."""

import jax
import numpy as np
import pytest

import pdjax
from pdjax.analysis.draws import resampled
from pdjax.core import checks
from pdjax.runs import arviz_export
from pdjax.targets.about import About
from tests.runs import cases

arviz = pytest.importorskip("arviz")


def log_likelihood(rates):
    rates = np.asarray(rates, float)[..., None]
    return cases.COUNTS * np.log(rates) - rates


def test_draws_arrive_with_names_statistics_and_likelihoods(monkeypatch):
    result = cases.short("sample")
    monkeypatch.setattr(arviz_export, "_CELLS", 70 * len(cases.COUNTS))
    data, rates = result.to_arviz(log_likelihood=True), np.asarray(result.draws["rate"], float)
    assert data["posterior"]["rate"].dims == ("chain", "draw")
    np.testing.assert_array_equal(data["posterior"]["rate"], rates)
    np.testing.assert_allclose(data["log_likelihood"]["row"], log_likelihood(rates), rtol=1e-5)
    unconstrained = log_likelihood(rates).sum(axis=-1) + 2 * np.log(rates) - rates
    np.testing.assert_allclose(data["sample_stats"]["lp"], unconstrained, rtol=1e-5)
    assert data["sample_stats"].attrs["events"] == result.diagnostics.events
    assert float(arviz.ess(data)["rate"]) == pytest.approx(
        result.summary()["ess_bulk"][0], rel=0.01
    )
    assert arviz.loo(data) is not None and len(arviz.summary(data)) == 1


def test_awkward_names_are_kept_apart():
    names = ["chain", "a/b", "a.b", "v", "v_dim_0", "σ", ""]
    tree = {name: np.full((2, 3, 4), number) for number, name in enumerate(names)}
    found = arviz_export.assemble({"posterior": arviz_export.dataset(tree)})["posterior"]
    assert sorted(int(x[0, 0, 0]) for x in found.data_vars.values()) == list(range(len(names)))
    assert {"σ", "v", "chain_"} <= set(found.data_vars)


def test_a_likelihood_too_large_is_refused_before_it_is_made(monkeypatch):
    result = cases.short("sample")
    monkeypatch.setattr(checks, "memory_limit", lambda: 100_000)
    monkeypatch.setattr(arviz_export, "_row_potentials", None)
    with pytest.raises(ValueError, match="600 observations at 200 draws"):
        result.to_arviz(log_likelihood=True)


@pytest.mark.parametrize("kind", ["sample", "scale"])
def test_a_file_exports_without_its_target(kind):
    loaded = pdjax.load(cases.FIXTURES / f"{kind}-1.pdjax")
    mean = loaded.to_arviz()["posterior"]["rate"].mean()
    assert abs(mean - loaded.summary()["mean"][0]) < 4 * cases.RATE.std() / np.sqrt(4000)
    with pytest.raises(ValueError, match="needs the target"):
        loaded.to_arviz(log_likelihood=True)


def test_particles_keep_their_weights():
    result = cases.short("scale")
    data = result.to_arviz(draws=500, log_likelihood=True)
    mean = (data["particles"]["rate"] * data["particle_stats"]["weight"]).sum()
    assert float(mean) == pytest.approx(result.expectation(lambda p: p["rate"]).value, rel=1e-6)
    rates = data["posterior"]["rate"]
    assert (
        rates.shape == (1, 500) and data["sample_stats"]["time"].min() > result.diagnostics.burn_in
    )
    np.testing.assert_allclose(data["log_likelihood"]["row"], log_likelihood(rates), rtol=1e-5)


def test_resampling_follows_the_weights():
    chosen = resampled(np.array([[0.1, 0, 0.6], [0.05, 0.25, 0]]), 1000)
    np.testing.assert_allclose(np.bincount(chosen, minlength=6), [100, 0, 600, 50, 250, 0], atol=1)


def test_negative_weights_are_kept_but_not_resampled():
    result = pdjax.load(cases.FIXTURES / "scale-1.pdjax")
    result.record.last.weight[0] = -0.01
    with pytest.raises(ValueError, match="Negative weights"):
        result.to_arviz()
    data = result.to_arviz(resample=False)
    assert data["particle_stats"]["weight"].min() < 0 and "posterior" not in data
    assert jax.tree.leaves(result.particles)[0].shape == (64,)


def test_a_model_exports_its_data():
    result = cases.short("sample")
    np.testing.assert_array_equal(result.to_arviz()["observed_data"]["y"], cases.COUNTS)
    with pytest.raises(TypeError, match="`key` must be one JAX key"):
        result.to_arviz(posterior_predictive=True)
    with pytest.raises(ValueError, match="Give the Model `simulate=`"):
        result.to_arviz(posterior_predictive=True, key=cases.KEY)


def test_named_axes_give_way_to_variables():
    about = About({"a": ["a", "b/c"], "d": ["b/c", "b/c"]}, {"a": ["x", "y"]})
    tree = {"a": np.zeros((1, 1, 2, 3)), "d": np.zeros((1, 1, 3, 3))}
    found = arviz_export.assemble({"posterior": arviz_export.dataset(tree, about=about)})
    a, d = found["posterior"]["a"], found["posterior"]["d"]
    assert a["a_"].values.tolist() == ["x", "y"] and d.dims[2:] == (a.dims[3], "d_dim_1")


def formula_target():
    return pdjax.from_formula("y ~ x + kind + (1 | group)", regression()), "1|group"


def numpyro_target():
    numpyro, frame = pytest.importorskip("numpyro"), regression()
    normal = numpyro.distributions.Normal

    def model(group, y):
        with numpyro.plate("groups", 4):
            effect = numpyro.sample("effect", normal(0, 2))
        with numpyro.plate("rows", len(y)):
            numpyro.sample("y", normal(effect[group], 1.5), obs=y)

    return pdjax.from_numpyro(model, np.arange(120) % 4, frame["y"].to_numpy()), "effect"


def regression():
    rng, pandas = np.random.default_rng(0), pytest.importorskip("pandas")
    x, group = rng.normal(size=120), np.arange(120) % 4
    y = x + group / 2 + rng.normal(size=120)
    columns = {"x": x, "y": y, "group": np.array(list("abcd"))[group]}
    return pandas.DataFrame(columns | {"kind": rng.choice(["u", "v", "w"], 120)})


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pdjax.SamplingWarning")
@pytest.mark.parametrize(
    ("make", "how"),
    [(formula_target, "sample"), (numpyro_target, "sample"), (numpyro_target, "scale")],
)
def test_arviz_can_plot_a_whole_export(make, how):
    pytest.importorskip("matplotlib").use("agg")
    (target, effects), key = make(), jax.random.key(0)
    result = getattr(pdjax, how)(target, key=key, **({"time": 10} if how == "scale" else {}))
    data = result.to_arviz(log_likelihood=True, posterior_predictive=True, key=key)
    levels = data["posterior"][effects]
    expected = list("abcd") if make is formula_target else list(range(4))
    assert levels[levels.dims[2]].values.tolist() == expected
    assert make is formula_target or levels.dims[2] == "groups"
    observed, drawn = data["observed_data"]["y"], data["posterior_predictive"]["y"]
    np.testing.assert_allclose(observed, regression()["y"], atol=1e-6)
    assert drawn.dims == data["log_likelihood"]["y"].dims == ("chain", "draw", *observed.dims)
    np.testing.assert_array_equal(drawn, jax.tree.leaves(result.predict(key=key))[0])
    theirs, ours = arviz.loo(data), result.loo(key=key)
    elpd = theirs.elpd if arviz_export._is_tree(arviz) else theirs.elpd_loo
    assert abs(ours.elpd - elpd) < 0.01 + 6 * ours.monte_carlo_error * (how == "scale")
    arviz.plot_forest(data, var_names=[effects])
    if arviz_export._is_tree(arviz):
        arviz.plot_ppc_dist(data, num_samples=5), arviz.plot_loo_pit(data)
    else:
        arviz.plot_ppc(data, num_pp_samples=5), arviz.plot_loo_pit(data, y="y")
