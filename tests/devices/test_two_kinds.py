"""Where an accelerator is unlike a CPU: it has its own arrays, rounds products, and has lanes."""

import json
import os
import pathlib
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pdjax
from pdjax.core import devices
from pdjax.surrogate import thinned
from pdjax.tracing import compiling
from tests.mcmc.test_exactness import slow

HERE = pathlib.Path(__file__).resolve().parent
KEY = jax.random.key(0)
GPU, CPU = "cpu:0", "cpu:1"
LINE = np.linspace(-6, 6, 201)


@pytest.mark.parametrize(
    "sampler, count, loop",
    [
        ("scale", 200, CPU),
        slow("scale", 1024, GPU),
        slow("sample", 4, CPU),
        slow("sample", 2048, GPU),
    ],
)
def test_arrays_may_be_committed_to_either_device(sampler, count, loop):
    settings = os.environ | {"PYTHONPATH": str(HERE.parents[1]), "JAX_PLATFORMS": "cpu"}
    command = [sys.executable, HERE / "two_kinds.py", sampler, str(count)]
    done = subprocess.run(command, env=settings, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
    found = json.loads(done.stdout.splitlines()[-1])
    assert found["where"] == [GPU, loop] and found["gpu"] == found["cpu"]
    mean, error = found["gpu"]["mean"]
    assert abs(mean - 6) < 4 * error < 0.3
    # Predictions use 4,000 draws or more of the same run, whose sd is √6.
    assert abs(found["gpu"]["predicted"] - 6) < 4 * np.hypot(error, np.sqrt(7 / 4000))


@pytest.fixture
def device(monkeypatch):
    monkeypatch.setattr(devices, "is_accelerator", lambda device: True)
    return jax.devices()[0]


def rounding_dot(one, other):
    """`one @ other` as a TPU has it: from bfloat16, unless full precision has been asked for."""
    if jax.config.jax_default_matmul_precision != "highest":
        one, other = (jax.lax.reduce_precision(x, 8, 7) for x in (one, other))
    return one @ other


def tight_bound(x, v):
    return pdjax.Bound(rounding_dot(x, v), rounding_dot(v, v))


def test_products_in_a_bound_of_ones_own_are_not_rounded(device, agrees):
    options = {"method": "bps", "bound": tight_bound, "chains": 16, "device": device}
    result = pdjax.sample(lambda x: -x @ x / 2, jnp.zeros(2), key=KEY, draws=300, **options)
    assert agrees(result.draws, lambda x: -(x**2).sum(axis=1) / 2, LINE, LINE)


@pytest.mark.slow
def test_nor_are_they_in_a_pure_kernel(agrees):
    def log_density(x):
        return -x @ x / 2

    with jax.default_matmul_precision("highest"):
        options = {"method": "bps", "bound": tight_bound}
        kernel = pdjax.sample_kernel(log_density, jnp.zeros(2), key=KEY, **options)

    def chain(keys):
        first = kernel.init(jnp.zeros(2))
        return jax.lax.scan(lambda state, key: (kernel.step(key, state)[0],) * 2, first, keys)[1]

    states = jax.vmap(chain)(jax.random.split(KEY, (16, 320)))
    assert not states.status.any()
    assert agrees(states.position[:, 20:], lambda x: -(x**2).sum(axis=1) / 2, LINE, LINE)


@pytest.mark.slow
def test_nor_are_those_in_a_rule_for_a_derivative(device):
    # Rounded to bfloat16, these two are equal.
    both, signs = jnp.array([1025.0, 1024.0]), jnp.array([1.0, -1.0])
    same = jax.custom_jvp(lambda x: x)
    same.defjvp(lambda x, dx: (x[0] * rounding_dot(both, signs), dx[0] * rounding_dot(both, signs)))
    result = pdjax.cis(lambda x: -same(x), lambda x: 1.0, 1.0, 1.0, key=KEY, device=device)
    mean, error = result.expectation(lambda x: x)
    assert abs(mean - np.exp(-1)) < 4 * error < 0.1


@pytest.fixture
def scratch(monkeypatch):
    """The bytes of working memory of each loop that is compiled."""
    sizes, compile_ = [], compiling._compile

    def spy(*args, **options):
        program = compile_(*args, **options)
        sizes.append(program.memory_analysis().temp_size_in_bytes)
        return program

    monkeypatch.setattr(compiling, "_compile", spy)
    return sizes


@pytest.mark.parametrize("options", [{"bound": "metropolis"}, slow({"method": "boomerang"})])
def test_lanes_share_a_matrix(options, device, scratch):
    size, chains = 200, 64
    root = np.eye(size) + np.random.default_rng(0).normal(size=(size, size)) / 50

    def log_density(x):
        return -jnp.sum((root @ x) ** 2) / 2

    options = options | {"whiten": "dense", "chains": chains, "warmup": 20, "device": device}
    result = pdjax.sample(log_density, np.zeros(size), key=KEY, draws=100, **options)
    assert 0 < max(scratch) < chains * size**2 * 4 / 2
    # The chains are independent, and the mean of each is that of squares of N(0, 1).
    each = np.mean((np.asarray(result.draws) @ root.T) ** 2, axis=(1, 2))
    assert abs(each.mean() - 1) < 4 * each.std() / chains**0.5 < 0.02


def logistic(rows):
    """A model, and its log-density with a grid that covers it."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(rows, 2))
    y = np.float32(rng.random(rows) < 0.5)

    def log_likelihood(theta, row):
        return row["y"] * (row["x"] @ theta) - jax.nn.softplus(row["x"] @ theta)

    def truth(theta):
        eta = theta @ x.T
        return eta @ y - np.logaddexp(0, eta).sum(axis=1) - (theta**2).sum(axis=1) / 2

    model = pdjax.Model(lambda theta: -theta @ theta / 2, log_likelihood, {"x": x, "y": y})
    return model, (truth, LINE[::3] / 25, LINE[::3] / 25)


@pytest.mark.slow
def test_only_the_lanes_that_need_a_pass_hold_one(device, scratch, agrees, monkeypatch):
    (model, truth), chains = logistic(rows := 4000), 4096
    # So that some moves take a pass, and the rest are thinned.
    monkeypatch.setattr(thinned, "MOST_BATCHES", 0.02)
    monkeypatch.setattr(devices, "memory_limit", lambda: 2**32)
    options = {"estimator": "surrogate", "chains": chains, "warmup": 20, "device": device}
    result = pdjax.sample(model, np.zeros(2), key=KEY, draws=20, **options)
    counts = result._run.counts
    assert 0.01 < counts["bounds"] / 2 / counts["moves"] < 0.99
    assert 0 < max(scratch) < chains * rows * 8
    assert agrees(result.draws, *truth)


@pytest.mark.slow
def test_lanes_of_ones_own_move_on_a_surrogate(agrees):
    model, truth = logistic(4000)
    kernel = pdjax.sample_kernel(model, np.zeros(2), key=KEY, estimator="surrogate")
    first = kernel.init(start := np.array([0.03, -0.02]))
    np.testing.assert_allclose(first.position, start, atol=1e-6)

    def chain(keys):
        return jax.lax.scan(lambda state, key: (kernel.step(key, state)[0],) * 2, first, keys)[1]

    states = jax.vmap(chain)(jax.random.split(KEY, (16, 320)))
    assert not states.status.any() and agrees(states.position[:, 20:], *truth)
