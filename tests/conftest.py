import importlib
import json
import pathlib
import warnings

import jax
import pytest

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
def shared():
    """Reads a JSON file of reference values. Only posteriordb's are kept outside the project."""

    def read(name):
        outside = name.startswith("posteriordb/")
        path = (ROOT.parent / "shared" if outside else ROOT / "benchmarks") / name
        if outside and not path.exists():
            pytest.skip(f"the reference file ../shared/{name} is absent")
        return json.loads(path.read_text())

    return read
