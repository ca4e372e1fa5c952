import importlib
import json
import pathlib
import warnings

import jax
import numpy as np
import pytest
from arviz_stats.base import array_stats

ROOT = pathlib.Path(__file__).resolve().parents[1]


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_setupnodes():
    # ArviZ 0.23 writes a file at its first import of the day, and two workers would race for it.
    with warnings.catch_warnings(action="ignore"):
        importlib.import_module("arviz")


@pytest.fixture
def float64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(params=["float32", "float64"])
def precision(request):
    with jax.enable_x64(request.param == "float64"):
        yield request.param


@pytest.fixture
def programs():
    """The names of the programs that XLA compiles during the test."""
    names = []

    def note(event, seconds, fun_name="", **_):
        if event.endswith("backend_compile_duration"):
            names.append(fun_name.removeprefix("jit(").removesuffix(")"))

    jax.monitoring.register_event_duration_secs_listener(note)
    yield names
    jax.monitoring.unregister_event_duration_listener(note)


@pytest.fixture
def shared():
    """Reads a JSON file of reference values. Only posteriordb's are kept outside the project."""

    def read(name):
        outside = name.startswith("posteriordb/")
        path = (ROOT.parent / "shared" if outside else ROOT / "benchmarks") / name
        if outside and not path.exists():
            pytest.skip(f"the reference file ../shared/{name} is absent")
        return json.loads(path.read_text())

    return read


def _errors(draws, log_density, *axes):
    """Errors of several moments against quadrature on a grid, in Monte Carlo standard errors."""
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
    log_weight = log_density(points)
    weight = np.exp(log_weight - log_weight.max())
    weight /= weight.sum()
    mean = weight @ points
    spread = np.sqrt(weight @ (points - mean) ** 2)

    def features(x):
        # Bounded functions, so that their standard errors can be believed.
        z = (x - mean) / spread
        mixed = np.tanh(z[..., :1] * z[..., -1:])
        return np.concatenate([z, np.tanh(z), np.minimum(z**2, 9), mixed], axis=-1)

    draws = np.asarray(draws, float)
    seen = np.moveaxis(features(draws.reshape(*draws.shape[:2], -1)), -1, 0)
    error = seen.mean(axis=(1, 2)) - weight @ features(points)
    return np.abs(error) / array_stats.mcse(seen, method="mean")


@pytest.fixture
def agrees():
    """Whether draws match a NumPy log-density. A right sampler fails about 1 time in 2,000."""
    return lambda *args: bool(_errors(*args).max() < 4)


@pytest.fixture(scope="module", autouse=True)
def room_for_programs():
    """Linux allows a process 65,530 mappings, and XLA crashes when its programs have taken them."""
    yield
    maps = pathlib.Path("/proc/self/maps")
    if maps.exists() and maps.read_text().count("\n") > 30_000:
        jax.clear_caches()
