"""`to_arviz`, under whichever ArviZ is installed."""

import jax
import numpy as np
import pytest

import pdjax
from pdjax.core import checks
from pdjax.qsmc import arviz_particles
from pdjax.runs import arviz_export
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
    chosen = arviz_particles.resampled(np.array([[0.1, 0, 0.6], [0.05, 0.25, 0]]), 1000)
    np.testing.assert_allclose(np.bincount(chosen, minlength=6), [100, 0, 600, 50, 250, 0], atol=1)


def test_negative_weights_are_kept_but_not_resampled():
    result = pdjax.load(cases.FIXTURES / "scale-1.pdjax")
    result.record.last.weight[0] = -0.01
    with pytest.raises(ValueError, match="Negative weights"):
        result.to_arviz()
    data = result.to_arviz(resample=False)
    assert data["particle_stats"]["weight"].min() < 0 and "posterior" not in data
    assert jax.tree.leaves(result.particles)[0].shape == (64,)
