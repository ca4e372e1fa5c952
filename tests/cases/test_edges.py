"""What goes in and comes out: keys, names, files and exports."""

import csv
import io
import os
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pdjax
from pdjax.core import checks
from tests.runs import cases


def normal(x):
    return -jnp.sum(x**2) / 2


@pytest.mark.parametrize("kind", ["rbg", pytest.param("unsafe_rbg", marks=pytest.mark.slow)])
def test_kernels_under_vmap_with_other_keys(kind):
    kernel, chains = pdjax.mcmc.kernel(normal, time=60.0), 1000
    keys = jax.random.split(jax.random.key(0, impl=kind), chains)
    states, _ = jax.jit(jax.vmap(lambda key: kernel.step(key, kernel.init(0.0))))(keys)
    assert abs(np.mean(states.position**2) - 1) < 4 * np.sqrt(2 / chains)


def test_a_kernel_refuses_to_be_differentiated():
    def moved(shift):
        kernel = pdjax.mcmc.kernel(lambda x: normal(x - shift), time=1.0)
        return kernel.step(jax.random.key(0), kernel.init(0.0))[0].position

    with pytest.raises(TypeError, match="cannot be differentiated.*Cov"):
        jax.jacfwd(moved)(1.0)


@pytest.mark.slow
@pytest.mark.parametrize("default", ["threefry2x32", "rbg"])
@pytest.mark.parametrize(
    "run",
    [
        lambda key: cases.sample(key=key, draws=100).draws,
        lambda key: cases.scale(key=key, time=10).particles,
        lambda key: pdjax.cis(lambda x: -x, lambda x: 1.0, 0.0, 1.0, key=key).weights,
    ],
    ids=["sample", "scale", "cis"],
)
def test_entry_points_run_on_the_threefry_key_of_another_key(run, default):
    key = jax.random.key(0, impl="rbg")
    with jax.default_prng_impl(default):
        cases.assert_equal(run(key), run(checks.as_key(key)))


def test_names_stay_text_and_keep_the_table_whole():
    names = ["=1+1", "+a", "-b", "@c", " =d", "\t=e", "two\nlines", "f\r=g", "h\u2028\x1b[2J", "σ²"]
    summary = type(cases.short("sample").summary())(names, {"mean": range(len(names))})
    lines = repr(summary).splitlines()
    assert len(lines) == 1 + len(names) and len({*map(len, lines)}) == 1
    assert all(line.isprintable() for line in lines)
    text = summary.to_pandas().to_csv()
    cells = [row[0] for row in csv.reader(io.StringIO(text))][1:]
    assert len(text.splitlines()) == len(lines) and cells[0] == "'=1+1" and cells[-1] == "σ²"
    assert not any(cell.lstrip().startswith(tuple("=+-@")) for cell in cells)
    assert summary.names == names and summary.row("two\nlines") == {"mean": 6}


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no modes")
@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_saving_over_a_file_keeps_its_mode(tmp_path, monkeypatch, mode):
    path, plain, seen = tmp_path / "run", tmp_path / "plain", []
    cases.short("sample").save(path)
    plain.touch()
    assert path.stat().st_mode == plain.stat().st_mode
    path.chmod(mode)
    monkeypatch.setattr(os, "fsync", lambda file: seen.append(os.fstat(file).st_mode & 0o777))
    cases.short("sample").save(path)
    assert path.stat().st_mode & 0o777 == mode and not seen[0] & ~mode


def test_an_export_beyond_memory_is_refused_or_thinned(monkeypatch):
    pytest.importorskip("arviz")
    result = cases.short("sample")
    whole = result.to_arviz(log_likelihood=True)
    monkeypatch.setattr(checks, "memory_limit", lambda: 50 * 4 * len(cases.COUNTS))
    with pytest.raises(ValueError, match="room for 50 draws.*`thin`"):
        result.to_arviz(log_likelihood=True)
    thinned = result.to_arviz(log_likelihood=True, thin=4)
    for group in "posterior", "log_likelihood", "sample_stats":
        for name, values in whole[group].data_vars.items():
            np.testing.assert_allclose(thinned[group][name], values[:, ::4], rtol=1e-6)
    with pytest.raises(ValueError, match="`thin` must be"):
        result.to_arviz(thin=0)
