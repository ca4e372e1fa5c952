"""Every program that a run compiles for its passes and loops also lowers for CUDA and TPU."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AbstractMesh, AxisType

import pdjax
from pdjax.core import devices
from pdjax.diffusions.cis import _cloud, _Problem, _shared_cloud
from pdjax.diffusions.model import Shape, read_diffusion
from pdjax.diffusions.move import Aim
from pdjax.geometry import expansion
from pdjax.geometry.preconditioner import Geometry, Preconditioner
from pdjax.mcmc import chains, group
from pdjax.mcmc.options import check_settings
from pdjax.mcmc.plan import make_plan
from pdjax.qsmc import particles
from pdjax.subsampling import row_bounds, row_pass
from pdjax.subsampling.envelope import ladder
from pdjax.subsampling.row_table import Builder
from pdjax.subsampling.row_weights import Weighting
from pdjax.targets import posterior as passes

FOUR = AbstractMesh((4,), (devices.AXIS,), axis_types=(AxisType.Auto,))
SCALED = Preconditioner(np.zeros(2, np.float32), np.eye(2, dtype=np.float32) / 20)
slow = functools.partial(pytest.param, marks=pytest.mark.slow)


def faults(function, *args):
    """What would stop the program, or stall it, on either accelerator."""
    code = jax.export.export(jax.jit(function), platforms=["cuda", "tpu"])(*args).mlir_module()
    patterns = [r"[<x]f64>", r"tensor<[^>]*\?", r"@\w*callback"]
    return [pattern for pattern in [*patterns, "is_host_transfer"] if re.search(pattern, code)]


@pytest.fixture(scope="module")
def model():
    x = np.random.default_rng(0).standard_normal((2000, 2))

    def log_likelihood(theta, row):
        eta = row["x"] @ theta
        return row["y"] * eta - jax.nn.softplus(eta)

    return pdjax.Model(lambda t: -t @ t, log_likelihood, {"x": x, "y": np.arange(2000) % 2})


@pytest.fixture(scope="module")
def posterior(model):
    return passes.prepare(model, np.zeros(2))


def test_the_check_sees_float64_and_callbacks(float64):
    assert faults(jnp.sin, np.ones(2))
    with pytest.raises((NotImplementedError, ValueError), match="callback"):
        faults(lambda x: jax.pure_callback(np.sin, x, x), np.ones(2, np.float32))


def test_set_up_passes(posterior):
    chunk, potential = posterior.rows.chunk(0), posterior.potential
    question = row_bounds.Question.of(posterior, SCALED, ladder(2), 2)
    each = jax.tree.map(lambda leaf: np.stack([leaf] * 4), chunk)
    programs = [
        (passes.part_value_and_gradient, potential, SCALED.centre),
        (passes._values, potential, SCALED.scale),
        (expansion.chunk_expansion, potential, SCALED),
    ]
    for care in row_bounds.PROVE:
        asked = question._replace(care=care)
        builder = Builder(2**21 if care == "sparing" else 2000, len(chunk.weight))
        tallying = asked.sizing, Weighting(0.1, 0.02), builder.block
        programs.append((row_pass.chunk_work(care, True), tallying, *asked.arguments))
    for function, *args in programs:
        assert not faults(functools.partial(devices.across, FOUR, function), each, *args)


@pytest.mark.parametrize(
    ("estimator", "bound", "outside"),
    [
        ("cv2", "auto", False),
        slow("cv2", "auto", True),
        slow("full", "auto", False),
        slow("full", "grid", False),
    ],
)
def test_thinning_loop(posterior, estimator, bound, outside):
    unset = dict.fromkeys(["refresh_rate", "spacing", "warmup", "max_steps"])
    settings = check_settings("auto", estimator, bound, "auto", keep_path=False, **unset)
    plan = make_plan(posterior, Geometry(SCALED, SCALED, estimator == "cv2"), settings)
    loop = chains.started(plan, np.random.default_rng(0), np.zeros((64, 2)))
    held = group.Group(plan, loop, 64, False)
    run = functools.partial(group._call, outside, 16 if outside else 64)
    args = held._sampler(outside), held.ran, None, np.int32([9, 99])
    assert not faults(run, *args)
    if (estimator, outside) == ("cv2", False):
        # One step is one proposal for every lane, with no loop of its own.
        code = jax.export.export(jax.jit(run), platforms=["cuda"])(*args).mlir_module()
        assert code.count("stablehlo.while") == 1


@pytest.mark.parametrize(
    "options", [{}, slow({"weights": "positive"}), slow({"operator": "langevin"})]
)
def test_scale_step(model, options):
    kernel = pdjax.scale_kernel(model, np.zeros(2), **options)
    state = jax.eval_shape(kernel.init_whitened, np.zeros((1024, 2), np.float32))
    step = functools.partial(particles.recorded_step, FOUR, kernel._static(256), 1023)
    assert not faults(step, state, jax.random.key(0), np.float32(1), *kernel._arrays)


def test_scale_kernel_holds_mapped_rows_itself(model, tmp_path):
    for name, column in model.data.items():
        np.save(tmp_path / name, column)
    data = {name: np.load(tmp_path / f"{name}.npy", mmap_mode="r") for name in model.data}
    kernel = pdjax.scale_kernel(
        pdjax.Model(model.log_prior, model.log_likelihood, data), np.zeros(2)
    )
    state = jax.eval_shape(kernel.init_whitened, np.zeros((64, 2), np.float32))
    assert not faults(
        lambda key, state: kernel.step(key, state, 0.5)[0].boost, jax.random.key(0), state
    )


@pytest.mark.parametrize("guided", [False, slow(True)])
def test_cis_loop(guided):
    start, shape = jnp.ones(2), Shape(jnp.ones(2))
    model = read_diffusion(jnp.sin, lambda x: jnp.diag(2 + jnp.cos(x)), 1.0, shape)
    options = {"particles": 1023, "budget": 99}
    run = functools.partial(devices.everywhere, FOUR, _shared_cloud, ((*options.items(),),))
    if guided:
        run = functools.partial(_cloud, differentiable=True, **options)
    aim = Aim(start, jnp.ones((64, 2))) if guided else None
    assert not faults(run, jax.random.key(0), _Problem(model, start, None), aim)
