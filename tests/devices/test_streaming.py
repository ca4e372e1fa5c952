"""Rows on disk, and the paths that very tall data and many chains take."""

import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pdjax
from pdjax.geometry.preconditioner import Preconditioner
from pdjax.subsampling import row_pass
from pdjax.subsampling.envelope import ladder
from pdjax.targets.posterior import prepare
from pdjax.targets.rows import Rows


def poisson(data):
    def log_likelihood(theta, row):
        return row["y"] * row["x"] * theta - jnp.exp(row["x"] * theta)

    return pdjax.Model(lambda theta: -(theta**2), log_likelihood, data)


@pytest.fixture(scope="module")
def mapped(tmp_path_factory):
    """A file of records, so that no column is contiguous or aligned."""
    path, generator = tmp_path_factory.mktemp("rows") / "rows.npy", np.random.default_rng(0)
    table = np.zeros(2**19, [("y", "i1"), ("x", "f4")])
    table["x"] = generator.uniform(-1, 1, len(table))
    table["y"] = generator.poisson(np.exp(table["x"] / 2))
    np.save(path, table)
    return poisson(np.load(path, mmap_mode="r"))


@pytest.fixture(scope="module")
def result(mapped):
    return pdjax.sample(mapped, 0.0, key=jax.random.key(0), chains=3)


def test_drawing_rows_copies_no_column(mapped):
    rows, index = Rows(mapped.data, np.float32, 2**15), np.array([[5], [2**19 - 1]])
    tracemalloc.start()
    taken = rows.take(index)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < rows.count / 10
    assert taken["x"].tolist() == [[mapped.data["x"][5]], [mapped.data["x"][-1]]]


def test_a_mapped_file_is_sampled_without_being_loaded(mapped, result):
    rows = result._posterior.rows
    assert not rows._held
    assert all(isinstance(column, np.memmap) for column in rows.columns.values())
    x, y = (np.asarray(mapped.data[name], float) for name in "xy")
    grid = np.linspace(0.48, 0.52, 41)
    height = np.array([theta * (y @ x) - np.exp(theta * x).sum() - theta**2 for theta in grid])
    mean, summary = np.average(grid, weights=np.exp(height - height.max())), result.summary()
    assert abs(summary["mean"][0] - mean) < 4 * summary["mcse"][0]


@pytest.mark.parametrize("outlier", [1, 1000])
def test_sparing_bounds_cover_the_full_ones_and_stay_close(outlier, monkeypatch):
    x = np.append(np.linspace(-1, 1, 99), outlier)
    posterior = prepare(poisson({"x": x, "y": np.ones(100)}), 0.0)
    args = posterior, Preconditioner(np.zeros(1), np.eye(1) / 1000), ladder(1), 2
    full = np.array(row_pass.bound_rows(*args, thorough=False).total)
    monkeypatch.setattr(row_pass, "VERY_TALL", 0)
    sparing = np.array(row_pass.bound_rows(*args).total)
    assert np.all((sparing >= full * (1 - 1e-5)) & (sparing <= 1.1 * full))
    assert np.allclose(sparing, full, rtol=1e-4, atol=0) == (outlier > 1)
