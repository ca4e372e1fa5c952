"""The programs that an accelerator runs, tried on a CPU that poses as one."""

import collections
import contextlib
import itertools
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pdjax
from pdjax.core import devices
from pdjax.geometry.preconditioner import Preconditioner
from pdjax.mcmc import family, group, plan
from pdjax.qsmc import particles
from pdjax.runs import driver
from pdjax.subsampling import row_bounds, row_pass, row_table
from pdjax.subsampling.envelope import ladder
from pdjax.subsampling.row_weights import Weighting
from pdjax.targets.model import Described
from pdjax.targets.posterior import prepare
from tests.mcmc import test_spikes, test_walls
from tests.mcmc.test_exactness import GRID, MODEL, slow, truth
from tests.qsmc.conftest import skewed  # noqa: F401
from tests.runs import cases

KEY = jax.random.key(0)


@pytest.fixture(autouse=True)
def accelerator(monkeypatch):
    monkeypatch.setattr(devices, "is_accelerator", lambda device: True)


def run(**options):
    options = {"chains": 64, "draws": 300, "device": jax.devices()[0]} | options
    return pdjax.sample(MODEL, jnp.zeros(2), key=KEY, **options)


@pytest.fixture
def traffic(monkeypatch, capfd):
    """Counts what a call uploads, downloads and dispatches. With frozen clocks, counts repeat."""
    counts = collections.Counter()

    def spy(owner, name, count):
        function = getattr(owner, name)

        def counted(*args, **options):
            counts.update(count(*args))
            return function(*args, **options)

        monkeypatch.setattr(owner, name, counted)

    def download(tree=None, *_):
        held = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array)]
        held = [leaf for leaf in held if not isinstance(leaf, jax.core.Tracer)]
        return {"downloads": len(held), "numbers": sum(leaf.size for leaf in held)}

    # A CPU's arrays are read in place, so JAX's own guard sees only the uploads.
    for owner, name in [(np, "asarray"), (np, "array"), (jax, "device_get")]:
        spy(owner, name, download)
    spy(group.Group, "_call", lambda *_: ["dispatches"])
    spy(particles, "recorded_step", lambda *_: ["dispatches"])
    for module in (group, driver):
        monkeypatch.setattr(module, "time", types.SimpleNamespace(monotonic=lambda: 0.0))

    def measure(work):
        work()
        counts.clear()
        capfd.readouterr()
        with contextlib.ExitStack() as stack:
            # For every thread, since the groups of chains have their own.
            jax.config.update("jax_transfer_guard_host_to_device", "log_explicit")
            stack.callback(jax.config.update, "jax_transfer_guard_host_to_device", None)
            work()
        return dict(counts, uploads=capfd.readouterr().err.count("host-to-device transfer"))

    return measure


def test_the_count_sees_each_kind_of_transfer(traffic):
    found = traffic(lambda: np.asarray(jax.device_put(np.ones(7, np.float32))))
    assert found == {"uploads": 1, "downloads": 1, "numbers": 7}


def test_traffic_does_not_grow_with_the_chains(traffic):
    def measured(chains):
        start = cases.sample(chains=chains, draws=20, warmup=20, device=jax.devices()[0])
        return traffic(lambda: start.extend(40))

    few, many = measured(256), measured(1024)
    assert few == many and 0 < many["dispatches"] < 5 and many["uploads"] > 0


def test_an_expectation_downloads_only_the_draws_that_it_uses(traffic, monkeypatch):
    monkeypatch.setattr("pdjax.runs.answers._MOST_REWEIGHTED", 2048)
    result = cases.sample(chains=1024, draws=20, warmup=20, device=jax.devices()[0]).extend(40)
    draws = result._reweighted
    assert traffic(lambda: result.expectation(lambda p: p["rate"]))["numbers"] <= 3 * 2048
    assert traffic(lambda: draws.free(draws.index))["numbers"] == 2048
    np.testing.assert_allclose(
        np.exp(draws.free(draws.index)[:, 0]), draws.shown(draws.index)["rate"], rtol=1e-6
    )
    value, error = result.expectation(lambda p: p["rate"])
    assert abs(value - cases.RATE.mean()) < 4 * error


