"""Every program that a run compiles for its passes and loops also lowers for CUDA and TPU."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AbstractMesh

import pdjax
from pdjax.core import devices as mesh
from pdjax.diffusions.cis import _cloud, _Problem, _shared_cloud
from pdjax.diffusions.model import Shape, read_diffusion
from pdjax.diffusions.move import Aim
from pdjax.geometry.preconditioner import Preconditioner
from pdjax.mcmc import chains, lanes
from pdjax.mcmc.options import check_settings
from pdjax.mcmc.plan import make_plan
from pdjax.mcmc.site import Site
from pdjax.qsmc import kernel as scale_kernel
from pdjax.subsampling import row_bounds
from pdjax.subsampling.envelope import ladder
from pdjax.targets import posterior as passes

FOUR = AbstractMesh((4,), (mesh.AXIS,))
FRAME = Preconditioner(np.zeros(2, np.float32), np.eye(2, dtype=np.float32) / 20)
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
    weighting = row_bounds._uniform(posterior.layout.dtype)
    settings = weighting, *row_bounds._settings(posterior, FRAME, ladder(2), 2), None
    each = jax.tree.map(lambda leaf: np.stack([leaf] * 4), chunk)
    for function, *args in [
        (passes.part_value_and_gradient, FRAME.centre),
        (passes._values, FRAME.scale),
        (passes._expansion, FRAME),
        *((bound, *settings) for bound in row_bounds._BOUND.values()),
    ]:
        assert not faults(functools.partial(mesh.across, FOUR, function), each, potential, *args)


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
    plan = make_plan(posterior, Site(FRAME, 0.0, estimator == "cv2"), settings)
    chain = chains.start_chain(plan, np.random.default_rng(0), np.zeros(2), chains.Pace(1.0, 99))
    request = lanes.Request(
        False, chain.walker, chains.current_block(plan, chain), *np.int32([0, 9])
    )
    time, budget = np.float32(1), np.int32(99)
    if outside:
        run = functools.partial(chains._run, True, 32, False)
        args = plan.sampler, posterior.rows.stacked, *request[1:4], time, request.ticks, budget
    else:
        run = functools.partial(mesh.across, FOUR, lanes.program(chains._run, False, 2))
        each = jax.tree.map(lambda leaf: np.stack([leaf] * 4), lanes.stacked([request] * 2))
        args = each, plan.sampler, time, budget
    assert not faults(run, *args)


@pytest.mark.parametrize(
    "options", [{}, slow({"weights": "positive"}), slow({"operator": "langevin"})]
)
def test_scale_step(model, options):
    kernel = pdjax.scale_kernel(model, np.zeros(2), **options)
    state = jax.eval_shape(kernel.init_whitened, np.zeros((1023, 2), np.float32))
    static = (kernel._loop._replace(axis_name=mesh.AXIS),)
    step = functools.partial(mesh.compiled_everywhere, FOUR, scale_kernel._step, static)
    setup = kernel.setup
    assert not faults(step, jax.random.key(0), state, np.float32(1), setup.estimator, setup.rates)


@pytest.mark.parametrize("guided", [False, slow(True)])
def test_cis_loop(guided):
    start, shape = jnp.ones(2), Shape(jnp.ones(2))
    model = read_diffusion(jnp.sin, lambda x: jnp.diag(2 + jnp.cos(x)), 1.0, shape)
    options = {"particles": 1023, "budget": 99}
    run = functools.partial(mesh.compiled_everywhere, FOUR, _shared_cloud, ((*options.items(),),))
    if guided:
        run = functools.partial(_cloud, differentiable=True, **options)
    aim = Aim(start, jnp.ones((64, 2))) if guided else None
    assert not faults(run, jax.random.key(0), _Problem(model, start, None), aim)
