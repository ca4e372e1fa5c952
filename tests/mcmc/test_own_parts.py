"""Flows, rate bounds and estimators that a user supplies, with no edit to a loop."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pdjax
from pdjax.mcmc import Estimator, Flow, RateBound
from tests.mcmc.test_exactness import GRID, MODEL, NORMS, run, truth


class Straight(Flow):
    """A line that is bounded through `sweep` alone."""

    def __call__(self, position, velocity, time):
        return position + time * velocity, velocity

    def sweep(self, dynamics, position, velocity, horizon):
        speed = jnp.linalg.norm(velocity)
        return jnp.linalg.norm(position) + horizon * speed, speed, speed


@pytest.mark.slow
def test_a_flow_that_sweeps_can_be_subsampled(agrees):
    method = pdjax.mcmc.bouncy_particle()._replace(flow=Straight())
    result = run(method=method, estimator="cv2")
    assert result.diagnostics.certified and agrees(result.draws, truth, *GRID)


class Curvature(RateBound):
    """The rate now, plus the most that it can grow when the Hessian is below `most`."""

    most: float

    def __call__(self, sampler, position, velocity):
        now = velocity @ jax.grad(sampler.potential)(position)
        drift = sampler.preconditioner.push(velocity)
        return pdjax.Bound(jnp.maximum(now, 0) + 1e-3, self.most * drift @ drift)


def test_a_rate_bound_is_used_and_checked(agrees):
    options = {"method": "bps", "estimator": "full"}
    result = run(bound=Curvature(np.sum(NORMS**2) / 4 + 1 / 9 + 1), **options)
    assert result.diagnostics.bound == "user" and agrees(result.draws, truth, *GRID)
    with pytest.raises(pdjax.SamplingError, match="exceeded its bound"):
        run(bound=Curvature(0.1), **options)


class Shrunk(Estimator):
    """Each row's gradient, less a share of a quadratic that is added back exactly."""

    pull: float
    rows: int

    def term(self, gradient, x, centre, row):
        return gradient(x, row) - self.pull * (x - centre) / self.rows

    def surrogate(self, x, centre):
        return self.pull * jnp.sum((x - centre) ** 2) / 2

    def limits(self, centre):
        return NORMS.max(), self.pull / self.rows, 0


def test_an_estimator_is_used_and_resumed(agrees, tmp_path):
    result = run(method="bps", estimator=Shrunk(2.0, 30))
    found = result.diagnostics
    assert (found.estimator, found.certified) == ("user", False)
    assert agrees(result.draws, truth, *GRID)
    result.save(tmp_path / "run")
    with pytest.raises(ValueError, match="estimator"):
        pdjax.load(tmp_path / "run", MODEL)
    loaded = pdjax.load(tmp_path / "run", MODEL, estimator=Shrunk(2.0, 30))
    np.testing.assert_array_equal(loaded.extend(20).draws, result.extend(20).draws)


def test_a_biased_estimator_is_refused():
    with pytest.raises((ValueError, pdjax.SamplingError), match="is biased at"):
        run(method="bps", estimator=Shrunk(2.0, 25))
