"""The code of docs/extending.md, run as it is printed."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import pdjax


def blocks(request, fence):
    text = (request.config.rootpath / "docs" / "extending.md").read_text(encoding="utf-8")
    return re.findall(rf"^```{fence}\n(.*?)^```", text, re.S | re.M)


def test_the_coordinate_sampler_agrees_with_quadrature(request):
    page = {}
    exec(blocks(request, "python")[0], page)
    result = page["result"]
    assert result.diagnostics.certified and result.diagnostics.method == "coordinate"
    grid = np.stack(np.meshgrid(*[np.linspace(-12, 9, 400)] * 2)).reshape(2, -1)
    weights = np.exp(np.float64(page["log_density"](grid)))

    def moments(x):
        return np.stack([x[0], x[1], x[0] ** 2, x[0] * x[1], x[1] ** 2, x[0] ** 3])

    truth = moments(grid) @ weights / weights.sum()
    batches = moments(np.moveaxis(result.draws, -1, 0)).reshape(6, 80, -1).mean(axis=2)
    assert np.all(np.abs(batches.mean(axis=1) - truth) < 4 * stats.sem(batches, axis=1))


@pytest.mark.slow
def test_the_kernel_and_blackjax_examples_run(request):
    pytest.importorskip("blackjax")
    key = jax.random.key(0)
    page = {"jax": jax, "jnp": jnp, "pdjax": pdjax, "key": key}
    page |= dict.fromkeys(["log_density", "log_prior", "log_likelihood"], lambda x: -x @ x / 2)
    page["particles"] = jax.random.normal(key, (50, 2))
    for block in blocks(request, "py"):
        exec(block, page)
    assert page["draws"].shape == (1000, 2) and np.isfinite(page["state"].particles).all()
