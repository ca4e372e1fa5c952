import json
import pathlib

import jax
import pytest

ROOT = pathlib.Path(__file__).resolve().parents[1]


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
