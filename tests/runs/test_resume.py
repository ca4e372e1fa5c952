"""A loaded run is the run that was saved, and goes on as that one would have."""

import dataclasses
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pdjax
from pdjax.mcmc import family
from pdjax.runs.storage import archive
from tests.runs import cases

KINDS = ["sample", "scale"]
MORE = {"sample": 150, "scale": 10}


@pytest.fixture(scope="module", params=KINDS)
def saved(request, tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "run"
    cases.short(request.param).save(path)
    return request.param, path


def whole(kind):
    return cases.sample(draws=250, keep_path=True) if kind == "sample" else cases.scale(time=20)


def test_without_its_target_a_run_can_be_read(saved, tmp_path):
    kind, path = saved
    pdjax.load(path).save(tmp_path / "copy")
    loaded, result = pdjax.load(tmp_path / "copy"), cases.short(kind)
    cases.assert_same_run(loaded, result)
    cases.assert_equal(dict(loaded.summary()), dict(result.summary()))
    assert repr(loaded) == repr(result)
    with pytest.raises(ValueError, match="needs its target"):
        loaded.extend(1)


def test_a_resumed_run_is_the_run_that_never_stopped(saved):
    kind, path = saved
    resumed = pdjax.load(path, cases.counts_model(cases.COUNTS.copy())).extend(MORE[kind])
    unbroken = whole(kind)
    cases.assert_same_run(resumed, unbroken)
    if kind == "sample":
        np.testing.assert_array_equal(resumed.paths[1].times, unbroken.paths[1].times)


def test_so_it_is_about_a_centre_that_float32_cannot_hold(tmp_path):
    result = cases.scale(time=10, centre={"rate": cases.RATE.mean() + 0.1})
    result.save(tmp_path / "run")
    cases.assert_same_run(
        pdjax.load(tmp_path / "run", cases.counts_model()).extend(2), result.extend(2)
    )


@pytest.mark.slow
def test_so_it_is_in_a_new_process(saved, tmp_path):
    kind, path = saved
    code = (
        "import sys, pdjax; from tests.runs import cases; "
        f"pdjax.load(sys.argv[1], cases.counts_model()).extend({MORE[kind]}).save(sys.argv[2])"
    )
    command = [sys.executable, "-c", code, path, tmp_path / "longer"]
    subprocess.run(command, cwd=cases.FIXTURES.parents[2], check=True)
    cases.assert_same_run(pdjax.load(tmp_path / "longer"), whole(kind))


def test_another_target_or_other_data_is_refused(saved):
    for target, message in [
        (cases.counts_model(np.roll(cases.COUNTS, 1)), "data were different"),
        (cases.counts_model(cases.COUNTS[1:]), "600 rows, not 599"),
        (cases.counts_model(shape=2.05), "log-density"),
        (lambda x: -x @ x, "cannot take the saved run's parameters"),
    ]:
        with pytest.raises(ValueError, match=message):
            pdjax.load(saved[1], target)
    with pytest.raises(ValueError, match="log-density"):
        pdjax.load(saved[1], cases.counts_model(), constraints={"rate": pdjax.interval(0, 1)})


@pytest.mark.parametrize("path", sorted(cases.FIXTURES.glob("*.pdjax")), ids=lambda path: path.stem)
def test_files_of_every_format_open_and_extend(path):
    before = pdjax.load(path)
    after = pdjax.load(path, cases.counts_model()).extend(1500 if "sample" in path.name else 60)
    if "sample" in path.name:
        old, new = before.draws["rate"], after.draws["rate"][:, :100]
    else:
        old, new = (run.history.particles["rate"] for run in (before, after))
        new = new[: len(old)]
    np.testing.assert_allclose(old, new, rtol=1e-5)
    assert (
        after.diagnostics.certified and after.diagnostics.proposals > before.diagnostics.proposals
    )
    cases.assert_right(after)


def test_the_present_format_has_fixtures():
    assert all((cases.FIXTURES / f"{kind}-{archive.VERSION}.pdjax").exists() for kind in KINDS)


def test_nothing_of_an_old_plan_is_used_by_a_new_one(saved, tmp_path, monkeypatch):
    kind, path = saved
    content = archive.read(path)
    held = content["chains"]["of_plan"] if kind == "sample" else content["population"]["of_kernel"]
    for values in held["state"]:
        values[...] = np.nan if values.dtype.kind == "f" else 1
    archive.write(tmp_path / "run", content)
    monkeypatch.setattr(pdjax, "__version__", "99")
    result = pdjax.load(tmp_path / "run", cases.counts_model()).extend(8 * MORE[kind])
    assert "set up otherwise" in " ".join(result.diagnostics.notes)
    cases.assert_right(result)


def test_a_changed_plan_is_noticed(tmp_path, monkeypatch):
    from pdjax.mcmc import saving as storage_chains

    def looser(*args, make=storage_chains.make_plan):
        plan = make(*args)
        sampler = plan.sampler.replace(grain=2 * plan.sampler.grain)
        return dataclasses.replace(plan, sampler=sampler)

    cases.short("sample").save(tmp_path / "run")
    monkeypatch.setattr(storage_chains, "make_plan", looser)
    loaded = pdjax.load(tmp_path / "run", cases.counts_model())
    assert "set up otherwise" in loaded.diagnostics.notes[0]
    assert not loaded._run.chains.fetched().pieces.any()


def test_built_in_dynamics_are_rebuilt_from_their_recipes():
    for dynamics in [
        *(make() for make in family.NAMED.values()),
        family.zigzag(flip_rate=0.1, directions=np.eye(2)[[0, 1, 1]]),
        family.forward_event_chain(renewal=0.5, velocities="sphere"),
        family.velocity_resampling(velocities="sphere"),
        family.reflection(refresh_period=2),
    ]:
        name, options = family.RECIPES[dynamics]
        assert family.NAMED[name](**options) == dynamics


def skewed(centre):
    def log_density(p):
        x, (share, shares) = p["x"] - centre, p["rest"]
        return jnp.sum(2 * x - jnp.exp(x)) + x[0] * share + jnp.log(shares).sum()

    return log_density


SKEWED = {
    "init": {"x": np.zeros(2), "rest": (0.5, np.ones(3) / 3)},
    "constraints": {"rest": (pdjax.interval(0, 2), pdjax.simplex)},
    "key": cases.KEY,
    "chains": 2,
}


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{}, {"method": family.zigzag(flip_rate=0.01), "bound": "grid", "whiten": False}]
)
@pytest.mark.filterwarnings("ignore:The grid bound was below")
def test_a_plain_density_resumes_with_built_in_options(options, precision, tmp_path):
    centre = np.array([1.0, -2.0])
    pdjax.sample(skewed(centre), draws=300, **SKEWED, **options).save(tmp_path / "run")
    resumed = pdjax.load(tmp_path / "run", skewed(centre.copy())).extend(1).extend(99)
    cases.assert_same_run(resumed, pdjax.sample(skewed(centre), draws=400, **SKEWED, **options))
    with pytest.raises(ValueError, match="closed over other data"):
        pdjax.load(tmp_path / "run", skewed(centre + 1e-5))
    if precision == "float64":
        with jax.enable_x64(False):
            cases.assert_equal(
                pdjax.load(tmp_path / "run").draws["x"], np.asarray(resumed.draws["x"])[:, :300]
            )
            with pytest.raises(ValueError, match="jax_enable_x64"):
                pdjax.load(tmp_path / "run", skewed(centre))


