"""`sample(..., keep_path=True).paths`, and long runs without it."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pdjax
from pdjax.core import checks

KEY = jax.random.key(0)


def narrow(x):
    return -(((x - 100) / 0.01) ** 2) / 2


@pytest.fixture(scope="module")
def far():
    options = {"method": "zigzag", "whiten": False, "chains": 2, "keep_path": True}
    return pdjax.sample(narrow, 99.0, key=KEY, draws=3000, **options)


def test_path_integrals_keep_the_centre(far):
    for path in far.paths:
        size = path.ess()
        assert path.mean() == pytest.approx(100, abs=4 * 0.01 / np.sqrt(size))
        assert np.sqrt(path.covariance()[0, 0]) == pytest.approx(0.01, rel=4 / np.sqrt(size))


def test_paths_are_in_the_users_time_and_pass_through_the_draws(far):
    longer = far.extend(500)
    for path, draws in zip(longer.paths, longer.draws, strict=True):
        np.testing.assert_allclose(path.resample(longer.diagnostics.spacing), draws, atol=3e-5)
        np.testing.assert_allclose(np.abs(path.velocities), 1, rtol=1e-5)
        steps = path.velocities[:-1] * np.diff(path.times)
        np.testing.assert_allclose(np.diff(path.positions), steps, atol=1e-6)


def test_straight_integrals_are_exact(far):
    path = far.paths[0].after(1.2345)
    x, v, gap = path.positions[:-1] - 100, path.velocities[:-1], np.diff(path.times)
    mean = np.sum(gap * x + gap**2 * v / 2) / path.duration
    square = np.sum(gap * x**2 + gap**2 * x * v + gap**3 * v**2 / 3) / path.duration
    assert path.mean() - 100 == pytest.approx(mean, abs=1e-8)
    assert path.covariance()[0, 0] == pytest.approx(square - mean**2, rel=1e-6)


def test_a_growing_skeleton_stops_the_run(far, monkeypatch):
    monkeypatch.setattr(checks, "memory_limit", lambda: 4_000_000)
    with pytest.raises(pdjax.SamplingError, match="keep_path"):
        far.extend(100_000)


@pytest.mark.slow
def test_a_curved_path_with_constraints_and_structure():
    def log_density(p):
        return 2 * jnp.log(p["s"]) - p["s"] - jnp.sum((p["m"] - 5) ** 2) / 2

    init, limits = {"s": 1.0, "m": jnp.zeros((1, 2))}, {"s": pdjax.positive}
    options = {"method": "boomerang", "chains": 1, "draws": 5000, "keep_path": True}
    result = pdjax.sample(log_density, init, key=KEY, constraints=limits, **options)
    (path,) = result.paths
    mean, found = path.mean(), path.expectation(lambda p: p)
    assert mean["m"].shape == (1, 2) and mean["s"] == pytest.approx(found.value["s"])
    assert abs(mean["s"] - 3) < 4 * found.standard_error["s"] < 0.2
    fine = path.resample(0.01)
    table = np.column_stack([fine["m"][:, 0], fine["s"]])
    np.testing.assert_allclose(path.covariance(), np.cov(table.T), atol=1e-3)


@pytest.mark.slow
def test_float32_stays_right_past_ten_million_events_and_time_two_to_the_24():
    options = {"method": "zigzag", "whiten": False, "chains": 1, "spacing": 256.0, "warmup": 0}
    result = pdjax.sample(lambda x: -(x**2) / 2, 0.0, key=KEY, draws=2**16, **options)
    assert result.diagnostics.time == pytest.approx(2**24)
    result = result.extend(40_000)
    assert result.diagnostics.events > 10**7 and result.draws.dtype == np.float32
    assert result.draws[0, 2**16 :].var() == pytest.approx(1, abs=4 * np.sqrt(2 / 40_000))
    with pytest.raises(ValueError, match="keep_path"):
        _ = result.paths


MEMORY = """
import resource, jax, jax.numpy as jnp, pdjax
def run(spacing):
    found = pdjax.sample(lambda x: -x @ x / 2, jnp.zeros(100), key=jax.random.key(0),
        method="bps", chains=1, draws=1000, warmup=0, spacing=spacing)
    print(found.diagnostics.events, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
run(100.0)
run(2600.0)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="ru_maxrss is in KiB on Linux")
def test_memory_does_not_depend_on_the_events(request):
    done = subprocess.run(
        [sys.executable, "-c", MEMORY], capture_output=True, check=True, cwd=request.config.rootpath
    )
    few, before, many, after = map(int, done.stdout.split())
    print(few, before, many, after)
    assert many > 10**7 > 20 * few
    assert (after - before) * 1024 < 4 * many  # less than one number for each event
