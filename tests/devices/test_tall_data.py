"""Tall data take few passes, and what a subset of them cannot see is still found."""

import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pdjax
from pdjax.core import devices
from pdjax.geometry import mode
from pdjax.geometry.expansion import expansion
from pdjax.geometry.preconditioner import Preconditioner
from pdjax.geometry.tall import tall_mode
from pdjax.qsmc import particles
from pdjax.qsmc.kernel import make_kernel
from pdjax.subsampling.envelope import ladder
from pdjax.subsampling.row_pass import bound_rows
from pdjax.targets.posterior import prepare

KEY, ROWS, ODD = jax.random.key(0), 170_000, 77_777
slow = pytest.mark.slow


def log_prior(theta):
    return -jnp.sum(theta**2) / 8


def log_likelihood(theta, row):
    eta = theta[0] + theta[1] * row["x"]
    # The last term is 0 below the row's limit, and NaN above it.
    return row["y"] * eta - jnp.exp(eta) + 0 * jnp.log(row["limit"] - theta[0])


def table(count=ROWS):
    generator = np.random.default_rng(0)
    x = np.float32(generator.integers(3, size=count) - 1)
    return {"x": x, "y": generator.poisson(np.exp(x / 2)), "limit": np.full(count, 99, np.float32)}


def fit(data, call=pdjax.sample, **options):
    return call(pdjax.Model(log_prior, log_likelihood, data), np.zeros(2), key=KEY, **options)


def assert_right(result, data):
    """Against quadrature, on a grid that the draws only place."""
    summary, (levels, counts) = result.summary(), np.unique(data["x"], return_counts=True)
    sides = summary["mean"][:, None] + summary["sd"][:, None] * np.linspace(-12, 12, 401)
    a, b = grid = np.array(np.meshgrid(*sides))
    height = a * data["y"].sum() + b * (data["y"] @ np.float64(data["x"])) - (a**2 + b**2) / 8
    height -= np.exp(a[..., None] + b[..., None] * levels) @ counts
    weights = np.exp(height - height.max()).ravel()
    mean = np.average(grid.reshape(2, -1), 1, weights)
    spread = np.sqrt(np.average((grid.reshape(2, -1).T - mean) ** 2, 0, weights))
    assert np.all(abs(summary["mean"] - mean) < 4 * summary["mcse"])
    assert np.all(abs(summary["sd"] - spread) < 4 * summary["mcse"])


def test_the_count_of_compilations_sees_one(programs):
    jax.jit(lambda x: x + 1)(1.0)
    assert len(programs) == 1


@pytest.mark.parametrize("call", [pdjax.sample, pytest.param(pdjax.scale, marks=slow)])
def test_few_passes_and_nothing_compiled_for_a_second_data_set(call, monkeypatch, programs):
    monkeypatch.setattr(mode, "probe", None)  # the bounds say all that it would
    result = fit(data := table(), call)
    assert_right(result, data)
    assert 3 <= result.diagnostics.passes <= 4 + (call is pdjax.scale)  # which copies the rows
    programs.clear()
    result = fit(data := table(ROWS + (15_000 if call is pdjax.scale else 100_000)), call)
    assert not programs
    assert_right(result, data)


@slow
@pytest.mark.parametrize(
    ("call", "options"),
    [
        (pdjax.sample, {}),
        (pdjax.sample, {"chains": 16}),
        (pdjax.sample, {"estimator": "full"}),
        (pdjax.sample, {"estimator": "uniform", "draws": 300}),
        (pdjax.sample, {"bound": "metropolis"}),
        (pdjax.scale, {}),
        (pdjax.scale, {"estimator": "full", "particles": 256}),
    ],
)
def test_small_data_of_nearly_the_same_size_compile_nothing(call, options, programs):
    fit(table(500), call, **options)
    programs.clear()
    result = fit(data := table(510), call, **options)
    assert not programs
    assert_right(result, data)


@pytest.mark.parametrize(
    ("radii", "squares", "proved"),
    [
        ([4, 10], [0.1, 0.1], True),
        ([4, 10, 40], [0.1, 0.1, np.inf], True),
        ([4, 10], [0.12, 0.0], False),  # a rise of 4.5 − 1.08
        ([4, 10], [0.1, 0.12], False),  # one of 40.5 − 28.7, after 5.4
        ([4, 8], [0, 0], False),
        ([4, 10], [0, np.inf], False),
        ([4, 10], [0, np.nan], False),
    ],
)
def test_bounds_stand_for_the_probes_only_if_they_imply_them(radii, squares, proved):
    assert mode.proved_gaussian(np.array(radii), np.pad([squares], ((2, 0), (0, 0))).T) == proved


def test_sorted_rows():
    data = table()
    order = np.lexsort((data["x"], data["y"]))
    assert_right(fit(data := {name: column[order] for name, column in data.items()}), data)


def test_the_gradient_of_like_rows_keeps_its_digits():
    """It is the control variate's linear term, so its error is a bias. It grows as √rows."""
    count, theta = 2_000_000, np.float32([-1, -0.7, -0.4])
    x = np.float32(np.random.default_rng(0).random((count, 3)) < [1, 0.5, 0.5])
    y = np.float32(np.arange(count) > 0.7 * count)

    def logistic(theta, row):
        return row["y"] * (eta := row["x"] @ theta) - jax.nn.softplus(eta)

    posterior = prepare(pdjax.Model(lambda theta: 0.0, logistic, {"x": x, "y": y}), theta)
    exact = (1 / (1 + np.exp(-x @ np.float64(theta))) - y) @ x
    frame = Preconditioner(theta, np.eye(3))
    for found in posterior.value_and_gradient(theta)[1], expansion(posterior, frame)[0]:
        assert abs(found - exact).max() < 0.003 * np.sqrt(0.1 * count)  # in sds


