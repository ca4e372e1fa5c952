import json
import pathlib

import jax
import pytest

SHARED = pathlib.Path(__file__).resolve().parents[2] / "shared"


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
    """Reads a JSON file of outside reference values, which the project does not hold."""

    def read(name):
        if not (SHARED / name).exists():
            pytest.skip(f"the reference file ../shared/{name} is absent")
        return json.loads((SHARED / name).read_text())

    return read
