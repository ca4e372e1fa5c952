"""Fifty data sets of one shape: each its own answer, one compile, and flat memory."""

import gc
import os
import pathlib

import jax
import numpy as np
import pytest

import pdjax

KEY = jax.random.key(0)
STATM = pathlib.Path("/proc/self/statm")


def model(mean):
    y = mean + np.linspace(-1, 1, 600)
    return pdjax.Model(lambda x: 0.0, lambda x, y: -((y - x) ** 2) / 2, y)


def scale(mean):
    return pdjax.scale(model(mean), 0.0, key=KEY, particles=256, time=10).particles.mean()


def cis(mean):
    level = np.float32([mean])
    run = pdjax.cis(lambda x: level - x, lambda x: 0.05, level, 1, key=KEY, particles=500)
    return run.expectation(lambda x: x[0]).value


FITS = {
    "find_mode": lambda mean: pdjax.find_mode(model(mean), 0.0).position,
    "sample": lambda mean: pdjax.sample(model(mean), 0.0, key=KEY).draws.mean(),
    "scale": scale,
    "cis": cis,
}


def resident():
    gc.collect()
    return int(STATM.read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")


@pytest.mark.slow
@pytest.mark.skipif(not STATM.exists(), reason="resident memory is read from /proc")
@pytest.mark.parametrize("name", FITS)
def test_fifty_calls(name, programs):
    counts, sizes = [], []
    jax.jit(lambda x: x + 1)(0)  # shows that compiles are heard
    for mean in np.linspace(5, 6, 50) * np.tile([-1, 1], 25):
        assert FITS[name](mean) == pytest.approx(mean, abs=0.02)
        counts.append(len(programs))
        sizes.append(resident())
    assert 0 < counts[0] == counts[-1]
    assert sizes[-1] - sizes[9] < 40 * 2**20