@slow
def test_a_good_start_is_not_left_for_a_mode_that_only_a_subset_prefers():
    """Four precise readings of a wave have modes at 3.0 and, 3,300 nats worse, at 5.5."""
    time, odd = np.zeros(ROWS, np.float32), np.arange(4)
    numbers = prepare(pdjax.Model(log_prior, lambda t, k: t * k, np.arange(ROWS)), 0.0).rows
    time[np.setdiff1d(np.arange(ROWS), numbers.spread(2**16))[odd]] = 0.7, 1.1, 1.9, 2.3
    sd = np.where(time > 0, 0.02, 1)
    y = np.sin(3 * time) + sd * np.random.default_rng(0).standard_normal(ROWS)

    def wave(theta, row):
        return -(((row["y"] - theta[0] - jnp.sin(theta[1] * row["t"])) / row["sd"]) ** 2) / 2

    model = pdjax.Model(lambda t: -((t[1] - 5.5) ** 2) / 18, wave, {"y": y, "t": time, "sd": sd})
    assert abs(pdjax.sample(model, np.float32([0, 3]), key=KEY).draws[..., 1].mean() - 3) < 0.05


@slow
def test_rows_are_never_called_for_on_the_thread_that_gets_ctrl_c(tmp_path, monkeypatch):
    threads, step = set(), particles.recorded_step

    def watched(*args):
        threads.add(threading.current_thread())
        return step(*args)

    watched.ahead = getattr(step, "ahead", None)
    monkeypatch.setattr(particles, "recorded_step", watched)
    fit(on_disk(table(2000), tmp_path), pdjax.scale)
    assert threads and threading.main_thread() not in threads


@slow
@pytest.mark.parametrize("count", [0, 40])
def test_a_column_that_one_row_has(count):
    data = table()
    data["x"][:], data["x"][ODD], data["y"][ODD] = 0, 1, count
    assert (
        not prepare(pdjax.Model(log_prior, log_likelihood, data), np.zeros(2))
        .rows.spread(2**16)["x"]
        .any()
    )
    assert_right(fit(data), data)


@pytest.mark.parametrize("call", [pdjax.sample, pytest.param(pdjax.scale, marks=slow)])
def test_an_edge_or_a_nan_that_one_row_sets_is_found(call):
    data = table()
    data["limit"][ODD] = 0.002  # under three standard deviations above the mode
    with pytest.raises(pdjax.SamplingError, match=f"stops being finite.*row {ODD}"):
        fit(data, call)
    data["limit"][ODD] = -5
    with pytest.raises(ValueError, match=f"row {ODD} is not finite"):
        fit(data, call)


def test_the_cores_change_nothing(monkeypatch):
    posterior, found = prepare(pdjax.Model(log_prior, log_likelihood, table()), np.zeros(2)), []
    for cores in (1, 7):
        monkeypatch.setattr(devices, "cores", lambda cores=cores: cores)
        near = tall_mode(posterior)
        found.append(
            jax.tree.leaves((near, bound_rows(posterior, near, ladder(2), 2, expand=True)))
        )
    assert all(map(np.array_equal, *found))


def on_disk(data, folder):
    for name, column in data.items():
        np.save(folder / name, column)
    return {name: np.load(folder / f"{name}.npy", mmap_mode="r") for name in data}


@pytest.mark.parametrize("weights", ["signed", pytest.param("positive", marks=slow)])
def test_scale_reads_the_same_rows_from_a_file_as_from_memory(weights, tmp_path):
    data, found = table(2000), []
    z = np.random.default_rng(0).standard_normal((64, 2), np.float32)
    held, mapped = (
        pdjax.Model(log_prior, log_likelihood, x) for x in (data, on_disk(data, tmp_path))
    )
    first = pdjax.scale_kernel(held, np.zeros(2), weights=weights, estimator="cv")
    # As `scale` makes it. `scale_kernel` would copy the file's rows.
    for kernel in first, make_kernel(prepare(mapped, np.zeros(2)), None, first.setup.request):
        # So that some particles are beyond reach, and read every row.
        estimator = kernel.setup.estimator.replace(reach=np.float32(2))
        found.append(jax.jit(type(estimator).draw)(estimator, KEY, z))
    assert not kernel.posterior.rows._held
    assert set(found[1].rows_read.tolist()) == {2, 2002}
    for one, other in zip(*map(jax.tree.leaves, found), strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-4, atol=1e-4)


@slow
@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("options", [{}, {"weights": "positive"}, {"estimator": "full"}])
def test_scale_on_a_file_is_right_where_particles_leave_the_balls(options, wide, tmp_path):
    data, options = on_disk(table(40), tmp_path), {"estimator": "cv2"} | options
    with jax.enable_x64(wide):
        result = fit(data, pdjax.scale, **options)
        assert_right(result, data)
    assert not result.kernel.posterior.rows._held
    assert result.diagnostics.rows_read > 2 * result.diagnostics.proposals


@slow
def test_a_chain_outside_its_balls_reads_a_file_without_copying_it(tmp_path, monkeypatch):
    monkeypatch.setattr("pdjax.mcmc.plan.ladder", lambda size: np.linspace(1, 2, 5))
    data = on_disk(table(300), tmp_path)
    result = fit(data, method="bps", estimator="cv2")
    assert result.diagnostics.steps_outside > 1000 and not result._posterior.rows._held
    assert_right(result, data)
