import numpy as np
import pytest

from pdjax.core import devices


@pytest.mark.parametrize("cores", [1, 2, 7])
@pytest.mark.parametrize("chains", [1, 5])
def test_a_copy_that_the_cores_share_is_the_plain_one(monkeypatch, cores, chains):
    monkeypatch.setattr(devices, "cores", lambda: cores)
    monkeypatch.setattr(devices, "_SHARE_OF_COPY", 8)
    rng = np.random.default_rng(0)
    parts = [rng.normal(size=(chains, n, 3)) for n in (4, 0, 1, 9)]
    parts[0] = parts[0].astype(np.float32)
    found = devices.end_to_end(parts)
    np.testing.assert_array_equal(found, np.concatenate(parts, axis=1), strict=True)