@pytest.mark.slow
def test_functions_of_your_own_are_passed_again(tmp_path):
    def target(x):
        return -x @ x / 2

    def method(factor=1.0):
        return pdjax.mcmc.Dynamics(
            lambda key, z: factor * jax.random.normal(key, z.shape), lambda key, z, v, u: -v
        )

    def bound(x, v):
        return pdjax.Bound(jnp.abs(x @ v), v @ v)

    result = pdjax.sample(target, [0], key=cases.KEY, method=method(), bound=bound)
    result.save(path := tmp_path / "run")
    for given, message in [
        ({}, "`method=`"),
        ({"method": method()}, "`bound=`"),
        ({"method": method(2.0), "bound": bound}, "not the dynamics"),
    ]:
        with pytest.raises(ValueError, match=message):
            pdjax.load(path, target, **given)
    resumed = pdjax.load(path, target, method=method(), bound=bound).extend(50)
    cases.assert_same_run(resumed, result.extend(50))


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"weights": "positive"}, {"rate": lambda p: 30 + p["rate"]}])
@pytest.mark.filterwarnings("ignore:The run is too short")
def test_layers_and_rates_resume(options, tmp_path):
    result = cases.scale(time=3, **options)
    result.save(tmp_path / "run")
    given = {name: value for name, value in options.items() if callable(value)}
    if given:
        with pytest.raises(ValueError, match="`rate=`"):
            pdjax.load(tmp_path / "run", cases.counts_model())
    resumed = pdjax.load(tmp_path / "run", cases.counts_model(), **given).extend(2)
    cases.assert_same_run(resumed, result.extend(2))
