import numpy as np
import pytest

from pdjax.core import devices


@pytest.mark.parametrize("cores", [1, 2, 7])
@pytest.mark.parametrize("axis", [0, 1])
@pytest.mark.parametrize("other", [1, 5])
def test_a_copy_that_the_cores_share_is_the_plain_one(monkeypatch, cores, axis, other):
    monkeypatch.setattr(devices, "cores", lambda: cores)
    monkeypatch.setattr(devices, "_SHARE_OF_COPY", 8)
    rng = np.random.default_rng(0)
    parts = [np.moveaxis(rng.normal(size=(n, other, 3)), 0, axis) for n in (4, 0, 1, 9)]
    parts[0] = parts[0].astype(np.float32)
    found = devices.concatenated(parts, axis)
    np.testing.assert_array_equal(found, np.concatenate(parts, axis), strict=True)
