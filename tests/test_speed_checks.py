"""The speed benchmarks must refuse a wrong answer, and their own references must be right."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpyro.infer.util import log_density
from scipy import signal, special

from benchmarks import gpu, levels, multilevel
from benchmarks.speed import judge, prepare, publishing, rows, tall_nuts

MEAN, SD = np.array([3.0, -200.0]), np.array([1e-3, 10.0])


def _draws(count):
    return np.random.default_rng(0).normal(size=(2, count, 2))


def test_right_draws_count_with_their_effective_size():
    verdict = judge.check(MEAN + SD * np.repeat(_draws(2000), 5, axis=1), MEAN, SD)
    assert verdict["agrees"]
    assert verdict["ess"] == pytest.approx(4000, rel=0.2)


@pytest.mark.parametrize(
    "standard",
    [
        _draws(5000) + [0, 0.15],
        _draws(5000) * [0.85, 1],
        _draws(5000) * [0, 1],
        _draws(5000) * [np.nan, 1],
        _draws(20),
    ],
    ids=["shifted", "narrow", "stuck", "nan", "short"],
)
def test_wrong_draws_do_not_count(standard):
    assert not judge.check(MEAN + SD * standard, MEAN, SD)["agrees"]


def test_a_noisy_reference_widens_the_check_by_its_own_error_only():
    reference = judge.moments(MEAN + SD * _draws(100))
    assert reference["noise"][0] == pytest.approx(200**-0.5, rel=0.25)
    draws = reference["mean"] + reference["sd"] * _draws(5000)
    assert judge.check(draws + 0.15 * SD, **reference)["agrees"]
    assert not judge.check(draws + 0.5 * SD, **reference)["agrees"]


def test_stretches_give_a_long_run_the_handicap_of_a_short_one():
    draws = np.random.default_rng(0).normal(size=(2, 2000, 100))
    short = judge.least_ess(draws[:1, 300:500], tails=False) / 200
    assert short < 0.8 * judge.least_ess(draws, tails=False) / 4000
    assert judge.stretch_ess(draws, 200) / 4000 == pytest.approx(short, abs=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("name", tall_nuts.POSTERIORS)
def test_tuned_nuts_has_the_posterior_of_the_numpyro_model(name):
    columns, case, rng = multilevel.table(300), multilevel.MODELS[name], np.random.default_rng(0)
    with jax.enable_x64():
        posterior, data = tall_nuts.POSTERIORS[name](columns), case.data(columns)
        start, unravel = ravel_pytree(jax.tree.map(np.asarray, posterior.start))
        blank = {group: (0.0, 0.0) for group in posterior.groups}
        guides = posterior.guides(posterior.values(unravel(start), blank)[0], posterior.data)

        def latent(flat):
            free = unravel(flat)
            values = posterior.values(free, guides)[0]
            if name == "flights-horseshoe":
                tau, local = jnp.exp(free["tau"]), jnp.exp(free["local"])
                z = values["carrier"] / (tau * local)
                return {"beta": values["beta"], "tau": tau, "local": local, "z": z}
            return {site: values[site] for site in case.sites}

        def gap(flat):
            model = multilevel.centred if case.model is multilevel.non_centred else case.model
            jacobian = jax.jacfwd(lambda flat: ravel_pytree(latent(flat))[0])(flat)
            theirs = log_density(model, (), data, latent(flat))[0] + np.linalg.slogdet(jacobian)[1]
            return float(posterior.log_density(unravel(flat), guides, posterior.data) - theirs)

        first, second = (gap(start + 0.3 * rng.normal(size=len(start))) for _ in range(2))
    assert first == pytest.approx(second, abs=1e-6)


def test_a_multilevel_comparison_holds_every_spelling_and_the_cold_run_to_its_floor():
    walls = {"flights-dest": 1, "flights-dest-centred": 2, "flights-dest-model": 4}

    class Bench:
        def measure(self, sampler, model, seconds, stretch=None):
            if sampler == "tall_nuts.tuned":
                return {"ess": 100, "wall": 10, "count": 200, "agrees": True}
            cold = {"ess": 1000, "wall": 20, "agrees": False}
            return {"ess": 3000, "wall": walls[model], "agrees": True, "cold": cold}

    found = [(row.ratio(), row.floor, row.counts) for row in rows.COMPARISONS["dest"](Bench())]
    assert found == [
        (pytest.approx(300), 200, True),
        (pytest.approx(5), 10, False),
        (pytest.approx(1 / 2), 1 / 3, True),
        (pytest.approx(1 / 4), 1 / 3, True),
    ]


def test_growth_must_be_measured_and_about_linear():
    small = {"seconds": 1, "memory": 1}
    assert levels.linear([small, {"seconds": 12, "memory": 3}])
    assert not levels.linear([small, {"seconds": 12, "memory": 30}])
    assert not levels.linear([small, None])


def test_importance_sampling_corrects_laplace_on_a_log_gamma():
    mode, root = np.log([20.0]), np.array([[20**-0.5]])
    found = prepare.importance_moments(lambda x, a: jnp.sum(a * x - jnp.exp(x)), 20, mode, root)
    sd = np.sqrt(special.polygamma(1, 20))
    assert abs(mode - special.digamma(20)) > 0.1 * sd
    assert found["mean"] == pytest.approx(special.digamma(20), abs=0.01 * sd)
    assert found["sd"] == pytest.approx(sd, rel=0.01)


def test_publishing_replaces_the_measured_rows_and_keeps_the_rest(tmp_path, request):
    before = (request.config.rootpath / "docs" / "speed.md").read_text("utf-8")
    record = publishing.RECORD.read_text("utf-8")
    assert publishing.filled(before, json.loads(record)) == before, "a table was edited by hand"
    (page := tmp_path / "speed.md").write_text(before, "utf-8")
    (kept := tmp_path / "record").write_text(record, "utf-8")

    run = {"wall": 2, "agrees": True, "busy": False, "peak_memory": 3e9, "versions": {}}
    run |= {"settings": "bps, cv, certified, 9 proposals a draw"}
    taken = {"processor": "Abacus", "commit": "abcdef0"}
    for agrees, shown in [(True, "20×"), (False, "an answer failed its check")]:
        pairs = {"flights-t": [run | {"ess": 4000, "agrees": agrees}, run | {"ess": 200}]}
        row = rows.Row("nuts-flights-t", "Over tuned NUTS, flights-t", 1, 2, pairs, taken=taken)
        publishing.publish([row], tmp_path, kept)
        old, new = before.splitlines(), page.read_text("utf-8").splitlines()
        changed, machine = (now for was, now in zip(old, new, strict=True) if was != now)
        assert changed == f"| flights-t | bps, cv, certified | 2,000 | 100 | {shown} | 3.0 |"
        assert "Abacus" in machine and "abcdef0" in machine


@pytest.mark.parametrize(
    "job, value, agrees, said",
    [
        ("scale", 1e7, True, "floor missed"),
        ("scale", 3e7, True, "floor met"),
        ("scale", 1e9, False, "wrong moments"),
        ("tall", 30, True, "floor missed"),
        ("tall", 9, True, "aim met"),
    ],
)
def test_a_gpu_floor_needs_the_right_moments_and_knows_its_direction(job, value, agrees, said):
    assert gpu.verdict(gpu.JOBS[job], {"value": value, "agrees": agrees}) == said
    assert sum(job.seconds for job in gpu.JOBS.values()) < 8 * 60


def test_the_error_of_an_sd_is_its_spread_over_replicates_when_draws_alternate():
    shocks = np.random.default_rng(0).standard_normal((1, 1400, 400))
    found = judge.moments(signal.lfilter([0.8], [1, 0.6], shocks, axis=1))
    # 400 replicates give a spread to 3.5%.
    assert found["noise"][1].mean() == pytest.approx(found["sd"].std(), rel=4 * 0.035)