@pytest.mark.slow
def test_traffic_does_not_grow_with_the_particles(traffic):
    def measured(size):
        options = {"particles": size, "time": 8, "spacing": 1, "device": jax.devices()[0]}
        start = pdjax.scale(
            lambda x: jnp.log1p(jnp.tanh(x) / 4) - x**2 / 2, 0.0, key=KEY, **options
        )
        return traffic(lambda: start.extend(4).expectation(jnp.exp))

    few, many = measured(2**12), measured(2**15)
    # The closing checks read a position and a weight of at most 2¹⁵ particles, of 10 times here.
    assert few.pop("numbers") <= many.pop("numbers") < 2 * 2**15 + 1000
    assert few == many and many["dispatches"] == 4 and many["uploads"] > 0


def leveraged(count):
    """A pass over Poisson rows, of which ten have great leverage, and their covariate."""
    x = np.random.default_rng(0).uniform(0.1, 1, count).astype(np.float32)
    x[:: count // 10] = 300
    x[0] = 5000  # whose bounds overflow
    model = pdjax.Model(lambda theta: -(theta**2), lambda theta, x: -jnp.exp(x * theta), x)
    given = prepare(model, 0.0), Preconditioner(np.zeros(1), np.eye(1) / 200), ladder(1), 2
    return x.astype(float), lambda: row_pass.bound_rows(*given, split=True)


@pytest.mark.parametrize("count, very_tall", [(1_500_000, 0), slow(20_000, 2**22)])
def test_the_device_builds_a_table_that_covers_every_row(count, very_tall, traffic, monkeypatch):
    monkeypatch.setattr(row_pass, "VERY_TALL", very_tall)
    monkeypatch.setattr(devices, "memory_limit", lambda: 2**28)  # for chunks of 2¹⁵ rows
    x, bound = leveraged(count)
    found = bound()
    chance, heavy = found.table.chances(), np.asarray(found.heavy.rows)
    assert np.sum(heavy >= 300) == 10 and np.sum(chance == 0) == len(heavy)
    # What a linear expansion misses of each drawn row's gradient, at the edge of each ball.
    step = x[chance > 0, None] / 200 * ladder(1)
    missed = x[chance > 0, None] / 200 * (np.expm1(step) - step) / chance[chance > 0, None]
    assert np.all(missed.max(axis=0) <= found.ratio.edge)
    assert np.all(missed.max(axis=0) > found.ratio.edge / 2)
    if count > 2**20:
        # The table has 1.4 numbers a row, and one ball's bounds would add five.
        assert traffic(bound)["numbers"] < 3 * count
    monkeypatch.setattr(devices, "is_accelerator", lambda device: False)
    on_host = bound()
    np.testing.assert_allclose(found.total, on_host.total, rtol=1e-5)
    np.testing.assert_allclose(found.ratio, on_host.ratio, rtol=0.01)


def test_a_row_with_no_bound_leaves_its_chunk_with_none():
    bounds = np.ones((3, 2**13), np.float32)
    bounds[1:, 5] = np.inf, np.nan
    balls = row_bounds.Balls(bounds, np.zeros_like(bounds), bounds, bounds, bounds < 0)
    sizing = row_bounds.Sizing(np.float32([1, 2, 3]), np.float32(1e-7), None, 2)
    block = row_table.Builder(2**13, 2**13).block
    tally = jax.jit(row_pass._tally)(bounds[0], balls, sizing, Weighting(0.1, 0.02), block)
    edge = row_bounds.Sizes(*tally.ratio).edge
    assert np.isfinite(edge[0]) and np.all(edge[1:] == np.inf)
    assert tally.heaviest.weight.sum() + tally.heaviest.rest == pytest.approx(0.69 * 2**13, 1e-3)


QUICK = [("boomerang", "cv2")]
PAIRS = itertools.product(family.NAMED, ["full", "cv", "cv2"])


@pytest.mark.parametrize("method, estimator", [p if p in QUICK else slow(*p) for p in PAIRS])
def test_chains_in_lockstep_agree_with_quadrature(method, estimator, agrees):
    result = run(method=method, estimator=estimator)
    assert isinstance(result._parts[0], jax.Array) and len(result._run.chains.groups) == 1
    assert result.diagnostics.certified and agrees(result.draws, truth, *GRID)


@pytest.mark.slow
def test_lanes_outside_the_balls_are_waited_for(agrees, monkeypatch):
    monkeypatch.setattr(plan, "ladder", lambda size: np.linspace(0.8, 1.2, 5))
    result = run(method="boomerang", estimator="cv2")
    assert result.diagnostics.steps_outside > 10_000 and agrees(result.draws, truth, *GRID)


@pytest.mark.slow
def test_a_run_with_paths_is_saved_and_resumed(tmp_path):
    options = {"chains": 8, "keep_path": True, "device": jax.devices()[0]}
    cases.sample(draws=100, **options).save(tmp_path / "run")
    loaded = pdjax.load(tmp_path / "run", cases.counts_model(), device=jax.devices()[0])
    whole, resumed = cases.sample(draws=400, **options), loaded.extend(300)
    cases.assert_same_run(resumed, whole)
    cases.assert_right(whole)
    assert len(resumed.paths) == 8


@pytest.mark.slow
def test_the_summary_of_many_chains_has_the_moments_of_them_all():
    result = cases.sample(chains=8192, draws=200, warmup=20, device=jax.devices()[0])
    row, draws = result.summary().row("rate"), np.asarray(result.draws["rate"], float)
    np.testing.assert_allclose([row["mean"], row["sd"]], [draws.mean(), draws.std()], rtol=1e-5)
    assert 0.5 < row["ess_bulk"] / draws.size < 2
    cases.assert_right(result)


@pytest.mark.parametrize("weights", [slow("signed"), slow("positive")])
def test_particles_agree_with_quadrature(weights, skewed):  # noqa: F811
    options = {"weights": weights, "device": jax.devices()[0]}
    result = pdjax.scale(skewed.model, jnp.zeros(2), key=KEY, **options)
    assert isinstance(result.record.entries[0].position, jax.Array)
    assert skewed.errors(result).max() < 4


def test_many_derived_values_are_refused_before_they_are_made():
    target = Described(lambda x: -(x**2) / 2, 0.0, derive=lambda x: x * jnp.ones(10**8))
    with pytest.raises(ValueError, match="derive fewer values"):
        pdjax.sample(target, key=KEY, device=jax.devices()[0]).summary()


def test_memory_is_the_devices_own(monkeypatch):
    small = types.SimpleNamespace(platform="gpu", id=0, memory_stats=lambda: {"bytes_limit": 2**30})
    with monkeypatch.context() as patch:
        patch.setattr(devices, "local", lambda: (small,))
        assert devices.memory_limit() == 2**28
        with pytest.raises(ValueError, match="gpu:0"):
            devices.fits_in_memory("This", 2**29, "")
    monkeypatch.setattr(devices, "memory_limit", lambda: 2**24)
    with pytest.raises(ValueError, match="100,000 chains.*fewer draws"):
        run(chains=100_000)
    with pytest.raises(ValueError, match="Moving 1,000,000 particles.*fewer"):
        cases.scale(particles=10**6, time=1)


@pytest.mark.parametrize(
    "device, error, message",
    [
        ("tpu", ValueError, "JAX sees only"),
        ("card", ValueError, "device"),
        (0, TypeError, "a JAX device"),
        ([], TypeError, "a JAX device"),
        (jax.devices()[:1] * 2, ValueError, "distinct"),
    ],
)
def test_a_bad_device_is_refused(device, error, message):
    def diffuse(device):
        return pdjax.cis(jnp.sin, lambda x: 1.0, 0.0, 1, key=KEY, device=device)

    for call in (cases.sample, cases.scale, diffuse):
        with pytest.raises(error, match=message):
            call(device=device)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "boomerang"])
def test_lanes_reflect_off_walls(method, agrees):
    result = test_walls.fit(method=method, chains=32, draws=500, device=jax.devices()[0])
    assert isinstance(result._parts[0], jax.Array)
    matrix, limit = test_walls.MATRIX, test_walls.LIMIT
    test_walls.assert_inside(result.draws, matrix, limit)
    assert agrees(limit - np.asarray(result.draws) @ matrix.T, test_walls.wedge, *test_walls.SLACKS)


@pytest.mark.slow
def test_lanes_stick_at_zero():
    result = test_spikes.fit_logistic(
        estimator="cv2", chains=32, draws=200, device=jax.devices()[0]
    )
    assert isinstance(result._parts[0], jax.Array)
    seen = test_spikes.features(np.asarray(result.draws))
    test_spikes.assert_means(seen, test_spikes.by_quadrature())
